"""What the two diffusion solvers share: from a user's arguments to universal units, and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, NumericalError
from .._tracing import capacity, fail_if, is_traced, known, warn_if
from ..model._fields import Scalar, Vector, require, scalar
from ..model._start import Density, Start, checked_start
from ..model._trajectory import Trajectory
from ..theory._front import Front, checked_front
from . import _times
from ._atoms import Atoms, TooDetailed, density_atoms, histogram_atoms
from ._free import Source

_LATEST = 1e13


class Setup(NamedTuple):
    front: Front
    times: Vector
    histogram_times: Vector
    atoms: Atoms
    tol: float
    earliest: float  # in units of 1/γα₀²: when the solution starts to be resolved


class Scaled(NamedTuple):
    """A solution in units where α₀ = γ = 1 and c₀ = 0."""

    trace: Float[Array, "times 3"]  # threshold, mean, variance
    error: Float[Array, " times"]
    energy: Float[Array, "histograms bins"]
    share: Float[Array, "histograms bins"]


def _density_atoms(
    start: Density, tilt: float | None, earliest: float, first: float
) -> tuple[Atoms, float]:
    """Nodes closer than √t wherever the threshold may be at time t, from as early as will fit."""
    # A power of two, so that the nodes stay where they are while α₀ is varied.
    alpha = 2.0 if tilt is None else 2.0 ** np.ceil(np.log2(tilt) + 0.01)

    def widest(depth: np.ndarray, above: np.ndarray) -> np.ndarray:
        arrival = np.minimum(-np.log1p(-np.minimum(above, 1 - 1e-15)), (alpha * depth / 3) ** 2)
        return 3 * np.sqrt(np.maximum(arrival, earliest)) / alpha

    # A long upper tail needs many nodes, but is also the case that a later start hardly changes.
    while True:
        try:
            most = 512 if earliest < min(first / 2000, 5e-5) else 4096
            return density_atoms(start, tilt or 1.0, widest, most), earliest
        except TooDetailed:
            if earliest > 1e-3:
                raise
            earliest *= 10


def prepare(front: Front, times: Any, start: Start, tol: float, histograms: Any) -> Setup:
    front, start, times = checked_front(front), checked_start(start), _times.checked_times(times)
    if is_traced(tol):
        raise InputError("tol sets the size of arrays, so it cannot be traced. Pass a number.")
    tol = scalar("tol", tol)
    require("tol", tol, (tol >= 1e-9) & (tol <= 0.1), "from 1e-9 to 0.1")
    histogram_times = _times.histogram_times(times, histograms)
    rate = front.gamma * front.alpha0**2
    times = fail_if(
        times,
        (rate * times.max() > _LATEST) | (rate * histogram_times > _LATEST).any(),
        f"γα₀²·t must not pass {_LATEST:g}. The speed is c₀ to 13 digits by then.",
    )
    wanted = known((rate * times, rate * histogram_times))
    first = np.inf if wanted is None else min(np.min(t[t > 0], initial=np.inf) for t in wanted)
    earliest = 10 ** np.floor(np.log10(np.clip(first / 1000, 1e-14, min(tol, 1e-6))))
    if isinstance(start, Density):
        alpha = known(front.alpha0)
        atoms, earliest = _density_atoms(start, alpha and float(alpha), earliest, first)
    else:
        atoms, earliest = histogram_atoms(start), min(earliest, max(tol / 100, 1e-14))
    if len(atoms.depth) > 1:
        spare = (0, capacity(len(atoms.depth), 32) - len(atoms.depth))
        padded = ((jnp if is_traced(x) else np).pad(x, spare) for x in atoms[1:])
        atoms = Atoms(atoms.top, *padded)
    return Setup(front, times, histogram_times, atoms, float(tol), float(earliest))


def scaled(setup: Setup) -> tuple[Source, Vector, Vector]:
    """The start, the times and the histograms' times, in universal units."""
    alpha, rate = setup.front.alpha0, setup.front.gamma * setup.front.alpha0**2
    source = Source(alpha * setup.atoms.depth, setup.atoms.share, np.float64(0))
    return source, rate * setup.times, rate * setup.histogram_times


def with_start(trace: Float[Array, "times 3"], times: Array, source: Source) -> Array:
    """Put the start's own values at t = 0."""
    mean = -source.share @ source.depth
    at_start = jnp.stack([0.0, mean, source.share @ (source.depth + mean) ** 2])
    return jnp.where(times[:, None] > 0, trace, at_start[None, :])


def worst_error(result: Scaled) -> float | None:
    error = known(result.error)
    return None if error is None else float(np.nan_to_num(error, nan=np.inf).max())


@jax.jit
def _to_lab(
    front: Front, top: Scalar, times: Array, histogram_times: Array, result: Scaled
) -> dict:
    def position(energy: Array, time: Array) -> Array:
        return top + front.c0 * time + energy / front.alpha0

    return {
        "time": times,
        "threshold": position(result.trace[:, 0], times),
        "mean": position(result.trace[:, 1], times),
        "variance": result.trace[:, 2] / front.alpha0**2,
        "histogram_time": histogram_times,
        "histogram_energy": position(result.energy, histogram_times[:, None]),
        "histogram_count": result.share,
        "threshold_error": result.error,
    }


def finish(setup: Setup, result: Scaled, method: str, remedy: str) -> Trajectory:
    """Check the error estimate, and return to the lab frame."""
    error = known(result.error)
    error = result.error if error is None else error
    broken = f"{method} broke down. Check the start for stray energies."
    trace = fail_if(result.trace, ~(error < np.inf), broken, NumericalError)

    def message(error: np.ndarray, times: np.ndarray) -> str:
        missed = times[error > setup.tol]
        return (
            f"{method} missed tol = {setup.tol:g} at {len(missed)} of the times, from t = "
            f"{missed.min():.3g} to {missed.max():.3g}, by up to {error.max():.1g} in α₀μ; see "
            f"threshold_error. {remedy}"
        )

    warn_if(error > setup.tol, message, error, setup.times)
    result = result._replace(trace=trace)
    fields = _to_lab(setup.front, setup.atoms.top, setup.times, setup.histogram_times, result)
    return Trajectory(**fields, method=method)
