"""The Brownian tree: W at any time, from a key alone.

W(0) = 0, and W(±10¹⁵) are drawn directly. Each cell is then split in 2 and in 5 by turns, by the
Brownian bridge, down to ticks of 10⁻¹⁸; so the cells of a level are 10ᵏ or 5·10ᵏ long. A cell's
normals come from Philox, counted by its level and its left end. A time is a pair of whole
seconds and remaining ticks.

For a few keys two walks share the work, and fill the vectors with cells. `_cover` refines the whole
range of the wanted times while that is cheaper than following each time down on its own, which
`_descend` then does. Many keys go `depth_first`. All use the same formulas, so W(t) does not depend
on what else is asked for.

The walks serve any other Gaussian Markov process too, given its bridge as a `Tree`.
"""

import functools
import hashlib
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.jit import helper, jit
from rds.compiler.kernels.memory import WORD_BYTES
from rds.noise import depth_first
from rds.noise.splits import (
    BATCH,
    BROWNIAN,
    CELLS,
    INNER,
    KEY,
    LEFT,
    MIDDLE_ROOT,
    NEXT_COORDINATE,
    ORDER,
    OUTER_ROOTS,
    PART,
    REACH,
    RIGHT,
    ROOT_LEVEL,
    ROOT_SECONDS,
    ROW,
    SECONDS,
    TAG,
    TAGS_PER_SECOND,
    TICK,
    TICKS,
    WORKSPACE,
    Tree,
    copy,
    fill_words,
    parts_of,
    split_columns,
    tag_of,
    workspaces,
)
from rds.theory.time import SECOND

#: Two times, the first and the last that are wanted, each as seconds and ticks.
_Span: TypeAlias = tuple[int, int, int, int]
#: A run of cells: their level, their left end as seconds and ticks, and where W at their ends is.
_Cover: TypeAlias = tuple[int, int, int, int]

#: The most values in a tile, which stays in the second cache.
_TILE_SIZE = 2**16
#: Room for the cells that stick out beyond the wanted times, at both ends of a cover.
_SPARE_CELLS = 16
#: A step of more cells than this is cheaper by descending to its ends than by covering it.
MAX_COVERED_STRIDE = 10
SHIFT_BY_STEPS = "The shift of ω has put it off the grid of the tree. Shift ω by whole steps."
_NO_BUDGET = 2**62
#: The numbers of parts into which `areas` may cut a step.
_AREA_PARTS = 2, 5, 10, 20, 50, 100, 200, 500, 1000

#: Cursors leave bookmarks: W at the ends of the long cells that they were last in. An analysis
#: moves in many short stretches, each with a new cursor, which then need not start from the root.
#: All are forgotten when they hold so many numbers, or are so many.
_MOST_NUMBERS, _MOST_BOOKMARKS = 2**24, 1024


@helper
def _floor(level: int, seconds: int, ticks: int) -> tuple[int, int]:
    """Return the left end of the cell that holds a time."""
    if SECONDS[level]:
        return seconds - seconds % SECONDS[level], 0
    return seconds, ticks - ticks % TICKS[level]


@helper
def _between(level: int, seconds: int, ticks: int, origin: int, origin_ticks: int) -> int:
    """Return the number of whole cells from an origin on this level's grid to a time."""
    if SECONDS[level]:
        return int((seconds - origin) // SECONDS[level])
    cell = TICKS[level]
    return int((seconds - origin) * (SECOND // cell) + (ticks - origin_ticks) // cell)


@helper
def _spread(
    target: Array, to: int, spacing: int, source: Array, start: int, count: int, lanes: int
) -> None:
    """Copy `count` consecutive points, each of `lanes` values, to points `spacing` apart."""
    if lanes == 1:
        for i in range(count):
            target[np.uint64(to + i * spacing)] = source[np.uint64(start + i)]
    else:
        for i in range(count):
            copy(target, to + i * spacing * lanes, source, start + i * lanes, lanes)


@helper
def _row(row: int, coordinate: int) -> int:
    """Return where a row of one coordinate of the states begins."""
    return (row + NEXT_COORDINATE * coordinate) * ROW


@helper
def _point_ends(table: Indices, coordinate: int, left: int, right: int) -> None:
    """Make the splits read one coordinate of their cells' ends at two addresses."""
    table[LEFT + NEXT_COORDINATE * coordinate] = left
    table[RIGHT + NEXT_COORDINATE * coordinate] = right


@jit(f"UniTuple(i8, 4)({WORKSPACE}, i8[::1], UniTuple(i8, 4), i8, i8)")
def _cover(
    table: Indices,
    rows: Array,
    words: Indices,
    values: Array,
    keys: Indices,
    span: _Span,
    depth: int,
    budget: int,
) -> _Cover:
    """Refine the cells that cover `span` down to `depth`, or until there are over `budget`.

    Return their level, their left end, and where in `values` W at their ends begins.
    """
    lanes, order = len(keys), table[ORDER]
    # Each coordinate has a share of `values`. A level is read from one half of that, and its
    # children are written to the other.
    share = len(values) // order
    half = share // 2
    batch = BATCH // lanes
    for at in range(batch * lanes):
        words[np.uint64(at)] = words[np.uint64(at - lanes)] if at >= lanes else keys[at]
    fill_words(words, TICK * ROW, lanes, 0)
    for c in range(order):
        fill_words(words, _row(LEFT, c), lanes, 0)
        fill_words(words, _row(RIGHT, c), lanes, 0)
    for root in range(3):
        fill_words(words, TAG * ROW, lanes, tag_of(ROOT_LEVEL, ROOT_SECONDS[root]))
        split_columns(table, rows, MIDDLE_ROOT if root == 1 else OUTER_ROOTS, lanes, 1)
        for c in range(order):
            copy(values, c * share + root * lanes, rows, _row(INNER, c), lanes)
    level = 0
    at = 0
    seconds, ticks = -SECONDS[0], 0
    while True:
        at += lanes * _between(level, span[0], span[1], seconds, ticks)
        seconds, ticks = _floor(level, span[0], span[1])
        cells = _between(level, span[2], span[3], seconds, ticks) + 1
        if level == depth or cells > budget:
            for c in range(order):
                left = table[0] + WORD_BYTES * _row(LEFT, c)
                _point_ends(table, c, left, table[0] + WORD_BYTES * _row(RIGHT, c))
            return level, seconds, ticks, at
        parts = parts_of(level)
        to = half if at < half else 0
        tag, tick = tag_of(level, seconds), ticks
        for first in range(0, cells, batch):
            count = min(batch, cells - first)
            for cell in range(count):
                if lanes == 1:
                    words[TAG * ROW + cell], words[TICK * ROW + cell] = tag, tick
                else:
                    fill_words(words, TAG * ROW + cell * lanes, lanes, tag)
                    fill_words(words, TICK * ROW + cell * lanes, lanes, tick)
                tag, tick = tag + TAGS_PER_SECOND * SECONDS[level], tick + TICKS[level]
                if tick == SECOND:
                    tag, tick = tag + TAGS_PER_SECOND, 0
            # The split reads the ends of the cells where they lie.
            for c in range(order):
                left = values.ctypes.data + WORD_BYTES * (c * share + at + first * lanes)
                _point_ends(table, c, left, left + WORD_BYTES * lanes)
            split_columns(table, rows, level, count * lanes, parts - 1)
            for c in range(order):
                for part in range(parts):
                    source = _row(INNER + part - 1, c) if part else c * share + at + first * lanes
                    target = c * share + to + (first * parts + part) * lanes
                    _spread(values, target, parts, rows if part else values, source, count, lanes)
        for c in range(order):
            end = c * share + at + cells * lanes
            copy(values, c * share + to + cells * parts * lanes, values, end, lanes)
        level, at = level + 1, to


@helper
def _find_parts(parts: Indices, left: Indices, child: int, count: int) -> int:
    """Take whole children off the times that are `left`, write how many, and return the most."""
    most = 0
    for i in range(count):
        # Comparisons fill the vectors, which a division would not.
        rest = left[i]
        part = (rest >= child) + (rest >= 2 * child) + (rest >= 3 * child) + (rest >= 4 * child)
        parts[i], left[i], most = part, rest - part * child, max(most, part)
    return most


@helper
def _enter_parts(rows: Array, parts: Indices, final: int, count: int) -> None:
    """Make each column's ends those of its part, of which the `final` one ends with the cell."""
    for point in range(final):
        for i in range(count):
            inner, part = rows[np.uint64((INNER + point) * ROW + i)], parts[i]
            left, right = np.uint64(LEFT * ROW + i), np.uint64(RIGHT * ROW + i)
            before, after = rows[left], rows[right]
            rows[left] = inner if part == point + 1 else before
            rows[right] = inner if part == point else after


@jit(f"void({WORKSPACE}, UniTuple(i8, 4), i8, i8[:, ::1], f8[:, :])")
def _descend(
    table: Indices,
    rows: Array,
    words: Indices,
    values: Array,
    cover: _Cover,
    depth: int,
    times: Indices,
    out: Array,
) -> None:
    """Write W at each of `times`, which lie on the level `depth`, starting from a `cover`."""
    lanes, order = out.shape[1], table[ORDER]
    share = len(values) // order
    top, origin, origin_ticks, at = cover
    batch = BATCH // lanes
    # How far each column's time lies beyond the left end of its cell.
    seconds_left, ticks_left = np.empty(BATCH, dtype=np.int64), np.empty(BATCH, dtype=np.int64)
    for first in range(0, len(out), batch):
        count = min(batch, len(out) - first)
        for i in range(count):
            wanted_seconds, wanted_ticks = times[0, first + i], times[1, first + i]
            seconds, ticks = _floor(top, wanted_seconds, wanted_ticks)
            fill_words(words, TAG * ROW + i * lanes, lanes, tag_of(top, seconds))
            fill_words(words, TICK * ROW + i * lanes, lanes, ticks)
            fill_words(seconds_left, i * lanes, lanes, wanted_seconds - seconds)
            fill_words(ticks_left, i * lanes, lanes, wanted_ticks - ticks)
            cell = _between(top, seconds, ticks, origin, origin_ticks)
            for c in range(order):
                left = c * share + at + cell * lanes
                copy(rows, _row(LEFT, c) + i * lanes, values, left, lanes)
                copy(rows, _row(RIGHT, c) + i * lanes, values, left + lanes, lanes)
        columns, tags, cell_ticks = count * lanes, words[TAG * ROW :], words[TICK * ROW :]
        parts = words[PART * ROW :]
        for level in range(top, depth):
            child_seconds, child_ticks = SECONDS[level + 1], TICKS[level + 1]
            if child_seconds:
                last = _find_parts(parts, seconds_left, child_seconds, columns)
            else:
                last = _find_parts(parts, ticks_left, child_ticks, columns)
            split_columns(table, rows, level, columns, last)
            for i in range(columns):
                # A tag is linear in the level and the seconds.
                tags[i] += tag_of(1, parts[i] * child_seconds)
            for i in range(columns):
                cell_ticks[i] += parts[i] * child_ticks
            for c in range(order):
                _enter_parts(rows[_row(0, c) :], parts, parts_of(level) - 1, columns)
        for i in range(count):
            for lane in range(lanes):
                out[first + i, lane] = rows[LEFT * ROW + i * lanes + lane]


@functools.lru_cache(maxsize=256)
def depth_of(divisor: int) -> int:
    """Return the first level whose cells divide `divisor` ticks."""
    return next(level for level, cell in enumerate(CELLS) if divisor % cell == 0)


def _tiles(out: Array, stride: int) -> list[tuple[int, Array]]:
    """Cut `out` into parts that fit the second cache, each with the number of its first row."""
    if out.size * stride <= _TILE_SIZE:
        return [(0, out)] if out.size else []
    length = _TILE_SIZE // (out.shape[1] * stride)
    return [(row, out[row : row + length]) for row in range(0, len(out), length)]


def is_cheap(start: int, step: int) -> bool:
    """Return whether steps from `start` on cost a few normals each, and not a descent."""
    return step // CELLS[depth_of(math.gcd(start, step, CELLS[0]))] <= MAX_COVERED_STRIDE


def cheap_step_near(step: float) -> float:
    """Return the one of the cheapest steps, 10ᵏ and 5·10ᵏ, that is nearest in ratio."""
    return min((cell / SECOND for cell in CELLS), key=lambda cell: abs(math.log(cell / step)))


def cheaper_step(start: int, step: int) -> str | None:
    """Return a sentence that names a cheap alternative to these steps, unless they are cheap."""
    if is_cheap(start, step):
        return None
    return (
        SHIFT_BY_STEPS if is_cheap(0, step) else f"Use the step {cheap_step_near(step / SECOND):g}."
    )


def check_range(earliest: float, latest: float) -> None:
    """Refuse times outside the tree."""
    if earliest <= -REACH or latest >= REACH:
        raise ValueError("The noise is defined for times within ±1e15. Use a larger unit of time.")


def values(keys: NDArray[np.uint64], times: Indices, tree: Tree = BROWNIAN) -> Array:
    """Return W for each key at `times`, a row of seconds and a row of ticks: (times, keys)."""
    out = np.empty((times.shape[1], len(keys)))
    if len(keys) >= depth_first.FEWEST_KEYS:
        check_range(times[0].min(initial=0), times[0].max(initial=0))
        depth_first.fill(keys, np.ascontiguousarray(times), out, tree)
        return out
    workspace, some = workspaces.take(), keys.view(np.int64)
    for row, part in _tiles(out, 1):
        wanted = np.ascontiguousarray(times[:, row : row + len(part)])
        seconds, ticks = wanted
        low, high = int(seconds.min()), int(seconds.max())
        check_range(low, high)
        span = low, int(ticks[seconds == low].min()), high, int(ticks[seconds == high].max())
        depth = depth_of(math.gcd(int(np.gcd.reduce(ticks)), SECOND))
        # The cover stops at about a cell for each time, and its last split may be in five.
        space = workspace.arrays((5 * len(part) + _SPARE_CELLS) * len(some), tree)
        cover = _cover(*space, some, span, depth, len(part) + 1)
        _descend(*space, cover, depth, wanted, part)
    workspaces.give(workspace)
    return out


def walk(
    keys: NDArray[np.uint64], start: int, step: int, out: Array, tree: Tree = BROWNIAN
) -> Iterator[tuple[Array, Array]]:
    """Yield the tiles of `out`, which has a row for each step and a column for each key.

    With each comes the process at the ends of its steps, which is one row more. That array is
    valid until the next tile.
    """
    check_range(start // SECOND, (start + len(out) * step) // SECOND)
    depth = depth_of(math.gcd(start, step, CELLS[0]))
    stride = step // CELLS[depth]
    if stride > MAX_COVERED_STRIDE or len(keys) >= depth_first.FEWEST_KEYS:
        yield out, values(keys, grid(start, step, len(out) + 1), tree)
        return
    workspace, some = workspaces.take(), keys.view(np.int64)
    for row, part in _tiles(out, stride):
        begin = start + row * step
        cells = len(part) * stride
        span = *divmod(begin, SECOND), *divmod(begin + len(part) * step - 1, SECOND)
        space = workspace.arrays((cells + _SPARE_CELLS) * len(some), tree)
        *_, at = _cover(*space, some, span, depth, _NO_BUDGET)
        path = workspace.values[at : at + (cells + 1) * len(some)].reshape(-1, len(some))
        yield part, path[::stride]
    workspaces.give(workspace)


def increments(
    keys: NDArray[np.uint64], start: int, step: int, count: int, out: Array | None = None
) -> Array:
    """Return `count` increments of W from `start` ticks on, for each key: (count, keys)."""
    out = np.empty((count, len(keys))) if out is None else out
    if len(keys) >= depth_first.FEWEST_KEYS:
        check_range(start // SECOND, (start + count * step) // SECOND)
        depth = depth_of(math.gcd(start, step, CELLS[0]))
        level = depth if step == CELLS[depth] else 0
        depth_first.increments(keys, grid(start, step, count + 1), out, level)
        return out
    for part, path in walk(keys, start, step, out):
        np.subtract(path[1:], path[:-1], out=part)
    return out


def fill_values(
    keys: NDArray[np.uint64], start: int, step: int, out: Array, tree: Tree = BROWNIAN
) -> None:
    """Write the process at the start of consecutive steps, a row for each."""
    for part, path in walk(keys, start, step, out, tree):
        part[:] = path[:-1]


def areas(keys: NDArray[np.uint64], start: int, step: int, count: int) -> Array:
    """Return ∫ (W(s) − W(t)) ds over each step, shaped like `increments`.

    The tree holds W alone, so this is the trapezoid rule. With at least step^−½ parts its error
    is of order step², which a scheme of strong order 1.5 allows.
    """
    parts = next((n for n in _AREA_PARTS if n * n * step >= SECOND), _AREA_PARTS[-1])
    nodes = [divmod(step * part // parts, SECOND) for part in range(parts + 1)]
    out = np.empty((count, len(keys)))
    length = max(_TILE_SIZE // (parts * max(len(keys), 1)), 1)
    for first in range(0, count, length):
        steps = min(length, count - first)
        times = grid(start + first * step, step, steps)[:, :, None] + np.transpose(nodes)[:, None]
        times = np.stack([times[0] + times[1] // SECOND, times[1] % SECOND]).reshape(2, -1)
        path = values(keys, times).reshape(steps, parts + 1, len(keys))
        # cumsum adds in order, where sum would round differently for different batches.
        rises = np.cumsum(path[:, 1:] - path[:, :1], axis=1)[:, -1] - (path[:, -1] - path[:, 0]) / 2
        out[first : first + steps] = rises * (step / SECOND / parts)
    return out


@jit("void(i8, i8, i8, i8, i8[:, ::1])")
def _count_up(seconds: int, ticks: int, step_seconds: int, step_ticks: int, out: Indices) -> None:
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = seconds, ticks
        seconds, ticks = seconds + step_seconds, ticks + step_ticks
        if ticks >= SECOND:
            seconds, ticks = seconds + 1, ticks - SECOND


def grid(start: int, step: int, count: int) -> Indices:
    """Return `count` equally spaced times, as a row of seconds and a row of ticks."""
    out = np.empty((2, count), dtype=np.int64)
    _count_up(*divmod(start, SECOND), *divmod(step, SECOND), out)
    return out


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
    ends = values(keys, grid(left, CELLS[level], 2))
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
    """Gives the increments of the processes of `keys`, fastest if they are asked for in order.

    Going down from the root costs as much as a hundred increments. With thousands of processes
    there is room for only a few steps at a time, so it keeps W on the cells around the present.
    """

    def __init__(self, keys: NDArray[np.uint64]) -> None:
        self._keys = keys
        self._padded_keys = np.pad(keys.view(np.int64), (0, -len(keys) % _KEYS_AT_ONCE))
        self._windows = memory.aligned(_WINDOWS, _PARTS + 1, len(self._padded_keys))
        #: The level and the left end of the cell that each window holds, the innermost first.
        self._cells: list[tuple[int, int] | None] = [None] * _WINDOWS

    def increments(self, start: int, step: int, out: Array) -> None:
        """Write consecutive increments over `step` ticks from `start` on, a row for each."""
        depth = depth_of(math.gcd(start, step, CELLS[0]))
        stride, end = step // CELLS[depth], start + len(out) * step
        is_inside = depth > 2 * _WINDOWS and max(abs(start), abs(end)) < REACH * SECOND // 2
        if stride > MAX_COVERED_STRIDE or not is_inside:
            increments(self._keys, start, step, len(out), out)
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
