"""The shape of the propagating pulse."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from .._tracing import fail_if, require_x64, warn_if
from ._front import Front, checked_front


def pulse_shape(x: ArrayLike) -> Float[Array, "..."]:
    """The universal shape f₀(x) = −x·e^x for x ≤ 0, and 0 above.

    The late-time density is α₀·f₀(α₀(E − μ)).
    """
    require_x64()
    below = jnp.minimum(x, 0.0)
    return jnp.abs(below) * jnp.exp(below)


def slope_bounds(steepness: ArrayLike) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The bounds −y ≤ d ≤ −(1 − e^(−y)) on the slope of the discrete pulse, for y = α₀·step."""
    require_x64()
    y = jnp.asarray(steepness, float)
    y = fail_if(y, ~(y > 0), "steepness is α₀·step, and must be above 0.")
    return -y, jnp.expm1(-y)


def discrete_pulse_shape(
    x: ArrayLike, steepness: ArrayLike, slope: ArrayLike | None = None
) -> Float[Array, "..."]:
    """f_y(x): the share of the population in the lattice bin at x = (E − μ)/step.

    It is h(x) − h(x − 1), where the cumulative h is (1 + dx)·e^(yx) for x ≤ 0, and 1 above. Here μ
    is where h reaches 1. The slope d defaults to its upper bound, which is right as c₀ → 0.
    """
    low, high = slope_bounds(steepness)
    d = high if slope is None else jnp.asarray(slope, float)
    warn_if(
        (d < low * (1 + 1e-12)) | (d > high * (1 - 1e-12)),
        lambda: "The slope d is outside its bounds.",
    )

    def cumulative(x: Array) -> Array:
        below = jnp.minimum(x, 0.0)
        return (1 + d * below) * jnp.exp(-low * below)

    position = jnp.asarray(x, float)
    return cumulative(position) - cumulative(position - 1)


def finite_time_delay(front: Front, time: ArrayLike, *, terms: int = 3) -> Float[Array, "..."]:
    """μ(t) − c₀t, up to a constant that depends on the start. With τ = γα₀²t, α₀ times it is

    (3/2)·ln τ + 3√(π/τ) − (9/8)(5 − 6 ln 2)·ln τ/τ + O(1/τ).

    The paper gives the first of these `terms`.
    """
    front = checked_front(front)
    if terms not in (1, 2, 3):
        raise InputError(f"terms is {terms!r}, but must be 1, 2 or 3.")
    tau = front.gamma * front.alpha0**2 * jnp.asarray(time, float)
    tau = fail_if(tau, ~(tau > 0), "time must be above 0.")
    warn_if(tau < 10, lambda: "The delay's series needs γα₀²t well above 1. Use solve_boundary.")
    series = (
        1.5 * jnp.log(tau),
        3 * jnp.sqrt(jnp.pi / tau),
        -9 / 8 * (5 - 6 * math.log(2)) * jnp.log(tau) / tau,
    )
    return sum(series[:terms]) / front.alpha0
