"""The jump equation: continuous time, with no diffusion approximation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import known, now, pick, warn_if
from ..model._fields import whole
from ..model._mismatch import Mismatch
from ..model._protocol import Protocol, checked, require_zero_temperature
from ..model._start import Start
from ..model._trajectory import Trajectory
from ..theory._front import front_or_zero
from ..theory._scaling import rescale
from ._rounds import iterate, traced_window
from ._times import checked_times, histogram_steps, sample

_STEP = 0.02  # in units of the fastest rate
_TRACED_RATE = 4.0


def _fastest_rate(protocol: Protocol) -> Any:
    """Growth, plus the mutations that matter: those of the bulk or of the tilted leading edge."""
    mutation, growth = protocol.mutation, jnp.log(protocol.amplification)
    if isinstance(mutation, Mismatch):
        return 2 * growth + mutation.rate * mutation.length
    alpha = front_or_zero(mutation, protocol.amplification)[0]
    effects, rates = mutation._nodes(alpha)
    return growth + jnp.maximum(rates.sum(), rates @ jnp.exp(jnp.minimum(-alpha * effects, 690)))


_rate = jax.jit(_fastest_rate)


def solve_jumps(
    protocol: Protocol,
    times: Any,
    *,
    start: Start = 0.0,
    histograms: Any = 20,
    steps: int | None = None,
    spacing: float | None = None,
    window: int | None = None,
) -> Trajectory:
    """Solve n_t = ∫p(ε)[n(E − ε) − n(E)]dε + n·ln K below a threshold that keeps ∫n = 1.

    Mutation and growth are exact over each short step, and selection follows it. Runs at two step
    sizes are extrapolated, which puts the mean and variance within about 1e-4 of a mutation's
    effect. On a grid, this threshold moves a whole bin at a time.

    Args:
        times: in rounds, 0 or more, in any order.
        histograms: at how many of `times` to keep one, or a list of times.
        steps: the steps of the coarser run. By default there are 50 to the time of the fastest
            rate. Under `jit` and `vmap`, a warning says if more are needed.
        start, spacing, window: as for `iterate`.
    """
    protocol = checked(protocol)
    times = require_zero_temperature(protocol, checked_times(times), "The jump equation")
    protocol = (
        dataclasses.replace(protocol, temperature=0.0)
        if known(protocol.temperature) is None
        else protocol
    )
    rate, end = now(_rate, protocol), times.max() + 1e-9 * (times.max() == 0)
    duration, fastest = known(end), known(rate)
    if steps is None and duration is None:
        steps = 8192
    elif steps is None:
        # A power of two, so that the steps stay where they are while the rates are varied.
        density = 2 ** np.ceil(np.log2((_TRACED_RATE if fastest is None else fastest) / _STEP))
        steps = max(int(np.ceil(duration * density)), 16)
    steps = whole("steps", steps, 1)
    warn_if(
        rate * end / steps > 5 * _STEP,
        lambda needed: (
            f"solve_jumps needs about steps={needed:.0f}, and is less accurate with fewer."
        ),
        rate * end / _STEP,
    )
    if window is None and fastest is None and duration is not None:
        window = traced_window(protocol, float(duration))

    def run(count: int, kept: Any) -> Trajectory:
        scaled = rescale(protocol, end / count)
        return iterate(scaled, count, start=start, histograms=kept, spacing=spacing, window=window)

    kept = histogram_steps(times, histograms, 2 * steps)
    coarse, fine = run(steps, 0), run(2 * steps, kept)
    rough, close = sample(coarse, times, end), sample(fine, times, end)
    return dataclasses.replace(
        close,
        threshold=pick(fine.threshold, _nearest(times, end, 2 * steps)),
        mean=2 * close.mean - rough.mean,
        variance=2 * close.variance - rough.variance,
        method="solve_jumps",
    )


def _nearest(times: Any, end: Any, steps: int) -> Any:
    return (times / end * steps).round().astype(int)
