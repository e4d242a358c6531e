"""The cumulative form of the diffusion equation, under its ceiling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._tracing import capacity, fail_if, known, now
from ..model._fields import whole
from ..model._start import Start
from ..model._trajectory import Trajectory
from ..theory._front import Front
from ._ceiling_steps import march
from ._continuum import Scaled, Setup, finish, prepare, scaled, with_start, worst_error
from ._free import Source, reach

_MOST_CELLS = 16384
_reach = jax.jit(reach)


@jax.jit
def _extrapolate(source: Source, times: Array, coarse: Array, middle: Array, fine: tuple) -> Scaled:
    """Richardson's extrapolation of the two finer meshes, checked by that of the two coarser."""
    trace, nodes, cumulative = fine
    best, check = trace + (trace - middle) / 3, middle + (middle - coarse) / 3
    error = jnp.where(times > 0, jnp.abs(best - check)[:, 0] / 2, 0.0)
    share = jnp.maximum(jnp.diff(cumulative, axis=1), 0)
    centres = jnp.broadcast_to((nodes[1:] + nodes[:-1]) / 2, share.shape)
    return Scaled(with_start(best, times, source), lax.stop_gradient(error), centres, share)


def refined_ceiling(setup: Setup, refine: int) -> Scaled:
    source, times, histogram_times = scaled(setup)
    depth = now(_reach, source)
    times = fail_if(
        times,
        depth > 600,
        "The start is more than 600/α₀ wide, so its tilted weight overflows.\n"
        "Leave out its worst molecules, or use iterate.",
    )
    width = known(depth)
    needed = (3 + (0 if width is None else width / 40)) * 25 * setup.tol ** (-1 / 3)
    cells = min(capacity(needed, 1024) << refine, _MOST_CELLS)
    earliest = np.float64(setup.earliest)
    runs = [march(source, earliest, times, histogram_times, cells >> k) for k in (2, 1)]
    while True:
        runs.append(march(source, earliest, times, histogram_times, cells))
        result = _extrapolate(source, times, runs[-3][0], runs[-2][0], runs[-1])
        error = worst_error(result)
        if error is None or error <= setup.tol or cells >= _MOST_CELLS:
            return result
        cells *= 2


def solve_ceiling(
    front: Front,
    times: Any,
    *,
    start: Start = 0.0,
    tol: float = 1e-4,
    histograms: Any = 20,
    refine: int = 0,
) -> Trajectory:
    """Solve h̃_t = γ·h̃_EE under the ceiling h ≤ 1, where h is the cumulative population.

    Here h = h̃·e^(α₀(E − c₀t)), and the threshold is where h reaches 1. This is the problem of
    `solve_boundary`, with the same arguments, by an independent method. It is slower, and it can
    follow a threshold that jumps. Its gradients are exact for the mesh, whose ripple puts them up
    to 1% off the equation's at the default `tol`: for sensitivities, prefer `solve_boundary`.
    """
    setup = prepare(front, times, start, tol, histograms)
    result = refined_ceiling(setup, whole("refine", refine))
    remedy = "The threshold may jump there; under jit or vmap, pass refine=1 or more."
    return finish(setup, result, "solve_ceiling", remedy)
