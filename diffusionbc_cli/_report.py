"""One self-contained HTML page for a run."""

import base64
import functools
import io
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

import calibrate
import diffusionbc as dbc
from diffusionbc.plot._style import SIZE

from . import _format, _steps
from ._experiment import Experiment


def _image(draw: Callable[..., Any]) -> str:
    figure = Figure(figsize=SIZE, layout="constrained")
    draw(ax=figure.subplots())
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "diffusionbc"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()


def _figures(experiment: Experiment, summary: dict, runs: dict, residuals: dict) -> list[tuple]:
    front, plot, bind = dbc.Front(**summary["front"]), dbc.plot, functools.partial
    measured = [one for one in summary["populations"] if one["simulated_speed"]]
    speeds = [[one["population"] for one in measured]]
    speeds += [[one["simulated_speed"][key] for one in measured] for key in ("value", "error")]
    shapes = {label: run for label, run in runs.items() if run.threshold_error is None} or runs
    figures = [
        (
            "Threshold against time",
            "Lower is better. Bands show one standard deviation between replicates.",
            bind(plot.threshold, runs),
        ),
        (
            "Delay behind the speed c₀",
            "The mean field falls behind as (3/2α₀) ln t. A finite population leaves that curve "
            "when its pulse stops growing.",
            bind(plot.threshold, runs, front),
        ),
        (
            "Pulse shape",
            "The last round of the first replicate.",
            bind(plot.pulse, shapes, front),
        ),
        (
            "Pulse shape, log scale",
            "The leading edge decays at the rate α₀, down to single molecules.",
            bind(plot.pulse, shapes, front, log=True),
        ),
        (
            "Speed against population",
            "The slope of the mean energy over the second half of the run, ± one standard error. "
            "The paper's law overstates c_N − c₀, by 6–21% for its own protocol.",
            bind(plot.speed, *speeds, law=_steps.speed_curve(experiment), c0=float(front.c0)),
        ),
    ]
    if any(len(one.edge) for one in residuals.values()):
        caption = "One line for each time, averaged over replicates."
        figures.append(("Fit residuals: leading edge", caption, bind(plot.residuals, residuals)))
    if residuals:
        caption = "Steps of the mean energy between blocks of time."
        figures.append(
            ("Fit residuals: advance", caption, bind(plot.residuals, residuals, edge=False))
        )
    return [(title, caption, _image(draw)) for title, caption, draw in figures]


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
) -> str:
    loader = jinja2.PackageLoader("diffusionbc_cli", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template("report.html").render(
        name=experiment.name,
        table=_format.run_table(summary),
        grid=_format.grid_line(summary["grid"]),
        notes=summary["notes"],
        figures=_figures(experiment, summary, runs, residuals),
        parameters=_parameters(experiment.record),
        versions=summary["versions"],
    )
