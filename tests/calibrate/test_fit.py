import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import calibrate
import diffusionbc as dbc
import stochastic
from tests.oracles import paper

OTHERS = [
    dbc.Protocol(dbc.TwoStep(0.05, 0.5, 0.01), 2),
    dbc.Protocol(dbc.GaussianEffects(0.5, 0.5, 1), 2),
]


def simulate(size, rounds=2000, replicates=32, seed=0):
    return stochastic.simulate(paper(size), rounds, key=jax.random.key(seed), replicates=replicates)


def check(fit, protocol, alpha, gamma):
    """Within these relative errors, and within 4 of the fit's own standard errors."""
    truth = dbc.front(protocol)
    assert fit.converged
    assert fit.alpha0.value == pytest.approx(truth.alpha0, rel=alpha)
    assert fit.gamma.value == pytest.approx(truth.gamma, rel=gamma)
    for name in ("alpha0", "gamma", "c0"):
        found = getattr(fit, name)
        assert abs(found.value - getattr(truth, name)) < 4 * found.error
        assert found.interval[0] < found.value < found.interval[1]


@pytest.mark.parametrize("protocol", [paper(), *OTHERS])
def test_mean_field(protocol):
    fit = calibrate.fit(dbc.iterate(protocol, 2000, start=5.0))
    check(fit, protocol, 0.01, 0.03)
    assert fit.gamma.error < 0.03 * fit.gamma.value
    assert fit.effective_population.value == np.inf
    assert fit.speed(np.inf) == fit.front.c0


def test_a_broad_start():
    start = dbc.Histogram(np.arange(41), stats.binom.pmf(np.arange(41), 40, 0.75))
    check(calibrate.fit(dbc.iterate(paper(), 2000, start=start)), paper(), 0.01, 0.03)


@pytest.mark.parametrize(
    "solve", [dbc.solve_boundary, pytest.param(dbc.solve_ceiling, marks=pytest.mark.verify)]
)
def test_the_equations_own_solution(solve):
    data = solve(dbc.front(paper()), np.linspace(0, 2000, 201))
    check(calibrate.fit(data), paper(), 0.003, 0.02)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.verify) for s in range(1, 11))]
)
def test_replicates_of_a_large_population(seed):
    fit = calibrate.fit(simulate(2.0**100, seed=seed))
    check(fit, paper(), 0.02, 0.10)
    assert fit.alpha0.interval[1] / fit.alpha0.value < 1.03
    assert fit.gamma.interval[1] / fit.gamma.value < 1.15
    assert fit.effective_population.interval[0] < 2.0**101 < fit.effective_population.interval[1]


def test_several_populations_give_the_known_effective_population():
    """Under the paper's law, the reference speeds mean 2.4 to 3.2 times its N*/N of 1.41."""
    fit = calibrate.fit([simulate(2.0**power, 8000, 16) for power in (20, 50)])
    check(fit, paper(), 0.02, 0.15)
    low, high = fit.population_ratio.interval
    assert 0.5 < low < 3.9 < high < 20
    assert fit.effective_population.value == pytest.approx(2.0**50 * fit.population_ratio.value)
    assert fit.speed(2.0**30) == pytest.approx(-0.000451, abs=4e-4)


def test_a_cutoff_that_the_run_never_reaches_is_not_identified():
    fit = calibrate.fit(simulate(2.0**600, 1000, 2))
    assert fit.effective_population.error == np.inf
    assert "effective population" in fit.notes[-1]


def test_short_runs_are_flagged():
    with pytest.warns(dbc.ValidityWarning) as caught:
        calibrate.fit(dbc.iterate(paper(), 30, histograms=0))
    assert "do not identify γ" in " ".join(str(w.message) for w in caught)
    with pytest.raises(dbc.InputError, match="longer"):
        calibrate.fit(dbc.iterate(paper(), 3))


def test_measured_speed_of_a_random_walk():
    steps = np.random.default_rng(0).normal(0.3, 1, (400, 1001))
    walk = dataclasses.replace(dbc.iterate(paper(), 1000), mean=steps.cumsum(axis=1))
    found = calibrate.measure_speed(walk)
    assert found.error == pytest.approx(1 / np.sqrt(400 * 500), rel=4 / np.sqrt(2 * 400))
    assert abs(found.value - 0.3) < 4 * found.error
    with pytest.warns(dbc.ValidityWarning, match="settles"):
        calibrate.measure_speed(simulate(2.0**100, 200, 4), front=dbc.front(paper()))
