"""Graphs as SymPy expressions, to show them and to prove that they vanish."""

import math
import re
from collections.abc import Mapping, Sequence

import sympy
from sympy.core.alphabets import greeks

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import OPERATIONS, READS

#: A constant is shown as a fraction if it equals one with a denominator up to this.
_MAX_DENOMINATOR = 12
_GREEK = "|".join([*greeks, "varphi", "vartheta", "varepsilon"])
_SCRIPT = r"([^\W_]|\{[^\W_]+\})"
#: The names that are mathematics as they stand, such as x_dot, u[0,1], \alpha and x_{1}^2.
_MATHEMATICS = re.compile(
    rf"[^\W_]\w*(\[[\d, ]+\])*'*|(\\(?i:{_GREEK})|[^\W_]+)(_{_SCRIPT})?(\^{_SCRIPT})?"
)
#: The characters that mean something to LaTeX, Markdown or HTML, as symbols.
_SIGNS = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "<": r"\lt ",
    ">": r"\gt ",
    "`": r"\grave{}",
}


def to_sympy(outputs: Sequence[Expr], names: Mapping[Expr, str] | None = None) -> list[sympy.Expr]:
    """Return `outputs` as SymPy expressions in real symbols, calling some inputs by `names`."""
    built: dict[Expr, sympy.Expr] = {}
    records: dict[str, int] = {}
    for node in graph.walk(outputs):
        if node.op == "constant":
            built[node] = _number(node.value)
        elif node.op == "parameter" and not node.value[0]:
            built[node] = _number(node.value[1])
        elif node.op in READS:
            number = records.setdefault(repr(node.value), len(records) + 1)
            built[node] = sympy.Function(f"{node.op}_{number}", real=True)(built[node.args[0]])
        elif node.op in ("input", "parameter"):
            name = node.value if node.op == "input" else node.value[0]
            built[node] = symbol((names or {}).get(node, name))
        else:
            built[node] = _apply(node.op, [built[arg] for arg in node.args])
    return [built[node] for node in outputs]


def symbol(name: str) -> sympy.Symbol:
    """Return the real symbol of a user's `name`. Unless that is mathematics, it shows as text."""
    inner = name[1:-1] if name.startswith("$") and name.endswith("$") else name
    if _MATHEMATICS.fullmatch(inner):
        return sympy.Symbol(inner, real=True)
    # MathJax reads no commands inside \text, so the signs stand between pieces of text.
    pieces = re.split(f"([{re.escape(''.join(_SIGNS))}])", re.sub(r"\s", " ", name))
    shown = (_SIGNS.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)
    return sympy.Symbol(f"{{{''.join(shown)}}}", real=True)


def _apply(op: str, args: Sequence[sympy.Expr]) -> sympy.Expr:
    spelling = OPERATIONS[op].sympy if op in OPERATIONS else None
    if spelling is None:
        return sympy.Function(op)(*args)
    if isinstance(spelling, str):
        return getattr(sympy, spelling)(*args)
    return spelling(sympy, *args)


def _number(value: float) -> sympy.Expr:
    if math.isfinite(value):
        fraction = sympy.Rational(value).limit_denominator(_MAX_DENOMINATOR)
        if float(fraction) == value:
            return fraction
    return sympy.sympify(value)


def vanishes(outputs: Sequence[Expr]) -> bool:
    """Return whether all of `outputs` are proved to be 0, for any inputs and parameters."""
    exact = (sympy.nsimplify(term, rational=True) for term in to_sympy(outputs))
    return all(sympy.expand(term) == 0 or sympy.simplify(term) == 0 for term in exact)
