"""The `run` command: everything that applies to an experiment, side by side."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

import calibrate
import diffusionbc as dbc

from . import _format, _steps
from ._experiment import Experiment
from ._output import Folder, progress_bars, show, to_json
from ._predictions import has_length, predict
from ._steps import collecting_notes, optional

# The jump equation takes about a hundred steps a round, and differs from the others only early on.
_JUMP_ROUNDS = 100
_LABELS = {
    "iterate": "exact mean field",
    "boundary": "diffusion equation",
    "jumps": "jump equation",
}


def _methods(experiment: Experiment) -> list[str]:
    protocol = experiment.mean_field
    if protocol.selection == "exponential" and not has_length(experiment):
        return []  # that mean field runs away
    return [
        "iterate",
        *["boundary"] * (not has_length(experiment)),
        *["jumps"] * int(protocol.temperature == 0),
    ]


def _solve(
    experiment: Experiment, theory: dict, folder: Folder, progress: Progress, notes: list[str]
) -> dict:
    solved = {}
    for method in progress.track(_methods(experiment), description="solve"):
        rounds = min(experiment.run.rounds, _JUMP_ROUNDS) if method == "jumps" else None
        with optional(notes, _LABELS[method]):
            solved[method] = _steps.solve(experiment, method, rounds=rounds)
    for protocol, row in zip(experiment.populations, theory["populations"], strict=True):
        if row["regime"]["fixed_fitness"] and not has_length(experiment):
            with optional(
                notes, f"thermal equation at N = {_format.size_name(protocol.population)}"
            ):
                solved[_steps.file_stem("thermal", protocol)] = _steps.solve_thermal(
                    experiment, protocol
                )
    for name, result in solved.items():
        folder.save(name, result, experiment.record)
    return solved


def _jumps(result: dbc.Trajectory, front: dbc.Front) -> dict[str, Any] | None:
    with contextlib.suppress(dbc.InputError):  # the run is too short to look for them
        jumps = calibrate.find_jumps(result, front)
        size = float(jumps.size.mean()) if len(jumps.size) else None
        return {"rate": dataclasses.asdict(jumps.rate), "mean_size": size}
    return None


def _fit(
    data: dict[str, dbc.Trajectory], rows: list[dict], notes: list[str]
) -> calibrate.Fit | None:
    with optional(notes, "fit"):
        fitted = calibrate.fit(list(data.values()))
        notes.extend(fitted.notes)
        if fitted.population_ratio and fitted.population_ratio.error + fitted.gamma.error < np.inf:
            for row in rows:
                with contextlib.suppress(dbc.InputError):
                    row["fitted_speed"] = fitted.speed(row["population"])
        return fitted
    return None


def run(experiment: Experiment, out: Path | None, overwrite: bool, json: bool) -> None:
    stems = [
        _steps.file_stem(kind, p)
        for kind in ("simulate", "thermal")
        for p in experiment.populations
    ]
    folder = Folder(out, overwrite, [*_LABELS, *stems], ("report.html", "summary.json"))
    simulated, fitted = {}, None

    with collecting_notes() as notes, progress_bars() as progress:
        summary = predict(experiment, notes)
        grid = dbc.energy_grid(
            experiment.mean_field, start=experiment.start, spacing=experiment.run.spacing
        )
        rows, front = summary["populations"], dbc.Front(**summary["front"])
        steady = not has_length(experiment) and not any(
            one["regime"]["fixed_fitness"] for one in (summary, *rows)
        )
        for protocol, row in zip(experiment.populations, rows, strict=True):
            result = _steps.simulate(experiment, protocol, progress)
            folder.save(_steps.file_stem("simulate", protocol), result, experiment.record)
            simulated[f"N = {_format.size_name(protocol.population)}"] = result
            row |= _steps.measure(result, front if steady else None, notes)
            row |= {"fitted_speed": None, "jumps": _jumps(result, front) if steady else None}

        solved = _solve(experiment, summary, folder, progress, notes)
        exact = {_LABELS["iterate"]: solved["iterate"]} if "iterate" in solved else {}
        data = simulated or exact
        if steady:
            progress.add_task("fit", total=None)
            fitted = _fit(data, rows, notes)
        else:
            notes.append(
                "No fit: a finite length, or fixed fitnesses, leave no steady front to fit."
            )

    summary |= {
        "mean_field_threshold": float(solved["iterate"].threshold[-1]) if exact else None,
        "fit": fitted and _steps.fit_values(fitted),
        "grid": _steps.grid_values(grid),
        "notes": notes,
    } | _steps.provenance(experiment)
    if out is not None:
        from ._report import render

        folder.save_text("summary.json", to_json(summary))
        residuals = dict(zip(data, fitted.residuals, strict=True)) if fitted else {}
        runs = simulated | {
            _LABELS.get(name, name.replace("_N", " equation, N = ").replace("pow", "^")): one
            for name, one in solved.items()
        }
        folder.save_text("report.html", render(experiment, summary, runs, residuals, steady))
    show(summary | folder.listing(), _format.run_table(summary), json)
