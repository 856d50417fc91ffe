"""Buffers for kernels: aligned, and reused."""

import ctypes
import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

#: The bytes in a float or a word, and how many of those fill a cache line.
WORD_BYTES = 8
LINE = 8

_Item = TypeVar("_Item")
_view = ctypes.c_char.from_buffer


def address(array: NDArray[np.generic]) -> int:
    """Return where a writable, contiguous array starts, or 0. ``array.ctypes.data`` is slower."""
    return ctypes.addressof(_view(array)) if array.size else 0  # type: ignore[arg-type]


def aligned(*shape: int) -> NDArray[np.float64]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + LINE)
    skip = -address(room) // WORD_BYTES % LINE
    return room[skip : skip + size].reshape(shape)


class Pool(Generic[_Item]):
    """Spare objects that any thread may take and give back. One that is not given back is lost."""

    def __init__(self, make: Callable[[], _Item]) -> None:
        self._make = make
        self._spare: list[_Item] = []

    def give(self, item: _Item) -> None:
        """Keep `item` for the next taker."""
        self._spare.append(item)

    def take(self) -> _Item:
        """Return a spare object, or a new one."""
        try:
            return self._spare.pop()
        except IndexError:
            return self._make()
