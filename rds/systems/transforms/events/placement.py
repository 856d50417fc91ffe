"""Find which guards fire in a step, and place their events inside it in the order of time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.dense import RealArray
from rds.compiler.tracing.whole.rarity import with_rare_work_apart
from rds.systems.stand_ins import derivative, is_nowhere, is_zero, rarely, wrapped
from rds.systems.transforms.bridge import REACH, crossing
from rds.systems.transforms.events.findings import reset_leaves_guard
from rds.systems.transforms.events.functions import (
    Event,
    EventFunctions,
    are_few,
    chords_of,
    rounds_of,
)
from rds.systems.transforms.events.resets import Chord, FiredGuards, FreeStep, Resets, any_of, ones
from rds.systems.transforms.outcome import StepOutcome
from rds.systems.transforms.walls import Enclosure
from rds.theory.space import euclidean

#: A reset takes a guard below 0 if it does so by more than the lesser of this rounding, and this
#: share of how far it was above.
_ROUNDING, _SHARE_OF_EXCESS = 1e-14, 1e-3
#: With up to so many guards most steps have no firing at all, and skip all its work at once.
_FEW_GUARDS = 32
#: The rank that stands for no firing in a step.
NEVER = 2.0


class _Candidates(NamedTuple):
    """The guards that would fire along a chord if no other reset came first, and where."""

    fires: Values
    shares: Values
    ranks: Values
    weights: Sequence[Values]
    #: The guards at the ends of the chord.
    before: Values
    after: Values


@attrs.frozen(eq=False)
class Rules:
    """The walls and the events of a model, on stand-ins or on numbers."""

    walls: Enclosure
    events: EventFunctions
    #: False if every reset is known to take the state away from its guard, as a spike's does.
    has_barriers: bool = True
    #: If some event has to rearm: 1 for each guard that can fire, and else 0.
    armed: Values = ()

    @classmethod
    def of(cls, tracer: Tracer, walls: Enclosure, z: Values) -> "Rules":
        """Trace the events of a model, which may take the values `z`."""
        events = EventFunctions.of(tracer, z)
        # Only in a network does the work for barriers cost much, since some cell is always firing.
        has_barriers = not all(
            event.form.size > 1 and reset_leaves_guard(tracer.model, event.form, tracer.dim, len(z))
            for event in events.each
            if event.changes
        )
        armed = tracer.inputs("armed", len(events.margins)) if events.must_rearm else ()
        return cls(walls, events, has_barriers, armed)

    def __bool__(self) -> bool:
        return bool(self.walls or self.events)

    def with_armed(self, armed: Values) -> "Rules":
        """Return the rules for a step on numbers, at whose start the guards are so `armed`."""
        return attrs.evolve(self, armed=armed) if len(armed) else self

    def guards_of_resets(self, x: Values, t: Values, z: Values) -> Values:
        """Return the guards that can now change the state, and −1 for the others."""
        can_fire = self._if_armed(self.events.changing > 0)
        return np.where(can_fire, self.events.guards(x, t, z), -1.0)

    def after_map(self, x: Values, image: Values, t: Values, z: Values) -> StepOutcome:
        """Return the outcome of a map's step, which has no inside: events happen at its end."""
        end = self.walls.after_map(x, image)
        if not self.events:
            return StepOutcome(end, 0 * x)
        before, after = self.events.guards(x, t, z), self.events.guards(end, t + 1, z)
        is_due = self._is_due(end, t + 1, z, after, self._if_armed(after >= 0))
        has_fired = self._if_armed((before <= 0) & (after > 0)) | is_due
        fired = ones(has_fired)
        following = self.walls.confined(end, self.events.reset(end, t + 1, z, fired))
        never = np.zeros_like(fired)
        outcome = StepOutcome(following, 0 * x, (), x, end, fired, never + 1, never, never, never)
        if not len(self.armed):
            return outcome
        rearms = self.events.guards(following, t + 1, z) < -self.events.margins
        return outcome._replace(armed=self._next_armed(rearms, has_fired | (before > 0)))

    def after_motion(self, motion: FreeStep) -> StepOutcome:
        """Return the outcome of a step in continuous time, apart from what its noise did."""
        start, end, z = motion.start, motion.end, motion.z
        if not self.events:
            return StepOutcome(end, 0 * end)
        t0, t1 = motion.times
        before, after = self.events.guards(start, t0, z), self.events.guards(end, t1, z)
        is_noisy, variance = self._noise_on_guards(motion)
        is_near = _may_reach(before, after, is_noisy, variance)
        if len(self.armed):
            margins = self.events.margins
            may_rearm = _may_reach(-margins - before, -margins - after, is_noisy, variance)
            is_armed = self.armed > 0.5
            is_near = (is_armed & is_near) | (~is_armed & may_rearm)
        never = np.zeros_like(before)
        idle = StepOutcome(end, 0 * end, (), start, end, never, never, never, never, never)
        idle = idle._replace(armed=self.armed)
        if is_nowhere(is_near):
            return self._across_seams(self._without_firings(idle), t1, z)
        busy = self._with_firings(idle, motion, before, after, is_near, is_noisy)
        if holds_traced(is_near):
            busy = _skipped_unless(is_near, busy, self._without_firings(idle))
        return self._across_seams(busy, t1, z)

    def _across_seams(self, outcome: StepOutcome, t: Values, z: Values) -> StepOutcome:
        """Disarm the guards that leap up as an angle wraps back, which undoes their leap down."""
        if not (len(self.armed) and any(self.walls.space.periods)):
            return outcome
        ends = outcome.following, wrapped(outcome.following, self.walls.space)
        before, after = (self.events.guards(end, t, z) for end in ends)
        has_leapt = (after - before > self.events.margins) & (after > -self.events.margins)
        return outcome._replace(
            armed=np.where(has_leapt & (self.events.margins > 0), 0.0, outcome.armed)
        )

    def _without_firings(self, idle: StepOutcome) -> StepOutcome:
        """Return `idle` with the fields that the resets of this model would fill."""
        if rounds_of(self.events.each):
            idle = idle._replace(resumed=idle.start, resets=idle.fired - 1)
        if later := chords_of(self.events.each) - 1:
            chords = np.concatenate([idle.start, idle.end] * later)
            idle = idle._replace(later_chords=chords, chord_numbers=idle.fired)
        return idle

    def _noise_on_guards(self, motion: FreeStep) -> tuple[bool, Values | None]:
        """Return whether noise may move the guards, and if that is cheap their variances."""
        if motion.noise is None:
            return False, None
        if not holds_traced(motion.start):
            # On numbers the draws themselves are the cheapest bound.
            a, b = (self._slopes(motion, motion.start, trial) for trial in motion.noise.trials())
            return bool(a.any() or b.any()), (a * a + b * b) / (4 * REACH)
        bridge = motion.noise.bridge_at(motion.start)
        slopes = self._slopes(motion, motion.start, bridge.form)
        return not is_zero(slopes), bridge.variance_of(slopes)

    def _slopes(self, motion: FreeStep, x: Values, kick: Values) -> Values:
        def guards(y: Values) -> Values:
            return self.events.guards(self.walls.for_model(x, y), motion.times[0], motion.z)

        return derivative(guards, x, kick)

    def _with_firings(
        self,
        idle: StepOutcome,
        motion: FreeStep,
        before: Values,
        after: Values,
        is_near: Values,
        is_noisy: bool,
    ) -> StepOutcome:
        """Return the outcome, in rounds. Each takes the earliest resets, and bends the chord."""
        x, start, z, (t0, t1) = motion.x, motion.start, motion.z, motion.times
        events, never = self.events, np.zeros_like(before)
        trials = motion.noise.trials() if motion.noise is not None and is_noisy else ()
        slopes = [self._slopes(motion, start, trial) for trial in trials]

        # Each way of firing names `is_near`, so that a kernel knows where there is none.
        is_open = self._if_armed(is_near)
        is_up = is_open & (before >= 0)
        is_due = self._is_due(start, t0, z, before, is_up)
        has_jumped = is_up & (before > 0 if start is not x else never > 0)
        has_jumped = has_jumped & (events.guards(x, t0, z) <= 0)
        at_once, found = is_due | has_jumped, crossing(before, after, slopes)
        candidates = _Candidates(
            at_once | (is_open & (before <= 0) & found.happens),
            np.where(at_once, 0.0, found.share),
            np.where(at_once, 0.0, found.rank),
            [np.where(at_once, 0.0, weights) for weights in found.weights],
            before,
            after,
        )

        resets = Resets(events, self.walls, motion, self.has_barriers)
        rounds, chord = rounds_of(events.each), Chord(start, motion.end, start)
        passes = chords_of(events.each)
        ranks = never - 1
        done = is_short = chatters = never > 0
        shares, numbers, weights = never, never, [never] * len(slopes)
        chords: list[Values] = []
        for number in range(passes):
            fires = candidates.fires
            if number < passes - 1:
                earliest = earliest_resets(events.each, np.where(fires, candidates.ranks, NEVER))
                is_last_chance = events.changing * (number == rounds - 1) > 0
                fires = fires & ((candidates.ranks <= earliest) | is_last_chance)
            shares, done = np.where(fires, candidates.shares, shares), done | fires
            ranks = np.where(fires & (events.changing > 0), candidates.ranks, ranks)
            own_weights = [np.where(fires, each, 0.0) for each in candidates.weights]
            weights = [total + own for total, own in zip(weights, own_weights, strict=True)]
            if number:
                numbers, chords = np.where(fires, number, numbers), [*chords, *chord[:2]]
            if number < rounds and not is_nowhere(fires):
                left = np.where(fires, 1 - candidates.shares, 0.0)
                rises = candidates.after - candidates.before
                bent, short, chattering = resets.taken(
                    chord, FiredGuards(fires, left, own_weights), rises
                )
                is_short, chatters = is_short | short, chatters | chattering
                if number and not _is_of_a_network(fires):
                    # The model need not be defined at the start of a chord that nothing uses.
                    bent = Chord(*map(functools.partial(np.where, any_of(fires)), bent, chord))
                chord = bent
            if number < passes - 1:
                is_left = self._if_armed(~done)
                if number == rounds - 1:
                    is_left = is_left & (events.changing == 0)
                candidates = self._along(motion, chord, candidates, is_left, earliest, slopes)

        busy = idle._replace(
            fired=ones(done),
            shares=shares,
            late=ones(is_due & ~has_jumped),
            unresolved=ones(is_short),
            chord_numbers=numbers if chords else (),
            later_chords=np.concatenate(chords) if chords else (),
            trial_weights=np.concatenate(weights) if weights else (),
        )
        guards = events.guards(chord.end, t1, z)
        if rounds:
            chatters = chatters | (is_due & (guards >= 0))
            busy = busy._replace(
                following=_spoilt(chord.end, chatters),
                chatters=ones(chatters),
                resumed=chord.start,
                resets=ranks,
            )
        if len(self.armed):
            margins = events.margins
            dips = crossing(-margins - before, -margins - after, slopes).happens & ~done
            # The motion may have undone a reset's fall by the end of the step.
            lowest = events.guards(events.reset(start, t0, z, ones(done)), t0, z)
            rearms = is_near & ((np.minimum(guards, lowest) < -margins) | dips)
            busy = busy._replace(armed=self._next_armed(rearms, done | is_up))
        return busy

    def _along(
        self,
        motion: FreeStep,
        chord: Chord,
        old: _Candidates,
        is_left: Values,
        earliest: Values,
        slopes: Sequence[Values],
    ) -> _Candidates:
        """Return which guards fire on a `chord` that the `earliest` resets have bent."""
        t0, t1 = motion.times
        before = self.events.guards(chord.start, t0, motion.z)
        after = self.events.guards(chord.end, t1, motion.z)
        since, found = np.where(earliest < NEVER, earliest, 0.0), crossing(before, after, slopes)
        is_later = (before <= 0) & found.happens & (found.rank >= since)
        # A reset that lifts a guard over 0 does not fire it, unless it was about to fire anyway.
        is_lifted = (after > 0) & (old.fires | (before + since * (after - before) <= 0))
        fires = is_left & (earliest < NEVER) & (is_later | is_lifted)
        weights = [np.where(is_later, each, 0.0) for each in found.weights]
        shares, ranks = (np.where(is_later, each, since) for each in (found.share, found.rank))
        return _Candidates(fires, shares, ranks, weights, before, after)

    def _is_due(self, x: Values, t: Values, z: Values, guards: Values, is_up: Values) -> Values:
        """Return which of the `guards` that are up at `x` would be below 0 after firing."""
        lowered = self.events.guards(self.events.reset(x, t, z, ones(is_up)), t, z)
        return is_up & (lowered < -np.minimum(_ROUNDING, _SHARE_OF_EXCESS * guards))

    def _if_armed(self, mask: Values) -> Values:
        return mask & (self.armed > 0.5) if len(self.armed) else mask

    def _next_armed(self, rearms: Values, disarms: Values) -> Values:
        disarms = disarms & (self.events.margins > 0)
        return np.where(rearms, 1.0, np.where(disarms, 0.0, self.armed))


NO_RULES = Rules(Enclosure(euclidean(1)), EventFunctions(()))


def _may_reach(before: Values, after: Values, is_noisy: bool, variance: Values | None) -> Values:
    """Return which functions of the state may be at 0 or above at some time in the step."""
    zeros = np.zeros_like(before)
    if not is_noisy:
        return (before >= zeros) | (after >= zeros)
    if variance is None:
        return before == before
    return (before >= zeros) | (before * after <= REACH * variance)


def _is_of_a_network(guards: Values) -> bool:
    return isinstance(guards, RealArray) and len(guards) > _FEW_GUARDS


def _spoilt(following: Values, chatters: Values) -> Values:
    """Return the next state, which is not finite if some guard `chatters`."""
    if not _is_of_a_network(chatters) or len(chatters) > len(following):
        return np.where(any_of(chatters), np.nan, following)
    # Any coordinate will do, and one for each guard spares the search through all of them.
    first, rest = following[: len(chatters)], following[len(chatters) :]
    return np.concatenate([np.where(chatters, np.nan, first), rest])


def _skipped_unless(is_near: Values, busy: StepOutcome, idle: StepOutcome) -> StepOutcome:
    """Return `busy`, in a form that costs no more than `idle` where no guard `is_near`."""
    names = [name for name in busy._fields if getattr(busy, name) is not getattr(idle, name)]
    fields = {name: field for name in names if len(field := getattr(busy, name))}
    if _is_of_a_network(is_near):
        nodes = with_rare_work_apart(
            [field.node for field in fields.values()], is_near.node, [idle.end.node]
        )
        pairs = zip(fields.items(), nodes, strict=True)
        fields = {name: RealArray.of(node, old.shape) for (name, old), node in pairs}
        return busy._replace(**fields)
    usual = idle._asdict()
    is_needed = any_of(is_near)
    for name, field in fields.items():
        otherwise = usual[name] if len(usual[name]) else np.zeros_like(field)
        fields[name] = rarely(is_needed, field, otherwise)
    return busy._replace(**fields)


def earliest_resets(events: Sequence[Event], ranks: Values) -> Values:
    """Return for each guard the rank of the first reset that may affect it.

    `ranks` has each guard's own, or `NEVER`. In a network the cells of one event do not wait for
    each other, and two events of one size have a guard for each of the same cells.
    """
    resets = [event for event in events if event.changes]
    if are_few(events):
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
