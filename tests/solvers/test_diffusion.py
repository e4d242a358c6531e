"""`solve_boundary` and `solve_ceiling`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import diffusionbc as dbc
from diffusionbc.solvers._boundary import LEVELS, meshes
from diffusionbc.solvers._boundary_mesh import clock, space
from diffusionbc.solvers._boundary_steps import Problem, march, trace_at
from diffusionbc.solvers._free import Source
from tests.oracles import BOUNDARY, BOUNDARY_TIMES, RAYLEIGH, check_transforms, paper

UNIT = dbc.Front(1.0, 1.0, 0.0)
THREE = dbc.Histogram([-2, -1, 0], [1, 2, 3])
CLONE = Source(np.zeros(1), np.ones(1), np.float64(0))
# Each start with its ⟨e^(−rE)⟩.
STARTS = {
    "clone": (0.3, lambda r: np.exp(-0.3 * r)),
    "histogram": (THREE, lambda r: THREE.count @ np.exp(-r * THREE.energy) / 6),
    "rayleigh": (RAYLEIGH, lambda r: stats.rayleigh.expect(lambda x: np.exp(r * x), ub=40)),
    "box": (dbc.Density(lambda e: 1.0 * (e > -1.3), 0.0), lambda r: np.expm1(1.3 * r) / (1.3 * r)),
    "half normal": (
        dbc.Density(stats.norm.pdf, 0.0),
        lambda r: 2 * np.exp(r**2 / 2) * stats.norm.cdf(r),
    ),
}


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-7])
def test_boundary_meets_tol_on_the_reference(tol):
    result = dbc.solve_boundary(UNIT, BOUNDARY_TIMES, start=RAYLEIGH, tol=tol)
    assert result.method == "solve_boundary"
    np.testing.assert_allclose(result.threshold, BOUNDARY, atol=tol, rtol=0)


@pytest.mark.parametrize(("solve", "tol"), [(dbc.solve_boundary, 1e-6), (dbc.solve_ceiling, 1e-4)])
def test_lab_units_and_any_order_of_times(solve, tol):
    alpha, gamma, c0 = 2.5, 0.3, -0.7
    start = dbc.Density(lambda e: RAYLEIGH.pdf(alpha * (e - 4)), 4.0)
    times = np.append(BOUNDARY_TIMES[::-1], 0) / (gamma * alpha**2)
    result = solve(dbc.Front(alpha, gamma, c0), times, start=start)
    scaled = alpha * (result.threshold - 4 - c0 * times)
    np.testing.assert_allclose(scaled, np.append(BOUNDARY[::-1], 0), atol=tol, rtol=0)
    assert result.mean[-1] == pytest.approx(4 - stats.rayleigh.mean() / alpha)
    assert result.variance[-1] == pytest.approx(stats.rayleigh.var() / alpha**2)


@pytest.mark.parametrize("name", STARTS)
def test_exact_integral(name):
    """∫ exp(−rμ − (1 − r)²t) dt = ⟨e^(−rE)⟩ at the start."""
    start, transform = STARTS[name]
    log_time = np.linspace(np.log(1e-9), np.log(4e3), 801)
    time = np.exp(log_time)
    threshold = np.asarray(dbc.solve_boundary(UNIT, time, start=start, histograms=0).threshold)
    for r in (-1.0, 0.3, 0.9):
        found = integrate.simpson(time * np.exp(-r * threshold - (1 - r) ** 2 * time), x=log_time)
        assert found == pytest.approx(transform(r), rel=1e-6)


def test_late_times_follow_the_asymptotic_series():
    time = 10.0 ** np.array([6, 7, 8, 10, 13])
    series = (
        1.5 * np.log(time)
        + 3 * np.sqrt(np.pi / time)
        - 9 / 8 * (5 - 6 * np.log(2)) * np.log(time) / time
    )
    result = dbc.solve_boundary(UNIT, time, tol=2e-7)
    assert np.ptp((result.threshold - series)[1:]) < 1e-6
    np.testing.assert_allclose(result.threshold - result.mean, 2, atol=1e-5)
    np.testing.assert_allclose(result.variance, 2, atol=1e-4)


def test_steps_grow_like_log_time():
    log_time = np.asarray(meshes(LEVELS[1], False)[1].log_time)
    early, middle, late = np.searchsorted(log_time, np.log([1e-8, 1e3, 1e8]))
    assert late - early < 1.4 * (middle - early)


def test_order_in_space():
    ticks = jax.device_put(clock(0.04, 500))

    @jax.jit
    def threshold(mesh):
        solution = march(Problem(CLONE, 1e-8, 100.0, np.inf), mesh, ticks, 2)
        return trace_at(solution, 100.0)[0]

    coarse, fine, exact = (threshold(space(cells, 10, 2.0)) for cells in (20, 30, 80))
    assert np.log(abs((coarse - exact) / (fine - exact))) / np.log(1.5) > 8


@pytest.mark.parametrize("name", STARTS)
def test_the_two_forms_agree(name):
    times = np.append(0, BOUNDARY_TIMES)
    one, other = (
        solve(UNIT, times, start=STARTS[name][0])
        for solve in (dbc.solve_boundary, dbc.solve_ceiling)
    )
    assert one.method != other.method
    for field in ("threshold", "mean", "variance"):
        np.testing.assert_allclose(getattr(one, field), getattr(other, field), atol=1e-4, rtol=0)
    for result in (one, other):
        np.testing.assert_allclose(result.histogram_count.sum(axis=1), 1, atol=1e-3)
        centre = (result.histogram_count * result.histogram_energy).sum(axis=1)
        np.testing.assert_allclose(centre, result.mean[1:], atol=3e-3)


def test_late_histogram_is_the_universal_pulse():
    front = dbc.front(paper())
    result = dbc.solve_boundary(front, [1e8])
    last = result.histogram()
    x = front.alpha0 * (last.energy - result.threshold[0])
    near = x > -8
    np.testing.assert_allclose(
        (last.count / np.gradient(x))[near], dbc.pulse_shape(x[near]), atol=1e-3
    )


def test_a_threshold_that_jumps_goes_to_the_ceiling_form():
    """The worse clone is used up at t = ln 2. The better one then is a clone of weight 1."""
    times = np.array([0.1, 0.5, 1.5, 3.0, 10.0])
    result = dbc.solve_boundary(UNIT, times, start=dbc.Histogram([-40, 0], [1, 1]), tol=1e-4)
    assert result.method == "solve_ceiling"
    assert np.all(result.threshold[:2] > 0)
    spread = dbc.Density(
        lambda e: stats.norm.pdf(e, 2 * np.log(2) - 40, np.sqrt(2 * np.log(2))), -30.0
    )
    after = dbc.solve_boundary(UNIT, times[2:] - np.log(2), start=spread, tol=1e-5)
    np.testing.assert_allclose(result.threshold[2:], after.threshold, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore::diffusionbc.ValidityWarning")
def test_a_missed_tolerance_is_reported_under_jit():
    def threshold(alpha, start):
        return dbc.solve_boundary(dbc.Front(alpha, 1, 0), [1.0, 2.0], start=start).threshold

    with pytest.warns(dbc.ValidityWarning, match="refine=1"):
        jax.jit(lambda a: threshold(a, dbc.Histogram([-4.5, 0], [1, 1])))(1.0).block_until_ready()
        jax.effects_barrier()
    with pytest.raises(Exception, match="lost track"):
        jax.jit(lambda a: threshold(a, dbc.Histogram([-40, 0], [1, 1])))(1.0).block_until_ready()


@pytest.mark.parametrize("solve", [dbc.solve_boundary, dbc.solve_ceiling])
def test_gradients(solve):
    def outcome(x):
        start = dbc.Density(lambda e: -e * jnp.exp(-((e / x[3]) ** 2) / 2), 0.0)
        result = solve(dbc.Front(*x[:3]), np.array([3.0, 40.0]), start=start, histograms=0)
        return result.threshold.sum() + result.mean[0] + result.variance[1]

    check_transforms(outcome, [0.8, 0.6, -0.05, 1.2])


@pytest.mark.verify
def test_the_ceilings_gradient_is_within_one_percent_of_the_true_one():
    """Agreement with its own finite differences would not show ripple from the mesh."""

    def gradient(solve):
        def threshold(x):
            return solve(dbc.Front(x[0], x[1], 0.0), BOUNDARY_TIMES, histograms=0).threshold

        return jax.jacfwd(threshold)(jnp.array([0.8, 0.6]))

    np.testing.assert_allclose(gradient(dbc.solve_ceiling), gradient(dbc.solve_boundary), rtol=1e-2)
