"""`fit` and its result."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from diffusionbc import Front, InputError, NumericalError, Trajectory, ValidityWarning
from diffusionbc._tracing import require_x64
from diffusionbc.theory._population import pulse_length

from ._data import Run, reduce
from ._estimate import Estimate, from_log, symmetric
from ._objective import Objective, Values, split, weigh
from ._search import search
from ._uncertainty import standard_errors


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Data less model for one trajectory, averaged over replicates.

    Attributes:
        edge_time, edge_depth: when each histogram was taken, and the depths below its mean.
        edge: the residual of ln(share of the population beyond that depth).
        advance_time, advance: the residual of the mean's step between blocks of time, in energy.
    """

    edge_time: Float[np.ndarray, " histograms"]
    edge_depth: Float[np.ndarray, "histograms points"]
    edge: Float[np.ndarray, "histograms points"]
    advance_time: Float[np.ndarray, " steps"]
    advance: Float[np.ndarray, " steps"]

    def __repr__(self) -> str:
        return f"Residuals({len(self.edge)} histograms, {len(self.advance)} steps)"


@dataclass(frozen=True)
class Fit:
    """The front that best explains the data.

    Attributes:
        effective_population: the N* of the paper's speed law, for the largest finite population
            among the data; infinite if they are all mean field.
        population_ratio: N*/N, or None for the mean field.
        converged: whether the search ended at an optimum.
        notes: every reason found to doubt the result, in words.
        residuals: one for each trajectory.
    """

    alpha0: Estimate
    gamma: Estimate
    c0: Estimate
    effective_population: Estimate
    population_ratio: Estimate | None
    converged: bool
    notes: tuple[str, ...]
    residuals: tuple[Residuals, ...]

    @property
    def front(self) -> Front:
        return Front(self.alpha0.value, self.gamma.value, self.c0.value)

    def speed(self, population: float) -> float:
        """c_N by the paper's law, with the fitted values."""
        if population == math.inf:
            return self.c0.value
        if self.population_ratio is None:
            raise InputError("A fit to the mean field has no N*/N. Fit a finite population too.")
        length = float(pulse_length(max(math.log(population * self.population_ratio.value), 1e-3)))
        if length <= 0:
            raise InputError(f"N = {population:g} is too small for the speed law.")
        return self.c0.value + self.gamma.value * self.alpha0.value * (math.pi / length) ** 2


def _residuals(objective: Objective, values: Values, runs: list[Run]) -> tuple[Residuals, ...]:
    results = []
    for run, (_, seen), block in zip(
        runs, objective.terms, objective.differences(values), strict=True
    ):
        edge, advance = split(-weigh(seen, block)[:, 0])
        used, steps = seen.edge_weight[:, 0] > 0, seen.advance_weight > 0
        results.append(
            Residuals(
                run.origin + seen.edge_time[used],
                seen.edge_depth[used],
                edge[used] / seen.edge_weight[used],
                run.origin + seen.block_time[1:][steps],
                advance[steps] / seen.advance_weight[steps],
            )
        )
    return tuple(results)


def _doubts(
    fitted: dict[str, Estimate], converged: bool, residuals: tuple, duration: float
) -> list:
    doubts = [
        f"The data do not identify {symbol}. Fit a larger population, with more histograms."
        for name, symbol in (("alpha0", "α₀"), ("gamma", "γ"))
        if fitted[name].error == math.inf
    ]
    if not converged:
        doubts.append("The fit did not converge. Look at its residuals before using any value.")
    if duration < 30:
        doubts.append(
            f"The run lasts only {duration:.2g} times 1/γα₀², too short for the pulse to settle. "
            "Run it for longer."
        )
    edges = np.concatenate([r.edge[len(r.edge) // 2 :].ravel() for r in residuals])
    if edges.size and np.sqrt(np.mean(edges**2)) > 0.25:
        doubts.append(
            "The leading edge departs from the diffusion equation by more than 25%, as it does "
            "when single mutations span much of the pulse. Treat the values as rough."
        )
    return doubts


def fit(data: Trajectory | Sequence[Trajectory]) -> Fit:
    """Fit α₀, γ, c₀ and the effective population, by differentiating through the PDE solver.

    It uses the data alone: the advance of the mean energy, and the leading edge of the histograms
    on a log scale, without which γ is hardly identified. Several trajectories must come from one
    protocol, at any populations; they share α₀, γ, c₀ and N*/N.
    """
    require_x64()
    runs = [reduce(one) for one in (data if isinstance(data, Sequence) else [data])]
    if not runs:
        raise InputError("fit got an empty list, but needs at least one trajectory.")
    objective, values, converged = search(runs)
    errors = standard_errors(objective, values)
    if not np.isfinite([values, errors]).all():
        raise NumericalError("The fit broke down. Check that the data show a moving front.")

    residuals = _residuals(objective, values, runs)
    fitted = {
        "alpha0": from_log(values[0], errors[0], errors[0] < 0.5),
        "gamma": from_log(values[1], errors[1], errors[1] < 0.7),
        "c0": symmetric(values[2], errors[2]),
        "effective_population": Estimate(math.inf, 0.0, (math.inf, math.inf)),
    }
    duration = math.exp(2 * values[0] + values[1]) * max(run.time[-1] for run in runs)
    notes = _doubts(fitted, converged, residuals, duration)
    for doubt in notes:
        warnings.warn(doubt, ValidityWarning, stacklevel=2)

    sizes = [run.population for run in runs if run.population < math.inf]
    ratio = None
    if sizes:
        identified = errors[3] < 0.9 * objective.width[0]
        fitted["effective_population"] = from_log(
            math.log(max(sizes)) + values[3], errors[3], identified
        )
        ratio = from_log(values[3], errors[3], identified)
        if not identified:
            notes.append(
                "The data do not identify the effective population: the run ends before the pulse "
                "has clearly reached its full length. Run it for longer."
            )
    return Fit(
        **fitted,
        population_ratio=ratio,
        converged=converged,
        notes=tuple(notes),
        residuals=residuals,
    )
