"""A place in the Brownian tree, from which the next increments of many processes are cheap.

Going down from the root costs as much as a hundred increments. With thousands of processes there is
room for only a few steps at a time, so the cursor keeps W on the cells around the present time. It
splits them as any other walk does, and so gives the same bits.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.jit import jit
from rds.compiler.kernels.memory import WORD_BYTES
from rds.noise import bridge
from rds.noise.splits import (
    BATCH,
    CELLS,
    INNER,
    KEY,
    LEFT,
    REACH,
    RIGHT,
    ROW,
    SECOND,
    SECONDS,
    TAG,
    TICK,
    TICKS,
    fill_words,
    parts_of,
    split_columns,
    tag_of,
    workspaces,
)

# W at the ends of the long cells that cursors were last in.
#
# An analysis moves its paths in many short stretches, each with a new cursor. With these the cursor
# need not go down from the root again, which would cost more than the stretch.

#: All are forgotten when they hold so many numbers, or are so many.
_MOST_NUMBERS, _MOST_BOOKMARKS = 2**24, 1024


class _Bookmark(NamedTuple):
    left: int
    ends: Array


#: By the digest of the keys, and the level. Threads share it without a lock, which a fork may copy.
_bookmarks: dict[tuple[bytes, int], _Bookmark] = {}


def ends_of_cell(keys: NDArray[np.uint64], level: int, left: int) -> Array:
    """Return W at both ends of the cell of a `level` that starts at `left` ticks: (2, keys)."""
    name = hashlib.sha256(keys.tobytes()).digest(), level
    known = _bookmarks.get(name)
    if known is not None and known.left == left:
        return known.ends
    ends = bridge.values(keys, bridge.grid(left, CELLS[level], 2))
    if known is None and _is_full():
        _bookmarks.clear()
    _bookmarks[name] = _Bookmark(left, ends)
    return ends


def _is_full() -> bool:
    sizes = [bookmark.ends.size for bookmark in _bookmarks.copy().values()]
    return len(sizes) >= _MOST_BOOKMARKS or sum(sizes) >= _MOST_NUMBERS


#: A window is a cell that has been split twice, into so many parts.
_PARTS = 10
#: So many windows lie one inside another. The outermost is found from the root.
_WINDOWS = 4
#: A split works on a multiple of at most so many keys.
_KEYS_AT_ONCE = 32


@jit("void(i8[::1], f8[::1], i8[::1], i8[::1], f8[:, ::1], i8, i8, i8)")
def _fill_window(
    own_table: Indices,
    rows: Array,
    words: Indices,
    keys: Indices,
    window: Array,
    level: int,
    seconds: int,
    ticks: int,
) -> None:
    """Compute the inner rows of a `window` from its first and last, for the cell that they span."""
    count, spacing = len(keys), _PARTS
    table = own_table.copy()
    for depth in (level, level + 1):
        parts = parts_of(depth)
        for left in range(0, _PARTS, spacing):
            cells = left // spacing
            carry, tick = divmod(ticks + cells * TICKS[depth], SECOND)
            fill_words(
                words, TAG * ROW, BATCH, tag_of(depth, seconds + cells * SECONDS[depth] + carry)
            )
            fill_words(words, TICK * ROW, BATCH, tick)
            for first in range(0, count, BATCH):
                start = window.ctypes.data + WORD_BYTES * (left * count + first)
                table[KEY] = keys.ctypes.data + WORD_BYTES * first
                table[LEFT], table[RIGHT] = start, start + WORD_BYTES * count * spacing
                table[INNER + 1] = own_table[INNER + 1]
                for part in range(1, parts):
                    table[INNER + part - 1] = start + WORD_BYTES * count * part * spacing // parts
                split_columns(table, rows, depth, min(BATCH, count - first), parts - 1)
        spacing //= parts


class Cursor:
    """Gives the increments of the processes of `keys`, fastest if they are asked for in order."""

    def __init__(self, keys: NDArray[np.uint64]) -> None:
        self._keys = keys
        self._padded_keys = np.pad(keys.view(np.int64), (0, -len(keys) % _KEYS_AT_ONCE))
        self._windows = memory.aligned(_WINDOWS, _PARTS + 1, len(self._padded_keys))
        #: The level and the left end of the cell that each window holds, the innermost first.
        self._cells: list[tuple[int, int] | None] = [None] * _WINDOWS

    def increments(self, start: int, step: int, out: Array) -> None:
        """Write consecutive increments over `step` ticks from `start` on, a row for each."""
        depth = bridge.depth_of(math.gcd(start, step, CELLS[0]))
        stride, end = step // CELLS[depth], start + len(out) * step
        is_inside = depth > 2 * _WINDOWS and max(abs(start), abs(end)) < REACH * SECOND // 2
        if stride > bridge.MAX_COVERED_STRIDE or not is_inside:
            bridge.increments(self._keys, start, step, len(out), out)
            return
        done = 0
        while done < len(out):
            path = self._from(start + done * step, depth, rank=0)[::stride, : len(self._keys)]
            if count := min(len(path) - 1, len(out) - done):
                np.subtract(path[1 : count + 1], path[:count], out=out[done : done + count])
            else:
                # This step ends in the next window.
                out[done] = -path[0]
                out[done] += self._from(start + (done + 1) * step, depth, 0)[0, : len(self._keys)]
            done += max(count, 1)

    def _from(self, tick: int, depth: int, rank: int) -> Array:
        """Return W at `tick` and at the later points of its window, which lie on level `depth`."""
        level, window = depth - 2, self._windows[rank]
        left = tick - tick % CELLS[level]
        if self._cells[rank] != (level, left):
            self._cells[rank] = None
            if rank + 1 < _WINDOWS:
                window[::_PARTS] = self._from(left, level, rank + 1)[:2]
            else:
                window[::_PARTS, : len(self._keys)] = ends_of_cell(self._keys, level, left)
            workspace = workspaces.take()
            table, rows, words, _ = workspace.arrays(0)
            _fill_window(
                table, rows, words, self._padded_keys, window, level, *divmod(left, SECOND)
            )
            workspaces.give(workspace)
            self._cells[rank] = level, left
        return self._windows[rank, (tick - left) // CELLS[depth] :]
