"""One round, on a histogram whose first bin is the best one occupied."""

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
    best: Index  # the position of the first bin, counted from the worst starting energy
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


def select(
    stream: Word, population: Population, pool: Pool, size: Number, down: Index
) -> tuple[Population, Pool, Number]:
    """Keep exactly the best `size`. Also return the share of the worst bin that was kept."""

    def keep(state: tuple) -> tuple:
        kept, at, _, most = state
        mean = get(pool.expected, at)
        late = lax.cond(mean > 0, lambda: poisson(word_at(stream, at), mean), lambda: mean)
        present = get(pool.arrived, at) + late
        n = jnp.minimum(present, size - kept.total)
        started = (kept.length > 0) | (n > 0)
        kept = Population(
            counts=put(kept.counts, kept.length, n),
            length=kept.length + started,
            best=kept.best + ~started,
            total=jnp.where(n < present, size, kept.total + n),
            fullest=jnp.where(n > most, kept.length, kept.fullest),
        )
        return kept, at + 1, present, jnp.maximum(most, n)

    zero, nothing = jnp.zeros((), int), jnp.zeros(())
    empty = Population(population.counts, zero, population.best + pool.first - down, nothing, zero)
    kept, stop, present, _ = lax.while_loop(
        lambda s: (s[0].total < size) & (s[1] < pool.end),
        keep,
        (empty, pool.first, nothing, nothing),
    )
    share = jnp.where(present > 0, get(kept.counts, kept.length - 1) / present, 1.0)
    # Naming `stop` orders the clearing after the reading; XLA would otherwise copy the pool.
    return kept, _emptied(touching(pool, stop, stop)), share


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
