import numpy as np
import pytest
from scipy import special, stats

import diffusionbc as dbc
from tests.oracles import EQUILIBRIA, check_transforms, dense_rounds, mismatch_matrix

LIBRARY = dbc.RandomLibrary()


@pytest.mark.parametrize(("factor", "mean", "threshold"), EQUILIBRIA)
def test_reference_equilibria(factor, mean, threshold):
    result = dbc.iterate(
        dbc.Protocol(dbc.Mismatch(170, 0.01), factor), 3000, start=LIBRARY, reach=48
    )
    np.testing.assert_allclose(
        [result.mean[-1], result.threshold[-1]], [mean, threshold], atol=2e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("rate", "factor", "beta"), [(1e-9, 3, np.inf), (0.02, 1.3, 0.7), (0.6, 1e4, np.inf)]
)
def test_against_the_whole_transition_matrix(rate, factor, beta):
    protocol = dbc.Protocol(dbc.Mismatch(16, rate, alphabet=20, step=0.5), factor, 0.5 / beta)
    for start, share in (
        (6.0, np.eye(17)[12]),
        (LIBRARY, stats.binom.pmf(np.arange(17), 16, 0.95)),
    ):
        result = dbc.iterate(protocol, 30, start=start)
        plain = dense_rounds(mismatch_matrix(16, rate, 20), factor, beta, share, 30)
        np.testing.assert_allclose([result.threshold[1:], result.mean[1:]], 0.5 * plain, atol=1e-8)


def test_a_long_librarys_tail_is_not_lost_to_underflow():
    """Without mutation, round t keeps the best K^(−t) of the library: here 1e-1000 of it."""
    result = dbc.iterate(dbc.Protocol(dbc.Mismatch(2000, 0.0), 1e10), 100, start=LIBRARY, reach=128)
    log_share = np.logaddexp.accumulate(stats.binom.logpmf(np.arange(2001), 2000, 0.75))
    assert abs(result.threshold[-1] - np.searchsorted(log_share, -1000 * np.log(10))) <= 0.5
    assert special.logsumexp(np.log(result.histogram().count + 1e-300)) == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.parametrize("start", [0.5, -1.0, 171.0, dbc.Density(np.exp, 0.0)])
def test_a_start_must_be_a_number_of_mismatches(start):
    with pytest.raises(dbc.InputError, match=r"mismatches|discrete"):
        dbc.iterate(dbc.Protocol(dbc.Mismatch(170, 0.01), 2), 1, start=start)


def test_a_scaling_class_has_the_same_mutations():
    base = dbc.Protocol(dbc.Mismatch(16, 0.02), 1.1)
    scaled = dbc.rescale(base, 3)
    cubed = np.linalg.matrix_power(mismatch_matrix(16, 0.02), 3)
    np.testing.assert_allclose(mismatch_matrix(16, scaled.mutation.rate), cubed, atol=1e-14)
    assert scaled.amplification == pytest.approx(1.1**3)


@pytest.mark.verify
def test_gradients():
    def outcome(x):
        protocol = dbc.Protocol(dbc.Mismatch(16, x[0], step=x[2]), x[1])
        return dbc.iterate(protocol, 30, start=LIBRARY).mean[-1]

    check_transforms(outcome, [0.02, 1.3, 0.5], step=1e-7)
