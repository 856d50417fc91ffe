"""Copies of users' objects, and whether one still equals its original.

They keep the cached properties of slotted attrs classes. attrs leaves those out of an object's
state, although one that was set by hand is a setting.
"""

import copy
import dataclasses
import io
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import attrs
import numpy as np

from rds._support.parameters import (
    CACHE_ATTRIBUTE,
    cached_in_slots,
    is_sparse,
    sparse_entries,
    stored,
)

_Value = TypeVar("_Value")
_SCALARS = frozenset({bool, int, float, str})


def restore(blank: object, state: Mapping[str, object]) -> None:
    """Give an object its attributes, even if it is frozen."""
    for name, value in state.items():
        object.__setattr__(blank, name, value)


def shallow_copy(value: _Value) -> _Value:
    """Return ``copy.copy(value)``, with all cached properties."""
    restore(clone := copy.copy(value), cached_in_slots(value))
    return clone


def deep_copy(value: _Value, memo: dict[int, Any]) -> _Value:
    """Return ``copy.deepcopy(value, memo)``, with all cached properties."""
    clone = copy.deepcopy(value, memo)
    # Here `deepcopy` lists all that it has copied, and the list grows with further copies.
    for original in memo.get(id(memo), []):
        if cached := cached_in_slots(original):
            restore(memo[id(original)], copy.deepcopy(cached, memo))
    return clone


def pickled(value: object, reduce: Callable[[object], object] | None = None) -> bytes:
    """Return ``cloudpickle.dumps(value)``, with all cached properties.

    `reduce` is asked first for the recipe of each part, and passes with ``NotImplemented``.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> object:
            if reduce is not None and (recipe := reduce(part)) is not NotImplemented:
                return recipe
            if cached_in_slots(part) and _has_state_by_attrs(part):
                make, arguments, *state = cast("tuple[object, ...]", part.__reduce_ex__(2))
                if state:
                    return make, arguments, stored(part), None, None, restore
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _has_state_by_attrs(value: object) -> bool:
    """Return whether attrs wrote the `__getstate__` of a value. A user's own is respected."""
    return str(getattr(type(value).__getstate__, "__module__", "")).startswith("attr.")


def same_instance(first: object, second: object) -> bool:
    """Return whether two objects are of one class and are certain to hold the same values."""
    return _same(first, second, set())


def _same(first: object, second: object, met: set[tuple[int, int]]) -> bool:
    """Compare, skipping the pairs already `met`, since objects may refer to each other."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        alike = first.shape == second.shape and first.dtype == second.dtype
        # Unlike a number, the bytes of NaN equal themselves.
        return alike and first.tobytes() == second.tobytes()
    if is_sparse(first):
        return _same(sparse_entries(first), sparse_entries(second), met)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        pairs = zip(first, second, strict=True)
        return len(first) == len(second) and all(_same(a, b, met) for a, b in pairs)
    if isinstance(first, int | float | str | np.generic):
        return bool(first == second)
    if not _holds_parameters(first):
        return False
    if (id(first), id(second)) in met:
        return True
    met.add((id(first), id(second)))
    ours, theirs = _attributes(first), _attributes(second)
    return ours.keys() == theirs.keys() and all(_same(ours[n], theirs[n], met) for n in ours)


def detached_copy(value: _Value) -> _Value:
    """Return a copy whose parameters do not follow later changes to those of `value`."""
    return _detached(value, {})


def _detached(value: _Value, clones: dict[int, object]) -> _Value:
    """Copy, reusing the `clones` already made, since objects may refer to each other."""
    if isinstance(value, np.ndarray):
        return copy.copy(value)
    if is_sparse(value):
        return copy.deepcopy(value)
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        if _SCALARS.issuperset(map(type, value)):
            return copy.copy(value)
        return type(value)(_detached(entry, clones) for entry in value)
    if not _holds_parameters(value):
        return value
    if id(value) not in clones:
        clone = clones[id(value)] = copy.copy(value)
        for name, inner in _attributes(value).items():
            object.__setattr__(clone, name, _detached(inner, clones))
    return cast("_Value", clones[id(value)])


def _holds_parameters(value: object) -> bool:
    kind = type(value)
    return hasattr(kind, "_traces_parameters") or attrs.has(kind) or dataclasses.is_dataclass(kind)


def _attributes(owner: object) -> dict[str, object]:
    found = stored(owner)
    found.pop(CACHE_ATTRIBUTE, None)
    return found
