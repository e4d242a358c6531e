"""`simulate`: checks, threads, and the assembly of the result."""

import math
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from diffusionbc import Grid, InputError, Mismatch, Protocol, Trajectory, ValidityWarning, rescale
from diffusionbc._tracing import capacity, is_traced
from diffusionbc.model._fields import whole
from diffusionbc.model._protocol import checked
from diffusionbc.model._start import Histogram, Start
from diffusionbc.model._trajectory import histogram_rounds
from diffusionbc.solvers._lattice import make_lattice, start_counts
from diffusionbc.solvers._sequence import log_start, sequence_grid
from diffusionbc.theory._thermal import inverse_temperature

from ._driver import Output, run_in_threads, unpack
from ._engine import Job
from ._moves import Moves, invariant_moves, sequence_moves
from ._round import Population

_LARGEST_POOL = 1e307
_CYCLES_PER_E_FOLD = 4


def _size(protocol: Protocol) -> float:
    size = float(protocol.population)
    if size == np.inf:
        raise InputError(
            "population is infinite, but a simulation needs a number of molecules.\n"
            "Write Protocol(..., population=2**20), or use diffusionbc.iterate for the mean field."
        )
    if size > _LARGEST_POOL / protocol.amplification:
        raise InputError(
            f"population × amplification must be below {_LARGEST_POOL:g}, the range of floats.\n"
            "Lower the population, or use diffusionbc.iterate for the mean field."
        )
    if abs(size - round(size)) > 1e-12 * size:
        message = f"population is {size!r}; {round(size)} whole molecules are simulated."
        warnings.warn(message, ValidityWarning, stacklevel=3)
    return float(round(size))


def seed_of(key: Any) -> np.ndarray:
    try:
        return np.asarray(jax.random.bits(key, (2,), np.uint64))
    except (TypeError, ValueError):
        raise InputError(
            f"key is {key!r:.60}, but must be one JAX random key. Write key=jax.random.key(0)."
        ) from None


class _Layout(NamedTuple):
    grid: Grid
    origin: float  # the energy at position 0
    moves: Moves  # in one cycle
    share: np.ndarray  # of the start, in bins from the position `best` on
    best: int


def _cycles(protocol: Protocol) -> int:
    """Mutation during replication is many short cycles of both, with the same mean field."""
    if protocol.mutation_timing == "after":
        return 1
    return math.ceil(_CYCLES_PER_E_FOLD * max(math.log(protocol.amplification), 1))


def _lay_out(protocol: Protocol, start: Start, spacing: float | None, pool: float) -> _Layout:
    mutation, cycles = protocol.mutation, _cycles(protocol)
    if isinstance(mutation, Mismatch):
        share = np.exp(log_start(mutation, start))
        each: Any = mutation if cycles == 1 else rescale(Protocol(mutation, 2), 1 / cycles).mutation
        moves, best = sequence_moves(each, pool), int(np.flatnonzero(share)[0])
        return _Layout(sequence_grid(mutation, spacing), 0.0, moves, np.trim_zeros(share), best)
    if protocol.selection == "exponential":
        inverse_temperature(protocol)
    lattice = make_lattice(protocol, start, spacing)
    share = start_counts(lattice)
    return _Layout(
        lattice.grid,
        lattice.atoms.top,
        invariant_moves(lattice.rates / cycles, pool),
        share,
        1 - len(share),
    )


def _first_population(layout: _Layout, start: Start, size: float) -> tuple[Population, bool]:
    """The start's bins, and whether each replicate has to draw its molecules from them."""
    share = layout.share
    count = np.rint(share * size)
    given = (
        isinstance(start, Histogram)
        and np.all(start.count == np.rint(start.count))
        and abs(start.count.sum() - size) <= 1e-14 * size
        and np.allclose(count, share * size, rtol=1e-9, atol=0)
    )
    count = count if given else share
    return Population(count, len(count), layout.best, count.sum(), count.argmax()), not given


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def simulate(
    protocol: Protocol,
    rounds: int,
    *,
    key: PRNGKeyArray,
    replicates: int = 1,
    start: Start = 0.0,
    histograms: Any = 20,
    every: int = 1,
    spacing: float | None = None,
    threads: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Trajectory:
    """Evolve `protocol.population` molecules, from 1 to 1e300, as a histogram of energies.

    Round 0 is recorded, and replicates are on the first axis. Replicate i depends only on the
    key and on i: not on `replicates`, `rounds`, `threads` or what is recorded.

    Args:
        key: a JAX random key.
        start: the energy of a single clone, a `Histogram`, a `Density` or `RandomLibrary()`. Each
            replicate draws its molecules from it, unless it has whole counts that add up to N.
        histograms: about how many to keep, or a list of rounds.
        every: record the threshold, mean and variance once in this many rounds, and at the end.
        spacing: the width of an energy bin. See `diffusionbc.energy_grid` for the default.
        threads: how many replicates run at once; by default, one on each core.
        progress: called with each number of rounds done, replicates × (rounds + 1) in all.
    """
    if is_traced((protocol, key, start)):
        raise InputError(
            "simulate cannot run under jit, vmap or grad; it is compiled already.\n"
            "Use replicates= for many runs, and diffusionbc.iterate for gradients."
        )
    protocol = checked(protocol)
    rounds, replicates = whole("rounds", rounds), whole("replicates", replicates, 1)
    threads = _cores() if threads is None else whole("threads", threads, 1)
    size, kept = _size(protocol), histogram_rounds(rounds, histograms)
    layout, cycles = (
        _lay_out(protocol, start, spacing, size * protocol.amplification),
        _cycles(protocol),
    )
    top, step = layout.origin, layout.grid.spacing
    first, sampled = _first_population(layout, start, size)
    job = Job(
        seed=seed_of(key),
        cycles=cycles,
        amplification=np.float64(protocol.amplification) ** (1 / cycles),
        sharpness=np.float64(step / (protocol.temperature or step)),
        size=np.float64(size),
        moves=layout.moves,
        start=first,
        sampled=np.float64(sampled),
        rounds=rounds,
        histogram_rounds=np.pad(
            kept, (0, capacity(len(kept) + 1, 1024, 16) - len(kept)), constant_values=-1
        ),
        end_replicate=replicates,
    )
    time = np.append(np.arange(0, rounds, whole("every", every, 1)), rounds)
    output = Output(replicates, time, rounds)
    stream = run_in_threads(
        protocol.selection if protocol.temperature else "perfect", job, output, threads, progress
    )
    position, count = unpack(stream, (replicates, len(kept)))

    threshold, mean, variance, left = output.trace
    if not left.all():
        dead = np.sum(left[:, -1] == 0)
        message = f"{dead} of {replicates} replicates died out; see Trajectory.extinct."
        warnings.warn(message, ValidityWarning, stacklevel=2)
    arrays = {
        "time": time.astype(float),
        "threshold": top + step * threshold,
        "mean": top + step * mean,
        "variance": step**2 * variance,
        "size": left,
        "histogram_time": kept.astype(float),
        "histogram_energy": top + step * position,
        "histogram_count": count,
    }
    return Trajectory(
        **jax.device_put(arrays), population=size, grid=layout.grid, method="simulate"
    )
