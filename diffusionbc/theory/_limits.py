"""The two-step model in terms of D and v, and its limits of weak and of strong selection."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from .._tracing import fail_if, warn_if
from ..model._fields import positive, scalar
from ..model._mutation import TwoStep
from ..model._protocol import Protocol, checked
from ._front import Front, checked_front, front
from ._roots import increasing_root


class DriftDiffusion(NamedTuple):
    """A two-step protocol in steps and rounds: p± = D ± v/2, and k = ln K."""

    diffusion: Float[Array, ""]
    drift: Float[Array, ""]
    growth: Float[Array, ""]


def _two_step(protocol: Protocol) -> tuple[TwoStep, Array]:
    protocol = checked(protocol)
    if not isinstance(protocol.mutation, TwoStep):
        raise InputError(
            f"This formula is for TwoStep mutations, not {type(protocol.mutation).__name__}.\n"
            "Use front(protocol); or, for Mismatch, pass local_protocol(protocol, r)."
        )
    return protocol.mutation, jnp.log(protocol.amplification)


def drift_diffusion(source: Protocol | Front, *, step: ArrayLike = 1.0) -> DriftDiffusion:
    """D, v and k of a `TwoStep` protocol; or of the one with this `step` that has a given front.

    In units of the step:
    D = γ·cosh α₀ + (c₀/2)·sinh α₀,   v = c₀·cosh α₀ + 2γ·sinh α₀,
    k = 2γ·(cosh α₀ − 1) + c₀·(sinh α₀ − α₀).
    """
    if not isinstance(source, Front):
        mutation, growth = _two_step(source)
        down, up = mutation.beneficial, mutation.deleterious
        return DriftDiffusion((up + down) / 2, up - down, growth)
    wave, size = checked_front(source), scalar("step", step)
    positive("step", size)
    x, gamma, c0 = wave.alpha0 * size, wave.gamma / size**2, wave.c0 / size
    warn_if(
        jnp.abs(c0) > 2 * gamma * (1 + 1e-9),
        lambda: "No two-step model with this step has that front: one of its rates is negative.",
    )
    return DriftDiffusion(
        gamma * jnp.cosh(x) + c0 / 2 * jnp.sinh(x),
        c0 * jnp.cosh(x) + 2 * gamma * jnp.sinh(x),
        4 * gamma * jnp.sinh(x / 2) ** 2 + c0 * (jnp.sinh(x) - x),
    )


def weak_selection_speed(protocol: Protocol) -> Float[Array, ""]:
    """c₀ ≈ v − 2√(kD) + vk/6D − k^(3/2)/(12√D) + v²k^(3/2)/(36·D^(5/2)), for k ≪ D."""
    d, v, k = drift_diffusion(protocol)
    d = fail_if(d, d <= 0, "The series needs mutations. Give a rate above 0.")
    warn_if(
        k > d / 4,
        lambda x: f"The series for c₀ needs ln K well below D, but their ratio is {x:.3g}.",
        k / d,
    )
    series = (
        v
        - 2 * jnp.sqrt(k * d)
        + v * k / (6 * d)
        + k**1.5 * (v**2 / (36 * d**2.5) - 1 / (12 * d**0.5))
    )
    return series * _two_step(protocol)[0].step


def low_mutation_speed(protocol: Protocol) -> Float[Array, ""]:
    """The root of c₀ = −k/(ln(−c₀/p₋) − 1), in steps: the limit of rare mutations."""
    mutation, growth = _two_step(protocol)
    steepness = front(protocol).alpha0 * mutation.step
    warn_if(
        (steepness < 3) | (mutation.deleterious > 0.1 * growth),
        lambda: "The low-mutation limit needs both rates well below ln K.",
    )
    excess = increasing_root(
        lambda y: y + 1 + jnp.log(y * mutation.beneficial / growth), 1e-12, 750.0
    )
    return -mutation.step * growth / excess
