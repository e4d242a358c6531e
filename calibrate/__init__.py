"""Fitting the theory to data. The names in `__all__` are the public interface."""

from ._estimate import Estimate
from ._fit import Fit, Residuals, fit
from ._jumps import Jumps, find_jumps
from ._speed import measure_speed

__all__ = ["Estimate", "Fit", "Jumps", "Residuals", "find_jumps", "fit", "measure_speed"]
