"""The parameters of a model, whatever kind of class it is."""

import copy
import dataclasses
import re
from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np

#: Names with values of any type that JSON can hold, such as the provenance of a result.
Record: TypeAlias = dict[str, Any]
#: Under this name the library may keep, on a user's instance, what it has derived from it.
CACHE_ATTRIBUTE = "_rds_cache"

_Value = TypeVar("_Value")


def fields(owner: object) -> dict[str, Any]:
    """Return the attributes that an attrs class, a dataclass or a plain instance was given."""
    if attrs.has(kind := type(owner)):
        return {field.name: getattr(owner, field.name) for field in attrs.fields(kind)}
    if dataclasses.is_dataclass(kind):
        return {field.name: getattr(owner, field.name) for field in dataclasses.fields(kind)}
    given = getattr(owner, "__dict__", {})
    return {name: value for name, value in given.items() if not name.startswith("_")}


def same_instance(first: object, second: object) -> bool:
    """Return whether two objects are of one class and are certain to hold the same values."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_instance, first, second))
    if isinstance(first, int | float | str | np.generic):
        return bool(first == second)
    if not _holds_parameters(first):
        return False
    ours, theirs = _attributes(first), _attributes(second)
    return ours.keys() == theirs.keys() and all(same_instance(ours[n], theirs[n]) for n in ours)


def detached_copy(value: _Value) -> _Value:
    """Return a copy whose parameters do not follow later changes to those of `value`."""
    if isinstance(value, np.ndarray):
        return copy.copy(value)
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return type(value)(map(detached_copy, value))
    if not _holds_parameters(value):
        return value
    clone = copy.copy(value)
    for name, inner in _attributes(value).items():
        object.__setattr__(clone, name, detached_copy(inner))
    return clone


def _holds_parameters(value: object) -> bool:
    kind = type(value)
    return attrs.has(kind) or dataclasses.is_dataclass(kind) or hasattr(kind, "_traces_parameters")


def _attributes(owner: object) -> dict[str, object]:
    found = getattr(owner, "__dict__", {}) | fields(owner)
    return {name: value for name, value in found.items() if name != CACHE_ATTRIBUTE}


def parameters(model: object) -> Record:
    """Return a model's fields in types that JSON can hold."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        if value is None or isinstance(value, int | float | str):
            return value
        # An address would differ from run to run.
        return getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))

    return {name: plain(value) for name, value in fields(model).items()}
