"""Find how long a pullback must be."""

import numpy as np

from rds import progress
from rds.analysis.sampling import mean_and_error
from rds.checks import Array
from rds.errors import warn
from rds.theory.cocycle import Cocycle
from rds.theory.distances import nearest_distances
from rds.theory.noise import Sample
from rds.theory.sets import Box, corners
from rds.theory.space import Space
from rds.theory.time import nearest_time

_DOUBLINGS = 8
#: A cloud that collapses has no floor. It has settled once it is this small beside its box.
_COLLAPSED = 1e-6


def settling_time(
    phi: Cocycle, omega: Sample, box: Box, points: int, seed: int
) -> tuple[float, bool]:
    """Double the time until the cloud is that of half the time, and that of a larger box.

    The larger box shows a system that is merely slow, and a part of the attractor that is missed.
    """
    space, (low, high) = phi.space, corners(box, phi.space)
    size = float(np.linalg.norm(high - low)) or 1.0
    reach = np.where(space.periods, np.divide(space.periods, 2), 1.5 * (high - low))
    larger = Box((low + high) / 2 - reach, (low + high) / 2 + reach)
    starts, far = (
        np.split(box.sample(space, 2 * points, seed), 2),
        larger.sample(space, points, seed),
    )
    time = nearest_time(max(min(8, 1e5 * (phi.dt or phi.step or 1)), 16 * (phi.dt or 0)), phi.dt)
    with progress.Task("Finding the time", None):
        cloud = phi.pullback(time, omega, starts[0])
        for _ in range(_DOUBLINGS):
            time, earlier = 2 * time, cloud
            cloud, other = (phi.pullback(time, omega, start) for start in starts)
            spacing = nearest_distances(cloud, other, space)
            floor = 1.1 * _mean(spacing, 3) + _COLLAPSED * size
            pairs = (earlier, other), (other, earlier)
            change = max(_mean(nearest_distances(*pair, space), -3) for pair in pairs)
            # The step may be too large for the larger box. Points that stay finite still tell.
            run = phi.start_run(phi.base.shift(-time, omega), far).allow_divergence()
            run.advance(time)
            arrived = np.vstack([run.states[np.abs(run.states).max(axis=1) < 1e100], other[:2]])
            gaps = nearest_distances(arrived, other, space)
            # A missed part may draw few points, so the farthest ones count, not only the mean.
            stray = np.quantile(gaps, 0.995) > 3 * spacing.max() + _COLLAPSED * size
            missed = gaps.max() if stray or _mean(gaps, -3) > floor else 0
            if change <= floor and not missed:
                break
    if change > floor:
        warn(
            f"The pullback has not converged by time={time:g}: "
            f"the cloud still moves by {change:.2g} "
            f"when the time is doubled, and sampling explains {floor:.2g}. There may be no "
            "attractor, or a slow approach: pass a longer `time`."
        )
    elif missed:
        warn(
            f"The initial box is too small, or time={time:g} too short: points from a box three "
            f"times as large end up to {missed:.2g} away from this cloud. Enlarge the box."
        )
    else:
        warn_if_outside(cloud, box, space)
    return time, change <= floor and not missed


def _mean(distances: Array, errors: float) -> float:
    """Return the mean of `distances`, plus so many standard `errors`."""
    mean, error = mean_and_error(distances)
    return float(mean + errors * error)


def warn_if_outside(points: Array, box: Box, space: Space) -> None:
    """Warn if the attractor that was found does not lie in the box that it was sought from."""
    low, high = corners(box, space)
    beyond = np.abs(space.difference(points, (low + high) / 2)) - (high - low) / 2
    if (excess := beyond.max(axis=0)).max() > _COLLAPSED * (np.linalg.norm(high - low) or 1):
        axis = int(np.argmax(excess))
        warn(
            f"The initial box is too small to hold the attractor, whose {space.names[axis]} spans "
            f"[{points[:, axis].min():.3g}, {points[:, axis].max():.3g}]. A part may be missing: "
            "enlarge the box."
        )
