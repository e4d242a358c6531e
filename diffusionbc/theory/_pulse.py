"""The shape of the propagating pulse."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._tracing import require_x64


def pulse_shape(x: ArrayLike) -> Float[Array, "..."]:
    """The universal shape f₀(x) = −x·e^x for x ≤ 0, and 0 above.

    The late-time density is α₀·f₀(α₀(E − μ)).
    """
    require_x64()
    below = jnp.minimum(x, 0.0)
    return jnp.abs(below) * jnp.exp(below)
