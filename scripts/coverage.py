"""How often the 95% intervals of `fit` hold the truth, over independent simulated data sets."""

import warnings

import jax
import numpy as np

import calibrate
import diffusionbc as dbc
import stochastic

NAMES = ("alpha0", "gamma", "c0")
# Each protocol with its rounds. Data sets cycle through these, the sizes and the replicates.
PROTOCOLS = {
    "paper": (dbc.TwoStep(0.27, 0.89), 1.2, 2000),
    "strong selection": (dbc.TwoStep(0.05, 0.5), 2.0, 1000),
    "table": (dbc.EffectTable([-2, -1, 1, 3], [0.01, 0.2, 0.6, 0.2]), 1.5, 1000),
}
POWERS, REPLICATES = (30, 40, 50, 70, 100), (4, 8, 16, 32)


def data_set(seed: int) -> tuple[str, dbc.Protocol, dbc.Trajectory]:
    name = list(PROTOCOLS)[seed % 3]
    mutation, factor, rounds = PROTOCOLS[name]
    protocol = dbc.Protocol(mutation, factor, population=2.0 ** POWERS[seed % 5])
    return (
        name,
        protocol,
        stochastic.simulate(
            protocol, rounds, key=jax.random.key(seed), replicates=REPLICATES[seed % 4]
        ),
    )


def coverage(seeds: range) -> dict[str, np.ndarray]:
    """For each protocol, whether each data set's interval held each true value."""
    held: dict[str, list] = {name: [] for name in PROTOCOLS}
    for seed in seeds:
        name, protocol, data = data_set(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dbc.ValidityWarning)
            fit, truth = calibrate.fit(data), dbc.front(protocol)
        bounds = np.array([getattr(fit, one).interval for one in NAMES]).T
        true = np.array([getattr(truth, one) for one in NAMES])
        held[name].append((bounds[0] <= true) & (true <= bounds[1]))
    return {name: np.array(rows) for name, rows in held.items()}
