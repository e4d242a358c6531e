"""Evolution by competitive selection: amplify by K, mutate, keep the best 1/K.

The theory is that of M. Kloster, "Analysis of evolution through competitive selection".
Call `enable_x64()` first. The names in `__all__` are the public interface.
"""

from . import plot
from ._errors import DiffusionBCError, InputError, NumericalError, ValidityWarning
from ._tracing import enable_x64
from .io._inputs import read_effects, read_histogram
from .io._trajectory import read_trajectory, write_trajectory
from .model._mutation import EffectTable, GaussianEffects, TwoStep
from .model._protocol import Protocol
from .model._start import Density, Histogram
from .model._trajectory import Grid, Trajectory
from .solvers._boundary import solve_boundary
from .solvers._ceiling import solve_ceiling
from .solvers._lattice import energy_grid
from .solvers._rounds import iterate
from .theory._front import Front, front
from .theory._population import boundary_shift, n_prime, n_star, speed
from .theory._pulse import pulse_shape

__all__ = [
    "Density",
    "DiffusionBCError",
    "EffectTable",
    "Front",
    "GaussianEffects",
    "Grid",
    "Histogram",
    "InputError",
    "NumericalError",
    "Protocol",
    "Trajectory",
    "TwoStep",
    "ValidityWarning",
    "boundary_shift",
    "enable_x64",
    "energy_grid",
    "front",
    "iterate",
    "n_prime",
    "n_star",
    "plot",
    "pulse_shape",
    "read_effects",
    "read_histogram",
    "read_trajectory",
    "solve_boundary",
    "solve_ceiling",
    "speed",
    "write_trajectory",
]
