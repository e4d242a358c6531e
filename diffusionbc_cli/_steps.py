"""The library calls behind the commands, each returning plain data for the summary."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from rich.progress import Progress

import calibrate
import diffusionbc as dbc
import stochastic

from ._experiment import Experiment
from ._format import size_name


@contextlib.contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """A list that ends up with the library's warnings, once each."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dbc.ValidityWarning)
        yield notes
    warned = (
        str(w.message) for w in caught if issubclass(w.category, UserWarning | RuntimeWarning)
    )
    notes[:] = dict.fromkeys(" ".join(note.split()) for note in (*warned, *notes))


@contextlib.contextmanager
def optional(notes: list[str], what: str) -> Iterator[None]:
    """One part that cannot be had must not lose the rest of a run."""
    try:
        yield
    except dbc.DiffusionBCError as error:
        notes.append(f"No {what}: {error}")


def front_values(front: dbc.Front) -> dict[str, float]:
    return {name: float(getattr(front, name)) for name in ("alpha0", "gamma", "c0")}


def grid_values(grid: dbc.Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    return {
        field.name: np.asarray(getattr(grid, field.name)).item()
        for field in dataclasses.fields(grid)
    }


def population_theory(protocol: dbc.Protocol, notes: list[str]) -> dict[str, Any]:
    values = {"population": float(protocol.population)} | dict.fromkeys(
        ("n_prime", "n_star", "speed")
    )
    with optional(notes, f"speed law at N = {size_name(protocol.population)}"):
        for name in ("n_prime", "n_star", "speed"):
            values[name] = float(getattr(dbc, name)(protocol))
    return values


def solve(experiment: Experiment, method: str, tol: float | None = None) -> dbc.Trajectory:
    run = experiment.run
    if method == "iterate":
        if tol is not None:
            raise dbc.InputError("--method iterate is exact, and takes no --tol. Leave it out.")
        return dbc.iterate(
            experiment.mean_field,
            run.rounds,
            start=experiment.start,
            histograms=run.histograms,
            spacing=run.spacing,
        )
    if experiment.mean_field.temperature > 0:
        warnings.warn(
            "The diffusion equation ignores the temperature.", dbc.ValidityWarning, stacklevel=1
        )
    times = np.unique(np.rint(np.append(0, np.geomspace(1, run.rounds, 256))))
    solver = dbc.solve_boundary if method == "boundary" else dbc.solve_ceiling
    options: dict[str, Any] = {} if tol is None else {"tol": tol}
    front = dbc.front(experiment.mean_field)
    return solver(front, times, start=experiment.start, histograms=run.histograms, **options)


def simulate(experiment: Experiment, protocol: dbc.Protocol, progress: Progress) -> dbc.Trajectory:
    """The key depends on the seed and on N, so that each population has noise of its own."""
    run, size = experiment.run, float(protocol.population)
    key = jax.random.key(run.seed)
    for word in divmod(int(np.float64(size).view(np.uint64)), 2**32):
        key = jax.random.fold_in(key, word)
    task = progress.add_task(
        f"simulate N = {size_name(size)}", total=run.replicates * (run.rounds + 1)
    )
    return stochastic.simulate(
        protocol,
        run.rounds,
        key=key,
        replicates=run.replicates,
        start=experiment.start,
        histograms=run.histograms,
        every=run.every,
        spacing=run.spacing,
        progress=lambda rounds: progress.advance(task, rounds),
    )


def measured_speed(run: dbc.Trajectory, front: dbc.Front | None, notes: list[str]) -> dict | None:
    with optional(notes, f"measured speed at N = {size_name(run.population)}"):
        return dataclasses.asdict(calibrate.measure_speed(run, front=front))
    return None


def fit_values(fit: calibrate.Fit) -> dict[str, Any]:
    names = ("alpha0", "gamma", "c0", "effective_population", "population_ratio")
    estimates = {name: getattr(fit, name) for name in names}
    values = {name: one and dataclasses.asdict(one) for name, one in estimates.items()}
    return values | {"converged": fit.converged}


def speed_curve(experiment: Experiment) -> tuple[list[float], list[float]]:
    """The speed law around the populations simulated, wherever it holds."""
    powers = [math.log2(p.population) for p in experiment.populations] or [15.0, 80.0]
    curve: tuple[list[float], list[float]] = [], []
    base = experiment.mean_field
    for power in np.geomspace(max(min(powers) * 0.7, 1), min(max(powers) * 1.3 + 8, 1020), 40):
        with warnings.catch_warnings(), contextlib.suppress(dbc.InputError, dbc.ValidityWarning):
            warnings.simplefilter("error", dbc.ValidityWarning)
            protocol = dbc.Protocol(base.mutation, base.amplification, base.temperature, 2**power)
            curve[1].append(float(dbc.speed(protocol)))
            curve[0].append(2**power)
    return curve
