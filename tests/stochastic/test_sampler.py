import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from stochastic._binomial import binomial, invert_normal, poisson, quantile
from stochastic._bits import normal, uniform, word_at
from stochastic._scalar import native

DRAWS = 400_000
SIGMAS = 4.5


@native
def _binomials(seed, n, q):
    return lax.map(lambda i: binomial(word_at(seed, i), n, q), jnp.arange(DRAWS))


def draw(n, q):
    return np.asarray(_binomials(np.uint64(7), np.float64(n), np.float64(q)))


def misfit(sample, law):
    """Pearson's χ² over about 40 classes, in standard errors above its mean."""
    edges = np.unique(law.ppf(special.ndtr(np.linspace(-3.7, 3.7, 40))))
    edges = edges[law.sf(edges) > 0]
    expected = len(sample) * np.diff(np.r_[0, law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    return stats.norm.isf(stats.chisquare(found, expected).pvalue)


@pytest.mark.parametrize(
    ("n", "q"),
    [
        (1, 0.5),
        (3, 0.1),
        (12, 0.5),
        (25, 0.239),
        (25, 0.241),
        (300, 0.4),
        (1999, 0.5),
        (2000, 0.05),
        (1e5, 9.9e-4),
        (1e6, 1e-9),
        (1e9, 0.3),
    ],
)
def test_binomial_law(n, q):
    assert misfit(draw(n, q), stats.binom(int(n), q)) < SIGMAS


def test_that_check_fails_on_a_plain_normal_and_on_a_one_percent_error():
    plain = np.rint(np.random.default_rng(0).normal(100, np.sqrt(95), DRAWS))
    assert misfit(plain, stats.binom(2000, 0.05)) > SIGMAS
    assert misfit(draw(25, 0.2424), stats.binom(25, 0.24)) > SIGMAS


@pytest.mark.parametrize("n", [1e20, 1e180, 1e300])
@pytest.mark.parametrize("mean", [0.01, 5, 30, 100, 1e4])
def test_rare_events_among_very_many(n, mean):
    assert misfit(draw(n, mean / n), stats.poisson(mean)) < SIGMAS


@pytest.mark.parametrize("n", [2.0**53, 1e20, 1e26])
def test_variance_beyond_the_exact_integers(n):
    z = (draw(n, 0.25) - 0.25 * n) / np.sqrt(n * 0.25 * 0.75)
    assert abs(z.mean()) < SIGMAS / np.sqrt(DRAWS)
    assert abs(z.var() - 1) < SIGMAS * np.sqrt(2 / DRAWS)


def test_degenerate_cases():
    for n, q in [(0, 0.3), (1e300, 0.0), (5, -0.0)]:
        assert not draw(n, q).any()
    assert np.all(draw(1e300, 0.5) == 5e299)
    assert poisson(np.uint64(1), jnp.float64(1e200)) == 1e200


@pytest.mark.parametrize("chance", [1e-8, 1e-12, 1e-16])
def test_rare_events_keep_their_chance(chance):
    """The event happens for the words below chance·2^64, and no others."""
    inside, outside = (np.uint64(chance * 2.0**64 * factor) for factor in (0.99, 1.01))
    n, q = jnp.float64(1000), jnp.float64(chance / 1000)
    assert (binomial(inside, n, q), binomial(outside, n, q)) == (1, 0)


def test_the_quantile_is_exact_wherever_it_is_sure():
    """Just either side of every step of the exact quantile function."""
    cases = []
    for n in [*range(12, 80), *np.geomspace(80, 1999, 25).round(), 2000, 1e4, 1e7]:
        for q in np.geomspace(6, n / 2 if n < 2000 else 99.9, 20) / n:
            k = np.arange(min(n, n * q + 12 * np.sqrt(n * q) + 20))
            below, above = stats.binom.cdf(k, n, q), stats.binom.sf(k, n, q)
            z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            cases += [
                np.c_[z + side * 1e-7, 0 * k + n, 0 * k + q, k + (side > 0)] for side in (-1, 1)
            ]
    cases = np.vstack(cases)
    z, n, q, exact = cases[abs(cases[:, 0]) < 9.5].T
    k, sure = jax.jit(quantile)(z, n, q)
    assert not np.any(sure & (k != exact))
    typical = np.flatnonzero(abs(z) < 4.5)[::37]
    np.testing.assert_array_equal(
        jax.vmap(invert_normal)(z[typical], n[typical], q[typical]), exact[typical]
    )
    assert quantile(np.linspace(-2, 2, 1000), 100.0, 0.3)[1].mean() > 0.98


@pytest.mark.parametrize(("n", "q"), [(2000, 0.05), (2000, 0.5), (1e9, 1e-7)])
def test_the_quantile_beats_a_plain_normal_where_it_is_not_exact(n, q):
    k = np.arange(np.floor(n * q) - 40, n * q + 40)
    for shift, expected in ((-1e-5, k), (1e-5, k + 1)):
        chance = stats.binom.cdf(k, n, q) + shift
        inside = (stats.binom.pmf(k, n, q) > 2e-5) & (stats.binom.pmf(k + 1, n, q) > 2e-5)
        np.testing.assert_array_equal(
            quantile(special.ndtri(chance[inside]), n, q)[0], expected[inside]
        )


def test_uniform_and_normal_variates():
    words = word_at(np.uint64(3), jnp.arange(4_000_000))
    z, u = np.asarray(jax.jit(normal)(words)), np.asarray(uniform(words))
    assert misfit(z, stats.norm) < SIGMAS
    assert misfit(u, stats.uniform) < SIGMAS
    assert abs(np.mean(z[1:] * z[:-1])) < SIGMAS / np.sqrt(len(z))
    assert int(word_at(np.uint64(0), 1)) == 0xE220A8397B1DCDAF  # SplitMix64's first output
