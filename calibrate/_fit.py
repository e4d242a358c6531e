"""`fit` and its result."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffusionbc import Front, InputError, NumericalError, Trajectory, ValidityWarning
from diffusionbc._tracing import require_x64
from diffusionbc.model._fields import choice, finite, positive, scalar

from ._data import Run, reduce
from ._estimate import Estimate, correlations, exact, from_log, symmetric
from ._model import LAWS, Case
from ._objective import Objective, Values, split, weigh
from ._search import Found, search
from ._uncertainty import uncertainty

_NAMES = ("alpha0", "gamma", "c0", "population_ratio")
_POOR = 25.0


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


class _State(NamedTuple):
    """What a forecast needs."""

    runs: list[Run]
    cases: list[Case]
    values: Values
    covariance: np.ndarray


@dataclass(frozen=True)
class Fit:
    """The front that best explains the data.

    Attributes:
        effective_population: the N* under `law`, for the largest finite population among the data;
            infinite if they are all mean field.
        population_ratio: N*/N, or None for the mean field.
        correlation: between the errors, by name: `correlation["gamma"]["c0"]`.
        misfit: the mean square of the residuals over their expected size, for the edges or the
            advance, whichever is worse. It is about 1 or less where the model holds.
        describes_data: false if `misfit` is far above that, or the advance has levelled off.
        converged: whether the search ended at an optimum.
        notes: every reason found to doubt the result, in words.
        residuals: one for each trajectory.
    """

    alpha0: Estimate
    gamma: Estimate
    c0: Estimate
    effective_population: Estimate
    population_ratio: Estimate | None
    law: str
    correlation: dict[str, dict[str, float]]
    misfit: float
    describes_data: bool
    converged: bool
    notes: tuple[str, ...]
    residuals: tuple[Residuals, ...]
    _state: _State = field(repr=False, compare=False)

    @property
    def front(self) -> Front:
        return Front(self.alpha0.value, self.gamma.value, self.c0.value)

    def speed(self, population: float) -> float:
        """c_N under `law`, with the fitted values."""
        if population == math.inf:
            return self.c0.value
        if self.population_ratio is None:
            raise InputError("A fit to the mean field has no N*/N. Fit a finite population too.")
        log_star = math.log(max(population * self.population_ratio.value, 1.001))
        length = log_star + LAWS[self.law][0] * math.log(log_star) + LAWS[self.law][1]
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


def _fixed_values(fixed: Mapping[str, float]) -> dict[int, float]:
    values = {}
    for name, given in fixed.items():
        index, value = _NAMES.index(choice("A key of fixed", name, *_NAMES)), scalar(name, given)
        (finite if name == "c0" else positive)(name, value)
        values[index] = float(value if name == "c0" else np.log(value))
    return values


def _has_levelled_off(run: Run) -> bool:
    """A front's late speed is steady; at a finite length the population comes to rest."""
    first, second, third = (
        np.interp(run.time[-1] * x, run.time, run.mean.mean(axis=0)) for x in (0.0, 0.5, 1.0)
    )
    return bool(
        first - second > 10 * run.sd
        and abs(third - second) < (first - second) / 2
        and third - second < run.sd * 5
    )


def _doubts(found: Found, runs: list[Run], fitted: dict[str, Estimate]) -> tuple[list[str], bool]:
    """Also whether the model describes the data."""
    misfits = []
    if any(_has_levelled_off(run) for run in runs):
        misfits.append(
            "The advance levels off, as it does at a finite length, so there is no steady front. "
            "Use fit_protocol with a Mismatch model."
        )
    elif max(found.misfits) > _POOR:
        part = "leading edge" if found.misfits[0] > found.misfits[1] else "advance"
        misfits.append(
            f"The diffusion equation does not describe the {part}: the misfit is "
            f"{max(found.misfits):.0f}, against about 1. Treat the values as rough."
        )
    doubts = [
        f"The data do not identify {symbol}. Fit a larger population, with more histograms."
        for name, symbol in (("alpha0", "α₀"), ("gamma", "γ"))
        if not fitted[name].identified
    ]
    if not found.converged:
        doubts.append("The fit did not converge. Look at its residuals before using any value.")
    duration = math.exp(2 * found.values[0] + found.values[1]) * max(run.time[-1] for run in runs)
    if duration < 30:
        doubts.append(
            f"The run lasts only {duration:.2g} times 1/γα₀², too short for the pulse to settle. "
            "Run it for longer, or use fit_protocol."
        )
    return misfits + doubts, not misfits


def fit(
    data: Trajectory | Sequence[Trajectory],
    *,
    fixed: Mapping[str, float] | None = None,
    law: str = "kloster",
) -> Fit:
    """Fit α₀, γ, c₀ and the effective population, by differentiating through the PDE solver.

    It uses the data alone: the advance of the mean energy, and the leading edge of the histograms
    on a log scale, without which γ is hardly identified. Several trajectories must come from one
    protocol, at any populations; they share α₀, γ, c₀ and N*/N.

    Args:
        fixed: values to hold, of "alpha0", "gamma", "c0" or "population_ratio".
        law: the speed law that defines N*: "kloster", "bdmm" or "cutoff". See `diffusionbc.speed`.
    """
    require_x64()
    held, law = _fixed_values(fixed or {}), choice("law", law, *LAWS)
    runs = [reduce(one) for one in (data if isinstance(data, Sequence) else [data])]
    if not runs:
        raise InputError("fit got an empty list, but needs at least one trajectory.")
    found = search(runs, held, law)
    objective, values = found.objective, found.values
    spread, joint, informed = uncertainty(objective, values)
    errors = np.sqrt(np.diag(spread))
    if not np.isfinite([values, errors]).all():
        raise NumericalError("The fit broke down. Check that the data show a moving front.")

    # Without an edge, γ trades against the time origin, however small its error looks.
    edges = 1 in held or any(term.observed.edge_weight.any() for term in objective.terms)
    fitted = {
        "alpha0": from_log(values[0], errors[0], max(errors[0], informed[0]) < 0.5),
        "gamma": from_log(values[1], errors[1], max(errors[1], informed[1]) < 0.7 and edges),
        "c0": symmetric(values[2], errors[2]),
        "effective_population": exact(math.inf),
    }
    notes, described = _doubts(found, runs, fitted)
    for doubt in notes:
        warnings.warn(doubt, ValidityWarning, stacklevel=2)

    sizes, ratio = [run.population for run in runs if run.population < math.inf], None
    if sizes:
        identified = max(errors[3], informed[3]) < 0.9 * objective.width[0]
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
        law=law,
        correlation=correlations(_NAMES[: 4 if sizes else 3], spread),
        misfit=max(found.misfits),
        describes_data=described,
        converged=found.converged,
        notes=tuple(notes),
        residuals=_residuals(objective, values, runs),
        _state=_State(runs, [term.case for term in objective.terms], values, joint),
    )
