"""Place a crossing inside the step in which it happened."""

from collections.abc import Sequence

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.theory.conditions import Test, Truths
from rds.theory.space import Space
from rds.theory.walls import clipped

#: So many bisections place a crossing to 1e-9 of a step.
_BISECTIONS = 30
#: A chord that ends on a level, by rounding or since that is curved, is made so many times longer.
_EXTENSIONS = 1 + np.array([0, 1e-12, 1e-9, 1e-6, 1e-3, 0.03, 0.3])


@attrs.frozen(eq=False)
class Bisection:
    """The `tests` of some conditions on a `space`, for a run that started at ω's `clock`."""

    space: Space
    tests: Sequence[Test]
    clock: float

    def first_met(self, x: Array, times: Array) -> Indices:
        """Return the number, from 1, of the first condition that each row meets, or else 0."""
        met = np.zeros(len(x), dtype=np.int64)
        for number, test in reversed([*enumerate(self.tests, start=1)]):
            met[test(x, self.clock + times)] = number
        return met

    def placed(
        self, start: Array, start_time: Array, end: Array, end_time: Array, met: Indices
    ) -> tuple[Array, Array, Indices]:
        """Return where and when a condition is first met on each chord, and which one.

        The condition numbered `met` holds at the `end`, or just beyond it. Bisection needs no
        distance to the boundary, and the state that it returns lies on the side where the condition
        holds. An end near which none is found to hold stays as it is.
        """
        chord, duration = self.space.difference(end, start), end_time - start_time
        high = np.full(len(start), np.nan)
        for longer in _EXTENSIONS:
            if not len(rows := np.flatnonzero(np.isnan(high))):
                break
            x, times = (
                start[rows] + longer * chord[rows],
                start_time[rows] + longer * duration[rows],
            )
            high[rows[self._met_on_the_way(x, times) == met[rows]]] = longer
        is_found, low = ~np.isnan(high), np.zeros(len(start))
        high[~is_found] = low[~is_found] = 1
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            x, times = start + middle[:, None] * chord, start_time + middle * duration
            found = self._met_on_the_way(x, times)
            holds = found > 0
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
            met = np.where(holds, found, met)
        inside = self.space.wrap(clipped(self.space, start + high[:, None] * chord))
        return np.where(high[:, None] != 1, inside, end), start_time + high * duration, met

    def passes_through(
        self, start: Array, start_time: Array, end: Array, end_time: Array
    ) -> Truths:
        """Return which chords, made twice as long, would end where no condition holds."""
        further = start + 2 * self.space.difference(end, start)
        return np.asarray(self._met_on_the_way(further, 2 * end_time - start_time) == 0)

    def _met_on_the_way(self, x: Array, times: Array) -> Indices:
        x = clipped(self.space, x)
        found = self.first_met(x, times)
        if not any(self.space.periods):
            return found
        # As in the watch, an angle that crosses the seam is seen on both sides of it.
        return np.where(found, found, self.first_met(self.space.wrap(x), times))
