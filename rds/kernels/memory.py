"""Buffers for kernels: aligned, and reused."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

_Item = TypeVar("_Item")
_view = ctypes.c_char.from_buffer


def address(array: NDArray[Any]) -> int:
    """Return where a writable, contiguous array starts, or 0. ``array.ctypes.data`` is slower."""
    return ctypes.addressof(_view(array)) if array.size else 0  # type: ignore[arg-type]


def aligned(*shape: int) -> NDArray[np.float64]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    skip = -address(room) % 64 // 8
    return room[skip : skip + size].reshape(shape)


class Pool(Generic[_Item]):
    """Spare objects that any thread may take and give back. One that is not given back is lost."""

    def __init__(self, make: Callable[[], _Item]) -> None:
        self._make, self._spare = make, list[_Item]()
        self.give = self._spare.append

    def take(self) -> _Item:
        """Return a spare object, or a new one."""
        try:
            return self._spare.pop()
        except IndexError:
            return self._make()
