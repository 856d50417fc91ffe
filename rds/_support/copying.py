"""Copies and pickles that keep the cached properties of slotted attrs classes.

attrs leaves those out of an object's state, although one that was set by hand is a setting.
"""

import copy
import io
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from rds._support.parameters import cached_in_slots, stored

_Value = TypeVar("_Value")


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


def pickled(value: object) -> bytes:
    """Return ``cloudpickle.dumps(value)``, with all cached properties."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> object:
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
