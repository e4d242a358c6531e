"""Conversion and checking of the numbers that users pass in."""

import operator
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .._tracing import is_traced, known

# Plain numbers are stored as NumPy values, so that they stay known inside a caller's `jit`.
Scalar: TypeAlias = Float[Any, ""]
Vector: TypeAlias = Float[Any, " n"]


def _floats(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or np.asarray(value).dtype.kind in "USbc":
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} is {value!r:.60}, but must be made of real numbers below 1e308."
        ) from None


def scalar(name: str, value: Any) -> Any:
    array = _floats(name, value)
    if array.ndim:
        raise InputError(
            f"{name} has shape {array.shape}, but must be one number.\n"
            "To run over many values, use jax.vmap or a loop."
        )
    return array[()]


def vector(name: str, value: Any) -> Any:
    array = _floats(name, value)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}, but must be a non-empty flat list.")
    return array.reshape(-1)


def whole(name: str, value: Any, least: int = 0) -> int:
    """A count that fixes an array's size. Floats such as 1e5 are accepted."""
    try:
        number = int(value) if isinstance(value, float) else operator.index(value)
        if number == value and number >= least and not isinstance(value, bool):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} is {value!r:.60}, but must be a plain whole number, {least} or more.")


def require(name: str, value: Any, holds: Any, rule: str, remedy: str = "") -> Any:
    """Raise if a known value breaks its rule. Return `holds`, to check traced values later."""
    values = known((value, holds))
    if values is not None and not np.all(values[1]):
        first = np.flatnonzero(~values[1])[0]
        where = f"[{first}]" if np.ndim(values[0]) else ""
        message = f"{name}{where} is {values[0].flat[first]:g}, but must be {rule}.\n{remedy}"
        raise InputError(message.strip())
    return holds if np.ndim(holds) == 0 else holds.all()


def finite(name: str, value: Any) -> Any:
    return require(name, value, abs(value) < np.inf, "a finite number")


def positive(name: str, value: Any) -> Any:
    return require(name, value, (value > 0) & (value < np.inf), "finite and above 0")


def non_negative(name: str, value: Any, remedy: str = "") -> Any:
    return require(name, value, (value >= 0) & (value < np.inf), "finite and 0 or more", remedy)


def same_length(**vectors: Vector) -> None:
    (first, a), (second, b) = vectors.items()
    if len(a) != len(b):
        raise InputError(
            f"{first} has {len(a)} entries and {second} has {len(b)}, but they must pair up."
        )


def choice(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r:.60}, but must be one of: {', '.join(options)}.")
    return value
