"""Search one step for the first place at which a condition holds.

Each level of the condition is crossed by the rule of `bridge.crossing`. "Or" is met where its
first part is, and "and" where its last part is, if the others still hold at that place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Indices
from rds._support.threads import cached_property
from rds.compiler.tracing import graph, levels
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import ONE, ZERO, Expr, as_expr, as_number, make
from rds.compiler.tracing.levels import Formula, Join, Level, Over
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import summed_into
from rds.systems.stand_ins import nodes_of
from rds.systems.transforms.bridge import REACH, TINY, Bridge, crossing, variances

#: A place is on a level if it misses it by this share of the step's motion, for rounding.
_ON_THE_LEVEL = 1e-14
#: Two levels are parallel if their directions differ by less than this.
_PARALLEL = 1e-6
#: A level is bent within a step if the cosine between its slopes at the two ends is below this, or
#: if one is so many times the other.
_BENT, _GROWN = 0.9, 3.0


class Meeting(NamedTuple):
    """Whether a condition holds somewhere in a step, as 1 or 0, and where it first does.

    `share`, `rank` and the two weights are as in a `BridgeCrossing`. Two signs show a coarse step
    for the condition: the level that it meets `is_bent` within it, or it `is_ambiguous`, since the
    noise meets the parts of an "and" at an angle, but not in one place.
    """

    happens: Values
    share: Values
    rank: Values
    first_weight: Values
    second_weight: Values
    is_bent: Values
    is_ambiguous: Values


class _SetEntry(NamedTuple):
    """The place at which a formula is first met, and as 1 or 0 the kind of the level there.

    `direction` tells levels apart by how the noise moves them, and is 0 if it does not.
    """

    rank: Expr
    share: Expr
    first_weight: Expr
    second_weight: Expr
    direction: Expr
    is_closed: Expr
    is_bent: Expr


class _ChordSpan(NamedTuple):
    """Whether a formula holds somewhere within the step, and where it first does."""

    exists: Expr
    entry: _SetEntry
    is_ambiguous: Expr


class _Values(NamedTuple):
    """A level at the two ends of a step, and there its slopes along the chord and each kick."""

    before: Expr
    after: Expr
    first_slopes: Sequence[Expr]
    last_slopes: Sequence[Expr]
    is_curved: bool
    #: Whether it has jumped within the step, so that nothing is known of it but its ends.
    has_jumped: Expr


_AT_START = _SetEntry(*[ZERO] * len(_SetEntry._fields))


class LevelSearch:
    """The search for a condition, whose `record` by a `tracer` is 1 where it is true.

    Its methods take a step's ends and their times, and its trial kicks, of which there may be none.
    """

    def __init__(self, tracer: Tracer, record: Values, *, is_negated: bool) -> None:
        self._tracer = tracer
        x, (t,) = tracer.nodes(tracer.x), tracer.nodes(tracer.t)
        start, end, first, second = (
            tracer.nodes(tracer.inputs(name, tracer.dim)) for name in ("from", "to", "a", "b")
        )
        t0, t1 = graph.inputs("time", 2)
        self._inputs = [start, end, [t0], [t1], first, second]
        starts, ends = (
            dict(zip([*x, t], each, strict=True)) for each in ([*start, t0], [*end, t1])
        )
        (truth,) = tracer.nodes(record)
        self._formula = levels.formula_of(truth, is_negated=is_negated, starts=starts)
        found = levels.levels_in(self._formula)
        gaps = [level.gap for level in found]
        #: Whether each level has a slope, so that the noise between two steps is allowed for.
        self.is_smooth = not any(level.can_jump for level in found)
        self._gaps = gaps

        chord = {leaf: ends[leaf] - starts[leaf] for leaf in starts}
        directions = chord, dict(zip(x, first, strict=True)), dict(zip(x, second, strict=True))
        slopes = [differentiate(gaps, direction) for direction in directions]
        at_ends = [
            [graph.substitute(each, at) for each in (gaps, *slopes)] for at in (starts, ends)
        ]
        self._values = {}
        for number, level in enumerate(found):
            (before, *early), (after, *late) = ([each[number] for each in at] for at in at_ends)
            is_curved = graph.depends([slopes[0][number]], starts)
            has_jumped = ZERO
            if level.can_jump:
                mean_slope, size = (early[0] + late[0]) / 2, abs(after - before)
                has_jumped = abs(after - before - mean_slope) > size / 2
            self._values[id(level)] = _Values(before, after, early, late, is_curved, has_jumped)
        exists, entry, is_ambiguous = _evaluated(
            self._formula, self._span_of, self._join, _over_all
        )
        weights = entry.first_weight, entry.second_weight
        signs = make("where", exists, entry.is_bent, 0), make("where", exists, 0, is_ambiguous)
        self._outputs = [as_number(exists), entry.share, entry.rank, *weights, *signs]

    def reads(self, axes: Indices) -> bool:
        """Return whether the condition may depend on the coordinates at `axes`."""
        x = self._tracer.nodes(self._tracer.x)
        # A whole array is one node.
        return graph.depends(self._gaps, [x[min(axis, len(x) - 1)] for axis in axes])

    def on_stand_ins(self, *step: Values) -> Meeting:
        """Return the `Meeting` of a traced step."""
        return Meeting(
            *map(self._tracer.stand_in, graph.substitute(self._outputs, self._given(step)))
        )

    def on_numbers(self, *step: Values) -> Meeting:
        """Return the same for numbers. With a plain `Tracer`, each column may be a state."""
        given: dict[Expr, Values] = {leaf: 0.0 for leaves in self._inputs for leaf in leaves}
        for leaves, values in zip(self._inputs, step, strict=False):
            is_split = len(leaves) == self._tracer.dim and np.ndim(values)
            given |= zip(leaves, values if is_split else [values], strict=True)
        if not np.any(graph.evaluate([self._is_near_by_draws], given)):
            return Meeting(*np.zeros(len(Meeting._fields)))
        return Meeting(*map(np.squeeze, graph.evaluate(self._outputs, given)))

    def is_near(self, step: Sequence[Values], bridge: Bridge | None) -> Values:
        """Return whether a traced `step` may meet the condition. This is far cheaper to know."""
        given = self._given([*step, *([] if bridge is None else [bridge.form])])
        spreads: list[Expr] | None = [ZERO] * len(self._values)
        if bridge is not None:
            slopes = graph.substitute(
                [each.first_slopes[1] for each in self._values.values()], given
            )
            spreads = variances(slopes, nodes_of(bridge.probe), *nodes_of(bridge.draws.dt))
        if spreads is None:
            return True
        (found,) = graph.substitute([self._is_within([REACH * each for each in spreads])], given)
        return self._tracer.stand_in(found)

    @cached_property
    def _is_near_by_draws(self) -> Expr:
        slopes = [each.first_slopes[1:] for each in self._values.values()]
        return self._is_within([_dot(each, each) / 4 for each in slopes])

    def _is_within(self, reaches: Sequence[Expr]) -> Expr:
        """Return whether the formula may hold, if each level's ends have at most such a product."""
        near = {}
        for (key, level), reach in zip(self._values.items(), reaches, strict=True):
            near[key] = (level.before >= 0) | (level.before * level.after <= reach)
            if level.is_curved:
                near[key] |= (level.first_slopes[0] > 0) & (level.last_slopes[0] < 0)
        found: Expr = _evaluated(self._formula, lambda level: near[id(level)], _join, _over)
        return found

    def _given(self, step: Sequence[Values]) -> dict[Expr, Expr]:
        given = {leaf: ZERO for leaves in self._inputs for leaf in leaves}
        for leaves, values in zip(self._inputs, step, strict=False):
            given |= zip(leaves, self._tracer.nodes(values), strict=True)
        return given

    def _span_of(self, level: Level) -> _ChordSpan:
        before, after, early, late, is_curved, has_jumped = self._values[id(level)]
        at_start, at_end = _is_met(level, before), _is_met(level, after)
        found, noise = crossing(before, after, early[1:]), _dot(early[1:], early[1:])
        entry = _SetEntry(
            # An open level on which the step starts is met only after all that holds at the start.
            rank=found.rank if level.is_closed else make("maximum", found.rank, TINY),
            share=found.share,
            first_weight=found.weights[0],
            second_weight=found.weights[1],
            direction=early[1] * early[1] / make("maximum", noise, TINY),
            is_closed=as_expr(level.is_closed),
            is_bent=ZERO,
        )
        enters = found.happens
        if is_curved:
            # The chord may pass through the set, as through a small disc. This is exact for that.
            rise, fall = early[0], late[0]
            top = rise / make("maximum", rise - fall, TINY)
            height = make("minimum", before + rise * top / 2, after - fall * (1 - top) / 2)
            passes = (rise > 0) & (fall < 0) & (height > 0) & ~at_end
            entry = _chosen(passes, _AT_START._replace(rank=top, share=top), entry)
            first, second = _dot(early, early), _dot(late, late)
            has_turned = _dot(early, late) < _BENT * make("sqrt", first * second)
            has_grown = make("maximum", first, second) > _GROWN**2 * make("minimum", first, second)
            is_bent = as_number((noise > 0) & (has_turned | has_grown))
            entry, enters = entry._replace(is_bent=is_bent), enters | passes
        if level.can_jump:
            entry = _chosen(has_jumped, _AT_START._replace(rank=ONE, share=ONE), entry)
            enters = enters & ~has_jumped
        return _ChordSpan(at_start | at_end | enters, _chosen(at_start, _AT_START, entry), ZERO)

    def _join(self, join: Join, spans: Sequence[_ChordSpan]) -> _ChordSpan:
        if not spans:
            return _ChordSpan(_join(join, []), _AT_START, ZERO)
        if not join.is_all:
            return functools.reduce(_either, spans)
        entries = [span.entry for span in spans]
        entry = functools.reduce(lambda a, b: _chosen(a.rank >= b.rank, a, b), entries)
        holds = functools.partial(self._holds_at, entry)
        still_hold = [
            (own.rank == entry.rank) | _evaluated(part, holds, _join, _over)
            for part, own in zip(join.parts, entries, strict=True)
        ]
        exists = _join(join, [*(span.exists for span in spans), *still_hold])
        is_skew = functools.partial(self._is_skew, entry)
        any_skew = _evaluated(
            join,
            is_skew,
            lambda own, parts: _join(own._replace(is_all=False), parts),
            lambda own, part: _over(own._replace(is_all=False), part),
        )
        are_possible = _join(join, [span.exists | (span.is_ambiguous > 0) for span in spans])
        return _ChordSpan(exists, entry, as_number(are_possible & any_skew & ~exists))

    def _holds_at(self, place: _SetEntry, level: Level) -> Expr:
        """Return whether a `level` holds just beyond the `place` at which another is met."""
        before, after, (_, a, b), _, _, has_jumped = self._values[id(level)]
        value = before + place.share * (after - before)
        value += place.first_weight * a + place.second_weight * b
        is_on = abs(value) <= _ON_THE_LEVEL * (abs(before) + abs(after) + abs(a) + abs(b))
        # It is the same level, or its complement, which shares a point only if both are closed.
        on_level = ~_is_met(level, before)
        if level.is_closed:
            on_level |= (place.is_closed > 0) | (before == after)
        on_level &= (before != after) | level.is_closed
        holds = (is_on & on_level) | (~is_on & (value > 0))
        if not level.can_jump:
            return holds
        at_an_end = _is_met(level, after) & (_is_met(level, before) | (place.share == 1))
        return (has_jumped & at_an_end) | (~has_jumped & holds)

    def _is_skew(self, place: _SetEntry, level: Level) -> Expr:
        """Return whether the noise crosses a `level` in this step, at an angle to another."""
        before, after, (_, a, b), *_ = self._values[id(level)]
        noise = a * a + b * b
        is_other = abs(a * a - place.direction * noise) > _PARALLEL * noise
        return (noise > 4 * before * after) & (place.direction > 0) & is_other


def _is_met(level: Level, value: Expr) -> Expr:
    return value >= 0 if level.is_closed else value > 0


def _evaluated(
    formula: Formula,
    of_level: Callable[[Level], Values],
    joined: Callable[[Join, Sequence[Values]], Values],
    over: Callable[[Over, Values], Values],
) -> Values:
    """Return what a `formula` is, given what a level is and how parts combine."""
    known: dict[int, Values] = {}

    def of(part: Formula) -> Values:
        if id(part) not in known:
            if isinstance(part, Level):
                known[id(part)] = of_level(part)
            elif isinstance(part, Join):
                known[id(part)] = joined(part, [of(each) for each in part.parts])
            else:
                known[id(part)] = over(part, of(part.part))
        return known[id(part)]

    return of(formula)


def _join(join: Join, truths: Sequence[Expr]) -> Expr:
    combine = functools.partial(make, "logical_and" if join.is_all else "logical_or")
    return functools.reduce(combine, truths) if truths else as_expr(join.is_all) > 0


def _over(over: Over, truths: Expr) -> Expr:
    return _total(~truths, over.entries) == 0 if over.is_all else _total(truths, over.entries) > 0


def _either(a: _ChordSpan, b: _ChordSpan) -> _ChordSpan:
    entry = _chosen(a.exists & (~b.exists | (a.entry.rank <= b.entry.rank)), a.entry, b.entry)
    return _ChordSpan(a.exists | b.exists, entry, make("maximum", a.is_ambiguous, b.is_ambiguous))


def _over_all(over: Over, span: _ChordSpan) -> _ChordSpan:
    """Return the span of all entries, or of any. Two seldom enter at once, so a mean will do."""
    enters, count = span.exists & (span.entry.rank > 0), over.entries
    weight = 1 / make("maximum", _total(enters, count), 1)
    entry = _SetEntry(
        *(_total(make("where", enters, each, 0), count) * weight for each in span.entry)
    )
    if not over.is_all:
        entry = _chosen(_over(over, span.exists & ~enters), _AT_START, entry)
    return _ChordSpan(_over(over, span.exists), entry, ZERO)


def _chosen(is_first: Expr, first: _SetEntry, second: _SetEntry) -> _SetEntry:
    return _SetEntry(*(make("where", is_first, a, b) for a, b in zip(first, second, strict=True)))


def _total(entries: Expr, count: int) -> Expr:
    return summed_into(as_number(entries), np.zeros(count, dtype=np.int64), 1)


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sum((a * b for a, b in zip(first, second, strict=True)), ZERO)
