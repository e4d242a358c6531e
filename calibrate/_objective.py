"""Weighted residuals of the model against one or more runs, and their derivatives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._data import HISTOGRAMS, Run
from ._model import PHYSICAL, Case, make_case, predict, prior
from ._observe import POINTS, Observed, observe

Values = Float[np.ndarray, " parameters"]
_EDGE_ROWS = HISTOGRAMS * POINTS


class Term(NamedTuple):
    case: Case
    observed: Observed


def weigh(observed: Observed, columns: Float[np.ndarray, "rows columns"]) -> np.ndarray:
    """Weight each row, after taking out each histogram's amplitude, which is not of interest."""
    edge = columns[:_EDGE_ROWS].reshape(HISTOGRAMS, POINTS, -1)
    weight = observed.edge_weight[..., None]
    level = (edge * weight**2).sum(axis=1) / np.maximum((weight**2).sum(axis=1), 1e-300)
    edge = (edge - level[:, None]) * weight
    advance = columns[_EDGE_ROWS:] * observed.advance_weight[:, None]
    return np.vstack([edge.reshape(_EDGE_ROWS, -1), advance])


def by_replicate(observed: Observed) -> Float[np.ndarray, "rows replicates"]:
    return np.hstack([observed.edge.reshape(len(observed.edge), -1), observed.advance]).T


def split(rows: np.ndarray) -> tuple[Float[np.ndarray, "histograms points"], np.ndarray]:
    return rows[:_EDGE_ROWS].reshape(HISTOGRAMS, POINTS), rows[_EDGE_ROWS:]


class Objective:
    """The least-squares problem, sampled and weighted according to the estimates given."""

    def __init__(
        self, runs: list[Run], values: Values, free: Bool[np.ndarray, " parameters"], law: str
    ) -> None:
        alpha, gamma = np.exp(values[:2])
        self.coarseness = max(gamma, max(run.spacing for run in runs) ** 2 / 4) * alpha**2
        observed = [observe(run, alpha, gamma, self.coarseness) for run in runs]
        self.terms = [Term(make_case(r, o, law), o) for r, o in zip(runs, observed, strict=True)]
        self.centre, self.width = prior(self.coarseness)
        self.free = free
        self._last: tuple[bytes, list[np.ndarray]] = (b"", [])

    def differences(self, values: Values) -> list[Float[np.ndarray, "rows 1+parameters"]]:
        """For each run: model less data, beside the model's Jacobian. Not yet weighted."""
        if values.tobytes() != self._last[0]:
            blocks = []
            for case, observed in self.terms:
                prediction, jacobian = predict(values, case)
                blocks.append(
                    np.c_[prediction - by_replicate(observed).mean(axis=1), jacobian * self.free]
                )
            self._last = values.tobytes(), blocks
        return self._last[1]

    def priors(self, values: Values) -> np.ndarray:
        rows = np.c_[values[PHYSICAL:] - self.centre, np.eye(len(values))[PHYSICAL:]]
        return rows * (self.free[PHYSICAL:] / self.width)[:, None]

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        blocks = zip(self.terms, self.differences(values), strict=True)
        rows = np.vstack([*(weigh(t.observed, block) for t, block in blocks), self.priors(values)])
        return rows[:, 0], rows[:, 1:]

    def misfits(self, values: Values) -> tuple[float, float]:
        """The mean squared weighted residual of the edges, and of the worst run's advance."""
        edges, advances = [np.zeros(0)], []
        for (_, observed), block in zip(self.terms, self.differences(values), strict=True):
            edge, advance = split(weigh(observed, block)[:, 0])
            edges.append(edge[observed.edge_weight > 0])
            advances.append(np.mean(advance[observed.advance_weight > 0] ** 2))
        edge = np.concatenate(edges)
        return float(edge @ edge / max(len(edge), 1)), float(max(advances))

    def distrust_misfits(self, values: Values) -> None:
        """Widen the errors of any histogram, or trace, that the model misses by more."""
        for k, block in enumerate(self.differences(values)):
            case, observed = self.terms[k]
            edge, advance = split(weigh(observed, block)[:, 0])
            steps = np.count_nonzero(observed.advance_weight)
            self.terms[k] = Term(
                case,
                observed._replace(
                    edge_weight=observed.edge_weight
                    / np.sqrt(np.maximum((edge**2).mean(axis=1), 1))[:, None],
                    advance_weight=observed.advance_weight
                    / np.sqrt(max(advance @ advance / steps, 1)),
                ),
            )
