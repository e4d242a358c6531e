"""Translation-invariant mutation models: the rate p(ε) of changing the energy by ε."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from ._fields import Scalar, Vector, finite, non_negative, positive, same_length, scalar, vector

_RATE_REMEDY = "A rate is the mean number of such mutations per molecule per round."


class Tilted(NamedTuple):
    """Integrals of p(ε) under the tilt e^(−αε)."""

    growth: Float[Array, ""]  # ∫ p·[1 − (1 + αε)e^(−αε)], which is ln K at α = α₀
    drift: Float[Array, ""]  # ∫ p·ε·e^(−αε)
    diffusion: Float[Array, ""]  # ∫ p·ε²/2·e^(−αε)


def _bounded_exp(x: Array) -> Array:
    # Finite, so that a zero rate times it is zero.
    return jnp.exp(jnp.minimum(x, 690.0))


def growth_term(x: Array) -> Array:
    """1 − (1 + x)e^(−x), by its series where that form cancels."""
    small = jnp.abs(x) < 0.1
    y = jnp.where(small, x, 0.0)
    series = jnp.zeros_like(y)
    for n in range(12, 1, -1):
        series = (n - 1) / math.factorial(n) - y * series
    return jnp.where(small, y**2 * series, 1 - (1 + x) * _bounded_exp(-x))


def tilt_spectrum(effects: Vector, rates: Vector, alpha: Scalar) -> Tilted:
    x = alpha * jnp.asarray(effects)
    weight = rates * _bounded_exp(-x)
    return Tilted(
        jnp.sum(rates * growth_term(x)),
        jnp.sum(weight * effects),
        jnp.sum(weight * effects**2) / 2,
    )


class TwoStep(eqx.Module):
    """Each mutation changes the energy by −`step` or +`step`.

    `beneficial` (p₋) and `deleterious` (p₊) are the Poisson means per molecule per round.
    The paper uses p₋ = 0.27 and p₊ = 0.89.
    """

    beneficial: Scalar
    deleterious: Scalar
    step: Scalar

    def __init__(
        self, beneficial: ArrayLike, deleterious: ArrayLike, step: ArrayLike = 1.0
    ) -> None:
        self.beneficial = scalar("beneficial", beneficial)
        self.deleterious = scalar("deleterious", deleterious)
        self.step = scalar("step", step)
        self._check()

    def _check(self) -> Any:
        return (
            non_negative("beneficial", self.beneficial, _RATE_REMEDY)
            & non_negative("deleterious", self.deleterious, _RATE_REMEDY)
            & positive("step", self.step)
        )

    def _nodes(self, steepest: Scalar = 0.0) -> tuple[Vector, Vector]:
        return jnp.array([-self.step, self.step]), jnp.array([self.beneficial, self.deleterious])

    def _tilted(self, alpha: Scalar) -> Tilted:
        return tilt_spectrum(*self._nodes(), alpha)

    def _beneficial_rate(self) -> Scalar:
        return self.beneficial


class EffectTable(eqx.Module):
    """Any measured p(ε): mutation i changes the energy by `effects[i]`, `rates[i]` times a round.

    Negative effects are beneficial. An effect may appear more than once. `names` label the
    mutations in a table of sensitivities.
    """

    effects: Vector
    rates: Vector
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, effects: Any, rates: Any, *, names: Sequence[str] | None = None) -> None:
        self.effects = vector("effects", effects)
        self.rates = vector("rates", rates)
        same_length(effects=self.effects, rates=self.rates)
        self.names = None if names is None else tuple(map(str, names))
        same_length(effects=self.effects, names=self.effects if names is None else names)
        self._check()

    def _check(self) -> Any:
        return finite("effects", self.effects) & non_negative("rates", self.rates, _RATE_REMEDY)

    def _nodes(self, steepest: Scalar = 0.0) -> tuple[Vector, Vector]:
        return self.effects, self.rates

    def _tilted(self, alpha: Scalar) -> Tilted:
        return tilt_spectrum(self.effects, self.rates, alpha)

    def _beneficial_rate(self) -> Scalar:
        return (self.rates * (self.effects < 0)).sum()


class GaussianEffects(eqx.Module):
    """`rate` mutations a round, with normally distributed effects of this `mean` and `sd`."""

    rate: Scalar
    mean: Scalar
    sd: Scalar

    def __init__(self, rate: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> None:
        self.rate = scalar("rate", rate)
        self.mean = scalar("mean", mean)
        self.sd = scalar("sd", sd)
        self._check()

    def _check(self) -> Any:
        return (
            non_negative("rate", self.rate, _RATE_REMEDY)
            & finite("mean", self.mean)
            & positive("sd", self.sd)
        )

    def _nodes(self, steepest: Scalar = 0.0) -> tuple[Vector, Vector]:
        """Effects and rates that integrate p(ε) under every tilt from 0 to `steepest`."""
        lowest = -10 - jnp.minimum(steepest * self.sd, 27)
        z = lowest + (10 - lowest) * np.linspace(0, 1, 257)
        return self.mean + self.sd * z, self.rate * (z[1] - z[0]) * jnp.exp(
            -(z**2) / 2
        ) / math.sqrt(2 * math.pi)

    def _tilted(self, alpha: Scalar) -> Tilted:
        widening = jnp.square(alpha * self.sd) / 2
        exponent = widening - alpha * self.mean
        weight = self.rate * _bounded_exp(exponent)
        centre = self.mean - alpha * self.sd**2
        return Tilted(
            self.rate * growth_term(-exponent) + weight * widening,
            weight * centre,
            weight * (centre**2 + self.sd**2) / 2,
        )

    def _beneficial_rate(self) -> Scalar:
        return self.rate * ndtr(-self.mean / self.sd)


Invariant: TypeAlias = TwoStep | EffectTable | GaussianEffects
