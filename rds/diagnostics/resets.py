"""Find the resets through which the tangent map is not that of the equation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds.diagnostics.quotients import noise_of, spaced
from rds.estimation.counting import FIRED, LATE, UNRESOLVED, count_until
from rds.estimation.sampling import Visit
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run

#: So many paths are replayed, from the visit that lies this share of the way to the end.
_PATHS, _START = 8, 0.75
#: A smaller share of irregular firings than this is left to the step's error.
_NEGLIGIBLE = 0.02


class Irregular(NamedTuple):
    """The `reason` why some firings have no derivative, and how many a path has in a `time`."""

    reason: str
    firings: float
    time: float


def find_irregular(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Irregular | None:
    """Return the firings that make the growth rates of `run` wrong, if there are any."""
    guards = [event.guards for event in phi.step_traits.events.values() if event.changes]
    if not guards or phi.step is None:
        return None
    start, rows = visits[int(_START * (len(visits) - 1))], spaced(len(visits[0].states), _PATHS)
    omega = phi.base.shift(start.time, noise_of(run.omega, rows))
    replay, end = phi.start_run(omega, start.states[rows]), visits[-1].time - start.time
    counts = count_until(phi.with_event_counts(np.concatenate(guards)), replay, end).sum(axis=0)
    if (reason := phi.step_traits.why_no_derivative()) is not None and counts[FIRED]:
        return Irregular(reason, counts[FIRED] / len(rows), end)
    if counts[LATE] > _NEGLIGIBLE * counts[FIRED]:
        reason = (
            f"{counts[LATE] / counts[FIRED]:.0%} of the events were set off by another event's "
            "reset, and fire at the start of the next step. The tangent map misses that they move "
            "with their cause. Let the pulses act through a current."
        )
        return Irregular(reason, counts[LATE] / len(rows), end)
    if counts[UNRESOLVED] > _NEGLIGIBLE * counts[FIRED]:
        reason = (
            f"{counts[UNRESOLVED] / counts[FIRED]:.0%} of the impacts rebound for less than a "
            "step. Use a smaller step. If that does not help, they chatter: use a stiff spring "
            "for the stop."
        )
        return Irregular(reason, counts[UNRESOLVED] / len(rows), end)
    return None
