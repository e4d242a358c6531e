import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import diffusionbc as dbc
from tests.oracles import ROUNDS, check_transforms, paper, plain_rounds, two_step_kernel


def trace(result):
    return np.array([result.threshold, result.mean, result.variance])


@pytest.mark.parametrize(("beneficial", "deleterious", "factor", "means"), ROUNDS)
def test_reference(beneficial, deleterious, factor, means):
    result = dbc.iterate(dbc.Protocol(dbc.TwoStep(beneficial, deleterious), factor), max(means))
    np.testing.assert_allclose(
        np.asarray(result.mean)[list(means)], list(means.values()), atol=2e-6, rtol=0
    )


@given(
    st.sampled_from([0.0, 1e-9, 1e-3, 0.3, 2.0]),
    st.sampled_from([0.0, 1e-6, 0.5, 4.0]),
    st.sampled_from([1.001, 1.2, 4.0, 1e3]),
    st.lists(st.floats(0.01, 1), min_size=1, max_size=6),
)
def test_against_plain_iteration(beneficial, deleterious, factor, count):
    start = dbc.Histogram(np.arange(len(count)), count)
    result = dbc.iterate(
        dbc.Protocol(dbc.TwoStep(beneficial, deleterious), factor), 25, start=start
    )
    plain = plain_rounds(
        two_step_kernel(beneficial, deleterious), factor, np.divide(count, sum(count)), 25
    )
    np.testing.assert_allclose(trace(result)[1:, 1:], plain[1:], atol=1e-8)
    if beneficial > 0:  # otherwise the threshold may sit on the edge of an empty bin
        np.testing.assert_allclose(result.threshold[1:], plain[0], atol=1e-6)


def test_far_tail_of_a_histogram_is_exact():
    result = dbc.iterate(paper(), 1)
    last, kernel = result.histogram(1), two_step_kernel(0.27, 0.89)
    ahead = (last.energy >= -25) & (last.energy < 0)
    np.testing.assert_allclose(last.count[ahead], 1.2 * kernel[15:40], rtol=1e-6)
    assert (result.threshold[0], result.mean[0], result.variance[0]) == (0.5, 0, 0)


def test_a_run_continues_from_its_histogram_in_any_units():
    whole = dbc.iterate(paper(), 200, histograms=[80])
    half = whole.histogram(80)
    protocol = dbc.Protocol(dbc.EffectTable([0.3, -0.3], [0.89, 0.27]), 1.2)
    rest = dbc.iterate(protocol, 120, start=dbc.Histogram(7 + 0.3 * half.energy, half.count))
    assert rest.grid.exact
    np.testing.assert_allclose(rest.mean, 7 + 0.3 * whole.mean[80:], atol=1e-9)


def test_a_rare_outlier_takes_over_under_steep_selection():
    protocol = dbc.Protocol(dbc.TwoStep(1e-7, 1e-5), 2.0)
    share = np.r_[1e-9, np.zeros(99), 1 - 1e-9]
    result = dbc.iterate(protocol, 40, start=dbc.Histogram([0, 100], share[[0, -1]]))
    plain = plain_rounds(two_step_kernel(1e-7, 1e-5, 12), 2.0, share, 40)
    np.testing.assert_allclose(result.mean[1:], plain[1], atol=1e-9)


def test_a_density_without_mutation_is_cut_at_its_quantiles():
    start = dbc.Density(stats.norm.pdf, 8.0)
    result = dbc.iterate(dbc.Protocol(dbc.TwoStep(0, 0), 2), 5, start=start, spacing=0.02)
    cut = stats.norm.ppf(0.5 ** np.arange(1, 6))
    np.testing.assert_allclose(result.threshold[1:], cut, atol=3e-4)
    np.testing.assert_allclose(
        result.mean[1:], -stats.norm.pdf(cut) / stats.norm.cdf(cut), atol=3e-4
    )


@pytest.mark.parametrize(
    "mutation",
    [dbc.GaussianEffects(0.5, 0.5, 1.0), dbc.EffectTable([-1.137, -0.41, 0.93], [0.01, 0.1, 0.5])],
)
def test_effects_off_a_lattice_reach_their_own_speed(mutation):
    protocol = dbc.Protocol(mutation, 2.0)
    front, result = dbc.front(protocol), dbc.iterate(protocol, 2000)
    speed = (result.mean[2000] - result.mean[1000] - 1.5 * np.log(2) / front.alpha0) / 1000
    assert speed == pytest.approx(front.c0, rel=5e-4)
    assert not result.grid.exact


def test_the_grids_reported_error_is_its_real_one():
    protocol = dbc.Protocol(dbc.EffectTable([-1.37, -0.41, 0.93], [0.01, 0.1, 0.5]), 4.0)
    with pytest.warns(dbc.ValidityWarning, match="finer spacing"):
        result = dbc.iterate(protocol, 6000, spacing=1.0)
    front = dbc.front(protocol)
    speed = (result.mean[6000] - result.mean[3000] - 1.5 * np.log(2) / front.alpha0) / 3000
    assert abs(result.grid.c0_error) > 1e-3
    assert speed / front.c0 - 1 == pytest.approx(result.grid.c0_error, rel=0.05)


def test_measured_table(crp_effects):
    protocol = dbc.Protocol(dbc.read_effects(crp_effects), 4)
    front = dbc.front(protocol)
    np.testing.assert_allclose(
        [front.alpha0, front.c0, front.gamma], [2.81042, -0.594872, 0.570777], rtol=2e-6
    )
    assert abs(dbc.energy_grid(protocol).c0_error) < 1e-4


def test_gradients():
    def outcome(x):
        result = dbc.iterate(dbc.Protocol(dbc.TwoStep(*x[:3]), x[3]), 150, start=x[4])
        return result.mean[-1] + result.threshold[70] + result.variance[9]

    check_transforms(outcome, [0.27, 0.89, 0.8, 1.2, 0.5], step=1e-7, derivative=jax.grad)


@pytest.mark.parametrize(
    "mutation",
    [
        pytest.param(lambda x: dbc.GaussianEffects(*x), marks=pytest.mark.verify),
        lambda x: dbc.EffectTable(jnp.array([-x[2], 0.7071]), x[:2]),
    ],
)
def test_gradients_off_a_lattice(mutation):
    check_transforms(
        lambda x: dbc.iterate(dbc.Protocol(mutation(x), 2), 30).mean[-1],
        [0.4, 0.5, 1.2345],
        step=1e-7,
    )


def test_a_window_that_is_too_small_is_an_error():
    with pytest.raises(dbc.NumericalError, match="larger window"):
        dbc.iterate(paper(), 2000, window=128)
    traced = jax.jit(lambda rate: dbc.iterate(dbc.Protocol(dbc.TwoStep(rate, rate), 1.2), 30).mean)
    with pytest.raises(Exception, match="too small"):
        traced(50.0).block_until_ready()


@pytest.mark.verify
def test_a_very_long_run():
    """Its large buffers are where a read before the start of an array would crash."""
    front, result = dbc.front(paper()), dbc.iterate(paper(), 400_000)
    time = np.array([200_000, 400_000])
    delay = result.mean[time] - front.c0 * time - dbc.finite_time_delay(front, time)
    assert np.ptp(delay) < 0.02
