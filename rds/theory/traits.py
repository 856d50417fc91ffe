"""What is known of a cocycle's step without running it: its events, its jumps and its cost."""

from collections.abc import Mapping
from typing import NamedTuple

import attrs

REPEATS = (
    "noise drives its guard, and no reset takes that away from 0. A rough path crosses a level "
    "infinitely often, so one crossing would fire it ever more often as the step shrinks. Write "
    "@rds.event(rearm=0.5), for example, so that the guard must fall below -0.5 before it fires "
    "again."
)

#: The parts of a run's state that count how often some guards fired, how often too soon before the
#: next firing for the step to resolve, and how often late.
EVENT_COUNTS = "firings", "unresolved_firings", "late_firings"
#: A log tells of the latest step with a firing. This part has the share of it at which each guard
#: fired, or −1.
FIRING_SHARES = "firing_shares"
#: The parts that count the steps with a firing, and the steps since the latest.
FIRING_STEPS, QUIET_STEPS = "firing_steps", "quiet_steps"
#: The part in which a lift adds up the turns of an angle.
TURNS = "lifted_turns"
#: The part in which each path has its own values of the parameters that a family varies.
PARAMETERS = "varied_parameters"


class KnownEvent(NamedTuple):
    """What is known of an event.

    Attributes
    ----------
    guards
        Where its guards lie among those of all the events.
    changes
        Whether its reset does anything.
    is_noisy
        Whether rough noise moves its guards.
    turns_noise
        Whether rough noise has another effect just before the reset than just after it.
    adds_to
        The angles to which its reset adds, as a kick does. It may put the others anywhere.
    chords
        On how many chords of a step its guards may fire. Each round of resets bends the chord.
    repeats
        Whether rough noise fires it again and again, since nothing takes its guard away from 0.
    echo
        How far a guard that has just fired is moved by the pulse of one that it sets off, beyond
        what firing together would do. It is a share of the fall at its own reset.
    """

    guards: range
    changes: bool
    adds_to: tuple[int, ...]
    chords: int
    is_noisy: bool = False
    turns_noise: bool = False
    repeats: bool = False
    echo: float = 0.0


class DriftJumps(NamedTuple):
    """What a tangent map makes of the jumps of a drift."""

    #: If it has their saltation matrices, the power of the step with which growth rates converge.
    order: float | None = None
    #: If not, a sentence that says why, where that is known.
    obstacle: str = ""


NO_JUMPS = DriftJumps()


class SwitchCounts(NamedTuple):
    """How often in a step a switch is thrown, and how often the drift beyond it turns back.

    The first two count the switches that no noise moves, and the last two the others.
    """

    thrown: float = 0.0
    turned: float = 0.0
    thrown_by_noise: float = 0.0
    turned_despite_noise: float = 0.0


@attrs.frozen
class StepTraits:
    """The traits of a step. The defaults are those of a cocycle of which nothing is known."""

    #: The events, by name.
    events: Mapping[str, KnownEvent] = attrs.field(factory=dict)
    #: False if the step is known to be continuous in the state.
    can_jump: bool = True
    #: Whether it is known to be a polynomial in the state.
    is_polynomial: bool = False
    #: What the tangent map makes of the jumps of a drift.
    jumps: DriftJumps = NO_JUMPS
    #: Whether the library made the step, from a model.
    is_of_a_model: bool = False
    #: The operations of one state's step, which are the same on any machine, or 0 if unknown.
    operations: int = 0
    #: The highest angular frequency with which the step reads the time, or 0.
    forcing_rate: float = 0.0
    #: The relative error of its sub-steps, which a smaller step does not lower.
    substep_error: float = 0.0
    #: Whether its scheme can step over the fastest modes.
    damps_fast_modes: bool = False
    #: So many states cost no more than one.
    lanes: int = 16

    def why_no_derivative(self) -> str | None:
        """Return why the limit of small steps has no derivative, if a reset is the reason."""
        for name, event in self.events.items():
            if event.changes and event.is_noisy:
                return (
                    f"Noise drives the guard of the event {name!r}, so the orbit meets it at no "
                    "finite speed, and no derivative is defined through that reset. Let the noise "
                    "act through another coordinate, such as a current or an OUShift, or compare "
                    "whole trials with rds.synchronization."
                )
            if event.turns_noise:
                return (
                    f"Noise has another effect just before the reset of the event {name!r} than "
                    "just after it, as a white force has at an impact. Nearby orbits, which fire "
                    "at other times, then part by far more than their distance, so no derivative "
                    "is defined through that reset. Use coloured noise, such as an OUShift, or a "
                    "stiff spring for a stop."
                )
        return None
