"""What the package is tested against: reference values, and plain slow implementations."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import diffusionbc as dbc

# Bisection at 50 digits: effects, rates, K, then α₀, c₀, γ.
FRONTS = [
    ([-1, 1], [0.27, 0.89], 1.2, 0.6010499222879602, -0.00455908108017613, 0.4902093392674949),
    ([-1, 1], [1e-7, 1e-5], 2.0, 13.246340963868802, -0.05659952492261076, 0.02829976247897337),
    (
        [-2.5, -0.3, 0.4, 3.0],
        [1e-4, 0.02, 0.3, 0.5],
        10.0,
        3.124166744428552,
        -0.5973376913593965,
        0.7800418403504165,
    ),
]
# α₀ = γ = 1, c₀ = 0, from RAYLEIGH; accurate to 5e-8.
BOUNDARY_TIMES = np.array([0.1, 1, 10, 100, 1e3, 1e4])
BOUNDARY = np.array([0.15436255, 0.87498269, 2.6951795, 5.38647708, 8.53839451, 11.88574564])
RAYLEIGH = dbc.Density(lambda energy: -energy * np.exp(-(energy**2) / 2), 0.0)
# Iteration in 80-bit floats: p₋, p₊, K, and the mean energy after each number of rounds.
ROUNDS = [
    (0.27, 0.89, 1.2, {10: 1.5398262, 100: 4.3788466, 2000: 1.9487917}),
    (0.05, 0.5, 2.0, {10: -1.6964975, 2000: -575.5332407, 100_000: -28997.9545169}),
]
# Independent simulations: N, K, p₋, p₊, the speed and its standard error.
SPEEDS = [
    (10, 1.2, 0.27, 0.89, 0.1133292, 1.7e-4),
    (1000, 1.2, 0.27, 0.89, 0.02166082, 2e-4),
    (1000, 1.2, 0.27, 0.89, 0.02188648, 8.1e-5),
    (2**20, 1.2, 0.27, 0.89, 0.003719325, 3.4e-5),
    (2**30, 1.2, 0.27, 0.89, -0.0004509681, 2.2e-5),
    (2**50, 1.2, 0.27, 0.89, -0.002881895, 1.2e-5),
    (1e6, 2.0, 1e-8, 1e-6, -0.01430385, 1.2e-5),
]
# L = 170, ν₀ = 0.01, by the whole transition matrix: K, the mean and the threshold.
EQUILIBRIA = [
    (1.02, 117.936076, 123.979842),
    (1.2, 86.684192, 89.196999),
    (2.0, 38.9807, 40.149362),
    (4.0, 6.643137, 7.236772),
]


def paper(population=np.inf):
    return dbc.Protocol(dbc.TwoStep(0.27, 0.89), 1.2, population=population)


def two_step_kernel(beneficial, deleterious, reach=40):
    """P(move = −reach … reach)."""
    k = np.arange(reach + 1)
    return np.convolve(stats.poisson.pmf(k, beneficial)[::-1], stats.poisson.pmf(k, deleterious))


def plain_rounds(kernel, amplification, share, rounds):
    """Threshold, mean and variance in bins from share[0], on an array that only grows."""
    share, first, rows = np.asarray(share, float), 0, []
    for _ in range(rounds):
        pool = amplification * np.convolve(share, kernel)
        first -= len(kernel) // 2
        worst = np.searchsorted(np.cumsum(pool), 1)
        share = np.append(pool[:worst], 1 - pool[:worst].sum())
        energy = first + np.arange(worst + 1)
        mean = share @ energy
        rows.append(
            (energy[-1] + share[-1] / pool[worst] - 0.5, mean, share @ (energy - mean) ** 2)
        )
    return np.array(rows).T


def molecules(rng, effects, rates, amplification, size, rounds, replicates):
    """The sorted final energies of each replicate, with one array entry for each molecule."""
    energy = np.zeros((replicates, size))
    most = int(np.ceil((amplification - 1) * size))
    for _ in range(rounds):
        copies = np.floor((amplification - 1) * size + rng.random((replicates, 1)))
        drawn = np.take_along_axis(energy, rng.integers(size, size=(replicates, most)), axis=1)
        pool = np.hstack([energy, np.where(np.arange(most) < copies, drawn, np.inf)])
        for effect, rate in zip(effects, rates, strict=True):
            pool += effect * rng.poisson(rate, pool.shape)
        energy = np.sort(pool, axis=1)[:, :size]
    return energy


def check_transforms(function, point, step=1e-5, tolerance=1e-4, derivative=jax.jacfwd):
    """Finite differences agree with `derivative`, and with grad under jit and vmap."""
    point = np.asarray(point, float)
    differences = [
        (function(point + d) - function(point - d)) / (2 * step) for d in step * np.eye(len(point))
    ]
    np.testing.assert_allclose(
        derivative(function)(jnp.asarray(point)), differences, rtol=tolerance
    )
    batch = jnp.stack([point, 1.1 * point])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(batch)
    np.testing.assert_allclose(gradients[0], differences, rtol=tolerance)
    np.testing.assert_allclose(
        values, [function(point), function(1.1 * point)], rtol=tolerance / 10
    )


def dense_rounds(transition, amplification, beta, share, rounds):
    """Threshold and mean in bins, by a whole transition matrix. β = inf is perfect selection."""
    energy, rows = np.arange(len(share)), []
    for _ in range(rounds):
        pool = amplification * share @ transition
        if beta == np.inf:
            share = np.clip(1 - (np.cumsum(pool) - pool), 0, pool)
            worst = np.searchsorted(np.cumsum(pool), 1)
            mu = worst + share[worst] / pool[worst] - 0.5
        else:
            mu = optimize.brentq(
                lambda m, n=pool: n @ special.expit(beta * (m - energy)) - 1, -1e5, 1e5, xtol=1e-13
            )
            share = pool * special.expit(beta * (mu - energy))
        rows.append((mu, share @ energy))
    return np.array(rows).T


def mismatch_matrix(length, rate, alphabet=4):
    matrix = np.zeros((length + 1, length + 1))
    for r in range(length + 1):
        corrected = stats.binom.pmf(np.arange(r + 1), r, rate / (alphabet - 1))
        matrix[r] = np.convolve(
            corrected[::-1], stats.binom.pmf(np.arange(length - r + 1), length - r, rate)
        )
    return matrix


def two_sample_misfit(pairs):
    """The worst χ² between the samples of each pair, in standard errors above its mean."""
    scores = []
    for pair in pairs:
        pair = [np.asarray(sample).round(7) for sample in pair]
        edges = np.unique(
            np.quantile(np.concatenate(pair), np.linspace(0.01, 0.99, 25), method="lower")
        )
        table = np.array(
            [np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) for x in pair]
        )
        scores.append(stats.norm.isf(stats.chi2_contingency(table[:, table.any(axis=0)]).pvalue))
    return max(scores)
