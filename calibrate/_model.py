"""The fitted model: the moving-boundary equation, with a cutoff for a finite population."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffusionbc.model._fields import Scalar, Vector
from diffusionbc.solvers._boundary import LEVELS, meshes
from diffusionbc.solvers._boundary_mesh import Clock, Space
from diffusionbc.solvers._boundary_steps import Problem, march, profile_at, trace_at
from diffusionbc.solvers._free import Source

from ._data import Run
from ._observe import Observed

# The visible edge ends this much short of the length that sets the speed, in units of 1/α₀: rare
# molecules far ahead add speed, but not to the typical histogram.
_SHORTFALL, _SHORTFALL_SD = 1.7, 0.7

PHYSICAL = 3
LAWS = {"kloster": (2.0, -(np.pi**2) / 6), "bdmm": (3.0, 0.0), "cutoff": (0.0, 0.0)}


class Parameters(eqx.Module):
    """What is fitted. All but the first four are nuisance parameters, in universal units."""

    log_alpha0: Scalar
    log_gamma: Scalar
    c0: Scalar
    log_ratio: Scalar = 0.0  # ln(N*/N)
    shortfall: Scalar = _SHORTFALL
    offset: Scalar = 0.0  # of the effective boundary
    delay: Scalar = 0.0  # of the time origin
    skew: Scalar = 0.0  # the third and fourth moments of the tilted mutations
    kurtosis: Scalar = 0.0
    lag: Scalar = 0.0  # the 1/τ term of the advance


def prior(coarseness: float) -> tuple[np.ndarray, np.ndarray]:
    """The centres and widths of the parameters after the first `PHYSICAL`.

    The corrections to diffusion grow with `coarseness`: γα₀², or (α₀·step/2)² if that is larger.
    """
    corrections = np.array([0.3, 1, 0.2, 0.1, 1]) + coarseness * np.array([0.4, 2.5, 0.4, 0.4, 2.5])
    return np.r_[0, _SHORTFALL, np.zeros(5)], np.r_[6, _SHORTFALL_SD, corrections]


class Case(NamedTuple):
    """The parts of a run and its observations that the model needs."""

    source: Source  # in the lab's units
    log_population: Scalar
    law: tuple[Scalar, Scalar]  # the pulse's length is ln N* + law[0]·ln ln N* + law[1]
    edge_time: Float[np.ndarray, " histograms"]
    edge_depth: Float[np.ndarray, "histograms points"]
    block_time: Float[np.ndarray, " blocks"]
    block_log_time: Float[np.ndarray, " blocks"]


def make_case(run: Run, observed: Observed, law: str) -> Case:
    source = Source(run.depth, run.share, np.float64(run.blur**2 / 2))
    return Case(source, np.log(run.population), LAWS[law], *observed[:2], *observed[4:6])


def _predict(
    parameters: Parameters, case: Case, space: Space, clock: Clock
) -> Float[Array, " values"]:
    alpha = jnp.exp(parameters.log_alpha0)
    rate = jnp.exp(parameters.log_gamma) * alpha**2
    bounded = case.log_population < jnp.inf
    log_star = jnp.maximum(jnp.where(bounded, case.log_population, 50) + parameters.log_ratio, 3)
    length = log_star + case.law[0] * jnp.log(log_star) + case.law[1]
    visible = jnp.maximum(length - parameters.shortfall, 3)

    def scaled(time: Array) -> Array:
        return jnp.maximum(rate * time + parameters.delay, 0.2 * rate * time)

    age = jnp.minimum(case.source.age * alpha**2, 25)
    source = Source(alpha * case.source.depth, case.source.share, age)
    latest = scaled(jnp.maximum(case.edge_time.max(), case.block_time.max()))
    problem = Problem(source, 1e-3 + 0.1 * age, latest, jnp.where(bounded, visible, 1e100))
    solution = march(problem, space, clock, 1)

    def edge(time: Scalar, depth: Vector) -> Array:
        tau = scaled(time)
        threshold, mean, _ = trace_at(solution, tau)
        # The share beyond x is e^(−x)·u(x + 1), to first order in the slope of u.
        x = alpha * depth + (threshold - mean) + 1 + parameters.offset
        tilted = profile_at(
            problem, space, solution, tau, jnp.clip(x, 0.1, problem.cutoff - 0.1), 0 * x
        )
        y = x / jnp.sqrt(2 * tau)
        skew = parameters.skew * (y**3 - 6 * y) / jnp.sqrt(8 * tau)
        kurtosis = parameters.kurtosis * (y**4 - 10 * y**2) / (4 * tau)
        return jnp.log(jnp.maximum(tilted, 1e-12)) - alpha * depth + skew + kurtosis

    tau = scaled(jnp.exp(case.block_log_time))
    mean = jax.vmap(lambda tau: trace_at(solution, tau)[1])(tau) + parameters.lag / tau
    # The solution slows to π²/visible²; once the cutoff acts, take off the difference.
    acted = jax.nn.softplus(20 * tau / length**2 - 3) * length**2 / 20
    mean += bounded * jnp.pi**2 * (length**-2 - visible**-2) * acted
    # Steady drift goes with a block's mean time, and the logarithmic delay with its mean ln t.
    drift = (
        bounded * jnp.pi**2 / length**2 * jax.nn.sigmoid(20 * tau / length**2 - 3) * rate / alpha
    )
    position = (
        mean / alpha
        + parameters.c0 * case.block_time
        + drift * (case.block_time - jnp.exp(case.block_log_time))
    )
    return jnp.append(jax.vmap(edge)(case.edge_time, case.edge_depth), jnp.diff(position))


@jax.jit
def _with_jacobian(values: Array, case: Case, space: Space, clock: Clock) -> tuple[Array, Array]:
    def twice(values: Array) -> tuple[Array, Array]:
        return (_predict(Parameters(*values), case, space, clock),) * 2

    return jax.jacfwd(twice, has_aux=True)(values)[::-1]


def predict(values: Float[np.ndarray, " parameters"], case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The edges, flattened, then the advances; and their derivatives through the PDE solver."""
    mesh = meshes(LEVELS[1]._replace(step=0.12), False)
    prediction, jacobian = _with_jacobian(values, case, *mesh)
    return np.asarray(prediction), np.asarray(jacobian)
