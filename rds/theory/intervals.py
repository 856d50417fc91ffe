"""Cross a span of time in intervals whose length adapts to how hard the last one was."""

import math
from collections.abc import Iterator

import attrs

from rds.theory.time import elapsed, nearest_time

#: An interval that used less than this share of what it may is followed by one twice as long.
EASY = 0.3
#: Where time is continuous, no interval is shorter than this unless the caller says so.
SHORTEST = 1e-6


@attrs.define
class Trial:
    """An attempt to move from `start` to `end`. It counts as done unless it `fails`."""

    start: float
    end: float
    length: float
    #: False if the interval is as short as it can be, so that its outcome must be accepted.
    can_shorten: bool
    #: The length of the next interval, as a multiple of this one's.
    factor: float = 1.0
    failed: bool = False

    def fails(self, strain: float) -> bool:
        """Return whether to undo the move and try a shorter one, given its `strain`.

        The strain is what the move used, as a share of what one interval may use: of the
        distortion of tangent vectors, say. NaN counts as too much.
        """
        if not strain <= 1:
            self.failed, self.factor = self.can_shorten, 0.5
        elif strain < EASY:
            self.factor = 2.0
        return self.failed


@attrs.define
class Intervals:
    """Intervals that start at `length`, and are multiples of `dt` unless that is None.

    Examples
    --------
    >>> trials = Intervals(1.0, dt=0.25).between(0.0, 2.0)
    >>> [trial.end for trial in trials if not trial.fails(strain=trial.length / 0.6)]
    [0.5, 1.0, 1.5, 2.0]
    """

    length: float
    dt: float | None
    shortest: float = attrs.field(
        default=attrs.Factory(lambda self: self.dt or SHORTEST, takes_self=True)
    )
    longest: float = math.inf

    def between(self, start: float, end: float) -> Iterator[Trial]:
        """Yield trials until those that did not fail have led from `start` to `end`."""
        while (left := elapsed(start, end, self.dt)) > 0:
            length = min(self.length, left)
            stop = end if left <= self.length else start + length
            trial = Trial(start, stop, length, can_shorten=length > self.shortest * (1 + 1e-9))
            yield trial
            # A remainder that was easy says nothing about a whole interval.
            if trial.failed or length == self.length:
                wanted = min(length * trial.factor, self.longest)
                self.length = max(nearest_time(wanted, self.dt), self.shortest)
            if not trial.failed:
                start = stop
