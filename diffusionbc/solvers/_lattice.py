"""A protocol and a start on an energy grid, for `iterate` and `simulate`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._errors import InputError
from .._tracing import capacity, fail_if, known, now, warn_if
from ..model._fields import Scalar, Vector, positive, scalar
from ..model._mismatch import Mismatch
from ..model._mutation import EffectTable, GaussianEffects, Invariant, TwoStep, tilt_spectrum
from ..model._protocol import Protocol, checked
from ..model._start import Density, Histogram, Start, checked_start
from ..model._trajectory import Grid
from ..theory._front import front_or_zero, invariant, solve_front
from ._atoms import Atoms, density_atoms, histogram_atoms
from ._sequence import sequence_grid

MOST_BINS = 2**20
_MOST_JUMP = 2**13
_TRACED_JUMP = 256
_ON_GRID = 1e-9
# Relative errors in α₀, γ and c₀ that the default spacing aims for, and those that earn a warning.
_AIM = (0.005, 0.01, 0.001)
_TOLERATED = (0.02, 0.05, 0.005)


class Lattice(NamedTuple):
    grid: Grid
    tilt: Scalar  # α₀·spacing, or 0 where there is no front
    rates: Float[Any, " jumps"]  # of one mutation moving −n … n bins
    atoms: Atoms


def _is_whole(ratio: Any) -> Any:
    return abs(ratio - ratio.round()) < _ON_GRID * (1 + abs(ratio))


def _natural_spacing(mutation: Invariant, xp: Any) -> Any:
    """The effects' own lattice if they have a usable one, or else a power of two.

    It ignores rates and K, so it stays fixed while those are varied or traced.
    """
    if isinstance(mutation, TwoStep):
        return mutation.step
    if isinstance(mutation, GaussianEffects):
        return 2.0 ** xp.floor(xp.log2(mutation.sd / 4))
    effects = mutation.effects
    moves = effects != 0
    typical = xp.where(moves.any(), xp.sqrt(xp.mean(effects**2)), 1.0)
    typical = xp.where(effects.min() < 0, xp.minimum(typical, -effects.min()), typical)
    fallback = 2.0 ** xp.floor(xp.log2(typical / 8))
    smallest = xp.where(moves, abs(effects), abs(effects).max() + typical).min()
    trials = smallest / np.arange(1, 65)
    fits = _is_whole(effects[None, :] / trials[:, None]).all(axis=1) & (trials >= fallback / 4)
    return xp.where(fits.any(), trials[fits.argmax()], fallback)


def _longest_jump(mutation: Invariant, alpha: Any) -> Any:
    if isinstance(mutation, GaussianEffects):
        return abs(mutation.mean) + mutation.sd * (10 + (alpha * mutation.sd).clip(0, 30))
    return mutation.step if isinstance(mutation, TwoStep) else abs(mutation.effects).max()


@functools.partial(jax.jit, static_argnames="size")
def share_out(position: Vector, amount: Vector, size: int, tilt: Scalar = 0.0) -> Array:
    """Split each amount between the two bins beside its position.

    The split keeps both the amount and its weight e^(−tilt·position). For mutations, that leaves
    c₀ in error only at fourth order in the spacing.
    """
    nearest = jnp.round(position)
    position = position + lax.stop_gradient(jnp.where(_is_whole(position), nearest - position, 0))
    below = jnp.floor(position).astype(int)
    rate = jnp.maximum(tilt, 1e-30)
    upper = jnp.expm1(-rate * (position - below)) / jnp.expm1(-rate)
    bins = jnp.zeros(size).at[below].add(amount * (1 - upper), mode="drop")
    return bins.at[below + 1].add(amount * upper, mode="drop")


@functools.partial(jax.jit, static_argnames="reach")
def _rates_on_grid(
    mutation: Invariant, amplification: Scalar, front: Array, spacing: Scalar, reach: int
) -> tuple[Array, Array, tuple]:
    """The rates, whether they are exact, and the relative errors of their front."""
    jumps = jnp.arange(-reach, reach + 1.0) * spacing
    if isinstance(mutation, GaussianEffects):
        density = jax.scipy.stats.norm.pdf(jumps, mutation.mean, mutation.sd)
        rates, exact = mutation.rate * spacing * density, jnp.bool_(False)
    else:
        effects, given = mutation._nodes()
        rates = share_out(effects / spacing + reach, given, len(jumps), front[0] * spacing)
        exact = jnp.all(_is_whole(effects / spacing))
    frozen = lax.stop_gradient((jumps, rates))
    gridded, _ = solve_front(functools.partial(tilt_spectrum, *frozen), amplification)
    undefined = exact | (front == 0)
    errors = jnp.where(undefined, 0.0, (gridded - front) / jnp.where(undefined, 1.0, front))
    return rates, exact, tuple(lax.stop_gradient(errors))


def _discretise(
    protocol: Protocol, front: Array, spacing: Scalar, steepest: Scalar = 0.0
) -> tuple[Array, Array, tuple]:
    mutation = invariant(protocol)
    longest = _longest_jump(mutation, front[0] + steepest) / spacing
    value = known(longest)
    if value is not None and value > _MOST_JUMP:
        raise InputError(
            f"The largest mutation spans {value:.3g} bins of the energy grid, but the limit is "
            f"{_MOST_JUMP}.\nCap lethal effects at a moderate value, or pass a wider spacing."
        )
    if isinstance(mutation, TwoStep) and spacing is mutation.step:
        reach, longest = 1, 1
    else:
        reach = _TRACED_JUMP if value is None else capacity(float(value) + 1, 4)
    rates, exact, errors = now(
        _rates_on_grid, mutation, protocol.amplification, front, spacing, reach
    )
    rates = fail_if(
        rates,
        longest > reach,
        f"Under jit or vmap, traced effects may span {reach} bins. Pass a wider spacing.",
    )
    return rates, exact, errors


def _subdivisions(start: Histogram | Density, spacing: Any, tilt: Any) -> int:
    """Into how many parts to cut the mutations' spacing, so that the grid holds the start too."""
    depth = None if isinstance(start, Density) else known(histogram_atoms(start).depth)
    spacing, tilt = known(spacing), known(tilt)
    if isinstance(start, Histogram):
        if depth is None or spacing is None:
            return 1
        for parts in range(1, 17):
            if _is_whole(depth * parts / spacing).all():
                return parts
    return capacity(1 if tilt is None else 10 * float(tilt), 8)


def _choose_spacing(protocol: Protocol, front: Array, start: Histogram | Density) -> Scalar:
    mutation = invariant(protocol)
    if isinstance(mutation, TwoStep):
        spacing = mutation.step
    else:
        shape = known(mutation.effects if isinstance(mutation, EffectTable) else mutation.sd)
        if shape is None:
            spacing = lax.stop_gradient(_natural_spacing(mutation, jnp))
        else:
            plain = EffectTable(shape, shape * 0) if shape.ndim else GaussianEffects(0, 0, shape)
            spacing = np.float64(_natural_spacing(plain, np))
    for _ in range(5):
        _, exact, errors = _discretise(protocol, front, spacing)
        values = known(errors)
        if values is None or np.all(np.abs(values) <= _AIM):
            break
        spacing = spacing / 2
    # A grid that only approximates the mutations is fine enough to approximate the start.
    on_lattice = known(exact)
    if isinstance(mutation, TwoStep) or on_lattice:
        parts = _subdivisions(start, spacing, front[0] * spacing)
        return spacing if parts == 1 else spacing / parts
    return spacing


def make_lattice(protocol: Protocol, start: Start, spacing: Any, steepest: Scalar = 0.0) -> Lattice:
    """Lay out the grid. The worst starting energy is a grid point.

    `steepest` is any tilt beyond α₀ at which the tails of the effects and of the start matter.
    """
    start, chosen = checked_start(start), spacing is None
    front = now(front_or_zero, invariant(protocol), protocol.amplification)
    if chosen:
        spacing = _choose_spacing(protocol, front, start)
    else:
        spacing = scalar("spacing", spacing)
        positive("spacing", spacing)
    rates, exact, errors = _discretise(protocol, front, spacing, steepest)
    if isinstance(start, Histogram):
        atoms = histogram_atoms(start)
        fits = _is_whole(atoms.depth / spacing).all()
        if chosen and known(fits) is None:
            warn_if(exact & ~fits, _start_off_grid, spacing)
    else:
        width, alpha = known(spacing) or 0.125, known(front[0] + steepest) or 0.0
        atoms = density_atoms(start, float(alpha), lambda depth, _: 0 * depth + float(width))
        fits = False
    coarse = sum(abs(error) > most for error, most in zip(errors, _TOLERATED, strict=True))
    warn_if(coarse, _too_coarse, spacing, *errors)
    return Lattice(Grid(spacing, exact & fits, *errors), front[0] * spacing, rates, atoms)


def _start_off_grid(spacing: float) -> str:
    return (
        f"The traced start lies off the mutations' lattice, and was split between bins {spacing:g} "
        "apart. Pass a finer spacing."
    )


def _too_coarse(spacing: float, *errors: float) -> str:
    return (
        "An energy grid of spacing {:g} changes α₀ by {:.2%}, γ by {:.2%} and c₀ by {:.2%}. "
        "Pass a finer spacing.".format(spacing, *errors)
    )


def energy_grid(protocol: Protocol, *, start: Start = 0.0, spacing: float | None = None) -> Grid:
    """The grid that `iterate` and `simulate` use for these arguments, and its error."""
    protocol = checked(protocol)
    if isinstance(protocol.mutation, Mismatch):
        return sequence_grid(protocol.mutation, spacing)
    return make_lattice(protocol, start, spacing).grid


def jump_sizes(lattice: Lattice) -> np.ndarray:
    return np.arange(len(lattice.rates), dtype=float) - len(lattice.rates) // 2


def diffusion(lattice: Lattice) -> Array:
    """γ, in bins² per round."""
    return tilt_spectrum(jump_sizes(lattice), lattice.rates, lattice.tilt).diffusion


def start_bins(lattice: Lattice) -> Scalar:
    """How many bins the start covers."""
    atoms = lattice.atoms
    return (atoms.depth * (atoms.share > 0)).max() / lattice.grid.spacing + 2


def start_counts(lattice: Lattice) -> Float[np.ndarray, " bins"]:
    """The start's share in each bin, from the best to the worst."""
    bins = float(start_bins(lattice))
    require_bins(bins)
    position = lattice.atoms.depth / lattice.grid.spacing
    share = now(share_out, position, lattice.atoms.share, capacity(bins, 256, 4))
    return np.trim_zeros(share, "b")[::-1]


def require_bins(bins: float) -> None:
    if not bins <= MOST_BINS:
        raise InputError(
            f"The run needs {bins:.3g} energy bins, but the limit is {MOST_BINS}.\n"
            "Check the start for a stray energy, or pass a wider spacing."
        )
