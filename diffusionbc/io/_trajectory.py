"""Saving and loading trajectories."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from .._errors import InputError
from .._tracing import require_x64
from ..model._trajectory import Trajectory
from . import _csv, _netcdf
from ._files import PathLike, read_bytes, replacing


def read_trajectory(path: PathLike) -> Trajectory:
    """Read NetCDF from `write_trajectory`, or a table of histograms.

    The table's columns are `round`, `energy`, `count` and, optionally, `replicate`. Whole counts
    are molecules, and their median total is the population; other counts are shares of a mean
    field. The threshold is the upper edge of the worst bin occupied.
    """
    require_x64()
    is_netcdf = read_bytes(path, len(_netcdf.SIGNATURE)) == _netcdf.SIGNATURE
    return _netcdf.read(path) if is_netcdf else _csv.read(path)


def write_trajectory(
    trajectory: Trajectory,
    path: PathLike,
    *,
    table: Literal["histograms", "trace"] = "histograms",
    metadata: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write all of a trajectory to a `.nc` file, or one of its tables to a `.csv` file.

    Args:
        table: for CSV, the histograms or the trace of threshold, mean and variance.
        metadata: for NetCDF, further attributes to store.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise InputError(f"{path}: the name must end in .nc or .csv.")
    if table not in ("histograms", "trace"):
        raise InputError(f"table is {table!r}, but must be 'histograms' or 'trace'.")
    if trajectory.time.ndim != 1:
        raise InputError("The trajectory is a batch from vmap. Write its members one at a time.")
    with replacing(path, overwrite) as scratch:
        if suffix == ".nc":
            _netcdf.write(trajectory, scratch, metadata or {})
        else:
            _csv.write(trajectory, scratch, table)
