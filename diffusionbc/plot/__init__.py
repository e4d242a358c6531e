"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from ._figures import difference, histogram, pulse, residuals, speed, threshold
from ._studies import collapse, forecast, sensitivity
from ._style import COLOURS, axes

__all__ = [
    "COLOURS",
    "axes",
    "collapse",
    "difference",
    "forecast",
    "histogram",
    "pulse",
    "residuals",
    "sensitivity",
    "speed",
    "threshold",
]
