"""A step's graph in float32.

Only what depends on the state is in float32. Parameters, the time and the noise stay in float64,
with all that is computed from them alone, and are rounded where they meet the state. The functions
that have no formula here are computed in float64 and rounded. So is a loop and all that follows it,
since its tolerances are those of float64.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rds.compiler.kernels.vector.maths import polynomial
from rds.compiler.tracing.graph import RESTATED, Expr, as_expr, make, rewrite
from rds.compiler.tracing.operations import PREDICATES, code_of

#: The operations that round a float64 to a float32, and back.
NARROW, WIDEN = "narrow", "widen"
#: The operations that a processor has in float32 too.
_NATIVE = {
    *("add", "subtract", "multiply", "divide", "negative", "fma", "sqrt", "absolute", "copysign"),
    *("rint", "floor", "ceil", "trunc", "where", "rarely"),
    *PREDICATES,
}
#: These are made of such operations alone.
_CHOICES = "maximum", "minimum", "fmax", "fmin", "sign"
_SMALLEST, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)

#: π as the sum of two float32.
_PI = float(np.float32(math.pi)), math.pi - float(np.float32(math.pi))
#: (sin r − r) / r³ in r², for |r| ≤ π/2.
_SIN = (-0.16666659712791443, 0.008333074860274792, -0.00019810129015240818, 2.6067930321005406e-06)


def in_float32(x: Sequence[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Return the graph from `x` to `following`, with float32 at both ends."""
    moving, single, iterated = set(x), set(x), set[Expr]()

    def converted(old: Expr, new: Expr, to_single: bool) -> Expr:
        if old.op in PREDICATES or (old in single) == to_single:
            return new
        return _narrowed(new) if to_single else Expr(WIDEN, (new,))

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        if node.op == "unknown" or not iterated.isdisjoint(node.args):
            iterated.add(node)
        if not moving.isdisjoint(node.args):
            moving.add(node)
        has_formula = node.op in _NATIVE or _name(node.op) in DEFINITIONS
        is_single = has_formula and node in moving and node not in iterated
        if is_single:
            single.add(node)
        op = _name(node.op) if is_single and node.op not in _NATIVE else node.op
        pairs = zip(node.args, args, strict=True)
        args = tuple(converted(old, new, is_single) for old, new in pairs)
        return Expr(op, args, node.value) if args else node

    following = rewrite(following, _choice_spelled_out)
    pairs = zip(following, rewrite(following, rule), strict=True)
    return [converted(old, new, True) for old, new in pairs]


def _name(op: str) -> str:
    return f"{op}_float32"


def _narrowed(node: Expr) -> Expr:
    """Round `node`. A constant such as 1e-300, which guards a division, must not become 0."""
    if node.op == "constant" and 0 < abs(node.value) < math.inf:
        size = min(max(abs(node.value), _SMALLEST), _LARGEST)
        node = as_expr(math.copysign(size, node.value))
    return Expr(NARROW, (node,))


def _choice_spelled_out(node: Expr, args: Sequence[Expr]) -> Expr:
    if node.op in RESTATED:
        return args[0]
    if node.op in _CHOICES and (formula := code_of(node.op).definition) is not None:
        return as_expr(formula(*args))
    return node.with_args(args)


def _sine(r: Expr) -> Expr:
    """Return sin r for |r| ≤ π/2. It never exceeds 1, so that √(1 − sin²) is not NaN."""
    square = r * r
    y = make("fma", r * square, polynomial(square, _SIN), r)
    return make("where", y > 1, 1, y)


def _sin_of_angle(x: Expr) -> Expr:
    size = abs(x)
    mirrored = (_PI[0] - size) + _PI[1]
    return make("copysign", _sine(make("where", mirrored < size, mirrored, size)), x)


def _cos_of_angle(x: Expr) -> Expr:
    r = (_PI[0] / 2 - abs(x)) + _PI[1] / 2
    return make("copysign", _sine(abs(r)), r)


def _reduced(x: Expr) -> Expr:
    """Return `x` less its whole turns. Beyond 10⁷ no digit is left, but it is still an angle."""
    turns = make("rint", x * (0.5 / math.pi))
    rest = make("fma", turns, -2 * _PI[1], make("fma", turns, -2 * _PI[0], x))
    # The count of turns is rounded, so near ±π it may be one off.
    rest = make("fma", make("rint", rest * (0.5 / math.pi)), -2 * _PI[0], rest)
    return make("where", abs(rest) > 4, 0, rest)


def _definition(formula: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    return lambda x: in_float32([x], [formula(x)])[0]


#: The functions that have a formula of their own in float32. Each is right to 3 · 10⁻⁷.
DEFINITIONS: dict[str, Callable[..., Expr]] = {
    _name("sin_of_angle"): _definition(_sin_of_angle),
    _name("cos_of_angle"): _definition(_cos_of_angle),
    _name("sin"): _definition(lambda x: _sin_of_angle(_reduced(x))),
    _name("cos"): _definition(lambda x: _cos_of_angle(_reduced(x))),
}
