"""The few points onto which a cloud has collapsed."""

from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.theory.sets import Box, corners
from rds.theory.space import Space

#: Points count as one if they are this close, as a share of the box that they came from.
_COLLAPSED = 1e-6
_MOST_CLUSTERS = 100
#: A cluster holds at least so many points on average.
_LEAST_MEAN_SIZE = 4
#: Clusters lie at least so many radii apart. Closer ones are slices of one continuous cloud.
_LEAST_GAP = 4


class Clusters(NamedTuple):
    """The row of one point in each cluster, and the share of all the points that it holds."""

    rows: Indices
    shares: Array


def collapsed_radius(box: Box, space: Space) -> Array:
    """Return the half axes of the ellipsoid within which points from `box` count as one.

    Each coordinate is measured by the box's own width in it, so no choice of units matters.
    """
    low, high = corners(box, space)
    widths = np.where(high > low, high - low, (high - low).max() or 1.0)
    return np.asarray(_COLLAPSED * np.sqrt(space.dim) * widths)


def find_clusters(points: Array, space: Space, radius: Array) -> Clusters | None:
    """Return the clusters of that `radius`, or None if the points have not gathered in a few."""
    most = np.clip(len(points) // _LEAST_MEAN_SIZE, 1, _MOST_CLUSTERS)
    left = np.arange(len(points))
    rows: list[int] = []
    sizes: list[int] = []
    while len(left) and len(rows) < most:
        distances = np.linalg.norm(space.difference(points[left], points[left[0]]) / radius, axis=1)
        inside = distances <= 1
        if (distances[~inside] < _LEAST_GAP).any():
            return None
        rows.append(left[0])
        sizes.append(inside.sum())
        left = left[~inside]
    return None if len(left) else Clusters(np.array(rows), np.array(sizes) / len(points))
