"""What a finite population does to the speed."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import InputError
from .._tracing import fail_if, warn_if
from ..model._fields import Scalar
from ..model._protocol import Protocol, require_zero_temperature
from ._front import Front, front

ZETA_OF_HALF = -1.4603545088095868
_SHIFT_PER_ROOT_GAMMA = -ZETA_OF_HALF / math.sqrt(math.pi)

_LAWS = ("kloster",)


def boundary_shift(front: Front) -> Float[Array, ""]:
    """How far selecting once a round, not continuously, moves the effective boundary.

    δ = 0.824·√γ in units of energy, where 0.824 is −ζ(1/2)/√π.
    """
    return _SHIFT_PER_ROOT_GAMMA * jnp.sqrt(front.gamma)


def _log_gains(protocol: Protocol, front: Front) -> tuple[Array, Array]:
    """ln(N′/N) and ln(N*/N)."""
    shift = require_zero_temperature(protocol, front.alpha0 * boundary_shift(front), "The law")
    first = shift - jnp.log1p(shift / _SHIFT_PER_ROOT_GAMMA)
    return first, first + shift


def n_prime(protocol: Protocol) -> Float[Array, ""]:
    """N′ = N·e^(α₀δ)/(1 + 1.21·α₀δ): the population corrected for selecting once a round."""
    return protocol.population * jnp.exp(_log_gains(protocol, front(protocol))[0])


def n_star(protocol: Protocol) -> Float[Array, ""]:
    """N* = N′·e^(α₀δ): the effective population when mutation follows replication."""
    return protocol.population * jnp.exp(_log_gains(protocol, front(protocol))[1])


def pulse_length(log_population: Scalar) -> Float[Array, ""]:
    """α₀ times the length of the pulse in the paper's law: ln(N* ln²N*) − π²/6, from ln N*."""
    return log_population + 2 * jnp.log(log_population) - jnp.pi**2 / 6


def speed(protocol: Protocol, *, law: str = "kloster") -> Float[Array, ""]:
    """The long-run speed c_N in energy per round; c₀ if the population is infinite.

    The law "kloster" is c_N = c₀ + γα₀π² / (ln(N* ln²N*) − π²/6)². For the paper's protocol it
    overstates c_N − c₀ by 21% at N = 1000, 10% at 2^20 and 6% at 2^50. Name the law to keep it:
    the default is the most accurate one that the package has.
    """
    if law not in _LAWS:
        raise InputError(f"law is {law!r}, but must be one of: {', '.join(_LAWS)}.")
    wave = front(protocol)
    bounded = protocol.population < jnp.inf
    population = jnp.where(bounded, protocol.population, 1e9)
    prime, star = _log_gains(protocol, wave)
    length = pulse_length(jnp.maximum(jnp.log(population) + star, 1e-3))
    length = fail_if(
        length,
        length <= 0,
        "The population is too small for the speed law: it leaves the pulse no length.\n"
        "Use stochastic.simulate.",
    )
    supply = population * protocol.mutation._beneficial_rate()
    warn_if(bounded & (supply < 1), _one_at_a_time, supply)
    warn_if(
        bounded & (supply >= 1) & (jnp.log(population) < jnp.log(100.0) + jnp.maximum(prime, 0)),
        _too_few,
        population,
    )
    return wave.c0 + jnp.where(bounded, wave.gamma * wave.alpha0 * (jnp.pi / length) ** 2, 0.0)


def _one_at_a_time(supply: float) -> str:
    return (
        f"Beneficial mutants arrive one at a time (N·p₋ = {supply:.2g} is below 1), where the "
        "speed law fails. Use stochastic.simulate."
    )


def _too_few(population: float) -> str:
    return (
        f"N = {population:g} is too small for the speed law, which needs N well above both 1 and "
        "N′/N. Use stochastic.simulate."
    )
