"""Which of the paper's approximations suit a protocol."""

import dataclasses
from typing import Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._errors import InputError
from .._tracing import known, now
from ..model._mismatch import Mismatch
from ..model._mutation import GaussianEffects
from ..model._protocol import Protocol, checked
from ._front import front, invariant
from ._length import local_protocol
from ._thermal import steady_pulse


@dataclasses.dataclass(frozen=True)
class Regime:
    """A diagnosis, with the numbers behind it. Printing it gives it in words.

    Attributes:
        selection: "weak" if `steepness` is below 1/2, "strong" above 2, else "intermediate".
        steepness: α₀ε, where ε is the root-mean-square effect of the tilted mutations.
        zero_temperature: whether selection can be taken as perfect: `sharpness` is 3 or more.
        sharpness: β√γ, or β times the step of a two-step model if that is larger.
        fixed_fitness: whether this is the high-temperature regime, in which even the best molecule
            is unlikely to be kept: `best_kept` is below 0.1, and β is below α₀.
        best_kept: an estimate of that chance.
        one_at_a_time: whether `supply` is below 1.
        supply: N·p₋, the beneficial mutants that the population makes in a round.
    """

    selection: Literal["weak", "intermediate", "strong"]
    steepness: float
    zero_temperature: bool
    sharpness: float
    fixed_fitness: bool
    best_kept: float
    one_at_a_time: bool
    supply: float

    def __str__(self) -> str:
        if self.fixed_fitness:
            heat = "high temperature, with fixed fitnesses"
            heat += f" (the best is kept with chance {self.best_kept:.1g})"
        elif self.zero_temperature:
            heat = "T = 0 is valid"
        else:
            heat = f"T = 0 is not valid (β√γ or βε = {self.sharpness:.2g})"
        mutants = (
            f"one mutant at a time (N·p₋ = {self.supply:.2g})"
            if self.one_at_a_time
            else "many mutants at once"
        )
        return f"{self.selection} selection (α₀ε = {self.steepness:.2g}); {heat}; {mutants}"


def diagnose(protocol: Protocol, *, mismatches: ArrayLike | None = None) -> Regime:
    """Place a protocol among the paper's regimes.

    A `Mismatch` protocol is judged at `mismatches`, by default that of a random sequence.
    """
    protocol = checked(protocol)
    if isinstance(protocol.mutation, Mismatch):
        at = protocol.mutation._random_mismatches if mismatches is None else mismatches
        protocol = local_protocol(protocol, at)
    if known(protocol) is None:
        raise InputError("diagnose gives words, so it cannot run under jit or vmap.")
    protocol = jax.lax.stop_gradient(protocol)
    wave, mutation, size = front(protocol), invariant(protocol), float(protocol.population)
    alpha, gamma = float(wave.alpha0), float(wave.gamma)
    effects, rates = map(np.asarray, mutation._nodes(alpha))
    moves = (effects != 0) & (rates > 0)
    effect = np.sqrt(2 * gamma / np.sum(rates[moves] * np.exp(-alpha * effects[moves])))
    step = (
        0.0
        if isinstance(mutation, GaussianEffects) or np.ptp(abs(effects[moves]))
        else abs(effects[moves][0])
    )

    sharpness, best_kept = np.inf, 1.0
    if protocol.temperature > 0:
        beta = 1 / float(protocol.temperature)
        sharpness = beta * max(np.sqrt(gamma), step)
        if size < np.inf and beta < alpha:
            pulse, rooted = now(steady_pulse, mutation, beta, size)
            lead = max(float(pulse.lead) if rooted else 0.0, effect)
            best_kept = float(jax.nn.sigmoid(beta * lead - np.log(protocol.amplification)))
    fixed = protocol.selection == "exponential" or best_kept < 0.1
    steepness, supply = float(alpha * effect), size * float(mutation._beneficial_rate())
    return Regime(
        selection="weak" if steepness < 0.5 else "strong" if steepness > 2 else "intermediate",
        steepness=steepness,
        zero_temperature=bool(sharpness >= 3 and not fixed),
        sharpness=float(sharpness),
        fixed_fitness=fixed,
        best_kept=best_kept,
        one_at_a_time=supply < 1,
        supply=supply,
    )
