"""Brownian paths in another unit of time: W(t) = √u B(t/u), for the tree's B and a unit u.

A step such as 2π/1000 is a decimal fraction of its unit only up to rounding. So t/u is rounded to a
fine grid, on which the multiples of that step are exact decimals, and thus cheap.
"""

import math

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.noise.keyed import Keys
from rds.theory.time import SECOND, to_ticks

#: A unit has so many cells of the grid, and each is so many of the tree's ticks.
_CELLS = 10**8
_CELL = SECOND // _CELLS
#: The shortest step, in units. The grid then moves no time by more than 0.5% of a step.
SHORTEST_STEP = 1e-6


@attrs.frozen
class Brownian:
    """The Brownian paths of some `keys`, in a `unit`. Its methods take times in ticks."""

    keys: Keys
    unit: float

    def values(self, times: Indices) -> Array:
        """Return W at a row of seconds and a row of ticks: shape (times, keys)."""
        from rds.noise import bridge

        if self.unit == 1:
            return np.asarray(bridge.values(self.keys, times))
        return self._at([seconds * SECOND + ticks for seconds, ticks in times.T.tolist()])

    def increments(self, start: int, step: int, out: Array) -> Array:
        """Write and return the increments over consecutive steps, a row for each."""
        from rds.noise import bridge

        if self.unit == 1:
            return np.asarray(bridge.increments(self.keys, start, step, len(out), out))
        if (even := in_tree(self.unit, start, step, len(out))) is None:
            path = self._at([start + index * step for index in range(len(out) + 1)])
            return np.subtract(path[1:], path[:-1], out=out)
        bridge.increments(self.keys, *even, len(out), out)
        return np.multiply(out, math.sqrt(self.unit), out=out)

    def areas(self, start: int, step: int, count: int) -> Array:
        """Return ∫ (W(s) − W(t)) ds over each of `count` steps."""
        from rds.noise import bridge

        if (even := in_tree(self.unit, start, step, count)) is not None:
            return np.asarray(self.unit**1.5 * bridge.areas(self.keys, *even, count))
        if count == 1:
            # This is a flow's partial step, so short that it lies within one cell of the grid.
            return np.zeros((1, len(self.keys)))
        return np.concatenate([self.areas(start + i * step, step, 1) for i in range(count)])

    def _at(self, ticks: list[int]) -> Array:
        from rds.noise import bridge

        own = [_tick_in_tree(self.unit, tick) for tick in ticks]
        bridge.check_range(min(own) // SECOND, max(own) // SECOND)
        times = np.array([divmod(tick, SECOND) for tick in own], dtype=np.int64).T
        return np.asarray(math.sqrt(self.unit) * bridge.values(self.keys, times))


def in_tree(unit: float, start: int, step: int, count: int) -> tuple[int, int] | None:
    """Return the start and the length of `count` steps in the tree, if they are all equal there."""
    if unit == 1:
        return start, step
    first, last = _tick_in_tree(unit, start), _tick_in_tree(unit, start + count * step)
    # What rounding moves a time by is linear along the steps, so it is enough to test the ends.
    length, rest = divmod(last - first, count)
    return (first, length) if length and rest == 0 and length % _CELL == 0 else None


def _tick_in_tree(unit: float, tick: int) -> int:
    whole = to_ticks(unit)
    return (2 * tick * _CELLS + whole) // (2 * whole) * _CELL
