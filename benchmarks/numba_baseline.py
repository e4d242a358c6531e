"""The paper's histogram scheme in Numba, for two-step mutations at zero temperature.

It takes the shortcuts that a careful user would: normal draws for large means, no noise above
1e30, and no draws for molecules that are already three bins past the threshold.
"""

import numba
import numpy as np
from jaxtyping import Float
from scipy import stats

Values = Float[np.ndarray, " n"]
_PAST_THRESHOLD = 3


def _continuation(rate: float) -> Values:
    """P(another mutation | j so far), until the Poisson law falls below e^(−100)."""
    j = np.arange(np.flatnonzero(stats.poisson.logpmf(np.arange(500), rate) > -100)[-1] + 1)
    return np.append((stats.poisson.sf(j, rate) / stats.poisson.sf(j - 1, rate))[:-1], 0.0)


@numba.njit(inline="always")
def _thin(rng: np.random.Generator, n: float, p: float) -> float:
    rare = p if p <= 0.5 else 1 - p
    drawn = n * rare
    if drawn <= 0:
        drawn = 0.0
    elif drawn >= 100 and n >= 2000:
        if drawn <= 1e30:
            drawn = np.rint(drawn + rng.standard_normal() * np.sqrt(drawn - drawn * rare))
    elif n < 1e9:
        drawn = float(rng.binomial(int(n), rare))
    else:
        drawn = float(rng.poisson(drawn))
    return drawn if p <= 0.5 else n - drawn


@numba.njit(nogil=True)
def _means(
    rng: np.random.Generator, size: float, factor: float, gain: Values, loss: Values, rounds: int
) -> Values:
    pad = len(gain)
    kept, gained, pool = np.zeros(8192), np.zeros(8192), np.zeros(8192)
    kept[0], length, best = size, 1, 0
    means = np.empty(rounds)
    for t in range(rounds):
        end = pad + length + _PAST_THRESHOLD
        gained[:end] = 0
        pool[:end] = 0
        copies, others = np.rint((factor - 1) * size), size
        for i in range(length):
            new = copies if i == length - 1 else _thin(rng, copies, min(kept[i] / others, 1.0))
            copies, others, n = copies - new, others - kept[i], kept[i] + new
            for j in range(pad):
                onward = _thin(rng, n, gain[j])
                gained[pad + i - j] += n - onward
                n = onward
                if n == 0:
                    break
        for i in range(pad + length):
            n, to = gained[i], i
            while n > 0:
                onward = _thin(rng, n, loss[to - i]) if to < end - 1 else 0.0
                pool[to] += n - onward
                n, to = onward, to + 1

        first = 0
        while pool[first] == 0:
            first += 1
        best += first - pad
        room, length, depth = size, 0, 0.0
        while room > 0:
            kept[length] = min(pool[first + length], room)
            room -= kept[length]
            depth += kept[length] / size * length
            length += 1
        means[t] = best + depth
    return means


def simulate(
    size: float, factor: float, beneficial: float, deleterious: float, rounds: int, seed: int = 0
) -> Values:
    """The mean energy after each round, from a clone at 0."""
    tables = _continuation(beneficial), _continuation(deleterious)
    return _means(np.random.default_rng(seed), float(size), factor, *tables, rounds)
