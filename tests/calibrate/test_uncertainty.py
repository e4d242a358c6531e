"""What a fit says about itself."""

import dataclasses

import jax
import numpy as np
import pytest

import calibrate
import diffusionbc as dbc
import stochastic
from scripts.coverage import coverage
from tests.oracles import paper


def simulate(protocol, rounds, replicates, seed=0):
    return stochastic.simulate(protocol, rounds, key=jax.random.key(seed), replicates=replicates)


@pytest.fixture(scope="module")
def data():
    return simulate(paper(2.0**50), 2000, 8)


@pytest.mark.verify
def test_the_intervals_hold_the_truth_90_to_99_times_in_100():
    held = coverage(range(150))
    share = np.vstack(list(held.values())).mean(axis=0)
    print(share, {name: rows.mean(axis=0) for name, rows in held.items()})  # for docs/fitting.md
    assert np.all((share >= 0.90) & (share <= 0.99))


def test_correlations_and_fixed_values(data):
    free, truth = calibrate.fit(data), dbc.front(paper())
    assert (free.describes_data, free.misfit < 5) == (True, True)
    assert free.correlation["alpha0"]["alpha0"] == pytest.approx(1)
    assert (
        0
        < free.correlation["alpha0"]["gamma"]
        == pytest.approx(free.correlation["gamma"]["alpha0"])
    )
    held = calibrate.fit(data, fixed={"gamma": truth.gamma})
    assert (held.gamma.value, held.gamma.error) == (pytest.approx(truth.gamma), 0)
    assert "gamma" not in held.correlation
    assert held.alpha0.error < free.alpha0.error
    with pytest.raises(dbc.InputError, match="one of: alpha0"):
        calibrate.fit(data, fixed={"beta": 1})


def test_another_law_renames_the_population_but_keeps_the_speed(data):
    one, other = (calibrate.fit(data, law=law) for law in ("kloster", "bdmm"))
    assert other.population_ratio.value < one.population_ratio.value / 10
    assert other.speed(2.0**50) == pytest.approx(one.speed(2.0**50), rel=0.03)


def test_gamma_is_not_identified_by_a_trace_alone():
    trace = dbc.iterate(paper(), 500, histograms=0)
    with pytest.warns(dbc.ValidityWarning) as caught:
        fit = calibrate.fit(dataclasses.replace(trace, variance=None, threshold=None))
    assert "do not identify γ" in " ".join(str(w.message) for w in caught)
    assert (fit.gamma.identified, fit.gamma.interval) == (False, (0, np.inf))


@pytest.mark.parametrize("rounds", [300, 2000])
def test_a_run_that_levels_off_is_flagged(rounds):
    run = dbc.iterate(dbc.Protocol(dbc.Mismatch(170, 0.01), 1.2), rounds, start=128.0, reach=48)
    with pytest.warns(dbc.ValidityWarning) as caught:
        assert not calibrate.fit(run).describes_data
    assert "levels off" in str(caught[0].message)


def test_a_change_of_protocol_is_flagged():
    run = dbc.iterate(paper(), 2000)
    with pytest.warns(dbc.ValidityWarning, match="does not describe the advance"):
        fit = calibrate.fit(
            dataclasses.replace(run, mean=run.mean - 0.01 * np.maximum(run.time - 1000, 0))
        )
    assert not fit.describes_data


def test_the_forecast_band_holds_the_future():
    future = dbc.iterate(paper(), 20_000).mean[np.arange(2000, 20_001, 400)]
    band = calibrate.forecast(
        calibrate.fit(dbc.iterate(paper(), 2000)), np.arange(2000, 20_001, 400)
    )
    assert np.all((band.low - 0.05 < future) & (future < band.high + 0.05))  # the lattice's ripple
    assert band.high[0] == band.low[0]
    assert 0 < band.high[-1] - band.low[-1] < 0.05 * (future[0] - future[-1])
    assert len(dbc.plot.forecast(band).lines) == 1


def test_protocols_collapse_with_the_known_excess_of_the_papers_law():
    def runs(mutation, factor, rounds):
        return [
            simulate(dbc.Protocol(mutation, factor, population=size), rounds, 16)
            for size in (1e6, 1e12)
        ]

    data = {
        "paper": runs(dbc.TwoStep(0.27, 0.89), 1.2, 6000),
        "strong": runs(dbc.TwoStep(0.2, 0.2), 2, 2000),
    }
    result = calibrate.fit_collapse(data)
    assert result.predicted["paper"] == pytest.approx(1.408, rel=0.03)
    low, high = result.excess.interval
    assert low < 2.8 < high
    assert 2 < result.excess.value < 4
    star, slowing, error = np.vstack(list(result.points.values())).T
    assert np.all(abs(slowing - result.curve(star * result.excess.value)) < 4 * error)
    assert len(dbc.plot.collapse(result).containers) == 2
