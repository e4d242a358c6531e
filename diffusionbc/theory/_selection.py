"""The boundary that selection once a round imposes on the diffusion equation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from .._tracing import fail_if, now
from ..model._fields import Scalar, non_negative, scalar
from ._front import Front, checked_front

_NODES = 640
_SHARPEST = 1e6


class SelectionBoundary(NamedTuple):
    """The steady tilted density just after selection, near a threshold at energy 0.

    Attributes:
        energy, tilted: the profile, which tends to `shift` − E far below the threshold.
        shift: the effective boundary δ; 0.824·√γ at zero temperature.
        log_gain: ln(N′/N): the population that the straight line would hold, over the real one.
    """

    energy: Float[Array, " nodes"]
    tilted: Float[Array, " nodes"]
    shift: Float[Array, ""]
    log_gain: Float[Array, ""]


@jax.jit
def _solve(gamma: Scalar, alpha0: Scalar, temperature: Scalar) -> tuple[SelectionBoundary, Array]:
    """f = (Fermi function)·(f after diffusing for one round), in units of √γ."""
    unit = jnp.sqrt(gamma)
    a, b = alpha0 * unit, unit / jnp.maximum(temperature, unit / _SHARPEST)
    # Ahead, selection must have faded. Behind, the profile must reach past the untilted bulk.
    ahead = 6 + (12 + 2 * jnp.log1p(1 / b)) / b
    behind = (a**2 + 4) / b + 8 * jnp.sqrt(a / b) + 6 * b ** (-1 / 3) + (4 * a + 8) / (1 + b)
    width = lax.stop_gradient((ahead + behind) / (_NODES - 2))
    x = width * (np.arange(_NODES) - lax.stop_gradient(jnp.ceil(ahead / width)) + 0.5)

    # The Fermi function's mean over each cell, which stays accurate as it turns into a step.
    softened = jax.nn.softplus(-b * (x - width / 2)) - jax.nn.softplus(-b * (x + width / 2))
    kept = softened / (b * width)
    sd = jnp.sqrt(2.0)
    spread = width * norm.pdf(x[:, None] - x[None, :], scale=sd)
    # Beyond the first node the profile continues as a line of slope −1.
    z = (x[0] - width / 2 - x) / sd
    outside = 1 - spread.sum(axis=1)
    outside = jnp.where(x < x[0] + 12, jnp.where(x < x[-1] - 12, outside, ndtr(z)), 0.0)
    line = sd * (norm.pdf(z) + z * ndtr(z)) + width / 2 * outside + width**2 / 24 * norm.pdf(z) / sd
    matrix = jnp.eye(_NODES) - kept[:, None] * spread.at[:, 0].add(outside)
    f = jnp.linalg.solve(matrix, kept * line)

    shift = f[0] + x[0]
    edge = x[0] - width / 2
    inside = logsumexp(jnp.log(jnp.maximum(f, 1e-300)) + a * x, where=f > 1e-300) + jnp.log(width)
    beyond = a * edge + jnp.log((shift - edge) / a + 1 / a**2)
    log_gain = a * shift - 2 * jnp.log(a) - jnp.logaddexp(inside, beyond)
    return SelectionBoundary(unit * x, unit * f, unit * shift, log_gain), (width > 1.3) | (
        a * x[-1] > 650
    )


def selection_boundary(front: Front, temperature: ArrayLike = 0.0) -> SelectionBoundary:
    """Solve the diffusion equation, with Fermi selection at whole times, for its steady state."""
    front, heat = checked_front(front), scalar("temperature", temperature)
    non_negative("temperature", heat)
    result, too_hot = now(_solve, front.gamma, front.alpha0, heat)
    return fail_if(
        result,
        too_hot,
        "The temperature is too high for a front with a fixed boundary: a real population lies "
        "wholly behind μ.\nUse thermal_speed or stochastic.simulate.",
    )
