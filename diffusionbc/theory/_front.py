"""The three numbers that describe the mean-field front."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._errors import InputError, NumericalError
from .._tracing import fail_if, now, rechecked, require_x64
from ..model._fields import Scalar, finite, positive, scalar
from ..model._mismatch import Mismatch
from ..model._mutation import Invariant, Tilted
from ..model._protocol import Protocol, checked
from ._roots import increasing_root


class Front(eqx.Module):
    """The mean-field front.

    Attributes:
        alpha0: α₀, the decay rate of the leading edge, per unit of energy.
        gamma: γ, the diffusion constant of the tilted density, in energy² per round.
        c0: c₀, the late-time speed, in energy per round. Negative is improving.
    """

    alpha0: Scalar
    gamma: Scalar
    c0: Scalar

    def __init__(self, alpha0: ArrayLike, gamma: ArrayLike, c0: ArrayLike) -> None:
        self.alpha0 = scalar("alpha0", alpha0)
        self.gamma = scalar("gamma", gamma)
        self.c0 = scalar("c0", c0)
        self._check()

    def _check(self) -> Any:
        return (
            positive("alpha0", self.alpha0) & positive("gamma", self.gamma) & finite("c0", self.c0)
        )


def checked_front(front: Front) -> Front:
    require_x64()
    if not isinstance(front, Front):
        raise InputError(
            f"front is a {type(front).__name__}, but must be a diffusionbc.Front.\n"
            "For a protocol, pass diffusionbc.front(protocol)."
        )
    message = "A traced front is invalid: alpha0 and gamma must be above 0, and c0 finite."
    return rechecked(front, lambda f: f.alpha0, message)


def solve_front(
    tilted: Callable[[Scalar], Tilted], amplification: Scalar
) -> tuple[Float[Array, "3"], Bool[Array, ""]]:
    """(α₀, γ, c₀), and whether they exist. Where they do not, they are zero."""
    growth = jnp.log(amplification)
    # Searching in ln α makes the result independent of the unit of energy.
    log_alpha = increasing_root(lambda x: tilted(jnp.exp(x)).growth - growth, -100.0, 100.0)
    found = jnp.abs(tilted(jnp.exp(lax.stop_gradient(log_alpha))).growth / growth - 1) < 1e-9
    alpha = jnp.where(found, jnp.exp(log_alpha), 0.0)
    at_root = tilted(alpha)
    return jnp.where(found, jnp.stack([alpha, at_root.diffusion, at_root.drift]), 0.0), found


def invariant(protocol: Protocol) -> Invariant:
    if isinstance(protocol.mutation, Mismatch):
        raise InputError(
            "The rates of a Mismatch protocol change along the way, so it has no single front.\n"
            "Pass local_protocol(protocol, mismatches), or use equilibrium(protocol)."
        )
    return protocol.mutation


@jax.jit
def front_or_zero(mutation: Invariant, amplification: Scalar) -> Float[Array, "3"]:
    values, _ = solve_front(mutation._tilted, amplification)
    return jnp.where(mutation._beneficial_rate() > 0, values, 0.0)


@jax.jit
def _front(mutation: Invariant, amplification: Scalar) -> tuple:
    values, found = solve_front(mutation._tilted, amplification)
    return *values, mutation._beneficial_rate() <= 0, ~found


def front(protocol: Protocol) -> Front:
    """Solve for the front of a protocol. It does not depend on temperature or population.

    ln K = ∫ p(ε)[1 − (1 + α₀ε)e^(−α₀ε)] dε,
    c₀ = ∫ p(ε)·ε·e^(−α₀ε) dε,   γ = ∫ p(ε)·(ε²/2)·e^(−α₀ε) dε.

    Gradients are implicit. `TwoStep(0.27, 0.89)` at K = 1.2 gives α₀ = 0.601, γ = 0.490 and
    c₀ = −0.00456.
    """
    protocol = checked(protocol)
    *values, stuck, missed = now(_front, invariant(protocol), protocol.amplification)
    values = fail_if(
        values,
        stuck,
        "The protocol has no beneficial mutation, so no front forms.\n"
        "Give a rate above 0 to an effect that lowers the energy (lower is better).",
    )
    values = fail_if(
        values,
        missed,
        "No front was found with α₀ between 1e-43 and 1e43.\n"
        "Check the rates, and use a unit of energy near the size of a mutation's effect.",
        NumericalError,
    )
    return Front(*values)
