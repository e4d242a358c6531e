"""A number with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

SIGMAS = 1.96


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error and a 95% interval.

    If the data do not identify the value, the error is infinite and the interval unbounded, and
    `value` is only where the search stopped.
    """

    value: float
    error: float
    interval: tuple[float, float]

    @property
    def identified(self) -> bool:
        return self.error < math.inf


def symmetric(value: float, error: float, sigmas: float = SIGMAS) -> Estimate:
    value, error = float(value), float(error)
    return Estimate(value, error, (value - sigmas * error, value + sigmas * error))


def exact(value: float) -> Estimate:
    return symmetric(value, 0.0)


def correlations(names: Sequence[str], covariance: np.ndarray) -> dict[str, dict[str, float]]:
    """By name, for the values that were free."""
    spread = np.sqrt(np.diag(covariance))
    free = [k for k in range(len(names)) if spread[k] > 0]
    return {
        names[i]: {names[j]: float(covariance[i, j] / spread[i] / spread[j]) for j in free}
        for i in free
    }


def from_log(log_value: float, error: float, identified: bool) -> Estimate:
    def exp(x: float) -> float:
        return math.exp(x) if x < 709 else math.inf

    if not identified:
        return Estimate(exp(log_value), math.inf, (0.0, math.inf))
    interval = exp(log_value - SIGMAS * error), exp(log_value + SIGMAS * error)
    return Estimate(exp(log_value), exp(log_value) * float(error), interval)
