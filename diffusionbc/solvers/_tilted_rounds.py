"""Rounds at zero temperature, in a moving, tilted window: the quick path of `iterate`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..model._fields import Scalar
from ._kernel import round_kernel
from ._lattice import Lattice, diffusion, share_out, start_bins
from ._segments import Course, Plan, follow, in_lab

BLOCK = 32


class _State(NamedTuple):
    """Shares times e^(tilt·depth), in a window whose last bin is the worst one kept."""

    tilted: Float[Array, " window"]
    worst: Float[Array, ""]  # in bins from the worst starting energy


def _convolution_matrix(kernel: Float[Array, " taps"]) -> Float[Array, "span block"]:
    span = -(-(len(kernel) - 1) // BLOCK) * BLOCK + BLOCK
    tap = np.arange(BLOCK)[None, :] - np.arange(span)[:, None] + span - BLOCK
    return jnp.append(kernel, 0.0)[np.where((tap >= 0) & (tap < len(kernel)), tap, len(kernel))]


def _mutate(tilted: Float[Array, " window"], matrix: Float[Array, "span block"]) -> Array:
    """The full convolution as one matrix product, which is fast forwards and backwards."""
    extra = len(matrix) // BLOCK - 1
    blocks = jnp.pad(tilted.reshape(-1, BLOCK), ((extra, extra), (0, 0)))
    rows = len(blocks) - extra
    return (jnp.hstack([blocks[i : i + rows] for i in range(extra + 1)]) @ matrix).ravel()


def _worst_kept(share: Float[Array, " bins"]) -> Int[Array, ""]:
    """The first bin at which the running total reaches 1."""
    blocks = share.reshape(-1, BLOCK)
    totals = jnp.cumsum(blocks.sum(axis=1))
    block = jnp.sum(totals < 1)
    before = jnp.where(block > 0, totals[block - 1], 0.0)
    inside = before + np.tri(BLOCK) @ blocks[block]
    return block * BLOCK + jnp.minimum(jnp.sum(inside < 1), BLOCK - 1)


def _select(pool: Array, untilt: Array, tilt: Scalar, here: int, window: int) -> tuple:
    """Keep the best unit of mass. `here` is the pool's index of the bin that was worst before."""
    share = pool * untilt
    worst = _worst_kept(lax.stop_gradient(share))
    room = 1 - jnp.sum(jnp.where(jnp.arange(len(share)) < worst, share, 0.0))
    moved = worst - here
    kept = lax.dynamic_slice(jnp.pad(pool, (window, 0)), (worst + 1,), (window,))
    return (kept * jnp.exp(tilt * moved)).at[-1].set(room), moved, room / share[worst]


def _summarise(state: _State, kept: Array, untilt: Array) -> Float[Array, "3"]:
    """Threshold, mean and variance, in bins."""
    depth = np.arange(len(untilt))[::-1]
    first, second = jnp.stack([untilt * depth, untilt * depth**2]) @ state.tilted
    return jnp.stack([state.worst + kept - 0.5, state.worst - first, second - first**2])


@functools.partial(jax.jit, static_argnames=("window", "down", "up"))
def run_tilted(
    lattice: Lattice,
    amplification: Scalar,
    needed: Scalar,
    plan: Plan,
    window: int,
    down: int,
    up: int,
) -> tuple[Course, Array]:
    """Also whether it overflowed. `needed` is how much of the window matters."""
    atoms, spacing = lattice.atoms, lattice.grid.spacing
    # Results do not depend on the tilt. It only has to keep the far end within the range of floats.
    free = jnp.maximum(needed - start_bins(lattice), 1)
    tilt = lax.stop_gradient(jnp.maximum(lattice.tilt - 500 / free, 0.0))
    matrix = _convolution_matrix(amplification * round_kernel(lattice.rates, tilt, down, up))
    here, depth = window - 1 + down, np.arange(window)[::-1]
    behind = np.arange(window + len(matrix) - BLOCK) - here
    pool_untilt, untilt = jnp.exp(jnp.minimum(tilt * behind, 690)), jnp.exp(-tilt * depth)

    def one_round(state: _State) -> tuple[_State, Array]:
        pool = _mutate(state.tilted, matrix)  # amplification is folded into the matrix
        tilted, moved, kept = _select(pool, pool_untilt, tilt, here, window)
        state = _State(tilted, state.worst + moved)
        return state, _summarise(state, kept, untilt)

    share = share_out(atoms.depth / spacing, atoms.share, window)[::-1]
    first = _State(share * jnp.exp(jnp.minimum(tilt * depth, 690)), jnp.zeros(()))
    rows, stored = follow(one_round, first, _summarise(first, jnp.ones(()), untilt), plan)
    # Bins that the window's far end has changed by more than 1e-6 are left empty.
    disturbed = depth > window - down - 14 * diffusion(lattice) * plan.length.sum() / window
    shares = stored.tilted * jnp.where(disturbed, 0.0, untilt)[None, :]
    course = in_lab(atoms.top, spacing, rows, stored.worst[:, None] - depth[None, :], shares)
    return course, ~jnp.all(jnp.isfinite(rows)) | (tilt * start_bins(lattice) > 690)
