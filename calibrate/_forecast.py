"""A fit's uncertainty, carried forward to the mean energy at later times."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

import diffusionbc as dbc
from diffusionbc.model._fields import require, vector

from ._estimate import SIGMAS
from ._fit import Fit
from ._model import predict
from ._observe import BLOCKS
from ._protocol_fit import ProtocolFit


class Forecast(NamedTuple):
    """The expected mean energy, with a 95% band. Single runs scatter further."""

    time: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, " times"]
    low: Float[np.ndarray, " times"]
    high: Float[np.ndarray, " times"]


def _from_protocol(
    fit: ProtocolFit, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    model, values, covariance = fit._state
    require(
        "times",
        times,
        (times >= model.origin) & (times % 1 == 0),
        f"whole rounds from {model.origin} on",
    )
    rounds = (times - model.origin).astype(int)

    def mean(values: Array) -> Array:
        return dbc.iterate(
            model.decode(values), rounds.max(), start=model.start, histograms=0
        ).mean[rounds]

    return (
        np.asarray(mean(jax.device_put(values))),
        np.asarray(jax.jacfwd(mean)(values)),
        covariance,
    )


def _from_front(
    fit: Fit, times: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    runs, cases, values, covariance = fit._state
    if not -len(runs) <= index < len(runs):
        raise dbc.InputError(f"run is {index}, but the fit has {len(runs)} trajectories.")
    run, end = runs[index], runs[index].time[-1]
    require(
        "times",
        times,
        (times >= run.origin + end) & (times < 1e12),
        f"from the end of the data, {run.origin + end:g}, to 1e12",
    )
    rows = []
    for begin in range(0, len(times), BLOCKS - 1):
        part = times[begin : begin + BLOCKS - 1] - run.origin
        time = np.pad(np.append(end, part), (0, BLOCKS - 1 - len(part)), mode="edge")
        steps = np.column_stack(
            predict(values, cases[index]._replace(block_time=time, block_log_time=np.log(time)))
        )
        rows.append(steps[1 - BLOCKS :].cumsum(axis=0)[: len(part)])
    advance = np.vstack(rows)
    return run.mean[:, -1].mean() + advance[:, 0], advance[:, 1:], covariance


def forecast(fit: Fit | ProtocolFit, times: Any, *, run: int = 0) -> Forecast:
    """Pass a fit's covariance through its model, to first order.

    A `ProtocolFit` gives the mean field from its start. A `Fit` continues the trajectory numbered
    `run` from its last mean, at its own population.
    """
    times = vector("times", times)
    if isinstance(fit, ProtocolFit):
        mean, slope, covariance = _from_protocol(fit, times)
    elif isinstance(fit, Fit):
        mean, slope, covariance = _from_front(fit, times, run)
    else:
        raise dbc.InputError(
            f"forecast got a {type(fit).__name__}, but needs the result of fit or fit_protocol."
        )
    if not (fit.describes_data and fit.converged):
        warnings.warn(
            "The fit is doubtful, and so is this forecast. See its notes.",
            dbc.ValidityWarning,
            stacklevel=2,
        )
    width = SIGMAS * np.sqrt(np.maximum(np.einsum("ti,ij,tj->t", slope, covariance, slope), 0))
    return Forecast(times, mean, mean - width, mean + width)
