"""Which of the guards that cross in one step go first. A reset may keep a later one from firing."""

from collections.abc import Sequence

import numpy as np

from rds.compiler.tracing.values import Values
from rds.systems.events.functions import Event

#: The rank that stands for no firing in a step.
NEVER = 2.0
#: Up to so many guards are each ordered against all the others. More are ordered by their events.
_FEW_GUARDS = 8
#: The resets of a step are taken in at most so many rounds. The last takes all that are left.
_MOST_ROUNDS = 3


def rounds_of(events: Sequence[Event]) -> int:
    """Return how many rounds of resets a step needs."""
    sizes = [event.form.size for event in events if event.changes]
    return min(sum(sizes) if _are_few(events) else len(sizes), _MOST_ROUNDS)


def chords_of(events: Sequence[Event]) -> int:
    """Return on how many chords the guards may fire. Those without a reset follow the last one."""
    return rounds_of(events) + (not all(event.changes for event in events))


def earliest_resets(events: Sequence[Event], ranks: Values) -> Values:
    """Return for each guard the rank of the first reset that may affect it.

    `ranks` has each guard's own, or `NEVER`. In a network the cells of one event do not wait for
    each other, and two events of one size have a guard for each of the same cells.
    """
    resets = [event for event in events if event.changes]
    if _are_few(events):
        first = np.min(np.concatenate([ranks[event.guards] for event in resets]))
        return np.zeros_like(ranks) + first
    parts = []
    for event in events:
        earliest = np.zeros_like(ranks[event.guards]) + NEVER
        for other in resets:
            if other is not event:
                own = ranks[other.guards]
                earliest = np.minimum(earliest, own if len(own) == len(earliest) else np.min(own))
        parts.append(earliest)
    return np.concatenate(parts)


def _are_few(events: Sequence[Event]) -> bool:
    return sum(event.form.size for event in events) <= _FEW_GUARDS
