"""The few points onto which a cloud has collapsed, and whether they stay apart for good.

A rare excursion of the noise may yet join them, and no finite run shows that by waiting. But three
causes keep clusters apart for good, and can be seen in a short one: a boundary that the noise does
not move, a symmetry of the cocycle, and a bound on the noise.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.sizes import LARGE
from rds.diagnostics.reach import are_out_of_reach
from rds.diagnostics.trials import OTHER_SEED, are_noisy, system_may_fail, trial
from rds.estimation.doubts import Doubt
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.sets import Box, corners
from rds.theory.space import Space
from rds.theory.time import nearest_time

#: Points count as one if they are this close, as a share of the box that they came from.
_COLLAPSED = 1e-6
_MOST_CLUSTERS = 100
#: A cluster holds at least so many points on average.
_LEAST_MEAN_SIZE = 4
#: Clusters lie at least so many radii apart. Closer ones are slices of one continuous cloud.
_LEAST_GAP = 4
#: A boundary is looked for under so many other noise paths.
_OTHER_PATHS = 16
#: Derivatives are compared over so many steps. The short one shows stiff directions too.
_COMPARED_STEPS = (4, 64)
#: What stands for the step of a cocycle that has none, as a share of the time.
_NOMINAL_STEP = 1e-3
#: Mirror images stretch alike, to this share of what another noise path changes.
_ALIKE = 1e-4
#: A cluster with less than this share of the points may be on its way to another.
_LEAST_SHARE = 0.02
#: A boundary is bracketed by so many rounds of so many points, to 1e-9 of the states' distance.
_ROUNDS, _POINTS_A_ROUND = 6, 32
#: Points so close to a boundary need this many times longer to leave it than others to settle.
_ESCAPE_FACTOR = 4
#: A boundary is fixed if the bracket opens under this share of the other noise paths.
_LEAST_OPENED = 7 / 8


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


def stay_apart(phi: Cocycle, omega: Sample, centres: Array, time: float) -> bool:
    """Return whether there is a cause for each two `centres`, which settled in `time`, to do so."""
    with trial():
        others = phi.base.samples(_OTHER_PATHS, OTHER_SEED)
        if not are_noisy(phi, centres, time).any() or are_out_of_reach(phi, centres):
            return True
        return all(
            _are_mirror_images(phi, pair, time)
            or have_fixed_boundary(phi, omega, others, pair, time)
            for pair in map(np.array, itertools.combinations(centres, 2))
        )
    return False


def _are_mirror_images(phi: Cocycle, pair: Array, time: float) -> bool:
    """Return whether two points have the same `_invariants` for every ω."""
    unit = phi.dt or phi.step or _NOMINAL_STEP * time
    others = phi.base.samples(2, OTHER_SEED)
    # This is a trial of its own, since a pullback does not need the cocycle to have a derivative.
    with trial():
        for steps in _COMPARED_STEPS:
            t = nearest_time(steps * unit, phi.dt)
            values = [_invariants(phi, t, other, pair) for other in others]
            of_paths, of_points = (np.abs(np.diff(values, axis=axis)).max() for axis in (0, 1))
            if not of_points < _ALIKE * of_paths:
                return False
        return True
    return False


def _invariants(phi: Cocycle, t: float, omega: Sample, pair: Array) -> Array:
    """Return numbers for each of two points that a symmetry of φ(t, ω) leaves as they are.

    They are the singular values of the derivative. A large system cannot afford those, and takes
    the sorted sizes of the image's coordinates, which any change of their order or signs keeps.
    """
    with system_may_fail():
        if phi.space.dim > LARGE:
            return np.sort(np.abs(phi(t, omega, pair)))
        return np.asarray(np.linalg.svd(phi.jacobian(t, omega, pair), compute_uv=False))


def metastable(count: int, time: float) -> Doubt:
    """Return the doubt about `count` clusters that are still apart after `time`."""
    cause = f"{count} clusters, perhaps metastable"
    return Doubt(
        cause,
        f"After time={time:g} the points form {cause}: no symmetry, fixed boundary or bound on "
        "the noise was found that keeps them apart, so a rare excursion of the noise may join "
        "them. Try a much longer `time` on a few points.",
    )


def cluster_doubts(
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> list[Doubt]:
    """Return a doubt if `cloud` has gathered, within `radius`, in clusters that may yet merge."""
    clusters = find_clusters(cloud, phi.space, radius)
    if clusters is None or not len(cloud):
        return []
    centres = cloud[clusters.rows[clusters.shares >= _LEAST_SHARE]]
    if len(centres) < 2 or stay_apart(phi, omega, centres, time):
        return []
    return [metastable(len(centres), time)]


def have_fixed_boundary(
    phi: Cocycle, omega: Sample, others: Samples, pair: Array, time: float
) -> bool:
    """Bracket the boundary between a `pair` of states under ω, and look for it under `others`.

    States settle on either side of it within `time`.
    """
    space, longer = phi.space, _ESCAPE_FACTOR * time
    left, right = pair
    for _ in range(_ROUNDS):
        line = left + np.linspace(0, 1, _POINTS_A_ROUND)[:, None] * space.difference(right, left)
        with system_may_fail():
            line = phi.admissible_starts(omega, line)
            images = phi(longer, omega, line)
        widest = int(np.argmax(space.distance(images[:-1], images[1:])))
        left, right = line[widest], line[widest + 1]
    with system_may_fail():
        ends = phi(longer, others, left), phi(longer, others, right)
    gaps = space.distance(*ends)
    return bool(np.mean(gaps > space.distance(left, right)) >= _LEAST_OPENED)
