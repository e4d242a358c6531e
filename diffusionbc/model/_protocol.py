"""The protocol: everything that defines one round."""

import math
from typing import Any, Literal, TypeAlias, TypeVar

import equinox as eqx
from jaxtyping import ArrayLike

from .._errors import InputError
from .._tracing import fail_if, known, rechecked, require_x64
from ._fields import Scalar, choice, non_negative, require, scalar
from ._mismatch import Mismatch
from ._mutation import Invariant

T = TypeVar("T")
Mutation: TypeAlias = Invariant | Mismatch


class Protocol(eqx.Module):
    """One round: amplify by K, mutate, keep the best 1/K.

    Args:
        mutation: a mutation model, such as `TwoStep`.
        amplification: K, above 1.
        temperature: 1/β in units of energy; 0 keeps exactly the best.
        population: N after selection; infinite for the mean field.
        selection: above zero temperature, "fermi" keeps each molecule independently with chance
            1/(1 + e^(β(E − μ))). "exponential" is the fixed-fitness limit: it draws exactly N, with
            replacement, in proportion to e^(−βE).
        mutation_timing: "after" replication, or "during" it, as in error-prone PCR. It changes
            only the noise, and so the effective population.
    """

    mutation: Mutation
    amplification: Scalar
    temperature: Scalar
    population: Scalar
    selection: str = eqx.field(static=True)
    mutation_timing: str = eqx.field(static=True)

    def __init__(
        self,
        mutation: Mutation,
        amplification: ArrayLike,
        temperature: ArrayLike = 0.0,
        population: ArrayLike = math.inf,
        *,
        selection: Literal["fermi", "exponential"] = "fermi",
        mutation_timing: Literal["after", "during"] = "after",
    ) -> None:
        if not isinstance(mutation, Mutation):
            raise InputError(
                f"mutation is {mutation!r:.60}, but must be a mutation model.\n"
                "For example: diffusionbc.TwoStep(beneficial=0.27, deleterious=0.89)."
            )
        self.mutation = mutation
        self.amplification = scalar("amplification", amplification)
        self.temperature = scalar("temperature", temperature)
        self.population = scalar("population", population)
        self.selection = choice("selection", selection, "fermi", "exponential")
        self.mutation_timing = choice("mutation_timing", mutation_timing, "after", "during")
        self._check()

    def _check(self) -> Any:
        factor, remedy = self.amplification, "It is the factor K by which each round multiplies."
        share = known(factor)
        if share is not None and 1e-300 < share < 1:
            remedy = (
                f"If {share:g} is the share that you keep, write amplification = {1 / share:g}."
            )
        return (
            self.mutation._check()
            & require(
                "amplification", factor, (factor > 1) & (factor < math.inf), "above 1", remedy
            )
            & non_negative("temperature", self.temperature)
            & require(
                "temperature",
                self.temperature,
                (self.temperature > 0) | (self.selection == "fermi"),
                "above 0 for exponential selection",
            )
            & require("population", self.population, self.population >= 1, "1 or more")
        )


def checked(protocol: Protocol) -> Protocol:
    """The first step of every entry point. It catches traced and edited protocols too."""
    require_x64()
    if not isinstance(protocol, Protocol):
        raise InputError(
            f"protocol is a {type(protocol).__name__}, but must be a diffusionbc.Protocol.\n"
            "Write Protocol(mutation, amplification)."
        )
    return rechecked(
        protocol,
        lambda p: p.amplification,
        "A traced protocol is invalid: amplification must be above 1, population 1 or more, and "
        "rates and temperature finite and 0 or more. Call without jit or vmap to see the value.",
    )


def require_zero_temperature(protocol: Protocol, result: T, what: str) -> T:
    return fail_if(
        result,
        protocol.temperature > 0,
        f"{what} is for perfect selection. Set temperature = 0.",
    )
