"""Whether clusters stay apart for good, or only until a rare excursion of the noise joins them.

No finite run shows that by waiting. But two causes keep clusters apart for good, and both can be
seen in a short one: a boundary that the noise does not move, and a symmetry of the cocycle.
"""

import itertools

import numpy as np

from rds._support.checks import Array
from rds._support.sizes import LARGE
from rds.analysis.attractors.clusters import find_clusters
from rds.analysis.attractors.contraction import OTHER_SEED, is_noisy
from rds.diagnostics.boundaries import have_fixed_boundary
from rds.estimation.doubts import Doubt
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.time import nearest_time

#: A boundary is looked for under so many other noise paths.
_OTHER_PATHS = 16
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
    others = phi.base.samples(_OTHER_PATHS, OTHER_SEED)
    try:
        with np.errstate(all="ignore"):
            return not is_noisy(phi, centres, time) or all(
                _are_mirror_images(phi, pair, time)
                or have_fixed_boundary(phi, omega, others, pair, time)
                for pair in map(np.array, itertools.combinations(centres, 2))
            )
    except (ArithmeticError, ValueError):
        # The states between two clusters need not be ones that the cocycle can move.
        return False


def _are_mirror_images(phi: Cocycle, pair: Array, time: float) -> bool:
    """Return whether two points have the same `_invariants` for every ω."""
    unit = phi.dt or phi.step or _NOMINAL_STEP * time
    others = phi.base.samples(2, OTHER_SEED)
    for steps in _COMPARED_STEPS:
        t = nearest_time(steps * unit, phi.dt)
        try:
            values = [_invariants(phi, t, others[path], pair) for path in range(len(others))]
        except (NotImplementedError, TypeError, ValueError):
            # A pullback does not need the cocycle to have a derivative.
            return False
        between_paths, between_points = (np.abs(np.diff(values, axis=a)).max() for a in (0, 1))
        if not between_points < _ALIKE * between_paths:
            return False
    return True


def _invariants(phi: Cocycle, t: float, omega: Sample, pair: Array) -> Array:
    """Return numbers for each of two points that a symmetry of φ(t, ω) leaves as they are.

    They are the singular values of the derivative. A large system cannot afford those, and takes
    the sorted sizes of the image's coordinates, which any change of their order or signs keeps.
    """
    if phi.space.dim > LARGE:
        return np.sort(np.abs(phi(t, omega, pair)))
    return np.asarray(np.linalg.svd(phi.jacobian(t, omega, pair), compute_uv=False))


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
    phi: Cocycle, omega: Sample, cloud: Array, radius: Array, time: float
) -> list[Doubt]:
    """Return a doubt if `cloud` has gathered, within `radius`, in clusters that may yet merge."""
    clusters = find_clusters(cloud, phi.space, radius)
    if clusters is None:
        return []
    centres = cloud[clusters.rows[clusters.shares >= _STRAGGLERS]]
    if len(centres) < 2 or stay_apart(phi, omega, centres, time):
        return []
    return [metastable(len(centres), time)]
