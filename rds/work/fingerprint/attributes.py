"""What an instance holds, and which of that stands in the place of a cached property."""

import functools
import inspect
import random

import numpy as np

from rds._support.origin import is_of_rds
from rds._support.parameters import CACHE_ATTRIBUTE, cache_slots, cached_in_slots, stored

#: What rds and attrs note on an instance for themselves.
_NOTES = (CACHE_ATTRIBUTE, "_attrs_cached_hash")


def is_cache(owner: object, attribute: str) -> bool:
    """Return whether an attribute is a library's note, or the place of a cached property."""
    kind: type = type(owner)
    member = inspect.getattr_static(kind, str(attribute), None)
    is_slot = any(member is slot for slot in cache_slots(kind))
    return attribute in _NOTES or is_slot or isinstance(member, functools.cached_property)


def cached(owner: object) -> dict[str, object]:
    """Return the values that the cached properties of a user's `owner` have, computed or set."""
    kind = type(owner)
    if is_of_rds(kind):
        return {}
    given = getattr(owner, "__dict__", {})
    found = {name: value for name, value in given.items() if is_cache(owner, name)}
    found |= cached_in_slots(owner)
    return {name: value for name, value in found.items() if name not in _NOTES}


def recomputed(owner: object, attribute: str) -> tuple[object, object]:
    """Return a copy of `owner`, and what a cached property gives there."""
    clone = object.__new__(type(owner))
    for name, value in stored(owner).items():
        if name != attribute:
            object.__setattr__(clone, name, value)
    # A property that draws at random must not change what the user's code draws next.
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        return clone, getattr(clone, attribute)
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
