"""Fits, their uncertainty, and sensitivities. The names in `__all__` are the public interface."""

from ._collapse import Collapse, fit_collapse
from ._estimate import Estimate
from ._fit import Fit, Residuals, fit
from ._forecast import Forecast, forecast
from ._jumps import Jumps, find_jumps
from ._protocol_fit import ProtocolFit, fit_protocol
from ._sensitivity import sensitivity
from ._speed import measure_speed

__all__ = [
    "Collapse",
    "Estimate",
    "Fit",
    "Forecast",
    "Jumps",
    "ProtocolFit",
    "Residuals",
    "find_jumps",
    "fit",
    "fit_collapse",
    "fit_protocol",
    "forecast",
    "measure_speed",
    "sensitivity",
]
