"""The exact mean field, round by round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import NumericalError
from .._tracing import capacity, fail_if, known, now
from ..model._fields import Scalar, whole
from ..model._mismatch import Mismatch
from ..model._mutation import TwoStep
from ..model._protocol import Protocol, checked
from ..model._start import Start
from ..model._trajectory import Trajectory, histogram_rounds
from ..theory._thermal import inverse_temperature
from ._kernel import MOST_MUTATIONS, kernel_reach
from ._lattice import Lattice, diffusion, jump_sizes, make_lattice, require_bins, start_bins
from ._log_rounds import run_sequence, run_window
from ._segments import Course, Plan, make_plan, to_trajectory
from ._sequence import log_start, sequence_grid
from ._tilted_rounds import BLOCK, run_tilted

_LOG_CUT = -42.0
_LOST = 1e-9


class _Needs(NamedTuple):
    window: Scalar
    down: Scalar
    up: Scalar
    rate: Scalar  # of mutations on the busier side


@jax.jit
def _needs(lattice: Lattice, rounds: int, down_tilt: Scalar, up_tilt: Scalar) -> _Needs:
    lattice = lax.stop_gradient(lattice)
    rates, tilt = lattice.rates, lattice.tilt
    down, _, gains = kernel_reach(rates, down_tilt, _LOG_CUT, _LOG_CUT)
    _, up, losses = kernel_reach(rates, up_tilt, _LOG_CUT, _LOG_CUT)
    spread = jnp.sqrt(rounds * diffusion(lattice))
    # The far end disturbs the threshold by e^(−window²/γt). Before the exponential edge has formed,
    # or without a front, the window must hold both tails of a spreading Gaussian.
    width = jnp.minimum(5.5 * spread + 36 / tilt, 22 * spread)
    width = jnp.where(tilt > 0, width, 22 * spread + rounds * rates @ jnp.abs(jump_sizes(lattice)))
    return _Needs(start_bins(lattice) + width + down + up, down, up, jnp.maximum(gains, losses))


def _traced_sizes(jump: int, duration: float) -> tuple[float, int]:
    """A window and a reach that are enough for a few mutations a round, of this many bins."""
    reach = 32 * min(jump, 16)
    return 9 * np.sqrt(duration * min(jump, 32)) + 128 * min(jump, 4) + 2 * reach, reach


def traced_window(protocol: Protocol, duration: float) -> int | None:
    if isinstance(protocol.mutation, Mismatch):
        return None
    return int(_traced_sizes(1 if isinstance(protocol.mutation, TwoStep) else 32, duration)[0])


def _sizes(
    lattice: Lattice, needs: _Needs, rounds: int, window: Any, reach: Any
) -> tuple[int, int, int]:
    values = known(needs)
    if values is None:
        bins, default = _traced_sizes(len(lattice.rates) // 2, rounds)
        values = _Needs(bins, default, default, 0.0)
    elif values.rate > MOST_MUTATIONS:
        values = _Needs(1.0, 1.0, 1.0, 0.0)  # `_fitting` says why
    require_bins(float(sum(values[:3])))
    down, up = values[1:3] if reach is None else (whole("reach", reach, 1),) * 2
    if window is None:
        window = min(capacity(float(values.window), 256), capacity(float(values.window), 384))
    bins = -(-whole("window", window, 1) // BLOCK) * BLOCK
    return bins, capacity(float(down), 32), capacity(float(up) + 1, 32) - 1


def _fitting(value: Any, needs: _Needs, bins: Scalar, down: int, up: int) -> Any:
    for failed, message in (
        (
            needs.rate > MOST_MUTATIONS,
            f"More than {MOST_MUTATIONS:g} mutations a round. Lower the rates; or, with "
            "exponential selection, whose mean field runs away, the rounds.",
        ),
        (
            (needs.down > down) | (needs.up > up),
            f"A reach of {down} bins is too small. Pass a larger reach.",
        ),
        (needs.window > bins, f"A window of {bins} bins is too small. Pass a larger window."),
    ):
        value = fail_if(value, failed, message, NumericalError)
    return value


def _cold(
    protocol: Protocol, lattice: Lattice, rounds: int, plan: Plan, window: Any, reach: Any
) -> Course:
    needs = now(_needs, lattice, rounds, lattice.tilt, lattice.tilt)
    sizes = _sizes(lattice, needs, rounds, window, reach)
    amplification = _fitting(protocol.amplification, needs, *sizes)
    course, overflowed = run_tilted(lattice, amplification, needs.window, plan, *sizes)
    return fail_if(
        course,
        overflowed,
        "The start is too wide for so steep a front: e^(α₀·width) overflows.\n"
        "Iterate a few rounds first and start again from the last histogram.",
        NumericalError,
    )


def _warm(
    protocol: Protocol,
    lattice: Lattice,
    steepest: Scalar,
    rounds: int,
    plan: Plan,
    window: Any,
    reach: Any,
) -> Course:
    """The pulse may trail μ by a long way, so the window grows until nothing is lost."""
    needs = now(_needs, lattice, rounds, steepest, 0.0)
    bins, down, up = _sizes(
        lattice, needs._replace(window=1.5 * needs.window), rounds, window, reach
    )
    if window is None and known(needs) is None:
        bins *= 2
    lattice = lattice._replace(
        rates=_fitting(lattice.rates, needs._replace(window=start_bins(lattice)), bins, down, up)
    )
    while True:
        course, lost = run_window(protocol, lattice, steepest, plan, bins, down, up)
        value = known(lost)
        if window is not None or value is None or not value > _LOST:
            message = f"A window of {bins} bins is too small. Pass a larger window."
            return fail_if(course, ~(lost <= _LOST), message, NumericalError)
        bins *= 2
        require_bins(bins * (down + up) / 64)


def _sequence_reach(protocol: Protocol, sequence: Mismatch, reach: int | None) -> tuple[Any, int]:
    """Tilted or not, a round makes no more mutations than a Poisson law of this mean."""
    mean = sequence.rate * sequence.length + now(jnp.log, protocol.amplification) + 1
    needed = sequence.length if protocol.selection == "exponential" else mean + 9.5 * mean**0.5 + 10
    value = known(needed)
    if reach is None:
        reach = 64 if value is None else 16 * int(np.ceil(value / 16))
    return needed, min(whole("reach", reach, 1), sequence.length)


def iterate(
    protocol: Protocol,
    rounds: int,
    *,
    start: Start = 0.0,
    histograms: Any = 20,
    spacing: float | None = None,
    window: int | None = None,
    reach: int | None = None,
) -> Trajectory:
    """Amplify, mutate and select an infinite population, with no continuum approximation.

    `protocol.population` is ignored. Round 0 is recorded, so `mean[t]` follows round t. Above zero
    temperature the threshold is μ, from round 1 on.

    Args:
        start: the energy of a single clone, a `Histogram`, a `Density` or `RandomLibrary()`.
        histograms: about how many to keep, or a list of rounds.
        spacing: the width of an energy bin. See `energy_grid` for the default.
        window, reach: the bins that hold the population, and the most that a molecule moves in one
            round. Both size themselves, except under `jit` and `vmap`, where an error says if the
            defaults are too small.
    """
    protocol, rounds = checked(protocol), whole("rounds", rounds)
    kept = histogram_rounds(rounds, histograms)
    plan, mutation = make_plan(rounds, kept), protocol.mutation
    if isinstance(mutation, Mismatch):
        grid, (needed, reach) = (
            sequence_grid(mutation, spacing),
            _sequence_reach(protocol, mutation, reach),
        )
        first = fail_if(
            log_start(mutation, start),
            (needed > reach) & (reach < mutation.length),
            f"A reach of {reach} mismatches is too small. Pass a larger reach.",
            NumericalError,
        )
        course = run_sequence(protocol, first, plan, reach, reach)
    elif protocol.selection == "exponential":
        steepest = inverse_temperature(protocol)[1] * rounds
        lattice = make_lattice(protocol, start, spacing, steepest=steepest)
        grid, course = (
            lattice.grid,
            _warm(protocol, lattice, steepest * lattice.grid.spacing, rounds, plan, window, reach),
        )
    else:
        lattice = make_lattice(protocol, start, spacing)
        grid = lattice.grid
        if known(protocol.temperature) == 0:
            course = _cold(protocol, lattice, rounds, plan, window, reach)
        else:
            course = _warm(protocol, lattice, lattice.tilt, rounds, plan, window, reach)
    return to_trajectory(course, plan, kept, grid, "iterate")
