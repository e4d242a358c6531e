"""A long run of equal steps, in segments that end at every histogram.

Segments are also the gradient's checkpoints. Spare ones are skipped, so one compiled program serves
many numbers of steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._tracing import capacity, pick
from ..model._trajectory import Grid, Trajectory

State = TypeVar("State")
_SEGMENT = 64


class Plan(NamedTuple):
    length: Int[np.ndarray, " segments"]
    slot: Int[np.ndarray, " segments"]  # where to store the state that the segment starts from
    slots: Float[np.ndarray, " slots"]  # only its length matters; the last slot takes the unwanted


class Course(NamedTuple):
    """What a kernel returns, in the lab frame, with spare rows."""

    threshold: Float[Array, " rows"]
    mean: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    energy: Float[Array, "slots bins"]
    share: Float[Array, "slots bins"]


def make_plan(steps: int, kept: Int[np.ndarray, " histograms"]) -> Plan:
    slots = capacity(len(kept) + 1, 32)
    starts = np.union1d(np.append(np.arange(0, steps, _SEGMENT), steps), kept)
    slot = np.where(np.isin(starts, kept), np.searchsorted(kept, starts), slots - 1)
    spare = (0, capacity(len(starts), 128, 4) - len(starts))
    length = np.pad(np.diff(starts, append=steps), spare)
    return Plan(length, np.pad(slot, spare, constant_values=slots - 1), np.zeros(slots))


def follow(
    step: Callable[[State], tuple[State, Array]], first: State, opening: Array, plan: Plan
) -> tuple[Float[Array, "rows columns"], State]:
    """Run `step`. Return its rows after the `opening` one, and the states at the histograms."""

    @jax.checkpoint
    def segment(state: State, length: Array) -> tuple[State, Array]:
        def maybe(state: State, active: Array) -> tuple[State, Array]:
            return lax.cond(active, step, lambda s: (s, jnp.zeros_like(opening)), state)

        return lax.scan(maybe, state, jnp.arange(_SEGMENT) < length)

    def skip(state: State, _: Array) -> tuple[State, Array]:
        return state, jnp.zeros((_SEGMENT, len(opening)))

    def advance(carry: tuple, task: tuple) -> tuple[tuple, Array]:
        (state, stored), (length, slot) = carry, task
        stored = jax.tree.map(lambda all_, one: all_.at[slot].set(one), stored, state)
        state, rows = lax.cond(length > 0, segment, skip, state, length)
        return (state, stored), rows

    blank = jax.tree.map(lambda x: jnp.zeros((len(plan.slots), *x.shape)), first)
    (_, stored), rows = lax.scan(advance, (first, blank), (plan.length, plan.slot))
    return jnp.vstack([opening, rows.reshape(-1, len(opening))]), stored


def in_lab(origin: Any, spacing: Any, rows: Array, position: Array, share: Array) -> Course:
    """From bins, counted from `origin`, to energies."""
    threshold, mean, energy = (origin + spacing * x for x in (rows[:, 0], rows[:, 1], position))
    return Course(threshold, mean, spacing**2 * rows[:, 2], energy, share)


def to_trajectory(
    course: Course, plan: Plan, kept: np.ndarray, grid: Grid, method: str
) -> Trajectory:
    """Drop the spare rows. Time counts steps."""
    rows = np.append(0, 1 + np.flatnonzero(np.arange(_SEGMENT)[None, :] < plan.length[:, None]))
    return Trajectory(
        time=jax.device_put(np.arange(len(rows), dtype=float)),
        threshold=pick(course.threshold, rows),
        mean=pick(course.mean, rows),
        variance=pick(course.variance, rows),
        histogram_time=jax.device_put(kept.astype(float)),
        histogram_energy=pick(course.energy, slice(len(kept))),
        histogram_count=pick(course.share, slice(len(kept))),
        grid=grid,
        method=method,
    )
