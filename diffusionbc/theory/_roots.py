"""Roots of monotone functions, with implicit gradients."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def bisect(f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int = 64) -> Array:
    """Where an increasing `f` crosses zero, element by element. It has no gradient."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = f(middle) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    ends = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
    lower, upper = lax.fori_loop(0, steps, halve, lax.stop_gradient((ends[0], ends[1])))
    return (lower + upper) / 2


def increasing_root(f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike) -> Array:
    """The scalar root of an increasing `f` between `low` and `high`, or else the nearer end."""

    def divide_by_slope(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1.0, slope)

    ends = lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float)))
    return lax.custom_root(f, ends[0], lambda g, _: bisect(g, *ends), divide_by_slope)
