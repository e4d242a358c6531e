"""A run sampled where the diffusion theory should hold, with how far each number can be trusted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._data import FEWEST_TIMES, HISTOGRAMS, Run

# The sizes are fixed, with unused entries weighted 0, so that every fit shares compiled code.
POINTS, BLOCKS = 24, 32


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


def _observe_edges(run: Run, alpha: float, rate: float, earliest: float, coarse: float) -> tuple:
    replicates = len(run.mean)
    time, depth = np.full(HISTOGRAMS, run.time[-1]), np.full((HISTOGRAMS, POINTS), 1 / alpha)
    edge, weight = np.zeros((replicates, HISTOGRAMS, POINTS)), np.zeros((HISTOGRAMS, POINTS))
    for k, one in enumerate(run.edges):
        tau = rate * one.time
        near = max(1.5 / alpha, *(curve.x[0] for curve in one.curves))
        # Beyond x = τ/2 the molecules got there by long jumps, which diffusion does not describe.
        far = min(one.deepest, min(6 * np.sqrt(tau) - 2, tau / (2 + coarse) + 3) / alpha)
        if one.time < earliest or far < near + 1.5 / alpha:
            continue
        time[k], depth[k] = one.time, np.linspace(near, far, POINTS)
        edge[:, k] = [curve(depth[k]) for curve in one.curves]
        molecules = np.exp(np.minimum(edge[:, k].mean(axis=0) + np.log(one.molecules), 600))
        wander = 0.0 if run.population == np.inf else _wander(run, alpha, tau, depth[k])
        noise = 4 / molecules + wander
        ripple = 0.02 * (1 + coarse**2) * np.exp(-alpha * depth[k] / (2 + coarse))
        misfit = 0.002 + (0.3 + coarse**2) / tau + ripple + wander + 2 / molecules
        weight[k] = (misfit**2 + noise / replicates) ** -0.5
    return time, depth, edge, weight


def _wander(run: Run, alpha: float, tau: float, depth: np.ndarray) -> np.ndarray:
    """The variance that noise from the far end of the pulse has brought to these depths by τ."""
    length = np.log(run.population) + 3
    x = np.minimum(alpha * depth, length)
    return 0.3 * (x / length) ** 2 * np.exp(-length * (length - x) / (2 * tau))


def _observe_advance(run: Run, alpha: float, rate: float, earliest: float, coarse: float) -> tuple:
    """Steps between averages over blocks of time; averaging removes a lattice's ripple."""
    used = run.time >= min(earliest, run.time[-FEWEST_TIMES + 1])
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
    if run.population == np.inf and len(mean) < 4:
        noise = 0 * elapsed
    elif len(mean) >= 4:
        per_round = advance.var(axis=0, ddof=1) / elapsed
        noise = elapsed * np.cumsum(per_round * elapsed) / np.cumsum(elapsed) * 2
    else:
        length = np.log(run.population) + 3
        noise = elapsed * rate / alpha**2 * 65 / length**3 * np.exp(-(length**2) / (6 * tau))
    crossings = np.minimum(np.abs(advance.mean(axis=0)) / max(run.spacing, 1e-100), size[1:] - 1)
    ripple = run.spacing * min(0.04 * (alpha * run.spacing) ** 2, 0.3) / (1 + 3 * crossings)
    misfit = (0.0005 + 0.05 / tau) * (1 + coarse**2) / alpha + ripple
    noise = noise + run.sd**2 / min((e.molecules for e in run.edges), default=np.inf) * 2 / size[1:]
    spare = (0, BLOCKS - len(centre))
    return (
        np.pad(centre, spare, mode="edge"),
        np.pad(average(np.log(time)), spare, mode="edge"),
        np.pad(advance, ((0, 0), spare)),
        np.pad((misfit**2 + noise / len(mean)) ** -0.5, spare),
    )


def observe(run: Run, alpha: float, gamma: float, coarse: float) -> Observed:
    """Sample the run where, by these estimates, the pulse has formed and diffusion holds.

    `coarse` is the coarseness of `_model.prior`; what diffusion leaves out grows with it.
    """
    rate = gamma * alpha**2
    earliest = min(max((6 + 4 * coarse**2) / rate, 3.0), run.time[-1] / 4)
    return Observed(
        *_observe_edges(run, alpha, rate, earliest, coarse),
        *_observe_advance(run, alpha, rate, earliest, coarse),
    )
