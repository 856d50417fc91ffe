"""The texts of plain data: numbers, strings, arrays, and nests of them."""

import hashlib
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
