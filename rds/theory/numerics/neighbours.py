"""The search for the nearest and the farthest points of a set."""

import math

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds._support.threads import thread_count
from rds.theory.space import Space

#: For a query of no more points than this, threads cost more than they save.
_SERIAL_QUERY = 64

#: The subsets that bound a semi-distance start at this size, and grow by this factor.
_FIRST_SUBSET = 256
_SUBSET_GROWTH = 16
#: A subset saves time only while the whole set is this many times larger.
_LEAST_SAVING = 8
#: How many of the points with the largest bounds are measured exactly in each round.
_CANDIDATES = 32
_ROUNDING = 1e-15

#: The diameter of more points than this may be low by `_DIAMETER_TOLERANCE` of itself.
_EXACT_DIAMETER_POINTS = 5000
_DIAMETER_TOLERANCE = 1e-4
#: Each ball of points splits into this many smaller ones.
_BRANCHING = 4
#: So many pairs are measured at once, or fewer if they would hold over so many numbers.
_PAIRS_AT_ONCE, _NUMBERS_AT_ONCE = 2**17, 2**22
#: All the pairs are simply measured if they hold at most so many numbers.
_ALL_PAIRS = 2**15
#: Beyond so many dimensions balls rule out few pairs, and matrix products measure all sooner.
#: They also do so for so few points.
_MOST_DIMENSIONS_FOR_BALLS, _FEW_POINTS = 64, 500
#: A sphere is fitted to about so many points.
_FITTED_POINTS = 1000
#: A bound on distances is widened by this share.
_BOUND_ROUNDING = 1e-12


class Neighbours:
    """Exact nearest points in a set, across the seams of its angles."""

    def __init__(self, points: Array, space: Space) -> None:
        from scipy import spatial

        self._points = points
        self._space = space
        periods = space.periods if len(space.layout.circles) else None
        self.tree = spatial.KDTree(self.placed(points), boxsize=periods, balanced_tree=False)

    def placed(self, x: Array) -> Array:
        """Return `x` with its angles in [0, period), as the tree wants them."""
        periods = self._space.layout.period_array
        moved = self._space.wrap(x) + periods / 2
        return np.asarray(np.where(periods, np.clip(moved, 0, np.nextafter(periods, 0)), moved))

    def nearest(self, x: Array) -> Array:
        """Return the point of the set that is nearest to each row of `x`."""
        workers = thread_count() if len(x) > _SERIAL_QUERY else 1
        _, found = self.tree.query(self.placed(x), workers=workers)
        # The tree finds no neighbour where a squared distance overflows.
        if (found == len(self._points)).any():
            raise ValueError("The sets are too far apart to measure. Rescale the coordinates.")
        return np.asarray(self._points[found])

    def distances(self, x: Array) -> Array:
        """Return the distance from each row of `x` to the set."""
        return self._space.distance(x, self.nearest(x))


def nearest_distances(x: Array, y: Array, space: Space, most: int = 2000) -> Array:
    """Return the distances to the set `y` from at most `most` evenly chosen rows of `x`."""
    stride = math.ceil(len(x) / most)
    return Neighbours(y, space).distances(x[::stride])


def farthest_reach(x: Array, y: Array, space: Space) -> float:
    """Return the `semidistance` from the rows of `x` to those of `y`."""
    exact = Neighbours(y, space)
    attained = 0.0
    size = _FIRST_SUBSET
    while size < len(y) // _LEAST_SAVING and len(x) > _CANDIDATES:
        subset = y[np.random.default_rng(size).integers(len(y), size=size)]
        bounds = Neighbours(subset, space).distances(x)
        farthest = x[np.argpartition(-bounds, _CANDIDATES)[:_CANDIDATES]]
        witnesses = exact.nearest(farthest)
        attained = max(attained, space.distance(farthest, witnesses).max())
        x = x[bounds > attained]
        # If `a` has collapsed too, these true neighbours bound it far better than any subset.
        x = x[Neighbours(witnesses, space).distances(x) > attained * (1 + _ROUNDING)]
        size *= _SUBSET_GROWTH
    return float(exact.distances(x).max(initial=attained))


def greatest_distance(x: Array, space: Space) -> float:
    """Return the `diameter` of the rows of `x`."""
    slack = 1 + _DIAMETER_TOLERANCE if len(x) > _EXACT_DIAMETER_POINTS else 1
    if space.dim <= _MOST_DIMENSIONS_FOR_BALLS:
        x = _outermost(x, space)
    if space.dim > _MOST_DIMENSIONS_FOR_BALLS or len(x) <= _FEW_POINTS:
        offsets, layout = space.difference(x, x[0]), space.layout
        # Angles within one half of their circle are as far apart as on a line.
        if (
            np.ptp(offsets[:, layout.circles], axis=0) <= layout.period_array[layout.circles] / 2
        ).all():
            return float(space.distance(*x[_farthest_pair(offsets)]))
    at_once = min(_PAIRS_AT_ONCE, _NUMBERS_AT_ONCE // space.dim + 1)
    if len(x) * x.size <= _ALL_PAIRS:
        return float(space.distance(x[:, None], x).max())
    # In the tree's order, consecutive points are close together, so small balls bound them.
    x = x[Neighbours(x, space).tree.indices]
    top = math.ceil(math.log(len(x), _BRANCHING))
    balls = [_bounding_balls(x, _BRANCHING**level, space) for level in range(top + 1)]
    shell = _Shell(x, balls) if slack > 1 and not any(space.periods) else None
    children = np.indices((_BRANCHING, _BRANCHING)).reshape(2, -1).T

    # Branch and bound: a pair of balls is split only if it may hold points farther apart.
    best = 0.0
    stack = [(top, np.zeros((1, 2), dtype=int))]
    while stack:
        level, pairs = stack.pop()
        centres, radii = balls[level]
        gaps = space.distance(*centres[pairs.T])
        best = max(best, float(gaps.max(initial=0)))
        pairs = pairs[gaps + radii[pairs].sum(axis=1) > best * slack]
        if shell is not None:
            pairs = pairs[shell.may_exceed(best, level, pairs)]
        if len(pairs):
            smaller, _ = balls[level - 1]
            pairs = (_BRANCHING * pairs[:, None] + children).reshape(-1, 2)
            pairs = pairs[(pairs[:, 0] <= pairs[:, 1]) & (pairs[:, 1] < len(smaller))]
            parts = np.array_split(pairs, len(pairs) // at_once + 1)
            stack += [(level - 1, part) for part in parts]
    return best


def _outermost(x: Array, space: Space) -> Array:
    """Return the rows of `x` that may be an end of its diameter. As a rule they are few.

    No point is farther from another than from the far corner of a box around them all, or than
    from the far side of a ball.
    """
    offsets = np.ascontiguousarray(space.difference(x, x[0]).T)
    if not 0 < (unit := np.abs(offsets).max()) < np.inf:
        return x if unit else x[:1]
    offsets /= unit
    halves = np.where(space.periods, np.divide(space.periods, 2 * unit), np.inf)[:, None]

    def lengths(gaps: Array) -> Array:
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", gaps, gaps)))

    low, high = offsets.min(axis=1, keepdims=True), offsets.max(axis=1, keepdims=True)
    to_corner = lengths(np.minimum(np.maximum(offsets - low, high - offsets), halves))
    ends = [int(to_corner.argmax())]
    for _ in range(2):
        gaps = np.abs(offsets - offsets[:, ends[-1], None])
        from_end = lengths(np.minimum(gaps, 2 * halves - gaps))
        ends.append(int(from_end.argmax()))
    radii = lengths(offsets - offsets[:, ends[1:]].mean(axis=1, keepdims=True))
    bounds = np.minimum(to_corner, radii + radii.max())
    return np.asarray(x[bounds >= from_end[ends[-1]] * (1 - _BOUND_ROUNDING)])


def _farthest_pair(offsets: Array) -> list[int]:
    """Return the two rows that are farthest apart, by |x − y|² = |x|² + |y|² − 2 x·y.

    The `offsets` are from one of the points, so none exceeds the diameter, and nothing cancels.
    """
    x = offsets / (np.abs(offsets).max() or 1.0)
    squares, at_once = np.einsum("ij,ij->i", x, x), _NUMBERS_AT_ONCE // len(x) + 1
    best, pair = 0.0, [0, 0]
    for first in range(0, len(x), at_once):
        rows = slice(first, first + at_once)
        gaps = squares[rows, None] + squares[first:] - 2 * (x[rows] @ x[first:].T)
        row, column = divmod(int(np.argmax(gaps)), gaps.shape[1])
        if gaps[row, column] > best:
            best, pair = gaps[row, column], [first + row, first + column]
    return pair


class _Shell:
    """A bound on distances that is sharp where balls are not: for points on a sphere.

    About any origin, |x − y|² = 2|x|² + 2|y|² − |x + y|². About a sphere's centre, that leaves
    only the pairs of balls that are opposite each other.
    """

    def __init__(self, x: Array, balls: list[tuple[Array, Array]]) -> None:
        self._balls, self._first = balls, x[0]
        self._unit = float(np.abs(x - x[0]).max()) or 1.0
        points = (x - self._first) / self._unit
        # On a sphere through 0 with the centre c, |x|² = 2 x·c.
        some = points[:: len(x) // _FITTED_POINTS + 1]
        self._origin = np.linalg.lstsq(2 * some, np.square(some).sum(axis=1))[0]
        #: For each level, the largest |x|² in each ball.
        self._squares = [np.square(points - self._origin).sum(axis=1)]
        for _ in balls[1:]:
            starts = np.arange(0, len(self._squares[-1]), _BRANCHING)
            self._squares.append(np.maximum.reduceat(self._squares[-1], starts))

    def may_exceed(self, distance: float, level: int, pairs: Indices) -> NDArray[np.bool_]:
        """Return which `pairs` of balls may hold two points that are over `distance` apart."""
        centres, radii = self._balls[level]
        a, b = (centres[pairs.T] - self._first) / self._unit - self._origin
        least_sum = np.linalg.norm(a + b, axis=1) - radii[pairs].sum(axis=1) / self._unit
        squares = 2 * self._squares[level][pairs].sum(axis=1) * (1 + _BOUND_ROUNDING)
        return np.asarray(squares - np.maximum(least_sum, 0) ** 2 > (distance / self._unit) ** 2)


def _bounding_balls(x: Array, size: int, space: Space) -> tuple[Array, Array]:
    """Return the centres and radii of balls that each hold `size` consecutive rows of `x`."""
    starts = np.arange(0, len(x), size)
    centres = x[np.minimum(starts + size // 2, len(x) - 1)]
    distances = space.distance(x, centres[np.arange(len(x)) // size])
    return centres, np.maximum.reduceat(distances, starts)
