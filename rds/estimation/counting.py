"""Count the firings or the turns of a run as it moves."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.state import RunState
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
    ahead = _resumed(counting, run)
    yield ahead
    run.state = _caught_up(run.state, ahead.state)


def _resumed(counting: Cocycle, run: Run) -> Run:
    return counting.resume_run(run.omega, attrs.evolve(run.state, frames=run.state.frames[:, :0]))


def _caught_up(state: RunState, ahead: RunState) -> RunState:
    parts = {name: ahead.parts[name] for name in state.parts}
    return attrs.evolve(ahead, frames=state.frames, parts=parts)


def count_until(counting: Cocycle, run: Run, end: float) -> EventCounts:
    """Move `run` on to `end` by its `counting` cocycle, and return the counts of each path."""
    with counted(counting, run) as ahead:
        ahead.advance(end)
    return EventCounts(*(ahead.state.parts[name] for name in EVENT_COUNTS))


def count_in_one_move(
    counting: Cocycle, run: Run, ends: Array
) -> list[tuple[EventCounts, RunState]] | None:
    """Return `count_until` each of `ends` in turn, and the state there, if the move is short."""
    if (found := _resumed(counting, run).in_one_short_move(ends)) is None:
        return None
    totals = [[state.parts[name] for name in EVENT_COUNTS] for state, _ in found]
    return [
        (EventCounts(*counts), _caught_up(run.state, state))
        for counts, (state, _) in zip(np.diff(totals, axis=0, prepend=0), found, strict=True)
    ]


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
