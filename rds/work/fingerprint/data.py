"""Plain data, such as numbers, strings and arrays: its text, and its one spelling."""

import hashlib
import math
import pathlib

import numpy as np

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, bytearray, range)
#: An array up to this size is written out, so that a message can show it.
_SHOWN_ENTRIES = 16
#: Python refuses to write a far longer integer in decimals.
_DECIMAL_BITS = 1000
#: Anything deeper may hold itself.
_MAX_DEPTH = 8
_DIGEST_LENGTH = 24
#: A float holds every whole number below this.
_EXACT = 2**53


def data_text(value: object, depth: int = 0) -> str | None:
    """Return a text that stands for all of `value`, or None if that is more than plain data."""
    if type(value) is int and value.bit_length() > _DECIMAL_BITS:
        return hex(value)
    if isinstance(value, np.int64 | np.float64 | np.bool_ | np.str_):
        return repr(value.item())
    if type(value) in _SCALARS:
        return repr(value)
    if isinstance(value, pathlib.PurePath):
        return f"Path({value.as_posix()!r})"
    if isinstance(value, np.dtype):
        return f"dtype({value})"
    if isinstance(value, np.ndarray | np.generic):
        is_plain = isinstance(value, np.generic) or type(value) in (np.ndarray, np.memmap)
        return _array_text(value) if is_plain and not value.dtype.hasobject else None
    if depth < _MAX_DEPTH and type(value) in (list, tuple, set, frozenset):
        assert isinstance(value, list | tuple | set | frozenset)
        texts = []
        for entry in value:
            if (text := data_text(entry, depth + 1)) is None:
                return None
            texts.append(text)
        if isinstance(value, set | frozenset):
            return f"{type(value).__name__}({', '.join(sorted(texts))})"
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(texts))
    return None


def _array_text(value: np.ndarray | np.generic) -> str:
    array = np.asarray(value)
    # Records and long floats have padding, whose bytes are arbitrary.
    if array.dtype.names:
        content = ", ".join(_array_text(array[name]) for name in array.dtype.names)
    elif array.dtype.type in (np.longdouble, np.clongdouble):
        content = repr(array.astype(str).tolist())
    elif array.size <= _SHOWN_ENTRIES:
        content = repr(array.tolist())
    else:
        content = hashlib.sha256(array.ravel().view(np.uint8).data).hexdigest()
    return f"{content} as {array.dtype}{list(array.shape)}"


def digest(text: str) -> str:
    """Return a short text that changes whenever `text` does."""
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:_DIGEST_LENGTH]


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
