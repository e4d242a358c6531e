"""Selection above zero temperature. `sharpness` is β times the width of a bin."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffusionbc.theory._roots import newton_in_bracket

from ._binomial import binomial
from ._bits import Number, Word, word_at
from ._round import Population, amplify, collect
from ._scalar import BLOCK, Bins, Index, get, get_block


def _rarer_outcome(x: Number) -> Number:
    """The Fermi function at |x|: the chance of being lost if x < 0, and of being kept if x > 0."""
    tail = jnp.exp(-jnp.abs(x))
    return tail / (1 + tail)


def _chemical_potential(pool: Population, size: Number, sharpness: Number) -> Number:
    """The μ, in bins from the first, at which `size` of this pool are expected to stay."""

    def excess(mu: Number) -> tuple[Number, Number]:
        def add(block: Index, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            position = block * BLOCK + jnp.arange(BLOCK)
            n = jnp.where(position < pool.length, get_block(pool.counts, block * BLOCK, BLOCK), 0.0)
            rare = _rarer_outcome(sharpness * (position - mu))
            return sums[0] + n * jnp.where(position > mu, rare, 1 - rare), sums[1] + n * rare * (
                1 - rare
            )

        sums = lax.fori_loop(0, (pool.length + BLOCK - 1) // BLOCK, add, (jnp.zeros(BLOCK),) * 2)
        kept = sums[0].sum()
        return jnp.log(kept / size), sharpness * (sums[1].sum() / kept)

    surplus = jnp.maximum(pool.total / size - 1, 1e-15)
    low = -(jnp.log1p(surplus) + 1) / sharpness
    high = pool.length + (1 + jnp.maximum(-jnp.log(surplus), 0)) / sharpness
    return newton_in_bracket(
        excess, low, high, pool.fullest - jnp.log(surplus) / sharpness, 1 / sharpness
    )


def fermi(
    stream: Word, pool: Population, size: Number, sharpness: Number, into: Bins
) -> tuple[Population, Number]:
    """Keep each molecule with its Fermi probability; all of them, if the pool has no surplus."""
    choosing = pool.total > size
    mu = _chemical_potential(pool._replace(length=pool.length * choosing), size, sharpness)

    def kept(i: Index) -> Number:
        n = get(pool.counts, i)
        drawn = binomial(word_at(stream, i), n, choosing * _rarer_outcome(sharpness * (i - mu)))
        return jnp.where(choosing & (i > mu), drawn, n - drawn)

    population = collect(kept, 0, pool.length, jnp.inf, into, pool.best)[0]
    return population, pool.best + jnp.where(choosing, mu, pool.length - 0.5)


def exponential(
    stream: Word, pool: Population, size: Number, sharpness: Number, into: Bins, scratch: Bins
) -> tuple[Population, Number, Bins, Bins]:
    """Draw exactly `size` in proportion to e^(−βE), or keep all if that is infinite.

    The pool's array and `scratch` are used up, and returned.
    """
    choosing = size < jnp.inf

    def weight(i: Index) -> Number:
        return get(pool.counts, i) * jnp.exp(-sharpness * i * choosing)

    weights = collect(weight, 0, pool.length, jnp.inf, scratch, pool.best)[0]
    drawn = amplify(stream, weights, pool.counts, jnp.where(choosing, size, 0.0), 1.0 - choosing)
    population = collect(lambda i: get(drawn, i), 0, weights.length, jnp.inf, into, pool.best)[0]
    mu = jnp.where(choosing, jnp.log(size / weights.total) / sharpness, pool.length - 0.5)
    return population, pool.best + mu, drawn, weights.counts
