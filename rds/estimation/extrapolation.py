"""Richardson's extrapolation to step zero, for any accumulator."""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.estimation.accumulator import Accumulator, Start
from rds.estimation.doubts import Doubt
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums, Visit
from rds.theory.state import RunState


class Extrapolation(Accumulator):
    """Runs the same paths at their step and at half of it, and removes the leading bias."""

    def __init__(self, start: Start, paths: Paths) -> None:
        self._coarse = start(paths)
        self._fine = start(paths.at_step((paths.phi.step or 0) / 2))
        self.run, self.name = self._coarse.run, self._coarse.name
        self.segments, self.bounded_part = self._coarse.segments, self._coarse.bounded_part
        self._corrections: list[Sums] = []

    @property
    def order(self) -> float:
        return self._coarse.order + 1

    def bias(self) -> Array:
        """Return how far the averages at half the step are from the extrapolated ones."""
        total = np.sum([each.values.mean(axis=0) for each in self._corrections], axis=0)
        return np.asarray(-total / sum(each.weight for each in self._corrections))

    def take_up(self, state: RunState) -> None:
        self._coarse.take_up(state)
        self._fine.take_up(state)

    def plan(self, start: float, length: float) -> None:
        self._coarse.plan(start, length)
        self._fine.plan(start, length)

    def foresee(self, ends: Sequence[float]) -> None:
        self._coarse.foresee(ends)
        self._fine.foresee(ends)

    def settle(self, end: float) -> Sums | None:
        coarse, fine = self._coarse.settle(end), self._fine.settle(end)
        if coarse is None or fine is None:
            return None
        return Sums(fine.values + self._correction(coarse, fine), fine.weight)

    def integrate(self, end: float) -> Sums:
        coarse, fine = self._coarse.integrate(end), self._fine.integrate(end)
        correction = self._correction(coarse, fine)
        self._corrections.append(Sums(correction, fine.weight))
        return Sums(fine.values + correction, fine.weight)

    def known_time_bias(self, rates: Array, time: float) -> Array:
        return self._coarse.known_time_bias(rates, time)

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        return self._coarse.doubts(visits, error)

    def _correction(self, coarse: Sums, fine: Sums) -> Array:
        # An exponent of −∞ stays as it is.
        finite = np.isfinite(coarse.values) & np.isfinite(fine.values)
        change = np.subtract(fine.values, coarse.values, where=finite, out=np.zeros(finite.shape))
        return np.asarray(change / (2**self._coarse.order - 1))
