"""Errors of the fitted values, from the fit linearised at its optimum.

Neighbouring residuals are strongly correlated and the diffusion equation is only an approximation,
so the least-squares covariance alone means little. It is combined with the sampling error, the
change when the fitted windows are narrowed, and allowances for the approximation's biases.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._model import Parameters
from ._objective import Objective, Values, by_replicate, weigh
from ._observe import POINTS, Observed

Edit = Callable[[Observed], Observed]
Matrix = Float[np.ndarray, "parameters parameters"]
_PERIODS = 6
# Each part's weight in the errors of α₀, γ, c₀ and the rest. The parts overlap, so none counts in
# full. The first three columns maximise the likelihood of the errors seen on 145 data sets, none of
# them among those of `scripts/coverage.py`, and are scaled to a coverage of 95% there.
_WEIGHTS = {
    "formal": (0.28, 0.19, 0.1, 0.5),
    "replicates": (0.6, 0.74, 0.52, 1.0),
    "periods": (0.42, 0.4, 0.13, 0.5),
    "windows": (0.46, 0.29, 0.39, 0.5),
    "pulse": (0.09, 0.09, 0.66, 1.0),
    "moments": (0.09, 0.5, 0.1, 0.5),
}


def _rows(objective: Objective, values: Values, edit: Edit) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and the matrix that turns residuals into a change of the parameters."""
    blocks = zip(objective.terms, objective.differences(values), strict=True)
    rows = np.vstack([*(weigh(edit(t.observed), b) for t, b in blocks), objective.priors(values)])
    # A weak anchor keeps a parameter that the data leave free at a large finite error.
    anchor = np.diag(1e-2 / np.r_[1, 1, np.exp(values[0] + values[1]), np.ones(len(values) - 3)])
    jacobian = np.vstack([rows[:, 1:], anchor])
    scale = np.linalg.norm(jacobian, axis=0)
    influence = np.linalg.pinv(jacobian / scale) / scale[:, None]
    return np.append(rows[:, 0], np.zeros(len(values))), influence * objective.free[:, None]


def _between_replicates(objective: Objective, influence: np.ndarray) -> Matrix:
    """Replicates are independent, whatever the correlations inside each."""
    variance, at = np.zeros((len(influence),) * 2), 0
    for term in objective.terms:
        data = weigh(term.observed, by_replicate(term.observed))
        if data.shape[1] > 1:
            effects = influence[:, at : at + len(data)] @ data
            variance += np.cov(effects) / data.shape[1]
        at += len(data)
    return variance


def _without_period(k: int, periods: int) -> Edit:
    def edit(observed: Observed) -> Observed:
        def dropped(used: np.ndarray) -> np.ndarray:
            return (np.cumsum(used) - 1) * periods // max(used.sum(), 1) == k

        return observed._replace(
            edge_weight=observed.edge_weight * ~dropped(observed.edge_weight[:, 0] > 0)[:, None],
            advance_weight=observed.advance_weight * ~dropped(observed.advance_weight > 0),
        )

    return edit


def _narrower_windows() -> Iterator[Edit]:
    """The approximation fails early, near the threshold, and far ahead: leave each out."""
    yield _without_period(0, 3)
    yield _without_period(1, 2)
    for kept in (np.arange(POINTS) >= POINTS // 3, np.arange(POINTS) < 2 * POINTS // 3):
        yield lambda o, kept=kept: o._replace(edge_weight=o.edge_weight * kept)  # type: ignore[misc]


def _finite_pulse(objective: Objective, values: Values) -> Values:
    """Biases that no window escapes. The coefficients cover those seen on simulated data.

    If every pulse has reached its full length, they grow with the part of it that one jump spans.
    If none has, N* rests on the last few molecules of the edge, which put it too low.
    """
    rate, cases = np.exp(2 * values[0] + values[1]), [term.case for term in objective.terms]
    length = np.array([case.log_population + 5 for case in cases])
    settled = np.minimum(6 * rate * np.array([c.block_time.max() for c in cases]) / length**2, 1)
    bias = np.min(objective.coarseness / length * settled)
    slowing = rate / np.exp(values[0]) * (np.pi / length.max()) ** 2
    errors = [0.3 * bias, 3 * bias, 3 * bias * slowing, 3 * (1 - settled.max())]
    return np.pad(errors, (0, len(values) - len(errors)))


def _higher_moments(objective: Objective, values: Values) -> Values:
    """The bias from moments of the mutations beyond those fitted. It fades as the run lengthens."""
    duration = np.exp(2 * values[0] + values[1]) * max(
        term.case.block_time.max() for term in objective.terms
    )
    bias = (0.1 + Parameters(*values).skew ** 2) / np.sqrt(duration)
    return np.pad([bias / 30, bias], (0, len(values) - 2))


def parts(objective: Objective, values: Values) -> dict[str, Matrix]:
    residual, influence = _rows(objective, values, lambda observed: observed)
    formal = influence @ influence.T
    spread = np.sqrt(np.diag(formal)) + 1e-300

    def shift(edit: Edit) -> Values:
        """The change on leaving data out, discounted where they were all that fixed a value."""
        fewer, response = _rows(objective, values, edit)
        discount = np.minimum(2 * spread / (np.linalg.norm(response, axis=1) + 1e-300), 1)
        return (response @ fewer - influence @ residual) * discount

    jackknife = np.array([shift(_without_period(k, _PERIODS)) for k in range(_PERIODS)])
    windows = np.array([shift(edit) for edit in _narrower_windows()])
    # A bias in one value takes the others along the valley that the data allow.
    pulse, moments = (
        formal / spread / spread * f(objective, values) for f in (_finite_pulse, _higher_moments)
    )
    return {
        "formal": formal,
        "replicates": _between_replicates(objective, influence),
        "periods": (_PERIODS - 1) * np.cov(jackknife.T, bias=True),
        "windows": windows.T @ windows,
        "pulse": pulse @ pulse.T,
        "moments": moments @ moments.T,
    }


class Uncertainty(NamedTuple):
    reported: Matrix
    joint: Matrix  # with one weight for each part, which keeps the trade-offs that a forecast needs
    informed: Float[np.ndarray, " parameters"]  # least squares' own standard errors


def uncertainty(objective: Objective, values: Values) -> Uncertainty:
    found, weights = parts(objective, values), dict(_WEIGHTS)
    if min(len(term.observed.edge) for term in objective.terms) < 4:
        weights["periods"] = (1.0,) * 4  # they stand in for the replicates
    reported, joint = np.zeros((2, len(values), len(values)))
    for name, part in found.items():
        weight = np.pad(weights[name], (0, len(values) - 4), mode="edge")
        reported += part * np.outer(weight, weight)
        joint += part * max(weights[name][:3]) ** 2
    return Uncertainty(reported, joint, np.sqrt(np.diag(found["formal"])))
