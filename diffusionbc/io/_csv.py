"""A trajectory as CSV: its histograms, or its trace."""

from pathlib import Path

import jax
import numpy as np

from .._errors import InputError
from ..model._trajectory import Trajectory
from ._files import PathLike
from ._table import read_table

_COLUMNS = ("round", "energy", "count")


def write(trajectory: Trajectory, path: Path, table: str) -> None:
    import pandas as pd

    if table == "trace":
        time = np.asarray(trajectory.time)
        columns = {name: getattr(trajectory, name) for name in ("threshold", "mean", "variance")}
    else:
        time = np.asarray(trajectory.histogram_time)[:, None]
        columns = {"energy": trajectory.histogram_energy, "count": trajectory.histogram_count}
    shape = next(iter(columns.values())).shape
    columns = {"round": time.astype(int) if np.all(time % 1 == 0) else time} | columns
    if np.ndim(trajectory.mean) == 2:
        columns["replicate"] = np.arange(shape[0]).reshape(-1, *[1] * time.ndim)
    frame = pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})
    (frame if table == "trace" else frame[frame["count"] > 0]).to_csv(path, index=False)


def _stack(energy: np.ndarray, count: np.ndarray, groups: list[np.ndarray]) -> tuple:
    """Each group's bins in ascending order, padded on the leading side with empty ones."""
    bins = [np.unique(energy[rows], return_inverse=True) for rows in groups]
    gaps = np.concatenate([np.diff(values) for values, _ in bins])
    spacing, width = gaps.min() if gaps.size else 0.0, max(len(values) for values, _ in bins)
    energies, counts = np.zeros((2, len(groups), width))
    for k, (rows, (values, index)) in enumerate(zip(groups, bins, strict=True)):
        energies[k] = np.append(values[0] - spacing * np.arange(width - len(values), 0, -1), values)
        counts[k, -len(values) :] = np.bincount(index, count[rows])
    return energies, counts, spacing


def read(path: PathLike) -> Trajectory:
    table = read_table(path, _COLUMNS, ("replicate",))
    round_, energy, count = table.numbers(_COLUMNS)
    table.require("round", round_ >= 0, "0 or more")
    table.require("count", count >= 0, "0 or more")
    labels = table.cells.get("replicate", ["0"] * len(count))
    table.require(
        "replicate" if "replicate" in table.cells else "round", np.array(labels) != "", "filled in"
    )
    names = {name: k for k, name in enumerate(dict.fromkeys(labels))}
    time, column = np.unique(round_, return_inverse=True)
    group = np.array([names[label] for label in labels]) * len(time) + column
    present = np.unique(group[count > 0])
    if len(present) < len(names) * len(time):
        replicate, at = divmod(
            int(np.argmin(np.append(present, -1) == np.arange(len(present) + 1))), len(time)
        )
        raise InputError(
            f"{path}: replicate {list(names)[replicate]} has no molecules in round {time[at]:g}.\n"
            "Delete that round, or put replicates with different rounds in separate files."
        )
    order = np.argsort(group, kind="stable")
    energies, counts, spacing = _stack(
        energy, count, np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    )

    total = counts.sum(axis=1)
    share = counts / total[:, None]
    mean = (share * energies).sum(axis=1)
    shape = (len(names), len(time)) if "replicate" in table.cells else (len(time),)
    arrays = {
        "time": time,
        "threshold": (np.where(counts > 0, energies, -np.inf).max(axis=1) + spacing / 2).reshape(
            shape
        ),
        "mean": mean.reshape(shape),
        "variance": (share * (energies - mean[:, None]) ** 2).sum(axis=1).reshape(shape),
        "histogram_time": time,
        "histogram_energy": energies.reshape(*shape, -1),
        "histogram_count": counts.reshape(*shape, -1),
    }
    counted = np.all(count % 1 == 0)
    return Trajectory(
        **jax.device_put(arrays), population=float(np.median(total)) if counted else np.inf
    )
