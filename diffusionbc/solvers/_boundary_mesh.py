"""The meshes of the moving-boundary solver. They are constants, built once for each resolution."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._stencils import differentiation, lagrange

EXTENT = 11.0  # of the domain, in units of √t; the tilted density is e^(−30) there
BACK = 5  # the order of the backward difference formula, and the steps that it remembers
EARLIEST, LATEST = 1e-14, 1e14
LOG_SCALE_FROM, LOG_SCALE_STEP = -19.0, 0.1


class Space(NamedTuple):
    """Operators in ξ = depth/scale, on the nodes ξ = EXTENT·sinh(stretch·s)/sinh(stretch)."""

    nodes: Float[np.ndarray, " cells"]  # without the last, where the density is 0
    first: Float[np.ndarray, "cells cells"]
    second: Float[np.ndarray, "cells cells"]
    moments: Float[np.ndarray, "scales 3 cells"]  # see `_moment_weights`
    stretch: float


class Clock(NamedTuple):
    """Time steps, and for each the weights on itself and the `BACK` steps before it."""

    log_time: Float[np.ndarray, " steps"]
    derivative: Float[np.ndarray, "steps back+1"]  # d/d ln t
    prediction: Float[np.ndarray, "steps back"]


def _neighbours(centre: np.ndarray, width: int, cells: int) -> np.ndarray:
    return np.clip(centre - width // 2, 0, cells + 1 - width)[:, None] + np.arange(width)


def _moment_weights(cells: int, order: int, stretch: float) -> np.ndarray:
    """Weights for ∫ f·x^k·e^(−x) dx, k = 0, 1, 2, tabulated against ln scale.

    They integrate the interpolant exactly, even at late times when e^(−x) is far inside one cell.
    """
    x, w = np.polynomial.legendre.leggauss(12)
    edges = np.r_[0, 2.0 ** np.arange(-34, 0), np.arange(1, cells + 1)]
    half = np.diff(edges)[:, None] / 2
    s, weight = (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()
    rate = stretch / cells
    xi, slope = (EXTENT / np.sinh(stretch) * f(rate * s) for f in (np.sinh, np.cosh))
    index = _neighbours(np.ceil(s).astype(int), order + 2, cells)
    basis = np.zeros((len(s), cells + 1))
    np.put_along_axis(basis, index, lagrange(index * 1.0, s, np), axis=1)
    scale = np.exp(np.arange(LOG_SCALE_FROM, 18.0, LOG_SCALE_STEP))[:, None]
    depth, measure = scale * xi, scale * rate * slope * weight
    return np.stack(
        [(measure * depth**k * np.exp(-depth)) @ basis[:, :-1] for k in range(3)], axis=1
    )


@functools.cache
def space(cells: int, order: int, stretch: float) -> Space:
    """Differences of this even order: central, and one-sided near the two ends."""
    first, second = np.zeros((2, cells + 1, cells + 1))
    for i in range(cells + 1):
        # Towards the far end, where there is no population, the stencils shrink and stay central.
        width = order + 2 if i < order // 2 else 2 * max(min(order // 2, cells - i), 1) + 1
        index = _neighbours(np.array([i]), width, cells)[0]
        matrix = differentiation(index / cells)
        first[i, index], second[i, index] = matrix[i - index[0]], (matrix @ matrix)[i - index[0]]
    s = np.linspace(0, stretch, cells + 1)[:, None]
    xi, slope = (
        EXTENT * np.sinh(s) / np.sinh(stretch),
        EXTENT * stretch * np.cosh(s) / np.sinh(stretch),
    )
    second = second / slope**2 - first * stretch**2 * xi / slope**3
    inner = np.s_[:-1, :-1]
    return Space(
        xi[:-1, 0],
        (first / slope)[inner],
        second[inner],
        _moment_weights(cells, order, stretch),
        stretch,
    )


@functools.cache
def clock(step: float, size: int) -> Clock:
    """Steps of about `step` in ln t where the threshold bends most, and longer on either side."""
    log_time = [np.log(EARLIEST) - 4 * BACK * step]
    while len(log_time) < size:
        x = min(log_time[-1], np.log(LATEST))
        log_time.append(
            log_time[-1]
            + step * (1 + 3 / (1 + np.exp((x + 7) / 2)) + 3 / (1 + np.exp((9 - x) / 2)))
        )
    nodes = np.array(log_time)
    recent = nodes[np.maximum(np.arange(size), BACK)[:, None] - np.arange(BACK + 1)]
    return Clock(nodes, differentiation(recent)[:, 0], lagrange(recent[:, 1:], recent[:, 0], np))
