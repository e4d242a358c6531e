"""A protocol's numbers, by name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from diffusionbc import EffectTable, InputError, Protocol

_OWN = ("amplification", "temperature", "population")


def field_values(protocol: Protocol) -> dict[str, Any]:
    mutation = protocol.mutation
    names = [one.name for one in dataclasses.fields(mutation) if not one.metadata.get("static")]
    return {name: getattr(mutation, name) for name in names} | {
        name: getattr(protocol, name) for name in _OWN
    }


def checked_fields(protocol: Protocol, names: Sequence[str]) -> list[str]:
    names, known = (
        [names] if isinstance(names, str) else list(dict.fromkeys(names)),
        field_values(protocol),
    )
    for name in names or [""]:
        if name not in known:
            raise InputError(
                f"The protocol has no field {name!r}. Its fields are: {', '.join(known)}."
            )
    return names


def with_fields(protocol: Protocol, values: Mapping[str, Any]) -> Protocol:
    def where(p: Protocol) -> list:
        return [getattr(p if name in _OWN else p.mutation, name) for name in values]

    return eqx.tree_at(where, protocol, list(values.values())) if values else protocol


def labels(protocol: Protocol, name: str) -> list[str]:
    """One for each number in the field."""
    mutation = protocol.mutation
    if not isinstance(mutation, EffectTable) or name in _OWN:
        return [name]
    names = mutation.names
    if names is None or len(set(names)) < len(names):
        names = tuple(map(str, np.arange(len(mutation.effects))))
    return [f"{name}[{one}]" for one in names]
