"""What an analysis can ask about a cocycle's events. A kind of cocycle that has any registers."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.theory.cocycle import Cocycle
from rds.theory.conjugated import ConjugatedCocycle

REPEATS = (
    "noise drives its guard, and no reset takes that away from 0. A rough path crosses a level "
    "infinitely often, so one crossing would fire it ever more often as the step shrinks. Write "
    "@rds.event(rearm=0.5), for example, so that the guard must fall below -0.5 before it fires "
    "again."
)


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
    repeats
        Whether rough noise fires it again and again, since nothing takes its guard away from 0.
    """

    guards: range
    changes: bool
    adds_to: tuple[int, ...]
    is_noisy: bool = False
    turns_noise: bool = False
    repeats: bool = False


@functools.singledispatch
def known_events(phi: Cocycle) -> Mapping[str, KnownEvent]:
    """Return the events of `phi`, by name."""
    return {}


@functools.singledispatch
def counting(phi: Cocycle, guards: Indices) -> Cocycle:
    """Return `phi`, in the coordinates of its runs' `state`, with three more that count.

    They count how often these `guards` fired, how often too soon before the next firing for the
    step to resolve, and how often late.
    """
    raise NotImplementedError


class Log(NamedTuple):
    """A cocycle with more coordinates, which tell of the last step.

    The first of them are one for each chosen guard: −1, or the share of the step at which it fired.
    Given those coordinates and the position of a guard for each of some firings, `places` returns
    the states just before them.
    """

    cocycle: Cocycle
    places: Callable[[Array, Indices], Array]


@functools.singledispatch
def logging(phi: Cocycle, guards: Indices, *, places: bool) -> Log:
    """Return the log of some `guards` of one event. Without `places`, a state has no entries."""
    raise TypeError(
        f"The events of {phi!r:.200} happen in other coordinates. Use the cocycle that was "
        "conjugated."
    )


@known_events.register
def _events_of_inner(phi: ConjugatedCocycle) -> Mapping[str, KnownEvent]:
    return known_events(phi.inner)


@counting.register
def _counting_of_inner(phi: ConjugatedCocycle, guards: Indices) -> Cocycle:
    return counting(phi.inner, guards)


def find_event(phi: Cocycle, name: str) -> KnownEvent:
    """Return the event of a `name` for counting, or say which there are."""
    if not (events := known_events(phi)):
        raise ValueError(f"{phi!r:.200} has no events. Mark a method of the model with @rds.event.")
    if not isinstance(name, str) or name not in events:
        raise checks.unknown("event", name, events)
    if events[name].repeats:
        raise ValueError(
            f"The event {name!r} has no count: {REPEATS} A tenth to a half of the guard's swing is "
            "usual, and the count should hardly depend on it."
        )
    return events[name]


def without_derivative(phi: Cocycle) -> str | None:
    """Return why the limit of small steps has no derivative, if a reset is the reason."""
    for name, event in known_events(phi).items():
        if event.changes and event.is_noisy:
            return (
                f"Noise drives the guard of the event {name!r}, so the orbit meets it at no finite "
                "speed, and no derivative is defined through that reset. Let the noise act "
                "through another coordinate, such as a current or an OUShift, or compare whole "
                "trials with rds.synchronization."
            )
        if event.turns_noise:
            return (
                f"Noise has another effect just before the reset of the event {name!r} than just "
                "after it, as a white force has at an impact. Nearby orbits, which fire at other "
                "times, then part by far more than their distance, so no derivative is defined "
                "through that reset. Use coloured noise, such as an OUShift, or a stiff spring "
                "for a stop."
            )
    return None
