"""Search one step for the first place at which a condition holds.

Each level of the condition is crossed by the rule of `rds.systems.bridge`, and then holds for a
span of the step. "And" is met where its parts' spans overlap, and "or" where the first begins.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rds.checks import Indices
from rds.forks import cached_property
from rds.systems.bridge import REACH, TINY, Bridge, crossing, variances
from rds.systems.stand_ins import nodes_of
from rds.tracing import graph, levels
from rds.tracing.calculus import differentiate
from rds.tracing.graph import ZERO, Expr, as_expr, as_number, make
from rds.tracing.levels import Formula, Join, Level
from rds.tracing.tracer import Tracer
from rds.tracing.values import Values
from rds.tracing.whole.operators import summed_into

#: The span of a level that is not closed is this much shorter, so that it does not meet the span of
#: its complement. And two levels are parallel if their directions differ by less than this.
_OPEN, _PARALLEL = 2.0**-50, 1e-6
#: The rank up to which a span lasts that does not end within the step.
_TO_THE_END = as_expr(2.0)
#: A level is bent within a step if the cosine between its slopes at the two ends is below this, or
#: if one is so many times the other.
_BENT, _GROWN = 0.9, 3.0


class Meeting(NamedTuple):
    """Whether a condition holds somewhere in a step, as 1 or 0, and where it first does.

    `share`, `rank` and the two weights are as in a `Crossing`. It `is_doubtful` if the step is too
    coarse to tell: the level is bent within it, or the noise meets the parts of an "and" but not
    in one place.
    """

    happens: Values
    share: Values
    rank: Values
    first_weight: Values
    second_weight: Values
    is_doubtful: Values


class _Entry(NamedTuple):
    """Where a span begins. `direction` tells levels apart by how the noise moves them, or is 0."""

    rank: Expr
    share: Expr
    first_weight: Expr
    second_weight: Expr
    direction: Expr
    is_bent: Expr


class _Span(NamedTuple):
    """Whether a formula holds within the step, from where, and up to which rank and level."""

    exists: Expr
    entry: _Entry
    last: Expr
    last_direction: Expr
    is_ambiguous: Expr


class _Values(NamedTuple):
    """A level at the two ends of a step, and there its slopes along the chord and each kick."""

    before: Expr
    after: Expr
    first_slopes: Sequence[Expr]
    last_slopes: Sequence[Expr]
    is_curved: bool


_AT_START = _Entry(ZERO, ZERO, ZERO, ZERO, ZERO, ZERO)


class Search:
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
        self.is_smooth = not graph.can_jump(gaps, x)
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
            self._values[id(level)] = _Values(before, after, early, late, is_curved)
        span = _evaluated(self._formula, self._span_of, _joined_spans, _span_over)
        entry = span.entry
        is_doubtful = make("where", span.exists, entry.is_bent, span.is_ambiguous)
        weights = entry.first_weight, entry.second_weight
        self._outputs = [as_number(span.exists), entry.share, entry.rank, *weights, is_doubtful]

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
        found: Expr = _evaluated(self._formula, lambda level: near[id(level)], _joined, _over)
        return found

    def _given(self, step: Sequence[Values]) -> dict[Expr, Expr]:
        given = {leaf: ZERO for leaves in self._inputs for leaf in leaves}
        for leaves, values in zip(self._inputs, step, strict=False):
            given |= zip(leaves, self._tracer.nodes(values), strict=True)
        return given

    def _span_of(self, level: Level) -> _Span:
        before, after, early, late, is_curved = self._values[id(level)]
        at_start, at_end = (each >= 0 if level.is_closed else each > 0 for each in (before, after))
        found, leaving = (crossing(sign * before, sign * after, early[1:]) for sign in (1, -1))
        noise = early[1] * early[1] + early[2] * early[2]
        direction = early[1] * early[1] / make("maximum", noise, TINY)
        margin = 0.0 if level.is_closed else _OPEN
        first_weight, second_weight = found.weights
        entry = _Entry(
            found.rank + margin, found.share, first_weight, second_weight, direction, ZERO
        )
        enters = at_end | found.happens
        if is_curved:
            # The chord may pass through the set, as through a small disc. This is exact for that.
            rise, fall = early[0], late[0]
            top = rise / make("maximum", rise - fall, TINY)
            height = make("minimum", before + rise * top / 2, after - fall * (1 - top) / 2)
            passes = (rise > 0) & (fall < 0) & (height > 0) & ~at_end
            entry = _chosen(
                passes,
                entry._replace(rank=top, share=top, first_weight=ZERO, second_weight=ZERO),
                entry,
            )
            first, second = _dot(early, early), _dot(late, late)
            has_turned = _dot(early, late) < _BENT * make("sqrt", first * second)
            has_grown = make("maximum", first, second) > _GROWN**2 * make("minimum", first, second)
            is_bent = (noise > 0) & (has_turned | has_grown)
            entry, enters = entry._replace(is_bent=as_number(is_bent)), enters | passes
        last = make("where", at_start & leaving.happens, leaving.rank - margin, _TO_THE_END)
        return _Span(at_start | enters, _chosen(at_start, _AT_START, entry), last, direction, ZERO)


def _evaluated(
    formula: Formula,
    of_level: Callable[[Level], Values],
    joined: Callable[[bool, Sequence[Values]], Values],
    over: Callable[[bool, Values, int], Values],
) -> Values:
    """Return what a `formula` is, given what a level is and how parts combine."""
    known: dict[int, Values] = {}

    def of(part: Formula) -> Values:
        if id(part) not in known:
            if isinstance(part, Level):
                known[id(part)] = of_level(part)
            elif isinstance(part, Join):
                known[id(part)] = joined(part.is_all, [of(each) for each in part.parts])
            else:
                known[id(part)] = over(part.is_all, of(part.part), part.entries)
        return known[id(part)]

    return of(formula)


def _joined(is_all: bool, truths: Sequence[Expr]) -> Expr:
    join = functools.partial(make, "logical_and" if is_all else "logical_or")
    return functools.reduce(join, truths) if truths else as_expr(is_all) > 0


def _over(is_all: bool, truths: Expr, count: int) -> Expr:
    return _total(~truths, count) == 0 if is_all else _total(truths, count) > 0


def _joined_spans(is_all: bool, spans: Sequence[_Span]) -> _Span:
    if not spans:
        return _Span(_joined(is_all, []), _AT_START, _TO_THE_END, ZERO, ZERO)
    return functools.reduce(_both if is_all else _either, spans)


def _both(a: _Span, b: _Span) -> _Span:
    entry = _chosen(a.entry.rank >= b.entry.rank, a.entry, b.entry)
    last, direction = _end_of(a.last <= b.last, a, b)
    overlap = entry.rank <= last
    # The order in which the noise meets two levels is known only if they are parallel.
    is_skew = (entry.direction * direction > 0) & (abs(entry.direction - direction) > _PARALLEL)
    is_unsure = make("where", a.exists & b.exists, ~overlap & is_skew, 1)
    are_possible = (a.exists | (a.is_ambiguous > 0)) & (b.exists | (b.is_ambiguous > 0))
    is_ambiguous = make("where", are_possible, is_unsure, 0)
    return _Span(a.exists & b.exists & overlap, entry, last, direction, is_ambiguous)


def _either(a: _Span, b: _Span) -> _Span:
    entry = _chosen(a.exists & (~b.exists | (a.entry.rank <= b.entry.rank)), a.entry, b.entry)
    end = _end_of(a.exists & (~b.exists | (a.last >= b.last)), a, b)
    return _Span(a.exists | b.exists, entry, *end, make("maximum", a.is_ambiguous, b.is_ambiguous))


def _end_of(is_first: Expr, a: _Span, b: _Span) -> tuple[Expr, Expr]:
    last = make("where", is_first, a.last, b.last)
    return last, make("where", is_first, a.last_direction, b.last_direction)


def _span_over(is_all: bool, span: _Span, count: int) -> _Span:
    """Return the span of all entries, or of any. Two seldom enter at once, so a mean will do."""
    enters = span.exists & (span.entry.rank > 0)
    weight = 1 / make("maximum", _total(enters, count), 1)
    means = (_total(make("where", enters, each, 0), count) * weight for each in span.entry)
    entry = _Entry(*means)
    if not is_all:
        entry = _chosen(_over(False, span.exists & ~enters, count), _AT_START, entry)
    return _Span(_over(is_all, span.exists, count), entry, _TO_THE_END, ZERO, ZERO)


def _chosen(is_first: Expr, first: _Entry, second: _Entry) -> _Entry:
    return _Entry(*(make("where", is_first, a, b) for a, b in zip(first, second, strict=True)))


def _total(entries: Expr, count: int) -> Expr:
    return summed_into(as_number(entries), np.zeros(count, dtype=np.int64), 1)


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sum((a * b for a, b in zip(first, second, strict=True)), ZERO)
