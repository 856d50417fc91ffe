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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rds.checks import Array, Indices
from rds.kernels import memory
from rds.kernels.jit import call_rows, helper, jit
from rds.kernels.program import Program
from rds.kernels.vector import maths, native
from rds.kernels.vector.elementwise import Pass, compile_rows
from rds.noise.philox import normals, philox
from rds.tracing import graph
from rds.tracing.graph import Expr, make, on_words

_SECOND = 10**18
_CELLS = [10 ** (33 - level // 2) // (1 + level % 2) for level in range(67)]
#: A cell of each level, as whole seconds or as ticks. One of the two is 0.
_SECONDS = np.array([cell // _SECOND for cell in _CELLS])
_TICKS = np.array([cell % _SECOND for cell in _CELLS])
_ROOTS = np.array([math.sqrt(cell / _SECOND) for cell in _CELLS])
_ROOT_TAG = 127
#: Cells times lanes for one call of a split, small enough to stay in the first cache.
_BATCH = 256
_LANES = 128
# The rows of a split: key, counter (two), a cell's ends, its inner points (four), its scale,
# and the part of the cell that a time is in.
_KEY, _TAG, _TICK, _LEFT, _RIGHT, _INNER, _SCALE, _PART, _ROWS = 0, 1, 2, 3, 4, 5, 9, 10, 11
_ROW = _BATCH + 40
_WORKSPACE = "i8[::1], f8[::1], i8[::1], f8[::1]"


def _compile_split(parts: int, points: int) -> int:
    """Compile the bridge that draws the first `points` inner points of cells cut in `parts`."""

    def one_pass(reads: list[int], writes: Sequence[int], body: Callable[..., Any]) -> Pass:
        x = graph.inputs("x", len(reads))
        return Pass(Program.of({"x": x}, {"y": body(*x)}), reads, writes)

    def words(call: int, *counter: Expr) -> list[Expr]:
        key, tag, ticks = map(maths.bits, counter)
        return [on_words("real", word) for word in philox(key, on_words("or", tag, call), ticks)]

    def bridge(left: Expr, right: Expr, *draws: Expr) -> list[Expr]:
        root, path = Expr("parameter", value=("root of a child's length", 0.0)), [left]
        for rest, draw in zip(range(parts, 1, -1), draws, strict=False):
            mean = make("fma", right - path[-1], 1 / rest, path[-1])
            path.append(make("fma", root * math.sqrt(1 - 1 / rest), draw, mean))
        return path[1:]

    passes, inner = [], range(_INNER, _INNER + points)
    for call in range((points + 1) // 2):
        pair = [_INNER + 2 * call, _INNER + 2 * call + 1]
        passes.append(one_pass([_KEY, _TAG, _TICK], pair, functools.partial(words, call)))
        passes.append(one_pass(pair, pair, lambda *pair: normals(*map(maths.bits, pair))))
    passes.append(one_pass([_LEFT, _RIGHT, *inner], inner, bridge))
    return compile_rows(passes, 4 * native.register_width())


@functools.cache
def _splits() -> tuple[int, int, int]:
    return _compile_split(2, 1), _compile_split(5, 4), _compile_split(5, 2)


class _Workspace:
    """The memory that the walks use. It is reused, since fresh pages cost more than the noise."""

    def __init__(self) -> None:
        self._rows, self.values = memory.aligned(_ROWS * _ROW), np.zeros(0)
        starts = memory.address(self._rows) + 8 * _ROW * np.arange(_ROWS)
        self._fixed = np.array([*starts, *_splits()]), self._rows, self._rows.view(np.int64)

    def arrays(self, count: int) -> tuple[Indices, Array, Indices, Array]:
        """Return addresses, the rows as floats and as words, and room for `count` values twice."""
        if len(self.values) < 2 * (count + _ROW):
            self.values = memory.aligned(16 * (count // 8 + _ROW))
        return *self._fixed, self.values


_workspaces = memory.Pool(_Workspace)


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
def _fill(words: Any, start: int, count: int, word: int) -> None:
    # Unsigned indices spare numba its test for negative ones, which would stop vectorisation.
    for i in range(count):
        words[np.uint64(start + i)] = word


@helper
def _copy(target: Any, to: int, source: Any, start: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@helper
def _split(table: Any, rows: Any, level: int, count: int, last: int) -> None:
    """Compute the inner points of the first `count` columns, as far as the `last` part needs."""
    rows[_SCALE * _ROW] = _ROOTS[level + 1]
    call_rows(
        table[_ROWS + level % 2 * (1 if last > 1 else 2)], table.ctypes.data, table[_SCALE], count
    )


@jit(f"UniTuple(i8, 4)({_WORKSPACE}, i8[::1], UniTuple(i8, 4), i8, i8)")
def _cover(
    table: Any, rows: Any, words: Any, values: Any, keys: Any, span: Any, depth: int, budget: int
) -> tuple[int, int, int, int]:
    """Refine the cells that cover `span` down to `depth`, or until there are over `budget`.

    Return their level, their left end, and where in `values` W at their ends begins.
    """
    lanes, half = len(keys), len(values) // 2
    batch = _BATCH // lanes
    for at in range(batch * lanes):
        words[np.uint64(at)] = words[np.uint64(at - lanes)] if at >= lanes else keys[at]
    for row in (_TICK, _LEFT, _RIGHT):
        _fill(words, row * _ROW, 2 * lanes, 0)
    _fill(words, _TAG * _ROW, lanes, 2 * _ROOT_TAG - 256)
    _fill(words, _TAG * _ROW + lanes, lanes, 2 * _ROOT_TAG)
    _split(table, rows, 0, 2 * lanes, 1)
    for lane in range(lanes):
        # The bridge over a root's length, from 0 to 0, has half the deviation of W(root).
        values[lane], values[lanes + lane] = 2 * rows[_INNER * _ROW + lane], 0.0
        values[2 * lanes + lane] = 2 * rows[_INNER * _ROW + lanes + lane]
    level, at, seconds, ticks = 0, 0, -_SECONDS[0], 0
    while True:
        at += lanes * _between(level, span[0], span[1], seconds, ticks)
        seconds, ticks = _floor(level, span[0], span[1])
        cells = _between(level, span[2], span[3], seconds, ticks) + 1
        if level == depth or cells > budget:
            table[_LEFT], table[_RIGHT] = table[0] + 8 * _LEFT * _ROW, table[0] + 8 * _RIGHT * _ROW
            return level, seconds, ticks, at
        parts, to = 2 + 3 * (level % 2), half * (at < half)
        tag, tick = 256 * seconds + 2 * level, ticks
        for first in range(0, cells, batch):
            count = min(batch, cells - first)
            for cell in range(count):
                if lanes == 1:
                    words[_TAG * _ROW + cell], words[_TICK * _ROW + cell] = tag, tick
                else:
                    _fill(words, _TAG * _ROW + cell * lanes, lanes, tag)
                    _fill(words, _TICK * _ROW + cell * lanes, lanes, tick)
                tag, tick = tag + 256 * _SECONDS[level], tick + _TICKS[level]
                if tick == _SECOND:
                    tag, tick = tag + 256, 0
            # The split reads the ends of the cells where they lie.
            table[_LEFT] = values.ctypes.data + 8 * (at + first * lanes)
            table[_RIGHT] = table[_LEFT] + 8 * lanes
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
    table: Any, rows: Any, words: Any, values: Any, cover: Any, depth: int, times: Any, out: Any
) -> None:
    """Write W at each of `times`, which lie on the level `depth`, starting from a `cover`."""
    lanes, (top, origin, origin_ticks, at) = out.shape[1], cover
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
                _fill(words, _TAG * _ROW + i * lanes, lanes, 256 * seconds + 2 * level)
                _fill(words, _TICK * _ROW + i * lanes, lanes, ticks)
                part = _between(level + 1, times[0, first + i], times[1, first + i], seconds, ticks)
                words[_PART * _ROW + i], last = part, max(last, part)
            _split(table, rows, level, count * lanes, last)
            for i in range(count):
                part, at_i = words[_PART * _ROW + i], i * lanes
                if part > 0:
                    _copy(rows, _LEFT * _ROW + at_i, rows, (_INNER + part - 1) * _ROW + at_i, lanes)
                if part < 1 + 3 * (level % 2):
                    _copy(rows, _RIGHT * _ROW + at_i, rows, (_INNER + part) * _ROW + at_i, lanes)
        for i in range(count):
            for lane in range(lanes):
                out[first + i, lane] = rows[_LEFT * _ROW + i * lanes + lane]


@functools.lru_cache(maxsize=256)
def _depth(divisor: int) -> int:
    """Return the first level whose cells divide `divisor` ticks."""
    return next(level for level, cell in enumerate(_CELLS) if divisor % cell == 0)


def _tiles(keys: NDArray[np.uint64], out: Array, stride: int) -> list[tuple[int, Any, Array]]:
    """Cut `out` into parts that fit the second cache: each a first row, keys and a part."""
    if 0 < len(keys) <= _LANES and out.size * stride <= 2**16:
        return [(0, keys.view(np.int64), out)]
    tiles = []
    for column in range(0, len(keys), _LANES):
        some = keys[column : column + _LANES].view(np.int64)
        length = 2**16 // (len(some) * stride)
        columns = out[:, column : column + _LANES]
        tiles += [(row, some, columns[row : row + length]) for row in range(0, len(out), length)]
    return tiles


def check_range(earliest: float, latest: float) -> None:
    """Refuse times outside the tree."""
    if earliest <= -1e15 or latest >= 1e15:
        raise ValueError("The noise is defined for times within ±1e15. Use a larger unit of time.")


def values(keys: NDArray[np.uint64], times: Indices) -> Array:
    """Return W for each key at `times`, a row of seconds and a row of ticks: (times, keys)."""
    out, workspace = np.empty((times.shape[1], len(keys))), _workspaces.take()
    for row, some, part in _tiles(keys, out, 1):
        seconds, ticks = wanted = np.ascontiguousarray(times[:, row : row + len(part)])
        low, high = int(seconds.min()), int(seconds.max())
        check_range(low, high)
        span = low, int(ticks[seconds == low].min()), high, int(ticks[seconds == high].max())
        depth = _depth(math.gcd(int(np.gcd.reduce(ticks)), _SECOND))
        space = workspace.arrays((5 * len(part) + 16) * len(some))
        _descend(*space, _cover(*space, some, span, depth, len(part) + 1), depth, wanted, part)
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
    if stride > 10:
        path = values(keys, grid(start, step, count + 1))
        return np.subtract(path[1:], path[:-1], out=out)
    workspace = _workspaces.take()
    for row, some, part in _tiles(keys, out, stride):
        begin, cells = start + row * step, len(part) * stride
        span = *divmod(begin, _SECOND), *divmod(begin + len(part) * step - 1, _SECOND)
        space = workspace.arrays((cells + 16) * len(some))
        at = _cover(*space, some, span, depth, 2**62)[3]
        path = space[3][at : at + (cells + 1) * len(some)].reshape(-1, len(some))[::stride]
        np.subtract(path[1:], path[:-1], out=part)
    _workspaces.give(workspace)
    return out


def areas(keys: NDArray[np.uint64], start: int, step: int, count: int) -> Array:
    """Return ∫ (W(s) − W(t)) ds over each step, shaped like `increments`.

    The tree holds W alone, so this is the trapezoid rule. With at least step^−½ parts its error
    is of order step², which a scheme of strong order 1.5 allows.
    """
    parts = next((n for n in (2, 5, 10, 20, 50, 100, 200, 500) if n * n * step >= _SECOND), 1000)
    nodes = [divmod(step * part // parts, _SECOND) for part in range(parts + 1)]
    out, length = np.empty((count, len(keys))), max(2**16 // (parts * max(len(keys), 1)), 1)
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
def _count_up(seconds: int, ticks: int, step_seconds: int, step_ticks: int, out: Any) -> None:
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
