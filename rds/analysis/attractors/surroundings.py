"""What lies beyond the box from which an attractor is sought."""

import numpy as np

from rds._support.checks import Array
from rds.analysis.attractors.clusters import collapsed_radius
from rds.estimation.doubts import Doubt
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.sets import Box, corners
from rds.theory.space import Space
from rds.theory.walls import clipped
from rds.work.moves import move

TOO_SMALL = "the box may be too small"
#: A point beyond this is on its way to infinity.
_ESCAPED = 1e100


def excess(points: Array, box: Box, space: Space) -> Array:
    """Return how far each of `points` is outside `box` in each coordinate: negative if inside."""
    low, high = corners(box, space)
    return np.abs(space.difference(points, (low + high) / 2)) - (high - low) / 2


def reaches_outside(points: Array, box: Box, space: Space) -> bool:
    """Return whether any of `points` is outside `box`."""
    return bool((excess(points, box, space) > collapsed_radius(box, space)).any())


def larger_box(box: Box, found: Array, space: Space, factor: float = 3) -> Box:
    """Return a box `factor` times as large, and all the way round each circle.

    If the points that were `found` reach outside `box`, it says little of the system's scale. It
    is then first stretched to hold them and the origin.
    """
    low, high = corners(box, space)
    if reaches_outside(found, box, space):
        held = np.vstack([low, high, found, clipped(space, np.zeros(space.dim))])
        low, high = held.min(axis=0), held.max(axis=0)
    reach = np.where(space.periods, np.divide(space.periods, 2), factor * (high - low) / 2)
    return Box((low + high) / 2 - reach, (low + high) / 2 + reach)


def finite_pullback(phi: Cocycle, time: float, omega: Sample, x: Array) -> Array:
    """Pull back `x` and return the points that stay finite. The step may be too large for some."""
    earlier = phi.base.shift(-time, omega)
    run = phi.start_run(earlier, phi.admissible_starts(earlier, x)).allow_divergence()
    move.advance_cloud(run, time)
    return np.asarray(run.states[np.abs(run.states).max(axis=1) < _ESCAPED])


def missed_part(distance: float, time: float) -> Doubt:
    """Return the doubt about a set from which points of a larger box end at that `distance`."""
    return Doubt(
        TOO_SMALL,
        f"The initial box is too small, or time={time:g} too short: points from a larger box end "
        f"up to {distance:.2g} away from this set. Enlarge the box, or pass a longer `time`.",
    )


def outside_box(points: Array, box: Box, space: Space) -> Doubt:
    """Return the doubt about an attractor whose `points` the box does not hold."""
    axis = int(np.argmax(excess(points, box, space).max(axis=0)))
    return Doubt(
        TOO_SMALL,
        f"The initial box is too small to hold the attractor, whose {space.names[axis]} spans "
        f"[{points[:, axis].min():.3g}, {points[:, axis].max():.3g}]. A part may be missing: "
        "enlarge the box.",
    )
