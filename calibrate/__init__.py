"""Fitting the theory to data. The names in `__all__` are the public interface."""

from ._estimate import Estimate
from ._fit import Fit, Residuals, fit
from ._speed import measure_speed

__all__ = ["Estimate", "Fit", "Residuals", "fit", "measure_speed"]
