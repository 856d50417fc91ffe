"""Whether clusters stay apart for good, or only until a rare excursion of the noise joins them.

No finite run shows that by waiting. But two causes keep clusters apart for good, and both can be
seen in a short one: a boundary that the noise does not move, and a symmetry of the cocycle.
"""

import itertools

import numpy as np

from rds.analysis.attractors.clusters import find_clusters
from rds.analysis.attractors.contraction import OTHER_SEED, is_noisy
from rds.analysis.doubts import Doubt
from rds.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.time import nearest_time

#: A boundary is bracketed by so many rounds of so many points, to 1e-9 of the clusters' distance.
_ROUNDS, _POINTS_A_ROUND = 6, 32
#: Points so close to a boundary need this many times longer to leave it than a cloud to settle.
_ESCAPE_FACTOR = 4
#: A boundary is fixed if the bracket opens under nearly all of so many other noise paths.
_OTHER_PATHS, _LEAST_OPENED = 16, 14
#: Derivatives are compared over so many steps. The short one shows stiff directions too.
_COMPARED_STEPS = (4, 64)
#: What stands for the step of a cocycle that has none, as a share of the time.
_NOMINAL_STEP = 1e-3
#: Mirror images stretch alike, to this share of what another noise path changes.
_ALIKE = 1e-4
#: A cluster with less than this share of the points may be a straggler on its way to another.
_STRAGGLERS = 0.02


def stay_apart(phi: Cocycle, omega: Sample, centres: Array, time: float) -> bool:
    """Return whether there is a cause for each two `centres`, which settled in `time`, to do so."""
    try:
        with np.errstate(all="ignore"):
            return not is_noisy(phi, centres, time) or all(
                _are_mirror_images(phi, pair, time) or _have_fixed_boundary(phi, omega, pair, time)
                for pair in map(np.array, itertools.combinations(centres, 2))
            )
    except (ArithmeticError, ValueError):
        # The states between two clusters need not be ones that the cocycle can move.
        return False


def _are_mirror_images(phi: Cocycle, pair: Array, time: float) -> bool:
    """Return whether the derivatives at two points have the same singular values for every ω."""
    unit = phi.dt or phi.step or _NOMINAL_STEP * time
    others = phi.base.samples(2, OTHER_SEED)
    for steps in _COMPARED_STEPS:
        t = nearest_time(steps * unit, phi.dt)
        try:
            jacobians = [phi.jacobian(t, others[path], pair) for path in range(len(others))]
        except (NotImplementedError, TypeError, ValueError):
            # A pullback does not need the cocycle to have a derivative.
            return False
        values = np.linalg.svd(jacobians, compute_uv=False)
        between_paths, between_points = (np.abs(np.diff(values, axis=a)).max() for a in (0, 1))
        if not between_points < _ALIKE * between_paths:
            return False
    return True


def _have_fixed_boundary(phi: Cocycle, omega: Sample, pair: Array, time: float) -> bool:
    """Bracket the boundary between two points under ω, and see if it is there under other noise."""
    space, longer = phi.space, _ESCAPE_FACTOR * time
    left, right = pair
    for _ in range(_ROUNDS):
        line = left + np.linspace(0, 1, _POINTS_A_ROUND)[:, None] * space.difference(right, left)
        images = phi(longer, omega, line)
        widest = int(np.argmax(space.distance(images[:-1], images[1:])))
        left, right = line[widest], line[widest + 1]
    others = phi.base.samples(_OTHER_PATHS, OTHER_SEED)
    gaps = space.distance(phi(longer, others, left), phi(longer, others, right))
    return bool((gaps > space.distance(left, right)).sum() >= _LEAST_OPENED)


def metastable(count: int, time: float) -> Doubt:
    """Return the doubt about `count` clusters that are still apart after `time`."""
    cause = f"{count} clusters, perhaps metastable"
    return Doubt(
        cause,
        f"After time={time:g} the points form {cause}: no symmetry or fixed boundary was found "
        "that keeps them apart, so a rare excursion of the noise may join them. Try a much longer "
        "`time` on a few points.",
    )


def cluster_doubts(
    phi: Cocycle, omega: Sample, cloud: Array, radius: float, time: float
) -> list[Doubt]:
    """Return a doubt if `cloud` has gathered, within `radius`, in clusters that may yet merge."""
    clusters = find_clusters(cloud, phi.space, radius)
    if clusters is None:
        return []
    centres = cloud[clusters.rows[clusters.shares >= _STRAGGLERS]]
    if len(centres) < 2 or stay_apart(phi, omega, centres, time):
        return []
    return [metastable(len(centres), time)]
