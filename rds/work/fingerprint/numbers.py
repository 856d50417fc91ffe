"""One spelling for the numbers that mean the same, such as 2 and 2.0, or a list and its array."""

import math

import numpy as np

#: A float holds every whole number below this.
_EXACT = 2**53
#: Anything deeper may hold itself.
_MAX_DEPTH = 8


def as_argument(value: object, depth: int = 0) -> object:
    """Return `value` in one spelling, if it goes to the library, which reads numbers by value."""
    if (array := _array(value)) is not None:
        is_exact = array.dtype.kind == "f" or np.abs(array.astype(float)).max(initial=0) < _EXACT
        return array.astype(float) if is_exact else array
    if depth < _MAX_DEPTH and isinstance(value, list | tuple) and type(value) in (list, tuple):
        return [as_argument(entry, depth + 1) for entry in value]
    if depth < _MAX_DEPTH and type(value) is dict:
        return {key: as_argument(entry, depth + 1) for key, entry in value.items()}
    return as_parameter(value)


def as_parameter(value: object) -> object:
    """Return a model's parameter in one spelling. A list is not its array: twice it is longer."""
    if type(value) is np.ndarray and not value.ndim:
        value = value[()]
    if isinstance(value, np.integer):
        return int(value)
    if isinstance(value, float):
        is_whole = value.is_integer() and (value != 0 or math.copysign(1, value) > 0)
        return int(value) if is_whole and abs(value) < _EXACT else float(value)
    return value


def _array(value: object) -> np.ndarray | None:
    """Return an array of the real numbers in `value`, if it is a regular nest of nothing else."""
    if not (_is_nest(value) and np.iterable(value)):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return (
        array if array.dtype.kind in "iuf" and array.itemsize <= np.dtype(float).itemsize else None
    )


def _is_nest(value: object, depth: int = 0) -> bool:
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        return depth < _MAX_DEPTH and all(_is_nest(entry, depth + 1) for entry in value)
    if type(value) is int:
        return abs(value) < _EXACT
    return type(value) in (float, np.ndarray) or isinstance(value, np.number)
