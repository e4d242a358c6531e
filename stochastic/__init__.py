"""Simulation of finite populations. The names in `__all__` are the public interface."""

from ._simulate import simulate

__all__ = ["simulate"]
