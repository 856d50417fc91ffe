"""Trace an observable that is written for one state, so that NumPy computes it for many."""

import functools
import types
from collections.abc import Callable, Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import Tracer
from rds.errors import TraceError
from rds.theory.observables import OnRows, recorded_function
from rds.theory.space import Space

#: With more coordinates than this, a call for each state costs little beside its steps.
_MOST_COORDINATES = 32
#: So many states are computed at once. Each operation keeps an array of them.
_ROWS_AT_ONCE = 2**14


@recorded_function.register
def _traced(space: Space, function: Callable[..., object], *, takes_time: bool) -> OnRows | None:
    if space.dim > _MOST_COORDINATES:
        return None
    owner = types.SimpleNamespace(observable=function)
    tracer = Tracer(owner, space.dim)
    try:
        record = tracer.call("observable", optional=[tracer.t] if takes_time else [])
    except TraceError:
        return None
    return functools.partial(_evaluate, [*tracer.x, tracer.t], tracer.nodes(record))


def _evaluate(inputs: Sequence[Expr], outputs: Sequence[Expr], x: Array, t: Array) -> Array:
    values = np.empty((len(outputs), len(x)))
    for first in range(0, len(x), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        given = dict(zip(inputs, [*x[rows].T, t[rows]], strict=True))
        for row, found in zip(values, graph.evaluate(outputs, given), strict=True):
            row[rows] = found
    return values.T
