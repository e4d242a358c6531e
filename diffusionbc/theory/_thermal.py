"""The fixed-fitness limit, where a molecule is kept in proportion to e^(−βE)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._tracing import fail_if, now, warn_if
from ..model._fields import Scalar, Vector
from ..model._mutation import Invariant, growth_term
from ..model._protocol import Protocol, checked
from ._front import front_or_zero, invariant
from ._roots import bisect, increasing_root

# The first zero of the Airy function Ai, and its slope there.
_AIRY_ZERO, _AIRY_SLOPE = -2.338107410459767, 0.7012108227206915


class ThermalPulse(NamedTuple):
    """The steady pulse of a finite population in the fixed-fitness limit.

    Attributes:
        speed: in energy per round.
        lead: how far the lower boundary lies below the mean energy.
        alpha: the decay rate of the pulse next to that boundary.
    """

    speed: Float[Array, ""]
    lead: Float[Array, ""]
    alpha: Float[Array, ""]


def relative_expm1(x: Vector) -> Array:
    """(e^x − 1)/x."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.clip(jnp.where(small, 1.0, x), max=690)
    return jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)


def continuous_rates(effects: Vector, rates: Vector, beta: Scalar) -> Array:
    """p̂ = p·βε/(e^(βε) − 1), the rates of the continuum equation for the selected population."""
    return rates / relative_expm1(beta * effects)


def inverse_temperature(protocol: Protocol) -> tuple[Invariant, Scalar]:
    """The mutations and β of a protocol, with a warning if the limit makes no sense for it."""
    protocol = checked(protocol)
    mutation = invariant(protocol)
    message = "The fixed-fitness limit needs a temperature above 0. Set one in the Protocol."
    beta = 1 / fail_if(protocol.temperature, protocol.temperature <= 0, message)
    alpha0 = now(front_or_zero, mutation, protocol.amplification)[0]
    warn_if((beta > alpha0) & (alpha0 > 0), _too_cold, beta, alpha0)
    return mutation, beta


def _too_cold(beta: float, alpha0: float) -> str:
    return (
        f"β = {beta:.3g} is above α₀ = {alpha0:.3g}, where the fixed-fitness limit makes no sense: "
        "it would keep more good mutants than the pool holds. Raise K or the temperature."
    )


def single_molecule_speed(protocol: Protocol) -> Float[Array, ""]:
    """c₁ = ∫ε·e^(−βε)·p(ε)dε: the speed at N = 1 in the fixed-fitness limit."""
    mutation, beta = inverse_temperature(protocol)
    return mutation._tilted(beta).drift


@functools.cache
def _airy_series() -> np.ndarray:
    """Taylor coefficients of Ai about its first zero, highest first; good to y = 2."""
    c = [0.0, _AIRY_SLOPE, 0.0]
    for n in range(1, 30):
        c.append((_AIRY_ZERO * c[n] + c[n - 1]) / ((n + 1) * (n + 2)))
    return np.array(c[::-1])


def _log_peak(decay: Array) -> Array:
    """The largest value of ln Ai(zero + y) − decay·y."""

    def height(y: Array, decay: Array) -> Array:
        return jnp.log(jnp.polyval(_airy_series(), y)) - decay * y

    frozen = jax.lax.stop_gradient(decay)
    return height(bisect(lambda y: -jax.grad(height)(y, frozen), 1e-9, 1.5, 40), decay)


def _pulse_at(effects: Vector, rates: Vector, beta: Scalar, z: Array) -> tuple[ThermalPulse, Array]:
    """The pulse whose edge decays at the rate z, and ln of the most descendants of one molecule."""
    x = z * effects
    weight = rates * jnp.exp(jnp.minimum(-x, 690))
    speed, diffusion = weight @ effects, weight @ effects**2 / 2
    turning_point = rates @ growth_term(x) / beta
    airy_length = (diffusion / beta) ** (1 / 3)
    lead = turning_point - _AIRY_ZERO * airy_length
    action = -(z * rates @ (relative_expm1(-x) - 1) + speed * z**2 / 2) / beta
    log_most = z * lead - action + _log_peak(z * airy_length) - 2 * np.log(_AIRY_SLOPE)
    return ThermalPulse(speed, lead, z), log_most


@jax.jit
def steady_pulse(
    mutation: Invariant, beta: Scalar, population: Scalar
) -> tuple[ThermalPulse, Array]:
    """Also whether the criterion has a root."""

    def pulse(log_z: Array) -> tuple[ThermalPulse, Array]:
        effects, rates = mutation._nodes(jnp.exp(log_z))
        return _pulse_at(effects, continuous_rates(effects, rates, beta), beta, jnp.exp(log_z))

    def excess(log_z: Array) -> Array:
        return jnp.nan_to_num(pulse(log_z)[1], nan=jnp.inf) - jnp.log(population)

    log_z = increasing_root(excess, jnp.log(beta) - 20, jnp.log(beta) + 20)
    return pulse(log_z)[0], jnp.abs(excess(log_z)) < 1e-6


def thermal_pulse(protocol: Protocol) -> ThermalPulse:
    """The steady pulse of the continuum equation with a lower boundary, set by δN_max = N.

    The boundary lies where one molecule, placed best, leaves N descendants in the long run. The
    pulse and its adjoint are taken as Airy functions near it, which needs a pulse that spans
    several mutations.
    """
    mutation, beta = inverse_temperature(protocol)
    size = fail_if(
        protocol.population,
        protocol.population == np.inf,
        "In the fixed-fitness limit an infinite population has no steady speed. Set a population.",
    )
    size = fail_if(
        size,
        mutation._beneficial_rate() <= 0,
        "The pulse needs a beneficial mutation. Give one a rate above 0.",
    )
    result, rooted = now(steady_pulse, mutation, beta, size)
    result = fail_if(
        result, ~rooted, "The population is too small for a pulse. Use single_molecule_speed."
    )
    warn_if(
        (size < 100) | (size * mutation._beneficial_rate() < 10),
        lambda: (
            "The thermal pulse needs N above 100 and many beneficial mutants a round. "
            "Use stochastic.simulate."
        ),
    )
    return result
