"""The exact mean field, round by round."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._errors import NumericalError
from .._tracing import capacity, fail_if, known, now, pick
from ..model._fields import Scalar, whole
from ..model._mutation import tilt_spectrum
from ..model._protocol import Protocol, checked, require_zero_temperature
from ..model._start import Start
from ..model._trajectory import Trajectory, histogram_rounds
from ._kernel import MOST_MUTATIONS, kernel_reach, round_kernel
from ._lattice import Lattice, make_lattice, require_bins, share_out, start_bins

_BLOCK = 32
_SEGMENT = 64
_LOG_CUT = -42.0


class _Sizes(NamedTuple):
    window: int
    down: int
    up: int
    histograms: int


class _Plan(NamedTuple):
    """The run in segments, which end at every histogram and are the gradient's checkpoints."""

    length: Int[np.ndarray, " segments"]
    slot: Int[np.ndarray, " segments"]  # where to store the state that the segment starts from


class _State(NamedTuple):
    """Shares times e^(tilt·depth), in a window whose last bin is the worst one kept."""

    tilted: Float[Array, " window"]
    worst: Float[Array, ""]  # in bins from the worst starting energy


def _convolution_matrix(kernel: Float[Array, " taps"]) -> Float[Array, "span block"]:
    span = -(-(len(kernel) - 1) // _BLOCK) * _BLOCK + _BLOCK
    tap = np.arange(_BLOCK)[None, :] - np.arange(span)[:, None] + span - _BLOCK
    return jnp.append(kernel, 0.0)[np.where((tap >= 0) & (tap < len(kernel)), tap, len(kernel))]


def _mutate(tilted: Float[Array, " window"], matrix: Float[Array, "span block"]) -> Array:
    """The full convolution as one matrix product, which is fast forwards and backwards."""
    extra = len(matrix) // _BLOCK - 1
    blocks = jnp.pad(tilted.reshape(-1, _BLOCK), ((extra, extra), (0, 0)))
    rows = len(blocks) - extra
    return (jnp.hstack([blocks[i : i + rows] for i in range(extra + 1)]) @ matrix).ravel()


def _worst_kept(share: Float[Array, " bins"]) -> Int[Array, ""]:
    """The first bin at which the running total reaches 1."""
    blocks = share.reshape(-1, _BLOCK)
    totals = jnp.cumsum(blocks.sum(axis=1))
    block = jnp.sum(totals < 1)
    before = jnp.where(block > 0, totals[block - 1], 0.0)
    inside = before + np.tri(_BLOCK) @ blocks[block]
    return block * _BLOCK + jnp.minimum(jnp.sum(inside < 1), _BLOCK - 1)


def _select(pool: Array, untilt: Array, tilt: Scalar, here: int, window: int) -> tuple:
    """Keep the best unit of mass. `here` is the pool's index of the bin that was worst before."""
    share = pool * untilt
    worst = _worst_kept(lax.stop_gradient(share))
    room = 1 - jnp.sum(jnp.where(jnp.arange(len(share)) < worst, share, 0.0))
    moved = worst - here
    kept = lax.dynamic_slice(jnp.pad(pool, (window, 0)), (worst + 1,), (window,))
    return (kept * jnp.exp(tilt * moved)).at[-1].set(room), moved, room / share[worst]


def _summarise(state: _State, kept: Array, untilt: Array) -> Float[Array, "3"]:
    """Threshold, mean and variance, in bins."""
    depth = np.arange(len(untilt))[::-1]
    first, second = jnp.stack([untilt * depth, untilt * depth**2]) @ state.tilted
    return jnp.stack([state.worst + kept - 0.5, state.worst - first, second - first**2])


def _jumps(lattice: Lattice) -> np.ndarray:
    return np.arange(len(lattice.rates)) - len(lattice.rates) // 2.0


def _diffusion(lattice: Lattice) -> Array:
    """γ, in bins² per round."""
    return tilt_spectrum(_jumps(lattice), lattice.rates, lattice.tilt).diffusion


@functools.partial(jax.jit, static_argnames="sizes")
def _run(
    lattice: Lattice, amplification: Scalar, needed: Scalar, plan: _Plan, sizes: _Sizes
) -> tuple:
    window, atoms, spacing = sizes.window, lattice.atoms, lattice.grid.spacing
    # Results do not depend on the tilt. It only has to keep the far end within the range of floats.
    free = jnp.maximum(needed - start_bins(lattice), 1)
    tilt = lax.stop_gradient(jnp.maximum(lattice.tilt - 500 / free, 0.0))
    matrix = _convolution_matrix(
        amplification * round_kernel(lattice.rates, tilt, sizes.down, sizes.up)
    )
    here = window - 1 + sizes.down
    pool_untilt = jnp.exp(
        jnp.minimum(tilt * (np.arange(window + len(matrix) - _BLOCK) - here), 690)
    )
    depth = np.arange(window)[::-1]
    untilt = jnp.exp(-tilt * depth)

    def one_round(state: _State) -> tuple[_State, Array]:
        pool = _mutate(state.tilted, matrix)  # amplification is folded into the matrix
        tilted, moved, kept = _select(pool, pool_untilt, tilt, here, window)
        state = _State(tilted, state.worst + moved)
        return state, _summarise(state, kept, untilt)

    @jax.checkpoint
    def segment(state: _State, length: Array) -> tuple[_State, Array]:
        def step(state: _State, active: Array) -> tuple[_State, Array]:
            return lax.cond(active, one_round, lambda s: (s, jnp.zeros(3)), state)

        return lax.scan(step, state, jnp.arange(_SEGMENT) < length)

    def advance(carry: tuple[_State, _State], task: _Plan) -> tuple[tuple, Array]:
        state, stored = carry
        stored = jax.tree.map(lambda all_, one: all_.at[task.slot].set(one), stored, state)
        state, trace = lax.cond(
            task.length > 0, segment, lambda s, _: (s, jnp.zeros((_SEGMENT, 3))), state, task.length
        )
        return (state, stored), trace

    share = share_out(atoms.depth / spacing, atoms.share, window)[::-1]
    first = _State(share * jnp.exp(jnp.minimum(tilt * depth, 690)), jnp.zeros(()))
    blank = _State(jnp.zeros((sizes.histograms, window)), jnp.zeros(sizes.histograms))
    (_, stored), trace = lax.scan(advance, (first, blank), plan)
    trace = jnp.vstack([_summarise(first, jnp.ones(()), untilt), trace.reshape(-1, 3)])
    energy = atoms.top + spacing * (stored.worst[:, None] - depth[None, :])
    # Bins that the window's far end has changed by more than 1e-6 are left empty.
    disturbed = depth > window - sizes.down - 14 * _diffusion(lattice) * plan.length.sum() / window
    return (
        (atoms.top + spacing * trace[:, 0], atoms.top + spacing * trace[:, 1]),
        spacing**2 * trace[:, 2],
        (energy, stored.tilted * jnp.where(disturbed, 0.0, untilt)[None, :]),
        ~jnp.all(jnp.isfinite(trace)) | (tilt * start_bins(lattice) > 690),
    )


def _plan(rounds: int, kept: np.ndarray, slots: int) -> tuple[_Plan, np.ndarray]:
    """The segments, and the row of the kernel's output that holds each round."""
    starts = np.union1d(np.append(np.arange(0, rounds, _SEGMENT), rounds), kept)
    length = np.diff(starts, append=rounds)
    slot = np.where(np.isin(starts, kept), np.searchsorted(kept, starts), slots - 1)
    spare = (0, capacity(len(starts), 128, 4) - len(starts))
    plan = _Plan(np.pad(length, spare), np.pad(slot, spare, constant_values=slots - 1))
    return plan, np.append(0, 1 + np.flatnonzero(np.arange(_SEGMENT)[None, :] < length[:, None]))


@jax.jit
def _needs(lattice: Lattice, rounds: int) -> tuple[Array, Array, Array, Array]:
    """The window, the kernel's reach down and up, and the larger side's rate of mutation."""
    lattice = lax.stop_gradient(lattice)
    rates, tilt = lattice.rates, lattice.tilt
    down, up, rate = kernel_reach(rates, tilt, _LOG_CUT, _LOG_CUT)
    spread = jnp.sqrt(rounds * _diffusion(lattice))
    # The far end disturbs the threshold by e^(−window²/γt). Before the exponential edge has formed,
    # or without a front, the window must hold both tails of a spreading Gaussian.
    width = jnp.minimum(5.5 * spread + 36 / tilt, 22 * spread)
    width = jnp.where(
        tilt > 0, width, 22 * spread + rounds * jnp.sum(rates * jnp.abs(_jumps(lattice)))
    )
    return start_bins(lattice) + width + down + up, down, up, rate


def _choose_sizes(lattice: Lattice, rounds: int, window: int | None, reach: int | None) -> tuple:
    needs = now(_needs, lattice, rounds)
    values = known(needs)
    down: float
    up: float
    if values is None:
        # Enough for a few mutations a round, of the longest size that the lattice can hold.
        jump = min(len(lattice.rates) // 2, 32)
        down = up = 32 * min(jump, 16)
        bins = 9 * np.sqrt(rounds * jump) + 128 * min(jump, 4) + down + up
    else:
        bins, down, up = (float(x) for x in values[:3])
    require_bins(bins + down + up)
    if reach is not None:
        down = up = whole("reach", reach, 1)
    if window is not None:
        bins = -(-whole("window", window, 1) // _BLOCK) * _BLOCK
    else:
        bins = min(capacity(bins, 256), capacity(bins, 384))
    return (bins, capacity(down, 32), capacity(up + 1, 32) - 1), needs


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

    `protocol.population` is ignored. Round 0 is recorded, so `mean[t]` follows round t.

    Args:
        start: the energy of a single clone, a `Histogram` or a `Density`.
        histograms: about how many to keep, or a list of rounds.
        spacing: the width of an energy bin. See `energy_grid` for the default.
        window, reach: the bins that hold the population, and the most that a molecule moves in one
            round. Both size themselves, except under `jit` and `vmap`, where an error says if the
            defaults are too small.
    """
    protocol, rounds = checked(protocol), whole("rounds", rounds)
    amplification = require_zero_temperature(protocol, protocol.amplification, "iterate")
    lattice = make_lattice(protocol, start, spacing)
    (bins, down, up), needs = _choose_sizes(lattice, rounds, window, reach)
    for failed, message in (
        (
            needs[3] > MOST_MUTATIONS,
            f"More than {MOST_MUTATIONS:g} mutations a round; lower the rates.",
        ),
        (
            (needs[1] > down) | (needs[2] > up),
            f"A reach of {down} bins is too small. Pass a larger reach.",
        ),
        (needs[0] > bins, f"A window of {bins} bins is too small. Pass a larger window."),
    ):
        amplification = fail_if(amplification, failed, message, NumericalError)

    kept = histogram_rounds(rounds, histograms)
    sizes = _Sizes(bins, down, up, capacity(len(kept) + 1, 32))
    plan, rows = _plan(rounds, kept, sizes.histograms)
    *result, overflowed = _run(lattice, amplification, needs[0], plan, sizes)
    (threshold, mean), variance, (energy, count) = fail_if(
        result,
        overflowed,
        "The start is too wide for so steep a front: e^(α₀·width) overflows.\n"
        "Iterate a few rounds first and start again from the last histogram.",
        NumericalError,
    )
    shown = slice(len(kept))
    return Trajectory(
        time=jax.device_put(np.arange(rounds + 1.0)),
        threshold=pick(threshold, rows),
        mean=pick(mean, rows),
        variance=pick(variance, rows),
        histogram_time=jax.device_put(kept.astype(float)),
        histogram_energy=pick(energy, shown),
        histogram_count=pick(count, shown),
        grid=lattice.grid,
        method="iterate",
    )
