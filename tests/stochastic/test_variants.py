"""The simulator above zero temperature, at finite length, and with mutation during replication."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special

import calibrate
import diffusionbc as dbc
import stochastic
from tests.oracles import paper, two_sample_misfit

MUTATION = dbc.TwoStep(0.27, 0.89)
SIGMAS = 4.0
verify = pytest.mark.verify


def simulate(protocol, rounds, replicates, **options):
    return stochastic.simulate(
        protocol, rounds, key=jax.random.key(0), replicates=replicates, **options
    )


def speed(protocol, rounds):
    return calibrate.measure_speed(simulate(protocol, rounds, 32, every=10), skip=0.1)


@pytest.mark.parametrize("rounds", [4000, pytest.param(100_000, marks=verify)])
@pytest.mark.parametrize(("heat", "agrees"), [(1.0, True), (1.2, False)])
def test_the_reference_speed_and_that_a_wrong_temperature_fails(heat, agrees, rounds):
    found = speed(dbc.Protocol(MUTATION, 2, heat, 1000), rounds)
    assert (abs(found.value + 0.5112379) < SIGMAS * np.hypot(found.error, 4.5e-4)) == agrees


def fermi_molecules(rng, size, beta, rounds, replicates):
    """K = 2, one entry a molecule; inf marks an empty place."""
    energy = np.zeros((replicates, size))
    for _ in range(rounds):
        alive = np.isfinite(energy).sum(axis=1, keepdims=True)
        copies = np.take_along_axis(energy, (rng.random(energy.shape) * alive).astype(int), axis=1)
        pool = np.hstack([energy, np.where(np.isfinite(energy), copies, np.inf)])
        pool += rng.poisson(0.89, pool.shape) - rng.poisson(0.27, pool.shape)
        mu = np.zeros((replicates, 1))
        for width in 64 * 0.5 ** np.arange(24):
            mu -= width * np.sign(
                special.expit(beta * (mu - pool)).sum(axis=1, keepdims=True) - size - 1e-9
            )
        energy = np.sort(
            np.where(rng.random(pool.shape) < special.expit(beta * (mu - pool)), pool, np.inf)
        )
        energy = energy[:, : np.isfinite(energy).sum(axis=1).max()]
    return energy[np.isfinite(energy[:, 0])]


@pytest.mark.parametrize(("beta", "agrees"), [(0.8, True), (0.7, False)])
def test_fermi_selection_against_single_molecules_with_extinction(beta, agrees):
    plain = fermi_molecules(np.random.default_rng(0), 3, beta, 4, 30_000)
    size = np.isfinite(plain).sum(axis=1)
    with pytest.warns(dbc.ValidityWarning, match="died out"):
        result = simulate(dbc.Protocol(MUTATION, 2, 1 / 0.8, 3), 4, 30_000, histograms=1)
    alive = ~np.asarray(result.extinct)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    np.testing.assert_array_equal(result.mean[~alive, -1], result.mean[~alive, -2])
    assert abs(alive.sum() - len(plain)) < SIGMAS * np.sqrt(2 * (~alive).sum())
    pairs = [
        (result.size[alive, -1], size),
        (result.mean[alive, -1], np.nan_to_num(plain, posinf=0).sum(axis=1) / size),
    ]
    assert (two_sample_misfit(pairs) < SIGMAS) == agrees


@pytest.mark.parametrize("factor", [1.2, 2.0**25])
@pytest.mark.parametrize("heat", [1e-3, 1.0, 100.0])
def test_a_huge_population_follows_the_fermi_mean_field(heat, factor):
    protocol = dbc.Protocol(MUTATION, factor, heat, 1e290)
    result, exact = simulate(protocol, 12, 1), dbc.iterate(protocol, 12, window=512, reach=63)
    np.testing.assert_allclose(
        [result.mean[0], result.threshold[0]], [exact.mean, exact.threshold], atol=1e-7
    )


def test_one_molecule_moves_at_c1():
    protocol = dbc.Protocol(MUTATION, 2.0**25, 2.0, 1, selection="exponential")
    found, c1 = speed(protocol, 5000), 0.89 * np.exp(-0.5) - 0.27 * np.exp(0.5)
    assert dbc.single_molecule_speed(protocol) == pytest.approx(c1)
    assert abs(found.value - c1) < SIGMAS * found.error < 0.02
    assert np.all(simulate(dataclasses.replace(protocol, population=77), 50, 2).size == 77)


@pytest.mark.parametrize(("heat", "size"), [(2.0, 1e8), (20.0, 1e6)])
def test_the_thermal_boundary_gives_the_simulated_speed(heat, size):
    protocol = dbc.Protocol(MUTATION, 2.0**60, heat, size, selection="exponential")
    c1, found = float(dbc.single_molecule_speed(protocol)), speed(protocol, 600).value
    assert dbc.thermal_pulse(protocol).speed - c1 == pytest.approx(found - c1, rel=0.08)
    fermi = speed(dataclasses.replace(protocol, selection="fermi"), 600)
    assert abs(fermi.value - found) < SIGMAS * np.sqrt(2) * fermi.error


@verify
def test_the_temperature_acts_through_n_prime():
    """Warm, the population is as slow as a cold one of the same N′, within a factor of 5."""
    warm = dbc.Protocol(MUTATION, 2, 2.0, 1e12)
    size = 1e12 * dbc.n_prime(warm) / dbc.n_prime(dbc.Protocol(MUTATION, 2, 0, 1e12))
    assert size < 1e12 / 30
    slow, fast = (
        speed(dbc.Protocol(MUTATION, 2, 0, round(float(size) * x)), 20_000).value for x in (0.2, 5)
    )
    assert fast < speed(warm, 20_000).value < slow


def test_mutation_during_replication_has_the_same_mean_field_and_n_star_is_n_prime():
    during = dbc.Protocol(MUTATION, 16, population=1e290, mutation_timing="during")
    np.testing.assert_allclose(
        simulate(during, 10, 1).mean[0], dbc.iterate(during, 10).mean, atol=1e-9
    )
    during = dataclasses.replace(during, population=1e4)
    assert dbc.n_star(during) == dbc.n_prime(during)
    size = dbc.n_star(during) / dbc.n_star(dbc.Protocol(MUTATION, 16, population=1))
    slow, fast = (
        speed(dbc.Protocol(MUTATION, 16, population=round(float(size) * x)), 1500).value
        for x in (0.5, 2.5)
    )
    assert fast < speed(during, 1500).value < slow


def sequences(rng, length, rate, size, rounds, replicates):
    """K = 2 from a random library, with every letter of every molecule; 0 is the match."""
    letters = rng.integers(4, size=(replicates, size, length), dtype=np.int8)
    for _ in range(rounds):
        pool = np.hstack(
            [
                letters,
                np.take_along_axis(letters, rng.integers(size, size=(replicates, size, 1)), 1),
            ]
        )
        pool = (
            pool + (rng.random(pool.shape) < rate) * rng.integers(1, 4, pool.shape, dtype=np.int8)
        ) % 4
        letters = np.take_along_axis(
            pool, np.argsort((pool > 0).sum(axis=2), axis=1)[:, :size, None], 1
        )
    return (letters > 0).sum(axis=2)


@pytest.mark.parametrize(("rate", "agrees"), [(0.05, True), (0.055, False)])
def test_mismatch_against_whole_sequences(rate, agrees):
    plain = sequences(np.random.default_rng(0), 44, rate, 40, 6, 2500)
    result = simulate(
        dbc.Protocol(dbc.Mismatch(44, 0.05), 2, population=40),
        6,
        20_000,
        start=dbc.RandomLibrary(),
        histograms=0,
    )
    pairs = [(result.mean[:, -1], plain.mean(axis=1)), (result.variance[:, -1], plain.var(axis=1))]
    assert (two_sample_misfit(pairs) < SIGMAS) == agrees


@pytest.mark.parametrize(
    ("length", "start", "options"),
    [
        (44, 44.0, {}),
        (44, 0.0, {"mutation_timing": "during"}),
        pytest.param(2000, dbc.RandomLibrary(), {"temperature": 1.0}, marks=verify),
    ],
)
def test_a_huge_population_follows_the_mismatch_mean_field(length, start, options):
    protocol = dbc.Protocol(dbc.Mismatch(length, 0.01), 2, population=1e290, **options)
    np.testing.assert_allclose(
        simulate(protocol, 80, 1, start=start).mean[0],
        dbc.iterate(protocol, 80, start=start).mean,
        atol=1e-8,
    )


def test_planted_jumps_are_found():
    run, time = simulate(paper(1000), 10_000, 1), np.arange(10_001)
    planted = {1500: 3.0, 4000: 0.5, 6100: 8.0}
    mean = 0.02 * time - sum(size * special.expit((time - at) / 10) for at, size in planted.items())
    jumps = calibrate.find_jumps(
        dataclasses.replace(run, mean=mean[None]), dbc.front(paper()), window=200
    )
    np.testing.assert_allclose(jumps.size, [3, 8], atol=0.01)
    np.testing.assert_allclose(jumps.time, [1500, 6100], atol=15)
    assert jumps.rate.interval[0] < 2e-4 < jumps.rate.interval[1]


def test_simulated_jumps_have_the_predicted_rate_and_sizes():
    """Brunet et al.: those above 1/α₀ come at 2π²γα₀²/((e − 1)ℓ³), and average 1.8/α₀."""
    front = dbc.front(paper())
    jumps = calibrate.find_jumps(simulate(paper(2**20), 30_000, 16, every=10), front)
    length = np.pi * np.sqrt(front.gamma * front.alpha0 / (0.003719 - front.c0))
    assert (
        0.4
        < jumps.rate.value / (2 * np.pi**2 * front.gamma * front.alpha0**2 / (np.e - 1) / length**3)
        < 1.5
    )
    # A window that holds a second jump counts both as one, so the mean found is somewhat larger.
    assert 1.8 < jumps.size.mean() * front.alpha0 < 1.8 * 1.5
