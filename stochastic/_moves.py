"""The table from which the simulator draws each molecule's net move in a round."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffusionbc import InputError, Mismatch
from diffusionbc._tracing import capacity, now
from diffusionbc.solvers._kernel import MOST_MUTATIONS, kernel_reach, round_kernel
from diffusionbc.solvers._lattice import require_bins
from diffusionbc.solvers._sequence import log_transitions

from ._scalar import BLOCK, Index, get

# Moves less likely than this are `rare`: see `_mutate.mutate`.
COMMON_CHANCE = 1e-4
# The table opens with a law of its own, under which every molecule stays where it is.
STAY = 0
_FIRST = 2
LANES = 2 * BLOCK

# The guide has a cell for each leading bit pattern of a float below 1: 64 to an octave.
_GUIDE_CELLS = 8192
_GUIDE_SHIFT = 46
_ONE = 0x3FF0000000000000


class Moves(NamedTuple):
    """Moves in order of falling probability, padded with impossible ones.

    Where the law depends on the position, each `BLOCK` of positions has a section of its own, in
    its own order, with a lane for each position that a block of bins starting there can cover.
    """

    offset: Int[np.ndarray, " moves"]  # in bins, plus `down`, so never negative
    largest: Float[np.ndarray, " moves"]  # the move's chance in the lane where it is likeliest
    chance: Float[np.ndarray, " moves*lanes"]
    tail: Float[np.ndarray, " moves*lanes"]  # the chance of this move or a later one
    take: Float[np.ndarray, " moves*lanes"]  # the chance of this move, given no earlier one
    leave: Float[np.ndarray, " moves*lanes"]  # 1 − take
    guide: Int[np.ndarray, " cells"]  # where to start looking for a value in `tail`
    rare_in: Int[np.ndarray, " sections"]
    section_length: Index  # 0 if one section serves every position
    down: Index  # the longest move to lower energy
    span: Index  # the largest offset
    first: Index = _FIRST  # the likeliest move of the section in use
    rare: Index = 0  # and its first rare one
    lane: Index = 0


def moves_from(table: Moves, position: Index) -> Moves:
    """The section and the lane for a block of bins that starts at this position."""
    position = jnp.where((table.section_length > 0) & (table.first != STAY), position, 0)
    section = position // BLOCK
    return table._replace(
        first=table.first + section * table.section_length,
        rare=get(table.rare_in, section),
        lane=position % BLOCK,
    )


def guide_cell(target: Float[Array, ""]) -> Int[Array, ""]:
    cell = (_ONE - lax.bitcast_convert_type(target, jnp.int64)) >> _GUIDE_SHIFT
    return jnp.clip(cell, 0, _GUIDE_CELLS - 1)


def _guide(tail: np.ndarray) -> np.ndarray:
    largest = (_ONE - (np.arange(_GUIDE_CELLS) << _GUIDE_SHIFT)).view(np.float64)
    return _FIRST + np.maximum(np.searchsorted(-tail, -largest, side="right") - 1, 0)


def _section(
    law: Float[np.ndarray, "lanes moves"], down: int, length: int
) -> dict[str, np.ndarray]:
    largest = law.max(axis=0)
    order = np.argsort(-largest, kind="stable")[: np.count_nonzero(largest)]
    chance = law[:, order].T / np.maximum(law.sum(axis=1), 1e-300)
    tail = np.cumsum(chance[::-1], axis=0)[::-1]
    possible = np.where(tail > 0, tail, 1.0)
    spare = (_FIRST - 1, length - len(order) - _FIRST)

    def lanes(staying: float, values: np.ndarray) -> np.ndarray:
        rows = np.pad(values, (spare, (0, 0)))
        return np.append(np.full(LANES, staying), np.broadcast_to(rows, (len(rows), LANES)))

    return {
        "offset": np.append(0, np.pad(order - down, spare)) + down,
        "largest": np.append(1.0, np.pad(largest[order], spare)),
        "chance": lanes(1, chance),
        "tail": lanes(1, tail),
        "take": lanes(1, chance / possible),
        "leave": lanes(0, np.vstack([tail[1:], 0 * tail[:1]]) / possible),
    }


def _tabulate(law: Float[np.ndarray, "positions moves"], down: int) -> Moves:
    """`law` has one row if it is the same everywhere."""
    used = np.flatnonzero(law.any(axis=0))
    lowest = min(used[0], down)
    law, down = law[:, lowest : max(used[-1], down) + 1], down - lowest
    varies = len(law) > 1
    length = law.shape[1] + 2 * _FIRST
    length = 64 * -(-length // 64) if varies else capacity(length, 256, 4)
    padded = np.pad(law, ((0, LANES), (0, 0)))
    blocks = [padded[k : k + LANES] for k in range(0, len(law), BLOCK)] if varies else [law]
    sections = [_section(block, down, length) for block in blocks]
    common = [np.sum(one["largest"][_FIRST:] >= COMMON_CHANCE) for one in sections]
    return Moves(
        **{name: np.concatenate([one[name] for one in sections]) for name in sections[0]},
        guide=_guide(sections[0]["tail"][_FIRST * LANES :: LANES]) * (not varies),
        rare_in=length * np.arange(len(sections)) + _FIRST + common,
        section_length=length * varies,
        down=int(down),
        span=law.shape[1] - 1,
    )


def _reach(rates: Float[np.ndarray, " jumps"], pool: float) -> tuple[int, int]:
    """Leave out only moves that a pool of this size makes less than once in 1e15 rounds.

    Harmful moves, which selection removes anyway, stop at the paper's cut of e^(−100).
    """
    log_down = min(-100.0, max(-np.log(pool) - 35, -705.0))
    down, up, rate = now(kernel_reach, rates, 0.0, log_down, -100.0)
    if rate > MOST_MUTATIONS:
        raise InputError(f"More than {MOST_MUTATIONS:g} mutations a round; lower the rates.")
    require_bins(down + up)
    return int(down), int(up)


def invariant_moves(rates: Float[np.ndarray, " jumps"], pool: float) -> Moves:
    down, up = _reach(rates, pool)
    size = capacity(max(down, up), 256, 4)
    return _tabulate(
        now(round_kernel, rates, 0.0, size, size)[None, size - down : size + up + 1], down
    )


def sequence_moves(sequence: Mismatch, pool: float) -> Moves:
    """A binomial's tail is lighter than that of the Poisson law with the largest mean."""
    bounds = np.array([sequence._rates_at(sequence.length)[0], 0, sequence._rates_at(0)[1]])
    down, up = (min(capacity(reach, 64), sequence.length) for reach in _reach(bounds, pool))
    return _tabulate(np.exp(now(log_transitions, sequence, down, up)), down)
