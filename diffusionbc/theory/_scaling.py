"""Classes of protocols that are the same process at different time steps."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._errors import InputError
from .._tracing import fail_if, known, warn_if
from ..model._fields import Scalar, positive, scalar
from ..model._mismatch import Mismatch
from ..model._mutation import EffectTable, GaussianEffects, TwoStep
from ..model._protocol import Mutation, Protocol, checked
from ._thermal import relative_expm1


def _sequence(mutation: Mismatch, factor: Scalar) -> Mismatch:
    saturation = (mutation.alphabet - 1) / mutation.alphabet
    rate = fail_if(
        mutation.rate,
        mutation.rate >= saturation,
        f"A rate of {saturation:g} or more randomises the sequence, and has no scaling class.",
    )
    rate = -saturation * jnp.expm1(factor * jnp.log1p(-rate / saturation))
    return Mismatch(mutation.length, rate, mutation.alphabet, mutation.step)


def _rescaled(mutation: Mutation, factor: Scalar, beta: Scalar) -> Mutation:
    cold = known(beta) == 0
    if isinstance(mutation, Mismatch):
        message = "A Mismatch protocol has a scaling class only at zero temperature."
        return _sequence(mutation, fail_if(factor, beta > 0, message))
    if isinstance(mutation, GaussianEffects) and (cold or known(beta) is None):
        message = "Under jit or vmap, Gaussian effects rescale only at zero temperature."
        return GaussianEffects(
            mutation.rate * fail_if(factor, beta > 0, message), mutation.mean, mutation.sd
        )
    effects, rates = mutation._nodes(
        30 / mutation.sd if isinstance(mutation, GaussianEffects) else 0.0
    )
    rates = rates * factor
    if not cold:
        rates = rates * relative_expm1(factor * beta * effects) / relative_expm1(beta * effects)
    if isinstance(mutation, TwoStep):
        return TwoStep(rates[0], rates[1], mutation.step)
    return EffectTable(effects, rates)


def rescale(protocol: Protocol, factor: ArrayLike) -> Protocol:
    """The protocol of which one round stands for `factor` rounds of this one.

    At zero temperature K becomes K^factor, and mutation acts for `factor` times as long; the two
    agree as far as selection can be taken as continuous. Above it, β is multiplied by `factor` too
    and p̂/β is kept, which is exact for the mean field of the fixed-fitness limit.
    """
    protocol, scale = checked(protocol), scalar("factor", factor)
    scale = fail_if(
        scale, ~positive("factor", scale), "factor must be finite and above 0.", InputError
    )
    hot = protocol.temperature > 0
    beta = hot / (protocol.temperature + ~hot)
    warn_if(
        hot & (protocol.selection == "fermi"),
        lambda: (
            'Above zero temperature, rescaled protocols agree only with selection="exponential".'
        ),
    )
    changed = (
        _rescaled(protocol.mutation, scale, beta),
        protocol.amplification**scale,
        protocol.temperature / scale,
    )
    return checked(
        eqx.tree_at(lambda p: (p.mutation, p.amplification, p.temperature), protocol, changed)
    )
