"""The diffusion equation with a moving boundary."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._errors import NumericalError
from .._tracing import fail_if, is_traced, known
from ..model._fields import whole
from ..model._start import Histogram, Start
from ..model._trajectory import Trajectory
from ..theory._front import Front
from ._boundary_mesh import Clock, Space, clock, space
from ._boundary_steps import Problem, Solution, march, mesh_scale, profile_at, trace_at
from ._ceiling import refined_ceiling
from ._continuum import Scaled, Setup, finish, prepare, scaled, with_start, worst_error
from ._free import reach

_BINS = 257
_LOST = 0.01  # an error this large means that the steps have gone unstable
_TRACED_REMEDY = "Under jit or vmap, pass refine=1 or more, or use solve_ceiling."


class Level(NamedTuple):
    cells: int
    stretch: float
    step: float
    iterations: int


LEVELS = (
    Level(32, 2.0, 0.09, 1),
    Level(40, 2.0, 0.055, 1),
    Level(64, 3.0, 0.025, 2),
    Level(96, 4.0, 0.01, 2),
    Level(128, 5.0, 0.004, 2),
)


@functools.cache
def meshes(level: Level, check: bool) -> tuple[Space, Clock]:
    """The mesh of a level, or its check: of lower order, with longer steps, and the same shapes."""
    order, step = (8, 1.5 * level.step) if check else (10, level.step)
    with jax.core.eval_context():
        return jax.device_put(
            (space(level.cells, order, level.stretch), clock(step, int(23 / level.step) + 40))
        )


_march = jax.jit(march, static_argnames="iterations")


@jax.jit
def _trace(problem: Problem, solution: Solution, check: Solution, times: Array) -> tuple:
    def sample(solution: Solution) -> Array:
        trace = jax.vmap(trace_at, (None, 0))(solution, times)
        # Before the first step the threshold moves as a power of t; √t is within the error there.
        early = jnp.clip(times / jnp.exp(solution.log_time[0]), 1e-200, 1)
        trace = trace.at[:, 0].multiply(jnp.where(trace[:, 0] > 0, jnp.sqrt(early), 1.0))
        return with_start(trace, times, problem.source)

    trace = sample(solution)
    return trace, lax.stop_gradient(jnp.abs(trace - sample(check))[:, 0] / 3)


@jax.jit
def _histograms(problem: Problem, mesh: Space, solution: Solution, times: Array) -> tuple:
    def one(time: Array) -> tuple[Array, Array]:
        threshold, scale = trace_at(solution, time)[0], mesh_scale(problem, time)
        unspread = time <= jnp.exp(solution.log_time[solution.switch])
        behind = jnp.where(unspread, jnp.maximum(threshold + reach(problem.source), 0), 0)
        extent = jnp.minimum(7.5 * scale + behind, 700)
        stretch = jnp.arcsinh(extent / jnp.minimum(2 * scale, 2))
        depth = extent * jnp.sinh(stretch * np.linspace(1, 0, _BINS)) / jnp.sinh(stretch)
        width = -jnp.asarray(jnp.gradient(depth))
        tilted = profile_at(problem, mesh, solution, time, depth, width)
        return threshold - depth, jnp.maximum(tilted, 0) * jnp.exp(-depth) * 2 * jnp.sinh(width / 2)

    return lax.map(one, times)


def _solve(setup: Setup, level: Level) -> Scaled:
    source, times, histogram_times = scaled(setup)
    xp: Any = jnp if is_traced((times, histogram_times)) else np
    latest = xp.concatenate([times, histogram_times]).max()
    problem = Problem(source, np.float64(setup.earliest), latest, np.float64(np.inf))
    mesh, ticks = meshes(level, False)
    solution = _march(problem, mesh, ticks, level.iterations)
    later = lax.stop_gradient(problem._replace(earliest=3 * problem.earliest))
    check = _march(later, *meshes(level, True), level.iterations)
    return Scaled(
        *_trace(problem, solution, check, times),
        *_histograms(problem, mesh, solution, histogram_times),
    )


def _followed(result: Scaled) -> Scaled:
    error = known(result.error)
    lost = ~((result.error if error is None else error) <= 10 * _LOST)
    message = f"solve_boundary lost track of the threshold. {_TRACED_REMEDY}"
    return result._replace(trace=fail_if(result.trace, lost, message, NumericalError))


def solve_boundary(
    front: Front,
    times: Any,
    *,
    start: Start = 0.0,
    tol: float = 1e-6,
    histograms: Any = 20,
    refine: int = 0,
) -> Trajectory:
    """Solve ñ_t = γ·ñ_EE below a threshold μ(t) that keeps the population's size fixed.

    Here n = ñ·e^(α₀(E − c₀t)), n(μ) = 0 and ∫n dE = 1. The cost grows like ln t. With α₀ = γ = 1
    and c₀ = 0, a clone at 0 has μ = 2.263244 at t = 1.

    The mesh is refined until the estimated error in α₀μ, returned as `threshold_error`, is below
    `tol`. Where the start has wide gaps the threshold jumps, which only the ceiling form can
    follow; the result then comes from `solve_ceiling`, and its `method` says so.

    Args:
        times: in rounds, 0 or more, in any order.
        start: the energy of a single clone, a `Histogram` or a `Density`.
        histograms: at how many of `times` to keep one, or a list of times.
        refine: levels of refinement to add from the outset. Under `jit` and `vmap` the mesh cannot
            refine itself, and a warning says when this is needed.
    """
    setup = prepare(front, times, start, tol, histograms)
    first = int(np.sum(setup.tol < np.array([2e-5, 5e-7, 3e-8]))) + whole("refine", refine)
    first += isinstance(start, Histogram) and len(start.energy) > 1
    for level in LEVELS[min(first, len(LEVELS) - 1) :]:
        result = _solve(setup, level)
        error = worst_error(result)
        if error is None or error <= setup.tol:
            return finish(setup, _followed(result), "solve_boundary", _TRACED_REMEDY)
        if error > _LOST and level.cells > 64:
            break
    remedy = "The threshold jumps or moves very fast there."
    other = refined_ceiling(setup, 0)
    if error is not None and error < min(_LOST, worst_error(other) or 0.0):
        return finish(setup, result, "solve_boundary", remedy)
    return finish(setup, other, "solve_ceiling", remedy)
