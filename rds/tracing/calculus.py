"""Forward-mode derivatives of expression graphs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rds.tracing.graph import LOGIC, ONE, PREDICATES, ZERO, Expr, as_expr, make, walk

_FLAT = {"sign", "rint", "floor", "ceil", "trunc", "loop", "result", *PREDICATES}


def _unless_zero(test: Expr, slope: Expr) -> Expr:
    # The slope of √x is infinite at 0, and ∞·0 would turn √max(x, 0) into NaN where it is flat.
    return make("where", test == 0, 0, slope)


#: The partial derivatives of y = op(a) or op(a, b).
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "multiply": lambda y, a, b: (b, a),
    "fma": lambda y, a, b, c: (b, a, 1),
    "divide": lambda y, a, b: (1 / b, -y * (1 / b)),
    "remainder": lambda y, a, b: (1, -(a // b)),
    "sqrt": lambda y, a: (_unless_zero(y, 0.5 / y),),
    "cbrt": lambda y, a: (_unless_zero(y, 1 / (3 * y * y)),),
    "power": lambda y, a, b: (
        _unless_zero(make("where", b < 1, a, 1), b * a ** (b - 1)),
        _unless_zero(y, y * make("log", a)),
    ),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (make("exp", a),),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sin": lambda y, a: (make("cos", a),),
    "cos": lambda y, a: (-make("sin", a),),
    "sin_of_angle": lambda y, a: (make("cos_of_angle", a),),
    "cos_of_angle": lambda y, a: (-make("sin_of_angle", a),),
    "tan": lambda y, a: (1 + y * y,),
    "sinh": lambda y, a: (make("cosh", a),),
    "cosh": lambda y, a: (make("sinh", a),),
    "tanh": lambda y, a: (_squared_sech(a),),
    "arcsin": lambda y, a: (((1 - a) * (1 + a)) ** -0.5,),
    "arccos": lambda y, a: (-(((1 - a) * (1 + a)) ** -0.5),),
    "arctan": lambda y, a: (1 / (1 + a * a),),
    "arctan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "arcsinh": lambda y, a: ((a * a + 1) ** -0.5,),
    "arccosh": lambda y, a: (((a - 1) * (a + 1)) ** -0.5,),
    "arctanh": lambda y, a: (1 / ((1 - a) * (1 + a)),),
}


def _squared_sech(a: Expr) -> Any:
    # 1 − tanh² rounds to 0 beyond |a| = 19, which would make an exponent −∞.
    decay = make("exp", -2 * abs(a))
    return 4 * decay / (1 + decay) ** 2


def differentiate(outputs: Sequence[Expr], direction: Mapping[Expr, Any]) -> list[Expr]:
    """Return the derivative of `outputs` when each leaf in `direction` moves at the given rate.

    Each node costs a few more, so the result is about as large as the graph itself. The partial
    derivatives do not involve `direction`, so a kernel computes them once for all its vectors.
    """
    rates = {leaf: as_expr(rate) for leaf, rate in direction.items()}
    ahead: dict[Expr, Expr] = {}
    for node in walk(outputs):
        moving, args = [rates[arg] for arg in node.args], [ahead[arg] for arg in node.args]
        is_still = all(rate is ZERO for rate in moving)
        ahead[node] = _just_ahead(node, args, moving, is_still)
        if node.op in _FLAT or is_still:
            rates.setdefault(node, ZERO)
        else:
            rates[node] = _rate(node, args, moving)
    return [rates[node] for node in outputs]


def _just_ahead(node: Expr, args: list[Expr], rates: list[Expr], is_still: bool) -> Expr:
    """Return the value that a sign or a comparison takes on as soon as the inputs move.

    Fixed points tend to sit exactly on kinks. Breaking each tie by the direction of motion gives
    a smooth function its true slope there, even if it is written like sign(x)·tanh |x|.
    """
    if node.op == "sign" and not is_still:
        return make("sign", make("where", node.args[0] == 0, rates[0], node.args[0]))
    if node.op in ("less", "less_equal") and not is_still:
        a, b = node.args
        return make("logical_or", a < b, (a == b) & make(node.op, *rates))
    is_factor = node.op in ("multiply", "negative", *LOGIC) or (node.op == "where" and is_still)
    if is_factor and any(new is not old for new, old in zip(args, node.args, strict=True)):
        return make(node.op, *args)
    return node


def _rate(node: Expr, args: list[Expr], rates: list[Expr]) -> Expr:
    if node.op in ("add", "subtract") and rates[0].op == "multiply":
        return make("fma", *rates[0].args, rates[1] if node.op == "add" else -rates[1])
    if node.op in ("add", "subtract", "negative"):
        return make(node.op, *rates)
    if node.op == "where":
        return make("where", args[0], *rates[1:])
    if node.op == "absolute":
        return make("where", args[0] == 0, abs(rates[0]), make("sign", args[0]) * rates[0])
    if node.op in ("maximum", "minimum"):
        first = args[0] > args[1] if node.op == "maximum" else args[0] < args[1]
        return make(
            "where", args[0] == args[1], make(node.op, *rates), make("where", first, *rates)
        )
    if node.op == "multiply" and args[0] is args[1]:
        return make("multiply", args[0] + args[0], rates[0])
    total = ZERO
    for partial, rate in zip(_PARTIALS[node.op](node, *args), rates, strict=True):
        total = make("fma", partial, rate, total)
    return total


def jacobian(outputs: Sequence[Expr], leaves: Sequence[Expr]) -> list[list[Expr]]:
    """Return the matrix of partial derivatives, one row for each output."""
    columns = [differentiate(outputs, {leaf: ONE}) for leaf in leaves]
    return [list(row) for row in zip(*columns, strict=True)]
