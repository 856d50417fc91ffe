"""Whether the box from which an attractor is sought misses a part, which a larger box finds."""

from collections.abc import Callable

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.metastability import cluster_doubts, collapsed_radius
from rds.diagnostics.trials import system_may_fail, trial
from rds.estimation.doubts import Doubt
from rds.theory.cocycle import Cocycle
from rds.theory.distances import semidistance
from rds.theory.noise import Sample
from rds.theory.sets import Box, corners
from rds.theory.space import Space, clipped
from rds.work.moves import move

TOO_SMALL = "the box may be too small"
#: A point beyond this is on its way to infinity.
_ESCAPED = 1e100
#: So many points of a larger box check a cover, and must end within so many diagonals of a box.
_PROBES, _PROBE_DIAGONALS = 512, 2
#: A cover that reaches outside its box is compared with that of a box so many times as large as
#: both. They agree if they are within so many diagonals of the coarser one's boxes.
_SECOND_BOX, _COVER_DIAGONALS = 1.25, 3


def _excess(points: Array, box: Box, space: Space) -> Array:
    """Return how far each of `points` is outside `box` in each coordinate: negative if inside."""
    low, high = corners(box, space)
    return np.abs(space.difference(points, (low + high) / 2)) - (high - low) / 2


def _reaches_outside(points: Array, box: Box, space: Space) -> bool:
    """Return whether any of `points` is outside `box`."""
    return bool((_excess(points, box, space) > collapsed_radius(box, space)).any())


def _larger_box(box: Box, found: Array, space: Space, factor: float = 3) -> Box:
    """Return a box `factor` times as large, and all the way round each circle.

    If the points that were `found` reach outside `box`, it says little of the system's scale. It
    is then first stretched to hold them and the origin.
    """
    low, high = corners(box, space)
    if _reaches_outside(found, box, space):
        held = np.vstack([low, high, found, clipped(space, np.zeros(space.dim))])
        low, high = held.min(axis=0), held.max(axis=0)
    reach = np.where(space.periods, np.divide(space.periods, 2), factor * (high - low) / 2)
    return Box((low + high) / 2 - reach, (low + high) / 2 + reach)


def from_a_larger_box(
    phi: Cocycle, omega: Sample, box: Box, found: Array, time: float, points: int, seed: int = 0
) -> Array:
    """Pull back so many `points` from around `box` and what was `found` from it.

    Return those that stay finite, since the step may be too large for some. There are none if the
    cocycle is not defined so far out.
    """
    starts = _larger_box(box, found, phi.space).sample(phi.space, points, seed)
    earlier = phi.base.shift(-time, omega)
    with trial():
        with system_may_fail():
            run = phi.start_run(earlier, phi.admissible_starts(earlier, starts)).allow_divergence()
            move.advance_cloud(run, time)
            ends = run.states
        return np.asarray(ends[np.abs(ends).max(axis=1) < _ESCAPED])
    return starts[:0]


def cover_doubts(
    phi: Cocycle,
    omega: Sample,
    box: Box,
    time: float,
    found: tuple[Array, Array],
    cover: Callable[[Box], tuple[Array, Array]],
) -> list[Doubt]:
    """Return what speaks against the centres and sides that `cover` has `found` from `box`."""
    space, centres, diagonal = phi.space, found[0], float(np.linalg.norm(found[1]))

    def is_whole() -> bool:
        """Return whether a box that holds the cover gives no more. Points miss unstable parts."""
        second = _larger_box(box, centres, space, _SECOND_BOX)
        with trial():
            with system_may_fail():
                wider, sides = cover(second)
            gap = semidistance(wider, centres, space)
            return bool(gap <= _COVER_DIAGONALS * np.linalg.norm(sides))
        return False

    probes = from_a_larger_box(phi, omega, box, centres, time, _PROBES)
    distance = semidistance(probes, centres, space) if len(probes) else 0.0
    missed = distance > _PROBE_DIAGONALS * diagonal
    if _reaches_outside(centres, box, space) and (missed or not is_whole()):
        return [_outside_box(centres, box, space)]
    if missed:
        return [missed_part(distance, time)]
    return cluster_doubts(phi, omega, probes, np.full(space.dim, diagonal), time)


def missed_part(distance: float, time: float) -> Doubt:
    """Return the doubt about a set from which points of a larger box end at that `distance`."""
    return Doubt(
        TOO_SMALL,
        f"The initial box is too small, or time={time:g} too short: points from a larger box end "
        f"up to {distance:.2g} away from this set. Enlarge the box, or pass a longer `time`.",
    )


def _outside_box(points: Array, box: Box, space: Space) -> Doubt:
    """Return the doubt about an attractor whose `points` the box does not hold."""
    axis = int(np.argmax(_excess(points, box, space).max(axis=0)))
    return Doubt(
        TOO_SMALL,
        f"The initial box is too small to hold the attractor, whose {space.names[axis]} spans "
        f"[{points[:, axis].min():.3g}, {points[:, axis].max():.3g}]. A part may be missing: "
        "enlarge the box.",
    )
