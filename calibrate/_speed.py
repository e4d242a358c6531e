"""The long-run speed of a trajectory, measured without any model."""

import warnings

import numpy as np
from jaxtyping import Bool
from scipy.special import stdtrit

from diffusionbc import Front, InputError, Trajectory, ValidityWarning
from diffusionbc.theory._population import pulse_length

from ._estimate import Estimate, symmetric

_SAMPLES = 8


def survivors(trajectory: Trajectory) -> Bool[np.ndarray, " replicates"]:
    """The replicates to analyse, with a warning if any died out."""
    alive = ~np.atleast_1d(trajectory.extinct)
    if not alive.any():
        raise InputError(
            "Every replicate died out. Raise the population, or lower the temperature."
        )
    if not alive.all():
        message = f"Only the {alive.sum()} of {len(alive)} replicates that survived are used."
        warnings.warn(message, ValidityWarning, stacklevel=3)
    return alive


def settling_time(front: Front, population: float) -> float:
    """About how many rounds the pulse takes to reach its full length."""
    return float(pulse_length(np.log(population + 10)) ** 2 / (6 * front.gamma * front.alpha0**2))


def measure_speed(
    trajectory: Trajectory, *, skip: float = 0.5, front: Front | None = None
) -> Estimate:
    """The slope of the mean energy, after the share `skip` of the run.

    The error comes from the spread between replicates. With fewer than four, each is cut into
    periods, which must be long against ln²N/γα₀² rounds for the error to hold. Given the `front`,
    it warns if the pulse had not settled when the measurement began.
    """
    if not 0 <= skip < 1:
        raise InputError(f"skip is {skip!r}, but must be at least 0 and below 1.")
    time, order = np.unique(np.asarray(trajectory.time), return_index=True)
    mean = np.atleast_2d(trajectory.mean)[survivors(trajectory)][:, order]
    first = np.searchsorted(time, time[0] + skip * np.ptp(time), side="right") - 1
    periods = 1 if len(mean) >= 4 else _SAMPLES // len(mean)
    if len(time) - first <= periods:
        raise InputError(f"Measuring a speed needs {periods + 1} times after the skip. Run longer.")
    cuts = np.rint(np.linspace(first, len(time) - 1, periods + 1)).astype(int)
    slopes = np.diff(mean[:, cuts]) / np.diff(time[cuts])
    if front is not None and trajectory.population < np.inf:
        settled = settling_time(front, trajectory.population)
        if time[first] < settled:
            warnings.warn(
                f"At N = {trajectory.population:.3g} the speed settles after about {settled:.0f} "
                f"rounds, but was measured from round {time[first]:g}. Run longer.",
                ValidityWarning,
                stacklevel=2,
            )
    value = np.mean(mean[:, -1] - mean[:, first]) / (time[-1] - time[first])
    error = slopes.std(ddof=1) / np.sqrt(slopes.size)
    return symmetric(value, error, float(stdtrit(slopes.size - 1, 0.975)))
