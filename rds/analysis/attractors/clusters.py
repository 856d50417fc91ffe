"""The few points onto which a cloud has collapsed."""

from typing import NamedTuple

import numpy as np

from rds.checks import Array, Indices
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


def collapsed_radius(box: Box, space: Space) -> float:
    """Return the distance within which points that came from `box` count as one."""
    low, high = corners(box, space)
    return _COLLAPSED * (float(np.linalg.norm(high - low)) or 1.0)


def find_clusters(points: Array, space: Space, radius: float) -> Clusters | None:
    """Return the clusters of that `radius`, or None if the points have not gathered in a few."""
    most = np.clip(len(points) // _LEAST_MEAN_SIZE, 1, _MOST_CLUSTERS)
    left = np.arange(len(points))
    rows: list[int] = []
    sizes: list[int] = []
    while len(left) and len(rows) < most:
        distances = space.distance(points[left], points[left[0]])
        inside = distances <= radius
        if (distances[~inside] < _LEAST_GAP * radius).any():
            return None
        rows.append(left[0])
        sizes.append(inside.sum())
        left = left[~inside]
    return None if len(left) else Clusters(np.array(rows), np.array(sizes) / len(points))
