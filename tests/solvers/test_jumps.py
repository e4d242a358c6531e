import numpy as np
import pytest
from scipy import integrate

import diffusionbc as dbc
from tests.oracles import check_transforms, paper

TIMES = np.array([0.0, 1.0, 5.0, 20.0])


@pytest.fixture(scope="module")
def solved():
    return dbc.solve_jumps(paper(), TIMES)


def test_against_the_cumulative_equation(solved):
    """h′ = mutation + h·ln K, wherever h is below its ceiling of 1."""
    energy = np.arange(-50, 30)

    def change(_, h):
        h = np.r_[0, np.minimum(h, 1), 1]
        free = 0.27 * h[2:] + 0.89 * h[:-2] + (np.log(1.2) - 1.16) * h[1:-1]
        return np.where(h[1:-1] < 1, free, np.minimum(free, 0))

    run = integrate.solve_ivp(
        change, (0, 20), (energy >= 0) * 1.0, t_eval=TIMES, rtol=1e-9, atol=1e-14
    )
    share = np.diff(np.minimum(run.y, 1), axis=0, prepend=0)
    np.testing.assert_allclose(solved.mean, energy @ share, atol=1e-4)
    np.testing.assert_allclose(
        solved.variance, energy**2 @ share - (energy @ share) ** 2, atol=5e-4
    )
    np.testing.assert_allclose(solved.threshold, energy[(run.y < 1).sum(axis=0)] + 0.5, atol=0.05)


def test_it_is_the_limit_of_rounds_along_a_scaling_class(solved):
    gaps = [
        dbc.iterate(dbc.rescale(paper(), 1 / n), 20 * n).mean[-1] - solved.mean[-1] for n in (4, 16)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.15)


def test_the_diffusion_approximation_is_a_small_offset(solved):
    gap = dbc.solve_boundary(dbc.front(paper()), TIMES).mean - solved.mean
    assert 0.01 < gap[-1] < 0.06


@pytest.mark.verify
def test_any_effects_reach_c0():
    protocol = dbc.Protocol(dbc.GaussianEffects(0.5, 0.5, 1.0), 2)
    front, times = dbc.front(protocol), np.array([150.0, 300.0])
    mean = dbc.solve_jumps(protocol, times).mean - dbc.finite_time_delay(front, times)
    assert np.diff(mean)[0] / 150 == pytest.approx(front.c0, rel=5e-4)


@pytest.mark.verify
def test_gradients():
    def outcome(x):
        return dbc.solve_jumps(
            dbc.Protocol(dbc.TwoStep(x[0], 0.89), x[1]), [2.0, 5.0], steps=512
        ).mean.sum()

    check_transforms(outcome, [0.27, 1.2], step=1e-7)


def test_too_few_steps_or_a_temperature_is_reported():
    with pytest.warns(dbc.ValidityWarning, match="steps="):
        dbc.solve_jumps(paper(), TIMES, steps=20)
    with pytest.raises(dbc.InputError, match="temperature = 0"):
        dbc.solve_jumps(dbc.Protocol(dbc.TwoStep(1, 1), 2, 1.0), TIMES)
