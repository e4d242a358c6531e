"""The library calls behind the commands, each returning plain data for the summary."""

import contextlib
import dataclasses
import importlib.metadata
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


def file_stem(kind: str, protocol: dbc.Protocol) -> str:
    return f"{kind}_N" + size_name(protocol.population).replace("^", "pow")


def provenance(experiment: Experiment) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("diffusionbc", "jax", "numpy")}
    return {"experiment": experiment.record, "versions": versions}


def grid_values(grid: dbc.Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    return {
        field.name: np.asarray(getattr(grid, field.name)).item()
        for field in dataclasses.fields(grid)
    }


def _times(rounds: int) -> np.ndarray:
    return np.unique(np.rint(np.append(0, np.geomspace(1, rounds, 256))))


def solve_thermal(experiment: Experiment, protocol: dbc.Protocol) -> dbc.Trajectory:
    run = experiment.run
    return dbc.solve_thermal(
        protocol,
        _times(run.rounds),
        start=experiment.start,
        histograms=run.histograms,
        spacing=run.spacing,
    )


def solve(
    experiment: Experiment, method: str, tol: float | None = None, rounds: int | None = None
) -> dbc.Trajectory:
    protocol, rounds = experiment.mean_field, rounds or experiment.run.rounds
    options: dict[str, Any] = {"start": experiment.start, "histograms": experiment.run.histograms}
    if method in ("boundary", "ceiling"):
        if protocol.temperature > 0:
            message = "The diffusion equation ignores the temperature, which offsets its threshold."
            warnings.warn(message, dbc.ValidityWarning, stacklevel=1)
        options |= {} if tol is None else {"tol": tol}
        solver = dbc.solve_boundary if method == "boundary" else dbc.solve_ceiling
        return solver(dbc.front(protocol), _times(rounds), **options)
    if tol is not None:
        raise dbc.InputError(f"--method {method} takes no --tol. Leave it out.")
    if method == "thermal":
        return solve_thermal(experiment, (*experiment.populations, protocol)[0])
    if method == "jumps":
        return dbc.solve_jumps(protocol, _times(rounds), spacing=experiment.run.spacing, **options)
    return dbc.iterate(protocol, rounds, spacing=experiment.run.spacing, **options)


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


def measure(run: dbc.Trajectory, front: dbc.Front | None, notes: list[str]) -> dict[str, Any]:
    alive = ~np.asarray(run.extinct)
    values: dict[str, Any] = {"extinct": int(np.sum(~alive)), "simulated_speed": None}
    for name in ("mean", "threshold"):
        final = np.asarray(getattr(run, name))[alive, -1]
        values[f"final_{name}"] = float(final.mean()) if alive.any() else None
    with optional(notes, f"measured speed at N = {size_name(run.population)}"):
        values["simulated_speed"] = dataclasses.asdict(calibrate.measure_speed(run, front=front))
    return values


def fit_values(fit: calibrate.Fit | calibrate.ProtocolFit) -> dict[str, Any]:
    quality = {
        name: getattr(fit, name)
        for name in ("converged", "describes_data", "misfit", "correlation")
    }
    if isinstance(fit, calibrate.ProtocolFit):
        return {name: dataclasses.asdict(one) for name, one in fit.estimates.items()} | quality
    names = ("alpha0", "gamma", "c0", "effective_population", "population_ratio")
    estimates = {name: getattr(fit, name) for name in names}
    return (
        {name: one and dataclasses.asdict(one) for name, one in estimates.items()}
        | quality
        | {"law": fit.law}
    )
