"""The compiled loop over rounds and replicates, and the records that it writes.

One call runs until its work is done or a buffer is full, and can be resumed from what it returns.
So every size but the window's is data, and one compiled program serves every run.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt64

from ._bits import Number, uniform, word_at
from ._moves import STAY, Moves
from ._mutate import Pool, empty_pool, mutate
from ._round import Population, amplify, moments, select
from ._scalar import BLOCK, Bins, Index, get, native, put, put_block

ROUNDS_PER_CALL = 4096


class Job(NamedTuple):
    seed: UInt64[Any, "2"]
    amplification: Number
    size: Number
    moves: Moves
    start: Population
    sampled: Number  # 1 if round 0 draws `size` molecules from `start`, 0 if it takes it as it is
    rounds: Index
    histogram_rounds: Int[Any, " histograms"]  # padded with −1
    end_replicate: Index


class Progress(NamedTuple):
    """The next round to run, and the population that it starts from."""

    replicate: Index
    round_: Index
    next_histogram: Index
    population: Population


class Records(NamedTuple):
    trace: Float[Array, " trace"]  # threshold, mean and variance, in bins, after each round
    rows: Index
    histograms: Float[Array, " stream"]  # for each: its first bin, its length, its counts
    used: Index


class _Space(NamedTuple):
    amplified: Bins
    pool: Pool


def _copy(source: Bins, length: Index, target: Array, at: Index | int) -> Array:
    return lax.fori_loop(0, length, lambda i, out: put(out, at + i, get(source, i)), target)


def _restart_if(condition: Array, population: Population, start: Population) -> Population:
    count = _copy(start.counts, jnp.where(condition, start.length, 0), population.counts, 0)
    fields = zip(start[1:], population[1:], strict=True)
    return Population(count, *(jnp.where(condition, new, old) for new, old in fields))


def _one_round(job: Job, progress: Progress, space: _Space) -> tuple[Population, _Space, Number]:
    """Round 0 samples the start, and moves nothing."""
    opening = progress.round_ == 0
    stream = word_at(word_at(job.seed[0], progress.replicate) ^ job.seed[1], progress.round_)
    rounding, copying, moving, arriving = (word_at(stream, step) for step in range(4))
    population = _restart_if(opening, progress.population, job.start)
    moves = job.moves._replace(first=jnp.where(opening, STAY, job.moves.first))

    mean = (job.amplification - 1) * population.total
    copies = jnp.floor(mean) + (uniform(rounding) <= mean - jnp.floor(mean))
    copies = jnp.where(opening, job.sampled * job.size, copies)
    originals = jnp.where(opening, 1 - job.sampled, 1.0)

    amplified = amplify(copying, population, space.amplified, copies, originals)
    pool = mutate(moving, amplified, population.length, space.pool, moves)
    population, pool, share = select(arriving, population, pool, job.size, moves.down)
    return population, _Space(amplified, pool), share


def _record(records: Records, population: Population, share: Number, histogram: Array) -> Records:
    threshold = population.best + population.length - 1.5 + share
    trace = put_block(records.trace, 3 * records.rows, jnp.stack([threshold, *moments(population)]))
    header = jnp.stack([population.best, population.length]).astype(float)
    length = jnp.where(histogram, population.length, 0)
    stream = put_block(records.histograms, records.used, header)
    stream = _copy(population.counts, length, stream, records.used + 2)
    return Records(
        trace, records.rows + 1, stream, records.used + jnp.where(histogram, length + 2, 0)
    )


def margin(moves: Moves) -> int:
    """The free bins that a round needs beyond the population."""
    return moves.span + 2 * BLOCK


@native
def advance(job: Job, progress: Progress) -> tuple[Progress, Records]:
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
        population, space, share = _one_round(job, progress, space)
        histogram = get(job.histogram_rounds, progress.next_histogram) == progress.round_
        last = progress.round_ == job.rounds
        progress = Progress(
            progress.replicate + last,
            jnp.where(last, 0, progress.round_ + 1),
            jnp.where(last, 0, progress.next_histogram + histogram),
            population,
        )
        return progress, _record(records, population, share, histogram), space

    zero = jnp.zeros((), int)
    records = Records(jnp.zeros(3 * ROUNDS_PER_CALL), zero, jnp.zeros(8 * window), zero)
    space = _Space(jnp.zeros(window), empty_pool(window))
    return lax.while_loop(has_room, step, (progress, records, space))[:2]
