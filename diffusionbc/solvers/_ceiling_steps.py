"""The obstacle problem h̃_t = h̃_EE, h̃ ≤ e^(−E), in units where α₀ = γ = 1 and c₀ = 0.

Three-point differences on a fixed mesh and two-step backward differences in time. The contact set
is one interval, so one projected tridiagonal sweep solves each step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float

from .._tracing import capacity, pick
from ..model._fields import Scalar
from ..theory._roots import bisect
from ._free import Source, reach
from ._stencils import uniform_stencil

_STENCIL = 6
_E_FOLDS = 64  # of time: from 1e-14 to 1e13
_CELLS_PER_E_FOLD = 48  # so that the steps in ln t shrink with the cells
_CHUNK = 64


class _State(NamedTuple):
    now: Float[Array, " nodes"]
    before: Float[Array, " nodes"]
    threshold: Scalar
    speed: Scalar


def _mesh(source: Source, finest: Scalar, latest: Scalar, cells: int) -> Float[Array, " nodes"]:
    """Even along the threshold's possible path, finer near the start, and stretched far ahead."""
    # Rounded, so that the mesh stays where it is while parameters are varied.
    latest = 10 ** jnp.ceil(jnp.log10(jnp.maximum(latest, 1)) + 0.013)
    low, high = -2 * jnp.ceil(reach(source) / 2 + 0.513), 1.5 * jnp.log1p(latest) + 3

    def coordinate(energy: Array) -> Array:
        return jnp.arcsinh(energy / finest) + jax.nn.softplus(energy - low)

    far = low - 12 * jnp.sqrt(latest)
    target = jnp.linspace(coordinate(far), coordinate(high), cells + 1)
    return bisect(lambda energy: coordinate(energy) - target, jnp.full(cells + 1, far), high, 80)


def _cumulative(source: Source, nodes: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The start's cumulative share, averaged over each node's hat function."""
    gap = jnp.diff(nodes)
    cell = jnp.clip(jnp.searchsorted(nodes, -source.depth) - 1, 1, len(nodes) - 3)
    within = jnp.clip((-source.depth - nodes[cell]) / gap[cell], 0, 1)
    left = (1 - within) ** 2 * gap[cell] / (gap[cell - 1] + gap[cell])
    right = within**2 * gap[cell] / (gap[cell] + gap[cell + 1])
    steps = jnp.zeros(len(nodes))
    for offset, part in enumerate((left, 1 - left - right, right)):
        steps = steps.at[cell + offset].add(source.share * part)
    return jnp.cumsum(steps)


def _eliminate(lower: Array, diagonal: Array, upper: Array, given: Array) -> tuple[Array, Array]:
    """a and b such that h̃[i] = a[i] + b[i]·h̃[i + 1] wherever the equation holds up to i."""

    def row(previous: tuple[Array, Array], entries: tuple) -> tuple[tuple, tuple]:
        lower, diagonal, upper, given = entries
        pivot = 1 / (diagonal - lower * previous[1])
        pair = (given + lower * previous[0]) * pivot, upper * pivot
        return pair, pair

    return lax.scan(row, (jnp.zeros(()), jnp.zeros(())), (lower, diagonal, upper, given))[1]


def _contact(shortfall: Array, b: Array, gap: Array, speed: Scalar) -> tuple[Array, Array]:
    """Where the solution touches the ceiling, between nodes.

    At a distance z from that point it lies e^(−μ)·(z²/2 − (1 + μ′)·z³/6) below. Continuing that
    curve to the next node keeps the error smooth in time, so that it can be extrapolated away.
    Returns z at the last free node, and how far below the ceiling the next is, in its units.
    """
    bend = jnp.clip((1 + speed) * gap, -0.5, 0.5) / gap

    def below(z: Array, offset: Array | float) -> Array:
        return jnp.exp(z) * (z + offset) ** 2 * (0.5 - bend * (z + offset) / 6)

    z = -gap
    for _ in range(3):
        miss, slope = jax.value_and_grad(lambda z: below(z, 0.0) - b * below(z, gap) - shortfall)(z)
        z = jnp.clip(z - miss / jnp.minimum(slope, -0.1 * gap), -1.6 * gap, -0.4 * gap)
    return z, below(z, gap)


def _step(nodes: Array, ceiling: Array, state: _State, step: Array, ratio: Array) -> _State:
    gap = jnp.diff(nodes)
    lower, upper = (2 * step / (side * (gap[:-1] + gap[1:])) for side in (gap[:-1], gap[1:]))
    given = (1 + ratio) * state.now - ratio**2 / (1 + ratio) * state.before
    a, b = _eliminate(lower, (1 + 2 * ratio) / (1 + ratio) + lower + upper, upper, given[1:-1])

    shortfall = 1 - (a + b * ceiling[2:]) / ceiling[1:-1]
    index = jnp.arange(len(a))
    free = jnp.max(jnp.where(shortfall > 0, index, 0))
    z, dip = _contact(shortfall[free], b[free], gap[free + 1], state.speed)
    threshold = nodes[free + 1] - z

    a = jnp.where(index > free, ceiling[1:-1] - (index == free + 1) * dip * ceiling[free + 1], a)
    b = jnp.where(index > free, 0.0, b)
    _, inner = lax.scan(lambda up, ab: (ab[0] + ab[1] * up,) * 2, ceiling[-1], (a, b), reverse=True)
    now = jnp.where(nodes < threshold, jnp.minimum(jnp.pad(inner, 1), ceiling), ceiling)
    return _State(now, state.now, threshold, (threshold - state.threshold) / step)


def _summarise(nodes: Array, cumulative: Array, threshold: Scalar) -> Array:
    """Threshold, mean and variance, by parts. The step at the threshold is integrated exactly."""
    weight = jnp.asarray(jnp.gradient(nodes)).at[-1].multiply(0.5) * cumulative
    beyond = nodes[-1] - threshold
    depth = weight.sum() - beyond
    square = 2 * weight @ (threshold - nodes) + beyond**2
    return jnp.stack([threshold, threshold - depth, square - depth**2])


def _stencil(times: Array, earliest: Scalar, cells: int) -> tuple[Array, Array]:
    """The steps, and their weights, that interpolate to these times."""
    position = jnp.log(jnp.maximum(times / earliest, 1)) * cells / _CELLS_PER_E_FOLD
    return uniform_stencil(position, _STENCIL, 0, _step_count(cells) - 1)


def _step_count(cells: int) -> int:
    return (_E_FOLDS * cells // _CELLS_PER_E_FOLD // _CHUNK + 1) * _CHUNK


@functools.partial(jax.jit, static_argnames="cells")
def _begin(
    source: Source, earliest: Scalar, times: Array, histogram_times: Array, cells: int
) -> tuple:
    latest = lax.stop_gradient(jnp.concatenate([times, histogram_times]).max())
    nodes = _mesh(
        lax.stop_gradient(source), jnp.minimum(100 * jnp.sqrt(earliest), 0.1), latest, cells
    )
    spare = ((0, capacity(len(histogram_times), 20) - len(histogram_times)), (0, 0))
    wanted = (jnp.pad(x, spare) for x in _stencil(histogram_times, earliest, cells))
    return nodes, _cumulative(source, nodes), _stencil(latest, earliest, cells)[0].max(), *wanted


@jax.jit
def _steps(
    earliest: Scalar, nodes: Array, start: Array, last: Array, wanted: Array, weight: Array
) -> tuple:
    """Compiled apart from the rest, whose shapes change with the start and the times."""
    cells = len(nodes) - 1
    size, ceiling = _step_count(cells), jnp.exp(-jnp.maximum(nodes, -650))
    clock = np.exp(np.arange(size) * _CELLS_PER_E_FOLD / cells)
    steps = np.diff(clock, prepend=0)
    ratios = np.append(0, steps[1:] / steps[:-1])

    @jax.checkpoint
    def advance(state: _State, task: tuple) -> tuple[_State, Array]:
        _, step, ratio = task
        moved = _step(nodes, ceiling, state, earliest * step, ratio)
        return moved, _summarise(nodes, moved.now / ceiling, moved.threshold)

    def record(carry: tuple[_State, Array], task: tuple) -> tuple[tuple, Array]:
        state, row = advance(carry[0], task)
        share = jnp.sum(weight * (wanted == task[0]), axis=1)
        kept = lax.cond(
            unvmap_any(share != 0), lambda h: h + jnp.outer(share, state.now), lambda h: h, carry[1]
        )
        return (state, kept), row

    def chunk(carry: tuple, tasks: tuple) -> tuple[tuple, Array]:
        return lax.cond(
            unvmap_any(tasks[0][0] <= last),
            lambda c: lax.scan(record, c, tasks),
            lambda c: (c, jnp.zeros((_CHUNK, 3))),
            carry,
        )

    first = start * ceiling
    carry = _State(first, first, jnp.zeros(()), jnp.zeros(())), jnp.zeros((len(wanted), cells + 1))
    tasks = tuple(x.reshape(-1, _CHUNK) for x in (np.arange(size), steps, ratios))
    (_, kept), rows = lax.scan(jax.checkpoint(chunk), carry, tasks)
    return rows.reshape(-1, 3), kept / ceiling[None, :]


@functools.partial(jax.jit, static_argnames="cells")
def _sample(rows: Array, earliest: Scalar, times: Array, cells: int) -> Float[Array, "times 3"]:
    index, weight = _stencil(times, earliest, cells)
    return jnp.einsum("tk,tkc->tc", weight, rows[index])


def march(
    source: Source, earliest: Scalar, times: Array, histogram_times: Array, cells: int
) -> tuple[Float[Array, "times 3"], Float[Array, " nodes"], Float[Array, "histograms nodes"]]:
    """The trace at `times`; the nodes; and the cumulative share there at `histogram_times`."""
    nodes, *rest = _begin(source, earliest, times, histogram_times, cells)
    rows, kept = _steps(earliest, nodes, *rest)
    return _sample(rows, earliest, times, cells), nodes, pick(kept, slice(len(histogram_times)))
