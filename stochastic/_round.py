"""One round, on a histogram whose first bin is the best one occupied."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ._binomial import binomial, poisson
from ._bits import Number, Word, word_at
from ._mutate import Pool, empty_pool, touching
from ._scalar import BLOCK, Bins, Index, get, put, put_block


class Population(NamedTuple):
    counts: Bins
    length: Index  # bins in use; the rest of `counts` is stale
    best: Index  # the position of the first bin, counted from the run's origin
    total: Number
    fullest: Index  # the bin with the most molecules


def amplify(
    stream: Word, population: Population, amplified: Bins, copies: Number, originals: Number
) -> Bins:
    """Draw `copies` with replacement, and add the originals if `originals` is 1."""
    length, fullest = population.length, population.fullest

    # The fullest bin takes what is left, so no chance exceeds 1/2 and no difference cancels.
    def draw(step: Index, state: tuple) -> tuple:
        amplified, copies, rest = state
        i = jnp.where(step < fullest, step, length - 1 - (step - fullest))
        n = get(population.counts, i)
        drawn = binomial(word_at(stream, i), copies, n / rest)
        return put(amplified, i, originals * n + drawn), copies - drawn, rest - n

    amplified, copies, _ = lax.fori_loop(0, length - 1, draw, (amplified, copies, population.total))
    return put(amplified, fullest, originals * get(population.counts, fullest) + copies)


def collect(
    value: Callable[[Index], Number],
    first: Index,
    end: Index,
    limit: Number,
    into: Bins,
    origin: Index,
) -> tuple[Population, Index, Number]:
    """Take `value` of each bin in turn, up to a total of `limit`. Bin 0 lies at `origin`.

    Also return the bin at which it stopped, and the share taken of the last.
    """

    def take(state: tuple) -> tuple:
        taken, written, at, _, most = state
        present = value(at)
        n = jnp.minimum(present, limit - taken.total)
        started = (written > 0) | (n > 0)
        taken = Population(
            counts=put(taken.counts, written, n),
            length=jnp.where(n > 0, written + 1, taken.length),
            best=taken.best + ~started,
            total=jnp.where(n < present, limit, taken.total + n),
            fullest=jnp.where(n > most, written, taken.fullest),
        )
        return taken, written + started, at + 1, present, jnp.maximum(most, n)

    zero, nothing = jnp.zeros((), int), jnp.zeros(())
    empty = Population(into, zero, origin + first, nothing, zero)
    taken, _, stop, present, _ = lax.while_loop(
        lambda s: (s[0].total < limit) & (s[2] < end),
        take,
        (empty, zero, zero + first, nothing, nothing),
    )
    return taken, stop, jnp.where(present > 0, get(taken.counts, taken.length - 1) / present, 1.0)


def keep_best(
    stream: Word, pool: Pool, size: Number, into: Bins, origin: Index
) -> tuple[Population, Pool, Number]:
    """Empty the pool, keeping exactly its best `size`. Also return the threshold, in bins."""

    def present(at: Index) -> Number:
        mean = get(pool.expected, at)
        return get(pool.arrived, at) + lax.cond(
            mean > 0, lambda: poisson(word_at(stream, at), mean), lambda: mean
        )

    kept, stop, share = collect(present, pool.first, pool.end, size, into, origin)
    # Naming `stop` orders the clearing after the reading; XLA would otherwise copy the pool.
    return kept, _emptied(touching(pool, stop, stop)), kept.best + kept.length - 1.5 + share


def _emptied(pool: Pool) -> Pool:
    def clear(state: tuple) -> tuple:
        *arrays, at = state
        return *(put_block(array, at, jnp.zeros(BLOCK)) for array in arrays), at + BLOCK

    arrived, expected, _ = lax.while_loop(
        lambda s: s[2] < pool.end, clear, (pool.arrived, pool.expected, pool.first)
    )
    return empty_pool(len(arrived))._replace(arrived=arrived, expected=expected)


def moments(population: Population) -> tuple[Number, Number]:
    """The mean and variance of the energy, in bins."""
    unit = 1 / population.total

    def accumulate(i: Index, sums: tuple[Number, Number]) -> tuple[Number, Number]:
        distance = (i - population.fullest).astype(float)
        term = get(population.counts, i) * unit * distance
        return sums[0] + term, sums[1] + term * distance

    first, second = lax.fori_loop(0, population.length, accumulate, (jnp.zeros(()), jnp.zeros(())))
    return population.best + population.fullest + first, second - first**2
