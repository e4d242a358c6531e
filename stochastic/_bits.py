"""Random words, and uniform and normal variates made from them.

`jax.random` costs far too much for a few numbers at a time, so the JAX key only seeds SplitMix64
(Steele, Lea and Flood, OOPSLA 2014). Its n-th word is a hash of n, so every draw has an address:
scalar and array code get the same word, in any order.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt64

Word = UInt64[Any, "*lanes"]
Number = Float[Any, "*lanes"]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def word_at(stream: Word, index: Any) -> Word:
    """Word `index` of a stream. Any word can seed a stream of its own."""
    word = stream + _GOLDEN * jnp.asarray(index).astype(jnp.uint64)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def uniform(word: Word) -> Number:
    """A uniform number in (0, 1], spaced 2^-63 near zero: compare rare events with that end."""
    return ((word >> np.uint64(1)).astype(jnp.int64).astype(float) + 0.5) * 2.0**-63


def _polynomial(x: Number, coefficients: list[float]) -> Number:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _log(x: Number) -> Number:
    """ln x to 1e-13 for a positive normal float. Unlike `jnp.log`, it compiles to vector code."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return math.log(2) * exponent.astype(float) + s * _polynomial(
        s * s, [2 / k for k in range(1, 16, 2)]
    )


def normal(word: Word) -> Number:
    """A standard normal by Box and Muller's method, reaching 9.4 standard deviations."""
    angle = ((word << np.uint64(40)).astype(jnp.int64).astype(float) + 2.0**39) * (math.pi / 2**64)
    sine = _polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)])
    return jnp.sqrt(-2 * _log(uniform(word))) * angle * sine
