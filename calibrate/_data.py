"""A trajectory reduced to what the diffusion theory describes: its leading edge and its advance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from diffusionbc import InputError, Trajectory
from diffusionbc._tracing import capacity

from ._speed import survivors

# The sizes are fixed, with unused entries weighted 0, so that every fit shares compiled code.
HISTOGRAMS, POINTS, BLOCKS = 20, 24, 32
_FEWEST_MOLECULES = 10.0
_FEWEST_TIMES = 8


class Edge(NamedTuple):
    """ln(share of the population beyond each depth below the mean), for each replicate."""

    time: float
    deepest: float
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
    least = _FEWEST_MOLECULES / population if population < np.inf else 1e-280
    curves = []
    for bins, number in zip(energy, count, strict=True):
        share = number / number.sum()
        beyond = np.cumsum(share)[:-1]
        depth = share @ bins - (bins[1:] + bins[:-1]) / 2
        # Where the record ends before the population does, the last sums miss the rest.
        first = share[share > 0][0] * 1e4 if population == np.inf else 0
        usable = (beyond >= max(least, first)) & (share[:-1] > 0)
        if usable.sum() < 3:
            return None
        curves.append(PchipInterpolator(depth[usable][::-1], np.log(beyond[usable][::-1])))
    return Edge(time, min(curve.x[-1] for curve in curves), curves)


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


def reduce(trajectory: Trajectory) -> Run:
    if not isinstance(trajectory, Trajectory):
        raise InputError(
            f"fit got a {type(trajectory).__name__}, but needs a Trajectory or a list of them."
        )
    time, order = np.unique(np.asarray(trajectory.time), return_index=True)
    alive = survivors(trajectory)
    mean, variance = (
        np.atleast_2d(x)[alive][:, order] for x in (trajectory.mean, trajectory.variance)
    )
    if len(time) < _FEWEST_TIMES:
        raise InputError(
            f"The trajectory has {len(time)} times, but a fit needs {_FEWEST_TIMES} or more, and "
            "some hundreds of rounds to be accurate. Run it for longer."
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


class Observed(NamedTuple):
    """The numbers that the model is compared with, and how far each can be trusted."""

    edge_time: Float[np.ndarray, " histograms"]
    edge_depth: Float[np.ndarray, "histograms points"]
    edge: Float[np.ndarray, "replicates histograms points"]
    edge_weight: Float[np.ndarray, "histograms points"]
    block_time: Float[np.ndarray, " blocks"]
    block_log_time: Float[np.ndarray, " blocks"]
    advance: Float[np.ndarray, "replicates blocks-1"]
    advance_weight: Float[np.ndarray, " blocks-1"]


def _observe_edges(run: Run, alpha: float, rate: float, earliest: float) -> tuple:
    replicates = len(run.mean)
    time, depth = np.full(HISTOGRAMS, run.time[-1]), np.full((HISTOGRAMS, POINTS), 1 / alpha)
    edge, weight = np.zeros((replicates, HISTOGRAMS, POINTS)), np.zeros((HISTOGRAMS, POINTS))
    for k, one in enumerate(run.edges):
        tau = rate * one.time
        near = max(1.5 / alpha, *(curve.x[0] for curve in one.curves))
        # Beyond x = τ/2 the molecules got there by long jumps, which diffusion does not describe.
        far = min(one.deepest, min(6 * np.sqrt(tau) - 2, tau / 2 + 3) / alpha)
        if one.time < earliest or far < near + 1.5 / alpha:
            continue
        time[k], depth[k] = one.time, np.linspace(near, far, POINTS)
        edge[:, k] = [curve(depth[k]) for curve in one.curves]
        molecules = np.exp(np.minimum(edge[:, k].mean(axis=0) + np.log(run.population), 600))
        wander = 0.0 if run.population == np.inf else _wander(run, alpha, tau, depth[k])
        noise = 4 / molecules + wander
        misfit = 0.002 + 0.3 / tau + 0.02 * np.exp(-alpha * depth[k] / 2) + wander + 2 / molecules
        weight[k] = (misfit**2 + noise / replicates) ** -0.5
    return time, depth, edge, weight


def _wander(run: Run, alpha: float, tau: float, depth: np.ndarray) -> np.ndarray:
    """The variance that noise from the far end of the pulse has brought to these depths by τ."""
    length = np.log(run.population) + 3
    x = np.minimum(alpha * depth, length)
    return 0.3 * (x / length) ** 2 * np.exp(-length * (length - x) / (2 * tau))


def _observe_advance(run: Run, alpha: float, rate: float, earliest: float) -> tuple:
    """Steps between averages over blocks of time; averaging removes a lattice's ripple."""
    used = run.time >= min(earliest, run.time[-_FEWEST_TIMES + 1])
    time, mean = run.time[used], run.mean[:, used]
    position = np.log(time / time[0]) / np.log(time[-1] / time[0]) + (time - time[0]) / np.ptp(time)
    _, block = np.unique(
        np.minimum(position / 2 * BLOCKS, BLOCKS - 1).astype(int), return_inverse=True
    )
    size, starts = np.bincount(block), np.flatnonzero(np.diff(block, prepend=-1))

    def average(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1) / size

    centre, advance = average(time), np.diff(average(mean))
    elapsed, tau = np.diff(centre), rate * centre[1:]
    if run.population == np.inf:
        noise = 0 * elapsed
    elif len(mean) >= 4:
        per_round = advance.var(axis=0, ddof=1) / elapsed
        noise = elapsed * np.cumsum(per_round * elapsed) / np.cumsum(elapsed) * 2
    else:
        length = np.log(run.population) + 3
        noise = elapsed * rate / alpha**2 * 65 / length**3 * np.exp(-(length**2) / (6 * tau))
    crossings = np.minimum(np.abs(advance.mean(axis=0)) / max(run.spacing, 1e-100), size[1:] - 1)
    ripple = run.spacing * min(0.04 * (alpha * run.spacing) ** 2, 0.3) / (1 + 3 * crossings)
    misfit = (0.0005 + 0.05 / tau) / alpha + ripple
    spare = (0, BLOCKS - len(centre))
    return (
        np.pad(centre, spare, mode="edge"),
        np.pad(average(np.log(time)), spare, mode="edge"),
        np.pad(advance, ((0, 0), spare)),
        np.pad((misfit**2 + noise / len(mean)) ** -0.5, spare),
    )


def observe(run: Run, alpha: float, gamma: float) -> Observed:
    """Sample the run where, by these estimates, the pulse has formed and diffusion holds."""
    rate = gamma * alpha**2
    earliest = min(max(6 / rate, 3.0), run.time[-1] / 4)
    return Observed(
        *_observe_edges(run, alpha, rate, earliest), *_observe_advance(run, alpha, rate, earliest)
    )
