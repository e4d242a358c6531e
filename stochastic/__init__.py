"""Simulation of finite populations. The names in `__all__` are the public interface."""

from ._reads import sample_reads
from ._simulate import simulate

__all__ = ["sample_reads", "simulate"]
