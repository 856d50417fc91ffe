"""Whether a step resolves a system: its motion must be gradual, and agree with a finer step's.

Each coordinate is judged against its own spread, so no unit matters.
"""

import numpy as np

from rds._support.checks import Array
from rds.estimation.scales.cloud import Cloud, Course, nearly_all, rounding_of, spread_of

#: A trial takes so many steps, and the finer run cuts each into so many parts.
STEPS, PARTS = 16, 5
#: A step may move a coordinate by this share of its spread. For Brownian motion the share is 0.5
#: at any step, and it is 1.1 if each step forgets the one before.
_LARGEST_MOVE = 0.75
#: The first step may cover this share of all the way, as a fall into an absorbing wall does not.
_LARGEST_FIRST_MOVE = 0.7
#: Three in four paths must end within this share of the spread from their finer runs. In a few of
#: many coordinates the share may be the second.
_USUAL_ERROR, _LARGEST_ERROR = 0.25, 3.0
#: A tangent vector may change by this share in one step, and differ by this one at the end.
_LARGEST_TURN, _VECTOR_ERROR = 0.5, 0.15


def trial(
    cloud: Cloud, x: Array, vectors: Array, clock: float, step: float, spread: Array | float
) -> Course | None:
    """Return the course of a few steps from the states `x`, if they resolve the system.

    The features are known to have that `spread` at least. If the system has no finer step, or
    `step` is a multiple of its own, only the motion is judged.
    """
    if (coarse := cloud.follow(x, vectors, clock, step, step, STEPS)) is None:
        return None
    fine = None
    if cloud.cocycle_at(step).step == step:
        start = np.ceil(clock / step - 1e-6) * step
        fine = cloud.follow(x, vectors, start, step / PARTS, step / PARTS, STEPS * PARTS)
    reference, parts = (coarse, 1) if fine is None else (fine, PARTS)
    # Exits end a trial early, unless the paths have had longer to leave already.
    if (coarse.has_diverged & ~reference.has_diverged).any() or reference.has_diverged.mean() > 0.5:
        return None
    if reference.has_left.mean() > 0.5 and STEPS * step > clock:
        return None
    if not (rows := coarse.goes_on & reference.goes_on).any():
        return coarse if reference.has_left.all() else None
    # An exact flow wipes tangent vectors out by underflow, where a scheme needs a wall or a reset.
    if cloud.phi.step is None and vectors.any() and not coarse.vectors[0].any():
        return None
    # Paths at rest, as on an absorbing wall, would outvote the others.
    moves = (reference.features[1:] != reference.features[0]).any(axis=(0, 2))
    rows = rows & moves if (rows & moves).any() else rows
    features = reference.features[:, rows]
    spread = np.maximum(spread, spread_of(features)) + rounding_of(features) + 1e-300
    errors = np.quantile(np.abs(coarse.features[-1, rows] - features[-1]), 0.75, axis=0) / spread
    is_accurate = nearly_all(errors) <= _USUAL_ERROR and errors.max() <= _LARGEST_ERROR
    carries = _carries(vectors[rows], *(v[rows] for v in (*coarse.vectors, reference.vectors[1])))
    return coarse if is_accurate and carries and _is_gradual(features, parts, spread) else None


def _is_gradual(features: Array, parts: int, spread: Array) -> bool:
    """Return whether a step, of so many looks, is a small part of the motion."""
    # An angle may turn by whole periods in one step, but not in each of its parts too.
    moves = [np.abs(features[lag:] - features[:-lag]).mean(axis=(0, 1)) for lag in (1, parts)]
    way = np.maximum(np.ptp(features, axis=0).mean(axis=0), 2 * spread)
    first = np.abs(features[parts] - features[0]).mean(axis=0) / way
    is_slow = nearly_all(np.max(moves, axis=0) / spread) <= _LARGEST_MOVE
    return is_slow and nearly_all(first) <= _LARGEST_FIRST_MOVE


def _carries(start: Array, first: Array, last: Array, reference: Array) -> bool:
    """Return whether tangent vectors change gradually, and end like those of the finer run."""
    # A wall may wipe a vector out in any step.
    if not (rows := first.any(axis=(1, 2))).any():
        return True
    start, first, last, reference = (each[rows] for each in (start, first, last, reference))
    turns, gaps, sizes = (
        np.linalg.norm(each, axis=(1, 2)) for each in (first - start, last - reference, reference)
    )
    is_gradual = np.median(turns / np.linalg.norm(start, axis=(1, 2))) <= _LARGEST_TURN
    return bool(is_gradual and np.mean(gaps <= _VECTOR_ERROR * sizes) >= 0.75)
