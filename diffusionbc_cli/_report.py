"""One self-contained HTML page for a run."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

import calibrate
import diffusionbc as dbc
from diffusionbc import plot
from diffusionbc.plot._style import SIZE

from . import _format
from ._experiment import Experiment
from ._predictions import speed_curve


def _image(draw: Callable[..., Any]) -> str:
    figure = Figure(figsize=SIZE, layout="constrained")
    draw(ax=figure.subplots())
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "diffusionbc"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()


def _front_figures(front: dbc.Front, runs: dict, shapes: dict) -> Iterator[tuple]:
    yield (
        "Delay behind the speed c₀",
        "The mean field falls behind as (3/2α₀) ln t. A finite population leaves that curve when "
        "its pulse stops growing.",
        partial(plot.threshold, runs, front),
    )
    yield (
        "Pulse shape",
        "The last round of the first replicate.",
        partial(plot.pulse, shapes, front),
    )
    yield (
        "Pulse shape, log scale",
        "The leading edge decays at the rate α₀, down to single molecules.",
        partial(plot.pulse, shapes, front, log=True),
    )


def _speed_figure(experiment: Experiment, summary: dict, steady: bool) -> tuple:
    measured = [one for one in summary["populations"] if one["simulated_speed"]]
    sizes = [one["population"] for one in measured]
    speeds, errors = (
        [one["simulated_speed"][key] for one in measured] for key in ("value", "error")
    )
    c0 = summary["front"]["c0"] if steady else None
    return (
        "Speed against population",
        "The slope of the mean energy over the second half of the run, ± one standard error.",
        partial(plot.speed, sizes, speeds, errors, law=speed_curve(experiment), c0=c0),
    )


def _figures(
    experiment: Experiment, summary: dict, runs: dict, residuals: dict, steady: bool
) -> Iterator[tuple]:
    whole = {label: run for label, run in runs.items() if run.method != "solve_jumps"}
    shapes = {
        label: run
        for label, run in whole.items()
        if run.threshold_error is None and not np.ravel(run.extinct)[0]
    }
    bounds = [
        summary["predictions"][f"equilibrium_{name}"]
        for name in ("lower", "upper", "estimate")
        if summary["front_is_local"]
    ]
    yield (
        "Threshold against time",
        "Lower is better. Bands show one standard deviation between replicates."
        + " The thermal equation's threshold is μ̂, which lies near the mean energy, above μ."
        * any(run.method == "solve_thermal" for run in runs.values()),
        partial(plot.threshold, whole, equilibrium=bounds or None),
    )
    if steady:
        yield from _front_figures(dbc.Front(**summary["front"]), whole, shapes)
    else:
        caption = "The last round of the first replicate."
        yield "Population", caption, partial(plot.histogram, shapes)
        yield "Population, log scale", caption, partial(plot.histogram, shapes, log=True)
    if not bounds:
        yield _speed_figure(experiment, summary, steady)
    others = {
        label: run
        for label, run in runs.items()
        if run.method in ("iterate", "solve_boundary", "solve_ceiling")
    }
    for label, run in runs.items():
        if run.method == "solve_jumps" and others:
            yield (
                "The continuum approximations",
                f"Each mean energy less that of the {label}, in which selection never pauses.",
                partial(plot.difference, others, run),
            )
    if any(len(one.edge) for one in residuals.values()):
        caption = "One line for each time, averaged over replicates."
        yield "Fit residuals: leading edge", caption, partial(plot.residuals, residuals)
    if residuals:
        caption = "Steps of the mean energy between blocks of time."
        yield "Fit residuals: advance", caption, partial(plot.residuals, residuals, edge=False)


def _parameters(record: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for section in ("mutation", "selection", "start", "run"):
        for key, value in record[section].items():
            name = _format.size_name if key == "population" else str
            text = ", ".join(map(name, value)) if isinstance(value, list) else str(value)
            rows.append((f"{section}.{key}", text))
    return rows


def render(
    experiment: Experiment,
    summary: dict[str, Any],
    runs: dict[str, dbc.Trajectory],
    residuals: dict[str, calibrate.Residuals],
    steady: bool,
) -> str:
    loader = jinja2.PackageLoader("diffusionbc_cli", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template("report.html").render(
        name=experiment.name,
        table=_format.run_table(summary),
        grid=_format.grid_line(summary["grid"]),
        notes=summary["notes"],
        regimes=_format.regime_lines(summary),
        theory=None if summary["front_is_local"] else _format.theory_table(summary),
        jumps=_format.jump_table(summary),
        figures=[
            (title, caption, _image(draw))
            for title, caption, draw in _figures(experiment, summary, runs, residuals, steady)
        ],
        parameters=_parameters(experiment.record),
        versions=summary["versions"],
    )
