"""Count the events of a run as it moves."""

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.traits import REPEATS, KnownEvent

#: The columns of the counts.
FIRED, UNRESOLVED, LATE = range(3)


def with_tally(tallied: Cocycle, run: Run) -> Run:
    """Return a run that stands where `run` does, of a cocycle that has a tally after its states."""
    state = run.state
    count, dim = state.states.shape
    states = np.hstack([state.states, np.zeros((count, tallied.space.dim - dim))])
    longer = tallied.start_run(run.omega, states)
    longer.state = attrs.evolve(state, states=states, frames=longer.state.frames)
    return longer


def count_until(counting: Cocycle, run: Run, end: float) -> Array:
    """Move `run` on to `end` by its `counting` cocycle, and return the counts of each path."""
    longer, dim = with_tally(counting, run), run.state.states.shape[1]
    try:
        longer.advance(end)
    except DivergenceError:
        # The run itself can say why, in its own coordinates.
        run.advance(end)
        raise
    states, counts = np.split(longer.state.states, [dim], axis=1)
    run.state = attrs.evolve(longer.state, states=states.copy(), frames=run.state.frames)
    return counts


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
