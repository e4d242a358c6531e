"""Mutation: each bin's molecules are shared among the moves by one multinomial draw.

A multinomial is a chain of binomials, one for each move. The chain runs on a block of bins at
once for as long as `quantile` is sure, goes on bin by bin, and ends molecule by molecule. The first
two stages read the same random word for a draw, so handing one over changes no law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ._binomial import NOISELESS_FROM, QUANTILE_FROM, binomial, quantile
from ._bits import Number, Word, normal, uniform, word_at
from ._moves import COMMON_CHANCE, LANES, STAY, Moves, guide_cell, moves_from
from ._scalar import BLOCK, Bins, Index, add, add_block, get, get_block

_FEW = 20.0  # up to here, drawing for each molecule is quicker than a binomial for each move
_MANY = 2.0**24
_NOISELESS = NOISELESS_FROM / COMMON_CHANCE


class Pool(NamedTuple):
    """Molecules after mutation, displaced by `Moves.down` bins. Empty between rounds."""

    arrived: Bins
    expected: Bins  # the mean number of arrivals that selection has still to draw
    first: Index  # no bin before this one is in use
    end: Index  # nor any from this one on


def empty_pool(window: int) -> Pool:
    return Pool(jnp.zeros(window), jnp.zeros(window), jnp.full((), window), jnp.zeros((), int))


def touching(pool: Pool, first: Index, end: Index) -> Pool:
    return pool._replace(first=jnp.minimum(pool.first, first), end=jnp.maximum(pool.end, end))


def _address(source: Index, draw: Index) -> Index:
    return (source << 32) + draw


def _divide(n: Number, drawn: Number, take: Number, leave: Number) -> tuple[Number, Number]:
    """Those that make a move and those left, when `drawn` of n had the rarer outcome."""
    return jnp.where(take <= leave, drawn, n - drawn), jnp.where(take <= leave, n - drawn, drawn)


def _lanes(table: Array | np.ndarray, moves: Moves, j: Index) -> Float[Array, " block"]:
    return get_block(table, jnp.maximum(j, 0) * LANES + moves.lane, BLOCK)


def _lane(table: Array | np.ndarray, moves: Moves, j: Index) -> Number:
    return get(table, j * LANES + moves.lane)


def _chain_block(
    stream: Word, pool: Pool, moves: Moves, start: Index, n: Float[Array, " block"], stop: Array
) -> tuple[Pool, Array, Array]:
    """Return also each bin's next move, and its molecules still to be moved."""
    sources = start + jnp.arange(BLOCK)
    most = jnp.max(jnp.where(stop > moves.first, n, 0.0))
    last = jnp.max(jnp.where(n > 0, stop, 0))

    def words(j: Index) -> Word:
        return word_at(stream, _address(sources, j))

    # Words and normals are made a step ahead: XLA would repeat them for each of their uses.
    def by_move(state: tuple) -> tuple:
        pool, reached, left, j, z, ahead = state
        odds = _lanes(moves.take, moves, j), _lanes(moves.leave, moves, j)
        drawn, sure = quantile(z, left, jnp.minimum(*odds))
        # A bin of few is never tried: to draw a doubtful one afresh, by molecule, would be biased.
        drawn = jnp.where(sure & (reached == j) & (j < stop) & (left > _FEW), drawn, -1.0)
        taken, rest = _divide(left, drawn, *odds)
        at = start + get(moves.offset, j)
        pool = pool._replace(arrived=add_block(pool.arrived, at, jnp.where(drawn >= 0, taken, 0.0)))
        reached, left = reached + (drawn >= 0), jnp.where(drawn >= 0, rest, left)
        return touching(pool, at, at + BLOCK), reached, left, j + 1, normal(ahead), words(j + 2)

    def worthwhile(state: tuple) -> Array:
        j = jnp.maximum(state[3], moves.first)
        return (j < last) & (most * get(moves.largest, j) > QUANTILE_FROM)

    # The first step, at an impossible move, only fills that pipeline.
    state = (
        pool,
        jnp.full(BLOCK, moves.first),
        n,
        moves.first - 1,
        jnp.zeros(BLOCK),
        words(moves.first),
    )
    return lax.while_loop(worthwhile, by_move, state)[:3]


def _finish_bin(
    stream: Word, pool: Pool, moves: Moves, source: Index, j: Index, left: Number, large: Array
) -> Pool:
    def arrive(pool: Pool, j: Index, number: Number | float) -> Pool:
        at = source + get(moves.offset, j)
        return touching(pool._replace(arrived=add(pool.arrived, at, number)), at, at + 1)

    def by_move(state: tuple) -> tuple:
        pool, j, left = state
        odds = _lane(moves.take, moves, j), _lane(moves.leave, moves, j)
        drawn = binomial(word_at(stream, _address(source, j)), left, jnp.minimum(*odds))
        taken, left = _divide(left, drawn, *odds)
        return arrive(pool, j, taken), j + 1, left

    def aim(molecule: Index | int) -> tuple[Number, Index]:
        target = _lane(moves.tail, moves, j) * uniform(
            word_at(stream, _address(source, -1 - molecule))
        )
        return target, jnp.maximum(get(moves.guide, guide_cell(target)), j) * (j != STAY)

    def by_molecule(molecule: Index, state: tuple) -> tuple:
        pool, (target, guess) = state
        move = lax.while_loop(
            lambda m: target <= _lane(moves.tail, moves, m + 1), lambda m: m + 1, guess
        )
        return arrive(pool, move, 1.0), aim(molecule + 1)

    pool, j, left = lax.while_loop(
        lambda s: jnp.where(large, s[1] < moves.rare, s[2] > _FEW), by_move, (pool, j, left)
    )
    return lax.fori_loop(0, jnp.where(large, 0, left).astype(int), by_molecule, (pool, aim(0)))[0]


def _expect_rare(pool: Pool, moves: Moves, start: Index, n: Float[Array, " block"]) -> Pool:
    """Add up the mean arrivals that the chain leaves undrawn."""
    most = jnp.max(n)
    noiseless = jnp.where(n >= _NOISELESS, n, 0.0)

    def by_move(state: tuple[Pool, Index]) -> tuple[Pool, Index]:
        pool, j = state
        at = start + get(moves.offset, j)
        arrivals = _lanes(moves.chance, moves, j) * jnp.where(j >= moves.rare, n, noiseless)
        pool = pool._replace(expected=add_block(pool.expected, at, arrivals))
        return touching(pool, at, at + BLOCK), j + 1

    return lax.while_loop(
        lambda s: get(moves.largest, s[1]) * most > 1e-18, by_move, (pool, moves.first)
    )[0]


def mutate(stream: Word, count: Bins, length: Index, best: Index, pool: Pool, table: Moves) -> Pool:
    """Move every molecule.

    Bins below 2^24 molecules are exact multinomial draws. In larger bins only the common moves
    are. The rare ones are pooled into one Poisson draw for each destination, which changes a
    variance by less than their chance of 1e-4.
    """

    def one_block(block: Index, pool: Pool) -> Pool:
        start = block * BLOCK
        moves = moves_from(table, best + start)
        n = jnp.where(start + jnp.arange(BLOCK) < length, get_block(count, start, BLOCK), 0.0)
        large = (n >= _MANY) & (moves.first != STAY)
        noiseless = large & (n >= _NOISELESS)
        stop = jnp.where(noiseless, 0, jnp.where(large, moves.rare, len(moves.offset)))
        pool, reached, left = _chain_block(stream, pool, moves, start, n, stop)
        unfinished = (left > 0) & (reached < stop)

        def one_bin(i: Index, pool: Pool) -> Pool:
            j = jnp.where(get(unfinished, i), get(reached, i), len(moves.offset))
            return _finish_bin(
                stream,
                pool,
                moves._replace(lane=moves.lane + i),
                start + i,
                j,
                get(left, i),
                get(large, i),
            )

        bins = jnp.max(jnp.where(unfinished, jnp.arange(BLOCK) + 1, 0))
        pool = lax.fori_loop(0, bins, one_bin, pool)
        return _expect_rare(pool, moves, start, jnp.where(large, n, 0.0))

    return lax.fori_loop(0, (length + BLOCK - 1) // BLOCK, one_block, pool)
