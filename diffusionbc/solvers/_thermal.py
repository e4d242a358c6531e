"""The continuum equation of the fixed-fitness limit."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._errors import InputError, NumericalError
from .._tracing import capacity, fail_if, known, now, warn_if
from ..model._fields import Scalar, Vector, whole
from ..model._mutation import Invariant
from ..model._protocol import Protocol
from ..model._start import Start
from ..model._trajectory import Trajectory
from ..theory._thermal import continuous_rates, inverse_temperature, relative_expm1, thermal_pulse
from ._atoms import Atoms
from ._kernel import MOST_MUTATIONS, convolve, kernel_reach, round_kernel, safe_log
from ._lattice import Lattice, jump_sizes, make_lattice, require_bins, share_out, start_bins
from ._segments import Course, Plan, follow, in_lab, make_plan, to_trajectory
from ._times import checked_times, histogram_steps, histogram_times, sample


def _fixed_by(effects: Vector, rates: Vector, beta: Scalar, time: Scalar) -> Array:
    """The mean number of each mutation that a survivor has gathered: p̂·(1 − e^(−βtε))/βε."""
    return continuous_rates(effects, rates, beta) * time * relative_expm1(-beta * time * effects)


def _surviving(atoms: Atoms, beta: Scalar, time: Scalar) -> Array:
    return jax.nn.softmax(safe_log(atoms.share) + beta * time * atoms.depth)


@jax.jit
def _unbounded(mutation: Invariant, beta: Scalar, atoms: Atoms, times: Array) -> tuple[dict, Array]:
    def moments(time: Array) -> tuple[dict, Array]:
        effects, rates = mutation._nodes(beta * time)
        fixed, share = _fixed_by(effects, rates, beta, time), _surviving(atoms, beta, time)
        depth = share @ atoms.depth
        mean = atoms.top - depth + fixed @ effects
        variance = share @ (atoms.depth - depth) ** 2 + fixed @ effects**2
        threshold = mean - continuous_rates(effects, rates, beta).sum() / beta
        overflow = jnp.any((-beta * time * effects > 690) & (rates > 0)) | ~jnp.isfinite(variance)
        return {"threshold": threshold, "mean": mean, "variance": variance}, overflow

    return jax.vmap(moments)(times)


@jax.jit
def _reaches(lattice: Lattice, beta: Scalar, times: Array) -> tuple[Array, Array, Array]:
    effects = jump_sizes(lattice) * lattice.grid.spacing
    return jax.vmap(
        lambda t: kernel_reach(_fixed_by(effects, lattice.rates, beta, t), 0.0, -42.0, -42.0)
    )(times)


@functools.partial(jax.jit, static_argnames=("width", "reach"))
def _shapes(
    lattice: Lattice, beta: Scalar, times: Array, width: int, reach: int
) -> tuple[Array, Array]:
    spacing, atoms = lattice.grid.spacing, lattice.atoms

    def one(time: Array) -> Array:
        fixed = _fixed_by(jump_sizes(lattice) * spacing, lattice.rates, beta, time)
        start = share_out(atoms.depth / spacing, _surviving(atoms, beta, time), width)[::-1]
        return convolve(start, round_kernel(fixed, 0.0, reach, reach))

    share = lax.map(one, times)
    return jnp.broadcast_to(
        atoms.top + spacing * np.arange(1 - width - reach, reach + 1), share.shape
    ), share


def _unbounded_histograms(lattice: Lattice, beta: Scalar, times: Vector, listed: bool) -> dict:
    """Histograms at those of the times that have not yet run away."""
    needs = known((now(_reaches, lattice, beta, times), start_bins(lattice)))
    if listed and (needs is None or np.any(needs[0][2] > MOST_MUTATIONS)):
        raise InputError(
            "solve_thermal keeps histograms only outside jit and vmap, and before the mean field "
            f"has gathered {MOST_MUTATIONS:g} mutations. List earlier times, or none."
        )
    usable = np.zeros(len(times), bool) if needs is None else needs[0][2] <= MOST_MUTATIONS
    energy = share = jnp.zeros((0, 0))
    if needs is not None and usable.any():
        reach = max(needs[0][0][usable].max(), needs[0][1][usable].max())
        require_bins(2 * reach + needs[1])
        energy, share = _shapes(
            lattice, beta, times[usable], capacity(float(needs[1]), 4, 4), capacity(reach, 64)
        )
    return {
        "histogram_time": jnp.asarray(times[usable]),
        "histogram_energy": energy,
        "histogram_count": share,
    }


class _Bounded(NamedTuple):
    share: Float[Array, " window"]
    first: Float[Array, ""]  # in bins from the worst starting energy


class _Scales(NamedTuple):
    lead: Scalar  # of the boundary over the mean, in bins
    window: Scalar
    rate: Scalar  # the fastest in the equation


@jax.jit
def _scales(lattice: Lattice, beta: Scalar, lead: Scalar, alpha: Scalar, speed: Scalar) -> _Scales:
    spacing = lattice.grid.spacing
    effects = jump_sizes(lattice) * spacing
    rates = continuous_rates(effects, lattice.rates, beta)
    tilted = rates * (effects != 0) * jnp.exp(jnp.minimum(-alpha * effects, 690))
    # Jumps overshoot the boundary, which moves the pulse's effective end half a jump further.
    lead = lead - jnp.sqrt(tilted @ effects**2 / tilted.sum()) / 2
    variance = jnp.abs(rates @ effects - speed) / beta
    behind = 9 * jnp.sqrt(variance) + 8 * jnp.max(effects * (rates > 1e-12))
    window = (lead + behind) / spacing + start_bins(lattice) + 4
    return _Scales(lead / spacing, window, beta * spacing * window + rates.sum())


@functools.partial(jax.jit, static_argnames="window")
def _run_bounded(
    lattice: Lattice, beta: Scalar, lead: Scalar, step: Scalar, plan: Plan, window: int
) -> Course:
    spacing, atoms, position = lattice.grid.spacing, lattice.atoms, np.arange(window)
    rates = continuous_rates(jump_sizes(lattice) * spacing, lattice.rates, beta)
    gap = position[:, None] - position[None, :] + len(rates) // 2
    mutate = jnp.append(rates, 0.0)[np.where((gap >= 0) & (gap < len(rates)), gap, len(rates))]

    def recentre(share: Array, first: Array) -> tuple[_Bounded, Array]:
        """Move the window so that its first bin is the one that the boundary lies in."""
        share = share / share.sum()
        mean = share @ position
        shift = jnp.floor(mean - lead + 0.5).astype(int)
        moved = lax.dynamic_slice(jnp.pad(share, window), (window + shift,), (window,))
        threshold = first + mean - rates.sum() / beta / spacing
        return _Bounded(moved, first + shift), jnp.stack(
            [threshold, first + mean, share @ (position - mean) ** 2]
        )

    def advance(state: _Bounded) -> tuple[_Bounded, Array]:
        mean = state.share @ position / state.share.sum()
        inside = jnp.clip(position + 0.5 - (mean - lead), 0, 1)
        growth = beta * spacing * (mean - position) - rates.sum()
        change = state.share
        for order in (4, 3, 2, 1):
            change = state.share + step / order * (inside * (mutate @ change) + growth * change)
        return recentre(change, state.first)

    share = share_out(atoms.depth / spacing, atoms.share, window)[::-1]
    first, opening = recentre(share, jnp.float64(1 - window))
    rows, stored = follow(advance, first, opening, plan)
    return in_lab(atoms.top, spacing, rows, stored.first[:, None] + position[None, :], stored.share)


def _bounded(
    protocol: Protocol,
    beta: Scalar,
    times: Vector,
    start: Start,
    histograms: Any,
    spacing: Any,
    steps: int | None,
) -> Trajectory:
    pulse = thermal_pulse(protocol)
    lattice = make_lattice(protocol, start, spacing, steepest=pulse.alpha)
    scales = now(_scales, lattice, beta, pulse.lead, pulse.alpha, pulse.speed)
    end = times.max() + 1e-9 * (times.max() == 0)
    bins, needed = known(scales.window), known(scales.rate * end)
    window = 256 if bins is None else capacity(float(bins), 64)
    if window > 4096:
        raise InputError(
            f"The pulse spans {window} bins, but the limit is 4096. Pass a wider spacing."
        )
    steps = whole(
        "steps",
        capacity(8192 if needed is None else float(needed), 256) if steps is None else steps,
        1,
    )
    lead = fail_if(
        scales.lead,
        scales.window > window,
        "Under jit or vmap the pulse may span 256 bins. Pass a wider spacing.",
        NumericalError,
    )
    lead = fail_if(
        lead,
        scales.rate * end > 1.5 * steps,
        f"{steps} steps are too few for solve_thermal. Pass more steps.",
        NumericalError,
    )
    atoms = lattice.atoms
    warn_if(
        (atoms.share * (atoms.depth > (atoms.share @ atoms.depth) + pulse.lead)).sum()
        * protocol.population
        > 1,
        lambda: "The lower boundary cuts off part of the start. Use stochastic.simulate.",
    )
    kept = histogram_steps(times, histograms, steps)
    plan = make_plan(steps, kept)
    course = _run_bounded(lattice, beta, lead, end / steps, plan, window)
    return sample(to_trajectory(course, plan, kept, lattice.grid, "solve_thermal"), times, end)


def solve_thermal(
    protocol: Protocol,
    times: Any,
    *,
    start: Start = 0.0,
    histograms: Any = 20,
    spacing: float | None = None,
    steps: int | None = None,
) -> Trajectory:
    """Solve n_t = ∫p̂(ε)·n(E − ε)dε + β(μ̂ − E)·n, with p̂ = p·βε/(e^(βε) − 1).

    At whole times this is the mean field of `selection="exponential"`, after selection. The
    threshold is μ̂, which keeps ∫n = 1. An infinite population is solved exactly, and runs away
    exponentially. A finite one gets the lower boundary of `thermal_pulse`, and a steady speed.

    Args:
        times: in rounds, 0 or more, in any order.
        histograms: at how many of `times` to keep one, or a list of times.
        steps: the number of time steps for a finite population; needed only under `jit` and `vmap`.
        start, spacing: as for `iterate`.
    """
    (mutation, beta), times = inverse_temperature(protocol), checked_times(times)
    size = known(protocol.population)
    if size is not None and size < np.inf:
        return _bounded(protocol, beta, times, start, histograms, spacing, steps)
    beta = fail_if(
        beta,
        protocol.population < np.inf,
        "solve_thermal needs a finite population as a plain number, not traced.",
    )
    latest = known(beta * times.max())
    lattice = make_lattice(protocol, start, spacing, steepest=0.0 if latest is None else latest)
    series, overflow = _unbounded(mutation, beta, lattice.atoms, times)
    series = fail_if(
        series,
        overflow,
        "The mean field has run away past 1e308. Ask for earlier times, or set a population.",
        NumericalError,
    )
    shapes = _unbounded_histograms(
        lattice,
        beta,
        histogram_times(times, histograms),
        np.size(histograms) > 0 and np.ndim(histograms) > 0,
    )
    return Trajectory(time=jnp.asarray(times), **series, **shapes, method="solve_thermal")
