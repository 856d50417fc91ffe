"""Buffers for kernels: aligned, laid out in lanes, and reused."""

import ctypes
import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

#: The bytes in a float or a word, and how many of those fill a cache line.
WORD_BYTES = 8
LINE = 8

_Item = TypeVar("_Item")
_view = ctypes.c_char.from_buffer


def address(array: NDArray[np.generic]) -> int:
    """Return where a writable, contiguous array starts, or 0. ``array.ctypes.data`` is slower."""
    return ctypes.addressof(_view(array)) if array.size else 0  # type: ignore[arg-type]


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[np.float64]:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + 2 * LINE, dtype)
    skip = -address(room) % (LINE * WORD_BYTES) // room.itemsize
    return room[skip : skip + size].reshape(shape)


def pack(rows: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """Return shape (groups, ..., width), with the last row repeated in the spare lanes."""
    if width == 1:
        return rows[..., None].copy()
    if spare := -len(rows) % width:
        rows = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
    packed = aligned(len(rows) // width, *rows.shape[1:], width, dtype=rows.dtype)
    size = math.prod(rows.shape[1:])
    packed.reshape(len(packed), size, width)[...] = rows.reshape(len(packed), width, size).mT
    return packed


def unpack(packed: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """Return a copy of the first `count` rows that were packed."""
    if packed.shape[-1] == 1:
        return packed[..., 0].copy()
    groups, *shape, width = packed.shape
    lanes = packed.reshape(groups, math.prod(shape), width).mT.copy()
    return lanes.reshape(groups * width, *shape)[:count]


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


# The numba back end's functions and their callers must agree on these sizes.

#: The numbers that a loop takes at a time: one register with AVX-512, and two with AVX2.
PACK = 8
#: The rows of a dense matrix that are multiplied together, for several states and for one.
ROWS_TOGETHER, ROWS_IN_A_PANEL = 6, 4 * PACK
#: A matrix with fewer rows is multiplied as a sparse one.
FEWEST_DENSE_ROWS = 12


def rounded_up(count: int, unit: int) -> int:
    """Return the first multiple of `unit` from `count` on."""
    return -(-count // unit) * unit


def room_for(entries: int, lanes: int) -> int:
    """Return how many numbers a buffer needs, since loops and products write beyond its end."""
    if entries >= FEWEST_DENSE_ROWS:
        entries = rounded_up(entries, ROWS_IN_A_PANEL if lanes == 1 else ROWS_TOGETHER)
    return rounded_up(entries * lanes + PACK - 1, PACK)
