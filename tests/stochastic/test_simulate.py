import re
import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calibrate
import diffusionbc as dbc
import stochastic
from stochastic import _driver
from tests.oracles import SPEEDS, molecules, paper, two_sample_misfit, two_step_kernel

SIGMAS = 4.0


def simulate(protocol, rounds, replicates=1, seed=0, **options):
    return stochastic.simulate(
        protocol, rounds, key=jax.random.key(seed), replicates=replicates, **options
    )


def speed_misfit(row, rounds, bias=1.0):
    size, factor, beneficial, deleterious, expected, error = row
    protocol = dbc.Protocol(dbc.TwoStep(bias * beneficial, deleterious), factor, population=size)
    found = calibrate.measure_speed(simulate(protocol, rounds, 32, every=100), skip=5000 / rounds)
    return abs(found.value - expected) / np.hypot(error, found.error)


@pytest.mark.parametrize("rounds", [20_000, pytest.param(400_000, marks=pytest.mark.verify)])
@pytest.mark.parametrize("row", SPEEDS)
def test_reference_speeds(row, rounds):
    assert speed_misfit(row, rounds) < SIGMAS


def test_that_check_fails_on_a_wrong_rate():
    assert speed_misfit(SPEEDS[3], 20_000, bias=1.005) > SIGMAS


def distribution_misfit(size, factor, replicates, bias=1.0):
    """The worst of four statistics of the final population, in standard errors."""
    effects, rates = [-2, -1, 1], np.array([0.02, 0.25, 0.9])
    plain = molecules(np.random.default_rng(1), effects, rates, factor, size, 6, replicates)
    protocol = dbc.Protocol(
        dbc.EffectTable(effects, rates), 1 + bias * (factor - 1), population=size
    )
    result = simulate(protocol, 6, replicates, histograms=1)
    energy, count = (
        np.asarray(result.histogram_energy)[:, 0],
        np.asarray(result.histogram_count)[:, 0],
    )
    pairs = [
        (result.mean[:, -1], plain.mean(axis=1)),
        (result.variance[:, -1], plain.var(axis=1)),
        (np.where(count > 0, energy, np.inf).min(axis=1), plain[:, 0]),
        (count[:, -1], (plain == plain[:, -1:]).sum(axis=1)),
    ]
    return two_sample_misfit(pairs)


@pytest.mark.parametrize("scale", [1, pytest.param(10, marks=pytest.mark.verify)])
@pytest.mark.parametrize(
    ("size", "factor", "replicates"),
    [(1, 1.3, 30_000), (2, 3.0, 30_000), (7, 1.5, 30_000), (60, 1.27, 20_000), (500, 2.0, 4000)],
)
def test_whole_distributions_match_single_molecules(size, factor, replicates, scale):
    assert distribution_misfit(size, factor, scale * replicates) < SIGMAS


def test_that_check_fails_on_a_wrong_amplification():
    assert distribution_misfit(7, 1.5, 30_000, bias=1.05) > SIGMAS


@pytest.mark.parametrize("size", [5e3, 1e6, 1e8, 1e20, 1e26])
def test_one_round_has_the_multinomials_covariance(size):
    replicates, moves = 20_000, np.arange(-5, 1)
    result = simulate(paper(size), 1, replicates, histograms=[1])
    energy, count = (
        np.asarray(result.histogram_energy)[:, 0],
        np.asarray(result.histogram_count)[:, 0],
    )
    found = np.array([(count * (energy == move)).sum(axis=1) for move in moves])
    chance = two_step_kernel(0.27, 0.89)[40 + moves]
    z = (found - 1.2 * size * chance[:, None]) / np.sqrt(1.2 * size * chance)[:, None]
    expected = np.eye(6) - np.sqrt(np.outer(chance, chance))
    error = np.sqrt((2 + 1 / (1.2 * size * chance)) / replicates)
    assert np.all(abs(np.cov(z) - expected) < SIGMAS * np.maximum.outer(error, error))
    if size < 1e22:  # beyond that, the last digits of the chances exceed the noise
        assert np.all(abs(z.mean(axis=1)) < SIGMAS / np.sqrt(replicates))


def test_amplification_draws_with_replacement():
    """Without mutation the better bin just grows, by a binomial number of copies."""
    size, replicates = 1e18, 20_000
    protocol = dbc.Protocol(dbc.TwoStep(0, 0), 1.5, population=size)
    start = dbc.Histogram([0, 1], [0.25 * size, 0.75 * size])
    best = np.asarray(
        simulate(protocol, 1, replicates, start=start, histograms=[1]).histogram_count
    )[:, 0, 0]
    z = (best - 0.375 * size) / np.sqrt(0.5 * size * 0.25 * 0.75)
    assert abs(z.mean()) < SIGMAS / np.sqrt(replicates)
    assert abs(z.var() - 1) < SIGMAS * np.sqrt(2 / replicates)


@pytest.mark.parametrize("size", [1e180, 1e300])
def test_the_leading_molecules_of_a_huge_population(size):
    result = simulate(paper(size), 1, 4000, histograms=[1])
    energy, count = (
        np.asarray(result.histogram_energy)[:, 0],
        np.asarray(result.histogram_count)[:, 0],
    )
    mean = np.exp(np.log(1.2 * size) + np.log(np.maximum(two_step_kernel(0.27, 0.89, 150), 1e-320)))
    for move in np.flatnonzero((mean[:150] > 0.01) & (mean[:150] < 1e6)):
        found = (count * (energy == move - 150)).sum(axis=1)
        assert abs(found.mean() - mean[move]) < SIGMAS * np.sqrt(mean[move] / 4000)


@pytest.mark.parametrize("mutation", [dbc.TwoStep(0.27, 0.89), dbc.GaussianEffects(0.5, 0.5, 1.0)])
def test_a_huge_population_follows_the_mean_field(mutation):
    protocol, start = (
        dbc.Protocol(mutation, 1.2, population=1e300),
        dbc.Histogram([2, 5], [0.3, 0.7]),
    )
    result, exact = simulate(protocol, 150, start=start), dbc.iterate(protocol, 150, start=start)
    for field in ("threshold", "mean", "variance"):
        np.testing.assert_allclose(getattr(result, field)[0], getattr(exact, field), atol=1e-9)


@given(
    st.sampled_from([1, 2, 17, 1e3, 2.0**24, 1e12, 1e40, 1e300]),
    st.sampled_from([1.001, 1.5, 10.0, 1e6]),
    st.sampled_from([0.0, 1e-9, 0.3, 3.0]),
    st.sampled_from([0.0, 1e-6, 1.0, 20.0]),
)
def test_every_round_keeps_n_whole_molecules(size, factor, beneficial, deleterious):
    protocol = dbc.Protocol(dbc.TwoStep(beneficial, deleterious), factor, population=size)
    result = simulate(protocol, 12, 3)
    energy, count = np.asarray(result.histogram_energy), np.asarray(result.histogram_count)
    np.testing.assert_allclose(count.sum(axis=-1), size, rtol=1e-13)
    assert np.all((count >= 0) & (count == np.rint(count)))
    np.testing.assert_allclose((count / size * energy).sum(axis=-1), result.mean, atol=1e-10)
    assert np.all(abs(result.threshold - energy[..., -1]) <= 0.5)


def test_a_replicate_depends_only_on_the_key_and_its_number():
    many = simulate(paper(2**30), 5000, 5)
    few = simulate(paper(2**30), 4500, 3, threads=1, every=500, histograms=0)
    np.testing.assert_array_equal(few.mean, many.mean[:3, :4501:500])
    assert len(np.unique(many.mean[:, -1])) == 5
    assert simulate(paper(2**30), 5000, seed=1).mean[0, -1] not in many.mean[:, -1]
    legacy = stochastic.simulate(paper(2**30), 5000, key=jax.random.PRNGKey(0))
    np.testing.assert_array_equal(legacy.threshold[0], many.threshold[0])


def test_the_window_grows_without_changing_the_result(monkeypatch):
    wide = simulate(paper(2.0**200), 300, 3)
    monkeypatch.setattr(_driver, "_LEAST_WINDOW", 256)
    np.testing.assert_array_equal(
        simulate(paper(2.0**200), 300, 3).histogram_count, wide.histogram_count
    )


def test_starts():
    exact = simulate(paper(10), 0, 4, start=dbc.Histogram([3, 1], [6, 4]))
    np.testing.assert_array_equal(exact.histogram_count[:, 0], [[4, 0, 6]] * 4)
    drawn = simulate(paper(100), 0, 5000, start=dbc.Density(stats.norm.pdf, 9.0), histograms=0)
    assert abs(drawn.mean.mean()) < SIGMAS * 0.1 / np.sqrt(5000)
    assert abs(100 * drawn.mean.var() - 1) < SIGMAS * np.sqrt(2 / 5000)
    with pytest.warns(dbc.ValidityWarning, match="3 whole molecules"):
        simulate(paper(3.16), 1)


def test_memory_is_flat_in_the_rounds():
    def peak(rounds):
        tracemalloc.start()
        simulate(paper(10), rounds, every=rounds // 10)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(100)
    assert peak(500_000) < 1.5 * peak(20_000)


@pytest.mark.parametrize("rule", ["perfect", "fermi", "exponential"])
def test_the_loop_is_one_native_call_that_copies_no_window(monkeypatch, rule):
    """A new XLA could undo either, and make the simulator many times slower."""
    programs, advance = [], _driver.advancer(rule)

    def spy(*arguments):
        programs.append(advance.lower(*arguments).compile().as_text())
        return advance(*arguments)

    monkeypatch.setattr(_driver, "advancer", lambda _: spy)
    simulate(paper(10), 1)
    loops, entry = programs[0].split("\nENTRY")
    assert 'xla_cpu_small_call="true"' in entry
    assert " while(" not in entry
    bodies = [
        part for part in loops.split("\n\n") if part.lstrip().startswith(("%wide", "%region"))
    ]
    assert bodies
    assert not re.search(r"f64\[\d{4,}\]\S* copy\(", "".join(bodies))
