"""From data alone to the best-fitting parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import least_squares

from ._data import Run
from ._model import Parameters
from ._objective import Objective, Values

_DESCENT_STEPS = 24


def _edge_guess(run: Run, alpha: float) -> tuple[float, float] | None:
    """α₀ and γ from regressing the edges on ln(x + 2/α₀) − α₀x − x²/4γt."""
    rows, targets = [], []
    for edge in run.edges:
        near = max(1.5 / alpha, *(curve.x[0] for curve in edge.curves))
        far = min(edge.deepest, 40 / alpha)
        if far > near + 2 / alpha and edge.time > run.time[-1] / 200:
            x = np.linspace(near, far, 16)
            y = np.mean([curve(x) for curve in edge.curves], axis=0) - np.log(x + 3 / alpha)
            row = np.c_[-x, -((x + 3 / alpha) ** 2) / (4 * edge.time)]
            rows.append((row - row.mean(axis=0)) * np.sqrt(edge.time))
            targets.append((y - y.mean()) * np.sqrt(edge.time))
    if len(rows) < 2:
        return None
    slope, curvature = np.linalg.lstsq(np.vstack(rows), np.concatenate(targets))[0]
    return (slope, 1 / curvature) if slope > 0 and curvature > 0 else None


def _first_guess(runs: list[Run]) -> Values:
    run = max(runs, key=lambda run: (run.population, run.time[-1]))
    alpha = np.sqrt(2) / run.sd  # the variance of the universal pulse is 2/α₀²
    alpha, gamma = _edge_guess(run, alpha) or (alpha, 0.5 / alpha**2)
    time, mean = run.time, run.mean.mean(axis=0) - 1.5 / alpha * np.log(run.time)
    half = min(np.searchsorted(time, time[-1] / 2), len(time) - 2)
    speed = (mean[-1] - mean[half]) / (time[-1] - time[half])
    return np.array(jax.tree.leaves(Parameters(np.log(alpha), np.log(gamma), speed)))


def _descend(objective: Objective, values: Values) -> Values:
    """Adam on a robust loss: its bounded steps come near the optimum from a rough guess."""
    unit = np.ones_like(values)
    unit[:3] = 0.1, 1.0, 0.01 * np.exp(values[0] + values[1])
    optimiser = optax.adam(optax.linear_schedule(0.1, 0.02, _DESCENT_STEPS))
    update, state = jax.jit(optimiser.update), optimiser.init(jnp.asarray(values))
    best = np.inf, values
    for _ in range(_DESCENT_STEPS):
        residual, jacobian = objective(values)
        softened = np.hypot(1, residual)
        if not np.isfinite(softened.sum() + jacobian.sum()):
            break
        best = min(best, (softened.sum(), values), key=lambda pair: pair[0])
        step, state = update(unit * (residual / softened @ jacobian), state)
        values = values + unit * np.asarray(step)
    return best[1]


def _polish(objective: Objective, values: Values) -> tuple[Values, bool]:
    free, reach = objective.free, np.full_like(values, np.inf)
    reach[:2] = 1.0, 3.0  # further than this, the windows would have to be chosen again

    def whole(part: np.ndarray) -> Values:
        result = values.copy()
        result[free] = part
        return result

    result = least_squares(
        lambda part: objective(whole(part))[0],
        values[free],
        lambda part: objective(whole(part))[1][:, free],
        bounds=((values - reach)[free], (values + reach)[free]),
        x_scale="jac",
        ftol=1e-5,
        max_nfev=40,
    )
    return whole(result.x), bool(result.success) and not result.active_mask.any()


class Found(NamedTuple):
    objective: Objective
    values: Values
    converged: bool
    misfits: tuple[float, float]  # before any part of the data was distrusted


def search(runs: list[Run], fixed: dict[int, float], law: str) -> Found:
    values = _first_guess(runs)
    values[list(fixed)] = list(fixed.values())
    free = ~np.isin(np.arange(len(values)), list(fixed))
    values = _descend(Objective(runs, values, free, law), values)
    for _ in range(3):
        objective = Objective(runs, values, free, law)
        before = values
        values, _ = _polish(objective, values)
        if np.abs(values - before)[:2].max() < 0.1:
            break
    misfits = objective.misfits(values)
    objective.distrust_misfits(values)
    return Found(objective, *_polish(objective, values), misfits)
