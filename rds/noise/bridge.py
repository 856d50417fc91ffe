"""The Brownian tree: W at any time, from a key alone.

W(0) = 0, and W(±10¹⁵) are drawn directly. Each cell is then split in 2 and in 5 by turns, by the
Brownian bridge, down to ticks of 10⁻¹⁸; so the cells of a level are 10ᵏ or 5·10ᵏ long. A cell's
normals come from Philox, counted by its level and its left end. A time is a pair of whole
seconds and remaining ticks.

Two walks share the work. `_cover` refines the whole range of the wanted times while that is
cheaper than following each time down on its own, which `_descend` then does. They use the same
formulas, so W(t) does not depend on what else is asked for.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds.checks import Array, Indices
from rds.kernels import memory
from rds.kernels.jit import call_rows, helper, jit
from rds.kernels.memory import LINE, WORD_BYTES
from rds.kernels.program import Program
from rds.kernels.vector import maths, native
from rds.kernels.vector.elementwise import Pass, compile_rows
from rds.noise.philox import normals, philox
from rds.tracing import graph
from rds.tracing.graph import Expr, make, on_words

#: Two times, the first and the last that are wanted, each as seconds and ticks.
_Span: TypeAlias = tuple[int, int, int, int]
#: A run of cells: their level, their left end as seconds and ticks, and where W at their ends is.
_Cover: TypeAlias = tuple[int, int, int, int]

_SECOND = 10**18
#: The tree spans this many seconds on each side of zero.
_REACH = 10**15
_LEVELS = 67
#: The length in ticks of a cell of each level.
_CELLS = [_REACH * _SECOND // 10 ** (level // 2) // (1 + level % 2) for level in range(_LEVELS)]
#: A cell of each level, as whole seconds or as ticks. One of the two is 0.
_SECONDS = np.array([cell // _SECOND for cell in _CELLS])
_TICKS = np.array([cell % _SECOND for cell in _CELLS])
_ROOTS = np.array([math.sqrt(cell / _SECOND) for cell in _CELLS])
#: The first word of a cell's counter is its tag: 256 × seconds + 2 × level + the call of Philox.
_TAGS_PER_SECOND = 256
_TAGS_PER_LEVEL = 2
#: The level in the tags of W(±10¹⁵), which no cell has.
_ROOT_LEVEL = 127

#: Cells times lanes for one call of a split, small enough to stay in the first cache.
_BATCH = 256
#: The most keys that go down the tree together.
_LANES = 128
#: The most values in a tile, which stays in the second cache.
_TILE_SIZE = 2**16
#: Room for the cells that stick out beyond the wanted times, at both ends of a cover.
_SPARE_CELLS = 16
#: A step of more cells than this is cheaper by descending to its ends than by covering it.
_MAX_COVERED_STRIDE = 10
_NO_BUDGET = 2**62
#: The numbers of parts into which `areas` may cut a step.
_AREA_PARTS = 2, 5, 10, 20, 50, 100, 200, 500, 1000

# The rows that a split works on, each with a column for every cell and lane.
_KEY = 0
_TAG, _TICK = 1, 2  # The counter.
_LEFT, _RIGHT = 3, 4  # W at the ends of the cell.
_INNER = 5  # The first of four rows, for W at the inner points.
_SCALE = 9  # The root of a child's length.
_PART = 10  # The child that a wanted time is in.
_ROWS = 11
#: The length of a row, with room for a last vector that is only partly used.
_ROW = _BATCH + 40
# The table of addresses has the rows, and after them the kernels of the three splits.
_HALVES = _ROWS
_FIFTHS = _ROWS + 1
_FIRST_TWO_FIFTHS = _ROWS + 2
_WORKSPACE = "i8[::1], f8[::1], i8[::1], f8[::1]"


def _compile_split(parts: int, points: int) -> native.Code:
    """Compile the bridge that draws the first `points` inner points of cells cut in `parts`."""

    def one_pass(
        reads: list[int], writes: Sequence[int], body: Callable[..., Sequence[Expr]]
    ) -> Pass:
        x = graph.inputs("x", len(reads))
        return Pass(Program.of({"x": x}, {"y": body(*x)}), reads, writes)

    def words(call: int, *counter: Expr) -> list[Expr]:
        key, tag, ticks = map(maths.bits, counter)
        return [on_words("real", word) for word in philox(key, on_words("or", tag, call), ticks)]

    def bridge(left: Expr, right: Expr, *draws: Expr) -> list[Expr]:
        root = Expr("parameter", value=("root of a child's length", 0.0))
        path = [left]
        for rest, draw in zip(range(parts, 1, -1), draws, strict=False):
            mean = make("fma", right - path[-1], 1 / rest, path[-1])
            path.append(make("fma", root * math.sqrt(1 - 1 / rest), draw, mean))
        return path[1:]

    passes = []
    inner = range(_INNER, _INNER + points)
    for call in range((points + 1) // 2):
        pair = [_INNER + 2 * call, _INNER + 2 * call + 1]
        passes.append(one_pass([_KEY, _TAG, _TICK], pair, functools.partial(words, call)))
        passes.append(one_pass(pair, pair, lambda *pair: normals(*map(maths.bits, pair))))
    passes.append(one_pass([_LEFT, _RIGHT, *inner], inner, bridge))
    return compile_rows(passes, 4 * native.register_width())


@functools.cache
def _splits() -> tuple[native.Code, ...]:
    return _compile_split(2, 1), _compile_split(5, 4), _compile_split(5, 2)


class _Workspace:
    """The memory that the walks use. It is reused, since fresh pages cost more than the noise."""

    def __init__(self) -> None:
        self._rows = memory.aligned(_ROWS * _ROW)
        self.values = np.zeros(0)
        starts = memory.address(self._rows) + WORD_BYTES * _ROW * np.arange(_ROWS)
        # The table has only the addresses of the splits, which would not keep their code alive.
        self._splits = _splits()
        table = np.array([*starts, *(split.address for split in self._splits)])
        self._fixed = table, self._rows, self._rows.view(np.int64)

    def arrays(self, count: int) -> tuple[Indices, Array, Indices, Array]:
        """Return addresses, the rows as floats and as words, and room for `count` values twice."""
        if len(self.values) < 2 * (count + _ROW):
            self.values = memory.aligned(2 * LINE * (count // LINE + _ROW))
        return *self._fixed, self.values


_workspaces = memory.Pool(_Workspace)


@helper
def _parts(level: int) -> int:
    """Return the number of children of a cell."""
    return 5 if level % 2 else 2


@helper
def _tag(level: int, seconds: int) -> int:
    return _TAGS_PER_SECOND * seconds + _TAGS_PER_LEVEL * level


@helper
def _floor(level: int, seconds: int, ticks: int) -> tuple[int, int]:
    """Return the left end of the cell that holds a time."""
    if _SECONDS[level]:
        return seconds - seconds % _SECONDS[level], 0
    return seconds, ticks - ticks % _TICKS[level]


@helper
def _between(level: int, seconds: int, ticks: int, origin: int, origin_ticks: int) -> int:
    """Return the number of whole cells from an origin on this level's grid to a time."""
    if _SECONDS[level]:
        return int((seconds - origin) // _SECONDS[level])
    cell = _TICKS[level]
    return int((seconds - origin) * (_SECOND // cell) + (ticks - origin_ticks) // cell)


@helper
def _fill(words: Indices, start: int, count: int, word: int) -> None:
    # Unsigned indices spare numba its test for negative ones, which would stop vectorisation.
    for i in range(count):
        words[np.uint64(start + i)] = word


@helper
def _copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@helper
def _split(table: Indices, rows: Array, level: int, count: int, last: int) -> None:
    """Compute the inner points of the first `count` columns, as far as the `last` part needs."""
    rows[_SCALE * _ROW] = _ROOTS[level + 1]
    if _parts(level) == 2:
        kernel = _HALVES
    elif last > 1:
        kernel = _FIFTHS
    else:
        kernel = _FIRST_TWO_FIFTHS
    call_rows(table[kernel], table.ctypes.data, table[_SCALE], count)


@jit(f"UniTuple(i8, 4)({_WORKSPACE}, i8[::1], UniTuple(i8, 4), i8, i8)")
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
    lanes = len(keys)
    # Each level is read from one half of `values`, and its children are written to the other.
    half = len(values) // 2
    batch = _BATCH // lanes
    for at in range(batch * lanes):
        words[np.uint64(at)] = words[np.uint64(at - lanes)] if at >= lanes else keys[at]
    for row in (_TICK, _LEFT, _RIGHT):
        _fill(words, row * _ROW, 2 * lanes, 0)
    _fill(words, _TAG * _ROW, lanes, _tag(_ROOT_LEVEL, -1))
    _fill(words, _TAG * _ROW + lanes, lanes, _tag(_ROOT_LEVEL, 0))
    _split(table, rows, 0, 2 * lanes, 1)
    for lane in range(lanes):
        # The bridge over a root's length, from 0 to 0, has half the deviation of W(root).
        values[lane] = 2 * rows[_INNER * _ROW + lane]
        values[lanes + lane] = 0.0
        values[2 * lanes + lane] = 2 * rows[_INNER * _ROW + lanes + lane]
    level = 0
    at = 0
    seconds, ticks = -_SECONDS[0], 0
    while True:
        at += lanes * _between(level, span[0], span[1], seconds, ticks)
        seconds, ticks = _floor(level, span[0], span[1])
        cells = _between(level, span[2], span[3], seconds, ticks) + 1
        if level == depth or cells > budget:
            table[_LEFT] = table[0] + WORD_BYTES * _LEFT * _ROW
            table[_RIGHT] = table[0] + WORD_BYTES * _RIGHT * _ROW
            return level, seconds, ticks, at
        parts = _parts(level)
        to = half if at < half else 0
        tag, tick = _tag(level, seconds), ticks
        for first in range(0, cells, batch):
            count = min(batch, cells - first)
            for cell in range(count):
                if lanes == 1:
                    words[_TAG * _ROW + cell], words[_TICK * _ROW + cell] = tag, tick
                else:
                    _fill(words, _TAG * _ROW + cell * lanes, lanes, tag)
                    _fill(words, _TICK * _ROW + cell * lanes, lanes, tick)
                tag, tick = tag + _TAGS_PER_SECOND * _SECONDS[level], tick + _TICKS[level]
                if tick == _SECOND:
                    tag, tick = tag + _TAGS_PER_SECOND, 0
            # The split reads the ends of the cells where they lie.
            table[_LEFT] = values.ctypes.data + WORD_BYTES * (at + first * lanes)
            table[_RIGHT] = table[_LEFT] + WORD_BYTES * lanes
            _split(table, rows, level, count * lanes, parts - 1)
            for part in range(parts):
                source = (_INNER + part - 1) * _ROW if part else at + first * lanes
                points = rows if part else values
                target = to + (first * parts + part) * lanes
                if lanes == 1:
                    for cell in range(count):
                        values[np.uint64(target + cell * parts)] = points[np.uint64(source + cell)]
                    continue
                for cell in range(count):
                    _copy(
                        values, target + cell * parts * lanes, points, source + cell * lanes, lanes
                    )
        _copy(values, to + cells * parts * lanes, values, at + cells * lanes, lanes)
        level, at = level + 1, to


@jit(f"void({_WORKSPACE}, UniTuple(i8, 4), i8, i8[:, ::1], f8[:, :])")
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
    lanes = out.shape[1]
    top, origin, origin_ticks, at = cover
    # With many lanes one time fills the vectors, and then half of a split can often be skipped.
    batch = 1 if lanes == _LANES else _BATCH // lanes
    for first in range(0, len(out), batch):
        count = min(batch, len(out) - first)
        for i in range(count):
            cell = _between(top, times[0, first + i], times[1, first + i], origin, origin_ticks)
            _copy(rows, _LEFT * _ROW + i * lanes, values, at + cell * lanes, lanes)
            _copy(rows, _RIGHT * _ROW + i * lanes, values, at + (cell + 1) * lanes, lanes)
        for level in range(top, depth):
            last = 0
            for i in range(count):
                seconds, ticks = _floor(level, times[0, first + i], times[1, first + i])
                _fill(words, _TAG * _ROW + i * lanes, lanes, _tag(level, seconds))
                _fill(words, _TICK * _ROW + i * lanes, lanes, ticks)
                part = _between(level + 1, times[0, first + i], times[1, first + i], seconds, ticks)
                words[_PART * _ROW + i] = part
                last = max(last, part)
            _split(table, rows, level, count * lanes, last)
            for i in range(count):
                part = words[_PART * _ROW + i]
                at_i = i * lanes
                if part > 0:
                    _copy(rows, _LEFT * _ROW + at_i, rows, (_INNER + part - 1) * _ROW + at_i, lanes)
                if part < _parts(level) - 1:
                    _copy(rows, _RIGHT * _ROW + at_i, rows, (_INNER + part) * _ROW + at_i, lanes)
        for i in range(count):
            for lane in range(lanes):
                out[first + i, lane] = rows[_LEFT * _ROW + i * lanes + lane]


@functools.lru_cache(maxsize=256)
def _depth(divisor: int) -> int:
    """Return the first level whose cells divide `divisor` ticks."""
    return next(level for level, cell in enumerate(_CELLS) if divisor % cell == 0)


def _tiles(keys: NDArray[np.uint64], out: Array, stride: int) -> list[tuple[int, Indices, Array]]:
    """Cut `out` into parts that fit the second cache: each a first row, keys and a part."""
    if 0 < len(keys) <= _LANES and out.size * stride <= _TILE_SIZE:
        return [(0, keys.view(np.int64), out)]
    tiles = []
    for column in range(0, len(keys), _LANES):
        some = keys[column : column + _LANES].view(np.int64)
        length = _TILE_SIZE // (len(some) * stride)
        columns = out[:, column : column + _LANES]
        tiles += [(row, some, columns[row : row + length]) for row in range(0, len(out), length)]
    return tiles


def check_range(earliest: float, latest: float) -> None:
    """Refuse times outside the tree."""
    if earliest <= -_REACH or latest >= _REACH:
        raise ValueError("The noise is defined for times within ±1e15. Use a larger unit of time.")


def values(keys: NDArray[np.uint64], times: Indices) -> Array:
    """Return W for each key at `times`, a row of seconds and a row of ticks: (times, keys)."""
    out = np.empty((times.shape[1], len(keys)))
    workspace = _workspaces.take()
    for row, some, part in _tiles(keys, out, 1):
        wanted = np.ascontiguousarray(times[:, row : row + len(part)])
        seconds, ticks = wanted
        low, high = int(seconds.min()), int(seconds.max())
        check_range(low, high)
        span = low, int(ticks[seconds == low].min()), high, int(ticks[seconds == high].max())
        depth = _depth(math.gcd(int(np.gcd.reduce(ticks)), _SECOND))
        # The cover stops at about a cell for each time, and its last split may be in five.
        space = workspace.arrays((5 * len(part) + _SPARE_CELLS) * len(some))
        cover = _cover(*space, some, span, depth, len(part) + 1)
        _descend(*space, cover, depth, wanted, part)
    _workspaces.give(workspace)
    return out


def increments(
    keys: NDArray[np.uint64], start: int, step: int, count: int, out: Array | None = None
) -> Array:
    """Return `count` increments of W from `start` ticks on, for each key: (count, keys)."""
    out = np.empty((count, len(keys))) if out is None else out
    check_range(start // _SECOND, (start + count * step) // _SECOND)
    depth = _depth(math.gcd(start, step, _CELLS[0]))
    stride = step // _CELLS[depth]
    if stride > _MAX_COVERED_STRIDE:
        path = values(keys, grid(start, step, count + 1))
        return np.subtract(path[1:], path[:-1], out=out)
    workspace = _workspaces.take()
    for row, some, part in _tiles(keys, out, stride):
        begin = start + row * step
        cells = len(part) * stride
        span = *divmod(begin, _SECOND), *divmod(begin + len(part) * step - 1, _SECOND)
        space = workspace.arrays((cells + _SPARE_CELLS) * len(some))
        *_, at = _cover(*space, some, span, depth, _NO_BUDGET)
        path = workspace.values[at : at + (cells + 1) * len(some)].reshape(-1, len(some))[::stride]
        np.subtract(path[1:], path[:-1], out=part)
    _workspaces.give(workspace)
    return out


def areas(keys: NDArray[np.uint64], start: int, step: int, count: int) -> Array:
    """Return ∫ (W(s) − W(t)) ds over each step, shaped like `increments`.

    The tree holds W alone, so this is the trapezoid rule. With at least step^−½ parts its error
    is of order step², which a scheme of strong order 1.5 allows.
    """
    parts = next((n for n in _AREA_PARTS if n * n * step >= _SECOND), _AREA_PARTS[-1])
    nodes = [divmod(step * part // parts, _SECOND) for part in range(parts + 1)]
    out = np.empty((count, len(keys)))
    length = max(_TILE_SIZE // (parts * max(len(keys), 1)), 1)
    for first in range(0, count, length):
        steps = min(length, count - first)
        times = grid(start + first * step, step, steps)[:, :, None] + np.transpose(nodes)[:, None]
        times = np.stack([times[0] + times[1] // _SECOND, times[1] % _SECOND]).reshape(2, -1)
        path = values(keys, times).reshape(steps, parts + 1, len(keys))
        # cumsum adds in order, where sum would round differently for different batches.
        rises = np.cumsum(path[:, 1:] - path[:, :1], axis=1)[:, -1] - (path[:, -1] - path[:, 0]) / 2
        out[first : first + steps] = rises * (step / _SECOND / parts)
    return out


@jit("void(i8, i8, i8, i8, i8[:, ::1])")
def _count_up(seconds: int, ticks: int, step_seconds: int, step_ticks: int, out: Indices) -> None:
    for i in range(out.shape[1]):
        out[0, i], out[1, i] = seconds, ticks
        seconds, ticks = seconds + step_seconds, ticks + step_ticks
        if ticks >= _SECOND:
            seconds, ticks = seconds + 1, ticks - _SECOND


def grid(start: int, step: int, count: int) -> Indices:
    """Return `count` equally spaced times, as a row of seconds and a row of ticks."""
    out = np.empty((2, count), dtype=np.int64)
    _count_up(*divmod(start, _SECOND), *divmod(step, _SECOND), out)
    return out
