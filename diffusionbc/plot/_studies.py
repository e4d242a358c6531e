"""Figures of `calibrate`'s results."""

from typing import Any

import numpy as np

from .._errors import InputError
from ._style import THEORY, axes, colour, legend


def sensitivity(result: Any, *, most: int = 12, ax: Any = None) -> Any:
    """The `most` largest elasticities: bars at one point, or lines along a grid's one axis."""
    elasticity, label = (
        result["elasticity"],
        f"elasticity of {result.attrs['outcome']} (dimensionless)",
    )
    grid = [name for name in elasticity.dims if name != "parameter"]
    if len(grid) > 1:
        raise InputError(
            f"The grid has {len(grid)} axes. Choose a line through it: result.isel({grid[0]}=0)."
        )
    order = np.argsort(-np.abs(elasticity).max(grid).values)[: min(most, 6) if grid else most]
    # A mutation's name is the user's text, and must not be read as mathematics.
    names = [str(name).replace("$", r"\$") for name in elasticity["parameter"].values[order]]
    values = elasticity.values[..., order]
    if not grid:
        ax = axes(ax, label, "")
        ax.barh(
            np.arange(len(names)),
            values,
            tick_label=names,
            color=[colour(int(x < 0)) for x in values],
        )
        ax.axvline(0, color="0.3", linewidth=1)
        ax.invert_yaxis()
        return ax
    ax, x = axes(ax, grid[0], label), result[grid[0]].values
    for index, name in enumerate(names):
        ax.plot(x, values[:, index], "o-", markersize=3, color=colour(index), label=name)
    if x.min() > 0 and x.max() > 20 * x.min():
        ax.set_xscale("log")
    return legend(ax)


def collapse(result: Any, *, ax: Any = None) -> Any:
    """Each protocol's measured (c_N − c₀)/γα₀ against its predicted N*, beside the law."""
    ax = axes(
        ax,
        r"predicted effective population, $\log_{10} N^*$",
        r"$(c_N - c_0)/\gamma\alpha_0$ (dimensionless)",
    )
    for index, (name, (star, slowing, error)) in enumerate(
        (k, v.T) for k, v in result.points.items()
    ):
        ax.errorbar(
            np.log10(star), slowing, error, fmt="os^Dv"[index % 5], color=colour(index), label=name
        )
    stars = np.concatenate([points[:, 0] for points in result.points.values()])
    line = np.geomspace(max(stars.min() / 3, 10), stars.max() * 3, 100)
    ax.plot(np.log10(line), result.curve(line), label=f"law: {result.law}", **THEORY)
    label = f"with $N^*$ × {result.excess.value:.2g}, as fitted"
    ax.plot(
        np.log10(line),
        result.curve(line * result.excess.value),
        color="0.5",
        linewidth=1,
        label=label,
    )
    ax.set_yscale("log")
    return legend(ax)


def forecast(result: Any, *, ax: Any = None) -> Any:
    """The expected mean energy and its 95% band."""
    ax, order = axes(ax, "time $t$ (rounds)", "mean energy (energy units)"), np.argsort(result.time)
    time, mean, low, high = (x[order] for x in result)
    ax.plot(time, mean, color=colour(0), label="forecast")
    ax.fill_between(time, low, high, color=colour(0), alpha=0.25, linewidth=0, label="95% band")
    return legend(ax)
