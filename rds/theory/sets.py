"""Sets of states, and the Hausdorff distances between them."""

import abc
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array
from rds.theory.space import Space, as_states, euclidean
from rds.threads import thread_count


def _corner(value: ArrayLike) -> tuple[float, ...]:
    corner = checks.reals("A box's corner", value)
    if corner.ndim > 1 or not corner.size:
        raise ValueError(f"A box's corner is a number or a list of them, not shape {corner.shape}.")
    return tuple(np.atleast_1d(corner).tolist())


@attrs.frozen
class Box:
    """The states between two corners. A single number stands for every coordinate."""

    low: tuple[float, ...] = attrs.field(converter=_corner)
    high: tuple[float, ...] = attrs.field(converter=_corner)

    def __attrs_post_init__(self) -> None:
        if len({len(self.low), len(self.high)} - {1}) > 1:
            raise ValueError(f"The corners {self.low} and {self.high} differ in length.")
        if np.greater(self.low, self.high).any():
            raise ValueError(f"The box is empty: low={self.low} exceeds high={self.high}.")

    def sample(self, space: Space, n: int, seed: int = 0) -> Array:
        """Return `n` uniformly distributed states of `space`. The i-th does not depend on `n`."""
        return self._sample(space, 0, checks.whole("n", n), seed)

    def _sample(self, space: Space, first: int, n: int, seed: int) -> Array:
        low, high = corners(self, space)
        checks.fits_in_memory(f"{n:,} points", n * space.dim, "Draw them from several seeds.")
        stream = np.random.PCG64(checks.seed(seed)).advance(first * space.dim)
        points = np.random.Generator(stream).random((n, space.dim))
        points *= high - low
        points += low
        return points


def corners(box: Box, space: Space) -> tuple[Array, Array]:
    """Return the corners of `box` as states of `space`."""
    if not isinstance(box, Box):
        raise TypeError(f"Expected an rds.Box(low, high), not {box!r:.80}.")
    if (dim := max(len(box.low), len(box.high))) not in (1, space.dim):
        raise ValueError(f"The box has {dim} coordinates, but {space!r:.80} has {space.dim}.")
    return np.full(space.dim, box.low), np.full(space.dim, box.high)


def box_about_zero(space: Space, radius: float) -> Box:
    """Return the box of that `radius` on each line, and all the way round each circle."""
    half = np.array([period / 2 or radius for period in space.periods])
    return Box(-half, half)


class PointSet(abc.ABC):
    """A finite set of states that knows its space."""

    points: Array
    space: Space

    @abc.abstractmethod
    def _image(self, points: Array, space: Space) -> "PointSet":
        """Return the set of `points`, which are this set's in other coordinates."""

    def __len__(self) -> int:
        return len(self.points)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.points, dtype=dtype, copy=copy)


def common_space(a: Any, b: Any, space: Space | None) -> tuple[Array, Array, Space]:
    """Return two non-empty sets as arrays of shape (n, d), and the space that they share."""
    known = [s.space for s in (a, b) if isinstance(s, PointSet)] + ([space] if space else [])
    if len({each.periods for each in known}) > 1:
        raise ValueError(f"The sets lie in different spaces: {' and '.join(map(repr, known))}.")
    a, b = checks.reals("The first set", a), checks.reals("The second set", b)
    if not a.size or not b.size:
        raise ValueError("A set is empty, so its distance is undefined. Give at least one point.")
    if not known and a.ndim == b.ndim == 1 and max(a.size, b.size) > 1:
        raise ValueError(
            "Flat lists are ambiguous as sets. Write x[:, None] for several points on a line, "
            "and [x] for one point with several coordinates."
        )
    space = (
        known[0] if known else euclidean(max(a, b, key=np.ndim).shape[-1] if a.ndim + b.ndim else 1)
    )
    return as_states(space, a, "The first set")[0], as_states(space, b, "The second set")[0], space


class Neighbours:
    """Exact nearest points in a set, across the seams of its angles."""

    def __init__(self, points: Array, space: Space) -> None:
        from scipy.spatial import KDTree

        self._points, self._space = points, space
        periods = space.periods if any(space.periods) else None
        self.tree = KDTree(self.placed(points), boxsize=periods, balanced_tree=False)

    def placed(self, x: Array) -> Array:
        """Return `x` with its angles in [0, period), as the tree wants them."""
        periods = np.array(self._space.periods)
        moved = self._space.wrap(x) + periods / 2
        return np.asarray(np.where(periods, np.clip(moved, 0, np.nextafter(periods, 0)), moved))

    def distances(self, x: Array) -> Array:
        """Return the distance from each row of `x` to the set."""
        _, nearest = self.tree.query(self.placed(x), workers=thread_count() if len(x) > 64 else 1)
        # The tree finds no neighbour where a squared distance overflows.
        if (nearest == len(self._points)).any():
            raise ValueError("The sets are too far apart to measure. Rescale the coordinates.")
        return self._space.distance(x, self._points[nearest])


def nearest_distances(x: Array, y: Array, space: Space, most: int = 2000) -> Array:
    """Return the distances to the set `y` from at most `most` evenly chosen rows of `x`."""
    return Neighbours(y, space).distances(x[:: -(-len(x) // most)])


def semidistance(a: Any, b: Any, space: Space | None = None) -> float:
    """Return the Hausdorff semi-distance: sup over x in `a` of inf over y in `b` of d(x, y).

    The sets are clouds, or arrays of shape (n, d). Arrays need `space` if they have angles.

    Notes
    -----
    The result is exact. A k-d tree alone is slow for points far from a set that has collapsed to
    a curve or a point, so each distance is first bounded through ever larger subsets of `b`, and
    a point is dropped once its bound is below a distance that some other point attains.

    Examples
    --------
    >>> semidistance([[0.0], [3.0]], [[1.0]]), semidistance([[1.0]], [[0.0], [3.0]])
    (2.0, 1.0)
    """
    x, y, space = common_space(a, b, space)
    exact, attained, size = Neighbours(y, space), 0.0, 256
    while size < len(y) // 8 and len(x) > 32:
        subset = y[np.random.default_rng(size).integers(len(y), size=size)]
        bounds = Neighbours(subset, space).distances(x)
        attained = max(attained, exact.distances(x[np.argpartition(-bounds, 32)[:32]]).max())
        x, size = x[bounds > attained], 16 * size
    return float(exact.distances(x).max(initial=attained))


def hausdorff_distance(a: Any, b: Any, space: Space | None = None) -> float:
    """Return the Hausdorff distance: the larger of the two semi-distances."""
    return max(semidistance(a, b, space), semidistance(b, a, space))


def diameter(points: Any, space: Space | None = None) -> float:
    """Return the largest distance between two points of a cloud or an array, exactly."""
    x, _, space = common_space(points, points, space)
    # No pair can beat the best so far unless its distances from a centre add up to more.
    ends = x[np.argmax(space.distance(x, x[0]))]
    other = x[np.argmax(space.distance(x, ends))]
    best = float(space.distance(ends, other))
    radii = space.distance(x, ends + space.difference(other, ends) / 2)
    x, radii = x[np.argsort(-radii)], np.sort(radii)[::-1]
    first = 0
    while first < len(x) and 2 * radii[first] > best:
        last = np.searchsorted(-radii, radii[first] - best)
        rows = x[first : first + max(2**18 // int(last - first), 1)]
        best = max(best, float(space.distance(rows[:, None], x[first:last]).max()))
        first += len(rows)
    return best
