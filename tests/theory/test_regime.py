import jax
import numpy as np
import pytest

import diffusionbc as dbc
import stochastic
from tests.oracles import paper


@pytest.mark.parametrize(
    "mutation",
    [
        dbc.Mismatch(20, 1e-5, step=0.5),
        dbc.Mismatch(20, 1e-3, step=2.0),
        dbc.TwoStep(1e-4, 1e-3),
        dbc.TwoStep(0.27, 0.89),
        dbc.GaussianEffects(0.01, 1, 1),
    ],
)
def test_dubertrets_experiment_is_at_high_temperature(mutation):
    regime = dbc.diagnose(dbc.Protocol(mutation, 2**25, 1.0, 1e8))
    assert regime.fixed_fitness
    assert not regime.zero_temperature
    assert "high temperature" in str(regime)


def test_the_other_regimes():
    slow = dbc.diagnose(dbc.Protocol(dbc.TwoStep(1e-8, 1e-6), 2, 0.1, 1e6))
    assert (slow.selection, slow.one_at_a_time, slow.zero_temperature) == ("strong", True, True)
    weak = dbc.diagnose(dbc.Protocol(dbc.TwoStep(1, 2), 1.01, 2.0, 1e9))
    assert (weak.selection, weak.one_at_a_time, weak.zero_temperature) == ("weak", False, False)
    assert not weak.fixed_fitness
    assert dbc.diagnose(paper()).steepness == pytest.approx(0.60105, rel=1e-5)


@pytest.mark.parametrize(("factor", "size"), [(2.0**25, 1e8), (100.0, 1e12)])
def test_the_diagnosis_agrees_with_where_the_best_molecule_is(factor, size):
    protocol = dbc.Protocol(dbc.TwoStep(0.01, 0.1), factor, 1.0, size)
    run = stochastic.simulate(protocol, 200, key=jax.random.key(0), replicates=8)
    best = np.where(run.histogram_count[:, -1] > 0, run.histogram_energy[:, -1], np.inf).min(axis=1)
    assert (np.median(best - run.threshold[:, -1]) > 2) == dbc.diagnose(protocol).fixed_fitness
