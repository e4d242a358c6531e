"""The standard figures."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._errors import InputError
from ..model._trajectory import Trajectory
from ..theory._front import Front
from ..theory._pulse import pulse_shape
from ._style import THEORY, axes, colour, legend

Labelled: TypeAlias = Trajectory | Mapping[str, Trajectory]


def _labelled(trajectories: Labelled) -> Mapping[str, Trajectory]:
    return (
        {trajectories.method: trajectories}
        if isinstance(trajectories, Trajectory)
        else trajectories
    )


def _line(trajectory: Trajectory, index: int) -> dict:
    continuum = trajectory.threshold_error is not None
    dashes = "--" if trajectory.method == "solve_thermal" else "-"
    return THEORY if continuum else {"color": colour(index), "linewidth": 1.4, "linestyle": dashes}


def threshold(
    trajectories: Labelled,
    front: Front | None = None,
    *,
    equilibrium: Sequence[float] | None = None,
    ax: Any = None,
) -> Any:
    """The threshold against time; a band shows one standard deviation between replicates.

    Given a front, the plot is of μ − c₀t on a log axis, where the mean field's delay is a line.
    `equilibrium` marks a lower bound, an upper bound and an estimate, in units of energy.
    """
    name = r"$\mu$" if front is None else r"$\mu - c_0 t$"
    ax = axes(ax, "time $t$ (rounds)", f"threshold {name} (energy units)")
    for index, (label, run) in enumerate(_labelled(trajectories).items()):
        if run.threshold is None:
            raise InputError(f"{label} has no threshold to plot. Its mean is in `mean`.")
        time, values = np.asarray(run.time), np.atleast_2d(run.threshold)
        shown = np.argsort(time)
        if front is not None:
            values, shown = values - float(front.c0) * time, shown[time[shown] > 0]
        if len(shown) > 2000:
            even, early = np.linspace(1, len(shown), 800), np.geomspace(1, len(shown), 800)
            shown = shown[np.unique(np.rint(np.r_[even, early]).astype(int)) - 1]
        centre, spread = values[:, shown].mean(axis=0), values[:, shown].std(axis=0)
        (line,) = ax.plot(time[shown], centre, label=label, **_line(run, index))
        if len(values) > 1:
            band = centre - spread, centre + spread
            ax.fill_between(time[shown], *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if equilibrium is not None:
        ax.axhspan(*equilibrium[:2], color="0.93", zorder=0, label="bounds on the equilibrium")
        ax.axhline(equilibrium[2], label="its estimate", **THEORY)
    if front is not None:
        ax.set_xscale("log")
        _frame_mean_field(ax, list(_labelled(trajectories).values()))
    return legend(ax)


def _frame_mean_field(ax: Any, runs: list[Trajectory]) -> None:
    """Finite populations leave the mean field's line, and would flatten it if shown to the end."""
    lines = [
        line
        for line, run in zip(ax.lines[-len(runs) :], runs, strict=True)
        if run.population == np.inf
    ]
    if 0 < len(lines) < len(runs):
        values = np.concatenate([line.get_ydata() for line in lines])
        ax.set_ylim(values.min() - 0.1 * np.ptp(values), values.max() + 0.8 * np.ptp(values))


def pulse(trajectories: Labelled, front: Front, *, log: bool = False, ax: Any = None) -> Any:
    """The last histogram of each first replicate, in universal units, beside −x·e^x.

    Positions count from 2/α₀ above the mean, which is where the universal pulse ends. On a lattice
    the threshold itself ripples, and lies a little short of that.
    """
    ax = axes(
        ax,
        r"position in the pulse, $x = \alpha_0 (E - \langle E \rangle) - 2$",
        r"density $n / \alpha_0$",
    )
    alpha, left = float(front.alpha0), -8.0
    for index, (label, run) in enumerate(_labelled(trajectories).items()):
        last = run.histogram()
        share = np.asarray(last.count) / np.sum(last.count)
        x = alpha * (np.asarray(last.energy) - share @ last.energy) - 2
        density = share / (np.gradient(x) if len(x) > 1 else 1.0)
        seen = density > 0
        if run.population < np.inf:
            left = min(left, x[seen][0] - 1)
            look = {
                "color": colour(index),
                "marker": "os^Dv"[index % 5],
                "markersize": 4 - log,
                "linestyle": "",
            }
        else:
            look = _line(run, index) | {
                "linestyle": ":" if run.threshold_error is not None else "-"
            }
        ax.plot(x[seen], density[seen], label=label, **look)
    left = left if log else -8.0
    x = np.linspace(left, -1e-3, 400)
    ax.plot(x, pulse_shape(x), label=r"universal shape $-x\,e^x$", **THEORY)
    ax.set_xlim(left, -left / 25)
    if log:
        ax.set(yscale="log", ylim=(max(np.exp(left - 3), 1e-305), 3))
    return legend(ax)


def histogram(trajectories: Labelled, *, log: bool = False, ax: Any = None) -> Any:
    """The last histogram of each first replicate, about its own mean energy."""
    ax = axes(ax, r"$E - \langle E \rangle$ (energy units)", "share of the population in the bin")
    runs = _labelled(trajectories)
    sizes = [run.population for run in runs.values() if run.population < np.inf]
    least = 0.1 / max(sizes, default=1e15) if log else 1e-4
    for index, (label, run) in enumerate(runs.items()):
        last = run.histogram()
        share = np.asarray(last.count) / np.sum(last.count)
        look = {"color": colour(index), "marker": "o", "markersize": 3, "linestyle": ""}
        look = look if run.population < np.inf else _line(run, index)
        ax.plot(
            (last.energy - share @ last.energy)[share > least],
            share[share > least],
            label=label,
            **look,
        )
    ax.set_yscale("log" if log else "linear")
    return legend(ax)


def difference(trajectories: Labelled, reference: Trajectory, *, ax: Any = None) -> Any:
    """Each mean energy less the reference's, at the reference's times after 0."""
    ax = axes(ax, "time $t$ (rounds)", "difference in mean energy (energy units)")
    time, base = (np.asarray(x)[reference.time > 0] for x in (reference.time, reference.mean))
    ax.axhline(0, color="0.5", linewidth=1)
    for index, (label, run) in enumerate(_labelled(trajectories).items()):
        mean = np.interp(time, run.time, np.atleast_2d(run.mean).mean(axis=0))
        ax.plot(time, mean - base, label=label, color=colour(index), linewidth=1.4)
    ax.set_xscale("log")
    return legend(ax)


def speed(
    populations: Sequence[float],
    speeds: Sequence[float],
    errors: Sequence[float],
    *,
    law: tuple[Sequence[float], Sequence[float]] | None = None,
    c0: float | None = None,
    ax: Any = None,
) -> Any:
    """Measured speeds with their standard errors, beside a law's (populations, speeds) and c₀."""
    ax = axes(ax, r"population, $\log_2 N$", "speed (energy units per round)")
    if law is not None:
        ax.plot(np.log2(law[0]), law[1], label="speed law $c_N$", **THEORY)
    if c0 is not None:
        ax.axhline(c0, color="0.5", linewidth=1, label="mean field $c_0$")
    if len(populations):
        look = {"fmt": "o", "color": colour(0), "markersize": 5, "capsize": 3, "zorder": 6}
        ax.errorbar(np.log2(populations), speeds, errors, label="simulated", **look)
    return legend(ax)


def residuals(results: Mapping[str, Any], *, edge: bool = True, ax: Any = None) -> Any:
    """A fit's `residuals`, by label: of each histogram's leading edge, or else of the advance."""
    if edge:
        ax = axes(ax, "depth below the mean (energy units)", "data − fit, ln(share beyond)")
    else:
        ax = axes(ax, "time $t$ (rounds)", "data − fit, step of the mean (energy units)")
        ax.set_xscale("log")
    ax.axhline(0, **THEORY)
    for index, (label, one) in enumerate(results.items()):
        if edge:
            lines = ax.plot(
                one.edge_depth.T, one.edge.T, color=colour(index), linewidth=0.8, alpha=0.7
            )
        else:
            lines = ax.plot(
                one.advance_time,
                one.advance,
                "o-",
                color=colour(index),
                markersize=3,
                linewidth=0.8,
            )
        for line in lines[:1]:
            line.set_label(label)
    return legend(ax)
