"""Bounds on the values of a graph, by interval arithmetic."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import RESTATED, Expr
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import Gather, Matrix

_RISING = {
    *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "arctan", "sinh", "tanh", "arcsinh", "erf"),
    *("floor", "ceil", "rint", "trunc", "sign", "maximum", "minimum", "fmax", "fmin", "add"),
}


class Range(NamedTuple):
    """The numbers from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf


def ranges(outputs: Sequence[Expr], given: Mapping[Expr, Range]) -> dict[Expr, Range]:
    """Return a range that holds all the entries of each node. Inputs not `given` are unbounded."""
    found = dict(given)
    with np.errstate(all="ignore"):
        for node in graph.walk(outputs, known=given):
            low, high = _range(node, [found[arg] for arg in node.args])
            found[node] = Range(
                -math.inf if math.isnan(low) else float(low),
                math.inf if math.isnan(high) else float(high),
            )
    return found


def _range(node: Expr, args: Sequence[Range]) -> tuple[float, float]:
    if node.op in ("constant", "parameter", "table"):
        (value,) = graph.evaluate([node], {})
        return np.min(value), np.max(value)
    if node.op in PREDICATES:
        return 0, 1
    if node.op in _RISING:
        rising: Values = OPERATIONS[node.op].value
        low, high = (rising(*ends) for ends in zip(*args, strict=True))
        return 0 if node.op == "sqrt" and math.isnan(low) else low, high
    if isinstance(node.value, Gather) or node.op == "where":
        chosen = args[1:] if node.op == "where" else args
        return min(each.low for each in chosen), max(each.high for each in chosen)
    if isinstance(node.value, Matrix) and node.value.matrix.min() >= 0 and args[0].low >= 0:
        return 0, math.inf
    a, b = [*args, Range(), Range()][:2]
    match node.op:
        case op if op in RESTATED:
            return a
        case "negative":
            return -a.high, -a.low
        case "subtract":
            return a.low - b.high, a.high - b.low
        case "multiply":
            return _product(_size(a), _size(a)) if node.args[0] is node.args[1] else _product(a, b)
        case "divide" if b.low > 0 or b.high < 0:
            return _product(a, Range(1 / b.high, 1 / b.low))
        case "absolute":
            return _size(a)
        case "remainder":
            return min(b.low, 0), max(b.high, 0)
        case "fmod":
            return -_size(b).high if a.low < 0 else 0, _size(b).high if a.high > 0 else 0
        case "sin" | "cos":
            return -1, 1
        case "cosh":
            return 1, math.inf
    return Range()


def _size(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0), max(-a.low, a.high))


def _product(a: Range, b: Range) -> Range:
    corners = [first * second if first and second else 0.0 for first in a for second in b]
    return Range(min(corners), max(corners))
