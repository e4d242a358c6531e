"""The law of a molecule's net move in one round: a Poisson number of mutations, summed.

Only positive numbers are added, so the far tails keep their relative accuracy. An FFT's round-off
would plant false molecules far ahead, and they would take over.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..model._fields import Scalar

# e^(−rate) must not underflow.
MOST_MUTATIONS = 600.0
# ln 0, kept finite so that no gradient is NaN.
EMPTY = -1e30


def safe_log(x: Any) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), EMPTY)


def convolve(a: Float[Array, " m"], b: Float[Array, " n"]) -> Float[Array, " m+n-1"]:
    """Not `jnp.convolve`, whose CPU code in JAX 0.10 reads before its array and can crash."""
    padded, size = jnp.pad(b, len(a) - 1), len(a) + len(b) - 1

    def add(total: Array, term: tuple) -> tuple[Array, None]:
        return total + term[0] * lax.dynamic_slice(padded, (term[1],), (size,)), None

    return lax.scan(add, jnp.zeros(size), (a, np.arange(len(a))[::-1]))[0]


def _sides(rates: Float[Array, " jumps"], tilt: Scalar) -> tuple[Array, Array]:
    """Tilted rates of moving 1, 2, … bins down, and up."""
    reach = len(rates) // 2
    factor = jnp.exp(jnp.minimum(tilt * jnp.arange(1, reach + 1.0), 690))
    return rates[:reach][::-1] * factor, rates[reach + 1 :] / factor


def _tail_length(rates: Float[Array, " sizes"], log_chance: Scalar) -> Array:
    """Chernoff's bound on the total move that is passed with a chance of only e^log_chance."""
    theta = jnp.geomspace(1e-5, 600, 256)
    exponent = jnp.outer(theta, jnp.arange(1.0, len(rates) + 1))
    terms = jnp.exp(jnp.minimum(jnp.log(rates)[None, :] + exponent, 690)) - rates[None, :]
    return jnp.floor(jnp.min((terms.sum(axis=1) - log_chance) / theta))


@jax.jit
def kernel_reach(
    rates: Float[Array, " jumps"], tilt: Scalar, log_down: Scalar, log_up: Scalar
) -> tuple[Array, Array, Array]:
    """Bins down and up that hold all but the given tilted chances; and the larger side's rate."""
    down, up = _sides(*lax.stop_gradient((rates, tilt)))
    return _tail_length(down, log_down), _tail_length(up, log_up), jnp.maximum(down.sum(), up.sum())


def _one_sided(rates: Float[Array, " sizes"], log_none: Array, reach: int) -> Array:
    """Panjer's recursion, n·g(n) = Σ j·rate(j)·g(n − j), for n = 0 … reach."""
    weights = rates * jnp.arange(1.0, len(rates) + 1)

    def step(recent: Array, n: Array) -> tuple[Array, Array]:
        return jnp.append(weights @ recent / n, recent[:-1]), recent[0]

    first = jnp.zeros_like(rates).at[0].set(jnp.exp(log_none))
    return lax.scan(step, first, jnp.arange(1.0, reach + 2))[1]


@functools.partial(jax.jit, static_argnames=("down", "up"))
def round_kernel(rates: Float[Array, " jumps"], tilt: Scalar, down: int, up: int) -> Array:
    """P(move = j)·e^(−tilt·j), for j = −down … up."""
    (lower, higher), plain = _sides(rates, tilt), _sides(rates, 0.0)
    return convolve(
        _one_sided(lower, -plain[0].sum(), down)[::-1], _one_sided(higher, -plain[1].sum(), up)
    )


def log_round_kernel(rates: Float[Array, " jumps"], steepest: Scalar, down: int, up: int) -> Array:
    """ln P(move = j), for j = −down … up; accurate under every tilt from 0 to `steepest`."""
    tilt = lax.stop_gradient(steepest)
    lower, (plain, higher) = _sides(rates, tilt)[0], _sides(rates, 0.0)
    gains = (
        safe_log(_one_sided(lower, -lower.sum(), down))
        + lower.sum()
        - plain.sum()
        - tilt * np.arange(down + 1)
    )
    losses = jnp.pad(safe_log(_one_sided(higher, -higher.sum(), up)), down, constant_values=EMPTY)
    index = np.arange(down + up + 1)[:, None] + np.arange(down + 1)[None, :]
    return logsumexp(gains[None, :] + losses[index], axis=1)
