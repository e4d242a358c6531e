"""A user's table as trajectories: histograms, one row a molecule, or a summary of each round."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._errors import InputError, ValidityWarning
from ..model._trajectory import Trajectory
from ._files import PathLike
from ._table import Table, read_table

_ROLES = ("round", "replicate", "energy", "count", "mean", "threshold", "variance", "sd")
_SUMMARIES = _ROLES[4:]


def _open(path: PathLike, columns: Mapping[str, str], sheet: str | None) -> Table:
    """The table, with its columns named by their roles."""
    if unknown := [role for role in columns if role not in _ROLES]:
        raise InputError(
            f"columns names {unknown[0]!r}, but its keys must be among: {', '.join(_ROLES)}."
        )
    named = {role: name.strip().casefold() for role, name in columns.items()}
    names = {role: role for role in _ROLES if role not in named.values()} | named
    required = list(dict.fromkeys([names.get("round", "round"), *named.values()]))
    table = read_table(path, required, list(names.values()), sheet)
    cells = {role: table.cells[name] for role, name in names.items() if name in table.cells}
    if "energy" in cells and "mean" not in named:
        wanted: tuple[str, ...] = _ROLES[:4]
    elif "mean" in cells:
        wanted = (*_ROLES[:2], *_SUMMARIES)
    else:
        raise InputError(
            f"{path}: needs a column energy (with or without count), or a column mean.\n"
            "If yours has another name, give it: columns={'energy': 'ddG'}, or --column energy=ddG."
        )
    if "energy" in wanted and "count" not in cells:
        _refuse_unnamed_counts(path, required, sheet)
    return Table(
        path, table.lines, {role: cells[role] for role in wanted if role in cells}, table.delimiter
    )


def _refuse_unnamed_counts(path: PathLike, required: list[str], sheet: str | None) -> None:
    """Reading a histogram as one molecule a row would be quietly wrong."""
    likely = (
        "counts",
        "n",
        "reads",
        "number",
        "frequency",
        "freq",
        "fraction",
        "abundance",
        "weight",
    )
    for name in read_table(path, required, likely, sheet).cells.keys() & set(likely):
        raise InputError(
            f"{path}: has no column count, but one named {name}. If it holds the counts, say so: "
            f"columns={{'count': '{name}'}}, or --column count={name}. If not, rename it."
        )


def _complete(table: Table) -> Table:
    """Leave out rows with a missing value; or an optional summary, if it has gaps."""
    essential = [name for name in table.cells if name not in _SUMMARIES[1:]]
    gaps = np.any([table.missing(name) for name in essential], axis=0)
    if gaps.all():
        raise InputError(f"{table.path}: every row has a missing value in {', '.join(essential)}.")
    notes = (
        [f"{gaps.sum()} rows with a missing value, from line {table.lines[gaps.argmax()]}"]
        if gaps.any()
        else []
    )
    table = table.only(~gaps)
    for name in [name for name in table.cells if table.missing(name).any()]:
        if not table.missing(name).all():
            notes.append(f"the column {name}, which has gaps")
        del table.cells[name]
    if notes:
        warnings.warn(
            f"{table.path}: left out {' and '.join(notes)}.", ValidityWarning, stacklevel=4
        )
    return table


def _histograms(energy: np.ndarray, count: np.ndarray, groups: list[np.ndarray]) -> dict[str, Any]:
    """Each group's bins in ascending order, padded on the leading side with empty ones."""
    bins = [np.unique(energy[rows], return_inverse=True) for rows in groups]
    gaps = np.concatenate([np.diff(values) for values, _ in bins])
    spacing, width = gaps.min() if gaps.size else 0.0, max(len(values) for values, _ in bins)
    energies, counts = np.zeros((2, len(groups), width))
    for k, (rows, (values, index)) in enumerate(zip(groups, bins, strict=True)):
        energies[k] = np.append(values[0] - spacing * np.arange(width - len(values), 0, -1), values)
        counts[k, -len(values) :] = np.bincount(index, count[rows])
    share = counts / counts.sum(axis=1, keepdims=True)
    mean = (share * energies).sum(axis=1)
    return {
        "threshold": np.where(counts > 0, energies, -np.inf).max(axis=1) + spacing / 2,
        "mean": mean,
        "variance": (share * (energies - mean[:, None]) ** 2).sum(axis=1),
        "histogram_energy": energies,
        "histogram_count": counts,
    }


def _summaries(
    table: Table, values: dict[str, np.ndarray], groups: list[np.ndarray]
) -> dict[str, Any]:
    for rows in groups:
        if len(rows) > 1:
            raise table.fail(
                rows[1], "repeats a round. If these are replicates, name their column."
            )
    rows = np.concatenate(groups)
    if "sd" in values:
        values = {"variance": values["sd"] ** 2} | values
    series = {name: values[name][rows] if name in values else None for name in _SUMMARIES[:3]}
    return series | {
        name: np.zeros((len(rows), 0)) for name in ("histogram_energy", "histogram_count")
    }


def _trajectory(
    table: Table,
    values: dict[str, np.ndarray],
    replicates: list[dict[float, np.ndarray]],
    population: float | None,
) -> Trajectory:
    time = np.array(list(replicates[0]))
    groups = [rows for rounds in replicates for rows in rounds.values()]
    lead = (len(replicates),) * ("replicate" in table.cells)
    if "energy" in values:
        arrays, kept = _histograms(values["energy"], values["count"], groups), time
        counted = np.all(values["count"] % 1 == 0)
        size = np.median(arrays["histogram_count"].sum(axis=1)) if counted else np.inf
    else:
        arrays, kept, size = _summaries(table, values, groups), time[:0], np.inf
    for name, array in arrays.items():
        shape = (len(kept), array.shape[1]) if name.startswith("histogram") else (len(time),)
        arrays[name] = None if array is None else array.reshape(*lead, *shape)
    arrays |= {"time": time, "histogram_time": kept}
    return Trajectory(
        **jax.device_put(arrays), population=float(size if population is None else population)
    )


def read(
    path: PathLike,
    columns: Mapping[str, str],
    higher_is_better: bool,
    population: float | None,
    sheet: str | None,
) -> list[Trajectory]:
    """One trajectory for each set of replicates that have the same rounds."""
    table = _complete(_open(path, columns, sheet))
    numeric = [name for name in table.cells if name != "replicate"]
    values = dict(zip(numeric, table.numbers(numeric), strict=True))
    for name in values.keys() & {"round", "count", "variance", "sd"}:
        table.require(name, values[name] >= 0, "0 or more")
    for name in values.keys() & {"energy", "mean", "threshold"}:
        values[name] = 0.0 - values[name] if higher_is_better else values[name]
    occupied = values.setdefault("count", np.ones(len(table.lines))) > 0
    if not occupied.any():
        raise InputError(f"{path}: every count is 0.")

    labels = np.array(table.cells.get("replicate", [""] * len(occupied)))
    alike: dict[tuple, list] = {}
    for label in dict.fromkeys(labels[occupied].tolist()):
        rows = np.flatnonzero((labels == label) & occupied)
        rows = rows[np.argsort(values["round"][rows], kind="stable")]
        rounds, starts = np.unique(values["round"][rows], return_index=True)
        alike.setdefault(tuple(rounds), []).append(
            dict(zip(rounds, np.split(rows, starts[1:]), strict=True))
        )
    return [_trajectory(table, values, replicates, population) for replicates in alike.values()]
