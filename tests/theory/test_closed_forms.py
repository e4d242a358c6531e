"""The paper's remaining formulas. docs/errata.md names the tests that pin its misprints."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import diffusionbc as dbc
from tests.oracles import FRONTS, check_transforms, paper

UNIT = dbc.Front(1, 1, 0)


@given(st.floats(0.01, 3), st.floats(0, 3), st.floats(1.01, 100), st.floats(0.1, 10))
def test_drift_and_diffusion_follow_from_the_front(beneficial, deleterious, factor, step):
    protocol = dbc.Protocol(dbc.TwoStep(beneficial, deleterious, step), factor)
    expected = (beneficial + deleterious) / 2, deleterious - beneficial, np.log(factor)
    np.testing.assert_allclose(dbc.drift_diffusion(protocol), expected)
    np.testing.assert_allclose(
        dbc.drift_diffusion(dbc.front(protocol), step=step), expected, atol=1e-9
    )


def test_the_weak_selection_series_errs_at_order_k_squared():
    def error(k):
        protocol = dbc.Protocol(dbc.TwoStep(0.27, 0.89, 2.0), np.exp(k))
        return dbc.weak_selection_speed(protocol) - dbc.front(protocol).c0

    assert error(1e-3) / error(1e-4) == pytest.approx(100, rel=0.05)
    with pytest.warns(dbc.ValidityWarning, match="well below D"):
        error(1.0)


def test_low_mutation_limit():
    protocol = dbc.Protocol(dbc.TwoStep(1e-7, 1e-5), 2)
    speed = dbc.low_mutation_speed(protocol)
    assert speed == pytest.approx(-np.log(2) / (np.log(-speed / 1e-7) - 1), rel=1e-12)
    assert speed == pytest.approx(FRONTS[1][4], rel=1e-4)
    with pytest.warns(dbc.ValidityWarning, match="low-mutation"):
        dbc.low_mutation_speed(paper())


@given(
    st.lists(st.floats(1e-3, 1), min_size=4, max_size=4),
    st.lists(st.floats(0, 0.9), min_size=8, max_size=8),
)
def test_worse_mutations_never_speed_evolution(rates, harm):
    effects, rates, harm = np.array([-2, -0.5, 0.3, 1.0]), np.array(rates), np.array(harm)
    worse = dbc.EffectTable(
        effects + harm[:4] * abs(effects), rates * (1 + harm[4:] * np.sign(effects))
    )
    before, after = (
        dbc.front(dbc.Protocol(m, 2)).c0 for m in (dbc.EffectTable(effects, rates), worse)
    )
    assert after >= before - 1e-12


def test_the_bounded_pulse_solves_the_jump_equation():
    pulse = dbc.bounded_pulse(paper(), 20.0)
    x = np.array([3.0, 9.5, 17.0])
    n, slope = jax.vmap(jax.value_and_grad(pulse.density))(x)
    change = 0.27 * pulse.density(x - 1) + 0.89 * pulse.density(x + 1) + (np.log(1.2) - 1.16) * n
    np.testing.assert_allclose(pulse.speed * slope, change, atol=1e-12)
    grid = np.linspace(0, 20, 4001)
    assert integrate.simpson(pulse.density(grid), x=grid) == pytest.approx(1)


@pytest.mark.parametrize("protocol", [paper(), dbc.Protocol(dbc.GaussianEffects(0.5, 0.5, 1), 2)])
def test_a_long_bounded_pulse_tends_to_the_unbounded_one(protocol):
    front, x = dbc.front(protocol), np.linspace(0, 10, 11)
    exact, rough = (dbc.bounded_pulse(protocol, 1e3, exact=flag) for flag in (True, False))
    assert exact.speed - front.c0 == pytest.approx(rough.speed - front.c0, rel=1e-4)
    np.testing.assert_allclose(
        exact.density(x), front.alpha0 * dbc.pulse_shape(-front.alpha0 * x), atol=1e-4
    )
    with pytest.raises(dbc.InputError, match="that short"):
        dbc.bounded_pulse(protocol, 1.0)


@given(st.floats(0.05, 12), st.floats(0, 1), st.floats(0, 1))
def test_the_discrete_pulse_is_continuous_and_sums_to_one(y, mix, phase):
    low, high = dbc.slope_bounds(y)
    slope = low + mix * (high - low)
    assert dbc.discrete_pulse_shape(phase + np.arange(-1000, 2), y, slope).sum() == pytest.approx(1)
    sides = dbc.discrete_pulse_shape(np.array([-1e-9, 1e-9, 1 - 1e-9, 1 + 1e-9]), y, slope)
    np.testing.assert_allclose(sides[::2], sides[1::2], atol=1e-7)


def test_the_discrete_pulse_matches_exact_rounds():
    protocol = dbc.Protocol(dbc.TwoStep(0.0367, 0.268), 1.115)
    y, last = dbc.front(protocol).alpha0, dbc.iterate(protocol, 8000).histogram()
    share, x = last.count[-8:], np.arange(-7, 1.0)
    misfit = np.abs(
        dbc.discrete_pulse_shape(x[None, :] + np.linspace(0, 1, 201)[:, None], y) - share[None, :]
    )
    assert misfit.max(axis=1).min() < 0.02
    with pytest.warns(dbc.ValidityWarning, match="bounds"):
        dbc.discrete_pulse_shape(0.0, y, -2 * y)


def test_each_term_of_the_delay_brings_it_closer_to_the_solver():
    front = dbc.Front(2.0, 0.5, -1.0)
    time = np.array([500.0, 5e3, 5e6])
    delay = dbc.solve_boundary(front, time).threshold - front.c0 * time
    misfits = [np.ptp(delay - dbc.finite_time_delay(front, time, terms=n)) for n in (1, 2, 3)]
    assert misfits[0] > 5 * misfits[1] > 5 * misfits[2]
    with pytest.warns(dbc.ValidityWarning, match="solve_boundary"):
        dbc.finite_time_delay(front, 1.0)


def test_the_slope_at_the_boundary_counts_the_population():
    """ñ = n·e^(−α₀Ẽ) has the slope −α₀²·e^(−α₀μ̃) there, for a population of 1."""
    front = dbc.Front(2.0, 0.5, 0.0)
    result = dbc.solve_boundary(front, [50.0])
    energy, count = result.histogram().energy, result.histogram().count
    tilted = count / np.gradient(energy) * np.exp(-2 * energy)
    slope = np.polyfit(energy[-6:-1] - result.threshold[0], tilted[-6:-1], 2)[1]
    assert -np.exp(2 * result.threshold[0]) * slope / 4 == pytest.approx(1, abs=2e-3)


def test_the_fate_of_a_molecule_against_the_method_of_images():
    front, lead = dbc.Front(0.6, 0.5, 0), 300.0

    def descendants(time):
        width, x = 4 * front.gamma * time, np.linspace(0, 60, 2001)
        tilted = np.exp(-((x - lead) ** 2) / width) - np.exp(-((x + lead) ** 2) / width)
        return integrate.simpson(tilted * np.exp(0.6 * (lead - x)), x=x) / np.sqrt(np.pi * width)

    peak = optimize.minimize_scalar(lambda t: -np.log(descendants(t)), (1e4, 5e4)).x
    np.testing.assert_allclose(dbc.molecule_fate(front, lead), [peak, descendants(peak)], rtol=2e-3)
    assert dbc.critical_lead(front, dbc.molecule_fate(front, lead).descendants) == pytest.approx(
        lead
    )
    with pytest.warns(dbc.ValidityWarning, match="too small"):
        dbc.critical_lead(front, 3)


def test_the_boundary_shift_solves_its_problem():
    front = dbc.Front(0.7, 3.0, 0)
    solved = dbc.selection_boundary(front)
    assert solved.shift == pytest.approx(float(dbc.boundary_shift(front)), rel=1e-4)
    assert dbc.boundary_shift(UNIT) == pytest.approx(0.8239168, rel=1e-7)
    inside = solved.energy < 0
    height = np.polyval(np.polyfit(solved.energy[inside][-4:], solved.tilted[inside][-4:], 2), 0)
    assert height / solved.shift == pytest.approx(1 / 0.8239168, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "size", "simulated", "excess"),
    [
        ("cutoff", 1000, 0.02177, 1.30),
        ("cutoff", 2**50, -0.002882, 0.44),
        ("bdmm", 1000, 0.02177, -0.37),
        ("bdmm", 2**50, -0.002882, -0.17),
    ],
)
def test_the_other_laws_err_by_the_known_amounts(law, size, simulated, excess):
    c0 = FRONTS[0][4]
    assert (dbc.speed(paper(size), law=law) - c0) / (simulated - c0) - 1 == pytest.approx(
        excess, abs=0.015
    )


def test_gradients():
    def outcome(x):
        protocol = dbc.Protocol(dbc.TwoStep(x[0] * 1e-3, 0.01), x[1])
        front = dbc.front(protocol)
        speeds = dbc.bounded_pulse(protocol, x[2]).speed + dbc.low_mutation_speed(protocol)
        return speeds + dbc.critical_lead(front, 1e9) + dbc.finite_time_delay(front, 100.0)

    check_transforms(outcome, [1.0, 2.0, 3.0])
