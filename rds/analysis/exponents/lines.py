"""The growth of tangent vectors along the ancestral lines of paths that stay in a region."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds.analysis.conditioning import Conditioned
from rds.analysis.exponents.tangents import Directions
from rds.diagnostics.crossings import find_crossings
from rds.diagnostics.gaps import repulsion
from rds.diagnostics.quotients import Fault
from rds.diagnostics.witness import find_flaws, verdict
from rds.estimation.confined import Confined
from rds.estimation.doubts import Doubt
from rds.estimation.paths import Paths
from rds.estimation.populations import Generation
from rds.estimation.sampling import Visit

#: The witness of the derivative replays at least so many steps, however soon paths leave.
_FEWEST_REPLAYED_STEPS = 32


class ConditionedGrowth(Conditioned):
    """E[Σ ln Rⱼⱼ | no exit yet], whose rates are the conditioned Lyapunov exponents.

    A copy inherits the growth of its parent, so each path holds that of its whole ancestral line.
    """

    name = "exponent"
    measure = "quasi-ergodic"
    bounded_part = 3.0

    def __init__(
        self, directions: Directions, count: int | None, time: float, paths: Paths
    ) -> None:
        count = directions.vectors(count)
        # One more vector shows whether the last exponent is told apart from the next.
        vectors = min(count + 1, directions.plane.measured)
        phi = cast("Confined", paths.phi).free
        inner = directions.start(phi, paths.omega, paths.starts, vectors, paths.seed)
        super().__init__(time, paths, inner)
        self.wanted = self.diagnosed = slice(count)

    def integrals(self, generation: Generation) -> tuple[Array, Array]:
        return self.along_lines(generation)

    def known_time_bias(self, rates: Array, time: float) -> Array:
        return np.append(repulsion(rates[:, :-1], time), 0.0)

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        super().doubts(visits, error)
        visits, allowed = self._within_a_lifetime(visits), error[self.wanted]
        flaws = find_flaws(self.run.inner, visits, allowed)
        others = [flaw for flaw in flaws if flaw.doubt.cause != Fault.JUMP.value]
        # An absorbing wall is a jump too, but not on any path that stays.
        return verdict(flaws if len(others) == len(flaws) or self._jumps(visits) else others)

    def _within_a_lifetime(self, visits: Sequence[Visit]) -> list[Visit]:
        """Return the `visits` so close in time that a replay from the first is mostly inside."""
        pace, unit = self.run.pace, self.run.cocycle.dt or self.run.cocycle.step or 1.0
        steps = max(pace.steps / max(pace.loss, 1), _FEWEST_REPLAYED_STEPS)
        spacing = math.ceil(steps / len(visits)) * unit
        return [Visit(spacing * (index + 1), visit.states) for index, visit in enumerate(visits)]

    def _jumps(self, visits: Sequence[Visit]) -> bool:
        """Return whether the step may have a jump between states that both stay inside."""
        try:
            with progress.muted(), errors.collected(), np.errstate(all="ignore"):
                return find_crossings(self.run.cocycle, self.run.inner, visits, 0.0) is not None
        except (ArithmeticError, ValueError):
            return True
