"""The three selection rules on a mean-field pool, given as ln(share) in each bin.

Each keeps a total share of 1. It returns ln(share) kept, and the threshold in bins.
"""

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..model._fields import Scalar
from ..model._protocol import Protocol
from ..theory._roots import newton_in_bracket, with_implicit_gradient
from ._kernel import EMPTY, safe_log

Bins = Float[Array, " bins"]


def _perfect(pool: Bins) -> tuple[Bins, Array]:
    share, position = jnp.exp(pool), np.arange(len(pool))
    worst = jnp.sum(jnp.cumsum(lax.stop_gradient(share)) < 1)
    room = 1 - share @ (position < worst)
    kept = jnp.where(position < worst, pool, jnp.where(position == worst, safe_log(room), EMPTY))
    return kept, worst + room / share[worst] - 0.5


def _exponential(pool: Bins, sharpness: Scalar) -> tuple[Bins, Array]:
    weighted = pool - sharpness * np.arange(len(pool))
    log_total = logsumexp(weighted)
    return weighted - log_total, -log_total / sharpness


def _fermi(pool: Bins, sharpness: Scalar) -> tuple[Bins, Array]:
    position = np.arange(len(pool))

    def excess(mu: Array, share: Bins, sharpness: Scalar) -> Array:
        return jnp.log(share @ jax.nn.sigmoid(sharpness * (mu - position)) + 1e-300)

    def solve(share: Bins, sharpness: Scalar, low: Array) -> Array:
        total = share.sum()
        high = len(pool) + (1 + jnp.maximum(-jnp.log(total - 1), 0)) / sharpness
        guess = jnp.maximum(low, jnp.sum(jnp.cumsum(share) < 1) - jnp.log(total) / sharpness)
        with_slope = jax.value_and_grad(lambda mu: excess(mu, share, sharpness))
        return newton_in_bracket(with_slope, low, high, guess, 1 / sharpness)

    given = jnp.exp(pool), sharpness
    low = _exponential(pool, sharpness)[1] - 1e-6 / sharpness
    mu = with_implicit_gradient(
        lambda mu: excess(mu, *given), solve(*lax.stop_gradient((*given, low)))
    )
    kept = pool + jax.nn.log_sigmoid(sharpness * (mu - position))
    return kept - logsumexp(kept), mu


def select(protocol: Protocol, spacing: Scalar, pool: Bins) -> tuple[Bins, Array]:
    hot = protocol.temperature > 0
    sharpness = spacing / jnp.where(hot, protocol.temperature, spacing)
    rule = _exponential if protocol.selection == "exponential" else _fermi

    def either(pool: Bins) -> tuple[Bins, Array]:
        return jax.tree.map(
            lambda a, b: jnp.where(hot, a, b), rule(pool, sharpness), _perfect(pool)
        )

    kept, threshold = lax.cond(unvmap_any(hot), either, _perfect, pool)
    return jnp.maximum(kept, EMPTY), threshold
