"""Fermi and exponential selection in `iterate`, and `solve_thermal`."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

import diffusionbc as dbc
from tests.oracles import check_transforms, dense_rounds, two_step_kernel

MUTATION = dbc.TwoStep(0.27, 0.89)
HOT = dbc.Protocol(MUTATION, 1e6, 2.0, selection="exponential")
verify = pytest.mark.verify


def test_reference():
    mean = np.asarray(dbc.iterate(dbc.Protocol(MUTATION, 2, 1.0), 2000).mean)
    np.testing.assert_allclose(
        mean[[10, 100, 2000]], [-2.9775387, -52.7128469, -1152.1534332], atol=2e-6, rtol=0
    )


@pytest.mark.parametrize("factor", [1.01, 2.0, 2.0**25])
@pytest.mark.parametrize("beta", [1e-2, 0.3, 10.0, 1e3])
def test_against_plain_iteration(beta, factor):
    kernel = np.pad(two_step_kernel(0.27, 0.89, 60), 340)
    transition = linalg.toeplitz(kernel[400::-1], kernel[400:])
    threshold, mean = dense_rounds(transition, factor, beta, np.eye(401)[250], 12) - 250
    result = dbc.iterate(dbc.Protocol(MUTATION, factor, 1 / beta), 12, window=512, reach=63)
    np.testing.assert_allclose(result.mean[1:], mean, atol=1e-9)
    np.testing.assert_allclose(result.threshold[1:], threshold, atol=1e-7)


def test_it_tends_to_zero_temperature():
    cold = dbc.iterate(dbc.Protocol(MUTATION, 2), 100).mean
    gaps = [
        np.abs(dbc.iterate(dbc.Protocol(MUTATION, 2, heat), 100).mean - cold).max()
        for heat in (0.3, 0.1, 1e-3)
    ]
    assert gaps[0] > 10 * gaps[1] > 1e-4
    assert gaps[2] < 1e-9


@verify
def test_a_pulse_far_behind_mu_against_plain_iteration_of_logarithms():
    """By round 700 its density spans more than e^2000 from μ to the bulk."""
    energy, log_kernel = np.arange(-8000.0, 400), np.log(two_step_kernel(0.27, 0.89, 60))
    log_share = np.where(energy == 0, 0.0, -np.inf)
    for _ in range(700):
        padded, pool = np.pad(log_share, 60, constant_values=-np.inf), -np.inf
        for j, chance in enumerate(log_kernel):
            pool = np.logaddexp(pool, padded[120 - j : 120 - j + len(energy)] + chance)
        share = 2.0**25 * np.exp(pool)
        mu = optimize.brentq(lambda m, n=share: n @ special.expit((m - energy) / 100) - 1, -2e4, 0)
        log_share = pool + 25 * np.log(2) + special.log_expit((mu - energy) / 100)
    result = dbc.iterate(dbc.Protocol(MUTATION, 2.0**25, 100.0), 700)
    expected = mu, np.exp(log_share) @ energy
    np.testing.assert_allclose([result.threshold[-1], result.mean[-1]], expected, atol=1e-6, rtol=0)


def test_a_window_that_loses_the_front_is_an_error():
    with pytest.raises(dbc.NumericalError, match="larger window"):
        dbc.iterate(dbc.Protocol(MUTATION, 2, 1.0), 2000, window=128)


def test_gradients():
    def outcome(x):
        result = dbc.iterate(dbc.Protocol(dbc.TwoStep(x[0], 0.89), x[1], x[2]), 20)
        return result.mean[-1] + result.threshold[7]

    check_transforms(outcome, [0.27, 2.0, 0.7])


@verify
def test_a_traced_temperature_may_be_zero():
    protocol = dbc.Protocol(MUTATION, 2)
    traced = jax.jit(lambda p: dbc.iterate(p, 50).threshold)(protocol)
    np.testing.assert_allclose(traced, dbc.iterate(protocol, 50).threshold, atol=1e-9)


def test_the_continuum_equation_against_its_matrix_exponential():
    """The printed p̂ = p·βε/(1 − e^(−βε)) misses one round of selection by far."""
    energy, beta = np.arange(-60, 61), 0.5

    def after(time, sign):
        rates = [
            rate * sign * beta * e / np.expm1(sign * beta * e)
            for e, rate in ((-1, 0.27), (1, 0.89))
        ]
        generator = (
            rates[0] * np.eye(121, k=1) + rates[1] * np.eye(121, k=-1) - beta * np.diag(energy)
        )
        share = (energy == 0) * 1.0
        for _ in range(10):
            share = linalg.expm(generator * time / 10) @ share
        return share / share.sum()

    one_round = two_step_kernel(0.27, 0.89, 60) * np.exp(-beta * energy)
    assert np.abs(after(1, 1) - one_round / one_round.sum()).sum() < 1e-9
    assert np.abs(after(1, -1) - one_round / one_round.sum()).sum() > 0.2

    result, share = dbc.solve_thermal(HOT, [0, 2.5]), after(2.5, 1)
    np.testing.assert_allclose(result.mean, [0, share @ energy], atol=1e-8)
    np.testing.assert_allclose(
        np.interp(energy, result.histogram().energy, result.histogram().count), share, atol=1e-8
    )


def test_the_cumulant_solution_for_gaussian_effects():
    beta, time, start = 0.4, 3.7, dbc.Density(stats.norm.pdf, 12.0)
    protocol = dbc.Protocol(dbc.GaussianEffects(0.5, 0.6, 0.9), 1e6, 1 / beta)

    def cumulant(order):
        def integrand(e, s):
            rate = 0.5 * np.exp(-((e - 0.6) ** 2) / 1.62) / np.sqrt(1.62 * np.pi)
            return rate * beta * e / np.expm1(beta * e) * e**order * np.exp(-beta * s * e)

        return integrate.dblquad(integrand, 0, time, -12.1, 12)[0]

    result = dbc.solve_thermal(protocol, [time], start=start, histograms=0)
    assert result.mean[0] == pytest.approx(cumulant(1) - beta * time, abs=1e-7)
    assert result.variance[0] == pytest.approx(cumulant(2) + 1, abs=1e-7)


def test_whole_times_are_exact_rounds_and_rescaled_models_are_equivalent():
    start = dbc.Histogram([0, 3], [1, 9])
    solved, rounds = (
        dbc.solve_thermal(HOT, np.arange(7), start=start),
        dbc.iterate(HOT, 6, start=start),
    )
    np.testing.assert_allclose(
        [solved.mean, solved.variance], [rounds.mean, rounds.variance], atol=1e-9
    )
    np.testing.assert_allclose(
        dbc.iterate(dbc.rescale(HOT, 3), 2, start=start).mean, rounds.mean[::3], atol=1e-9
    )


def test_the_bounded_solution_reaches_the_closed_forms_speed():
    protocol = dbc.Protocol(MUTATION, 2.0**40, 20.0, 1e8)
    speed = np.diff(dbc.solve_thermal(protocol, [200, 400]).mean)[0] / 200
    assert speed == pytest.approx(dbc.thermal_pulse(protocol).speed, rel=0.02)
    early = dbc.solve_thermal(protocol, [5.0]).mean
    np.testing.assert_allclose(
        early,
        dbc.solve_thermal(dataclasses.replace(protocol, population=np.inf), [5.0]).mean,
        atol=1e-4,
    )


@pytest.mark.parametrize("size", [np.inf, pytest.param(1e6, marks=verify)])
def test_thermal_gradients(size):
    def outcome(x):
        protocol = dbc.Protocol(dbc.TwoStep(x[0], 0.89), 1e9, x[1], size)
        return dbc.solve_thermal(protocol, [15.0], histograms=0, steps=2048).mean[0]

    check_transforms(outcome, [0.27, 5.0], step=1e-6, tolerance=1e-4)


@verify
def test_gradients_of_the_speed_laws():
    def outcome(x):
        warm, hot = (dbc.Protocol(dbc.TwoStep(x[0], 0.89), k, x[1], 1e12) for k in (2, 1e9))
        return 100 * dbc.speed(warm) + dbc.thermal_pulse(hot).speed + dbc.single_molecule_speed(hot)

    check_transforms(outcome, [0.27, 1.0], tolerance=1e-3)


def test_outside_its_range_the_limit_says_so():
    with pytest.warns(dbc.ValidityWarning, match="above α₀"):
        dbc.single_molecule_speed(dbc.Protocol(MUTATION, 1.2, 1.0))
    with pytest.raises(dbc.InputError, match="temperature above 0"):
        dbc.solve_thermal(dbc.Protocol(MUTATION, 2), [1])
    with pytest.raises(dbc.InputError, match="above 0 for exponential"):
        dbc.Protocol(MUTATION, 2, selection="exponential")
    with pytest.raises(dbc.NumericalError, match="runs away"):
        dbc.iterate(HOT, 100)
    with pytest.raises(dbc.NumericalError, match="run away"):
        dbc.solve_thermal(HOT, [1e4])
    with pytest.raises(dbc.InputError, match="too high"):
        dbc.n_prime(dbc.Protocol(MUTATION, 2.0**25, 100.0, 1e8))
