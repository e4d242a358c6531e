"""A trajectory reduced to what the diffusion theory describes: its leading edge and its advance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from diffusionbc import InputError, Trajectory
from diffusionbc._tracing import capacity

from ._speed import survivors

HISTOGRAMS = 20
_FEWEST_MOLECULES = 10.0
FEWEST_TIMES = 8


class Edge(NamedTuple):
    """ln(share of the population beyond each depth below the mean), for each replicate."""

    time: float
    deepest: float
    molecules: float  # that were counted
    curves: list[PchipInterpolator]


class Run(NamedTuple):
    """One trajectory. Time counts from `origin`, where the model starts from the given atoms."""

    origin: float
    depth: Float[np.ndarray, " atoms"]
    share: Float[np.ndarray, " atoms"]
    blur: float
    population: float
    time: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "replicates times"]
    sd: float  # of the population's energies at the end
    spacing: float  # of its bins, if they are a lattice
    edges: list[Edge]


def _edge(time: float, energy: np.ndarray, count: np.ndarray, population: float) -> Edge | None:
    # Whole counts below the population are a sample of it, such as sequencing reads.
    seen = min(population, count.sum(axis=1).min()) if np.all(count % 1 == 0) else population
    least = _FEWEST_MOLECULES / seen if seen < np.inf else 1e-280
    curves = []
    for bins, number in zip(energy, count, strict=True):
        share = number / number.sum()
        beyond = np.cumsum(share)[:-1]
        depth = share @ bins - (bins[1:] + bins[:-1]) / 2
        # Where the record ends before the population does, the last sums miss the rest.
        first = share[share > 0][0] * 1e4 if seen == np.inf else 0
        usable = (beyond >= max(least, first)) & (share[:-1] > 0)
        if usable.sum() < 3:
            return None
        depth, first = np.unique(depth[usable], return_index=True)
        curves.append(PchipInterpolator(depth, np.log(beyond[usable][first])))
    return Edge(time, min(curve.x[-1] for curve in curves), seen, curves)


def _atoms(energy: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The replicates' pooled start, and a blur that closes its gaps."""
    values, index = np.unique(energy[count > 0], return_inverse=True)
    share = np.bincount(index, (count / count.max())[count > 0])
    if len(values) == 1:
        return np.zeros(1), np.ones(1), 0.0
    spare = (0, capacity(len(values), 256) - len(values))
    return (
        np.pad(values[-1] - values, spare),
        np.pad(share / share.sum(), spare),
        np.diff(values).max(),
    )


def _variance(time: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """For a first guess only: the pulse's width is about its early delay behind a steady speed."""
    late = np.polyfit(time[len(time) // 2 :], mean.mean(axis=0)[len(time) // 2 :], 1)
    return np.full_like(mean, (np.ptp(mean.mean(axis=0) - np.polyval(late, time)) / 5) ** 2)


def reduce(trajectory: Trajectory) -> Run:
    if not isinstance(trajectory, Trajectory):
        raise InputError(
            f"fit got a {type(trajectory).__name__}, but needs a Trajectory or a list of them."
        )
    time, order = np.unique(np.asarray(trajectory.time), return_index=True)
    if len(time) < FEWEST_TIMES:
        raise InputError(
            f"The trajectory has {len(time)} times, but a fit needs {FEWEST_TIMES} or more, and "
            "some hundreds of rounds to be accurate. Run it for longer, or use fit_protocol."
        )
    alive = survivors(trajectory)
    mean = np.atleast_2d(trajectory.mean)[alive][:, order]
    variance = (
        _variance(time, mean)
        if trajectory.variance is None
        else np.atleast_2d(trajectory.variance)[alive][:, order]
    )
    when, order = np.unique(np.asarray(trajectory.histogram_time), return_index=True)
    energy, count = (
        np.asarray(x).reshape(len(alive), len(trajectory.histogram_time), x.shape[-1])[alive][
            :, order
        ]
        for x in (trajectory.histogram_energy, trajectory.histogram_count)
    )
    if not all(np.isfinite(x).all() for x in (time, mean, variance, energy, count)):
        raise InputError("The trajectory holds NaN or infinite values. Leave those times out.")
    sd = float(np.sqrt(variance[:, -max(len(time) // 4, 1) :].mean()))
    if not sd > 0:
        raise InputError("The population has no spread in energy, so there is no front to fit.")

    origin, atoms = 0.0, (np.zeros(1), np.ones(1), 0.0)
    if len(when) and when[0] <= 0.02 * time[-1]:
        origin, atoms = float(when[0]), _atoms(energy[:, 0], count[:, 0])
    population = float(trajectory.population)
    later = np.flatnonzero(when > origin)
    later = later[
        np.unique(np.linspace(len(later) - 1, 0, min(HISTOGRAMS, len(later))).astype(int))
    ]
    edges = (_edge(when[k] - origin, energy[:, k], count[:, k], population) for k in later)
    after = time > origin
    gaps = np.diff(energy[0, -1]) if len(when) else np.zeros(0)
    spacing = float(gaps[0]) if len(gaps) and np.allclose(gaps, gaps[0]) else 0.0
    trace = time[after] - origin, mean[:, after]
    return Run(origin, *atoms, population, *trace, sd, spacing, [edge for edge in edges if edge])
