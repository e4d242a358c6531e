"""The `Mismatch` model on its lattice of 0 … L mismatches."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from .._errors import InputError
from .._tracing import fail_if, now
from ..model._mismatch import Mismatch
from ..model._start import Density, RandomLibrary, Start, checked_start
from ..model._trajectory import Grid
from ._kernel import EMPTY, safe_log


def _log_binomial(k: Any, n: Any, p: Any) -> Array:
    rest = jnp.maximum(n - k, 0)
    choices = gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(rest + 1.0)
    return jnp.where(
        k <= n, jnp.maximum(choices + k * safe_log(p) + rest * jnp.log1p(-p), EMPTY), EMPTY
    )


@functools.partial(jax.jit, static_argnames=("down", "up"))
def log_transitions(sequence: Mismatch, down: int, up: int) -> Float[Array, "mismatches moves"]:
    """ln P(r → r + j) for j = −down … up: binomial errors less binomial corrections."""
    r, move = np.arange(sequence.length + 1)[:, None], np.arange(-down, up + 1)[None, :]
    errors = _log_binomial(np.arange(up + 1)[None, :], sequence.length - r, sequence.rate)
    errors = jnp.pad(errors, ((0, 0), (down, down)), constant_values=EMPTY)

    def add(total: Array, corrected: Array) -> tuple[Array, None]:
        chance = _log_binomial(corrected, r, sequence.rate / (sequence.alphabet - 1))
        return jnp.logaddexp(
            total, chance + lax.dynamic_slice_in_dim(errors, corrected, move.size, 1)
        ), None

    return lax.scan(jax.checkpoint(add), jnp.full((r.size, move.size), EMPTY), np.arange(down + 1))[
        0
    ]


@jax.jit
def _library(sequence: Mismatch) -> Array:
    return _log_binomial(np.arange(sequence.length + 1), sequence.length, 1 - 1 / sequence.alphabet)


@jax.jit
def _placed(sequence: Mismatch, energy: Array, count: Array) -> tuple[Array, Array]:
    position = energy / sequence.step
    index = jnp.round(position)
    off = (jnp.abs(position - index) > 1e-6) | (index < 0) | (index > sequence.length)
    share = (
        jnp.zeros(sequence.length + 1).at[index.astype(int)].add(count / count.max(), mode="drop")
    )
    return safe_log(share / share.sum()), jnp.any(off & (count > 0))


def log_start(sequence: Mismatch, start: Start) -> Float[Array, " mismatches"]:
    """ln(share) at each number of mismatches."""
    if isinstance(start, RandomLibrary):
        return now(_library, sequence)
    start = checked_start(start)
    if isinstance(start, Density):
        raise InputError(
            "A Mismatch model has discrete energies.\n"
            "Start from a Histogram, a clone or RandomLibrary()."
        )
    share, off = now(_placed, sequence, start.energy, start.count)
    return fail_if(
        share,
        off,
        f"A starting energy is not r × step, for a whole "
        f"number of mismatches r from 0 to {sequence.length}.",
    )


def sequence_grid(sequence: Mismatch, spacing: Any) -> Grid:
    if spacing is not None:
        raise InputError("A Mismatch model has a lattice of its own. Leave spacing out.")
    return Grid(sequence.step, np.True_, *np.zeros(3))
