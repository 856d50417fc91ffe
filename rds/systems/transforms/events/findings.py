"""What is found out about the events of a step, for messages and for analyses."""

import functools
from collections.abc import Mapping

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.places import place_of_function
from rds.compiler.tracing.ranges import Range, ranges
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.engine.system import CompiledSystem, kernel_of
from rds.systems.interpreter import Interpreter
from rds.systems.transforms.events.functions import Event, EventFunctions, traced_guards
from rds.systems.transforms.events.placement import chords_of
from rds.systems.transforms.events.probing import (
    Kick,
    angles_added_to,
    guard_moves,
    noise_crosses_guard,
    reset_keeps_guard,
    reset_settles,
    reset_turns_noise,
)
from rds.systems.transforms.events.stops import Drift, stops_among
from rds.systems.transforms.outcome import KeptStep, StepOutcome, StepParts
from rds.theory.noise import Channel
from rds.theory.space import Space
from rds.theory.traits import REPEATS, KnownEvent

#: With one of these a guard may rest at 0, and rise from there.
_FLAT = {"where", "maximum", "minimum", "fmax", "fmin", "floor", "ceil", "rint", "trunc", "sign"}
#: A guard within this share of a period beyond an angle's range is still met, by rounding.
_SEAM = 1e-9


def _explain_chatter(
    events: Mapping[str, KnownEvent],
    kept: KeptStep,
    dim: int,
    x: Array,
    noise: Mapping[Channel, Array],
    dt: float,
) -> str | None:
    """Return why the step from `x` failed, if one of its `events` chattered in it."""
    count = max(known.guards.stop for known in events.values())
    step, start = kept.with_rule(_note_chatter, {"chatters": count}), np.pad(x, (0, count))
    ensemble = kernel_of(step, kept.backend).load(start[None], np.empty((1, 0, dim)), 1)
    inputs = np.concatenate([np.empty(0), *(noise[channel] for channel in step.places())])
    ensemble.advance(np.repeat(inputs[None, :, None], ensemble.lanes, axis=2), dt)
    chatters = ensemble.states()[0, -count:]
    for name, known in events.items():
        if (chatters[known.guards] == 1).any():
            return (
                f"The event {name!r} chatters: it fires again within one step, as a bouncing ball "
                "does when it comes to rest. Make the reset take the state further from the guard. "
                "For lasting contact, replace the event by a stiff spring with a damper: the force "
                "-k * depth - c * speed where depth > 0, at a step of about 0.1 * sqrt(mass / k). "
                "A coordinate that has no velocity can be an rds.Interval instead. If the firings "
                "are fast but do not pile up, use a smaller step."
            )
    return None


def _note_chatter(
    x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
) -> tuple[Values, StepParts]:
    return outcome.following, {"chatters": outcome.chatters}


def with_events(
    system: CompiledSystem,
    kept: KeptStep,
    tracer: Tracer,
    events: EventFunctions,
    values: int,
    drift: Drift | None = None,
    rough: tuple[Array, Kick] | None = None,
) -> CompiledSystem:
    """Return `system`, whose step is `kept`, knowing of its `events`.

    In continuous time it has a `drift`. If it has `rough` noise, that is a small change in
    the coordinates which it drives across levels, and its kick.
    """
    if not events:
        return system
    chords = chords_of(events.each)

    def know(event: Event) -> KnownEvent:
        guards = range(event.guards.start, event.guards.stop)
        model, form = tracer.model, event.form
        adds_to = angles_added_to(model, form, system.space.periods, values)
        if rough is None:
            return KnownEvent(guards, event.changes, adds_to, chords)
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
        return KnownEvent(guards, event.changes, adds_to, chords, is_noisy, turns_noise, repeats)

    if drift is not None:
        _check_guards(system, tracer, events, values)
        system = attrs.evolve(system, stops=stops_among(events.each, tracer, drift))
    known = {event.name: know(event) for event in events.each}
    # The step's derivative has the events' jumps in it, so nobody need search for those.
    can_jump = system.can_jump and not any(each.changes for each in events.each)
    explain = functools.partial(_explain_chatter, known, kept, tracer.dim)
    parts = {"armed": np.ones(len(events.margins))} if events.must_rearm else {}
    return attrs.evolve(system, can_jump=can_jump, events=known, explain=explain, parts=parts)


def _check_guards(
    system: CompiledSystem, tracer: Tracer, events: EventFunctions, values: int
) -> None:
    can_jump = any(each.kind in ("jump", "own") for each in system.base.noise_components())
    for event in events.each:
        own, guards = tracer, None
        if isinstance(tracer, Interpreter):
            own, guards = traced_guards(tracer, event.form, values)
        else:
            guards = event.guard(tracer.x, tracer.t, ())
        if guards is not None and (
            why := _why_never(own, event, guards, system.space, can_jump=can_jump)
        ):
            place = place_of_function(getattr(tracer.model, event.name))
            raise ValueError(f"The guard of {tracer.name}.{event.name} {why}{place}")


def _why_never(
    tracer: Tracer, event: Event, guards: Values, space: Space, *, can_jump: bool
) -> str | None:
    """Return why an `event`'s traced `guards` cannot fire in continuous time, if that is proved.

    A guard that a parameter merely keeps from 0 is left alone. If the state `can_jump`, it may
    rest where a guard of it is 0.
    """
    state = tracer.nodes(tracer.x)
    for guard in tracer.nodes(guards):
        nodes, (low, high) = graph.walk([guard]), ranges([guard], {})[guard]
        may_rest = any(node.op in _FLAT for node in nodes)
        may_rest = may_rest or (can_jump and graph.depends([guard], state))
        # One that rests at its highest has to be taken below 0 by its reset.
        may_rest = may_rest and (high != 0 or event.changes)
        has_parameter = any(node.op in ("parameter", "table") for node in nodes)
        if not may_rest and low < high and (0 in (low, high) or (low > 0 and not has_parameter)):
            return (
                f"is never {'below' if low >= 0 else 'above'} 0, so it cannot rise through 0. For "
                "every 6 units of time, write np.sin(2 * np.pi * t / 6), which fires at 6, 12, … "
                "and not at 0. For a level, write x[0] - 1, with no abs or square."
            )
        if event.rearm and -event.rearm <= low < 0:
            return (
                f"never falls below {low:g}, so with rearm={event.rearm:g} it would fire only "
                f"once. Use a `rearm` under {-low:g}."
            )
        on_circle = ranges([guard], _angles(state, space))[guard]
        if low < 0 < high and not on_circle.low < 0 < on_circle.high and not may_rest:
            return (
                "is 0 only outside the range in which an angle is kept, which is within half a "
                "period of 0. To fire whenever the angle passes a, write np.sin(x[0] - a)."
            )
    return None


def _angles(state: list[Expr], space: Space) -> dict[Expr, Range]:
    """Return the range of each input that holds angles alone."""
    periods = np.reshape(space.periods, (len(state), -1))
    reaches = [(0.5 + _SEAM) * own.max() if own.all() else np.inf for own in periods]
    return {leaf: Range(-reach, reach) for leaf, reach in zip(state, reaches, strict=True)}
