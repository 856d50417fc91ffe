"""What a time average keeps from a run."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from rds.analysis.doubts import Doubt
from rds.analysis.paths import Paths
from rds.checks import Array
from rds.theory.run import Run


class Sums(NamedTuple):
    """The integrals over one time segment, shape (paths, quantities), and the time they cover."""

    values: Array
    weight: float


class Visit(NamedTuple):
    """Where the paths were at a `time` of the run: `states` has shape (paths, d)."""

    time: float
    states: Array


class Accumulator(abc.ABC):
    """Moves a `run`, and integrates some quantities along each of its paths.

    That is all that an analysis has to say. The run loop does the rest: the transient, the time
    segments, the progress bar and the errors.
    """

    #: What warnings call one of the quantities.
    name: ClassVar[str]
    #: Into how many time segments the measured time is cut.
    segments: ClassVar[int] = 32
    #: How much of an integral bounded terms can make, such as the wobble of a turning vector.
    bounded_part: float = 0.0

    run: Run

    def settle(self, end: float) -> None:
        """Move on to `end`, and keep nothing."""
        self.run.advance(end)

    def plan(self, start: float, length: float) -> None:  # noqa: B027, as few need it
        """Learn that the next segments will cover a time of `length` from `start` on."""

    @abc.abstractmethod
    def integrate(self, end: float) -> Sums:
        """Move on to `end`, and return the integrals since the last call."""

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        """Return reasons of its own why the averages may be off by more than `error`."""
        return []


#: Makes an accumulator that stands at the start of the given paths.
Start: TypeAlias = Callable[[Paths], Accumulator]
