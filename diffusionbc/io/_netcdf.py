"""A trajectory as NetCDF. docs/files.md gives the format."""

import dataclasses
import importlib.metadata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from ..model._trajectory import Grid, Trajectory
from ._files import PathLike

FORMAT_VERSION = 1
SIGNATURE = b"\x89HDF"

_SERIES = ("threshold", "mean", "variance", "threshold_error", "size")
_SNAPSHOTS = ("histogram_energy", "histogram_count")
_GRID = tuple(field.name for field in dataclasses.fields(Grid))


def write(trajectory: Trajectory, path: Path, metadata: Mapping[str, str]) -> None:
    import xarray as xr

    lead = ("replicate",) * (np.ndim(trajectory.mean) - 1)
    axes = dict.fromkeys(_SERIES, (*lead, "time")) | dict.fromkeys(
        _SNAPSHOTS, (*lead, "histogram_time", "bin")
    )
    attributes: dict[str, Any] = {
        **metadata,
        "diffusionbc_format": FORMAT_VERSION,
        "kind": "trajectory",
        "method": trajectory.method,
        "population": float(trajectory.population),
        "diffusionbc_version": importlib.metadata.version("diffusionbc"),
        "jax_version": jax.__version__,
    }
    if trajectory.grid is not None:
        attributes |= {f"grid_{name}": float(getattr(trajectory.grid, name)) for name in _GRID}
    xr.Dataset(
        {
            name: (dims, np.asarray(getattr(trajectory, name)))
            for name, dims in axes.items()
            if getattr(trajectory, name) is not None
        },
        coords={name: np.asarray(getattr(trajectory, name)) for name in ("time", "histogram_time")},
        attrs=attributes,
    ).to_netcdf(path, engine="h5netcdf")


def read(path: PathLike) -> Trajectory:
    import xarray as xr

    try:
        data = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(
            f"{path}: is damaged or cut short. Copy it again, or repeat the run."
        ) from None
    names = [
        name for name in ("time", "histogram_time", *_SERIES, *_SNAPSHOTS) if name in data.variables
    ]
    if data.attrs.get("diffusionbc_format", 0) > FORMAT_VERSION:
        raise InputError(f"{path}: was written by a newer diffusionbc. Upgrade to read it.")
    if data.attrs.get("kind") != "trajectory" or not set(names) >= {
        "time",
        "histogram_time",
        "mean",
        *_SNAPSHOTS,
    }:
        raise InputError(
            f"{path}: is not a whole diffusionbc trajectory. Pass your own data as CSV."
        )
    absent: dict[str, Any] = dict.fromkeys(_SERIES)
    grid = None
    if "grid_spacing" in data.attrs:
        fields = {name: data.attrs[f"grid_{name}"] for name in _GRID}
        grid = Grid(**(fields | {"exact": bool(fields["exact"])}))
    return Trajectory(
        **(absent | {name: jax.device_put(data[name].values) for name in names}),
        population=float(data.attrs["population"]),
        grid=grid,
        method=data.attrs["method"],
    )
