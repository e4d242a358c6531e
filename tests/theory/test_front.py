import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import diffusionbc as dbc
from tests.oracles import FRONTS, check_transforms, paper


def values(front):
    return [front.alpha0, front.c0, front.gamma]


@pytest.mark.parametrize("row", FRONTS)
def test_reference_fronts(row):
    front = dbc.front(dbc.Protocol(dbc.EffectTable(*row[:2]), row[2]))
    np.testing.assert_allclose(values(front), row[3:], rtol=1e-12)


@pytest.mark.parametrize("step", [1e-6, 1.0, 300.0])
@pytest.mark.parametrize("steepness", [1e-3, 0.02, 0.0999, 0.1001, 1, 7, 30])
def test_front_against_fifty_digits(steepness, step):
    with mpmath.workdps(50):

        def growth(x):
            return 1 - (1 - x) * mpmath.exp(x) + 3 * (1 - (1 + x) * mpmath.exp(-x))

        rate = float(mpmath.log(2) / growth(mpmath.mpf(steepness)))
        x = mpmath.findroot(lambda x: rate * growth(x) - mpmath.log(2), steepness)
        down, up = rate * mpmath.exp(x), 3 * rate * mpmath.exp(-x)
        exact = [float(v) for v in (x / step, step * (up - down), step**2 * (up + down) / 2)]
    front = dbc.front(dbc.Protocol(dbc.TwoStep(rate, 3 * rate, step), 2.0))
    np.testing.assert_allclose(values(front), exact, rtol=1e-11)


@pytest.mark.parametrize("model", [(0.5, 0.5, 1.0), (1e-6, 2.0, 0.7), (3e5, -0.1, 0.3)])
def test_gaussian_front_against_quadrature(model):
    rate, mean, sd = model
    alpha, c0, gamma = values(dbc.front(dbc.Protocol(dbc.GaussianEffects(*model), 3.0)))

    def integral(f):
        ends = mean - alpha * sd**2 - 12 * sd, mean + 12 * sd
        return (
            rate
            * integrate.quad(
                lambda e: f(e) * stats.norm.pdf(e, mean, sd), *ends, epsabs=0, epsrel=1e-11
            )[0]
        )

    assert integral(lambda e: np.expm1(-alpha * e)) + np.log(3) == pytest.approx(
        -alpha * c0, rel=1e-9
    )
    assert integral(lambda e: e * np.exp(-alpha * e)) == pytest.approx(c0, rel=1e-9)
    assert integral(lambda e: e**2 / 2 * np.exp(-alpha * e)) == pytest.approx(gamma, rel=1e-9)


@given(st.floats(-12, 1), st.floats(-6, 1), st.floats(1.001, 1e6), st.floats(0.1, 3))
def test_rescaling_time_keeps_alpha_and_scales_the_rest(down, up, factor, scale):
    rates = 10.0 ** np.array([down, up])
    base = dbc.front(dbc.Protocol(dbc.TwoStep(*rates), factor))
    other = dbc.front(dbc.Protocol(dbc.TwoStep(*(scale * rates)), factor**scale))
    expected = np.multiply(values(base), [1, scale, scale])
    np.testing.assert_allclose(values(other), expected, rtol=1e-9, atol=1e-11)


def test_gradients():
    def outcome(x):
        protocol = dbc.Protocol(dbc.TwoStep(x[0], x[1], x[2]), x[3], population=10 ** x[4])
        front = dbc.front(protocol)
        return (
            front.alpha0
            + 3 * front.gamma
            + 100 * dbc.speed(protocol, law="kloster")
            + 70 * dbc.speed(protocol)
        )

    check_transforms(outcome, [0.27, 0.89, 1.5, 1.2, 6], tolerance=1e-6)


def test_effective_populations_and_the_law():
    alpha, c0, gamma = FRONTS[0][3:]
    shift = alpha * 0.8239168 * np.sqrt(gamma)
    prime = 1e6 * np.exp(shift) / (1 + shift / 0.8239168)
    star = prime * np.exp(shift)
    law = c0 + gamma * alpha * np.pi**2 / (np.log(star * np.log(star) ** 2) - np.pi**2 / 6) ** 2
    protocol = paper(1e6)
    found = dbc.n_prime(protocol), dbc.n_star(protocol), dbc.speed(protocol, law="kloster")
    np.testing.assert_allclose(found, [prime, star, law], rtol=1e-6)
    assert dbc.speed(paper()) == dbc.front(paper()).c0
    assert c0 < dbc.speed(paper(1e300)) < c0 + 1e-5


@pytest.mark.parametrize(
    ("size", "simulated", "excess"),
    [(1000, 0.02177, 0.21), (2**20, 0.003719, 0.10), (2**50, -0.002882, 0.06)],
)
def test_the_papers_law_overstates_by_the_known_amount(size, simulated, excess):
    c0 = FRONTS[0][4]
    ratio = (dbc.speed(paper(size), law="kloster") - c0) / (simulated - c0)
    assert ratio - 1 == pytest.approx(excess, abs=0.006)


def test_the_law_says_where_it_fails():
    with pytest.warns(dbc.ValidityWarning, match="one at a time"):
        dbc.speed(dbc.Protocol(dbc.TwoStep(1e-8, 1e-6), 2, population=1e6), law="kloster")
    with pytest.warns(dbc.ValidityWarning, match="too small"):
        dbc.speed(paper(10), law="kloster")
    with pytest.raises(dbc.InputError, match="too small"):
        dbc.speed(paper(1), law="kloster")
