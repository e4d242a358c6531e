"""Loops over single numbers that compile to one native function.

The work in a round depends on the population: most bins and most jump sizes need no draw at all.
Scalar loops skip that work, where array operations cannot. XLA's CPU runtime would dispatch each
scalar operation on its own, some ten times slower, unless the loop is marked as one small call.
The mark changes no result, and other backends ignore it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int

T = TypeVar("T")
Index = Int[Any, "*lanes"]
Bins = Float[Any, " window"]

BLOCK = 32


def native(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` as one piece. It must not sort, scatter, or reduce a long array.

    Pass long arrays through loops, never out of a `cond`, and do not read and write one of them in
    the same loop step except through `add`. XLA would copy it each time; a test watches for that.
    """
    inner = jax.jit(function)

    def marked(*arguments: Any) -> T:
        (first, *rest), structure = jax.tree.flatten(inner(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return jax.jit(marked, compiler_options={"xla_cpu_prefer_vector_width": 512})


def get(array: Array | np.ndarray, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, value: Any) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def add(array: Array, index: Any, value: Any) -> Array:
    return put(array, index, get(array, index) + value)


def get_block(array: Array | np.ndarray, start: Any, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def add_block(array: Array, start: Any, block: Array) -> Array:
    return put_block(array, start, get_block(array, start, len(block)) + block)


def put_block(array: Array, start: Any, block: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, block, start, 0, allow_negative_indices=False)
