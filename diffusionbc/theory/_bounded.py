"""Pulses of finite length, and the fate of one molecule ahead of the pulse."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._tracing import fail_if, now, warn_if
from ..model._fields import Scalar, positive, scalar
from ..model._mutation import Invariant
from ..model._protocol import Protocol
from ._front import Front, checked_front, front, invariant
from ._roots import increasing_root

# The largest flux that reaches a wall from a unit of mass at distance 1, when γ = 1.
_PEAK_FLUX = 6**1.5 * math.exp(-1.5) / math.sqrt(4 * math.pi)


class BoundedPulse(eqx.Module):
    """The steady solution n ∝ sin(π(μ − E)/length)·e^(alpha·(E − μ)), and its speed."""

    length: Scalar
    alpha: Scalar
    speed: Scalar

    def density(self, depth: ArrayLike) -> Float[Array, "..."]:
        """The normalised density at these depths μ − E."""
        b, x = jnp.pi / self.length, jnp.clip(jnp.asarray(depth, float), 0, self.length)
        total = b * (1 + jnp.exp(-self.alpha * self.length)) / (self.alpha**2 + b**2)
        return jnp.where(x < self.length, jnp.sin(b * x) * jnp.exp(-self.alpha * x) / total, 0.0)


@jax.jit
def _exact(mutation: Invariant, amplification: Scalar, alpha0: Scalar, b: Scalar) -> tuple:
    """α and c such that −c·z = ∫p·(e^(−zε) − 1)dε + ln K at z = α + ib."""
    effects, rates = mutation._nodes(2 * alpha0)

    def speed(alpha: Array) -> Array:
        return jnp.sum(rates * jnp.exp(-alpha * effects) * jnp.sin(b * effects)) / b

    def excess(alpha: Array) -> Array:
        change = (
            jnp.expm1(-alpha * effects)
            - 2 * jnp.exp(-alpha * effects) * jnp.sin(b * effects / 2) ** 2
        )
        return -alpha * speed(alpha) - jnp.sum(rates * change) - jnp.log(amplification)

    alpha = increasing_root(excess, 0.0, 2 * alpha0)
    return alpha, speed(alpha), jnp.abs(excess(alpha)) > 1e-8 * jnp.log(amplification)


def bounded_pulse(protocol: Protocol, length: ArrayLike, *, exact: bool = True) -> BoundedPulse:
    """The mean field with a second boundary, `length` = π/b below the threshold.

    The exact form solves the jump equation. The approximate one is α₀ and c₀ + γb²/α₀.
    """
    wave, size = front(protocol), scalar("length", length)
    size = fail_if(size, ~positive("length", size), "length must be finite and above 0.")
    b = jnp.pi / size
    if not exact:
        warn_if(
            b > wave.alpha0, lambda: "The approximate bounded pulse needs a length well above π/α₀."
        )
        return BoundedPulse(size, wave.alpha0, wave.c0 + wave.gamma * b**2 / wave.alpha0)
    *values, missed = now(_exact, invariant(protocol), protocol.amplification, wave.alpha0, b)
    return BoundedPulse(
        size, *fail_if(values, missed, "No steady pulse is that short. Ask for a longer one.")
    )


class Fate(NamedTuple):
    """When one molecule has the most descendants, in rounds, and how many they are."""

    time: Float[Array, "..."]
    descendants: Float[Array, "..."]


def _log_descendants(lead: Array) -> Array:
    return math.log(_PEAK_FLUX) + lead - 2 * jnp.log(lead)


def molecule_fate(front: Front, lead: ArrayLike) -> Fate:
    """For one molecule Δ below the threshold: t_max = Δ²/6γ, and δN_max = 0.925·e^(α₀Δ)/(α₀Δ)²."""
    front, distance = checked_front(front), jnp.asarray(lead, float)
    distance = fail_if(
        distance, ~(distance > 0), "lead is a distance below the threshold, above 0."
    )
    warn_if(front.alpha0 * distance < 5, lambda: "A molecule's fate is given for α₀Δ well above 1.")
    return Fate(distance**2 / (6 * front.gamma), jnp.exp(_log_descendants(front.alpha0 * distance)))


def critical_lead(front: Front, population: ArrayLike) -> Float[Array, ""]:
    """Δ_N: the lead at which one molecule's descendants replace the population, δN_max = N."""
    front, size = checked_front(front), scalar("population", population)
    least = _PEAK_FLUX * math.exp(2) / 4
    size = fail_if(
        size, ~((size > least) & (size < jnp.inf)), "population must be finite, and 2 or more."
    )
    lead = increasing_root(lambda x: _log_descendants(x) - jnp.log(size), 2.0, 800.0)
    warn_if(lead < 5, lambda: "N is too small for Δ_N, which needs α₀Δ well above 1.")
    return lead / front.alpha0
