"""The `diffusionbc` command. Its modules are private, and load JAX only once a command runs."""

from ._main import main

__all__ = ["main"]
