"""Say why a state became infinite or NaN, and what to do about it."""

import numpy as np

from rds.checks import Array
from rds.errors import DivergenceError

#: A state that was beyond this had blown up, rather than left the domain of a function.
_HUGE = 1e10


def explain_divergence(point: int, time: float, last: Array) -> DivergenceError:
    """Return the error for a `point` that was at `last` one step before it failed at `time`."""
    if np.abs(last).max() > _HUGE:
        remedy = (
            "Either the solution blows up, or the step is too large: try a smaller dt, or "
            "scheme='tamed' for a superlinear drift and scheme='implicit' for a stiff one."
        )
    else:
        remedy = (
            "It has probably left the domain of a root, a logarithm or a division: guard it, "
            "as in np.sqrt(np.maximum(x, 0)), or try a smaller dt."
        )
    shown = np.array2string(last, precision=4, threshold=8)
    return DivergenceError(
        f"Point {point} became infinite or NaN at t={time:.6g}, one step after it was at "
        f"{shown}. {remedy}",
        time,
        point,
    )
