"""The compiled loop over rounds and replicates, and the records that it writes.

One call runs until its work is done or a buffer is full, and can be resumed from what it returns.
So every size but the window's is data, and one compiled program serves every run.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt64

from ._bits import Number, Word, uniform, word_at
from ._moves import STAY, Moves
from ._mutate import Pool, empty_pool, mutate
from ._round import Population, amplify, keep_best, moments
from ._scalar import BLOCK, Bins, Index, get, native, put, put_block
from ._thermal import exponential, fermi

ROUNDS_PER_CALL = 4096
COLUMNS = 4


class Job(NamedTuple):
    seed: UInt64[Any, "2"]
    cycles: Index  # of amplification and mutation in a round
    amplification: Number  # in one cycle
    sharpness: Number  # β times the width of a bin
    size: Number
    moves: Moves
    start: Population
    sampled: Number  # 1 if round 0 draws `size` molecules from `start`, 0 if it takes it as it is
    rounds: Index
    histogram_rounds: Int[Any, " histograms"]  # padded with −1
    end_replicate: Index


class Progress(NamedTuple):
    """The next cycle to run, and the population that it starts from."""

    replicate: Index
    cycle: Index
    next_histogram: Index
    population: Population


class Records(NamedTuple):
    trace: Float[Array, " trace"]  # threshold, mean, variance and size after each round
    rows: Index
    histograms: Float[Array, " stream"]  # for each: its first bin, its length, its counts
    used: Index


class _Space(NamedTuple):
    amplified: Bins
    scratch: Bins
    pool: Pool


def _copy(source: Bins, length: Index, target: Array, at: Index | int) -> Array:
    return lax.fori_loop(0, length, lambda i, out: put(out, at + i, get(source, i)), target)


def _restart_if(condition: Array, population: Population, start: Population) -> Population:
    count = _copy(start.counts, jnp.where(condition, start.length, 0), population.counts, 0)
    fields = zip(start[1:], population[1:], strict=True)
    return Population(count, *(jnp.where(condition, new, old) for new, old in fields))


def _select(
    rule: str, stream: Word, job: Job, size: Number, population: Population, space: _Space
) -> tuple[Population, _Space, Number]:
    origin, arriving, choosing = (
        population.best - job.moves.down,
        word_at(stream, 0),
        word_at(stream, 1),
    )
    if rule == "perfect":
        population, pool, threshold = keep_best(
            arriving, space.pool, size, population.counts, origin
        )
        return population, space._replace(pool=pool), threshold
    whole, pool, _ = keep_best(arriving, space.pool, jnp.inf, space.amplified, origin)
    if rule == "fermi":
        kept, threshold = fermi(choosing, whole, size, job.sharpness, population.counts)
        kept = kept._replace(best=jnp.where(kept.length > 0, kept.best, population.best))
        return kept, _Space(whole.counts, space.scratch, pool), threshold
    kept, threshold, *arrays = exponential(
        choosing, whole, size, job.sharpness, population.counts, space.scratch
    )
    return kept, _Space(arrays[0], arrays[1], pool), threshold


def _one_cycle(
    rule: str, job: Job, progress: Progress, space: _Space
) -> tuple[Population, _Space, Number]:
    """Cycle 0 samples the start, and moves nothing. Selection acts when a cycle ends a round."""
    opening = progress.cycle == 0
    stream = word_at(word_at(job.seed[0], progress.replicate) ^ job.seed[1], progress.cycle)
    rounding, copying, moving, selecting = (word_at(stream, step) for step in range(4))
    population = _restart_if(opening, progress.population, job.start)
    moves = job.moves._replace(first=jnp.where(opening, STAY, job.moves.first))

    mean = (job.amplification - 1) * population.total
    copies = jnp.floor(mean) + (uniform(rounding) <= mean - jnp.floor(mean))
    copies = jnp.where(opening, job.sampled * job.size, copies)
    originals = jnp.where(opening, 1 - job.sampled, 1.0)
    size = jnp.where(opening | (progress.cycle % job.cycles > 0), jnp.inf, job.size)

    amplified = amplify(copying, population, space.amplified, copies, originals)
    pool = mutate(moving, amplified, population.length, population.best, space.pool, moves)
    return _select(rule, selecting, job, size, population, _Space(amplified, space.scratch, pool))


def _record(
    records: Records, population: Population, threshold: Number, ended: Array, histogram: Array
) -> Records:
    row = jnp.stack([threshold, *moments(population), population.total])
    trace = put_block(records.trace, COLUMNS * records.rows, row)
    header = jnp.stack([population.best, population.length]).astype(float)
    length = jnp.where(histogram, population.length, 0)
    stream = put_block(records.histograms, records.used, header)
    stream = _copy(population.counts, length, stream, records.used + 2)
    return Records(
        trace, records.rows + ended, stream, records.used + jnp.where(histogram, length + 2, 0)
    )


def margin(moves: Moves) -> int:
    """The free bins that a round needs beyond the population."""
    return moves.span + 2 * BLOCK


def _advance(rule: str, job: Job, progress: Progress) -> tuple[Progress, Records]:
    window = len(job.start.counts)

    def has_room(state: tuple[Progress, Records, _Space]) -> Array:
        progress, records, _ = state
        return (
            (progress.replicate < job.end_replicate)
            & (records.rows < ROUNDS_PER_CALL)
            & (records.used + window + 2 <= len(records.histograms))
            & (progress.population.length + margin(job.moves) <= window)
        )

    def step(state: tuple[Progress, Records, _Space]) -> tuple[Progress, Records, _Space]:
        progress, records, space = state
        population, space, threshold = _one_cycle(rule, job, progress, space)
        histogram = (
            get(job.histogram_rounds, progress.next_histogram) * job.cycles == progress.cycle
        )
        last, ended = progress.cycle == job.rounds * job.cycles, progress.cycle % job.cycles == 0
        progress = Progress(
            progress.replicate + last,
            jnp.where(last, 0, progress.cycle + 1),
            jnp.where(last, 0, progress.next_histogram + histogram),
            population,
        )
        return progress, _record(records, population, threshold, ended, histogram), space

    zero = jnp.zeros((), int)
    records = Records(jnp.zeros(COLUMNS * ROUNDS_PER_CALL), zero, jnp.zeros(8 * window), zero)
    space = _Space(jnp.zeros(window), jnp.zeros(window), empty_pool(window))
    return lax.while_loop(has_room, step, (progress, records, space))[:2]


@functools.cache
def advancer(rule: str) -> Callable[[Job, Progress], tuple[Progress, Records]]:
    """The compiled loop for a selection rule: "perfect", "fermi" or "exponential"."""
    return native(functools.partial(_advance, rule))
