"""Any start as point masses: a histogram's own bins, or quadrature nodes for a density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError, NumericalError
from .._tracing import capacity, fail_if, is_traced, known, warn_if
from ..model._fields import Scalar, Vector
from ..model._start import Density, Histogram

Values = Float[np.ndarray, " panels"]
# The widest panel allowed, given its depth below the threshold and the share of the population
# that lies above it.
WidthRule = Callable[[Values, Values], Values]

_ORDER = 8
_NEGLIGIBLE = 1e-13
_TOLERANCE = 1e-11


class TooDetailed(NumericalError):
    """The density needs more nodes than the limit."""


class Atoms(NamedTuple):
    """Shares that add up to 1, at depths of 0 or more below the energy `top`."""

    top: Scalar
    depth: Vector
    share: Vector


def histogram_atoms(start: Histogram) -> Atoms:
    if len(start.energy) == 1 and known(start.count) is not None:
        return Atoms(start.energy[0], np.zeros(1), np.ones(1))
    xp: Any = jnp if is_traced(start) else np
    occupied = start.count > 0
    top = xp.max(xp.where(occupied, start.energy, -np.inf))
    share = start.count / start.count.max()
    return Atoms(top, xp.maximum(top - start.energy, 0.0), share / share.sum())


def _nodes(edges: Values) -> tuple[np.ndarray, np.ndarray]:
    x, w = np.polynomial.legendre.leggauss(_ORDER)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + x), half * w


def _evaluate(start: Density, depth: np.ndarray) -> Any:
    # Few distinct shapes, because a pdf in jax.numpy compiles again for each.
    padded = np.resize(depth.ravel(), capacity(depth.size, 4096, 8))
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        try:
            values = start.pdf(start.threshold - padded)
            xp: Any = jnp if is_traced(values) else np
            values = xp.broadcast_to(xp.asarray(values, dtype=float), padded.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The density's pdf failed on an array of energies: {error}\n"
                "Write it with array functions; use jax.numpy if any argument is traced."
            ) from error
    return values[: depth.size].reshape(depth.shape)


def _masses(start: Density, edges: Values) -> tuple[np.ndarray, np.ndarray] | None:
    depth, weight = _nodes(edges)
    values = known(_evaluate(start, depth))
    if values is None:
        return None
    # Far beyond its support, a formula such as E·exp(−E)/(1 + exp(−E))² ends in inf/inf.
    beyond = depth > depth[values > 1e-280].max(initial=0)
    values = np.where(beyond & np.isnan(values), 0.0, values)
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        energy = known(start.threshold) - depth[bad][0]  # type: ignore[operator]
        raise InputError(
            f"The density's pdf is {values[bad][0]:g} at energy {energy:g}, but must be finite "
            "and 0 or more everywhere below the threshold."
        )
    # Floats lose their digits before they underflow, which would look like endless detail.
    return depth, np.where(values > 1e-290, values, 0.0) * weight


def _weighted(depth: np.ndarray, mass: np.ndarray, log_total: float, tilt: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp(np.minimum(np.log(mass) + tilt * depth - log_total, 700))


def _refine(
    start: Density, edges: Values, tilt: float, widest: WidthRule, most: int
) -> Values | None:
    """Halve panels until they hold both the population and its tilted weight, e^(−tilt·E)."""
    for _ in range(80):
        halved = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:]) / 2]))
        coarse, fine = _masses(start, edges), _masses(start, halved)
        if coarse is None or fine is None:
            return None
        depth, mass = (x.reshape(len(edges) - 1, -1) for x in fine)
        if not mass.any():
            raise InputError(
                "The density's pdf is 0 wherever it was sampled below the threshold.\n"
                "Put the threshold at the upper end of the population."
            )
        rough = np.zeros(len(mass), dtype=bool)
        matters = rough.copy()
        for rate in (0.0, tilt):
            log_total = np.logaddexp.reduce(np.log(mass[mass > 0]) + rate * depth[mass > 0])
            weight = _weighted(depth, mass, log_total, rate).sum(axis=1)
            rough |= abs(_weighted(*coarse, log_total, rate).sum(axis=1) - weight) > _TOLERANCE
            matters |= weight > _NEGLIGIBLE
        share = mass.sum(axis=1) / mass.sum()
        rough |= matters & (np.diff(edges) > widest(edges[:-1], np.cumsum(share) - share))
        rough |= _hidden_steps(edges, mass / _nodes(halved)[1].reshape(mass.shape), mass.sum())
        rough &= np.diff(edges) > 1e-13 * edges[1:]
        if not rough.any():
            return edges[: np.flatnonzero(matters)[-1] + 2]
        if len(edges) + rough.sum() > most:
            break
        edges = np.sort(np.concatenate([edges, halved[1::2][rough]]))
    raise TooDetailed(
        f"The density needs more than {most * _ORDER} sample points.\n"
        "Smooth it, cut off its far tails, or pass it as a Histogram."
    )


def _hidden_steps(edges: Values, density: np.ndarray, total: float) -> np.ndarray:
    """Panels beside a step that lies between their outermost nodes, where no rule sees it."""
    x, _ = np.polynomial.legendre.leggauss(_ORDER)
    to_end = np.polynomial.legendre.legvander(1.0, _ORDER - 1)[0] @ np.linalg.inv(
        np.polynomial.legendre.legvander(x, _ORDER - 1)
    )
    step = abs(density[:-1, -_ORDER:] @ to_end - density[1:, :_ORDER] @ to_end[::-1])
    blind = (1 + x[0]) / 4 * np.diff(edges) / total
    return np.maximum(np.r_[0, step], np.r_[step, 0]) * blind > _TOLERANCE


def density_atoms(start: Density, tilt: float, widest: WidthRule, most: int = 4096) -> Atoms:
    """Composite Gauss–Legendre nodes, adapted to the pdf wherever its values are known."""
    first = np.floor(np.log2(min(widest(np.zeros(1), np.zeros(1))[0], 1.0)))
    edges = _refine(start, np.r_[0, 2.0 ** np.arange(first, first + 48)], tilt, widest, most)
    if edges is None:
        return _traced_atoms(start)
    depth, weight = _nodes(edges)
    values = _evaluate(start, depth)
    xp: Any = jnp if is_traced(values) else np
    mass = (xp.where(values > 1e-290, values, 0.0) * weight).ravel()
    _warn_of_heavy_tail(depth.ravel(), known(mass), tilt)
    return Atoms(start.threshold, depth.ravel(), mass / mass.sum())


def _warn_of_heavy_tail(depth: np.ndarray, mass: Any, tilt: float) -> None:
    log_weight = np.log(mass[mass > 0]) + tilt * depth[mass > 0]
    last = mass[mass > 0][-1] / mass.sum()
    warn_if(
        (last < 1e-250) & (log_weight[-1] > log_weight.max() - 20),
        lambda end: (
            f"The density's tail is as heavy as e^(α₀E), and floats cut it off {end:.3g} below "
            "the threshold. Results are wrong once the front nears that energy."
        ),
        depth[mass > 0][-1],
    )


def _traced_atoms(start: Density) -> Atoms:
    """A fixed rule for a pdf whose values are hidden by `jit` or `vmap`, checked as it runs."""
    edges = np.r_[0, 2.0 ** np.arange(-12, -2), 2.0 ** np.arange(-2, 8.1, 1 / 3)]
    depth, weight = _nodes(edges)
    values = _evaluate(start, depth)
    mass = (values * weight).ravel()
    finer, finer_weight = _nodes(np.r_[0, 2.0 ** np.arange(-12, 12.1, 1 / 7)])
    check = jnp.sum(_evaluate(start, finer) * finer_weight)
    mass = fail_if(
        mass,
        ~(jnp.all(values >= 0) & (jnp.abs(mass.sum() - check) < 1e-8 * check)),
        "Under jit or vmap a traced density must be smooth, 0 or more, and within 256 of its "
        "threshold. Call without them, or pass a Histogram.",
    )
    return Atoms(start.threshold, depth.ravel(), mass / mass.sum())
