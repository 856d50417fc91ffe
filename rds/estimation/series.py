"""What an accumulator has gathered, time segment by time segment."""

import attrs

from rds._support import checks
from rds._support.sizes import fewer
from rds.estimation.accumulator import Accumulator
from rds.estimation.sampling import Sums, Totals, Visit
from rds.theory.state import RunState
from rds.theory.time import divide, elapsed, nearest_time

#: How many copies of its state a move holds, and of its integrals the errors, at their peak.
_COPIES = 5
#: A large system keeps its states at the ends of only some segments, but of at least so many.
_FEWEST_VISITS = 4


@attrs.frozen(eq=False)
class Segment:
    """A time segment of a run, with its integrals unless the accumulator kept none."""

    start: float
    end: float
    sums: Sums | None


@attrs.define(eq=False)
class Series:
    """An accumulator, and the segments that it has been through from the very start.

    Attributes
    ----------
    transient
        The time from which on segments count towards the averages.
    settled
        The run's state at the end of the first transient.
    rounds
        The start and the length of each `extend`.
    """

    accumulator: Accumulator
    transient: float
    segments: list[Segment] = attrs.field(factory=list)
    visits: list[Visit] = attrs.field(factory=list)
    settled: RunState | None = None
    rounds: list[tuple[float, float]] = attrs.field(factory=list)

    @property
    def dt(self) -> float | None:
        """The times of the run are multiples of this, unless it is None."""
        return self.accumulator.run.cocycle.dt

    @property
    def end(self) -> float:
        """The end of the last segment."""
        return self.segments[-1].end if self.segments else 0.0

    @property
    def time(self) -> float:
        """How much time has been measured."""
        return max(elapsed(self.transient, self.end, self.dt), 0.0)

    def extend(self, time: float, step: float | None) -> None:
        """Go on until `time` has been measured in all. The cocycle's `step` places the looks."""
        accumulator = self.accumulator
        visits = fewer(accumulator.segments, accumulator.run.cocycle.space.dim, _FEWEST_VISITS)
        self._check_memory(len(self.visits) + visits)
        if self.settled is None:
            self._settle(step)
        start, length = self.end, elapsed(self.time, time, self.dt)
        self.rounds.append((start, length))
        accumulator.plan(start, length)
        ends = (start + divide(length, self.dt, accumulator.segments)).tolist()
        accumulator.foresee(ends)
        visited = ends[::-1][:: accumulator.segments // visits]
        for end in ends:
            self.segments.append(Segment(self.end, end, accumulator.integrate(end)))
            if end in visited:
                self.visits.append(Visit(accumulator.run.time, accumulator.run.states))

    def lengthen_transient(self, transient: float) -> None:
        """Stop counting the segments that end by the time `transient`."""
        passed = [segment.end for segment in self.segments[:-1] if segment.end <= transient]
        self.transient = max([self.transient, *passed])

    def has_one_state(self) -> bool:
        """Return whether all the paths are at the same state."""
        states = self.accumulator.run.state.states
        return bool((states == states[0]).all())

    def totals(self) -> Totals:
        """Return the running integrals after the transient."""
        measured = [segment for segment in self.segments if segment.end > self.transient]
        return Totals.of(
            [elapsed(self.transient, segment.end, self.dt) for segment in measured],
            [segment.sums for segment in measured if segment.sums is not None],
            one_state=self.has_one_state(),
        )

    def _check_memory(self, segments: int) -> None:
        """Refuse `segments` that would not fit. Each keeps every path's state and integrals."""
        state = self.accumulator.run.state
        paths, vectors, _ = state.frames.shape
        sums = paths * max(vectors, 1) if self.accumulator.sums_by_path else 0
        kept = segments * (state.states.size + _COPIES * sums)
        checks.fits_in_memory(
            f"An average over {paths:,} paths",
            kept + _COPIES * (state.states.size + state.frames.size + paths),
            "Use fewer paths for a longer time, which is as accurate and needs less.",
        )

    def _settle(self, step: float | None) -> None:
        # A stop off a flow's grid would add a partial step, and so change the orbit.
        looks = {
            nearest_time(share * self.transient, self.dt or step)
            for share in self.accumulator.transient_stops
        }
        ends = sorted(end for end in looks if elapsed(end, self.transient, self.dt) > 0)
        self.accumulator.foresee([*ends, self.transient])
        for end in [*ends, self.transient] if self.transient else []:
            self.segments.append(Segment(self.end, end, self.accumulator.settle(end)))
        self.settled = self.accumulator.run.state
