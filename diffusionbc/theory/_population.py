"""What a finite population does to the speed."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import InputError
from .._tracing import fail_if, known, warn_if
from ..model._fields import Scalar, choice
from ..model._protocol import Protocol
from ._calibrated import Inputs, Prediction, predict
from ._front import Front, front, invariant
from ._selection import selection_boundary

ZETA_OF_HALF = -1.4603545088095868
_SHIFT_PER_ROOT_GAMMA = -ZETA_OF_HALF / math.sqrt(math.pi)


def boundary_shift(front: Front) -> Float[Array, ""]:
    """How far selecting once a round, not continuously, moves the effective boundary.

    δ = 0.824·√γ in units of energy, where 0.824 is −ζ(1/2)/√π.
    """
    return _SHIFT_PER_ROOT_GAMMA * jnp.sqrt(front.gamma)


def _warming(protocol: Protocol, front: Front) -> Scalar:
    """The change in ln N′ from zero temperature, where the paper's formula holds."""
    if known(protocol.temperature) == 0:
        return 0.0
    gains = (selection_boundary(front, heat).log_gain for heat in (protocol.temperature, 0.0))
    return next(gains) - next(gains)


def _require_fermi(protocol: Protocol) -> None:
    if protocol.selection == "exponential":
        raise InputError(
            "Exponential selection forms no front with a fixed boundary. Use thermal_pulse."
        )


def cold_log_gains(front: Front) -> tuple[Array, Array]:
    """ln(N′/N) and ln(N*/N) at zero temperature, with mutation after replication."""
    shift = front.alpha0 * boundary_shift(front)
    first = shift - jnp.log1p(shift / _SHIFT_PER_ROOT_GAMMA)
    return first, first + shift


def log_gains(protocol: Protocol, front: Front) -> tuple[Array, Array]:
    """ln(N′/N) and ln(N*/N)."""
    _require_fermi(protocol)
    gains, warming = cold_log_gains(front), _warming(protocol, front)
    return gains[0] + warming, gains[protocol.mutation_timing == "after"] + warming


def n_prime(protocol: Protocol) -> Float[Array, ""]:
    """N′: the population corrected for selecting once a round, and for the temperature.

    At zero temperature it is N·e^(α₀δ)/(1 + 1.21·α₀δ). `selection_boundary` gives the rest.
    """
    return protocol.population * jnp.exp(log_gains(protocol, front(protocol))[0])


def n_star(protocol: Protocol) -> Float[Array, ""]:
    """The effective population: N′·e^(α₀δ) if mutation follows replication, and N′ if during it."""
    return protocol.population * jnp.exp(log_gains(protocol, front(protocol))[1])


def pulse_length(log_population: Scalar) -> Float[Array, ""]:
    """α₀ times the length of the pulse in the paper's law: ln(N* ln²N*) − π²/6, from ln N*."""
    return log_population + 2 * jnp.log(log_population) - jnp.pi**2 / 6


# α₀ times the pulse's length under each law, from ln N and ln N*.
_LAWS: dict[str, Callable[[Array, Array], Array]] = {
    "kloster": lambda _, star: pulse_length(star),
    "cutoff": lambda plain, _: plain,
    "bdmm": lambda _, star: star + 3 * jnp.log(star),
}


def calibrated_inputs(protocol: Protocol) -> Inputs:
    wave = front(protocol)
    _require_fermi(protocol)
    log_size = jnp.log(jnp.where(protocol.population < jnp.inf, protocol.population, 1e300))
    shift, after = wave.alpha0 * boundary_shift(wave), protocol.mutation_timing == "after"
    return Inputs(
        invariant(protocol),
        wave,
        protocol.amplification,
        log_size,
        shift,
        after,
        _warming(protocol, wave),
    )


def _calibrated(protocol: Protocol) -> Prediction:
    given = calibrated_inputs(protocol)
    found, size = predict(given), protocol.population
    finite, strong = size < jnp.inf, found.steepness > 3
    scarce = strong & (size * given.mutation._beneficial_rate() < 100)
    too_few = jnp.where(strong, size < 50, (size < 300) | (found.length < 8))
    warn_if(finite & (too_few | (given.warming < -0.45 * given.log_size)), _too_few, size)
    warn_if(
        finite & scarce & ((found.load > 0.5) | (given.warming < -0.5) | (found.unevenness > 0.6)),
        lambda: (
            "Mutants are scarce, and the speed law is then rough if their effects vary widely, the "
            "deleterious load is heavy, or the temperature is high. Use stochastic.simulate."
        ),
    )
    return found


def front_diffusion(protocol: Protocol) -> Float[Array, ""]:
    """D, in energy² per round: between runs, the mean energy spreads with variance 2Dt.

    It is π⁴γ/3ℓ³ times a fitted constant, and within 25% of simulation for α₀ε up to 2.
    """
    found, finite = _calibrated(protocol), protocol.population < jnp.inf
    warn_if(
        finite & (found.steepness > 3),
        lambda: "The front's diffusion constant is calibrated only for α₀ε up to 2.",
    )
    return jnp.where(finite, found.diffusion, 0.0)


def speed(protocol: Protocol, *, law: str = "calibrated") -> Float[Array, ""]:
    """The long-run speed c_N = c₀ + γα₀π²/ℓ² in energy per round; c₀ if N is infinite.

    | Law | ℓ | Error in c_N − c₀ for the paper's protocol, N = 1000 to 2^50 |
    |---|---|---|
    | "calibrated" | Fitted to simulation; it also covers scarce mutants | Under 3% |
    | "kloster" | ln(N* ln²N*) − π²/6 | +21% to +6% |
    | "cutoff" | ln N, from ignoring densities below 1/N | +130% to +44% |
    | "bdmm" | ln N* + 3 ln ln N* (Brunet, Derrida, Mueller and Munier) | −37% to −17% |

    Name the law to keep it: the default is the most accurate one that the package has.
    """
    law, wave = choice("law", law, "calibrated", *_LAWS), front(protocol)
    bounded = protocol.population < jnp.inf
    if known(bounded) is not None and not bounded and protocol.selection == "fermi":
        return jnp.asarray(wave.c0)
    if law == "calibrated":
        return jnp.where(bounded, _calibrated(protocol).speed, wave.c0)
    log_size = jnp.log(jnp.where(bounded, protocol.population, 1e300))
    prime, star = log_gains(protocol, wave)
    length = _LAWS[law](log_size, jnp.maximum(log_size + star, 1e-3))
    length = fail_if(
        length,
        length <= 0,
        "The population is too small for the speed law: it leaves the pulse no length.\n"
        "Use stochastic.simulate.",
    )
    supply = jnp.exp(log_size) * invariant(protocol)._beneficial_rate()
    warn_if(bounded & (supply < 1), _one_at_a_time, supply)
    few = log_size < jnp.log(100.0) + jnp.maximum(prime, -2 * prime)
    warn_if(bounded & (supply >= 1) & few, _too_few, protocol.population)
    return wave.c0 + jnp.where(bounded, wave.gamma * wave.alpha0 * (jnp.pi / length) ** 2, 0.0)


def _one_at_a_time(supply: float) -> str:
    return (
        f"Beneficial mutants arrive one at a time (N·p₋ = {supply:.2g} is below 1), where the "
        'speed law fails. Use law="calibrated".'
    )


def _too_few(population: float) -> str:
    return (
        f"N = {population:g} is too small for the speed law, which needs N well above 1, "
        "N′/N and, at a high temperature, (N/N′)². Use stochastic.simulate."
    )
