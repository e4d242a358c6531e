"""A speed law with the paper's form, whose few constants are fitted to simulation.

docs/speed-law.md gives the reasoning and the accuracy. `scripts/speed_law_fit.py` gives `FITTED`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model._fields import Scalar
from ..model._mutation import Invariant
from ._front import Front
from ._roots import increasing_root


class Constants(NamedTuple):
    offset: float  # of the pulse's length
    threshold: float  # of α₀δ: selecting once a round lengthens the pulse at its back
    tip: float  # of α₀δ: mutating after replication lengthens it at its tip
    short: float  # of α₀δ/ln N, the next order
    branching: float  # of ln(γα₀²/ln K)
    warming: float  # of the change in ln N′ with temperature
    short_warming: float  # of its square over ln N
    stride: float  # of ln α₀ε: the length gained when the pulse is only a few jumps long
    scarcity: float  # how scarce mutants must be to sweep one at a time
    sweep: float  # the rounds that a sweep takes beyond ln N/ln K
    spread: float  # of the front's diffusion constant; Brunet et al. have 1


FITTED = Constants(-1.068, 0.656, 1.241, 1.57, 0.195, 1.114, 0.566, 3.385, 3.706, 0.747, 1.07)


class Inputs(NamedTuple):
    mutation: Invariant
    front: Front
    amplification: Scalar
    log_size: Scalar
    shift: Scalar  # α₀δ
    after: bool  # whether mutation follows replication
    warming: Scalar  # the change in ln N′ with temperature


class Prediction(NamedTuple):
    speed: Array
    diffusion: Array
    length: Array  # α₀ times that of the pulse
    steepness: Array  # α₀ times the typical beneficial effect at the front
    load: Array  # the deleterious rate over ln K
    unevenness: Array  # the beneficial effects' standard deviation over their mean


def _survival(amplification: Scalar, deleterious: Scalar) -> Array:
    """The chance that a lone better mutant founds a line, if harmful mutations end one."""
    intact = jnp.exp(-deleterious)

    def excess(chance: Array) -> Array:
        lost = (
            jnp.log1p(-jnp.minimum(intact * chance, 1 - 1e-15))
            - (amplification - 1) * intact * chance
        )
        return 1 + jnp.expm1(lost) / chance

    # A line that cannot hold its own still lasts a while, so the chance is never taken as 0.
    return jnp.maximum(increasing_root(excess, 1e-6, 1.0), 0.01)


@jax.jit
def predict(given: Inputs, constants: Constants = FITTED) -> Prediction:
    front, k = given.front, jnp.log(given.amplification)
    effects, rates = given.mutation._nodes(front.alpha0)
    gains = rates * (effects < 0)
    tilted = gains * jnp.exp(jnp.minimum(-front.alpha0 * effects, 690))
    steepness = -front.alpha0 * (tilted @ effects**3) / (tilted @ effects**2)

    onset = jnp.clip(steepness / 2 - 1, 0, 1)
    strong = onset**2 * (3 - 2 * onset)

    log_size = jnp.maximum(given.log_size, 1)
    # As K → 1 the two timings become the same process.
    tip = jnp.where(given.after, 1.0, jnp.exp(-given.shift))
    next_order = constants.short * given.shift + constants.short_warming * given.warming**2
    length = (
        given.log_size
        + 2 * jnp.log(log_size)
        + constants.offset
        + (constants.threshold + constants.tip * tip) * given.shift
        + constants.branching * jnp.log(front.gamma * front.alpha0**2 / k)
        + constants.warming * given.warming
        + next_order / jnp.maximum(log_size, jnp.maximum(5, -2 * given.warming))
    )
    stepped = jnp.maximum(length + constants.stride * strong * jnp.log(steepness), 1)
    speed = front.c0 + front.gamma * front.alpha0 * (jnp.pi / stepped) ** 2
    diffusion = constants.spread * jnp.pi**4 * front.gamma / (3 * stepped**3)

    # Times per unit of energy. Scarce mutants are waited for, and then sweep one at a time.
    deleterious, gain = rates @ (effects > 0), -(gains @ effects) / gains.sum()
    survival = jnp.exp(-deleterious) * _survival(given.amplification, deleterious)
    per_founder = jnp.exp(-given.log_size - jnp.log(given.amplification * survival * gains.sum()))
    sweep = (given.log_size + constants.sweep * k) / jnp.maximum(k - deleterious, 0.1 * k)
    root = jnp.sqrt(k * per_founder + 1e-300)
    alone = strong * root / (root + constants.scarcity)
    delay = (alone * sweep + strong * per_founder) / gain
    speed = speed / jnp.where(speed < 0, 1 - alone - speed * delay, 1.0)
    unevenness = jnp.sqrt(
        jnp.abs(gains @ effects**2 * gains.sum() / (gains @ effects) ** 2 - 1) + 1e-30
    )
    return Prediction(speed, diffusion, length, steepness, deleterious / k, unevenness)
