"""What each command does."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

import diffusionbc as dbc

from . import _experiment, _format, _steps
from ._experiment import Experiment
from ._output import Folder, progress_bars, show
from ._predictions import predict
from ._steps import collecting_notes


def set_up_jax() -> None:
    dbc.enable_x64()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # without a cache, it only starts more slowly
            folder = platformdirs.user_cache_dir("diffusionbc", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def load(path: Path | None, *groups: Any) -> Experiment:
    set_up_jax()
    flags = {k: v for group in groups if group for k, v in vars(group).items() if v is not None}
    return _experiment.load(path, flags)


def theory(experiment: Experiment, json: bool) -> None:
    with collecting_notes() as notes:
        summary = predict(experiment, notes) | {"notes": notes}
    show(summary, _format.theory_table(summary), json)


def solve(
    experiment: Experiment,
    method: str,
    tol: float | None,
    out: Path | None,
    overwrite: bool,
    json: bool,
) -> None:
    folder = Folder(out, overwrite, [method])
    with collecting_notes() as notes, progress_bars() as progress:
        progress.add_task(f"solve ({method})", total=None)
        result = _steps.solve(experiment, method, tol)
        folder.save(method, result, experiment.record)
    time = np.asarray(result.time)
    shown = np.unique(
        np.minimum(np.searchsorted(time, np.r_[0, 10.0 ** np.arange(16)]), len(time) - 1)
    )
    summary: dict[str, Any] = {
        name: np.asarray(getattr(result, name))[shown].tolist()
        for name in ("time", "threshold", "mean", "variance")
    }
    summary |= {"method": result.method, "grid": _steps.grid_values(result.grid), "notes": notes}
    show(summary | folder.listing(), _format.solve_table(summary), json)


def simulate(experiment: Experiment, out: Path | None, overwrite: bool, json: bool) -> None:
    if not experiment.populations:
        raise dbc.InputError(
            "There is no finite population to simulate. Pass --population 2^20, say."
        )
    folder = Folder(
        out, overwrite, [_steps.file_stem("simulate", p) for p in experiment.populations]
    )
    front, populations = None, []
    with contextlib.suppress(dbc.InputError):  # a simulation needs no front
        if not any(dbc.diagnose(p).fixed_fitness for p in experiment.populations):
            front = dbc.front(experiment.mean_field)
    with collecting_notes() as notes, progress_bars() as progress:
        for protocol in experiment.populations:
            result = _steps.simulate(experiment, protocol, progress)
            folder.save(_steps.file_stem("simulate", protocol), result, experiment.record)
            populations.append(
                {"population": result.population} | _steps.measure(result, front, notes)
            )
    summary = {"populations": populations, "grid": _steps.grid_values(result.grid), "notes": notes}
    show(
        summary | folder.listing() | _steps.provenance(experiment),
        _format.simulate_table(summary),
        json,
    )
