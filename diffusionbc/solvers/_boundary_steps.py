"""Time stepping for the moving boundary, in units where α₀ = γ = 1 and c₀ = 0.

With x the depth below the threshold μ and u = n·e^x,

    u_t = u_xx − μ′·(u_x − u),    u(0) = 0,    u_x(0) − 1 = κ·(∫ u·e^(−x) dx − 1).

The last condition holds the slope and the normalisation together: a mass error decays at the rate
κ − 1, where the slope condition alone (κ = 0) lets it grow.

The mesh scales as √t, so steps grow with t. Until the start has spread over the mesh, only
u − (the free solution) is on it, and clones, steps and spikes never have to be resolved.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, Int

from ..model._fields import Scalar
from ._boundary_mesh import BACK, EXTENT, LOG_SCALE_FROM, LOG_SCALE_STEP, Clock, Space
from ._free import Source, at_threshold, lowest_threshold, reach, tilted_density
from ._stencils import lagrange, uniform_stencil

# Newton iterations of the first steps, whose guesses are poor.
_OPENING = (7, 3, 3, 3, 3, 3, 3, 2, 2, 2, 2, 2)
_STENCIL = 8


class Problem(NamedTuple):
    source: Source
    earliest: Scalar  # selection before this time is applied all at once
    latest: Scalar
    cutoff: Scalar  # the depth beyond which nothing lives, or inf


class Solution(NamedTuple):
    """Every step from `first` on. Up to `switch`, `state` leaves the free solution out."""

    log_time: Float[Array, " steps"]
    state: Float[Array, "steps cells+1"]  # u/scale at the nodes, then μ
    depth: Float[Array, "steps 2"]  # the population's mean depth and mean squared depth
    switch: Int[Array, ""]


class _Task(NamedTuple):
    """One Newton iteration."""

    step: Any
    settling: Any
    final: Any


def _tasks(steps: int, iterations: int) -> _Task:
    repeats = np.maximum(np.pad(_OPENING, (0, steps - len(_OPENING))), iterations)
    step = np.repeat(np.arange(steps), repeats)
    return _Task(step, step == 0, np.diff(step, append=steps) > 0)


def mesh_scale(problem: Problem, time: Array) -> Array:
    """The mesh's unit: √t, widened early on for a clone's head start, and capped by the cutoff."""
    square = time * (1 + 0.12 * jnp.log1p(1 / time))
    ratio = jnp.minimum(square * (EXTENT / problem.cutoff) ** 2, 1e30)
    return jnp.sqrt(square) * (1 + ratio**3) ** (-1 / 6)


def _improve(
    problem: Problem,
    space: Space,
    guess: Array,
    past: Array,
    clock: Clock,
    split: Array,
    settling: Array,
) -> tuple[Array, Array]:
    """One Newton iteration of the backward difference formula.

    While `settling`, it solves instead for a shape that is steady on the growing mesh.
    """
    time = jnp.exp(clock.log_time)
    scale, stretching = jax.jvp(lambda t: mesh_scale(problem, t), (time,), (time,))
    growth = stretching / scale
    position = (jnp.log(scale) - LOG_SCALE_FROM) / LOG_SCALE_STEP
    index, weight = uniform_stencil(position, _STENCIL, 0, len(space.moments) - 1)
    moments = scale * jnp.tensordot(weight, space.moments[index], 1)
    blend = 2 + 2 / time

    lead = jnp.where(settling, 0.0, clock.derivative[0])
    memory = clock.derivative[1:] @ past + (clock.derivative[0] - lead) * guess
    v, mu = guess[:-1], guess[-1]
    free, free_slope = lax.cond(
        unvmap_any(split),
        lambda: jax.jvp(
            lambda m: split * at_threshold(problem.source, time, m), (mu,), (jnp.ones(()),)
        ),
        lambda: (jnp.zeros(5), jnp.zeros(5)),
    )
    excess = jnp.where(split, free[2], -1.0)

    # Rows: u(0) = 0, the equation at the other nodes, the constraint. Columns: v, then μ.
    speed = lead * mu + memory[-1]
    eye = np.eye(len(v))
    advect = space.first / scale - eye
    operator = (
        (lead + growth) * eye
        - time / scale**2 * space.second
        - growth * space.nodes[:, None] * space.first
        + speed * advect
    )
    edge = np.arange(len(v)) == 0
    operator = jnp.where(edge[:, None], eye, operator)
    constraint = space.first[0] - blend * moments[0]
    residual = jnp.append(
        operator @ v + jnp.where(edge, free[0] / scale, memory[:-1]),
        constraint @ v + free[1] - 1 - blend * excess,
    )
    column = jnp.append(
        jnp.where(edge, free_slope[0] / scale, lead * (advect @ v)),
        free_slope[1] - blend * free_slope[2],
    )
    jacobian = jnp.column_stack([jnp.vstack([operator, constraint]), column])
    change = -jnp.linalg.solve(jacobian, residual)
    state = guess + change
    return state, moments[1:] @ state[:-1] + free[3:] + change[-1] * free_slope[3:]


def _free_on_mesh(problem: Problem, space: Space, log_time: Array, threshold: Array) -> Array:
    time = jnp.exp(log_time)
    scale = mesh_scale(problem, time)
    density = jax.vmap(lambda xi: tilted_density(problem.source, time, threshold, scale * xi))
    return jnp.append(density(space.nodes) / scale, 0.0)


def march(problem: Problem, space: Space, clock: Clock, iterations: int) -> Solution:
    """Step from `earliest` to past `latest`. Steps beyond that are skipped, and cost nothing."""
    source, size = problem.source, len(clock.log_time)
    first = jnp.maximum(jnp.sum(clock.log_time <= jnp.log(problem.earliest)) - 1, BACK)
    last = (
        jnp.maximum(jnp.sum(clock.log_time < jnp.log(problem.latest)), first + _STENCIL) + _STENCIL
    )
    spread = jnp.maximum(
        (reach(source) + 6 * jnp.sqrt(source.age)) ** 2 / 6, jnp.maximum(0.1, 10 * problem.earliest)
    )
    switch = jnp.sum(clock.log_time < jnp.log(spread))
    before = lax.stop_gradient(
        lowest_threshold(
            lax.stop_gradient(source), jnp.exp(clock.log_time[first - np.arange(BACK + 1)])
        )
    )
    lag = jnp.zeros((BACK, len(space.nodes) + 1)).at[:, -1].set(before[1:] - before[0])

    def iteration(carry: tuple[Array, Array], task: _Task) -> tuple[tuple, tuple]:
        past, guess = carry
        now = jnp.minimum(first + task.step, last)
        tick = jax.tree.map(lambda x: x[now], clock)
        past = jnp.where(task.settling, guess[None, :] + lag, past)
        state, depth = _improve(problem, space, guess, past, tick, now <= switch, task.settling)
        past = jnp.where(task.final, jnp.vstack([state, past[:-1]]), past)
        merging = task.final & (now == switch)
        past = past + lax.cond(
            unvmap_any(merging),
            lambda: (
                merging
                * jax.vmap(_free_on_mesh, (None, None, 0, 0))(
                    problem, space, clock.log_time[now - np.arange(BACK)], past[:, -1]
                )
            ),
            lambda: jnp.zeros_like(past),
        )
        return (past, jnp.where(task.final, clock.prediction[now + 1] @ past, state)), (
            state,
            depth,
        )

    def maybe(carry: tuple[Array, Array], task: _Task) -> tuple[tuple, tuple]:
        wanted = first + task.step <= last
        moved, row = lax.cond(
            unvmap_any(wanted),
            jax.checkpoint(iteration, prevent_cse=False),
            lambda carry, _: (carry, (jnp.zeros_like(carry[1]), jnp.zeros(2))),
            carry,
            task,
        )
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), moved, carry), row

    tasks = _tasks(size, iterations)
    guess = jnp.zeros(lag.shape[1]).at[-1].set(before[0])
    _, (state, depth) = lax.scan(maybe, (lag, guess), tasks)
    steps = first + np.arange(size)
    log_time = clock.log_time[jnp.minimum(steps, size - 1)] + jnp.maximum(steps - size + 1, 0)
    return Solution(log_time, state[tasks.final], depth[tasks.final], switch - first)


def _time_stencil(solution: Solution, time: Array, first: Array | int, last: Array | int) -> tuple:
    log_time = jnp.log(jnp.maximum(time, jnp.exp(solution.log_time[0])))
    later = jnp.searchsorted(solution.log_time, log_time)
    index = jnp.clip(later - _STENCIL // 2, first, last - _STENCIL + 1) + np.arange(_STENCIL)
    return index, lagrange(solution.log_time[index], log_time)


def trace_at(solution: Solution, time: Array) -> Float[Array, "3"]:
    """The threshold, mean and variance at one time."""
    index, weight = _time_stencil(solution, time, 0, len(solution.log_time))
    threshold, (first, second) = weight @ solution.state[index, -1], weight @ solution.depth[index]
    return jnp.stack([threshold, threshold - first, second - first**2])


def profile_at(
    problem: Problem,
    space: Space,
    solution: Solution,
    time: Array,
    depth: Float[Array, " points"],
    blur: Float[Array, " points"],
) -> Float[Array, " points"]:
    """u = n·e^depth at one time, with the start's spikes widened to at least `blur`."""
    split = time <= jnp.exp(solution.log_time[solution.switch])
    ends = (
        jnp.where(split, 0, solution.switch + 1),
        jnp.where(split, solution.switch, len(solution.log_time)),
    )
    index, weight = _time_stencil(solution, time, *ends)
    state = weight @ solution.state[index]
    scale = mesh_scale(problem, time)
    cells = len(space.nodes)
    xi = jnp.minimum(depth / scale, EXTENT)
    position = jnp.arcsinh(xi / EXTENT * jnp.sinh(space.stretch)) / space.stretch * cells
    index, weight = uniform_stencil(position, _STENCIL, 0, cells)
    on_mesh = scale * jnp.sum(weight * state.at[-1].set(0.0)[index], axis=-1)

    def free(depth: Array, blur: Array) -> Array:
        source = problem.source._replace(age=jnp.maximum(problem.source.age, blur**2 / 2 - time))
        return split * tilted_density(source, time, state[-1], depth)

    return on_mesh + lax.cond(unvmap_any(split), jax.vmap(free), lambda x, _: 0 * x, depth, blur)
