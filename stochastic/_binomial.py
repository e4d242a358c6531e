"""The binomial sampler, for any n up to 1e308 and any chance q up to 1/2.

| Range | Method | Error |
|---|---|---|
| nq < 6 | inversion, summed from the rare end | none |
| nq < 100 or n < 2000 | the quantile below; inversion where it is too close to call | none |
| nq < 1e30 | normal quantile corrected for skew and kurtosis | under 1e-5 in the distribution |
| above | the mean | under the spacing of floats |

The second row follows Giles's idea for Poisson variates (ACM Trans. Math. Softw. 42:7, 2016).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ._bits import Number, Word, normal, uniform
from ._scalar import get

QUANTILE_FROM = 6.0
NOISELESS_FROM = 1e30
_EXACT_BELOW_MEAN = 100.0
_EXACT_BELOW_TRIALS = 2000


def quantile(z: Number, n: Number, q: Number) -> tuple[Number, Bool[Array, "*lanes"]]:
    """The binomial at the same quantile as the normal z, and whether that can be relied on."""
    mean, spread, square = n * q, q * (1 - q), z * z
    variance = mean * (1 - q)
    sd = jnp.sqrt(variance)
    # Cornish–Fisher, with Sheppard's correction for the rounding that follows.
    skew = (1 - 2 * q) * (square - 1) * (1 / 6)
    kurtosis = z * ((2 - 14 * spread) + (1 + 2 * spread) * square) * (-1 / 72)
    excess = (variance * z + kurtosis + sd * (skew + 0.5)) / (sd + 1e-100)
    x = mean + excess
    k = jnp.floor(x)
    # The margin bounds the first term left out; the tests check it against exact quantiles.
    clear = (0.5 - jnp.abs(x - k - 0.5)) * variance > 0.027 + 0.018 * square * square
    large = (mean >= _EXACT_BELOW_MEAN) & (n >= _EXACT_BELOW_TRIALS)
    return k, large | (clear & (mean >= QUANTILE_FROM) & (k >= 0) & (k <= n))


def _search(k: Number, mass: Number, slack: Number, n: Number, q: Number) -> Number:
    """Step up from k, whose probability is `mass`, until the steps have used up `slack`."""
    odds = q / (1 - q)

    def step(state: tuple) -> tuple:
        k, mass, slack = state
        mass = mass * ((n - k) * odds / (k + 1))
        return k + 1, mass, slack - mass

    # The second test ends the search where round-off leaves the target in a tail with no mass.
    def short(state: tuple) -> Array:
        return (state[2] >= 0) & ((state[1] > 1e-20) | (state[0] < n * q))

    return jnp.minimum(lax.while_loop(short, step, (k, mass, slack))[0], n)


def _invert_small(u: Number, n: Number, q: Number) -> Number:
    log_none = n * jnp.log1p(-q)
    none = jnp.exp(log_none)
    # P(X > 0) keeps its relative accuracy however small it is.
    some = jnp.where(log_none > -1e-4, -log_none * (1 + log_none / 2 + log_none**2 / 6), 1 - none)
    return _search(jnp.zeros(()), none, some - u, n, q)


@functools.cache
def _log_factorials() -> np.ndarray:
    return np.array([math.lgamma(k + 1) for k in range(_EXACT_BELOW_TRIALS)])


def invert_normal(z: Number, n: Number, q: Number) -> Number:
    """`quantile` by summing the law itself, from ten standard deviations below the mean."""
    k = jnp.maximum(jnp.floor(n * q - 10 * jnp.sqrt(n * q * (1 - q))), 0)
    k = jnp.where(n < _EXACT_BELOW_TRIALS, k, 0)  # beyond the table, the mean is below 100
    factorials = [get(_log_factorials(), jnp.minimum(x, 1999).astype(int)) for x in (n, k, n - k)]
    choices = jnp.where(k > 0, factorials[0] - factorials[1] - factorials[2] + k * jnp.log(q), 0)
    mass = jnp.exp(choices + (n - k) * jnp.log1p(-q))
    return _search(k, mass, lax.erfc(-z / math.sqrt(2)) / 2 - mass, n, q)


@jax.jit
def binomial(word: Word, n: Number, q: Number) -> Number:
    """Successes in n trials of chance q ≤ 1/2. Draw the rarer outcome: n − draw loses digits."""
    mean = n * q

    def small() -> Number:
        u = uniform(word)
        return lax.cond(u <= mean, lambda: _invert_small(u, n, q), lambda: jnp.zeros(()))

    def noisy() -> Number:
        z = normal(word)
        k, sure = quantile(z, n, q)
        return lax.cond(sure, lambda: k, lambda: invert_normal(z, n, q))

    regime = (mean >= QUANTILE_FROM).astype(int) + (mean >= NOISELESS_FROM).astype(int)
    return lax.switch(regime, [small, noisy, lambda: mean])


def poisson(word: Word, mean: Number) -> Number:
    """A Poisson count, as the binomial with so many trials that floats cannot tell them apart."""
    huge = mean > NOISELESS_FROM
    return binomial(
        word, jnp.where(huge, 2 * mean, 2.0**170), mean * jnp.where(huge, 0, 2.0**-170) + 0.5 * huge
    )
