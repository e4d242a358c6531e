"""Checks and array sizes that work both on numbers and under `jit`, `vmap` and `grad`.

Kernels return flags and never call back to the host, which would keep them out of the persistent
compilation cache. The functions here act on those flags outside the kernel.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from ._errors import DiffusionBCError, InputError, NumericalError, ValidityWarning

T = TypeVar("T")


def enable_x64() -> None:
    """Switch JAX to 64-bit floats. Call it once, before making any array."""
    jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise NumericalError(
            "JAX is set to 32-bit floats, which cannot hold the leading edge of a population.\n"
            "Call diffusionbc.enable_x64() at the top of your program."
        )


def known(tree: T) -> T | None:
    """`tree` as NumPy values, or None under `jit` and `vmap`. Under `grad` they are known."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def now(function: Callable[..., T], *arguments: Any) -> T:
    """Call a compiled function. On plain numbers it gives NumPy values, even inside a `jit`."""
    if is_traced(arguments):
        return function(*arguments)
    with jax.core.eval_context():
        return jax.tree.map(lambda x: np.asarray(x)[()], function(*arguments))


def fail_if(result: T, failed: Any, message: str, error: type[DiffusionBCError] = InputError) -> T:
    """Raise now if `failed` is known, or else when the compiled program computes `result`."""
    flag = known(failed)
    if flag is None:
        return eqx.error_if(result, failed, message)
    if np.any(flag):
        raise error(message)
    return result


def warn_if(doubtful: Any, message: Callable[..., str], *values: Any) -> None:
    """Warn with `message(*values)`: now if they are known, or else when the program runs."""

    def emit(flag: Any, *values: Any) -> None:
        if np.any(flag):
            warnings.warn(message(*map(np.asarray, values)), ValidityWarning, stacklevel=4)

    arguments = known((doubtful, *values))
    if arguments is None:
        jax.debug.callback(emit, *jax.lax.stop_gradient((doubtful, *values)))
    else:
        emit(*arguments)


def capacity(needed: float, least: int, factor: int = 2) -> int:
    """An array size for `needed` entries, from few enough choices that compiled code is reused."""
    return least * factor ** max(0, math.ceil(math.log(max(needed, 1) / least, factor) - 1e-12))


def pick(array: Any, index: Any) -> Any:
    """`array[index]`, without compiling a new program for every new shape."""
    if isinstance(array, Tracer):
        return array[index]
    return jax.device_put(np.asarray(array)[index])


def rechecked(module: T, field: Callable[[Any], Any], message: str) -> T:
    """`module` after its own `_check`, which raises for known values. Traced ones fail later.

    Only `field` passes through that failure: every result uses it, and the others stay known.
    """
    valid = module._check()  # type: ignore[attr-defined]
    if known(valid) is not None:
        return module
    return eqx.tree_at(field, module, fail_if(field(module) + 0.0 * valid, ~valid, message))
