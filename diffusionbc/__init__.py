"""Evolution by competitive selection: amplify by K, mutate, keep the best 1/K.

The theory is that of M. Kloster, "Analysis of evolution through competitive selection".
Call `enable_x64()` first. The names in `__all__` are the public interface.
"""

from . import plot
from ._errors import DiffusionBCError, InputError, NumericalError, ValidityWarning
from ._tracing import enable_x64
from .io._inputs import read_effects, read_histogram
from .io._trajectory import read_trajectories, read_trajectory, write_trajectory
from .model._mismatch import Mismatch
from .model._mutation import EffectTable, GaussianEffects, TwoStep
from .model._protocol import Protocol
from .model._start import Density, Histogram, RandomLibrary
from .model._trajectory import Grid, Trajectory
from .solvers._boundary import solve_boundary
from .solvers._ceiling import solve_ceiling
from .solvers._jumps import solve_jumps
from .solvers._lattice import energy_grid
from .solvers._rounds import iterate
from .solvers._thermal import solve_thermal
from .theory._bounded import BoundedPulse, Fate, bounded_pulse, critical_lead, molecule_fate
from .theory._front import Front, front
from .theory._length import (
    Equilibrium,
    approach_rate,
    equilibrium,
    exponential_amplification,
    local_front,
    local_protocol,
)
from .theory._limits import (
    DriftDiffusion,
    drift_diffusion,
    low_mutation_speed,
    weak_selection_speed,
)
from .theory._population import boundary_shift, front_diffusion, n_prime, n_star, speed
from .theory._pulse import discrete_pulse_shape, finite_time_delay, pulse_shape, slope_bounds
from .theory._regime import Regime, diagnose
from .theory._scaling import rescale
from .theory._selection import SelectionBoundary, selection_boundary
from .theory._thermal import ThermalPulse, single_molecule_speed, thermal_pulse

__all__ = [
    "BoundedPulse",
    "Density",
    "DiffusionBCError",
    "DriftDiffusion",
    "EffectTable",
    "Equilibrium",
    "Fate",
    "Front",
    "GaussianEffects",
    "Grid",
    "Histogram",
    "InputError",
    "Mismatch",
    "NumericalError",
    "Protocol",
    "RandomLibrary",
    "Regime",
    "SelectionBoundary",
    "ThermalPulse",
    "Trajectory",
    "TwoStep",
    "ValidityWarning",
    "approach_rate",
    "boundary_shift",
    "bounded_pulse",
    "critical_lead",
    "diagnose",
    "discrete_pulse_shape",
    "drift_diffusion",
    "enable_x64",
    "energy_grid",
    "equilibrium",
    "exponential_amplification",
    "finite_time_delay",
    "front",
    "front_diffusion",
    "iterate",
    "local_front",
    "local_protocol",
    "low_mutation_speed",
    "molecule_fate",
    "n_prime",
    "n_star",
    "plot",
    "pulse_shape",
    "read_effects",
    "read_histogram",
    "read_trajectories",
    "read_trajectory",
    "rescale",
    "selection_boundary",
    "single_molecule_speed",
    "slope_bounds",
    "solve_boundary",
    "solve_ceiling",
    "solve_jumps",
    "solve_thermal",
    "speed",
    "thermal_pulse",
    "weak_selection_speed",
    "write_trajectory",
]
