"""Errors of the fitted values, from the fit linearised at its optimum.

Neighbouring residuals are strongly correlated and the diffusion equation is only an approximation,
so the least-squares covariance alone would be far too small. Added to it are the sampling
error, the change when the fitted windows are narrowed, and an allowance for short pulses.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ._data import POINTS, Observed
from ._objective import Objective, Values, by_replicate, weigh

Edit = Callable[[Observed], Observed]
_PERIODS = 6


def _rows(objective: Objective, values: Values, edit: Edit) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and the matrix that turns residuals into a change of the parameters."""
    blocks = zip(objective.terms, objective.differences(values), strict=True)
    rows = np.vstack([*(weigh(edit(t.observed), b) for t, b in blocks), objective.priors(values)])
    # A weak anchor keeps a parameter that the data leave free at a large finite error.
    anchor = np.diag(1e-2 / np.r_[1, 1, np.exp(values[0] + values[1]), np.ones(len(values) - 3)])
    jacobian = np.vstack([rows[:, 1:], anchor])
    scale = np.linalg.norm(jacobian, axis=0)
    influence = np.linalg.pinv(jacobian / scale) / scale[:, None]
    return np.append(rows[:, 0], np.zeros(len(values))), influence


def _between_replicates(objective: Objective, influence: np.ndarray) -> Values:
    """Replicates are independent, whatever the correlations inside each."""
    variance, at = np.zeros(len(influence)), 0
    for term in objective.terms:
        data = weigh(term.observed, by_replicate(term.observed))
        if data.shape[1] > 1:
            effects = influence[:, at : at + len(data)] @ data
            variance += effects.var(axis=1, ddof=1) / data.shape[1]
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


def standard_errors(objective: Objective, values: Values) -> Float[np.ndarray, " parameters"]:
    residual, influence = _rows(objective, values, lambda observed: observed)
    formal = np.linalg.norm(influence, axis=1)

    def shift(edit: Edit) -> Values:
        """The change on leaving data out, discounted where they were all that fixed a value."""
        fewer, response = _rows(objective, values, edit)
        discount = np.minimum(2 * formal / np.linalg.norm(response, axis=1), 1)
        return (response @ fewer - influence @ residual) * discount

    jackknife = [shift(_without_period(k, _PERIODS)) for k in range(_PERIODS)]
    sampling = np.maximum(
        _between_replicates(objective, influence), (_PERIODS - 1) * np.var(jackknife, axis=0)
    )
    windows = np.max([shift(edit) ** 2 for edit in _narrower_windows()], axis=0)
    return np.sqrt(formal**2 + sampling + windows + _finite_pulse(objective, values) ** 2)
