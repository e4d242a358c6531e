"""The population as it would be without selection, in units where α₀ = γ = 1 and c₀ = 0.

An atom then grows as e^t, drifts at speed 2 and spreads with variance 2t. Energies count from the
start's worst one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model._fields import Scalar, Vector
from ..theory._roots import bisect

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Source(NamedTuple):
    """Atoms at these depths, each already a Gaussian of variance 2·`age`."""

    depth: Vector
    share: Vector
    age: Scalar


def _standardised(source: Source, time: Scalar, energy: Scalar) -> tuple[Array, Array]:
    sd = jnp.sqrt(2 * (time + source.age))
    return (energy + source.depth - 2 * time) / sd, sd


def _mills_ratio(z: Array) -> Array:
    """Φ(−z)/φ(z) for z ≥ 0."""
    near, far = jnp.minimum(z, 25.0), jnp.maximum(z, 25.0)
    series = jnp.ones_like(z)
    for k in range(11, 0, -2):
        series = 1 - k * series / far**2
    exact = lax.erfc(near / math.sqrt(2)) * jnp.exp(near**2 / 2) * (_ROOT_TWO_PI / 2)
    return jnp.where(z < 25, exact, series / far)


def _bell(source: Source, exponent: Array) -> Array:
    """share·e^exponent/√(2π), also where the share is tiny and the exponential would overflow."""
    scale = jnp.maximum(lax.stop_gradient(source.share), 1e-300)
    return (
        source.share / scale * jnp.exp(jnp.minimum(exponent + jnp.log(scale), 600)) / _ROOT_TWO_PI
    )


def tilted_density(source: Source, time: Scalar, threshold: Scalar, depth: Scalar) -> Array:
    """n·e^depth, at a depth below the threshold."""
    z, sd = _standardised(source, time, threshold - depth)
    return jnp.sum(_bell(source, time + depth - z**2 / 2)) / sd


def _below(source: Source, time: Scalar, z: Array) -> tuple[Array, Array]:
    """Each atom's density at z, and its mass below z less its starting share."""
    bell = _bell(source, time - z**2 / 2)
    tail = bell * _mills_ratio(jnp.where(z > 0, z, -z))
    return bell, jnp.where(
        z > 0, source.share * jnp.expm1(jnp.minimum(time, 600)) - tail, tail - source.share
    )


def at_threshold(source: Source, time: Scalar, threshold: Scalar) -> Float[Array, "5"]:
    """n and ∂(n·e^x)/∂x at depth x = 0; the mass below it less 1; and ∫x·n and ∫x²·n."""
    z, sd = _standardised(source, time, threshold)
    bell, excess = _below(source, time, z)
    mass = jnp.where(z > 0, excess + source.share, bell * _mills_ratio(jnp.abs(z)))
    first = z * mass + bell
    terms = bell / sd, bell / sd * (1 + z / sd), excess, sd * first, sd**2 * (mass + z * first)
    return jnp.stack(terms).sum(axis=1)


def lowest_threshold(source: Source, times: Float[Array, " times"]) -> Float[Array, " times"]:
    """Where the threshold would be if selection came only now. The true one is never lower."""

    def one(time: Array) -> Array:
        def excess(energy: Array) -> Array:
            return _below(source, time, _standardised(source, time, energy)[0])[1].sum()

        reach = 15 * jnp.sqrt(time + source.age)
        return bisect(excess, -source.depth.max() - reach, reach + jnp.minimum(2 * time, 50), 48)

    return jax.vmap(one)(times)


def reach(source: Source) -> Array:
    """The depth beyond which the start holds under 1e-9 of its mass and of its tilted weight."""
    weight = jax.nn.softmax(jnp.log(source.share) + source.depth)
    return lax.stop_gradient(jnp.max(jnp.where(weight > 1e-9 / len(weight), source.depth, 0.0)))
