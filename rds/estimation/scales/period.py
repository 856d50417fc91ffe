"""The part of a system's time that an analysis looks at, to which its pilot keeps."""

import math
from typing import Self

from rds._support.checks import Array
from rds.estimation.paths import Paths
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.time import SECOND


class Period(WrappedCocycle):
    """The `inner` cocycle from the date `start` on, for a time of that `length`.

    A forced system may have quite other scales at other dates, or no solution at all.
    """

    def __init__(self, inner: Cocycle, start: float, length: float) -> None:
        super().__init__(inner)
        self.start, self.length = start, length

    @classmethod
    def of(cls, paths: Paths, length: float = math.inf) -> Self:
        """Return the cocycle of some `paths` from the date that their noise shows."""
        return cls(paths.phi, paths.phi.base.clock_ticks(paths.omega) / SECOND, length)

    def with_step(self, step: float) -> Cocycle:
        return Period(self.inner.with_step(step), self.start, self.length)

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        return self.inner.admissible_starts(self.base.shift(self.start, omega), x)

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return self.inner.start_run(self.base.shift(self.start, omega), x, frames)
