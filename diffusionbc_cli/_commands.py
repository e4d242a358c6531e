"""What each command does."""

import contextlib
import importlib.metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

import calibrate
import diffusionbc as dbc
from diffusionbc.model._protocol import require_zero_temperature

from . import _experiment, _format, _steps
from ._experiment import Experiment
from ._output import Folder, progress_bars, show, to_json
from ._steps import collecting_notes, optional


def _set_up_jax() -> None:
    dbc.enable_x64()
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError):  # without a cache, it only starts more slowly
            folder = platformdirs.user_cache_dir("diffusionbc", ensure_exists=True)
            jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def load(path: Path | None, *groups: Any) -> Experiment:
    _set_up_jax()
    flags = {k: v for group in groups if group for k, v in vars(group).items() if v is not None}
    return _experiment.load(path, flags)


def _file_stem(protocol: dbc.Protocol) -> str:
    return "simulate_N" + _format.size_name(protocol.population).replace("^", "pow")


def _provenance(experiment: Experiment) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("diffusionbc", "jax", "numpy")}
    return {"experiment": experiment.record, "versions": versions}


def theory(experiment: Experiment, json: bool) -> None:
    with collecting_notes() as notes:
        summary = {
            "front": _steps.front_values(dbc.front(experiment.mean_field)),
            "populations": [_steps.population_theory(p, notes) for p in experiment.populations],
            "notes": notes,
        }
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
    folder = Folder(out, overwrite, [_file_stem(p) for p in experiment.populations])
    front, populations = None, []
    with contextlib.suppress(dbc.InputError):  # a simulation needs no front
        front = dbc.front(experiment.mean_field)
    with collecting_notes() as notes, progress_bars() as progress:
        for protocol in experiment.populations:
            result = _steps.simulate(experiment, protocol, progress)
            folder.save(_file_stem(protocol), result, experiment.record)
            populations.append(
                {
                    "population": result.population,
                    "simulated_speed": _steps.measured_speed(result, front, notes),
                    "final_mean": float(np.asarray(result.mean)[:, -1].mean()),
                }
            )
    summary = {"populations": populations, "grid": _steps.grid_values(result.grid), "notes": notes}
    show(
        summary | folder.listing() | _provenance(experiment), _format.simulate_table(summary), json
    )


def fit(files: list[Path], json: bool) -> None:
    _set_up_jax()
    with collecting_notes() as notes, progress_bars() as progress:
        progress.add_task("fit", total=None)
        result = calibrate.fit([dbc.read_trajectory(path) for path in files])
        notes.extend(result.notes)
    summary = {"fit": _steps.fit_values(result), "notes": notes}
    show(summary, _format.fit_table(summary), json)


def run(experiment: Experiment, out: Path | None, overwrite: bool, json: bool) -> None:
    stems = [_file_stem(protocol) for protocol in experiment.populations]
    folder = Folder(
        out, overwrite, ["iterate", "boundary", *stems], ("report.html", "summary.json")
    )
    front = dbc.front(experiment.mean_field)
    require_zero_temperature(experiment.mean_field, None, "run")
    solved, simulated, fitted = {}, {}, None
    rows: list[dict[str, Any]] = []

    with collecting_notes() as notes, progress_bars() as progress:
        grid = dbc.energy_grid(
            experiment.mean_field, start=experiment.start, spacing=experiment.run.spacing
        )
        for protocol, stem in zip(experiment.populations, stems, strict=True):
            result = _steps.simulate(experiment, protocol, progress)
            folder.save(stem, result, experiment.record)
            simulated[f"N = {_format.size_name(protocol.population)}"] = result
            speeds = {
                "simulated_speed": _steps.measured_speed(result, front, notes),
                "fitted_speed": None,
            }
            rows.append(_steps.population_theory(protocol, notes) | speeds)

        task = progress.add_task("solve and fit", total=3)
        for method, label in (("iterate", "exact mean field"), ("boundary", "diffusion equation")):
            with optional(notes, label):
                solved[label] = _steps.solve(experiment, method)
            if label in solved:
                folder.save(method, solved[label], experiment.record)
            progress.advance(task)

        data = simulated or dict(list(solved.items())[:1])
        with optional(notes, "fit"):
            fitted = calibrate.fit(list(data.values()))
            notes.extend(fitted.notes)
            if (
                fitted.population_ratio
                and fitted.population_ratio.error + fitted.gamma.error < np.inf
            ):
                for row in rows:
                    with contextlib.suppress(dbc.InputError):
                        row["fitted_speed"] = fitted.speed(row["population"])

    summary = {
        "front": _steps.front_values(front),
        "populations": rows,
        "fit": fitted and _steps.fit_values(fitted),
        "grid": _steps.grid_values(grid),
        "notes": notes,
    } | _provenance(experiment)
    if out is not None:
        from ._report import render

        folder.save_text("summary.json", to_json(summary))
        residuals = dict(zip(data, fitted.residuals, strict=True)) if fitted else {}
        folder.save_text("report.html", render(experiment, summary, simulated | solved, residuals))
    show(summary | folder.listing(), _format.run_table(summary), json)
