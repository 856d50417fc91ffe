"""Trace a user's function of one state, a condition or an observable, to compute it for many.

Such a function belongs to no model, so analyses import this file of the systems.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.kinks import centres_of, edges_of, kinks_of
from rds.compiler.tracing.memory import KeepsStateError
from rds.compiler.tracing.tracer import MAX_UNROLLED_DIMENSION, Tracer
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.tracer import tracer_for
from rds.errors import NoGridError, TraceError
from rds.systems.interpreter import Interpreter, probes
from rds.systems.transforms.search import LevelSearch
from rds.theory.cocycle import Cocycle
from rds.theory.coefficients import Level, Profile
from rds.theory.conditions import Condition, Test, Truths
from rds.theory.space import Space

#: With more coordinates than this, an observable's call costs little beside a state's steps.
_MOST_COORDINATES = 32
#: So many states are computed at once. Each operation keeps an array of them.
_ROWS_AT_ONCE = 2**14

#: ``search(starts, ends, t0, t1)`` returns the number of the first condition that each chord meets,
#: or 0, and the share of the chord at which it does.
ChordSearch: TypeAlias = Callable[[Array, Array, float, float], tuple[Array, Array]]


class RecordedFunction(NamedTuple):
    """The graph of an observable. Its `inputs` are the coordinates, and then the time."""

    inputs: Sequence[Expr]
    outputs: Sequence[Expr]

    def on_rows(self, x: Array, t: Array) -> Array:
        """Return a row of values for each of the states `x`, each at its time in `t`."""
        values = np.empty((len(self.outputs), len(x)))
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            given = dict(zip(self.inputs, [*x[rows].T, t[rows]], strict=True))
            for row, found in zip(values, graph.evaluate(self.outputs, given), strict=True):
                row[rows] = found
        return values.T

    def on_stand_ins(self, x: Values, t: Values) -> Values:
        """Return the vector of its values for the stand-ins of a state and a time."""
        given = dict(zip(self.inputs, [*x, t], strict=True))
        return traced(graph.substitute(self.outputs, given))

    def profile(self) -> Profile:
        """Return it as a grid sees it."""
        return profile_of(self.outputs, self.inputs[:-1])


def on_states(outputs: Sequence[Expr], inputs: Sequence[Expr], x: Array) -> Array:
    """Return some `outputs` along a last axis, where the `inputs` are that of the states `x`."""
    given = {leaf: x[..., axis] for axis, leaf in enumerate(inputs)}
    values = np.empty((*x.shape[:-1], len(outputs)))
    for place, found in enumerate(graph.evaluate(outputs, given)):
        values[..., place] = found
    return values


def levels_of(gaps: Sequence[Expr], inputs: Sequence[Expr]) -> list[Level]:
    """Return each of some `gaps` once, as a function of the states that are the `inputs`."""

    def level(gap: Expr) -> Level:
        nodes = set(graph.walk([gap]))
        axes = tuple(axis for axis, leaf in enumerate(inputs) if leaf in nodes)
        return Level(lambda x: on_states([gap], inputs, x)[..., 0], axes)

    distinct = {repr(graph.flatten([gap])): gap for gap in gaps if not gap.known}
    return [*map(level, distinct.values())]


def profile_of(outputs: Sequence[Expr], inputs: Sequence[Expr]) -> Profile:
    """Return some `outputs` as functions of the states that are the `inputs`."""
    curved = [each for each in outputs if not graph.is_polynomial([each], inputs)]
    kinks, centres = (levels_of(nodes(curved), inputs) for nodes in (kinks_of, centres_of))
    return Profile(functools.partial(on_states, curved, inputs), kinks, centres)


class Region(NamedTuple):
    """The states that a condition `holds` for, which takes shape (..., d), and their `edges`.

    A thin part lies at one of those, if it `has_equality`, or about one of its `centres`.
    """

    holds: Callable[[Array], Truths]
    edges: Sequence[Level]
    centres: Sequence[Level]
    has_equality: bool


def region_of(condition: Condition, dim: int) -> Region:
    """Return the region of a `condition`, for a grid."""
    if condition.takes_time:
        raise NoGridError("a condition depends on the time")
    check_condition(condition, dim)
    try:
        tracer, record = record_condition(Tracer, condition, dim)
    except KeepsStateError:
        raise
    except TraceError as error:
        raise NoGridError("a condition cannot be traced") from error
    (truth,), inputs = tracer.nodes(record), [*tracer.x]

    def holds(x: Array) -> Truths:
        return np.asarray((on_states([truth], inputs, x)[..., 0] > 0.5) != condition.is_negated)

    has_equality = any(node.op in ("equal", "not_equal") for node in graph.walk([truth]))
    edges, centres = levels_of(edges_of(truth), inputs), levels_of(centres_of([truth]), inputs)
    return Region(holds, edges, centres, has_equality)


def recorded_function(
    space: Space, function: Callable[..., object], *, takes_time: bool
) -> RecordedFunction | None:
    """Return the graph of an observable `function`, if it can be traced."""
    if space.dim > _MOST_COORDINATES:
        return None
    owner = types.SimpleNamespace(observable=function)
    tracer = Tracer(owner, space.dim)
    try:
        record = tracer.call("observable", optional=[tracer.t] if takes_time else [])
    except TraceError:
        return None
    return RecordedFunction([*tracer.x, tracer.t], tracer.nodes(record))


def recorded_coordinates(space: Space, axes: Sequence[int]) -> RecordedFunction | None:
    """Return the graph of the observable that picks some `axes`."""
    if space.dim > _MOST_COORDINATES:
        return None
    inputs = graph.inputs("x", space.dim + 1)
    return RecordedFunction(inputs, [inputs[axis] for axis in axes])


def check_condition(condition: Condition, dim: int) -> None:
    """Refuse a condition that gives no truth value, which a trace would take for a number."""
    failures = []
    for x, t in probes(dim):
        try:
            condition.on_rows(x[None], np.array([t]))
        except Exception as error:
            failures.append(error)
        else:
            return
    raise failures[0]


def record_condition(kind: type[Tracer], condition: Condition, dim: int) -> tuple[Tracer, Values]:
    """Return a tracer, and the record of a condition's function: 1 for true and 0 for false."""
    make = tracer_for if kind is Interpreter else kind
    tracer = make(types.SimpleNamespace(condition=condition.function), dim)
    tracer.name = "The watch"
    return tracer, tracer.call("condition", optional=[tracer.t] if condition.takes_time else [])


def search_for(condition: Condition, recorded: tuple[Tracer, Values]) -> LevelSearch:
    """Return the search along a step for a `condition` that has been `recorded`."""
    return LevelSearch(*recorded, is_negated=condition.is_negated)


def vectorized(phi: Cocycle, condition: Condition) -> Test:
    """Return the fastest way to test many states of `phi` for a `condition`."""
    if not phi.step_traits.is_of_a_model or phi.space.dim > MAX_UNROLLED_DIMENSION:
        return condition.on_rows
    try:
        tracer, record = record_condition(Tracer, condition, phi.space.dim)
    except KeepsStateError:
        raise
    except TraceError:
        return condition.on_rows

    def test(x: Array, t: Array) -> Truths:
        given = {**dict(zip(tracer.x, x.T, strict=True)), tracer.t: t}
        (values,) = graph.evaluate(tracer.nodes(record), given)
        return np.asarray(np.broadcast_to(values > 0.5, len(x)) != condition.is_negated)

    return test


def chord_search(conditions: Sequence[Condition], dim: int) -> ChordSearch | None:
    """Return the search of straight lines for some `conditions`, if those can be traced."""
    if dim > MAX_UNROLLED_DIMENSION:
        return None
    try:
        searches = [search_for(each, record_condition(Tracer, each, dim)) for each in conditions]
    except KeepsStateError:
        raise
    except TraceError:
        return None
    return functools.partial(_on_chords, searches)


def _on_chords(
    searches: Sequence[LevelSearch], start: Array, end: Array, t0: float, t1: float
) -> tuple[Array, Array]:
    """Return the number of the first condition that each row's chord meets, or 0, and the share."""
    met, shares = np.zeros(len(start)), np.full(len(start), np.inf)
    for number, search in enumerate(searches, start=1):
        found = search.on_numbers(start.T, end.T, t0, t1)
        is_first = (found.happens > 0) & (found.share < shares)
        met, shares = np.where(is_first, number, met), np.where(is_first, found.share, shares)
    return met, shares
