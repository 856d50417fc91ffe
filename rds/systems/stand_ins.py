"""Operations that mean something to a kernel alone, on stand-ins of either kind and on numbers."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, each_node, holds_traced
from rds.compiler.tracing.whole.real import RealArray, entrywise, real

#: On numbers, a slope along a kick is a difference over this share of it.
_SHARE_OF_KICK = 2.0**-8


def nodes_of(values: object) -> list[Expr]:
    """Return the nodes of a stand-in: one for a whole array, and else one for each entry."""
    return [values.node] if isinstance(values, RealArray) else [*traced(values).flat]


def with_nodes(like: Values, nodes: Sequence[Expr]) -> Values:
    """Return the stand-in of the kind and the shape of `like` that has these `nodes`."""
    if isinstance(like, RealArray):
        return RealArray.of(nodes[0], like.shape)
    return traced(nodes).reshape(np.shape(like))


def is_zero(values: object) -> bool:
    """Return whether a stand-in is 0 by its construction."""
    return all(node is graph.ZERO for node in nodes_of(values))


def is_nowhere(mask: Values) -> bool:
    """Return whether `mask` is of numbers and all false, so that what it guards can be skipped."""
    return not (holds_traced(mask) or np.any(mask))


def derivative(function: Callable[[Values], Values], x: Values, kick: Values) -> Values:
    """Return the derivative of a `function` of the state at `x`, along a `kick` of one step."""
    if not holds_traced(x):
        ahead, behind = (function(x + sign * _SHARE_OF_KICK * kick) for sign in (1, -1))
        return (ahead - behind) / (2 * _SHARE_OF_KICK)
    whole = [Expr("input", value="y", length=len(x))]
    leaves = whole if isinstance(x, RealArray) else graph.inputs("y", len(x))
    value = function(with_nodes(x, leaves))
    rates = differentiate(nodes_of(value), dict(zip(leaves, nodes_of(kick), strict=True)))
    return with_nodes(value, graph.substitute(rates, dict(zip(leaves, nodes_of(x), strict=True))))


def held(values: object) -> Values:
    """Return `values`, as constants in derivatives. A tie with them is the same on all sides."""
    return each_node(values, graph.held) if holds_traced(values) else values


def rarely(condition: Values, rare: Values, usual: Values) -> Values:
    """Return ``np.where``, of which a kernel skips the first choice unless some state needs it."""
    if isinstance(usual, RealArray):
        return entrywise("rarely", real(condition), real(rare), usual)
    if not holds_traced([condition, rare, usual]):
        return np.where(condition, rare, usual)
    choose = np.frompyfunc(functools.partial(graph.make, "rarely"), 3, 1)
    chosen = choose(*(np.asarray(each, dtype=object) for each in (condition, rare, usual)))
    return chosen if isinstance(chosen, Expr) else traced(chosen)
