"""The result of every solver and simulator."""

from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import InputError
from ._fields import Scalar, vector, whole
from ._start import Histogram

Series: TypeAlias = Float[Any, "*replicates times"]
Snapshots: TypeAlias = Float[Array, "*replicates histograms bins"]


class Grid(eqx.Module):
    """The energy grid of a round-by-round run.

    Attributes:
        spacing: the width of a bin.
        exact: whether every effect and every starting energy lies on the grid.
        alpha0_error, gamma_error, c0_error: the relative change in each that the grid causes.
    """

    spacing: Scalar
    exact: Bool[Any, ""]
    alpha0_error: Scalar
    gamma_error: Scalar
    c0_error: Scalar


class Trajectory(eqx.Module):
    """A population's course. Energies are in the lab frame, and lower is better.

    Simulations put replicates on the first axis of everything but the two time axes.

    Attributes:
        time: in rounds.
        threshold, mean, variance: of the energy after selection, at each time. Only `mean` is sure
            to be there in a user's own summaries; the others may be None.
        histogram_time: when the histograms were taken.
        histogram_energy: the bins of each histogram, ascending. They move with the population.
        histogram_count: molecules in a simulation; shares of the population in the mean field.
        population: N, infinite for the mean field.
        size: in a simulation, the molecules left at each time. Fermi selection makes it vary. Once
            it is 0 the replicate is `extinct`, and its trace keeps its last values.
        grid: the energy grid of `iterate` and `simulate`, with its error.
        threshold_error: a PDE solver's estimate of its error in α₀μ, at each time.
        method: the name of the function that made it.
    """

    time: Float[Array, " times"]
    threshold: Series
    mean: Series
    variance: Series
    histogram_time: Float[Array, " histograms"]
    histogram_energy: Snapshots
    histogram_count: Snapshots
    population: Scalar = np.inf
    grid: Grid | None = None
    threshold_error: Series | None = None
    size: Series | None = None
    method: str = eqx.field(static=True, default="data")

    @property
    def extinct(self) -> Bool[Array, "*replicates"]:
        """Which replicates died out."""
        return (
            jnp.zeros(self.mean.shape[:-1], bool) if self.size is None else self.size[..., -1] == 0
        )

    def histogram(self, time: float | None = None, replicate: int = 0) -> Histogram:
        """The histogram taken at `time` (by default the last), ready to use as a start."""
        times = np.asarray(self.histogram_time)
        wanted = times.max(initial=0) if time is None else time
        found = np.flatnonzero(np.isclose(times, wanted, rtol=1e-9, atol=0))
        if not found.size:
            raise InputError(
                f"No histogram was kept at time {wanted:g}; there are some at {times.tolist()}.\n"
                "Ask for it with histograms=[...]."
            )
        energy, count = jnp.asarray(self.histogram_energy), jnp.asarray(self.histogram_count)
        replicates = len(count) if count.ndim == 3 else 1
        if not -replicates <= replicate < replicates:
            raise InputError(f"replicate is {replicate}, but must be below {replicates}.")
        index = (replicate, found[0]) if count.ndim == 3 else (found[0],)
        return Histogram(energy[index], count[index])


def histogram_rounds(rounds: int, histograms: Any) -> Int[np.ndarray, " histograms"]:
    """The rounds at which to keep histograms: those listed, or about that many.

    They are spaced as cubes: a fit needs the early ones, where the pulse changes fastest.
    """
    if np.ndim(histograms) == 0:
        number = whole("histograms", histograms)
        if number > rounds:
            return np.arange(rounds + 1)
        cubes = np.linspace(1, 0, number)[::-1] ** 3
        return np.arange(number) + np.rint((rounds - number + 1) * cubes).astype(int)
    listed = vector("histograms", histograms) if len(histograms) else np.zeros(0)
    if np.any((listed != np.rint(listed)) | (listed < 0) | (listed > rounds)):
        raise InputError(
            f"histograms is {listed.tolist()}, but must list whole rounds from 0 to {rounds}."
        )
    return np.unique(listed).astype(int)
