"""Jumps of the threshold: the descendants of one molecule replacing the population."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.signal import find_peaks
from scipy.special import gammaincinv

from diffusionbc import Front, InputError, Trajectory
from diffusionbc.model._fields import positive, scalar
from diffusionbc.theory._front import checked_front

from ._estimate import Estimate
from ._speed import settling_time, survivors


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jumps found, and their rate per round and replicate.

    Attributes:
        replicate, time: where each is, by the middle of its window.
        size: how far it lowered the energy, beyond the usual advance over that window.
        window: the rounds over which a jump is measured.
    """

    replicate: Int[np.ndarray, " jumps"]
    time: Float[np.ndarray, " jumps"]
    size: Float[np.ndarray, " jumps"]
    rate: Estimate
    window: float


def find_jumps(
    trajectory: Trajectory, front: Front, *, least: float | None = None, window: float | None = None
) -> Jumps:
    """Find where a finite population gained at least `least` (by default 1/α₀) on its usual pace.

    A jump takes a while to cross the pulse, so the default `window` is three times the time that
    the pulse takes to settle; one such time is skipped at the start. The mean energy is used: it
    jumps with the threshold, and has less of a lattice's ripple. Jumps within one window count as
    one, which makes the mean size about 30% too large at N = 2^20.
    """
    front = checked_front(front)
    if window is None and trajectory.population == np.inf:
        raise InputError("An infinite population does not jump. Pass a simulation, or a window.")
    window = (
        3 * settling_time(front, trajectory.population)
        if window is None
        else scalar("window", window)
    )
    least = 1 / float(front.alpha0) if least is None else scalar("least", least)
    positive("window", window)
    positive("least", least)
    alive = np.flatnonzero(survivors(trajectory))
    time, order = np.unique(np.asarray(trajectory.time), return_index=True)
    starts = np.arange(time[0] + window / 3, time[-1] - window, window / 16)
    if len(starts) < 48 or np.diff(time).max() > max(window / 4, 1):
        raise InputError(
            f"Finding jumps needs {4.5 * window:.0f} rounds or more, recorded at least every "
            f"{max(window // 4, 1):.0f}."
        )
    gains = np.array(
        [
            np.interp(starts, time, mean) - np.interp(starts + window, time, mean)
            for mean in np.atleast_2d(trajectory.mean)[alive][:, order]
        ]
    )
    gains -= np.median(gains)
    peaks = [find_peaks(row, height=least, prominence=least / 2, distance=16)[0] for row in gains]
    row, column = np.repeat(np.arange(len(peaks)), [len(p) for p in peaks]), np.concatenate(peaks)

    count, exposure = len(row), len(alive) * np.ptp(starts)
    low, high = gammaincinv(count, 0.025) if count else 0.0, gammaincinv(count + 1, 0.975)
    rate = Estimate(
        float(count / exposure),
        float(max(count, 1) ** 0.5 / exposure),
        (float(low / exposure), float(high / exposure)),
    )
    return Jumps(alive[row], starts[column] + window / 2, gains[row, column], rate, float(window))
