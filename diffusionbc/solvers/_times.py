"""The times at which a continuous-time solver reports."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._errors import InputError
from .._tracing import fail_if, known
from ..model._fields import Scalar, Vector, non_negative, positive, vector, whole
from ..model._trajectory import Trajectory


def checked_times(times: Any) -> Vector:
    values = vector("times", times)
    return fail_if(
        values, ~non_negative("times", values), "Traced times must be finite and 0 or more."
    )


def histogram_times(times: Vector, histograms: Any) -> Vector:
    """Those listed, or that many of the times after 0."""
    if np.ndim(histograms) > 0:
        listed = vector("histograms", histograms) if len(histograms) else np.zeros(0)
        positive("histograms", listed)
        return listed
    values = known(times)
    later = np.arange(len(times)) if values is None else np.flatnonzero(values > 0)
    number = min(whole("histograms", histograms), len(later))
    return times[later[np.rint(np.linspace(1, 0, number)[::-1] * (len(later) - 1)).astype(int)]]


def histogram_steps(times: Vector, histograms: Any, steps: int) -> Int[np.ndarray, " histograms"]:
    """The nearest of so many equal steps; only the last, if the times are traced."""
    values = known((times, histogram_times(times, histograms)))
    if values is None:
        return np.array([steps])
    end, wanted = values[0].max(), values[1]
    if np.any(wanted > end):
        raise InputError(f"histograms goes past the last of the times, {end:g}.")
    return np.unique(np.rint(wanted / (end or 1) * steps).astype(int))


def sample(run: Trajectory, times: Vector, end: Scalar) -> Trajectory:
    """Interpolate a run of equal steps, from 0 to `end`, to these times."""
    step = end / (len(run.time) - 1)
    series: dict[str, Any] = {
        name: jnp.interp(times / step, run.time, getattr(run, name))
        for name in ("threshold", "mean", "variance")
    }
    return dataclasses.replace(
        run, time=jnp.asarray(times), histogram_time=run.histogram_time * step, **series
    )
