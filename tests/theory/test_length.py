import numpy as np
import pytest

import diffusionbc as dbc
from tests.oracles import EQUILIBRIA, check_transforms

SEQUENCE = dbc.Mismatch(170, 0.01)


@pytest.mark.parametrize(("factor", "_", "threshold"), EQUILIBRIA[1:])
def test_the_equilibrium_lies_between_its_bounds(factor, _, threshold):
    protocol = dbc.Protocol(SEQUENCE, factor)
    lower, upper, estimate = dbc.equilibrium(protocol)
    assert lower < threshold < upper
    assert abs(estimate - threshold) < 1
    assert abs(dbc.local_front(protocol, lower).c0) < 1e-10

    r = np.linspace(lower + 0.01, 127, 200_001)
    down, up = 0.01 * r / 3, 0.01 * (170 - r)
    cosine = ((down + up - np.log(factor)) / (2 * np.sqrt(down * up))).clip(-1)
    assert upper == pytest.approx((r + np.pi / np.arccos(cosine)).min(), abs=1e-5)


def test_outside_its_range_the_equilibrium_says_so():
    with pytest.warns(dbc.ValidityWarning, match="too weak"):
        weak = dbc.equilibrium(dbc.Protocol(SEQUENCE, 1.02))
    assert weak.estimate - EQUILIBRIA[0][2] == pytest.approx(1.3, abs=0.05)
    strong = dbc.Protocol(SEQUENCE, np.exp(1.71))
    with pytest.warns(dbc.ValidityWarning, match="no root"):
        assert dbc.equilibrium(strong) == (0, 0, 0)
    with pytest.raises(dbc.InputError, match="no root"):
        dbc.approach_rate(strong)
    with pytest.raises(dbc.InputError, match="local_protocol"):
        dbc.front(strong)


def test_the_distance_to_equilibrium_decays_at_the_predicted_rate():
    protocol = dbc.Protocol(SEQUENCE, 1.2)
    rate, root = float(dbc.approach_rate(protocol)), dbc.equilibrium(protocol).lower
    ahead, behind = (dbc.local_front(protocol, root + d).c0 for d in (1e-3, -1e-3))
    assert -rate == pytest.approx((ahead - behind) / 2e-3, rel=1e-6)
    assert ahead < 0 < behind  # corrections lower r
    mean = dbc.iterate(protocol, 3000, start=170.0).mean
    assert np.log((mean[50] - mean[-1]) / (mean[300] - mean[-1])) / 250 == pytest.approx(
        rate, rel=0.03
    )
    assert dbc.approach_rate(dbc.Protocol(SEQUENCE, 1 + 1e-8)) == pytest.approx(0.04 / 3, rel=1e-3)


def test_the_exactly_exponential_approach_is_the_slowest():
    factor = float(dbc.exponential_amplification(SEQUENCE))
    for r in (3, 80, 170):
        assert dbc.local_front(dbc.Protocol(SEQUENCE, factor), r).alpha0 == pytest.approx(
            0.82499066, abs=1e-8
        )
    weaker, best, stronger = (
        dbc.approach_rate(dbc.Protocol(SEQUENCE, factor * x)) for x in (0.98, 1, 1.02)
    )
    assert best < min(weaker, stronger)


def test_gradients():
    def outcome(x):
        protocol = dbc.Protocol(dbc.Mismatch(170, x[0] / 100), x[1])
        return dbc.equilibrium(protocol).estimate + 1e3 * dbc.approach_rate(protocol)

    check_transforms(outcome, [1.0, 1.5])
