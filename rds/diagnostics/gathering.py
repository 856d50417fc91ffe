"""Tangent vectors that are still gathering on a few coordinates.

Among many exponents that are nearly equal, a vector's length is for a long time a mean over all
their directions. It then grows at the rate of a moment, and no gap or drift gives that away. But an
exponent does not depend on the norm, while this rate does. If the directions grow independently,
the rate in the 1-norm lies halfway between that in the 2-norm and the exponent.
"""

import numpy as np

from rds._support.checks import Array
from rds.estimation.sampling import Bias, mean_and_error
from rds.theory.state import RunState

#: A width that falls by less than this has settled, but for the last of its transient.
_SETTLED = 0.01


class Gathering:
    """Follows the logarithm of the 1-norm of unit tangent vectors, from a `state` on."""

    def __init__(self, state: RunState) -> None:
        self._start, self._first = state.time, _widths(state)
        self._length = 0.0
        #: At each look, how far each vector's width has fallen, as a mean over the paths.
        self._falls: list[Bias] = []

    def look(self, state: RunState) -> None:
        """Note the vectors of a later `state`."""
        fall, noise = mean_and_error(self._first - _widths(state))
        self._falls.append(Bias(fall, np.nan_to_num(noise)))
        self._length = state.time - self._start

    def bias(self) -> Array:
        """Return the size of the bias in each vector's mean rate of growth since the start."""
        # A vector that only turns gets as wide again as it was.
        later = self._falls[len(self._falls) // 2 :]
        has_gathered = np.all([fall.clear() > _SETTLED for fall in later], axis=0)
        return np.where(has_gathered, 2 * self._falls[-1].value / self._length, 0.0)


def _widths(state: RunState) -> Array:
    """Return ln(‖v‖₁ / ‖v‖₂) for each path and vector."""
    with np.errstate(all="ignore"):
        widths = np.linalg.norm(state.frames, 1, axis=2) / np.linalg.norm(state.frames, axis=2)
        return np.asarray(np.nan_to_num(np.log(widths)))
