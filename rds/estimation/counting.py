"""Count the firings or the turns of a run as it moves."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import attrs

from rds._support import checks
from rds._support.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.traits import EVENT_COUNTS, REPEATS, KnownEvent


class EventCounts(NamedTuple):
    """The parts `EVENT_COUNTS` after a move. Each is a column, with a row for each path."""

    fired: Array
    unresolved: Array
    late: Array


@contextlib.contextmanager
def counted(counting: Cocycle, run: Run) -> Iterator[Run]:
    """Yield a run that goes on from `run` by a cocycle with more parts, and then catch up with it.

    The tangent vectors of `run` stay as they are.
    """
    state = run.state
    ahead = counting.resume_run(run.omega, attrs.evolve(state, frames=state.frames[:, :0]))
    yield ahead
    parts = {name: ahead.state.parts[name] for name in state.parts}
    run.state = attrs.evolve(ahead.state, frames=state.frames, parts=parts)


def count_until(counting: Cocycle, run: Run, end: float) -> EventCounts:
    """Move `run` on to `end` by its `counting` cocycle, and return the counts of each path."""
    with counted(counting, run) as ahead:
        ahead.advance(end)
    return EventCounts(*(ahead.state.parts[name] for name in EVENT_COUNTS))


def find_event(phi: Cocycle, name: str) -> KnownEvent:
    """Return the event of a `name` for counting, or say which there are."""
    if not (events := phi.step_traits.events):
        raise ValueError(f"{phi!r:.200} has no events. Mark a method of the model with @rds.event.")
    if not isinstance(name, str) or name not in events:
        raise checks.unknown("event", name, events)
    if events[name].repeats:
        raise ValueError(
            f"The event {name!r} has no count: {REPEATS} A tenth to a half of the guard's swing is "
            "usual, and the count should hardly depend on it."
        )
    return events[name]
