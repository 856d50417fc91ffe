"""What a compiled system knows of its events, for messages and for analyses."""

from collections.abc import Mapping

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.places import place_of_function
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.engine.system import CompiledSystem, kernel_of
from rds.systems.events import order
from rds.systems.events.functions import Event, Events, traced_guards
from rds.systems.events.probing import (
    Kick,
    angles_added_to,
    guard_moves,
    noise_crosses_guard,
    reset_keeps_guard,
    reset_settles,
    reset_turns_noise,
)
from rds.systems.events.reach import why_never
from rds.systems.events.stops import Drift, stops_among
from rds.systems.interpreter import Interpreter
from rds.systems.outcome import KeptStep, Outcome
from rds.theory.events import REPEATS, KnownEvent
from rds.theory.noise import Channel
from rds.theory.space import euclidean


@attrs.frozen(eq=False)
class EventBook:
    """The events of a `kept` step on so many coordinates and `chords`, by name."""

    events: Mapping[str, KnownEvent]
    kept: KeptStep
    dim: int
    chords: int

    def __call__(self, x: Array, noise: Mapping[Channel, Array], dt: float) -> str | None:
        """Return why the step from `x` failed, if an event chattered in it."""
        count = max(known.guards.stop for known in self.events.values())
        step = self.kept.with_rule(_note_chatter, euclidean(self.dim + count))
        start = np.concatenate([x[: self.dim], np.zeros(count), x[self.dim :]])
        ensemble = kernel_of(step, self.kept.backend).load(
            start[None], np.empty((1, 0, self.dim + count)), 1
        )
        inputs = np.concatenate([np.empty(0), *(noise[channel] for channel in step.places())])
        ensemble.advance(np.repeat(inputs[None, :, None], ensemble.lanes, axis=2), dt)
        chatters = ensemble.states()[0, self.dim : self.dim + count]
        for name, known in self.events.items():
            if (chatters[known.guards] == 1).any():
                return (
                    f"The event {name!r} chatters: it fires again within one step, as a bouncing "
                    "ball does when it comes to rest. Make the reset take the state further from "
                    "the guard. For lasting contact, replace the event by a stiff spring with a "
                    "damper: the force -k * depth - c * speed where depth > 0, at a step of about "
                    "0.1 * sqrt(mass / k). A coordinate that has no velocity can be an "
                    "rds.Interval instead. If the firings are fast but do not pile up, use a "
                    "smaller step."
                )
        return None


def _note_chatter(
    x: Values, tally: Values, outcome: Outcome, t: Values, dt: Values
) -> tuple[Values, Values]:
    return x, outcome.chatters


def with_events(
    system: CompiledSystem,
    tracer: Tracer,
    events: Events,
    values: int,
    drift: Drift | None = None,
    rough: tuple[Array, Kick] | None = None,
) -> CompiledSystem:
    """Return `system`, knowing of its `events`.

    In continuous time it has a `drift`. If it has `rough` noise, that is a small change in
    the coordinates which it drives across levels, and its kick.
    """
    if not events:
        return system

    def know(event: Event) -> KnownEvent:
        guards = range(event.guards.start, event.guards.stop)
        model, form = tracer.model, event.form
        adds_to = angles_added_to(model, form, system.space.periods, values)
        if rough is None:
            return KnownEvent(guards, event.changes, adds_to)
        direction, kick = rough
        is_noisy = guard_moves(model, form, values, direction)
        may_turn = event.changes and not is_noisy
        turns_noise = may_turn and reset_turns_noise(model, form, tracer.dim, values, kick)
        repeats = (
            is_noisy and not event.rearm and reset_keeps_guard(model, form, tracer.dim, values)
        )
        repeats = repeats and noise_crosses_guard(model, form, tracer.dim, values, kick)
        if repeats and not reset_settles(model, form, tracer.dim, values):
            raise ValueError(
                f"{tracer.name}.{event.name} changes the state each time that it fires, and "
                f"{REPEATS} For a coordinate that must stay on one side, use an rds.Interval."
            )
        return KnownEvent(guards, event.changes, adds_to, is_noisy, turns_noise, repeats)

    if drift is not None:
        _check_guards(system, tracer, events, values)
        system = attrs.evolve(system, stops=stops_among(events.each, tracer, drift))
    known = {event.name: know(event) for event in events.each}
    assert isinstance(system.kept, KeptStep)
    # The step's derivative has the events' jumps in it, so nobody need search for those.
    can_jump = system.can_jump and not any(each.changes for each in events.each)
    book = EventBook(known, system.kept, tracer.dim, order.chords_of(events.each))
    parts = {"armed": np.ones(len(events.margins))} if events.must_rearm else {}
    return attrs.evolve(system, can_jump=can_jump, explain=book, parts=parts)


def _check_guards(system: CompiledSystem, tracer: Tracer, events: Events, values: int) -> None:
    can_jump = any(each.kind in ("jump", "own") for each in system.base.noise_components())
    for event in events.each:
        own, guards = tracer, None
        if isinstance(tracer, Interpreter):
            own, guards = traced_guards(tracer, event.form, values)
        else:
            guards = event.guard(tracer.x, tracer.t, ())
        if guards is not None and (
            why := why_never(own, event, guards, system.space, can_jump=can_jump)
        ):
            place = place_of_function(getattr(tracer.model, event.name))
            raise ValueError(f"The guard of {tracer.name}.{event.name} {why}{place}")
