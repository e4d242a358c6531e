"""The `fit` and `sensitivity` commands."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import calibrate
import diffusionbc as dbc

from . import _commands, _format, _steps
from ._experiment import Experiment
from ._output import Folder, progress_bars, show
from ._schema import parse_size
from ._steps import collecting_notes

_MOST_ROWS = 20


def _pairs(flag: str, given: list[str]) -> dict[str, str]:
    for text in given:
        if "=" not in text:
            raise dbc.InputError(f"{flag} is {text!r}, but must have the form name=value.")
    return {name.strip(): value for name, value in (text.split("=", 1) for text in given)}


def _number(flag: str, text: str) -> float:
    try:
        return parse_size(text)
    except ValueError:
        raise dbc.InputError(
            f"{flag} has {text!r}, but needs a number such as 0.5, 1e12 or 2^600."
        ) from None


@dataclasses.dataclass
class Data:
    files: list[Path]
    column: list[str] | None
    higher_is_better: bool
    population: str | None
    sheet: str | None

    def read(self) -> list[dbc.Trajectory]:
        options: dict[str, Any] = {
            "columns": _pairs("--column", self.column or []),
            "higher_is_better": self.higher_is_better,
            "population": None
            if self.population is None
            else _number("--population", self.population),
            "sheet": self.sheet,
        }
        return [one for path in self.files for one in dbc.read_trajectories(path, **options)]


def _fit_protocol(
    data: list[dbc.Trajectory], path: Path, fields: list[str]
) -> calibrate.ProtocolFit:
    if len(data) > 1:
        raise dbc.InputError("--protocol fits one file, whose replicates all have the same rounds.")
    experiment = _commands.load(path)
    start = experiment.start if experiment.has_start else None
    return calibrate.fit_protocol(
        data[0], experiment.mean_field, fields, start=start, spacing=experiment.run.spacing
    )


def fit(
    data: Data, fix: list[str], law: str, protocol: Path | None, vary: list[str], json: bool
) -> None:
    if (protocol is None) != (not vary) or (vary and fix):
        raise dbc.InputError(
            "--protocol and --vary go together, and without --fix: every field not varied is held."
        )
    _commands.set_up_jax()
    fixed = {name: _number("--fix", value) for name, value in _pairs("--fix", fix).items()}
    with collecting_notes() as notes, progress_bars() as progress:
        progress.add_task("fit", total=None)
        runs = data.read()
        result = (
            calibrate.fit(runs, fixed=fixed, law=law)
            if protocol is None
            else _fit_protocol(runs, protocol, vary)
        )
        notes.extend(result.notes)
    summary = {"fit": _steps.fit_values(result), "notes": notes}
    show(summary, _format.fit_table(summary), json)


def _picture(result: Any) -> str:
    from matplotlib.figure import Figure

    figure, drawing = Figure(figsize=(6.4, 4.2), layout="constrained"), io.StringIO()
    dbc.plot.sensitivity(result, ax=figure.subplots())
    figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    return drawing.getvalue()


def sensitivity(
    experiment: Experiment,
    outcome: str,
    target: float | None,
    grid: list[str],
    out: Path | None,
    overwrite: bool,
    json: bool,
) -> None:
    folder = Folder(out, overwrite, [], ("sensitivity.csv", "sensitivity.svg"))
    axes = {
        name: [_number("--grid", x) for x in text.split(",")]
        for name, text in _pairs("--grid", grid).items()
    }
    protocol = (
        (*experiment.populations, experiment.mean_field)[0]
        if outcome == "speed"
        else experiment.mean_field
    )
    with collecting_notes() as notes, progress_bars() as progress:
        progress.add_task("differentiate", total=None)
        result = calibrate.sensitivity(
            protocol,
            outcome,
            grid=axes,
            rounds=experiment.run.rounds,
            target=target,
            start=experiment.start,
        )
        # Every label starts with a field's name, so no cell can be taken for a formula.
        frame = result.to_dataframe([*axes, "parameter"]).reset_index()
        folder.save_text("sensitivity.csv", frame.to_csv(index=False, lineterminator="\n"))
        if out is not None and len(axes) < 2:
            folder.save_text("sensitivity.svg", _picture(result))
        shown = frame
        if not axes and len(frame) > _MOST_ROWS:
            shown = frame.loc[frame["elasticity"].abs().nlargest(_MOST_ROWS).index]
            notes += (
                []
                if json
                else [f"These are the {_MOST_ROWS} largest of {len(frame)}; --out has all."]
            )
    summary = {"outcome": outcome, "rows": frame.to_dict("records"), "notes": notes}
    rows = [
        [x if isinstance(x, str) else _format.number(x) for x in row]
        for row in shown.itertuples(index=False)
    ]
    header = [outcome if name == "outcome" else name for name in frame.columns]
    show(summary | folder.listing(), _format.Table(header, rows), json)
