"""Watch a compiled cocycle inside its kernel, which allows for the noise between two steps.

The course of a step is a few straight legs, along which each condition is searched for.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.memory import KeepsStateError
from rds.compiler.tracing.methods import read_by_name
from rds.compiler.tracing.operations import READS
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values, holds_traced
from rds.engine.cocycle import CompiledCocycle
from rds.engine.system import check_clock
from rds.errors import TraceError, warn
from rds.systems.interpreter import Interpreter
from rds.systems.stand_ins import clipped, derivative, is_nowhere, rarely, wrapped
from rds.systems.transforms.bridge import REACH, Bridge, crossing
from rds.systems.transforms.outcome import (
    KeptStep,
    StepOutcome,
    StepParts,
    recalled,
    remembered,
    with_parts,
)
from rds.systems.transforms.search import LevelSearch
from rds.systems.transforms.state_functions import record_condition, search_for
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import (
    DOUBTED,
    DOUBTS,
    GRAVE_DOUBT,
    MET,
    STATE_BEFORE,
    TIME_BEFORE,
    TIME_RUN,
    Condition,
    MapFormula,
    WatchRequest,
    record_sizes,
)
from rds.theory.space import Space

#: A condition at the level of a guard is met as that fires, although their ranks round otherwise.
_SAME_RANK = 1e-5

#: A function of a state and a time, on stand-ins or on numbers.
_Function: TypeAlias = Callable[[Values, Values], Values]
#: A rank beyond any within a step.
_LATE = 2.0
#: The order of the bias where a Brownian path is watched with no correction.
_UNCORRECTED_ORDER = 0.5


class Leg(NamedTuple):
    """A chord, in the step's own coordinates and as it is `shown`.

    Attributes
    ----------
    start, end, trials
        Its ends, and the trial kicks of the bridge about it, if any.
    shown
        The ends and the trial kicks, in the coordinates of the conditions.
    first, last
        The shares of the step at which it begins and ends.
    farthest
        The path follows it only up to this rank. Below 0, it is not taken at all.
    is_doubtful
        Whether steps take it far less often than true paths do.
    """

    start: Values
    end: Values
    trials: Sequence[Values]
    shown: Sequence[Values]
    first: Values = 0.0
    last: Values = 1.0
    farthest: Values = 2.0
    is_doubtful: Values = False


@attrs.frozen(eq=False)
class Course:
    """How a step's states are `shown`: by some `maps`, from its `own` space."""

    own: Space
    shown: Space
    maps: Sequence[Callable[[Values], Values]]
    #: Whether the paths that kick the state before the rest of a step are continuous.
    is_continuous: bool
    #: Whether a condition can tell where an angle wraps round.
    sees_seams: bool

    def show(self, x: Values) -> Values:
        """Return a state as the conditions see it."""
        return wrapped(self._mapped(x), self.shown)

    def main_leg(self, x: Values, outcome: StepOutcome) -> Leg:
        """Return the leg that the step would take if nothing were in its way."""
        has_jumped = len(outcome.landing) and not self.is_continuous
        start = outcome.landing if has_jumped else x
        end = outcome.end if len(outcome.end) else outcome.following
        leg = self._leg(start, end, outcome.trials(), is_wrapped=not has_jumped)
        if not len(outcome.resets):
            return leg
        # A path with an event gets as far as the guard before it is reset.
        latest = np.max(outcome.resets)
        return leg._replace(farthest=np.where(latest < 0, 2.0, latest + _SAME_RANK))

    def shown_bridge(self, leg: Leg, bridge: Bridge | None) -> Bridge | None:
        """Return the `bridge` of the main `leg`, in the coordinates of the conditions."""
        if bridge is None or not self.maps:
            return bridge
        return attrs.evolve(bridge, kick_by=lambda dW: self._pushed(leg.start, bridge.kick_by(dW)))

    def detours(self, main: Leg, outcome: StepOutcome) -> Iterator[Leg]:
        """Yield the legs that a step has if it meets a wall, a seam or a reset."""
        if len(outcome.wall_shares):
            has_met = outcome.wall_shares >= 0
            share, is_taken = _mean_where(has_met, outcome.wall_shares)
            place = np.where(has_met, outcome.wall_place, _between(main.start, main.end, share))
            farthest = np.where(is_taken & (share <= main.farthest), 2.0, -1.0)
            leg = self._leg(main.start, place)._replace(last=share, farthest=farthest)
            yield leg._replace(is_doubtful=np.sum(outcome.wall_doubts) > 0)
        if self.sees_seams:
            yield self._beyond_seam(main)
        if len(outcome.resets):
            share = np.max(outcome.resets)
            start = _between(outcome.resumed, outcome.following, share)
            farthest = np.where(share < 0, -1.0, 2.0)
            yield self._leg(start, outcome.following)._replace(first=share, farthest=farthest)

    def may_stray(self, main: Leg, outcome: StepOutcome) -> Values:
        """Return whether a traced step may go where its `main` leg gives no sign of."""
        found: Values = np.any(outcome.fired > 0) if len(outcome.resets) else False
        if not self.sees_seams:
            return found
        before, after = self._to_seam(main)
        bridge = self.shown_bridge(main, outcome.bridge)
        variance = 0.0 if bridge is None else bridge.variance_of(bridge.form[self._angles])
        return True if variance is None else found | np.any(before * after <= REACH * variance)

    def _leg(
        self, start: Values, end: Values, trials: Sequence[Values] = (), *, is_wrapped: bool = False
    ) -> Leg:
        """Return a leg. Its angles start within half a period of 0, and run on without a break."""
        first, last = self._mapped(start), self._mapped(end)
        if any(self.shown.periods) and (self.maps or not is_wrapped):
            change = wrapped(last - first, self.shown) if self.maps else last - first
            first = wrapped(first, self.shown)
            last = np.where(np.array(self.shown.periods) > 0, first + change, last)
        return Leg(
            start, end, trials, [first, last, *map(functools.partial(self._pushed, start), trials)]
        )

    def _beyond_seam(self, main: Leg) -> Leg:
        """Return the leg on the far side of the seam that an angle crosses or touches."""
        (start, end, *trials), angles = main.shown, self._angles
        before, after = self._to_seam(main)
        found = crossing(before, after, [trial[angles] for trial in trials])
        share, is_taken = _mean_where(found.happens, found.share)
        half_periods = np.array(self.shown.periods)[angles] / 2
        far_side = np.where(start[angles] < 0, half_periods, -half_periods)
        first, last = _between(start, end, share), wrapped(end, self.shown).copy()
        first[angles] = np.where(found.happens, far_side, first[angles])
        last[angles] = np.where(found.happens & (after <= 0), far_side, last[angles])
        own = (_between(main.start, main.end, share), main.end) if self.maps else (first, last)
        farthest = np.where(is_taken & (share <= main.farthest), 2.0, -1.0)
        return Leg(*own, (), [first, last], share, 1.0, farthest)

    def _to_seam(self, leg: Leg) -> tuple[Values, Values]:
        """Return how far beyond its nearer seam each angle is, at the two ends of a leg."""
        start, end = (each[self._angles] for each in leg.shown[:2])
        half_periods = np.array(self.shown.periods)[self._angles] / 2
        after = np.where(start < 0, -end, end) - half_periods
        return np.minimum(abs(start) - half_periods, 0), after

    @property
    def _angles(self) -> Values:
        return np.flatnonzero(self.shown.periods)

    def _mapped(self, x: Values) -> Values:
        for formula in self.maps:
            x = formula(x)
        return clipped(x, self.shown) if self.maps else x

    def _pushed(self, x: Values, kick: Values) -> Values:
        if not self.maps:
            return kick
        return derivative(lambda y: wrapped(self._mapped(y) - self._mapped(x), self.shown), x, kick)


def _between(start: Values, end: Values, share: Values) -> Values:
    return start + share * (end - start)


def _mean_where(mask: Values, shares: Values) -> tuple[Values, Values]:
    """Return the mean of the `shares` in a `mask`, where two are rare, and whether any is."""
    count = np.sum(np.where(mask, 1.0, 0.0))
    return np.sum(np.where(mask, shares, 0.0)) / np.maximum(count, 1), count > 0


def with_watch(phi: CompiledCocycle, kept: KeptStep, request: WatchRequest) -> Cocycle | None:
    """Return `phi`, whose step is `kept`, with a watch. Warn if that cannot be traced."""
    conditions, dim, is_map, kind = request.conditions, phi.space.dim, phi.step is None, kept.tracer
    try:
        records = [
            record_condition(kind, each, dim)
            for each in conditions
            if kind is not Interpreter or not is_map
        ]
        key = _key_of(request, records) if kind is Tracer else None
        if known := recalled(phi, key):
            return known
        tests = conditions if kind is Interpreter else [*map(_test_of, conditions, records)]
        searches = [] if is_map else [*map(search_for, conditions, records)]
        maps = [traced_formula(kind, each, dim) for each in request.formulas]
    except KeepsStateError:
        raise
    except TraceError as error:
        warn(
            f"{error}\nSo it is tested outside the kernel. That is far slower, and misses what "
            "happens between steps."
        )
        return None
    sees_seams = any(search.reads(np.flatnonzero(request.space.periods)) for search in searches)
    course = Course(phi.space, request.space, maps, request.is_continuous, sees_seams)
    rule = _WatchRule(course, tests, searches, request.keeps_before)
    made = with_parts(phi, kept, record_sizes(dim, keeps_before=request.keeps_before), rule)
    check_clock(made.system, "A condition")
    is_rough = any(each.kind == "brownian" for each in phi.base.noise_components())
    if is_rough and not all(search.is_smooth for search in searches):
        made = _with_weak_order(made, _UNCORRECTED_ORDER)
    return remembered(phi, key, made)


def _key_of(request: WatchRequest, records: Sequence[tuple[Tracer, Values]]) -> Hashable:
    """Return all that a watch is made of, or None if that includes formulas or recorded data."""
    flat = graph.flatten([node for tracer, record in records for node in tracer.nodes(record)])
    if request.formulas or any(op in READS for op, _, _, _ in flat.nodes):
        return None
    signs = tuple(each.is_negated for each in request.conditions)
    settings = request.space, request.keeps_before, request.is_continuous
    return tuple(flat.nodes), tuple(flat.outputs), signs, settings


def _with_weak_order(phi: CompiledCocycle, order: float) -> CompiledCocycle:
    assert phi.system.approximation is not None and phi.step is not None
    approximation = attrs.evolve(phi.system.approximation, weak_order=order)
    return CompiledCocycle(attrs.evolve(phi.system, approximation=approximation), phi.step, phi.dt)


class _StepEnd(NamedTuple):
    """Where a step ends: at the condition of the number `met`, or at its own end if that is 0.

    The step comes to its `place` at the `share`, in a straight line from `before` at the share
    `since`. `doubted` and `doubts` are those parts of the record.
    """

    met: Values
    share: Values
    place: Values
    since: Values
    before: Values
    doubted: Values
    doubts: Values

    def unless(self, is_other: Values, other: "_StepEnd") -> "_StepEnd":
        return _StepEnd(
            *(np.where(is_other, new, old) for new, old in zip(other, self, strict=True))
        )


@attrs.frozen(eq=False)
class _WatchRule:
    """The rule of the watch's record. A map has no `searches`, since its step has no inside."""

    course: Course
    tests: Sequence[_Function]
    searches: Sequence[LevelSearch]
    keeps_before: bool

    def __call__(
        self, x: Values, parts: StepParts, outcome: StepOutcome, t: Values, dt: Values
    ) -> tuple[Values, StepParts]:
        has_stopped, time = parts[MET][0] > 0.5, parts[TIME_RUN][0]
        met_before = np.where(has_stopped, parts[MET][0], self._met(x, t))
        rests, zero = met_before > 0, np.zeros_like(time)
        met = self._met(outcome.following, t + dt)
        stop = _StepEnd(
            met, zero + 1, outcome.following, zero, x, parts[DOUBTED][0], parts[DOUBTS][0]
        )
        if self.searches:
            stop = self._inside_step(stop, rests, x, outcome, t, dt)
        elif len(outcome.end):
            met = self._met(outcome.end, t + dt)
            stop = stop.unless(met > 0, stop._replace(met=met, place=outcome.end))
        if not self.keeps_before:
            # Nobody asks where in its step a path stopped, and a kernel need not work that out.
            stop = stop._replace(share=1, place=outcome.following)
        numbers = {
            MET: np.where(rests, met_before, stop.met),
            TIME_RUN: np.where(rests, time, time + stop.share * dt),
            DOUBTED: stop.doubted,
            DOUBTS: stop.doubts,
        }
        record: dict[str, Values] = {name: np.reshape(each, 1) for name, each in numbers.items()}
        if self.keeps_before:
            record[STATE_BEFORE] = np.where(rests, parts[STATE_BEFORE], stop.before)
            record[TIME_BEFORE] = np.where(rests, parts[TIME_BEFORE], time + stop.since * dt)
        return np.where(rests, x, stop.place), record

    def _inside_step(
        self,
        at_end: _StepEnd,
        rests: Values,
        x: Values,
        outcome: StepOutcome,
        t: Values,
        dt: Values,
    ) -> _StepEnd:
        """Return the first stop within the step, which is searched only if one may be near."""
        course, usual = self.course, at_end._replace(met=np.zeros_like(at_end.share))
        if is_nowhere(~rests):
            return usual
        main = course.main_leg(x, outcome)
        # A condition that the levels miss, as for a NaN, is still met at the end of the step.
        stop = at_end._replace(before=at_end.place, since=at_end.share)
        rank: Values = _LATE
        doubted, doubts = at_end.doubted, at_end.doubts
        for leg in [main, *course.detours(main, outcome)]:
            if leg is not main and is_nowhere(leg.farthest >= 0):
                continue
            length = leg.last - leg.first
            step = [*leg.shown[:2], t + leg.first * dt, t + leg.last * dt, *leg.shown[2:]]
            for number, search in enumerate(self.searches, start=1):
                found = (search.on_stand_ins if holds_traced(x) else search.on_numbers)(*step)
                place = leg.start + found.share * (leg.end - leg.start)
                for weight, trial in zip(
                    [found.first_weight, found.second_weight], leg.trials, strict=False
                ):
                    place = place + weight * trial
                share, own_rank = (leg.first + each * length for each in (found.share, found.rank))
                is_first = (found.happens > 0) & (found.rank <= leg.farthest) & (own_rank < rank)
                here = _StepEnd(
                    number, share, clipped(place, course.own), leg.first, leg.start, 0, 0
                )
                stop, rank = stop.unless(is_first, here), np.where(is_first, own_rank, rank)
                doubt = np.where(leg.is_doubtful, found.happens, 0) * GRAVE_DOUBT
                if leg is main:
                    doubt = found.is_bent * GRAVE_DOUBT + found.is_ambiguous
                doubted, doubts = np.where(doubt > 0, number, doubted), doubts + doubt
        has_landed: Values = False
        if len(landing := outcome.landing):
            # The rest of the step may lead away from where a jump landed, or from a wall that it
            # met. Its time counts as the end of the step.
            landed = _StepEnd(self._met(landing, t), 1, landing, 1, landing, 0, 0)
            has_landed = landed.met > 0
            stop = stop.unless(
                has_landed & (stop.met == 0) if course.is_continuous else has_landed, landed
            )
        stop = stop._replace(doubted=doubted, doubts=doubts)
        if not holds_traced(x):
            return stop
        bridge, step = course.shown_bridge(main, outcome.bridge), [*main.shown[:2], t, t + dt]
        signs = [search.is_near(step, bridge) for search in self.searches]
        signs += [at_end.met > 0, has_landed, course.may_stray(main, outcome)]
        is_near = functools.reduce(np.logical_or, [sign for sign in signs if sign is not False])
        return _StepEnd(*map(functools.partial(rarely, is_near & ~rests), stop, usual))

    def _met(self, x: Values, t: Values) -> Values:
        """Return the number of the first condition that the state `x` meets, or 0."""
        met: Values = 0.0
        shown = self.course.show(x)
        for number, test in reversed([*enumerate(self.tests, start=1)]):
            met = np.where(test(shown, t), float(number), met)
        return met


def _test_of(condition: Condition, recorded: tuple[Tracer, Values]) -> _Function:
    tracer, record = recorded

    def test(x: Values, t: Values) -> Values:
        value = tracer.substitute(record.reshape(1), [(tracer.x, x), (tracer.t, t)])[0]
        return value < 0.5 if condition.is_negated else value > 0.5

    return test


def traced_formula(kind: type[Tracer], formula: MapFormula, dim: int) -> Callable[[Values], Values]:
    """Return a map between states, for the stand-ins of a `kind` of tracer."""
    if kind is Interpreter:
        return functools.partial(_formula_on_numbers, formula)
    tracer = kind(formula.owner, dim)
    record = tracer.vector(formula.method)
    return lambda x: tracer.substitute(record, [(tracer.x, x)])


def _formula_on_numbers(formula: MapFormula, x: Array) -> Array:
    owner, name = formula.owner, formula.method
    image = read_by_name(owner, name, getattr(owner, name))(x.copy())
    return np.array(image, dtype=np.float64).reshape(len(x))
