"""The cells of the Brownian tree, and the bridges that split them. Importing this imports numba.

Beside Brownian motion there are two stationary Gaussian Markov processes.
Each is given by its transition: after a time t, a state x has become A(t)x plus a normal vector
of covariance Q(t). Both have a rate α ≥ 10⁻¹², so they forget everything between the tree's roots.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.jit import call_rows, helper
from rds.compiler.kernels.memory import LINE, WORD_BYTES
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector import maths, native
from rds.compiler.kernels.vector.elementwise import Pass, compile_rows
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr, make, on_words
from rds.noise.philox import (
    KEY_INCREMENTS,
    ROUNDS,
    exponential,
    normals_given,
    philox_of_rounds,
    round_keys,
)
from rds.theory.time import SECOND

#: The tree spans this many seconds on each side of zero.
REACH = 10**15
_LEVELS = 67
#: The length in ticks of a cell of each level.
CELLS: list[int] = [
    REACH * SECOND // 10 ** (level // 2) // (1 + level % 2) for level in range(_LEVELS)
]
#: A cell of each level, as whole seconds or as ticks. One of the two is 0.
SECONDS = np.array([cell // SECOND for cell in CELLS])
TICKS = np.array([cell % SECOND for cell in CELLS])
_ROOTS = np.array([math.sqrt(cell / SECOND) for cell in CELLS])
#: The first word of a cell's counter is its tag: 256 × seconds + 2 × level + the call of Philox.
TAGS_PER_SECOND = 256
_TAGS_PER_LEVEL = 2
#: The level in the tags of W(±10¹⁵), which no cell has.
ROOT_LEVEL = 127
#: The seconds in the tags of the times −10¹⁵, 0 and 10¹⁵.
ROOT_SECONDS = -1, 1, 0
#: A cell's third and fourth calls of Philox add this to the second word of the counter.
_LATER_CALLS = 2**62
#: After a row for each level that is split, a tree's coefficients have one for the times ±10¹⁵
#: and one for the time 0. These are drawn as the middle of a cell whose ends are zero.
OUTER_ROOTS, MIDDLE_ROOT = _LEVELS - 1, _LEVELS
#: The most inner points of a cell, and the most coordinates of a state.
MAX_POINTS, _MAX_ORDER = 4, 2

#: Cells times lanes for one call of a split, small enough to stay in the first cache.
BATCH = 256
#: A split works on four registers at a time, or on so many columns if those are fewer.
WIDEST = 16

# The rows that a split works on, each with a column for every cell and lane.
KEY = 0
TAG, TICK = 1, 2  # The counter.
LEFT, RIGHT = 3, 4  # W at the ends of the cell.
INNER = 5  # The first of four rows, for W at the inner points.
PART = 9  # The child that a wanted time is in.
#: The rows of a state's second coordinate lie so many after those of its first.
NEXT_COORDINATE = 10
#: If all the columns are in one cell, these rows hold the keys of Philox's rounds.
ROUND_KEYS = _MAX_ORDER * NEXT_COORDINATE
#: The first of five rows, for the increments of W over the parts of a cell.
RISES = ROUND_KEYS + 2 * ROUNDS
#: The first of the rows that a split keeps between two of its passes, one for each call of Philox.
_EXPONENTIALS = RISES + MAX_POINTS + 1
_ROWS = _EXPONENTIALS + MAX_POINTS * _MAX_ORDER // 2
#: The length of a row, with room for a last vector that is only partly used.
ROW = BATCH + 40
#: The parameters of each level lie after the rows: the tree's coefficients, and then the counter of
#: a cell that all the columns are in.
_COEFFICIENTS = MAX_POINTS * 3 * _MAX_ORDER**2
_PARAMETERS = _COEFFICIENTS + 2
#: The splits, each by its parts and the inner points that it draws.
_SPLITS = (2, 1), (5, 4), (5, 2)
# The table has the addresses of the rows, those of the three splits, and the tree's order.
_HALVES = _ROWS
_FIFTHS = _ROWS + 1
_FIRST_TWO_FIFTHS = _ROWS + 2
ORDER = _ROWS + 3
WORKSPACE = "i8[::1], f8[::1], i8[::1], f8[::1]"

Exprs: TypeAlias = Sequence[Expr]
#: ``bridge(parts, coefficients, left, right, draws)`` returns the states at the first inner points
#: of a cell, one after another. There is a normal draw for each of their coordinates.
Bridge: TypeAlias = Callable[[int, Exprs, Exprs, Exprs, Exprs], Exprs]

#: Returns A and Q for an array of αt, with the matrices' axes last.
_Transition: TypeAlias = Callable[[Array], tuple[Array, Array]]

#: Beyond this αt, exp(−αt) is far below rounding. It counts as 0, since subnormals are slow.
_FORGOTTEN = 64.0
#: Enough terms of the exponential series for arguments up to 2.
_TERMS = 25


@attrs.frozen(eq=False)
class Tree:
    """A Gaussian Markov process, as the rule that splits its cells.

    Its state has `order` coordinates, of which the first is the process. The `bridge` reads one
    row of `coefficients`.
    """

    bridge: Bridge
    order: int
    coefficients: Array


def _brownian_bridge(
    parts: int, coefficients: Exprs, left: Exprs, right: Exprs, draws: Exprs
) -> Exprs:
    root_of_child = coefficients[0]
    path = [left[0]]
    for rest, draw in zip(range(parts, 1, -1), draws, strict=False):
        mean = make("fma", right[0] - path[-1], 1 / rest, path[-1])
        path.append(make("fma", root_of_child * math.sqrt(1 - 1 / rest), draw, mean))
    return path[1:]


# The bridge over a root's length, from 0 to 0, has half the deviation of W(root). And W(0) = 0.
BROWNIAN = Tree(_brownian_bridge, 1, np.array([*_ROOTS[1:], 2 * _ROOTS[1], 0.0])[:, None])


def _compile_split(
    bridge: Bridge, order: int, parts: int, points: int, in_one_cell: bool, as_rises: bool = False
) -> native.MachineCode:
    """Compile the bridge that draws the first `points` inner points of cells cut in `parts`.

    If all the columns are `in_one_cell`, they share its counter and bring their round keys. With
    `as_rises` it writes the increments between the points instead.
    """
    parameters = graph.inputs("p", _PARAMETERS)
    coefficients = parameters[:_COEFFICIENTS]
    given = [*range(ROUND_KEYS, RISES)] if in_one_cell else [KEY, TAG, TICK]

    def one_pass(reads: list[int], writes: Sequence[int], body: Callable[..., Exprs]) -> Pass:
        x = graph.inputs("x", len(reads))
        return Pass(Program.of({"x": x, "p": parameters}, {"y": body(*x)}), reads, writes)

    def rows_of(*states: int) -> list[int]:
        return [state + NEXT_COORDINATE * i for state in states for i in range(order)]

    # Each call of Philox leaves two words in the rows of the inner points, and gives two draws.
    calls = range((points * order + 1) // 2)
    room = rows_of(*range(INNER, INNER + MAX_POINTS))
    pairs, exponentials = room[: 2 * len(calls)], [_EXPONENTIALS + call for call in calls]

    def words(*x: Expr) -> Exprs:
        keys = [*map(maths.bits, x)] if in_one_cell else round_keys(maths.bits(x[0]))
        tag, ticks = map(maths.bits, parameters[_COEFFICIENTS:] if in_one_cell else x[1:])
        found: list[Expr] = []
        for call in calls:
            second = ticks if call < _TAGS_PER_LEVEL else on_words("or", ticks, _LATER_CALLS)
            found += philox_of_rounds(keys, on_words("or", tag, call % _TAGS_PER_LEVEL), second)
        return [on_words("real", word) for word in found]

    def inner_points(*x: Expr) -> Exprs:
        """Take the two ends, each call's exponential, and its two words."""
        left, right, rest = x[:order], x[order : 2 * order], x[2 * order :]
        bits = [*map(maths.bits, rest[len(calls) :])]
        draws = [z for i in calls for z in normals_given(rest[i], bits[2 * i], bits[2 * i + 1])]
        found = bridge(parts, coefficients, left, right, draws[: points * order])
        if as_rises:
            return [b - a for a, b in itertools.pairwise([*left, *found, *right])]
        return found

    results = range(RISES, RISES + parts) if as_rises else room[: points * order]
    passes = [
        one_pass(given, pairs, words),
        one_pass(pairs[::2], exponentials, lambda *x: [exponential(maths.bits(a)) for a in x]),
        one_pass([*rows_of(LEFT, RIGHT), *exponentials, *pairs], results, inner_points),
    ]
    return compile_rows(passes, min(4 * native.register_width(), WIDEST))


@functools.cache
def _splits(bridge: Bridge, order: int, in_one_cell: bool) -> tuple[native.MachineCode, ...]:
    return tuple(_compile_split(bridge, order, *split, in_one_cell) for split in _SPLITS)


@functools.cache
def rises_of(parts: int) -> native.MachineCode:
    """Return the split that gives the Brownian increments over all the `parts` of one cell."""
    return _compile_split(BROWNIAN.bridge, 1, parts, parts - 1, in_one_cell=True, as_rises=True)


class _SplitBuffers:
    """The memory that the walks use. It is reused, since fresh pages cost more than the noise."""

    def __init__(self) -> None:
        self._rows = memory.aligned(_ROWS * ROW + (MIDDLE_ROOT + 1) * _PARAMETERS)
        self.values = np.zeros(0)
        self._table = np.zeros(ORDER + 1, dtype=np.int64)
        self._table[:_ROWS] = memory.address(self._rows) + WORD_BYTES * ROW * np.arange(_ROWS)
        self._fixed = self._table, self._rows, self._rows.view(np.int64)
        self._loaded: tuple[Tree, bool] | None = None

    def arrays(
        self, count: int, tree: Tree = BROWNIAN, *, in_one_cell: bool = False
    ) -> tuple[Indices, Array, Indices, Array]:
        """Return addresses, the rows as floats and as words, and room for `count` states twice.

        They are for `split_cell` if the columns are `in_one_cell`, and else for `split_columns`.
        """
        if (tree, in_one_cell) != self._loaded:
            self._load(tree, in_one_cell)
        if len(self.values) < 2 * tree.order * (count + ROW):
            self.values = memory.aligned(2 * tree.order * LINE * (count // LINE + ROW))
        return *self._fixed, self.values

    def _load(self, tree: Tree, in_one_cell: bool) -> None:
        # The table has only the addresses of the splits, which would not keep their code alive.
        self._splits = _splits(tree.bridge, tree.order, in_one_cell)
        self._table[_HALVES:] = *(split.address for split in self._splits), tree.order
        levels = self._rows[_ROWS * ROW :].reshape(-1, _PARAMETERS)
        levels[:, : tree.coefficients.shape[1]] = tree.coefficients
        self._loaded = tree, in_one_cell


workspaces = memory.Pool(_SplitBuffers)


@helper
def parts_of(level: int) -> int:
    """Return the number of children of a cell."""
    return 5 if level % 2 and level < OUTER_ROOTS else 2


@helper
def tag_of(level: int, seconds: int) -> int:
    return TAGS_PER_SECOND * seconds + _TAGS_PER_LEVEL * level


@helper
def fill_words(words: Indices, start: int, count: int, word: int) -> None:
    # Unsigned indices spare numba its test for negative ones, which would stop vectorisation.
    for i in range(count):
        words[np.uint64(start + i)] = word


@helper
def copy(target: Array, to: int, source: Array, start: int, count: int) -> None:
    for i in range(count):
        target[np.uint64(to + i)] = source[np.uint64(start + i)]


@helper
def _call_split(kernel: int, table: Indices, rows: Array, level: int, count: int) -> None:
    parameters = rows.ctypes.data + WORD_BYTES * (_ROWS * ROW + level * _PARAMETERS)
    call_rows(kernel, table.ctypes.data, parameters, count)


@helper
def split_as_far_as(table: Indices, level: int, last: int) -> int:
    """Return the address of the split that draws the points of a cell up to its `last` part."""
    if parts_of(level) == 2:
        return int(table[_HALVES])
    return int(table[_FIFTHS if last > 1 else _FIRST_TWO_FIFTHS])


@helper
def split_columns(table: Indices, rows: Array, level: int, count: int, last: int) -> None:
    """Compute the inner points of the first `count` columns, as far as the `last` part needs."""
    _call_split(split_as_far_as(table, level, last), table, rows, level, count)


@helper
def set_round_keys(words: Indices, keys: Indices) -> None:
    """Write what `philox.round_keys` makes of `keys`, for `split_cell`."""
    for turn in range(ROUNDS):
        for half in range(2):
            start, increment = (ROUND_KEYS + 2 * turn + half) * ROW, turn * KEY_INCREMENTS[half]
            for i in range(len(keys)):
                words[np.uint64(start + i)] = (keys[np.uint64(i)] >> 32 * half) + increment


@helper
def split_cell(
    kernel: int,
    table: Indices,
    rows: Array,
    words: Indices,
    level: int,
    counter: tuple[int, int],
    count: int,
) -> None:
    """Call a split, for `count` columns that are all in the cell with this tag and tick."""
    place = _ROWS * ROW + level * _PARAMETERS + _COEFFICIENTS
    words[place], words[place + 1] = counter
    _call_split(kernel, table, rows, level, count)


@functools.lru_cache(maxsize=64)
def ornstein_uhlenbeck(alpha: float) -> Tree:
    """Return the tree of the stationary solution of dz = −αz dt + dW."""

    def transition(x: Array) -> tuple[Array, Array]:
        variance = -np.expm1(-2 * x) / (2 * alpha)
        return _decay(x)[..., None, None], variance[..., None, None]

    return _tree(transition, alpha)


@functools.cache
def critically_damped(alpha: float) -> Tree:
    """Return the tree of y, of covariance (1 + α|t|) exp(−α|t|), with state (y, y′/α)."""
    return _tree(_damped_transition, alpha)


def damped_variogram(x: Array) -> Array:
    """Return E (y(t) − y(0))² = 2 (1 − (1 + x) exp(−x)) for the critically damped y, at x = αt."""
    return 2 * _poisson_tail(2, x)


def _damped_transition(x: Array) -> tuple[Array, Array]:
    def matrices(rows: list[list[Array]]) -> Array:
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    decay, tail = _decay(x), _poisson_tail(3, 2 * x)
    a = matrices([[decay * (1 + x), decay * x], [-decay * x, decay * (1 - x)]])
    # This is I − AAᵀ, without its cancellation at small x.
    cross = 2 * (decay * x) ** 2
    return a, matrices([[tail, cross], [cross, tail + 4 * x * decay**2]])


def _decay(x: Array) -> Array:
    return np.where(x < _FORGOTTEN, np.exp(-np.minimum(x, _FORGOTTEN)), 0.0)


def _poisson_tail(first: int, x: Array) -> Array:
    """Return exp(−x) Σ xⁿ/n! over n ≥ `first`, to full relative accuracy."""
    small = np.minimum(x, 2.0)
    tail = sum(small**n / math.factorial(n) for n in range(_TERMS, first - 1, -1))
    head = sum(x**n / math.factorial(n) for n in range(first))
    return np.where(x < 2, _decay(x) * tail, 1 - _decay(x) * head)


def _tree(transition: _Transition, alpha: float) -> Tree:
    """Return the tree whose inner points are each drawn given the previous one and the right end.

    A point's coefficients are three matrices side by side, for those two states and the normals.
    """
    child = alpha * np.array([cell / SECOND for cell in CELLS[1:]])[:, None]
    parts = np.array([parts_of(level) for level in range(OUTER_ROOTS)])[:, None]
    # The points that a cell in two parts does not have repeat the one that it has.
    children_to_end = np.maximum(parts - 1 - np.arange(MAX_POINTS), 1)
    a_in, q_in = transition(child)
    a_out, _ = transition(child * children_to_end)
    a_across, q_across = transition(child * (children_to_end + 1))
    # The point is conditioned on the right end as in a Kalman filter.
    gain = np.linalg.solve(q_across, a_out @ q_in).mT
    spread = np.linalg.cholesky(q_in - gain @ a_out @ q_in)
    levels = np.concatenate([a_in - gain @ a_across, gain, spread], axis=-1)

    order = a_in.shape[-1]
    roots = np.zeros((2, *levels.shape[1:]))
    roots[..., -order:] = np.linalg.cholesky(transition(np.array(_FORGOTTEN))[1])
    coefficients = np.concatenate([levels, roots], dtype=np.float64)
    return Tree(_linear_bridge, order, coefficients.reshape(len(coefficients), -1))


def _linear_bridge(
    parts: int, coefficients: Exprs, left: Exprs, right: Exprs, draws: Exprs
) -> Exprs:
    order, unused = len(left), iter(coefficients)

    def combination(terms: Exprs) -> Expr:
        total = next(unused) * terms[0]
        for term in terms[1:]:
            total = make("fma", next(unused), term, total)
        return total

    path = [*left]
    for first in range(0, len(draws), order):
        given = [*path[-order:], *right, *draws[first : first + order]]
        path += [combination(given) for _ in range(order)]
    return path[order:]
