"""Derivatives and elasticities of any outcome with respect to a protocol's fields."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import diffusionbc as dbc
from diffusionbc._tracing import fail_if
from diffusionbc.model._fields import choice, scalar, vector, whole
from diffusionbc.model._protocol import checked
from diffusionbc.model._start import Start

from ._fields import checked_fields, field_values, labels, with_fields

if TYPE_CHECKING:
    import xarray as xr

Outcome = Callable[[dbc.Protocol], Array]
_OUTCOMES = ("c0", "speed", "energy", "rounds", "equilibrium")


def _rounds_to(mean: Array, target: float) -> Array:
    """The first crossing, interpolated between rounds."""
    after = jnp.argmax(mean <= target)
    message = (
        f"The mean energy must start above the target, and reach it within {len(mean) - 1} "
        "rounds. Change target or rounds."
    )
    mean = fail_if(mean, after == 0, message)
    return after - (target - mean[after]) / (mean[after - 1] - mean[after])


def _named(name: str, rounds: int | None, target: float | None, start: Start) -> Outcome:
    name = choice("outcome", name, *_OUTCOMES)
    if name in ("energy", "rounds") and rounds is None:
        raise dbc.InputError(f"The outcome {name!r} needs rounds: how many to run.")
    if name == "rounds" and target is None:
        raise dbc.InputError("The outcome 'rounds' needs a target: the mean energy to reach.")

    def mean(protocol: dbc.Protocol) -> Array:
        return dbc.iterate(protocol, whole("rounds", rounds, 1), start=start, histograms=0).mean

    outcomes: dict[str, Callable[[Any], Array]] = {
        "c0": lambda p: dbc.front(p).c0,
        "speed": dbc.speed,
        "energy": lambda p: mean(p)[-1],
        "rounds": lambda p: _rounds_to(mean(p), scalar("target", target)),
        "equilibrium": lambda p: dbc.equilibrium(p).estimate * p.mutation.step,
    }
    return outcomes[name]


def _axes(protocol: dbc.Protocol, grid: Mapping[str, Any]) -> dict[str, np.ndarray]:
    axes = (
        {name: vector(name, grid[name]) for name in checked_fields(protocol, list(grid))}
        if grid
        else {}
    )
    for name, values in axes.items():
        if np.ndim(field_values(protocol)[name]):
            raise dbc.InputError(f"{name} is a list, so it cannot be an axis of the grid.")
        for value in values:
            checked(with_fields(protocol, {name: value}))
    return axes


def _default_fields(protocol: dbc.Protocol, axes: dict[str, np.ndarray]) -> list[str]:
    """All, except a temperature of 0 and an infinite population, which have no derivative."""
    values = field_values(protocol) | axes
    edge = {"temperature": 0.0, "population": np.inf}
    return [
        name for name, value in values.items() if name not in edge or np.all(value != edge[name])
    ]


def sensitivity(
    protocol: dbc.Protocol,
    outcome: str | Outcome = "c0",
    *,
    parameters: Sequence[str] | None = None,
    grid: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    target: float | None = None,
    start: Start = 0.0,
) -> "xr.Dataset":
    """How an outcome y responds to each number x of a protocol.

    The result holds `outcome`, and along `parameter`: `value` x, `derivative` ∂y/∂x, and
    `elasticity` (x/y)·∂y/∂x. `.to_dataframe()` makes it a table, and `plot.sensitivity` draws it.
    An `EffectTable` has a parameter for each effect and each rate; the elasticities of c₀ to the
    rates show which mutations drive the speed.

    Args:
        outcome: "c0"; "speed", which is c_N; "energy", the mean field's mean after `rounds`;
            "rounds", the time for that mean to reach `target`, within `rounds`; "equilibrium", the
            paper's estimate for a `Mismatch` protocol; or your own function of a protocol.
        parameters: the fields to vary; by default all.
        grid: values of any fields, such as {"amplification": [2, 4, 8]}. They become dimensions of
            the result, and all points are computed in one vectorised call.
    """
    import xarray as xr

    protocol = checked(protocol)
    function = outcome if callable(outcome) else _named(outcome, rounds, target, start)
    axes = _axes(protocol, grid or {})
    names = (
        _default_fields(protocol, axes)
        if parameters is None
        else checked_fields(protocol, parameters)
    )

    def at_point(point: dict[str, Array]) -> tuple[Array, Array, Array]:
        here = with_fields(protocol, point)
        values = {name: field_values(here)[name] for name in names}
        result, slopes = jax.value_and_grad(
            lambda v: jnp.asarray(function(with_fields(here, v)), float)
        )(values)
        return result, *(
            jnp.concatenate([jnp.ravel(x[name]) for name in names]) for x in (values, slopes)
        )  # type: ignore[return-value]

    points = dict(
        zip(axes, (x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij")), strict=True)
    )
    shape = tuple(len(values) for values in axes.values())
    result, value, slope = (
        np.asarray(x).reshape(*shape, -1)
        for x in (jax.vmap(at_point)(points) if axes else at_point({}))
    )
    if not np.isfinite(slope).all() or not result.all():
        raise dbc.NumericalError(
            "The outcome is 0, or has no finite derivative, so there is no elasticity. Move the "
            "protocol slightly."
        )
    dims = (*axes, "parameter")
    elasticity = np.where(slope == 0, 0.0, value) * slope / result
    return xr.Dataset(
        {
            "outcome": (dims[:-1], result[..., 0]),
            "value": (dims, value),
            "derivative": (dims, slope),
            "elasticity": (dims, elasticity),
        },
        coords=axes | {"parameter": [label for name in names for label in labels(protocol, name)]},
        attrs={"outcome": outcome if isinstance(outcome, str) else "outcome"},
    )
