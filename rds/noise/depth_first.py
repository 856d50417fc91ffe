"""The walk of the Brownian tree for many keys, which fill the vectors on their own.

It goes from one wanted time to the next, and keeps the inner points of each cell that it is in. So
it splits a cell once, only if a wanted time lies inside it, and only as far as that needs. Nothing
is copied: a cell's ends are read where an ancestor's split left them. If the steps are the parts
of a cell, its split writes their increments straight to the result.
"""

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels.jit import helper, jit
from rds.compiler.kernels.memory import WORD_BYTES
from rds.noise.splits import (
    BROWNIAN,
    INNER,
    LEFT,
    MAX_POINTS,
    MIDDLE_ROOT,
    NEXT_COORDINATE,
    ORDER,
    OUTER_ROOTS,
    REACH,
    RIGHT,
    RISES,
    ROOT_LEVEL,
    ROOT_SECONDS,
    SECONDS,
    TICKS,
    WIDEST,
    WORKSPACE,
    Tree,
    copy,
    parts_of,
    rises_of,
    set_round_keys,
    split_as_far_as,
    split_cell,
    tag_of,
    workspaces,
)

#: This walk is the fastest from so many keys on, and takes at most so many at once.
FEWEST_KEYS, _LANES = 32, 128
# A point is a row of `_LANES` values for each coordinate. Each level has room for the inner points
# of one cell. After those come the three roots, a point of zeros, and the last wanted time's.
_ROOTS = MAX_POINTS * len(SECONDS)
_ZEROS = _ROOTS + 3
_PREVIOUS = _ZEROS + 1
_POINTS = _PREVIOUS + 1
#: Stands for a point, or a level, where there is none.
_NONE = -1
# What is kept of the cell on each level: its left end, the points at its ends, and the last part
# whose ends are known, or −1.
_SECONDS, _TICKS, _LEFT, _RIGHT, _KNOWN = range(5)


@helper
def _aim(table: Indices, points: Array, left: int, right: int, inner: int) -> None:
    """Make a split read the points `left` and `right`, and write those from `inner` on."""
    order = table[ORDER]
    size = WORD_BYTES * _LANES * order
    for c in range(order):
        first, row = points.ctypes.data + WORD_BYTES * _LANES * c, NEXT_COORDINATE * c
        table[row + LEFT], table[row + RIGHT] = first + size * left, first + size * right
        for point in range(MAX_POINTS):
            table[row + INNER + point] = first + size * (inner + point)


@helper
def _part(cells: Indices, level: int, seconds: int, ticks: int) -> int:
    """Return which child of the cell on a `level` holds a time, or −1 if the cell does not."""
    seconds, ticks = seconds - cells[level, _SECONDS], ticks - cells[level, _TICKS]
    if SECONDS[level + 1]:
        return int(seconds // SECONDS[level + 1]) if 0 <= seconds < SECONDS[level] else -1
    if seconds != 0 or ticks < 0:
        return -1
    part = 0
    while ticks >= TICKS[level + 1]:
        part, ticks = part + 1, ticks - TICKS[level + 1]
        if part == parts_of(level):
            return -1
    return part


@helper
def _enter(cells: Indices, level: int, seconds: int, ticks: int, left: int, right: int) -> None:
    cells[level, _SECONDS], cells[level, _TICKS] = seconds, ticks
    cells[level, _LEFT], cells[level, _RIGHT], cells[level, _KNOWN] = left, right, -1


@helper
def _enter_child(cells: Indices, level: int, part: int) -> None:
    inner = MAX_POINTS * level + part
    _enter(
        cells,
        level + 1,
        cells[level, _SECONDS] + part * SECONDS[level + 1],
        cells[level, _TICKS] + part * TICKS[level + 1],
        inner - 1 if part > 0 else cells[level, _LEFT],
        inner if part < parts_of(level) - 1 else cells[level, _RIGHT],
    )


@helper
def _last_part_wanted(cells: Indices, level: int, part: int, times: Indices, i: int) -> int:
    """Return how far to split the cell whose `part` holds the `i`-th of `times`."""
    if part <= 1:
        is_final = i + 1 == times.shape[1]
        if is_final or _part(cells, level, times[0, i + 1], times[1, i + 1]) < 0:
            return 1
        if 0 <= _part(cells, level, times[0, -1], times[1, -1]) <= 1:
            return 1
    return parts_of(level) - 1


@helper
def _subtract(target: Array, to: int, source: Array, first: int, second: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(first + i)] - source[np.uint64(second + i)]


@helper
def _split(
    kernel: int,
    space: tuple[Indices, Array, Indices, Array],
    cells: Indices,
    level: int,
    lanes: int,
) -> None:
    """Call a split on the cell of a `level`."""
    table, rows, words, points = space
    _aim(table, points, cells[level, _LEFT], cells[level, _RIGHT], MAX_POINTS * level)
    counter = tag_of(level, cells[level, _SECONDS]), cells[level, _TICKS]
    split_cell(kernel, table, rows, words, level, counter, lanes)


@helper
def _draw_roots(space: tuple[Indices, Array, Indices, Array], lanes: int) -> None:
    table, rows, words, points = space
    size = _LANES * table[ORDER]
    for at in range(size):
        points[_ZEROS * size + at] = 0
    for root in range(3):
        # A split spoils the point after the one that it draws, so a root is drawn on level 0.
        _aim(table, points, _ZEROS, _ZEROS, 0)
        level = MIDDLE_ROOT if root == 1 else OUTER_ROOTS
        counter = tag_of(ROOT_LEVEL, ROOT_SECONDS[root]), 0
        split_cell(split_as_far_as(table, level, 1), table, rows, words, level, counter, lanes)
        copy(points, (_ROOTS + root) * size, points, 0, size)


@jit(f"void({WORKSPACE}, i8[::1], i8[:, ::1], f8[:, ::1], i8, b1, i8, i8)")
def _walk(
    own_table: Indices,
    rows: Array,
    words: Indices,
    points: Array,
    keys: Indices,
    times: Indices,
    out: Array,
    column: int,
    as_increments: bool,
    leaves: int,
    rises: int,
) -> None:
    """Write W at `times`, or its increments between them, to `out` from a `column` on.

    Unless `leaves` is `_NONE`, the steps are the parts of that level's cells, and `rises` is the
    address of the split that gives their increments.
    """
    table, lanes = own_table.copy(), len(keys)
    space, size = (table, rows, words, points), _LANES * table[ORDER]
    set_round_keys(words, keys)
    _draw_roots(space, lanes)
    cells, level = np.empty((len(SECONDS), _KNOWN + 1), dtype=np.int64), _NONE
    flat, previous, i = out.reshape(-1), _NONE, 0
    while i < times.shape[1]:
        seconds, ticks = times[0, i], times[1, i]
        has_room_for_a_leaf = leaves != _NONE and i + parts_of(leaves) < times.shape[1]
        while level >= 0 and _part(cells, level, seconds, ticks) < 0:
            level -= 1
        if level < 0:
            level, side = 0, int(seconds >= 0)
            _enter(cells, 0, REACH * (side - 1), 0, _ROOTS + side, _ROOTS + side + 1)
        while True:
            part = _part(cells, level, seconds, ticks)
            if part > cells[level, _KNOWN]:
                last = cells[level, _KNOWN] = _last_part_wanted(cells, level, part, times, i)
                if MAX_POINTS * level <= previous < _ROOTS:
                    # This split, or one below it, may write over that point.
                    copy(points, _PREVIOUS * size, points, previous * size, lanes)
                    previous = _PREVIOUS
                _split(split_as_far_as(table, level, last), space, cells, level, lanes)
            _enter_child(cells, level, part)
            is_found = cells[level + 1, _SECONDS] == seconds and cells[level + 1, _TICKS] == ticks
            if is_found and not (has_room_for_a_leaf and level + 1 < leaves):
                break
            level += 1
        found, target = cells[level + 1, _LEFT], i * out.shape[1] + column
        if not as_increments:
            copy(flat, target, points, found * size, lanes)
        elif previous != _NONE:
            _subtract(flat, target - out.shape[1], points, found * size, previous * size, lanes)
        if has_room_for_a_leaf and level + 1 == leaves:
            for part in range(parts_of(leaves)):
                table[RISES + part] = flat.ctypes.data + WORD_BYTES * (target + part * out.shape[1])
            _split(rises, space, cells, leaves, lanes)
            previous, i = _NONE, i + parts_of(leaves)
        else:
            previous, i = found if as_increments else _NONE, i + 1


def increments(keys: NDArray[np.uint64], times: Indices, out: Array, level: int) -> None:
    """Write W's increments between `times`. Unless `level` is 0, the steps are its cells."""
    # A split writes whole vectors, for which the last columns of `out` must have room.
    has_leaves = level > 1 and len(keys) % WIDEST == 0
    fill(keys, times, out, BROWNIAN, as_increments=True, leaves=level - 1 if has_leaves else _NONE)


def fill(
    keys: NDArray[np.uint64],
    times: Indices,
    out: Array,
    tree: Tree,
    as_increments: bool = False,
    leaves: int = _NONE,
) -> None:
    """Write the process at `times`, or its increments, with a column for each key.

    `times` has a row of seconds and a row of ticks. Any order will do, but rising is fastest.
    """
    rises = 0 if leaves == _NONE else rises_of(parts_of(leaves)).address
    whole = out if out.flags.c_contiguous else np.empty(out.shape)
    workspace = workspaces.take()
    space = workspace.arrays(_POINTS * _LANES, tree, in_one_cell=True)
    for column in range(0, len(keys), _LANES):
        some = keys[column : column + _LANES].view(np.int64)
        _walk(*space, some, times, whole, column, as_increments, leaves, rises)
    workspaces.give(workspace)
    if whole is not out:
        out[:] = whole
