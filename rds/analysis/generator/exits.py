"""Mean times until a target, and the chances of reaching the first target before any other."""

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.domain import STUCK
from rds.analysis.generator.propagator import Propagator
from rds.analysis.generator.refinement import CURVE_RTOL, Pair, Problem, Solved, smoothed
from rds.analysis.generator.resolvent import Resolvent
from rds.analysis.generator.survey import Setting
from rds.errors import NoGridError

#: The fate of the first target.
_WANTED = 1
#: In a plane, a value of a map is judged against this share of the largest, if it is smaller.
_SMALL = 0.01
#: The least rate of discounting, in units of one over the time allowed.
_LEAST_DISCOUNT = 2
#: The first number of steps in time, and the most.
_FIRST_STEPS, _MOST_STEPS = 6, 800
#: The most steps of one unknown, on all the grids together.
_MOST_WORK = 1e7
#: They are halved until the answers change by less than this share of what the goal allows.
_STEPS_SHARE = 0.2


def _largest(values: Array) -> Array:
    return np.full_like(values, abs(values).max())


class _FromStarts(Problem):
    """A function of some `starts`: as a map of that `shape`, or without one its mean over them."""

    def __init__(self, setting: Setting, starts: Array, shape: tuple[int, ...] | None) -> None:
        super().__init__(setting.anchor)
        self._starts, self._shape, self.is_curve = starts, shape, shape is not None
        self.rtol_in_plane = CURVE_RTOL if self.is_curve else None

    def sizes(self, values: Array, scales: Array, *, is_default: bool) -> Array:
        # Noise that reaches only some directions leaves values in a plane that are all but 0.
        return np.asarray(np.maximum(abs(values), _SMALL * scales * (self._starts.shape[1] > 1)))

    def changes(self, fine: Array, coarse: Array) -> Array:
        changes = abs(fine - coarse)
        return (
            changes
            if self._shape is None
            else smoothed(changes.reshape(self._shape)).ravel() * (changes > 0)
        )

    def _values(self, grid: Discretization, u: Array, on_target: float) -> Array:
        """Return the answers for the function `u`, which has the value `on_target` in the first."""
        values = grid.at_points(self._starts) @ u
        values += on_target * (grid.domain.fates(self._starts) == _WANTED)
        return np.asarray(values if self.is_curve else values.mean(keepdims=True))

    def _solved(
        self, grid: Discretization, resolvent: Resolvent, u: Array, on_target: float
    ) -> Solved:
        values, points = self._values(grid, u, on_target), grid.at_points(self._starts)

        def pair(weights: Array) -> Pair:
            shares = (
                weights
                if self.is_curve
                else np.full(len(self._starts), weights / len(self._starts))
            )
            return Pair(u, resolvent.solve_adjoint(points.T @ shares))

        return Solved(values, _largest(values), pair, resolvent.rounding)


class MeanTime(_FromStarts):
    """The mean time until any target."""

    unbounded = "the mean time is infinite"

    def solve(self, grid: Discretization) -> Solved:
        if STUCK in grid.outflow:
            raise NoGridError("paths can stay on a wall that is no target")
        if not any(0 < fate <= len(grid.domain.targets) for fate in grid.outflow):
            raise NoGridError("its paths reach no target")
        resolvent = Resolvent(grid, self.anchors)
        return self._solved(grid, resolvent, resolvent.solve(grid.mass @ grid.one), 0)


class Chance(_FromStarts):
    """The chance that the first target is reached, and before any other."""

    unbounded = "the chance depends on paths that go ever further away"

    def solve(self, grid: Discretization) -> Solved:
        return self._discounted(grid, 0)

    def _discounted(self, grid: Discretization, rate: float) -> Solved:
        """Return the answers if an arrival at the time T counts as exp(−`rate` · T)."""
        if STUCK in grid.outflow and grid.shape[1] * grid.mesh.low.shape[1] > 1:
            raise NoGridError("paths can go on along a wall that holds them")
        if _WANTED not in grid.outflow:
            raise NoGridError("its paths cannot reach the target")
        resolvent = Resolvent(grid, self.anchors, rate)
        return self._solved(grid, resolvent, resolvent.solve(grid.outflow[_WANTED]), 1)


class Within(Chance):
    """The same within a `time`, whose steps may leave the relative error `rtol`.

    Steps are costly, so the grid is fitted to a discounted chance, at the rate that makes that time
    a typical one. While it `is_fitting`, that is the answer too.
    """

    def __init__(
        self, setting: Setting, starts: Array, shape: tuple[int, ...] | None, time: float
    ) -> None:
        super().__init__(setting, starts, shape)
        self.is_fitting, self.rtol = True, 0.0
        self._time, self._rate, self._steps = time, _LEAST_DISCOUNT / time, _FIRST_STEPS
        self._step_errors, self._work = np.zeros(1), 0

    def solve_both(self, coarse: Discretization, fine: Discretization) -> tuple[Solved, Solved]:
        like = self._discounted(fine, self._rate)
        if self.is_fitting:
            both = self._discounted(coarse, self._rate), like
            u, rho = like.pair(weights := (like.values > 0) / like.values.clip(1e-300))
            ratio = np.nan_to_num(
                rho @ (fine.mass @ u) / (weights @ like.values) / self._time, nan=1
            )
            self._rate = max(
                self._rate * np.clip(ratio, 0.25, 4) ** 1.5, _LEAST_DISCOUNT / self._time
            )
            return both
        # The steps are tried on the cheaper of the two grids.
        rough, finer = self._evolved(coarse, self._steps), self._evolved(coarse, 2 * self._steps)
        while (
            self._steps < _MOST_STEPS
            and abs(finer - rough).max() > _STEPS_SHARE * self.rtol * abs(finer).max()
        ):
            self._steps *= 2
            rough, finer = finer, self._evolved(coarse, 2 * self._steps)
        self._step_errors, values = abs(finer - rough), self._evolved(fine, self._steps)
        sizes = np.nan_to_num(abs(values / like.values), posinf=0)
        solved = Solved(
            values, _largest(values), lambda weights: like.pair(weights * sizes), like.rounding
        )
        return solved._replace(values=rough), solved

    def changes(self, fine: Array, coarse: Array) -> Array:
        return np.asarray(super().changes(fine, coarse) + self._step_errors)

    def _evolved(self, grid: Discretization, steps: int) -> Array:
        self._work += steps * grid.size
        if self._work > _MOST_WORK:
            raise NoGridError("the chance changes too abruptly in time")
        step, u = Propagator(grid, self.anchors, self._time / steps), np.zeros(grid.size)
        for _ in range(steps):
            u = step(u, grid.outflow[_WANTED])
        return self._values(grid, u, 1)
