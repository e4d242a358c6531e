"""From an experiment file and flags to the library's objects."""

import contextlib
import math
import re
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError

import diffusionbc as dbc
from diffusionbc.io._files import is_legacy, read_bytes, read_text
from diffusionbc.model._protocol import Mutation

from . import _schema

_Start: TypeAlias = float | dbc.Histogram | dbc.RandomLibrary


@dataclass(frozen=True)
class Experiment:
    name: str
    mean_field: dbc.Protocol
    populations: list[dbc.Protocol]  # the finite ones
    start: _Start
    has_start: bool  # or else it is the default
    run: _schema.Run
    record: dict[str, Any]  # every setting, with the contents of the files that it names


@contextlib.contextmanager
def _blaming(prefix: str) -> Iterator[None]:
    try:
        yield
    except dbc.InputError as error:
        raise dbc.InputError(f"{prefix}{error}") from None


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    values = re.sub(r"#[^\"'\n]*$", "", text, flags=re.MULTILINE)
    if not values.isascii() and is_legacy(read_bytes(path)):
        print(f"{path}: is not UTF-8, so its names may be misread. Save it so.", file=sys.stderr)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "See docs/experiments.md for an example."
        if re.search(r"^[^#\"'\n]*=[^#\"'\n]*\^", text, re.MULTILINE):
            hint = 'Put a size such as "2^20" in quotes.'
        elif "\\" in text:
            hint = "Put a path with backslashes in single quotes."
        raise dbc.InputError(f"{path}: is not valid TOML: {error}.\n{hint}") from None


def _apply(data: dict[str, Any], flags: dict[str, Any]) -> None:
    def section(name: str) -> dict[str, Any]:
        # One that is not a section is left for the schema to report.
        return data[name] if isinstance(data.setdefault(name, {}), dict) else {}

    if "effects" in flags:
        data["mutation"] = {"model": "table", "file": str(flags.pop("effects").absolute())}
    for key, value in flags.items():
        if key in ("beneficial", "deleterious"):
            section("mutation").setdefault("model", "two-step")
            section("mutation")[key] = value
        else:
            section("selection" if key in _schema.Selection.model_fields else "run")[key] = value


def _mutation(given: Any, folder: Path, source: str) -> Mutation:
    fields = given.model_dump(exclude={"model", "timing"}, exclude_none=True)
    if given.model == "table":
        if fields.keys() == {"file"}:
            return dbc.read_effects(folder / given.file)
        if fields.keys() != {"effects", "rates"}:
            raise dbc.InputError(f"{source}[mutation] needs either file, or effects and rates.")
    kind = {
        "two-step": dbc.TwoStep,
        "table": dbc.EffectTable,
        "gaussian": dbc.GaussianEffects,
        "mismatch": dbc.Mismatch,
    }
    with _blaming(f"{source}mutation."):
        return kind[given.model](**fields)


def _start(given: _schema.Start, folder: Path, source: str) -> _Start:
    if (given.file is not None) + (given.energy is not None) + given.library > 1:
        raise dbc.InputError(f"{source}[start] takes one of energy, file and library. Keep one.")
    if given.library:
        return dbc.RandomLibrary()
    if not math.isfinite(given.energy or 0.0):
        raise dbc.InputError(f"{source}start.energy is {given.energy}, but must be finite.")
    return (given.energy or 0.0) if given.file is None else dbc.read_histogram(folder / given.file)


def _record(file: _schema.File, mutation: Mutation, start: _Start) -> dict[str, Any]:
    record = file.model_dump(exclude_none=True)
    if isinstance(mutation, dbc.EffectTable):
        record["mutation"] |= {
            "effects": mutation.effects.tolist(),
            "rates": mutation.rates.tolist(),
        }
    if isinstance(start, dbc.Histogram):
        record["start"] |= {"energy": start.energy.tolist(), "count": start.count.tolist()}
    elif isinstance(start, float):
        record["start"] = {"energy": start}
    for section in ("mutation", "start"):  # a report gets passed on; its author's folders need not
        if "file" in record[section]:
            record[section]["file"] = Path(record[section]["file"]).name
    return record


def load(path: Path | None, flags: dict[str, Any]) -> Experiment:
    """Files that an experiment names are found beside it."""
    if path is None and not flags.keys() & {"beneficial", "deleterious", "effects"}:
        raise dbc.InputError(
            "No protocol was given. Name an experiment file, or pass flags such as\n"
            "--beneficial 0.27 --deleterious 0.89 --amplification 1.2"
        )
    data, source = ({"selection": {}}, "") if path is None else (_parse(path), f"{path}: ")
    folder = Path() if path is None else path.parent
    _apply(data, flags)
    try:
        file = _schema.File.model_validate(data)
    except ValidationError as error:
        raise dbc.InputError(source + _schema.describe(error)) from None

    mutation, start = _mutation(file.mutation, folder, source), _start(file.start, folder, source)
    selection = file.selection
    with _blaming(f"{source}selection."):
        mean_field, *others = (
            dbc.Protocol(
                mutation,
                selection.amplification,
                selection.temperature,
                size,
                selection=selection.rule,
                mutation_timing=file.mutation.timing,
            )
            for size in dict.fromkeys([math.inf, *selection.population])
        )
    name = file.name or ("Experiment" if path is None else path.stem)
    return Experiment(
        name, mean_field, others, start, "start" in data, file.run, _record(file, mutation, start)
    )
