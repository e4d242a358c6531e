import jax
import numpy as np
import pytest

import calibrate
import diffusionbc as dbc
import stochastic
from calibrate._fields import with_fields
from tests.oracles import paper

STRONG = dbc.Protocol(dbc.TwoStep(0.05, 0.5), 2.0)


def rounds_to(protocol):
    mean = np.asarray(dbc.iterate(protocol, 60).mean)
    return np.interp(10, -mean, np.arange(61))


@pytest.mark.parametrize(
    ("protocol", "options", "plain"),
    [
        (paper(), {"outcome": "c0"}, lambda p: dbc.front(p).c0),
        (paper(1e9), {"outcome": "speed"}, dbc.speed),
        (STRONG, {"outcome": "energy", "rounds": 60}, lambda p: dbc.iterate(p, 60).mean[-1]),
        (STRONG, {"outcome": "rounds", "rounds": 60, "target": -10}, rounds_to),
        (
            dbc.Protocol(dbc.Mismatch(170, 0.01), 2),
            {"outcome": "equilibrium"},
            lambda p: dbc.equilibrium(p).estimate * p.mutation.step,
        ),
    ],
)
def test_against_finite_differences(protocol, options, plain):
    table = calibrate.sensitivity(protocol, **options).to_dataframe()
    assert "amplification" in table.index
    for name, row in table.iterrows():
        ahead, behind = (
            plain(with_fields(protocol, {name: row["value"] * np.exp(d)})) for d in (1e-7, -1e-7)
        )
        assert row["elasticity"] == pytest.approx(
            float((ahead - behind) / 2e-7 / plain(protocol)), rel=1e-4
        )
        assert row["derivative"] == pytest.approx(row["elasticity"] * row["outcome"] / row["value"])


def test_a_grid_is_its_points():
    grid = calibrate.sensitivity(
        paper(1e9), "speed", grid={"amplification": [1.5, 2, 3], "population": [1e6, 1e20]}
    )
    point = calibrate.sensitivity(dbc.Protocol(dbc.TwoStep(0.27, 0.89), 3, population=1e6), "speed")
    np.testing.assert_allclose(
        grid["derivative"].sel(amplification=3, population=1e6), point["derivative"]
    )
    assert len(dbc.plot.sensitivity(grid.isel(population=0)).lines) == 5
    with pytest.raises(dbc.InputError, match="above 1"):
        calibrate.sensitivity(paper(), grid={"amplification": [2, 0.5]})


def test_the_mutation_that_drives_the_measured_table(crp_effects):
    result = calibrate.sensitivity(
        dbc.Protocol(dbc.read_effects(crp_effects), 4), parameters=["rates"]
    )
    assert result["elasticity"].idxmax() == "rates[T21A]"
    assert dbc.plot.sensitivity(result).get_yticklabels()[0].get_text() == "rates[T21A]"


def test_the_sensitivity_of_a_finite_speed_against_simulation():
    """To N, which only the finite-population law sees: within 4 standard errors, and not 0."""

    def speed(size):
        protocol = dbc.Protocol(dbc.TwoStep(0.27, 0.89), 4, population=size)
        run = stochastic.simulate(protocol, 8000, key=jax.random.key(0), replicates=32, every=100)
        return calibrate.measure_speed(run, skip=0.05)

    small, large = speed(4000), speed(25_000)
    found, error = (
        (large.value - small.value) / np.log(6.25),
        np.hypot(large.error, small.error) / np.log(6.25),
    )
    row = calibrate.sensitivity(
        dbc.Protocol(dbc.TwoStep(0.27, 0.89), 4, population=1e4), "speed"
    ).sel(parameter="population")
    assert abs(1e4 * row["derivative"] - found) < 4 * error < 0.15 * abs(found)


def test_a_target_out_of_reach_is_an_error():
    with pytest.raises(dbc.InputError, match="reach it within 60"):
        calibrate.sensitivity(STRONG, "rounds", rounds=60, target=-1e3)
