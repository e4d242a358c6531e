"""The effective population across protocols, and the scaling collapse."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from diffusionbc import InputError, Trajectory
from diffusionbc.model._fields import choice
from diffusionbc.theory._population import cold_log_gains

from ._estimate import Estimate, from_log
from ._fit import Fit, fit
from ._model import LAWS
from ._speed import measure_speed


@dataclass(frozen=True, eq=False)
class Collapse:
    """A joint fit of several protocols. Each dictionary has an entry for each.

    Attributes:
        fits: whose `population_ratio` is the fitted N*/N under `law`.
        predicted: the paper's N*/N at zero temperature, from the fitted front.
        excess: the common factor between the two.
        points: a row for each finite run: its predicted N*, (c_N − c₀)/γα₀, and that one's error.
    """

    law: str
    fits: dict[str, Fit]
    predicted: dict[str, float]
    excess: Estimate
    points: dict[str, Float[np.ndarray, "runs 3"]]

    def curve(self, effective_population: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """(c_N − c₀)/γα₀ under the law, at these N*."""
        log_star, (slope, shift) = np.log(effective_population), LAWS[self.law]
        return (np.pi / (log_star + slope * np.log(log_star) + shift)) ** 2


def _points(runs: Sequence[Trajectory], result: Fit, ratio: float) -> np.ndarray:
    unit, rows = result.gamma.value * result.alpha0.value, []
    for run in runs:
        if run.population < math.inf:
            speed = measure_speed(run, front=result.front)
            error = math.hypot(speed.error, result.c0.error)
            rows.append(
                (run.population * ratio, (speed.value - result.c0.value) / unit, error / unit)
            )
    return np.array(rows)


def fit_collapse(
    protocols: Mapping[str, Sequence[Trajectory]],
    *,
    law: str = "kloster",
    mutation_timing: str = "after",
) -> Collapse:
    """Fit each protocol's runs at several N, and compare N*/N with the paper's prediction.

    Each protocol has its own front, and they share the factor `excess`. Its error grows if they
    disagree. A mean-field or very large run among each protocol's fixes its c₀ best.
    """
    after = choice("mutation_timing", mutation_timing, "after", "during") == "after"
    if not isinstance(protocols, Mapping) or not protocols:
        raise InputError("fit_collapse needs a dictionary from each protocol's name to its runs.")
    fits, predicted, points, logs = {}, {}, {}, []
    for name, runs in protocols.items():
        fits[name] = result = fit(runs, law=law)
        ratio = result.population_ratio
        if ratio is None or not ratio.identified or not result.gamma.identified:
            raise InputError(
                f"The runs of {name} do not identify N*/N. Add longer ones, at a finite N."
            )
        predicted[name] = math.exp(cold_log_gains(result.front)[after])
        points[name] = _points(runs, result, predicted[name])
        logs.append((math.log(ratio.value / predicted[name]), (ratio.value / ratio.error) ** 2))
    log_excess, weight = np.array(logs).T
    common = np.average(log_excess, weights=weight)
    scatter = max(weight @ (log_excess - common) ** 2 / max(len(logs) - 1, 1), 1)
    return Collapse(
        law, fits, predicted, from_log(common, math.sqrt(scatter / weight.sum()), True), points
    )
