"""Turn what people type into clean numbers, or refuse it with the cause and the remedy."""

import difflib
import itertools
import math
import numbers
import operator
from collections.abc import Iterable
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import machine

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]

SPLIT_COMPLEX = "Split it into its real and imaginary parts, as two real numbers."

#: Up to this many entries, a loop in Python is faster than a call of NumPy.
_FEW_ENTRIES = 16
_MAX_CHOICES_LISTED, _MAX_CHOICES_SEARCHED = 24, 1000
#: Fewer floats than this fit on any machine, which saves asking.
_ALWAYS_FITS = 1e7
_BYTES_PER_FLOAT = 8
_USABLE_SHARE_OF_MEMORY = 0.8


def real(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    if type(value) is not float:
        if np.ndim(cast(ArrayLike, value)) == 0 and hasattr(value, "item"):
            value = value.item()
        if isinstance(value, complex):
            raise TypeError(f"{name}={value!r} is complex. {SPLIT_COMPLEX}")
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return number


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`. A float such as 1e5 is accepted."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        count = operator.index(value)
    else:
        number = real(name, value)
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number, not {number}.")
        count = int(number)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count


def seed(value: object) -> int:
    """Return `value` as a seed: an integer in [0, 2⁶⁴)."""
    number = whole("seed", value, least=0)
    if number >= 2**64:
        raise ValueError(f"seed must be below 2**64, not {number}.")
    return number


def all_finite(array: Array) -> bool:
    """Return whether no entry is infinite or NaN."""
    if array.size <= _FEW_ENTRIES:
        return all(map(math.isfinite, array.ravel().tolist()))
    return bool(np.isfinite(array).all())


def reals(name: str, value: object) -> Array:
    """Return `value` as a float64 array of finite numbers. It may share memory with `value`."""
    if type(value) is np.ndarray and value.dtype == np.float64 and all_finite(value):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Make it rectangular.") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. {SPLIT_COMPLEX}")
    if isinstance(value, np.ma.MaskedArray) and np.ma.getmaskarray(value).any():
        raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
    if array.dtype.kind == "O":
        array = np.array([real(name, entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}.")
    array = array.astype(np.float64, copy=False)
    if not all_finite(array):
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        place = f" at index {list(where)}" if where else ""
        raise ValueError(f"{name} must be finite, but holds {array[where]}{place}.")
    return array


def instance(value: object, kind: type, example: str) -> None:
    """Refuse a `value` that is not of one of the library's classes, which has such an `example`."""
    if not isinstance(value, kind):
        raise TypeError(f"Expected an rds.{kind.__name__}, such as {example}, not {value!r:.80}.")


def unknown(kind: str, name: object, choices: Iterable[str]) -> ValueError:
    """Return the error for a name that is not among `choices`, with the nearest one offered."""
    lowered = {
        choice.lower(): choice for choice in itertools.islice(choices, _MAX_CHOICES_SEARCHED)
    }
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
    listing = ", ".join(list(lowered.values())[:_MAX_CHOICES_LISTED]) or "none"
    return ValueError(f"Unknown {kind} {name!r}.{hint} The choices are: {listing}.")


def fits_in_memory(what: str, floats: float, alternative: str) -> None:
    """Refuse at once a request for more float64 values than this process may hold."""
    if floats < _ALWAYS_FITS:
        return
    needed, allowed = _BYTES_PER_FLOAT * floats, machine.memory()
    if needed > _USABLE_SHARE_OF_MEMORY * allowed.size:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {allowed.source} "
            f"{allowed.size / 1e9:,.1f} GB. {alternative}"
        )
