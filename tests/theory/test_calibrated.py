"""The calibrated speed law, on simulations that its fit never saw."""

import numpy as np
import pytest

import diffusionbc as dbc
from diffusionbc.theory._calibrated import FITTED
from scripts import speed_law_data, speed_law_fit
from tests.oracles import SPEEDS, paper


@pytest.mark.parametrize("row", SPEEDS[2:])
def test_the_reference_speeds(row):
    size, factor, beneficial, deleterious, expected, _ = row
    protocol = dbc.Protocol(dbc.TwoStep(beneficial, deleterious), factor, population=size)
    c0 = float(dbc.front(protocol).c0) * (size * beneficial > 1)
    assert dbc.speed(protocol) - c0 == pytest.approx(expected - c0, rel=0.03 if c0 else 0.1)


def test_the_reference_speed_above_zero_temperature():
    protocol = dbc.Protocol(dbc.TwoStep(0.27, 0.89), 2, 1.0, 1000)
    c0 = dbc.front(protocol).c0
    assert (dbc.speed(protocol) - c0) / (-0.5112379 - c0) == pytest.approx(1, abs=0.03)


def test_held_out_protocols():
    speed, _, spread, noise = speed_law_fit.errors(speed_law_fit.load("test"), FITTED).T
    assert abs(speed).max() < 0.03
    assert abs(spread[noise < 0.1]).max() < 0.25


def test_held_out_scarce_mutants():
    points = speed_law_fit.load("rare test")
    errors = abs(speed_law_fit.errors(points, FITTED)[:, 0])
    assert errors[[point["population"] >= 50 for point in points]].max() < 0.1
    with pytest.warns(dbc.ValidityWarning, match="too small"):
        dbc.speed(speed_law_data.protocol_of(points[errors.argmax()]))
    with pytest.warns(dbc.ValidityWarning, match="vary widely"):
        dbc.speed(dbc.Protocol(dbc.GaussianEffects(1e-6, 1, 1), 2, population=1e6))


@pytest.mark.verify
def test_the_committed_script_gives_the_constants_in_use():
    np.testing.assert_allclose(speed_law_fit.fit_constants(), FITTED, atol=2e-3)


def test_its_limits():
    rare = dbc.Protocol(dbc.TwoStep(1e-14, 0), 3, population=100)
    assert dbc.speed(rare) == pytest.approx(-3e-12, rel=1e-6, abs=0)
    assert dbc.front_diffusion(paper()) == 0
    assert 0.9 < dbc.front_diffusion(paper(1e30)) * 77.0**3 / (np.pi**4 * 0.4902 / 3) < 1.2
    with pytest.warns(dbc.ValidityWarning, match="too small"):
        dbc.speed(paper(10))
