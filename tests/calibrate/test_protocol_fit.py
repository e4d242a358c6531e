import jax
import numpy as np
import pytest

import calibrate
import diffusionbc as dbc
import stochastic

TRUTH = {"beneficial": 0.27, "deleterious": 0.89, "temperature": 1.0}
PROTOCOL = dbc.Protocol(dbc.TwoStep(0.27, 0.89), 2, 1.0, 1e12)
GUESS = dbc.Protocol(dbc.TwoStep(0.1, 0.4), 2, 2.0)


def reads(seed, depth=1e5, replicates=1):
    run = stochastic.simulate(PROTOCOL, 10, key=jax.random.key(seed), replicates=replicates)
    return stochastic.sample_reads(run, depth, key=jax.random.key(1000 + seed))


def test_ten_rounds_of_reads_give_both_rates_and_the_temperature():
    data = reads(0)
    assert np.all(data.histogram_count.sum(axis=-1) == 1e5)
    fit = calibrate.fit_protocol(data, GUESS, list(TRUTH))
    assert fit.converged and fit.describes_data and 0.6 < fit.misfit < 1.5
    for name, value in TRUTH.items():
        assert fit[name].value == pytest.approx(value, rel=0.05)
        assert abs(fit[name].value - value) < 4 * fit[name].error < 0.05 * value
    assert fit.protocol.temperature == pytest.approx(fit["temperature"].value)

    band, future = (
        calibrate.forecast(fit, [10, 20]),
        dbc.iterate(PROTOCOL, 20).mean[np.array([10, 20])],
    )
    assert np.all(abs(band.mean - future) < band.high - band.low)
    assert np.all(band.high - band.low < 0.2)


def test_a_wrong_protocol_is_flagged():
    with pytest.warns(dbc.ValidityWarning, match="does not describe"):
        fit = calibrate.fit_protocol(reads(0), dbc.Protocol(GUESS.mutation, 3, 2.0), list(TRUTH))
    assert not fit.describes_data


@pytest.mark.verify
def test_the_errors_are_the_real_scatter():
    """30 data sets: each z has a mean square of 1, to within 4 standard errors of 0.26."""
    fields, true = [*TRUTH, "amplification"], np.array([*TRUTH.values(), 2])
    fits = [calibrate.fit_protocol(reads(seed, 1e4), PROTOCOL, fields) for seed in range(30)]
    z = np.array(
        [
            (np.array([fit[n].value for n in fields]) - true) / [fit[n].error for n in fields]
            for fit in fits
        ]
    )
    assert np.all(((z**2).mean(axis=0) > 0.3) & ((z**2).mean(axis=0) < 2.04))


@pytest.mark.verify
@pytest.mark.parametrize(
    ("truth", "guess", "field", "start"),
    [
        (dbc.Mismatch(30, 0.02), dbc.Mismatch(30, 0.005), "rate", dbc.RandomLibrary()),
        (dbc.GaussianEffects(0.5, 0.4, 1), dbc.GaussianEffects(0.5, 0.1, 1), "mean", 0.0),
    ],
)
def test_other_models_at_zero_temperature(truth, guess, field, start):
    data = stochastic.sample_reads(
        dbc.iterate(dbc.Protocol(truth, 3), 6, start=start), 1e5, key=jax.random.key(0)
    )
    found = calibrate.fit_protocol(data, dbc.Protocol(guess, 3), [field], start=start)[field]
    assert abs(found.value - getattr(truth, field)) < 4 * found.error < 0.2 * found.value


@pytest.mark.parametrize(
    ("fields", "message"),
    [(["beta"], "no field 'beta'"), (["population"], "cannot fit"), ([], "no field")],
)
def test_bad_fields(fields, message):
    with pytest.raises(dbc.InputError, match=message):
        calibrate.fit_protocol(reads(0), GUESS, fields)
