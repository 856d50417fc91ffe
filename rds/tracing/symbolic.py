"""Graphs as SymPy expressions, to show them and to prove that they vanish."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from rds.tracing import graph
from rds.tracing.graph import Expr

_RULES: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "equal": sympy.Eq,
    "not_equal": sympy.Ne,
    "logical_and": sympy.And,
    "logical_or": sympy.Or,
    "logical_not": sympy.Not,
    "absolute": sympy.Abs,
    "maximum": sympy.Max,
    "minimum": sympy.Min,
    "remainder": sympy.Mod,
    "ceil": sympy.ceiling,
    "fma": lambda a, b, c: a * b + c,
    "where": lambda test, a, b: sympy.Piecewise((a, test), (b, True)),
}


def to_sympy(outputs: Sequence[Expr], names: Mapping[Expr, str] | None = None) -> list[Any]:
    """Return `outputs` as SymPy expressions in real symbols, calling some inputs by `names`."""
    built: dict[Expr, Any] = {}
    for node in graph.walk(outputs):
        if node.op == "constant":
            built[node] = _number(node.value)
        elif node.op in ("input", "parameter"):
            name = node.value if node.op == "input" else node.value[0]
            built[node] = sympy.Symbol((names or {}).get(node, name), real=True)
        else:
            own = getattr(sympy, node.op.replace("arc", "a"), None) or sympy.Function(node.op)
            built[node] = _RULES.get(node.op, own)(*(built[arg] for arg in node.args))
    return [built[node] for node in outputs]


def _number(value: float) -> Any:
    fraction = sympy.Rational(value).limit_denominator(12) if np.isfinite(value) else sympy.S.Zero
    return fraction if float(fraction) == value else sympy.sympify(value)


def vanishes(outputs: Sequence[Expr]) -> bool:
    """Return whether all of `outputs` are proved to be 0, for any inputs and parameters."""
    exact = (sympy.nsimplify(term, rational=True) for term in to_sympy(outputs))
    return all(sympy.expand(term) == 0 or sympy.simplify(term) == 0 for term in exact)
