"""Tangent vectors that are still gathering on a few coordinates.

Among many exponents that are nearly equal, a vector's length is for a long time a mean over all
their directions. It then grows at the rate of a moment, and no gap or drift gives that away. But an
exponent does not depend on the norm, while this rate does. If the directions grow independently,
the rate in the 1-norm lies halfway between that in the 2-norm and the exponent.
"""

import numpy as np

from rds._support.checks import Array
from rds.estimation.sampling import Bias, mean_and_error

#: A width that falls by less than this has settled, but for the last of its transient.
_SETTLED = 0.01


def widths(frames: Array) -> Array:
    """Return ln ‖v‖₁ for each path and unit vector."""
    return np.asarray(np.log(np.maximum(np.abs(frames).sum(axis=2), 1)))


def gathering_bias(falls: Array, time: float) -> Array:
    """Return the size of the bias in each vector's mean rate of growth over a `time`.

    `falls` says how far the `widths` fell in each of its batches: (batches, paths, vectors).
    """
    # A vector that only turns gets as wide again as it was.
    fall, noise = mean_and_error(falls.cumsum(axis=0)[len(falls) // 2 :].swapaxes(0, 1))
    has_gathered = (Bias(fall, np.nan_to_num(noise)).clear() > _SETTLED).all(axis=0)
    return np.where(has_gathered, 2 * fall[-1] / time, 0.0)
