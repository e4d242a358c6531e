"""Fitting a protocol's own fields to counts, through the exact rounds."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares
from scipy.special import xlogy

import diffusionbc as dbc
from diffusionbc.model._protocol import checked
from diffusionbc.model._start import Start

from ._estimate import Estimate, correlations, from_log, symmetric
from ._fields import checked_fields, field_values, labels, with_fields
from ._speed import survivors

_SIGNED = ("mean", "effects")
# A read where the model has none counts as a rare error, so that it cannot make the fit infinite.
_STRAY = 1e-9


class Model(NamedTuple):
    """Protocols as a function of unbounded numbers: logarithms, and ln ln K."""

    guess: dbc.Protocol
    fields: list[str]
    start: Start
    origin: int

    def encode(self) -> Float[np.ndarray, " values"]:
        parts = []
        for name in self.fields:
            value = np.ravel(field_values(self.guess)[name])
            if name not in _SIGNED and not np.all(value > 0):
                raise dbc.InputError(f"The guess has {name} = 0. To fit it, guess a value above 0.")
            parts.append(
                value
                if name in _SIGNED
                else np.log(np.log(value) if name == "amplification" else value)
            )
        return np.concatenate(parts)

    def decode(self, values: Any, xp: Any = jnp) -> dbc.Protocol:
        changed, at = {}, 0
        for name in self.fields:
            old = field_values(self.guess)[name]
            value, at = values[at : at + np.size(old)].reshape(np.shape(old))[()], at + np.size(old)
            changed[name] = (
                value
                if name in _SIGNED
                else xp.exp(xp.exp(value) if name == "amplification" else value)
            )
        return with_fields(self.guess, changed)


@dataclass(frozen=True)
class ProtocolFit:
    """The protocol that makes the counts likeliest. `fit["temperature"]` gives one estimate.

    Attributes:
        estimates, correlation: by the name of each fitted number.
        misfit: Pearson's χ² for each degree of freedom; about 1 if sampling is the only noise.
            Errors are widened by its square root, or to the spread between replicates.
    """

    protocol: dbc.Protocol
    estimates: dict[str, Estimate]
    correlation: dict[str, dict[str, float]]
    misfit: float
    describes_data: bool
    converged: bool
    notes: tuple[str, ...]
    _state: tuple[Model, np.ndarray, np.ndarray] = field(repr=False, compare=False)

    def __getitem__(self, name: str) -> Estimate:
        return self.estimates[name]


class _Counts(NamedTuple):
    """Reads, pooled by the model's bins. A last bin takes the rest of the model's population."""

    rounds: np.ndarray
    energy: Float[np.ndarray, "rounds bins"]
    reads: Float[np.ndarray, "replicates rounds bins+1"]


def _pool(
    energy: np.ndarray, count: np.ndarray, rounds: np.ndarray, grid: dbc.Trajectory
) -> _Counts:
    spacing, anchor = float(grid.grid.spacing), float(grid.histogram_energy[0, -1])  # type: ignore[union-attr]
    index = np.rint((energy - anchor) / spacing).astype(int)
    lowest = np.where(count > 0, index, index.max()).min(axis=(0, 2))
    index = np.where(count > 0, index - lowest[None, :, None], 0)
    pooled = np.zeros((*count.shape[:2], index.max() + 2))
    np.add.at(pooled, (*np.indices(count.shape)[:2], index), count)
    return _Counts(
        rounds, anchor + spacing * (lowest[:, None] + np.arange(index.max() + 1)), pooled
    )


def _chances(model: Model, counts: _Counts, spacing: float | None, values: Array) -> Array:
    run = dbc.iterate(
        model.decode(values),
        counts.rounds[-1],
        start=model.start,
        histograms=counts.rounds,
        spacing=spacing,
    )
    energy = jax.lax.stop_gradient(run.histogram_energy)
    index = jnp.round((counts.energy - energy[:, :1]) / (energy[:, 1:2] - energy[:, :1])).astype(
        int
    )
    inside = (index >= 0) & (index < energy.shape[1])
    share = jnp.where(
        inside, jnp.take_along_axis(run.histogram_count, index, axis=1, mode="clip"), 0.0
    )
    return jnp.hstack([share, jnp.maximum(1 - share.sum(axis=1, keepdims=True), 0)]) + _STRAY


def _observations(data: dbc.Trajectory, start: Start | None, notes: list[str]) -> tuple:
    if not isinstance(data, dbc.Trajectory) or len(data.histogram_time) < 1 + (start is None):
        raise dbc.InputError(
            "fit_protocol needs a Trajectory with histograms: the start, and at least one more."
        )
    alive, order = survivors(data), np.argsort(data.histogram_time)
    time = np.asarray(data.histogram_time)[order]
    energy, count = (
        np.reshape(np.asarray(x), (len(alive), len(time), -1))[alive][:, order]
        for x in (data.histogram_energy, data.histogram_count)
    )
    if np.any(count % 1) or np.any(time % 1):
        raise dbc.InputError(
            "fit_protocol needs whole counts at whole rounds. For a solver's result, draw some "
            "with stochastic.sample_reads."
        )
    origin = 0
    if start is None:
        seen, origin = count[:, 0] > 0, int(time[0])
        start = dbc.Histogram(energy[:, 0][seen], count[:, 0][seen])
        if np.ptp(start.energy) > 0 and count[:, 0].sum() < data.population:
            notes.append(
                "The start is the first sample, which misses the rarest good molecules. Pass "
                "start= if you know it."
            )
    later = time > origin
    if not later.any():
        raise dbc.InputError("fit_protocol needs a histogram after round 0.")
    return start, origin, (time[later] - origin).astype(int), energy[:, later], count[:, later]


def _covariance(counts: _Counts, chance: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, float]:
    depth = counts.reads.sum(axis=2, keepdims=True)
    expected, pooled = depth * chance, counts.reads.sum(axis=0)
    information = np.einsum("tb,tbi,tbj->ij", depth.sum(axis=0) / chance, slope, slope)
    inverse = np.linalg.inv(information + 1e-4 * np.eye(len(information)))
    # Bins that expect few reads would let one stray read dominate χ².
    full = expected.sum(axis=0) > 5
    misfit = np.sum((pooled - expected.sum(axis=0))[full] ** 2 / expected.sum(axis=0)[full])
    misfit /= max(full.sum() - len(chance) - len(inverse), 1)
    covariance = inverse * max(misfit, 1)
    if len(depth) >= 4:
        between = (
            inverse
            @ np.atleast_2d(
                np.cov(np.einsum("rtb,tbi->ir", (counts.reads - expected) / chance, slope))
            )
            @ inverse
            * len(depth)
        )
        covariance = covariance * max(np.max(np.diag(between) / np.diag(covariance)), 1)
    return covariance, float(misfit)


def _estimate(name: str, value: float, error: float) -> Estimate:
    if name in _SIGNED:
        return symmetric(value, error if error < 10 else np.inf)
    found = from_log(value, error, error < 0.7)
    if name != "amplification":
        return found
    low, factor, high = np.exp(
        np.minimum([found.interval[0], found.value, found.interval[1]], 709)
    ).tolist()
    return Estimate(factor, factor * found.error, (low, high if found.identified else np.inf))


def fit_protocol(
    data: dbc.Trajectory,
    guess: dbc.Protocol,
    fields: Sequence[str],
    *,
    start: Start | None = None,
    spacing: float | None = None,
) -> ProtocolFit:
    """Fit the chosen fields of a protocol to histograms of counts, through `iterate`.

    This suits an experiment of a few rounds, to which the asymptotic theory does not yet apply.
    Each histogram is a multinomial sample of the mean field, of whatever depth it has, so the
    population should be far larger than the number of reads.

    Args:
        guess: supplies every other field, and a first value for the fitted ones.
        fields: such as ["beneficial", "deleterious", "temperature"].
        start: the population at round 0. By default the first histogram is the start.
        spacing: as for `iterate`. Reads are assigned to its nearest bin.
    """
    guess, fields = checked(guess), checked_fields(guess, fields)
    if unusable := {"population", "step"} & set(fields):
        raise dbc.InputError(
            f"The counts cannot fit {min(unusable)}: the mean field has no population, and the "
            "energies show the step."
        )
    notes: list[str] = []
    start, origin, rounds, energy, count = _observations(data, start, notes)
    model = Model(guess, fields, start, origin)
    grid = dbc.iterate(guess, rounds[-1], start=start, histograms=rounds, spacing=spacing)
    counts = _pool(energy, count, rounds, grid)
    if not isinstance(guess.mutation, dbc.Mismatch | dbc.TwoStep):
        spacing = float(grid.grid.spacing)  # type: ignore[union-attr]
    observed = counts.reads.sum(axis=0)
    depth = observed.sum(axis=1, keepdims=True)

    def chances(values: np.ndarray) -> np.ndarray:
        return np.asarray(_chances(model, counts, spacing, jnp.asarray(values)))

    def slopes(values: np.ndarray) -> np.ndarray:
        return np.asarray(
            jax.jacfwd(lambda v: _chances(model, counts, spacing, v))(jnp.asarray(values))
        )

    def deviance(expected: np.ndarray) -> np.ndarray:
        """Residuals whose squares add up to −2 ln(likelihood), plus a constant."""
        squares = 2 * (expected - observed + xlogy(observed, observed / expected))
        return np.sign(expected - observed) * np.sqrt(np.maximum(squares, 0))

    def jacobian(values: np.ndarray) -> np.ndarray:
        expected = depth * chances(values)
        residual = deviance(expected)
        close = np.abs(residual) < 1e-3
        factor = np.where(
            close, expected**-0.5, (1 - observed / expected) / np.where(close, 1, residual)
        )
        return ((factor * depth)[..., None] * slopes(values)).reshape(-1, len(values))

    first = model.encode()
    reach = np.array(
        [2.0 if name == "amplification" else 5.0 for name in fields for _ in labels(guess, name)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", dbc.ValidityWarning
        )  # of trial values; the best is run again below
        result = least_squares(
            lambda v: deviance(depth * chances(v)).ravel(),
            first,
            jacobian,
            bounds=(first - reach, first + reach),
            x_scale=0.3,
            max_nfev=80,
        )
    covariance, misfit = _covariance(counts, chances(result.x), slopes(result.x))

    kinds = {label: name for name in fields for label in labels(guess, name)}
    errors = np.sqrt(np.diag(covariance))
    estimates = {
        label: _estimate(name, result.x[k], errors[k])
        for k, (label, name) in enumerate(kinds.items())
    }
    converged = bool(result.success) and not result.active_mask.any()
    notes += [
        f"The data do not identify {name}. Hold it fixed, or add rounds."
        for name, one in estimates.items()
        if not one.identified
    ]
    if not converged:
        notes.append("The fit did not converge near the guess. Try another guess.")
    if misfit > 5:
        notes.append(
            f"The protocol does not describe the counts: χ² is {misfit:.3g} for each degree of "
            "freedom, against 1."
        )
    if data.population < 100 * depth.max() / len(count) and len(count) < 4:
        notes.append(
            "The reads are not a small part of the population, whose own noise makes these "
            "errors too small. Give its size, or fit four replicates or more."
        )
    for note in notes:
        warnings.warn(note, dbc.ValidityWarning, stacklevel=2)
    state = model, result.x, covariance
    return ProtocolFit(
        model.decode(result.x, np),
        estimates,
        correlations(list(kinds), covariance),
        misfit,
        misfit <= 5,
        converged,
        tuple(notes),
        state,
    )
