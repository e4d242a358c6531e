"""Starting populations."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import ArrayLike

from .._errors import InputError
from .._tracing import rechecked
from ._fields import Scalar, Vector, finite, non_negative, require, same_length, scalar, vector


class Histogram(eqx.Module):
    """`count[i]` molecules at exactly `energy[i]`.

    Only the proportions matter, except that `simulate` takes whole counts that add up to the
    population as they are.
    """

    energy: Vector
    count: Vector

    def __init__(self, energy: Any, count: Any) -> None:
        self.energy = vector("energy", energy)
        self.count = vector("count", count)
        same_length(energy=self.energy, count=self.count)
        self._check()

    def _check(self) -> Any:
        valid = finite("energy", self.energy) & non_negative("count", self.count)
        most = self.count.max()
        return valid & require("The largest count", most, most > 0, "above 0")


class Density(eqx.Module):
    """A population with density proportional to `pdf(E)` below `threshold`, and none above.

    `pdf` maps an array of energies to an array of densities. It may use NumPy or SciPy; write it
    in `jax.numpy` to differentiate with respect to its parameters or the threshold.
    """

    pdf: Callable[[Any], Any]
    threshold: Scalar

    def __init__(self, pdf: Callable[[Any], Any], threshold: ArrayLike) -> None:
        if not callable(pdf):
            raise InputError(
                f"pdf is {pdf!r:.60}, but must be a function of energy.\n"
                "For tabulated values use Histogram(energy, count)."
            )
        self.pdf = pdf
        self.threshold = scalar("threshold", threshold)
        finite("threshold", self.threshold)


class RandomLibrary(eqx.Module):
    """Uniformly random sequences, as the start of a `Mismatch` protocol."""


Start: TypeAlias = ArrayLike | Histogram | Density | RandomLibrary


def checked_start(start: Start) -> Histogram | Density:
    """A clone becomes a histogram of one bin."""
    if isinstance(start, Density):
        return start
    if isinstance(start, RandomLibrary):
        raise InputError(
            "A random library needs sequences. Use Mismatch, or start from a Histogram."
        )
    if not isinstance(start, Histogram):
        energy = scalar("start", start)
        finite("start", energy)
        start = Histogram(energy, 1.0)
    message = "A traced start is invalid: energies must be finite, and counts 0 or more."
    return rechecked(start, lambda h: h.count, message)
