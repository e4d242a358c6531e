"""The closed forms that apply to an experiment, as plain data."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import diffusionbc as dbc

from ._experiment import Experiment
from ._format import size_name
from ._steps import optional


def _if_valid(formula: Callable[[], Any]) -> float | None:
    """A secondary formula is shown only inside its range."""
    with warnings.catch_warnings(), contextlib.suppress(dbc.InputError, dbc.ValidityWarning):
        warnings.simplefilter("error", dbc.ValidityWarning)
        return float(formula())
    return None


def _valid(**formulas: Callable[[], Any]) -> dict[str, float]:
    values = {name: _if_valid(formula) for name, formula in formulas.items()}
    return {name: value for name, value in values.items() if value is not None}


def has_length(experiment: Experiment) -> bool:
    return isinstance(experiment.mean_field.mutation, dbc.Mismatch)


def local(experiment: Experiment, protocol: dbc.Protocol) -> dbc.Protocol:
    """The protocol itself; or for a finite length, the one that the starting population feels."""
    sequence, start = protocol.mutation, experiment.start
    if not isinstance(sequence, dbc.Mismatch):
        return protocol
    if isinstance(start, dbc.RandomLibrary):
        return dbc.local_protocol(protocol, sequence._random_mismatches)
    mean = (
        np.average(start.energy, weights=start.count) if isinstance(start, dbc.Histogram) else start
    )
    return dbc.local_protocol(protocol, np.clip(mean / sequence.step, 1, sequence.length))


def _regime(protocol: dbc.Protocol) -> dict[str, Any]:
    regime = dbc.diagnose(protocol)
    return dataclasses.asdict(regime) | {"description": str(regime)}


def _equilibrium(protocol: dbc.Protocol) -> dict[str, float]:
    sequence: Any = protocol.mutation
    bounds = dbc.equilibrium(protocol)._asdict()
    return {f"equilibrium_{name}": float(r * sequence.step) for name, r in bounds.items()} | _valid(
        approach_rate=lambda: dbc.approach_rate(protocol),
        exponential_amplification=lambda: dbc.exponential_amplification(sequence),
    )


def _limits(protocol: dbc.Protocol, front: dbc.Front) -> dict[str, float]:
    return _valid(
        diffusion=lambda: dbc.drift_diffusion(protocol).diffusion,
        drift=lambda: dbc.drift_diffusion(protocol).drift,
        weak_selection_speed=lambda: dbc.weak_selection_speed(protocol),
        low_mutation_speed=lambda: dbc.low_mutation_speed(protocol),
        boundary_shift=lambda: dbc.selection_boundary(front, protocol.temperature).shift,
        single_molecule_speed=lambda: dbc.single_molecule_speed(protocol),
    )


def _population(
    experiment: Experiment, protocol: dbc.Protocol, front: dbc.Front, notes: list[str]
) -> dict:
    size = float(protocol.population)
    values = {"population": size, "regime": _regime(local(experiment, protocol))}
    values |= dict.fromkeys(("n_prime", "n_star", "speed"))
    if has_length(experiment):
        return values
    with optional(notes, f"speed law at N = {size_name(size)}"):
        if dbc.diagnose(protocol).fixed_fitness:
            values["speed"] = (
                float(dbc.thermal_pulse(protocol).speed)
                if size > 1
                else float(dbc.single_molecule_speed(protocol))
            )
            return values
        for name in ("n_prime", "n_star", "speed"):
            values[name] = float(getattr(dbc, name)(protocol))
        values |= _valid(
            paper_speed=lambda: dbc.speed(protocol, law="kloster"),
            front_diffusion=lambda: dbc.front_diffusion(protocol),
            cutoff_speed=lambda: dbc.speed(protocol, law="cutoff"),
            critical_lead=lambda: dbc.critical_lead(front, size),
            takeover_time=lambda: dbc.molecule_fate(front, dbc.critical_lead(front, size)).time,
        )
    return values


def predict(experiment: Experiment, notes: list[str]) -> dict[str, Any]:
    protocol, finite = experiment.mean_field, has_length(experiment)
    front = dbc.front(local(experiment, protocol))
    return {
        "front": {name: float(getattr(front, name)) for name in ("alpha0", "gamma", "c0")},
        "front_is_local": finite,
        "regime": _regime(local(experiment, protocol)),
        "predictions": _equilibrium(protocol) if finite else _limits(protocol, front),
        "populations": [_population(experiment, p, front, notes) for p in experiment.populations],
    }


def speed_curve(experiment: Experiment) -> tuple[list[float], list[float]]:
    """The speed law around the populations simulated, wherever it holds."""
    powers = [math.log2(p.population) for p in experiment.populations] or [15.0, 80.0]
    sizes = 2 ** np.geomspace(max(min(powers) * 0.7, 1), min(max(powers) * 1.3 + 8, 1020), 40)
    fixed = all(
        dbc.diagnose(p).fixed_fitness for p in experiment.populations or [experiment.mean_field]
    )

    def speed(size: float) -> float | None:
        protocol = dataclasses.replace(experiment.mean_field, population=size)
        if fixed and not dbc.diagnose(protocol).fixed_fitness:
            return None
        return _if_valid(
            lambda: dbc.thermal_pulse(protocol).speed if fixed else dbc.speed(protocol)
        )

    points = [(size, value) for size in sizes if (value := speed(size)) is not None]
    return [size for size, _ in points], [value for _, value in points]
