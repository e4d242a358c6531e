"""`simulate`: checks, threads, and the assembly of the result."""

import itertools
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from diffusionbc import InputError, Protocol, Trajectory, ValidityWarning
from diffusionbc._tracing import capacity, is_traced
from diffusionbc.model._fields import whole
from diffusionbc.model._protocol import checked, require_zero_temperature
from diffusionbc.model._start import Histogram, Start
from diffusionbc.model._trajectory import histogram_rounds
from diffusionbc.solvers._lattice import Lattice, make_lattice, require_bins, start_counts

from ._engine import Job, Progress, advance, margin
from ._moves import tabulate
from ._round import Population

_LARGEST_POOL = 1e307
_LEAST_WINDOW = 4096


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


def _seed(key: Any) -> np.ndarray:
    try:
        return np.asarray(jax.random.bits(key, (2,), np.uint64))
    except (TypeError, ValueError):
        raise InputError(
            f"key is {key!r:.60}, but must be one JAX random key. Write key=jax.random.key(0)."
        ) from None


def _first_population(lattice: Lattice, start: Start, size: float) -> tuple[Population, bool]:
    """The start's bins, and whether each replicate has to draw its molecules from them."""
    share = start_counts(lattice)
    count = np.rint(share * size)
    given = (
        isinstance(start, Histogram)
        and np.all(start.count == np.rint(start.count))
        and abs(start.count.sum() - size) <= 1e-14 * size
        and np.allclose(count, share * size, rtol=1e-9, atol=0)
    )
    count = count if given else share
    return Population(count, len(count), 1 - len(count), count.sum(), count.argmax()), not given


def _widened(population: Population, window: int) -> Population:
    count = np.asarray(population.counts)
    numbers = np.int64, np.int64, np.float64, np.int64
    fields = (kind(x) for kind, x in zip(numbers, population[1:], strict=True))
    return Population(np.pad(count, (0, window - len(count))), *fields)


class _Output:
    """The arrays of the result. Threads fill separate replicates."""

    def __init__(self, replicates: int, time: np.ndarray, rounds: int) -> None:
        self.time, self.period = time, rounds + 1
        self.trace = np.empty((3, replicates, len(time)))

    def store(self, first: int, rows: np.ndarray) -> None:
        replicate, round_ = np.divmod(first + np.arange(len(rows)), self.period)
        column = np.searchsorted(self.time, round_)
        wanted = self.time[column] == round_
        self.trace[:, replicate[wanted], column[wanted]] = rows[wanted].T


def _run(job: Job, replicates: range, output: _Output, report: Callable[[int], bool]) -> list:
    """Run these replicates, widening the window as they need. Return their histogram records."""
    done, streams, window = replicates.start * output.period, [], 0
    progress = Progress(np.int64(replicates.start), np.int64(0), np.int64(0), job.start)
    spare = margin(job.moves)
    while done < replicates.stop * output.period:
        needed = int(progress.population.length) + spare
        if needed > window:
            require_bins(needed)
            window = capacity(needed, _LEAST_WINDOW, 4)
            job = job._replace(start=_widened(job.start, window), end_replicate=replicates.stop)
            progress = progress._replace(population=_widened(progress.population, window))
            # Scalar loops suit a CPU, whatever the default device is.
            on_device, progress = jax.device_put((job, progress), jax.devices("cpu")[0])
        progress, records = advance(on_device, progress)
        rows = np.asarray(records.trace).reshape(-1, 3)[: int(records.rows)]
        output.store(done, rows)
        streams.append(np.array(np.asarray(records.histograms)[: int(records.used)]))
        done += len(rows)
        if not report(len(rows)):
            break
    return streams


def _run_in_threads(
    job: Job, output: _Output, threads: int, progress: Callable[[int], object] | None
) -> np.ndarray:
    replicates = output.trace.shape[1]
    cuts = np.linspace(0, replicates, min(threads, replicates) + 1).astype(int).tolist()
    cancelled, lock = threading.Event(), threading.Lock()

    def report(rounds: int) -> bool:
        if progress is not None:
            with lock:
                progress(rounds)
        return not cancelled.is_set()

    def work(ends: tuple[int, int]) -> list:
        with jax.enable_x64(True):  # a caller's context manager does not reach other threads
            return _run(job, range(*ends), output, report)

    with ThreadPoolExecutor(len(cuts) - 1) as pool:
        try:
            parts = list(pool.map(work, itertools.pairwise(cuts)))
        finally:
            cancelled.set()
    return np.concatenate([stream for part in parts for stream in part])


def _unpack(stream: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Histogram records as positions and counts, with empty bins added on the leading side."""
    starts, at = [], 0
    while at < len(stream):
        starts.append(at + 2)
        at += 2 + int(stream[at + 1])
    start = np.array(starts, dtype=int)[:, None]
    best, length = stream[start - 2], stream[start - 1].astype(int)
    width = length.max(initial=0)
    index = np.arange(width) - (width - length)
    count = np.where(index >= 0, stream[start + np.maximum(index, 0)], 0.0)
    return (best + index).reshape(*shape, width), count.reshape(*shape, width)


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
        start: the energy of a single clone, a `Histogram` or a `Density`. Each replicate draws its
            molecules from it, unless it has whole counts that add up to the population.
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
    require_zero_temperature(protocol, None, "simulate")
    rounds, replicates = whole("rounds", rounds), whole("replicates", replicates, 1)
    threads = _cores() if threads is None else whole("threads", threads, 1)
    size, kept = _size(protocol), histogram_rounds(rounds, histograms)
    lattice = make_lattice(protocol, start, spacing)
    first, sampled = _first_population(lattice, start, size)
    job = Job(
        seed=_seed(key),
        amplification=np.float64(protocol.amplification),
        size=np.float64(size),
        moves=tabulate(lattice, size * protocol.amplification),
        start=first,
        sampled=np.float64(sampled),
        rounds=rounds,
        histogram_rounds=np.pad(
            kept, (0, capacity(len(kept) + 1, 1024, 16) - len(kept)), constant_values=-1
        ),
        end_replicate=replicates,
    )
    time = np.append(np.arange(0, rounds, whole("every", every, 1)), rounds)
    output = _Output(replicates, time, rounds)
    stream = _run_in_threads(job, output, threads, progress)
    position, count = _unpack(stream, (replicates, len(kept)))

    top, step = lattice.atoms.top, lattice.grid.spacing
    threshold, mean, variance = output.trace
    arrays = {
        "time": time.astype(float),
        "threshold": top + step * threshold,
        "mean": top + step * mean,
        "variance": step**2 * variance,
        "histogram_time": kept.astype(float),
        "histogram_energy": top + step * position,
        "histogram_count": count,
    }
    return Trajectory(
        **jax.device_put(arrays), population=size, grid=lattice.grid, method="simulate"
    )
