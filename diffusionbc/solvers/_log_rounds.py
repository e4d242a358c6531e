"""Rounds on ln(share), for any selection rule and for a finite length.

Above zero temperature, or along a finite sequence, the population's slope changes so much that no
one tilt would keep it within the range of floats.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..model._fields import Scalar
from ..model._mismatch import Mismatch
from ..model._protocol import Protocol
from ._kernel import EMPTY, log_round_kernel, safe_log
from ._lattice import Lattice, share_out
from ._segments import Course, Plan, follow, in_lab
from ._selection import select
from ._sequence import log_transitions

_NEGLIGIBLE = -50.0


def _mutate(log_share: Float[Array, " padded"], log_chance: Float[Array, "#bins moves"]) -> Array:
    """Bin i gathers from padded bins i … i + moves − 1, whose chances are in that order."""
    moves = log_chance.shape[1]
    source = np.arange(len(log_share) - moves + 1)[:, None] + np.arange(moves)[None, :]
    return jnp.maximum(logsumexp(log_share[source] + log_chance, axis=1), EMPTY)


def _summarise(log_share: Array, threshold: Array, first: Array | float = 0.0) -> Float[Array, "3"]:
    share, position = jnp.exp(log_share), np.arange(len(log_share))
    mean = share @ position
    return jnp.stack([first + threshold, first + mean, share @ (position - mean) ** 2])


def _last_above(log_share: Array, floor: float) -> Array:
    return jnp.max(jnp.where(log_share > floor, np.arange(len(log_share)), 0))


class _Window(NamedTuple):
    log_share: Float[Array, " window"]
    first: Float[Array, ""]  # in bins from the worst starting energy
    rounds_left: Float[Array, ""]


@functools.partial(jax.jit, static_argnames=("window", "down", "up"))
def run_window(
    protocol: Protocol,
    lattice: Lattice,
    steepest: Scalar,
    plan: Plan,
    window: int,
    down: int,
    up: int,
) -> tuple[Course, Array]:
    """Also the share of the future population that left through the window's leading end.

    `steepest` is the largest tilt per bin that selection can exert over the run.
    """
    spacing, atoms = lattice.grid.spacing, lattice.atoms
    log_chance = log_round_kernel(lattice.rates, steepest, down, up)[None, ::-1] + jnp.log(
        protocol.amplification
    )
    position = np.arange(window + down + up)

    @jax.checkpoint
    def one_round(state: _Window) -> tuple[_Window, Array]:
        pool = _mutate(jnp.pad(state.log_share, down + up, constant_values=EMPTY), log_chance)
        kept, threshold = select(protocol, spacing, pool)
        start = _last_above(kept, _NEGLIGIBLE) + 1 - window
        inside = lax.dynamic_slice(
            jnp.pad(kept, (window, 0), constant_values=EMPTY), (start + window,), (window,)
        )
        # Over the rounds left, a lead of one bin can multiply a lineage by at most e^tilt.
        tilt = jnp.minimum(
            steepest, spacing * (state.rounds_left - 1) / jnp.maximum(protocol.temperature, 1e-300)
        )
        worth = jax.nn.softmax(
            lax.stop_gradient(kept - jnp.where(protocol.temperature > 0, tilt, steepest) * position)
        )
        row = jnp.append(
            _summarise(kept, threshold, state.first - down), worth @ (position < start)
        )
        return _Window(inside, state.first - down + start, state.rounds_left - 1), row

    log_share = safe_log(share_out(atoms.depth / spacing, atoms.share, window)[::-1])
    first = _Window(log_share, jnp.float64(1 - window), plan.length.sum().astype(float))
    opening = jnp.append(_summarise(log_share, jnp.float64(window - 0.5), first.first), 0.0)
    rows, stored = follow(one_round, first, opening, plan)
    bins = stored.first[:, None] + np.arange(window)[None, :]
    # The leading bins feel the window's end, and hold a vanishing share.
    share = jnp.exp(stored.log_share)
    felt = (np.arange(window) < window // 8)[None, :] & (share < 1e-30)
    return in_lab(atoms.top, spacing, rows, bins, jnp.where(felt, 0.0, share)), rows[:, 3].sum()


@functools.partial(jax.jit, static_argnames=("down", "up"))
def run_sequence(
    protocol: Protocol, start: Float[Array, " bins"], plan: Plan, down: int, up: int
) -> Course:
    sequence = protocol.mutation
    assert isinstance(sequence, Mismatch)
    leaving = jnp.pad(
        log_transitions(sequence, down, up), ((up, down), (0, 0)), constant_values=EMPTY
    )
    target, column = np.arange(len(start))[:, None], np.arange(down + up + 1)[None, :]
    log_chance = leaving[target + column, down + up - column] + jnp.log(protocol.amplification)

    @jax.checkpoint
    def one_round(log_share: Array) -> tuple[Array, Array]:
        pool = _mutate(jnp.pad(log_share, (up, down), constant_values=EMPTY), log_chance)
        kept, threshold = select(protocol, sequence.step, pool)
        return kept, _summarise(kept, threshold)

    rows, stored = follow(
        one_round, start, _summarise(start, _last_above(start, EMPTY / 2) + 0.5), plan
    )
    return in_lab(
        0.0, sequence.step, rows, jnp.broadcast_to(target.T, stored.shape), jnp.exp(stored)
    )
