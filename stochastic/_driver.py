"""The host's side of a simulation: threads, the window's growth, and unpacking the records."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from diffusionbc._tracing import capacity
from diffusionbc.solvers._lattice import require_bins

from ._engine import COLUMNS, Job, Progress, advancer, margin
from ._round import Population

_LEAST_WINDOW = 4096


def _widened(population: Population, window: int) -> Population:
    count = np.asarray(population.counts)
    numbers = np.int64, np.int64, np.float64, np.int64
    fields = (kind(x) for kind, x in zip(numbers, population[1:], strict=True))
    return Population(np.pad(count, (0, window - len(count))), *fields)


class Output:
    """The arrays of the result. Threads fill separate replicates."""

    def __init__(self, replicates: int, time: np.ndarray, rounds: int) -> None:
        self.time, self.period = time, rounds + 1
        self.living = np.zeros((replicates, COLUMNS))
        self.trace = np.empty((COLUMNS, replicates, len(time)))

    def _holding_last(self, replicate: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """An extinct replicate keeps the values that it last had, with a size of 0."""
        alive = np.append(True, rows[:, -1] > 0)
        latest = np.maximum.accumulate(np.arange(len(alive)) * alive)[1:]
        return np.c_[np.vstack([self.living[replicate[0]], rows])[latest, :-1], rows[:, -1]]

    def store(self, first: int, rows: np.ndarray) -> None:
        replicate, round_ = np.divmod(first + np.arange(len(rows)), self.period)
        if not rows[:, -1].all():
            rows = self._holding_last(replicate, rows)
        self.living[replicate[-1:]] = rows[-1:]
        column = np.searchsorted(self.time, round_)
        wanted = self.time[column] == round_
        self.trace[:, replicate[wanted], column[wanted]] = rows[wanted].T


def _run(
    rule: str, job: Job, replicates: range, output: Output, report: Callable[[int], bool]
) -> list:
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
        progress, records = advancer(rule)(on_device, progress)
        rows = np.asarray(records.trace).reshape(-1, COLUMNS)[: int(records.rows)]
        output.store(done, rows)
        streams.append(np.array(np.asarray(records.histograms)[: int(records.used)]))
        done += len(rows)
        if not report(len(rows)):
            break
    return streams


def run_in_threads(
    rule: str, job: Job, output: Output, threads: int, progress: Callable[[int], object] | None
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
            return _run(rule, job, range(*ends), output, report)

    with ThreadPoolExecutor(len(cuts) - 1) as pool:
        try:
            parts = list(pool.map(work, itertools.pairwise(cuts)))
        finally:
            cancelled.set()
    return np.concatenate([stream for part in parts for stream in part])


def unpack(stream: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Histogram records as positions and counts, with empty bins added on the leading side."""
    starts, at = [], 0
    while at < len(stream):
        starts.append(at + 2)
        at += 2 + int(stream[at + 1])
    start = np.array(starts, dtype=int)[:, None]
    best, length = stream[start - 2], stream[start - 1].astype(int)
    width = length.max(initial=1 if len(start) else 0)
    index = np.arange(width) - (width - length)
    count = np.where(
        index >= 0, stream[np.minimum(start + np.maximum(index, 0), len(stream) - 1)], 0.0
    )
    return (best + index).reshape(*shape, width), count.reshape(*shape, width)
