"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from ._figures import pulse, residuals, speed, threshold

__all__ = ["pulse", "residuals", "speed", "threshold"]
