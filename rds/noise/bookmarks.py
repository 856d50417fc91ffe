"""W at the ends of the long cells that cursors were last in.

An analysis moves its paths in many short stretches, each with a new cursor. With these the cursor
need not go down from the root again, which would cost more than the stretch.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.noise import bridge
from rds.noise.splits import CELLS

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
