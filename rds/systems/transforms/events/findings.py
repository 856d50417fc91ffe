"""What is found out about the events of a step, for messages and for analyses.

Trials on numbers show how noise meets an event, and whether it is a *stop*: one that turns a moving
state back, and so has a side on which no state can be.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr, FlatGraph
from rds.compiler.tracing.methods import place_of_function
from rds.compiler.tracing.ranges import Range, ranges
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.engine.system import CompiledSystem
from rds.systems.interpreter import Interpreter, where_defined
from rds.systems.transforms.events.functions import (
    Event,
    EventFunctions,
    Form,
    chords_of,
    traced_guards,
    trials,
)
from rds.systems.transforms.outcome import KeptStep, StepOutcome, StepParts
from rds.theory.numerics.channels import Channel
from rds.theory.space import Space
from rds.theory.traits import REPEATS, KnownEvent

#: What one fixed, generic increment of the rough noises adds to a state at a time.
Kick = Callable[[Array, float], Array]

_SMALL_CHANGE = 1e-6
#: Two kicks differ if they do so by this share of the larger.
_DIFFERENT = 1e-3
#: A kick runs along a level if it moves the guard by less than this share of what it could.
_ALONG = 1e-5
_SECANT_STEPS, _ON_THE_GUARD = 30, 1e-12

#: ``drift(x, t)`` on numbers.
Drift = Callable[[Array, float], Array]

#: A stop turns back a state whose changed coordinates, such as a speed, are of any of these sizes.
_SPEEDS = 1.0, -1.0, 1e-3, -1e-3, 1e6, -1e6
#: A guard's speed is a difference over this share of the state.
_SPEED_OFFSET = 1e-7
#: A state may be beyond a stop by this share of its size, for rounding.
_ROUNDING = 1e-12

#: With one of these a guard may rest at 0, and rise from there.
_FLAT = {"where", "maximum", "minimum", "fmax", "fmin", "floor", "ceil", "rint", "trunc", "sign"}
#: A guard within this share of a period beyond an angle's range is still met, by rounding.
_SEAM = 1e-9


def generic_direction(dim: int) -> Array:
    """Return a direction along which no ordinary function is constant by accident."""
    return 2 + np.cos(np.arange(dim))


def guard_moves(model: object, form: Form, values: int, direction: Array) -> bool:
    """Return whether an event's guard changes if the state moves in a `direction`."""
    for x, _, extras, (guard, _) in trials(model, form, len(direction), values):
        with np.errstate(all="ignore"):
            change = np.subtract(form.guard(model, x + direction, *extras), np.ravel(guard))
            if (np.abs(change) > 0).any():
                return True
    return False


def noise_crosses_guard(model: object, form: Form, dim: int, values: int, kick: Kick) -> bool:
    """Return whether a kick moves a guard that is at 0. Noise may run along that level instead."""
    for x, t, extras, fired in firings(model, form, dim, values):
        with where_defined():
            change = _SMALL_CHANGE * kick(x, t)
            across = abs(change).max() * generic_direction(dim)
            here, kicked, moved = (
                _guard(model, form, x + y, extras, fired) for y in (0, change, across)
            )
            if abs(kicked - here) > _ALONG * abs(moved - here):
                return True
    return False


def reset_turns_noise(model: object, form: Form, dim: int, values: int, kick: Kick) -> bool:
    """Return whether a kick before the reset has another effect than the same kick after it.

    Two nearby orbits fire a time δ apart. Meanwhile one feels the noise before the reset, and the
    other after it. If the effects differ, they part by the noise's increment over δ, which is far
    more than δ, and the reset has no derivative.
    """
    if not guard_moves(model, form, values, generic_direction(dim)):
        # All orbits fire at the same moment.
        return False
    for x, t, extras, fired in firings(model, form, dim, values):
        with where_defined():
            reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            before, after = kick(x, t), kick(reset, t)
            moved = form.reset(model, x + _SMALL_CHANGE * before, fired, *extras)
            carried = (np.asarray(moved, dtype=float) - reset) / _SMALL_CHANGE
            if np.abs(carried - after).max() > _DIFFERENT * np.abs([before, after]).max():
                return True
    return False


def angles_added_to(
    model: object, form: Form, periods: Sequence[float], values: int
) -> tuple[int, ...]:
    """Return the angles that come out of the reset one turn further if they go in so."""
    turn, fired = np.array(periods), np.ones(form.size)
    adds = turn > 0
    for x, _, extras, _ in trials(model, form, len(turn), values) if adds.any() else ():
        with where_defined():
            further, reset = (form.reset(model, y, fired, *extras) for y in (x + turn, x))
            adds &= ~(np.abs(np.subtract(further, reset) - turn) > _SMALL_CHANGE * turn)
    return tuple(np.flatnonzero(adds).tolist())


def reset_leaves_guard(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether the reset takes a guard from 0 to well below 0, in every trial."""
    for x, _, extras, fired in firings(model, form, dim, values):
        try:
            with np.errstate(all="ignore"):
                reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
                before, after = (fired @ form.guard(model, y, *extras) for y in (x, reset))
        except (ArithmeticError, ValueError, LookupError):
            return False
        if not (abs(before) < _ON_THE_GUARD and after < -_SMALL_CHANGE):
            return False
    return True


def reset_keeps_guard(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether the reset leaves a guard that is at 0 where it is, in every trial."""
    for x, _, extras, fired in firings(model, form, dim, values):
        with where_defined():
            reset = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            before, after = (_guard(model, form, y, extras, fired) for y in (x, reset))
            # A mirror keeps only a guard that is exactly at 0.
            if abs(after) > 2 * abs(before) or (after != before and abs(before) > _ON_THE_GUARD):
                return False
    return True


def reset_settles(model: object, form: Form, dim: int, values: int) -> bool:
    """Return whether a second reset changes nothing, as when it only sets a switch."""
    for x, _, extras, fired in firings(model, form, dim, values):
        with where_defined():
            once = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            twice = np.asarray(form.reset(model, once, fired, *extras), dtype=float)
            if (
                abs(twice - once) > _DIFFERENT * _SMALL_CHANGE * (abs(once) + abs(twice) + abs(x))
            ).any():
                return False
    return True


def echo_of(model: object, form: Form, dim: int, values: int) -> float:
    """Return the `KnownEvent.echo` of an event: the largest in the trials."""
    found = [0.0]
    for x, _, extras, fired in firings(model, form, dim, values) if form.size > 1 else ():
        with where_defined():
            alone = np.asarray(form.reset(model, x, fired, *extras), dtype=float)
            rises = np.ravel(np.subtract(*(form.guard(model, y, *extras) for y in (alone, x))))
            lifted, fall = 1.0 * (rises > 0), -float(fired @ rises)
            if lifted.any() and fall > 0:
                in_turn, together = (
                    _guard(
                        model, form, np.asarray(form.reset(model, *each, *extras)), extras, fired
                    )
                    for each in [(alone, lifted), (x, fired + lifted)]
                )
                found.append(abs(in_turn - together) / fall / lifted.sum())
    return float(np.nanmax(found))


def _guard(model: object, form: Form, x: Array, extras: Sequence[Values], fired: Array) -> float:
    return float(fired @ np.ravel(form.guard(model, x, *extras)))


def firings(
    model: object, form: Form, dim: int, values: int
) -> Iterator[tuple[Array, float, Sequence[Values], Array]]:
    """Yield some states at which the first or the last guard fires, with the time and the rest."""
    for x, t, extras, _ in trials(model, form, dim, values):
        for which in {0, form.size - 1}:

            def guard(y: Array, which: int = which, extras: Sequence[Values] = extras) -> float:
                return float(np.ravel(form.guard(model, y, *extras))[which])

            yield _onto(guard, x), t, extras, 1.0 * (np.arange(form.size) == which)


def _onto(guard: Callable[[Array], float], x: Array) -> Array:
    """Return a state at which `guard` is 0, or `x` if the secant method finds none from there."""
    direction = generic_direction(len(x))
    with where_defined():
        last, last_value, reach = 0.0, guard(x.copy()), _SMALL_CHANGE
        for _ in range(_SECANT_STEPS):
            if abs(value := guard(x + reach * direction)) < _ON_THE_GUARD:
                return x + reach * direction
            slope = (value - last_value) / (reach - last)
            last, last_value, reach = reach, value, reach - value / slope
    return x


@attrs.frozen(eq=False)
class Stop:
    """An event of a `model` that is a stop. `guards` has its inputs and its guards, if traced."""

    model: object
    form: Form
    guards: FlatGraph | None

    def check(self, x: Array, t: float) -> None:
        """Refuse states, of shape (n, d), of which one is beyond the stop at the time `t`."""
        for point in self.beyond(x, t):
            shown = np.array2string(x[point], precision=6, threshold=8)
            raise ValueError(
                f"Point {point} starts at {shown}, beyond the stop {self.form.name!r}, whose guard "
                f"is {self._at(x[point], t).max():.6g} there. It would pass through, since a guard "
                "fires only as it rises through 0. Start where the guard is at most 0, and keep "
                "any Box on that side."
            )

    def beyond(self, x: Array, t: float) -> Iterator[int]:
        """Yield the rows of `x` that are beyond the stop at the time `t`."""
        for point in self._suspects(x, t):
            rounding = _ROUNDING * abs(x[point]).max() * generic_direction(x.shape[1])
            guards = self._at(x[point], t)
            if (guards > abs(self._at(x[point] + rounding, t) - guards)).any():
                yield point

    def _suspects(self, x: Array, t: float) -> Sequence[int]:
        if self.guards is None or len(x) == 1:
            return range(len(x))
        nodes, dim = graph.unflatten(self.guards), x.shape[1]
        given = dict(zip(nodes[: dim + 1], [*x.T, t], strict=True))
        is_beyond = np.zeros(len(x), dtype=bool)
        for guard in graph.evaluate(nodes[dim + 1 :], given):
            is_beyond |= guard > 0
        return np.flatnonzero(is_beyond).tolist()

    def _at(self, x: Array, t: float) -> Array:
        with np.errstate(all="ignore"):
            return np.ravel(self.form.guard(self.model, x.copy(), *self.form.extras(t, ())))


def stops_among(events: Sequence[Event], tracer: Tracer, drift: Drift) -> list[Stop]:
    """Return the events that are stops. One whose guard may move with the noise's values is not."""
    found, model = [], tracer.model
    for form in (event.form for event in events if event.changes and all(event.form.takes_time)):
        if reset_keeps_guard(model, form, tracer.dim, 0) and _turns_back(tracer, form, drift):
            own, guards = traced_guards(tracer, form, 0)
            is_single = guards is not None and type(own) is Tracer
            flat = graph.flatten([*own.x, own.t, *own.nodes(guards)]) if is_single else None
            found.append(Stop(model, form, flat))
    return found


def _turns_back(tracer: Tracer, form: Form, drift: Drift) -> bool:
    """Return whether the reset ends the rise of a guard at any speed, and is no mere switch.

    A switch, such as a thermostat's, sets a coordinate that does not move, and not in proportion to
    itself as an impact sets a speed. A state may well be beyond its level.
    """
    model, has_turned, is_switch = tracer.model, False, True
    for x, t, extras, fired in firings(model, form, tracer.dim, 0):

        def reset(y: Array, fired: Array = fired, extras: Sequence[object] = extras) -> Array:
            return np.asarray(form.reset(model, y, fired, *extras), dtype=float).ravel()

        def speed(y: Array, fired: Array = fired, t: float = t) -> float:
            f = drift(y, t)
            dt = _SPEED_OFFSET / (1 + (abs(f) / (1 + abs(y))).max())
            ends = [form.guard(model, y + s * f, *form.extras(t + s, ())) for s in (0, dt)]
            return float(fired @ np.ravel(np.subtract(ends[1], ends[0])))

        with where_defined():
            changed = abs(reset(x) - x) > _SPEED_OFFSET * (1 + abs(x))
            for y in (np.where(changed, size, x) for size in _SPEEDS):
                if speed(y) > 0:
                    if speed(reset(y)) > 0:
                        return False
                    doubled = reset(np.where(changed, 2 * y, y))[changed]
                    twice = 2 * reset(y)[changed]
                    is_speed = doubled.any() and np.allclose(doubled, twice, _ROUNDING, 0)
                    is_switch &= not (is_speed or drift(y, t)[changed].any())
                    has_turned = True
    return has_turned and not is_switch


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
    ensemble = kept.backend(step).load(start[None], np.empty((1, 0, dim)), 1)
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
        echo = echo_of(model, form, tracer.dim, values) if drift and event.changes else 0.0
        known = KnownEvent(guards, event.changes, adds_to, chords, echo=echo)
        if rough is None:
            return known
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
        return known._replace(is_noisy=is_noisy, turns_noise=turns_noise, repeats=repeats)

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
