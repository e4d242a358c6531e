"""Mutation of a sequence of finite length, whose energy counts its mismatches."""

from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from ._fields import Scalar, positive, require, scalar, whole

_LONGEST = 100_000


class Mismatch(eqx.Module):
    """`length` positions, each with one matching letter; the energy is `step` per mismatch.

    Each round, a position changes with probability `rate` (ν₀) to any other of the `alphabet`
    letters. The paper uses a length of 170 and a rate of 0.01.
    """

    length: int = eqx.field(static=True)
    rate: Scalar
    alphabet: int = eqx.field(static=True)
    step: Scalar

    def __init__(
        self, length: int, rate: ArrayLike, alphabet: int = 4, step: ArrayLike = 1.0
    ) -> None:
        self.length = whole("length", length, 1)
        self.rate = scalar("rate", rate)
        self.alphabet = whole("alphabet", alphabet, 2)
        self.step = scalar("step", step)
        require("length", self.length, self.length <= _LONGEST, f"at most {_LONGEST}")
        self._check()

    def _check(self) -> Any:
        chance = (self.rate >= 0) & (self.rate < 1)
        remedy = "It is the chance of a change at one position in one round."
        return require("rate", self.rate, chance, "0 or more, and below 1", remedy) & positive(
            "step", self.step
        )

    def _rates_at(self, mismatches: Any) -> tuple[Any, Any]:
        """The beneficial and deleterious rates of a sequence with so many mismatches."""
        return self.rate * mismatches / (self.alphabet - 1), self.rate * (self.length - mismatches)

    @property
    def _random_mismatches(self) -> float:
        return self.length * (self.alphabet - 1) / self.alphabet
