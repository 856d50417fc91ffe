"""What a time average keeps from a run."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import Doubt
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums, Visit
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.work.moves import move


class Accumulator(abc.ABC):
    """Moves a `run`, and integrates some quantities along each of its paths.

    That is all that an analysis has to say. The run loop does the rest: the transient, the time
    segments, the progress bar and the errors.
    """

    #: What warnings call one of the quantities.
    name: str
    #: Into how many time segments the measured time is cut.
    segments: int = 32
    #: The shares of the transient at which `settle` stops on its way.
    transient_stops: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2)
    #: How much of an integral bounded terms can make, such as the wobble of a turning vector.
    bounded_part: float = 0.0
    #: The quantities whose integrals are tested for mixing and for an unvisited well, if any.
    diagnosed: slice | None = slice(None)
    #: Whether those may have heavy tails.
    unbounded: bool = True
    #: Whether the integrals have a row for each path, rather than for each of a few groups.
    sums_by_path: bool = True
    #: The quantities that were asked for, to which a tolerance applies.
    wanted: slice = slice(None)
    #: Whether other starts may be tried, in search of an unvisited well.
    scouted: bool = True

    run: Run

    @property
    def order(self) -> float:
        """The power of the step with which the bias of the averages falls."""
        return self.run.weak_order

    def needs_finer_step(self) -> bool:
        """Return whether a coarser step would say too little of this step's bias."""
        return False

    def take_up(self, state: RunState) -> None:
        """Start from the `state` that a run of the same system has reached, at another step."""
        self.run.state = attrs.evolve(state, time=0.0, qr_interval=None)

    def settle(self, end: float) -> Sums | None:
        """Move on to `end` within the transient, and return the integrals if they come cheaply.

        They do not count towards the averages, but they show how slowly those converge.
        """
        move.advance(self.run, end)
        return None

    def plan(self, start: float, length: float) -> None:  # noqa: B027, as few need it
        """Learn that the next segments will cover a time of `length` from `start` on."""

    def foresee(self, ends: Sequence[float]) -> None:  # noqa: B027, as it is only a hint
        """Learn the `ends` of the next segments, so that workers can do several in one task."""

    @abc.abstractmethod
    def integrate(self, end: float) -> Sums:
        """Move on to `end`, and return the integrals since the last call."""

    def known_time_bias(self, rates: Array, time: float) -> Array:
        """Return a bias that `time` is known to leave, given each path's averages `rates`."""
        return np.zeros(rates.shape[1])

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        """Return reasons of its own why the averages may be off by more than `error`."""
        return []


#: Makes an accumulator that stands at the start of the given paths.
Start: TypeAlias = Callable[[Paths], Accumulator]
