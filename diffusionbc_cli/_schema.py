"""The keys of an experiment file and their types. The library checks the values."""

import difflib
import math
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

_POWER = re.compile(r"(\d+\.?\d*)\s*(?:\^|\*\*)\s*(\d+\.?\d*)")


def parse_size(value: Any) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        power = _POWER.fullmatch(value.strip()) if isinstance(value, str) else None
        size = float(power[1]) ** float(power[2]) if power else float(value)
        if size == math.inf and "inf" not in str(value).lower():
            raise OverflowError
        return size
    except OverflowError:
        raise ValueError("must be below 1e308") from None
    except (TypeError, ValueError):
        raise ValueError('must be a size such as 1000, 1e12 or "2^600"') from None


def _count(value: Any) -> int:
    size = parse_size(value)
    if not size.is_integer():
        raise ValueError("must be a whole number")
    return int(size)


Size = Annotated[float, BeforeValidator(parse_size)]
Count = Annotated[int, BeforeValidator(_count)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Mutation(_Section):
    timing: Literal["after", "during"] = "after"


class TwoStep(_Mutation):
    model: Literal["two-step"]
    beneficial: float
    deleterious: float
    step: float = 1.0


class Table(_Mutation):
    model: Literal["table"]
    file: str | None = None
    effects: list[float] | None = None
    rates: list[float] | None = None


class Gaussian(_Mutation):
    model: Literal["gaussian"]
    rate: float
    mean: float
    sd: float


class Mismatch(_Mutation):
    model: Literal["mismatch"]
    length: int
    rate: float
    alphabet: int = 4
    step: float = 1.0


class Selection(_Section):
    amplification: float
    temperature: float = 0.0
    rule: Literal["fermi", "exponential"] = "fermi"
    population: Annotated[
        list[Size], BeforeValidator(lambda v: v if isinstance(v, list) else [v])
    ] = []


class Start(_Section):
    energy: float | None = None
    file: str | None = None
    library: bool = False


class Run(_Section):
    rounds: Annotated[Count, Field(ge=1)] = 2000
    replicates: Annotated[Count, Field(ge=1)] = 16
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    every: Annotated[Count, Field(ge=1)] = 1
    histograms: Annotated[Count, Field(ge=1)] = 20
    spacing: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None


class File(_Section):
    name: str | None = None
    mutation: Annotated[TwoStep | Table | Gaussian | Mismatch, Field(discriminator="model")]
    selection: Selection
    start: Start = Start()
    run: Run = Run()


_MODELS: dict[str, type[_Section]] = {
    "two-step": TwoStep,
    "table": Table,
    "gaussian": Gaussian,
    "mismatch": Mismatch,
}
_SECTIONS: dict[str, type[_Section]] = {
    "selection": Selection,
    "start": Start,
    "run": Run,
    "": File,
}


def _unknown_key(key: str, section: str, place: str) -> str:
    allowed = list((_SECTIONS | _MODELS)[section].model_fields)
    close = difflib.get_close_matches(key.lower(), allowed, 1)
    homes = [name for name, model in _SECTIONS.items() if name and key in model.model_fields]
    if homes:
        return f"{place} belongs in the [{homes[0]}] section. Move it there."
    hint = f"Did you mean {close[0]}?" if close else f"The keys here are: {', '.join(allowed)}."
    return f"{place} is not a known key.\n{hint}"


def describe(error: ValidationError) -> str:
    """One problem, in words. A misspelt key comes first, since it also leaves a key missing."""
    problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path = [part for part in problem["loc"] if isinstance(part, str)]
    place = ".".join(part for part in path[:-1] if part not in _MODELS)
    place = f"{place}.{path[-1]}" if place else path[-1]
    if problem["type"] == "extra_forbidden":
        return _unknown_key(path[-1], path[-2] if len(path) > 1 else "", place)
    if problem["type"] == "missing":
        return f"{place} is missing. Add it."
    if problem["type"].startswith("union_tag"):
        given = problem["input"].get("model")
        state = "is missing" if given is None else f"is {given!r}"
        return f"mutation.model {state}, but must be one of: {', '.join(map(repr, _MODELS))}."
    if problem["type"] in ("model_type", "model_attributes_type"):
        return f"{place} is {problem['input']!r:.60}, but must be a section. Write [{place}]."
    rule = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return f"{place} is {problem['input']!r:.60}, but {rule}."
