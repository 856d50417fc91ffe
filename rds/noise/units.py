"""Other units of time for the Brownian tree, whose cells are decimal.

In a unit u the time t is t/u in the tree. A step such as 2π/1000 is a decimal fraction of its unit
only up to rounding. So t/u is rounded to a fine grid, on which the multiples of that step are exact
decimals, and thus cheap.
"""

import attrs
import numpy as np

from rds._support.checks import Indices
from rds.theory.time import SECOND, joined_ticks, to_ticks

#: A cell of the grid, in the tree's ticks. An exact unit can afford longer ones, on which the
#: multiples of a step stay for longer.
_CELL, _CELL_IF_EXACT = SECOND // 10**8, SECOND // 10**6
#: Rounding moves a multiple of a step by less than one part in so many.
_PRECISION = 10**12


@attrs.frozen
class Unit:
    """A unit of time of some `length`. Its methods take times in ticks."""

    length: float = 1.0
    #: Whether a time moves to the grid only from within rounding of it, so that any step will do.
    is_exact: bool = False

    @property
    def _cell(self) -> int:
        return _CELL_IF_EXACT if self.is_exact else _CELL

    def tick(self, tick: int) -> int:
        """Return a time in the tree."""
        exact = tick * SECOND // to_ticks(self.length)
        rounded = (exact + self._cell // 2) // self._cell * self._cell
        is_off_grid = abs(rounded - exact) * _PRECISION > abs(exact)
        return exact if self.is_exact and is_off_grid else rounded

    def times(self, times: Indices) -> Indices:
        """Return a row of seconds and a row of ticks as they are in the tree."""
        from rds.noise import bridge

        if self.length == 1:
            return times
        own = [*map(self.tick, joined_ticks(times))]
        bridge.check_range(min(own, default=0) // SECOND, max(own, default=0) // SECOND)
        return np.array([divmod(tick, SECOND) for tick in own], dtype=np.int64).reshape(-1, 2).T

    def steps(self, start: int, step: int, count: int) -> tuple[int, int] | None:
        """Return the start and the length of `count` steps in the tree, if they are equal there."""
        if self.length == 1:
            return start, step
        first, last = self.tick(start), self.tick(start + count * step)
        # What rounding moves a time by is linear along the steps, so it is enough to test the ends.
        length, rest = divmod(last - first, count)
        is_even = count == 1 or rest == first % self._cell == length % self._cell == 0
        return (first, length) if length and is_even else None
