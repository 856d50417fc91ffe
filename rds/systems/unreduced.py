"""Undo the reduction of a traced angle modulo its period, to see how far it moved."""

import numpy as np

from rds.tracing import graph
from rds.tracing.graph import Expr
from rds.tracing.values import Values
from rds.tracing.whole.operators import Gather
from rds.tracing.whole.real import RealArray

_ROUNDINGS = "floor", "ceil", "rint", "trunc"
#: A number is a whole number of periods if it is within this share of one.
_TOLERANCE = 1e-9


def unreduced(angle: Values, period: float) -> Values:
    """Return a stand-in without the whole periods that its code took off at the end.

    That code may be ``y % 1``, ``y - np.floor(y)``, ``y - 1 if y > 1 else y`` or
    ``np.arctan2(np.sin(y), np.cos(y))``, within any sum.
    """
    root = angle.node if isinstance(angle, RealArray) else graph.as_expr(angle)
    new: dict[Expr, Expr] = {}
    for node in graph.walk([root]):
        new[node] = node if node.known else _without_turns(node, new, period)
    return RealArray.of(new[root], angle.shape) if isinstance(angle, RealArray) else new[root]


def _without_turns(node: Expr, new: dict[Expr, Expr], period: float) -> Expr:
    args = tuple(new[arg] for arg in node.args)
    if node.op in ("remainder", "fmod") and _is_whole(node.args[1], period):
        return args[0]
    if node.op in _ROUNDINGS and _is_whole(graph.ONE, period):
        return graph.ZERO
    if node.op == "arctan2" and [arg.op for arg in node.args] == ["sin", "cos"]:
        first, second = (arg.args[0] for arg in node.args)
        if graph.identical([first], [second]) and _is_whole(graph.as_expr(2 * np.pi), period):
            return new[first]
    if node.op == "multiply":
        for factor, other in (node.args, node.args[::-1]):
            if other.op in _ROUNDINGS and _is_whole(factor, period):
                return graph.ZERO
    if node.op == "where":
        for changed, kept in (args[1:], args[:0:-1]):
            is_shift = changed.op in ("add", "subtract") and _is_whole(changed.args[1], period)
            if is_shift and graph.identical([changed.args[0]], [kept]):
                return kept
        return Expr("where", (node.args[0], *args[1:]), length=node.length)
    if node.op in ("add", "subtract", "negative") or isinstance(node.value, Gather):
        return Expr(node.op, args, node.value, node.length)
    return node


def _is_whole(node: Expr, period: float) -> bool:
    """Return whether a node is known to be a whole number of periods, other than 0."""
    if not node.known:
        return False
    turns = np.asarray(graph.evaluate([node], {})[0], dtype=float) / period
    return bool(np.all((np.abs(turns - np.rint(turns)) < _TOLERANCE) & (np.abs(turns) > 1 / 2)))
