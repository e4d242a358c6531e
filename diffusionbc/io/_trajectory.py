"""Saving and loading trajectories."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from .._errors import InputError
from .._tracing import require_x64
from ..model._fields import require, scalar
from ..model._trajectory import Trajectory
from . import _csv, _netcdf, _observations
from ._files import PathLike, read_bytes, replacing


def read_trajectories(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    higher_is_better: bool = False,
    population: float | None = None,
    sheet: str | None = None,
) -> list[Trajectory]:
    """Read NetCDF from `write_trajectory`, or your own CSV, TSV or xlsx table.

    A table has a column `round`, perhaps `replicate`, and one of: `energy` and `count`, for
    histograms; `energy` alone, for one molecule a row; or `mean`, with any of `threshold`,
    `variance` and `sd`. Rounds may be uneven. Replicates with the same rounds form one trajectory,
    and `calibrate.fit` takes the list. Rows with a missing value are left out, with a warning.

    Args:
        columns: your names for those columns, such as {"round": "Cycle", "energy": "ddG"}.
        higher_is_better: the energies are then minus your trait.
        population: N. By default, whole counts are the whole population, and anything else is a
            mean field. Give it if the counts are sequencing reads.
        sheet: the workbook's sheet, if several hold such a table.
    """
    require_x64()
    if population is not None:
        population = scalar("population", population)
        require("population", population, population >= 1, "1 or more")
    if read_bytes(path, len(_netcdf.SIGNATURE)) != _netcdf.SIGNATURE:
        return _observations.read(path, columns or {}, higher_is_better, population, sheet)
    if columns or higher_is_better or population is not None or sheet:
        raise InputError(
            f"{path}: is a saved trajectory, which takes none of the options for tables."
        )
    return [_netcdf.read(path)]


def read_trajectory(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    higher_is_better: bool = False,
    population: float | None = None,
    sheet: str | None = None,
) -> Trajectory:
    """`read_trajectories` for a file whose replicates all have the same rounds."""
    first, *others = read_trajectories(
        path, columns=columns, higher_is_better=higher_is_better, population=population, sheet=sheet
    )
    if others:
        odd = min(set(first.time.tolist()) ^ set(others[0].time.tolist()))
        raise InputError(
            f"{path}: some replicates have round {odd:g} and some do not.\n"
            "Use read_trajectories, whose list calibrate.fit takes."
        )
    return first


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
