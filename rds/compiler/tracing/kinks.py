"""Find the functions of a graph's inputs at whose zeros it may have a kink or a jump."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr, make
from rds.compiler.tracing.levels import formula_of, levels_in
from rds.compiler.tracing.tables import interp

_AT_ZERO = {"absolute", "sign", "sqrt", "cbrt", "power", "log", "arctan2", "i0e"}
_WHERE_EQUAL = {"maximum", "minimum", "fmax", "fmin", "less", "less_equal", "equal", "not_equal"}
_AT_WHOLE_NUMBERS = {"floor", "ceil", "trunc"}
_CANCELLING = {"input", "add", "subtract", "fma", "sin", "cos", "log"}
_PERIODIC = {*_AT_WHOLE_NUMBERS, "rint", "remainder", "fmod", "arctan2", "search"}


def kinks_of(outputs: Iterable[Expr]) -> list[Expr]:
    """Return a node that changes its sign at each place where `outputs` may not be smooth."""
    return [gap for node in graph.walk(outputs) if not node.known for gap in _gaps(node)]


def edges_of(truth: Expr) -> list[Expr]:
    """Return the same for a condition. The two sides of a thin set then have a node each."""
    nodes = graph.walk([truth])
    if any(node.op in _PERIODIC for node in nodes):
        return kinks_of([truth])
    inputs = {node: node for node in nodes if node.op == "input"}
    return [level.gap for level in levels_in(formula_of(truth, is_negated=False, starts=inputs))]


def centres_of(outputs: Iterable[Expr]) -> list[Expr]:
    """Return the nodes about whose zeros `outputs` may change within any small distance."""
    return [node for node in graph.walk(outputs) if node.op in _CANCELLING and not node.known]


def _gaps(node: Expr) -> Iterator[Expr]:
    if node.op in _AT_ZERO:
        yield node.args[0]
    elif node.op in _WHERE_EQUAL:
        yield node.args[0] - node.args[1]
    elif node.op == "copysign":
        yield from node.args
    elif node.op in _AT_WHOLE_NUMBERS:
        yield _at_whole_numbers(node.args[0])
    elif node.op == "rint":
        yield _at_whole_numbers(node.args[0] + 0.5)
    elif node.op in ("remainder", "fmod"):
        yield _at_whole_numbers(node.args[0] / node.args[1])
    elif node.op == "search":
        yield _at_whole_numbers(_counted(node.args[0], np.unique(node.value.entries)))


def _at_whole_numbers(node: Expr) -> Expr:
    return make("sin", math.pi * node)


def _counted(node: Expr, knots: Array) -> Expr:
    """Return a rising function of `node` that is a whole number at the `knots` alone."""
    reach = np.ptp(knots) or 1.0
    places = np.r_[knots[0] - reach, knots, knots[-1] + reach]
    return graph.as_expr(interp(node, places, np.r_[-0.5, np.arange(len(knots)), len(knots) - 0.5]))
