"""Polynomial interpolation and differentiation on a few neighbouring nodes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def lagrange(nodes: Any, x: Any, xp: Any = jnp) -> Any:
    """Weights that interpolate from `nodes` (..., k) to `x` (...)."""
    itself = np.eye(nodes.shape[-1], dtype=bool).reshape(
        (1,) * (nodes.ndim - 1) + (nodes.shape[-1],) * 2
    )
    gaps = xp.where(itself, 1.0, nodes[..., :, None] - nodes[..., None, :])
    factors = xp.where(itself, 1.0, (x[..., None] - nodes)[..., None, :] / gaps)
    weights = factors[..., 0]
    for k in range(1, nodes.shape[-1]):
        weights = weights * factors[..., k]
    return weights


def differentiation(nodes: Float[np.ndarray, "*rows k"]) -> Float[np.ndarray, "*rows k k"]:
    """The matrix that takes values at `nodes` to their interpolant's derivative there."""
    eye = np.eye(nodes.shape[-1])
    gaps = nodes[..., :, None] - nodes[..., None, :] + eye
    products = gaps.prod(axis=-1)
    matrix = products[..., :, None] / products[..., None, :] / gaps - eye
    return matrix - eye * matrix.sum(axis=-1, keepdims=True)


def uniform_stencil(
    position: Float[Array, "*points"], width: int, first: Any, last: Any
) -> tuple[Int[Array, "*points width"], Float[Array, "*points width"]]:
    """Indices from `first` to `last`, and weights, that interpolate to a fractional index."""
    lowest = jnp.clip(jnp.floor(position).astype(int) - (width // 2 - 1), first, last - width + 1)
    steps = np.arange(width).reshape((1,) * position.ndim + (width,))
    return lowest[..., None] + steps, lagrange(steps * 1.0, position - lowest)
