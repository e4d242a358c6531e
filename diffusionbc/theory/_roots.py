"""Roots of monotone functions, with implicit gradients."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def bisect(f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int = 64) -> Array:
    """Where an increasing `f` crosses zero, element by element. It has no gradient."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = lax.stop_gradient(f(middle)) < 0
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    ends = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
    lower, upper = lax.fori_loop(0, steps, halve, lax.stop_gradient((ends[0], ends[1])))
    return (lower + upper) / 2


def newton_in_bracket(
    f: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    guess: Array,
    unit: ArrayLike,
) -> Array:
    """The root of an increasing `f`, which also returns its slope, to 1e-12 of `unit`."""

    def improve(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = f(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        # A step of under 1e-7 leaves an error of its square.
        done = (jnp.abs(newton - x) < 1e-7 * unit) | (jnp.abs(value) < 1e-15)
        inside = (newton > low) & (newton < high) & (count < 12)
        following = jnp.where(
            jnp.abs(value) < 1e-15, x, jnp.where(inside | done, newton, (low + high) / 2)
        )
        return following, low, high, done, count + 1

    return lax.while_loop(lambda s: ~s[3] & (s[4] < 100), improve, (guess, low, high, False, 0))[0]


def with_implicit_gradient(f: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivatives that follow from f(root) = 0."""

    def divide_by_slope(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope == 0, 1.0, slope)

    return lax.custom_root(f, root, lambda _, x: x, divide_by_slope)


def increasing_root(f: Callable[[Array], Array], low: ArrayLike, high: ArrayLike) -> Array:
    """The scalar root of an increasing `f` between `low` and `high`, or else the nearer end."""
    return with_implicit_gradient(f, lax.stop_gradient(bisect(f, low, high)))
