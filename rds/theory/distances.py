"""Distances between sets of states."""

import math
from typing import Any

import numpy as np

from rds import checks
from rds.checks import Array
from rds.theory.sets import PointSet
from rds.theory.space import Space, as_states, euclidean
from rds.threads import thread_count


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

    def nearest(self, x: Array) -> Array:
        """Return the point of the set that is nearest to each row of `x`."""
        _, found = self.tree.query(self.placed(x), workers=thread_count() if len(x) > 64 else 1)
        # The tree finds no neighbour where a squared distance overflows.
        if (found == len(self._points)).any():
            raise ValueError("The sets are too far apart to measure. Rescale the coordinates.")
        return np.asarray(self._points[found])

    def distances(self, x: Array) -> Array:
        """Return the distance from each row of `x` to the set."""
        return self._space.distance(x, self.nearest(x))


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
        farthest = x[np.argpartition(-bounds, 32)[:32]]
        witnesses = exact.nearest(farthest)
        attained = max(attained, space.distance(farthest, witnesses).max())
        # If `a` has collapsed too, these true neighbours bound it far better than any subset.
        x, size = x[bounds > attained], 16 * size
        x = x[Neighbours(witnesses, space).distances(x) > attained * (1 + 1e-15)]
    return float(exact.distances(x).max(initial=attained))


def hausdorff_distance(a: Any, b: Any, space: Space | None = None) -> float:
    """Return the Hausdorff distance: the larger of the two semi-distances."""
    return max(semidistance(a, b, space), semidistance(b, a, space))


def diameter(points: Any, space: Space | None = None) -> float:
    """Return the largest distance between two points of a cloud or an array.

    It is exact for up to 5,000 points, and at most 0.01% low for more.
    """
    x, _, space = common_space(points, points, space)
    x, slack = x[Neighbours(x, space).tree.indices], 1 + 1e-4 * (len(x) > 5000)
    # In the tree's order, runs of points are close together. A run is bounded by a ball.
    sizes = [4**power for power in range(math.ceil(math.log(len(x), 4)) + 1)]
    centres = [x[np.minimum(np.arange(0, len(x), size) + size // 2, len(x) - 1)] for size in sizes]
    radii = [
        np.maximum.reduceat(
            space.distance(x, at[np.arange(len(x)) // size]), range(0, len(x), size)
        )
        for size, at in zip(sizes, centres, strict=True)
    ]
    best, stack = 0.0, [(len(sizes) - 1, np.zeros((1, 2), dtype=int))]
    while stack:
        level, pairs = stack.pop()
        gaps = space.distance(*centres[level][pairs.T])
        best = max(best, float(gaps.max(initial=0)))
        pairs = pairs[gaps + radii[level][pairs].sum(axis=1) > best * slack]
        if len(pairs):
            pairs = (4 * pairs[:, None] + np.indices((4, 4)).reshape(2, -1).T).reshape(-1, 2)
            pairs = pairs[(pairs[:, 0] <= pairs[:, 1]) & (pairs[:, 1] < len(centres[level - 1]))]
            stack += [(level - 1, part) for part in np.array_split(pairs, len(pairs) // 2**17 + 1)]
    return best
