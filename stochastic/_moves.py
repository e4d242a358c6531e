"""The table from which the simulator draws each molecule's net move in a round."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffusionbc import InputError
from diffusionbc._tracing import capacity, now
from diffusionbc.solvers._kernel import MOST_MUTATIONS, kernel_reach, round_kernel
from diffusionbc.solvers._lattice import Lattice, require_bins

from ._scalar import Index

# Moves less likely than this are `rare`: see `_mutate.mutate`.
COMMON_CHANCE = 1e-4
# The table opens with a law of its own, under which every molecule stays where it is.
STAY = 0
_FIRST = 2

# The guide has a cell for each leading bit pattern of a float below 1: 64 to an octave.
_GUIDE_CELLS = 8192
_GUIDE_SHIFT = 46
_ONE = 0x3FF0000000000000


class Moves(NamedTuple):
    """Moves in order of falling probability, padded with impossible ones."""

    offset: Int[np.ndarray, " moves"]  # in bins, plus `down`, so never negative
    chance: Float[np.ndarray, " moves"]
    tail: Float[np.ndarray, " moves"]  # the chance of this move or a later one
    take: Float[np.ndarray, " moves"]  # the chance of this move, given no earlier one
    leave: Float[np.ndarray, " moves"]  # 1 − take
    guide: Int[np.ndarray, " cells"]  # where to start looking for a value in `tail`
    first: Index  # the index of the likeliest move
    rare: Index  # and of the first rare one
    down: Index  # the longest move to lower energy
    span: Index  # the largest offset


def guide_cell(target: Float[Array, ""]) -> Int[Array, ""]:
    cell = (_ONE - lax.bitcast_convert_type(target, jnp.int64)) >> _GUIDE_SHIFT
    return jnp.clip(cell, 0, _GUIDE_CELLS - 1)


def _guide(tail: np.ndarray) -> np.ndarray:
    largest = (_ONE - (np.arange(_GUIDE_CELLS) << _GUIDE_SHIFT)).view(np.float64)
    return _FIRST + np.maximum(np.searchsorted(-tail, -largest, side="right") - 1, 0)


def tabulate(lattice: Lattice, pool: float) -> Moves:
    """Leave out only moves that a pool of this size makes less than once in 1e15 rounds.

    Harmful moves, which selection removes anyway, stop at the paper's cut of e^(−100).
    """
    log_down = min(-100.0, max(-np.log(pool) - 35, -705.0))
    down, up, rate = now(kernel_reach, lattice.rates, 0.0, log_down, -100.0)
    if rate > MOST_MUTATIONS:
        raise InputError(f"More than {MOST_MUTATIONS:g} mutations a round; lower the rates.")
    require_bins(down + up)
    size = capacity(max(down, up), 256, 4)
    chance = now(round_kernel, lattice.rates, 0.0, size, size)[
        size - int(down) : size + int(up) + 1
    ]
    order = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance)]
    chance = chance[order] / chance.sum()
    tail = np.cumsum(chance[::-1])[::-1]
    lowest = min(order.min(), int(down))
    spare = capacity(len(order) + 2 * _FIRST, 1024, 4) - len(order) - _FIRST

    def column(staying: float, values: np.ndarray) -> np.ndarray:
        return np.append(staying, np.pad(values, (_FIRST - 1, spare))).astype(values.dtype)

    return Moves(
        offset=column(0, order - int(down)) + int(down) - lowest,
        chance=column(1, chance),
        tail=column(1, tail),
        take=column(1, chance / tail),
        leave=column(0, np.append(tail[1:], 0.0) / tail),
        guide=_guide(tail),
        first=_FIRST,
        rare=_FIRST + int(np.sum(chance >= COMMON_CHANCE)),
        down=int(down) - int(lowest),
        span=int(max(order.max(), down) - lowest),
    )
