"""A number with its uncertainty."""

import math
from dataclasses import dataclass

SIGMAS = 1.96


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error and a nominal 95% interval.

    If the data do not identify the value, the error is infinite and the interval unbounded.
    """

    value: float
    error: float
    interval: tuple[float, float]


def symmetric(value: float, error: float, sigmas: float = SIGMAS) -> Estimate:
    value, error = float(value), float(error)
    return Estimate(value, error, (value - sigmas * error, value + sigmas * error))


def from_log(log_value: float, error: float, identified: bool) -> Estimate:
    def exp(x: float) -> float:
        return math.exp(x) if x < 709 else math.inf

    if not identified:
        return Estimate(exp(log_value), math.inf, (0.0, math.inf))
    interval = exp(log_value - SIGMAS * error), exp(log_value + SIGMAS * error)
    return Estimate(exp(log_value), exp(log_value) * float(error), interval)
