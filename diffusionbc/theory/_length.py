"""Finite length: the local front, the approach to equilibrium, and the equilibrium."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from .._tracing import fail_if, now, require_x64, warn_if
from ..model._fields import Scalar, require, scalar
from ..model._mismatch import Mismatch
from ..model._mutation import TwoStep, growth_term
from ..model._protocol import Protocol, checked
from ._front import Front, front
from ._roots import bisect, increasing_root


class Equilibrium(NamedTuple):
    """The paper's bounds on the threshold at equilibrium, and their mean, in mismatches."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    estimate: Float[Array, ""]


def _sequence(protocol: Protocol) -> tuple[Protocol, Mismatch]:
    protocol = checked(protocol)
    if not isinstance(protocol.mutation, Mismatch):
        raise InputError(
            f"The protocol's mutation is a {type(protocol.mutation).__name__}, which has no "
            "length. Use Mismatch(length, rate)."
        )
    return protocol, protocol.mutation


def local_protocol(protocol: Protocol, mismatches: ArrayLike) -> Protocol:
    """The `TwoStep` protocol at r mismatches: p₋ = ν₀r/(A − 1), p₊ = ν₀(L − r)."""
    protocol, sequence = _sequence(protocol)
    r = scalar("mismatches", mismatches)
    inside = require(
        "mismatches", r, (r >= 0) & (r <= sequence.length), f"from 0 to {sequence.length}"
    )
    r = fail_if(r, ~inside, f"mismatches must be from 0 to {sequence.length}.")
    return eqx.tree_at(
        lambda p: p.mutation, protocol, TwoStep(*sequence._rates_at(r), sequence.step)
    )


def local_front(protocol: Protocol, mismatches: ArrayLike) -> Front:
    """α₀(r), γ(r) and c₀(r). Use `jax.vmap` for many r."""
    return front(local_protocol(protocol, mismatches))


@jax.jit
def _lower_bound(sequence: Mismatch, growth: Scalar) -> Array:
    def excess(r: Array) -> Array:
        down, up = sequence._rates_at(r)
        return growth - (jnp.sqrt(up) - jnp.sqrt(down)) ** 2

    return increasing_root(excess, 1e-12, sequence._random_mismatches)


@jax.jit
def _bounds(sequence: Mismatch, amplification: Scalar) -> tuple[Equilibrium, Array]:
    growth = jnp.log(amplification)
    rooted = growth < sequence.rate * sequence.length
    growth = jnp.where(rooted, growth, sequence.rate * sequence.length / 2)
    lower = _lower_bound(sequence, growth)

    def end_of_pulse(r: Array) -> Array:
        down, up = sequence._rates_at(r)
        cosine = (down + up - growth) / (2 * jnp.sqrt(down * up))
        return r + jnp.pi / jnp.arccos(jnp.clip(cosine, -1 + 1e-15, 1 - 1e-15))

    # At a minimum, the gradient does not need to know how the minimiser moves.
    ends = lower, sequence._random_mismatches
    upper = end_of_pulse(lax.stop_gradient(bisect(jax.grad(end_of_pulse), *ends)))
    return Equilibrium(
        *(jnp.where(rooted, x, 0.0) for x in (lower, upper, (lower + upper) / 2))
    ), rooted


def equilibrium(protocol: Protocol) -> Equilibrium:
    """Where the threshold of an infinite population comes to rest, at zero temperature.

    The lower bound is where c₀(r) = 0: ln K = 2D − √(4D² − v²). The upper bound is the least
    r + π/b for which a pulse of length π/b stands still. From K = e^(ν₀L) up there is no root, and
    the population sits at r = 0.
    """
    protocol, sequence = _sequence(protocol)
    message = "Without mutation there is no equilibrium. Give a rate above 0."
    factor = fail_if(protocol.amplification, sequence.rate <= 0, message)
    result, rooted = now(_bounds, sequence, factor)
    warn_if(
        ~rooted,
        lambda: (
            "K is e^(ν₀L) or more, so the equilibrium has no root: the population sits at r = 0."
        ),
    )
    warn_if(
        result.upper > sequence._random_mismatches,
        lambda: (
            "Selection is too weak for the equilibrium estimate: the rates change across the pulse."
        ),
    )
    warn_if(protocol.temperature > 0, lambda: "The equilibrium estimate ignores the temperature.")
    return result


def approach_rate(protocol: Protocol, mismatches: ArrayLike | None = None) -> Float[Array, ""]:
    """−∂c₀/∂r per round: the distance to equilibrium falls as e^(−rate·t).

    It is taken at `mismatches`, by default where c₀ = 0. As K → 1 it tends to Aν₀/(A − 1).
    """
    protocol, sequence = _sequence(protocol)
    if mismatches is None:
        growth = jnp.log(protocol.amplification)
        growth = fail_if(
            growth,
            growth >= sequence.rate * sequence.length,
            "K is e^(ν₀L) or more, so the equilibrium has no root to approach.\n"
            "Name the number of mismatches at which to take the rate.",
        )
        mismatches = now(_lower_bound, sequence, growth)
    x = local_front(protocol, mismatches).alpha0 * sequence.step
    return sequence.rate * (jnp.expm1(x) / (sequence.alphabet - 1) - jnp.expm1(-x)) / x


def exponential_amplification(mutation: Mismatch) -> Float[Array, ""]:
    """The K at which α₀ is the same for every r, so that the approach is exactly exponential.

    For four letters, α₀·step is then 0.82499066.
    """
    require_x64()
    if not isinstance(mutation, Mismatch) or mutation.alphabet < 3:
        raise InputError("Only a Mismatch model with 3 letters or more has such a K.")
    x = bisect(lambda x: growth_term(-x) / (mutation.alphabet - 1) - growth_term(x), 1e-3, 50.0)
    return jnp.exp(mutation.rate * mutation.length * growth_term(x))
