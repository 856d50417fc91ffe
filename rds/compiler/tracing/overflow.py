"""The chain rule where a value on the way is huge or infinite, although the result is not.

In 1/(1 + eˣ) at x = 800 the plain rule multiplies a slope of 0 by a rate of ∞. So a node that can
overflow also has the rate of its reciprocal, which stays finite, and whatever brings a huge value
back into range reads that instead. Ordinary values keep the plain rule, to the last bit, and a
kernel computes only the rates that something reads.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

from rds.compiler.tracing import bessel
from rds.compiler.tracing.graph import ONE, ZERO, Expr, Operand, as_expr, make
from rds.compiler.tracing.rules import Term

#: The degree from which a polynomial's rate can overflow long before the state does. A pole
#: counts as this too, and an exponential as infinite.
_STEEP = 3.0
_EXPONENTIALS = {"exp", "expm1", "sinh", "cosh", "exprel", "gamma", *bessel.GROWING}
_SELECTIONS = {"where", "if_huge", "maximum", "minimum", "fmax", "fmin"}
_SUMS = {"add", "subtract"}
_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
_LOGARITHMS = {"log", "log1p", "arcsinh", "arccosh"}
#: Operations that are flat to rounding wherever a huge argument gives them an ordinary value.
_SATURATING = {"exp", "expm1", "tanh", "erf", "erfc"}


class Motion(NamedTuple):
    """How a node moves.

    Attributes
    ----------
    rate
        The derivative of the `value`. It may be out of range where that is huge.
    degree
        About the power of the state with which the value can grow.
    reciprocal_rate
        The derivative of 1/value. It holds only where the value is huge.
    """

    value: Expr
    rate: Expr
    degree: float = 0.0
    reciprocal_rate: Expr = ZERO

    @property
    def can_overflow(self) -> bool:
        """Whether the node moves, and grows fast enough to need its `reciprocal_rate`."""
        return self.degree >= _STEEP and self.rate is not ZERO

    def if_huge(self, extreme: Operand, ordinary: Operand) -> Expr:
        """Return `extreme` where the node has grown huge, and else `ordinary`."""
        if not self.can_overflow:
            return as_expr(ordinary)
        return make("if_huge", self.value, extreme, ordinary)


def motion_of(node: Expr, rate: Expr, args: Sequence[Motion]) -> Motion:
    """Return the motion of `node`, given its `rate` and the motions of its arguments."""
    if not args or node.op == "linear":
        return Motion(node, rate, 0.0 if rate is ZERO else 1.0)
    motion = Motion(node, rate, 0.0 if node.known else _degree(node, args))
    if not motion.can_overflow:
        return motion
    return motion._replace(reciprocal_rate=_reciprocal_rate(node, rate, args))


def needs_care(product: Expr, args: Sequence[Motion]) -> bool:
    """Return whether the rate of a `product` must be made of `factors`."""
    return _is_half_power(product) or _absorbs(product, args, 0) or _absorbs(product, args, 1)


def _absorbs(node: Expr, args: Sequence[Motion], position: int) -> bool:
    """Return whether `node` can be in range although its argument at `position` is huge."""
    if not args[position].can_overflow or _is_length(node, args):
        return False
    if node.op in ("multiply", "fma"):
        # A product comes back into range only if a factor can underflow.
        a, b = args[:2]
        is_extreme = min(a.degree, b.degree) >= _STEEP and math.inf in (a.degree, b.degree)
        return position < 2 and is_extreme and a.value is not b.value
    if node.op == "divide":
        return position == 1 or args[1].degree >= _STEEP
    return node.op in {"power", "arctan", "arctan2", *_SATURATING, *_ROOTS, *_LOGARITHMS}


def factors(node: Expr, args: Sequence[Motion], position: int, partial: Expr) -> tuple[Expr, Expr]:
    """Return two finite factors whose product is `partial` times the rate of that argument."""
    arg = args[position]
    if not _absorbs(node, args, position):
        if position == 1 and _is_half_power(node):
            # Next to 0 this term is below 1/HUGE, and its own derivative would be 0 · ∞.
            return partial, make("if_huge", 1 / arg.value, 0, arg.rate)
        return partial, arg.rate
    a, rate = arg.value, arg.reciprocal_rate
    # Since da = −a² d(1/a), the slope by the reciprocal is −a² times the partial.
    if node.op in _SATURATING or (node.op, position) == ("power", 1):
        return partial, arg.if_huge(0, arg.rate)
    if (node.op, position) == ("divide", 1):
        slope = args[0].value
    elif node.op == "arctan":
        slope = -ONE
    elif node.op == "power":
        n = args[1].value
        slope = -n * make("where", n < 0, _finite(a ** (n + 1)), node)
        rate = make("where", n < 0, rate, _finite(a) * rate)
    else:
        slope, rate = -partial * _finite(a), _finite(a) * rate
    return arg.if_huge(slope, partial), arg.if_huge(rate, arg.rate)


def _is_length(node: Expr, args: Sequence[Motion]) -> bool:
    """Return whether `node` is a norm of values that overflow only when the state is lost."""
    if node.op != "sqrt" or args[0].degree == math.inf or args[0].value.op != "add":
        return False
    rest, last = args[0].value.args
    return not rest.known and last.op == "multiply" and last.args[0] is last.args[1]


def _is_half_power(node: Expr) -> bool:
    """Return whether `node` is xⁿ·√x, as x**1.5 and its kin are traced."""
    if node.op != "multiply" or node.args[1].op != "sqrt":
        return False
    whole, (base,) = node.args[0], node.args[1].args
    while whole is not base and whole.op == "multiply":
        whole = whole.args[1]
    return whole is base


def _degree(node: Expr, args: Sequence[Motion]) -> float:
    op, degrees = node.op, [arg.degree for arg in args]
    if op in _EXPONENTIALS or op == "power":
        return math.inf
    if op in ("multiply", "fma"):
        return max([degrees[0] + degrees[1], *degrees[2:]])
    if op == "divide":
        return degrees[0] if args[1].rate is ZERO else _STEEP
    if op in _SELECTIONS or op in _SUMS or op in ("negative", "absolute"):
        return max(degrees[-2:])
    if op in _ROOTS:
        return 1.0 if _is_length(node, args) else degrees[0]
    return 1.0 if op in _LOGARITHMS else 0.0


def _finite(value: Expr) -> Expr:
    """Return `value`, or 0 for an infinite one: the slope of a root at 0 counts as 0 too."""
    return make("where", abs(value) < math.inf, value, 0)


def _reciprocal_rate(y: Expr, rate: Expr, args: Sequence[Motion]) -> Expr:
    """Return d(1/y) where y is huge, without using its `rate` unless nothing else is known."""
    a, z = args[0], 1 / y
    if y.op in _EXPONENTIALS:
        return -(_logarithmic_slope(y.op, a.value) * z) * a.if_huge(0, a.rate)
    if y.op in _SUMS:
        b = args[1]
        return _of_sum(y, a, b if y.op == "add" else _negated(b))
    if y.op in _SELECTIONS:
        first, second = (arg.if_huge(arg.reciprocal_rate, -(arg.rate * z) * z) for arg in args[-2:])
        return make("where", y == args[-2].value, first, second)
    if y.op in _ROOTS:
        return _of_power(a, as_expr(_ROOTS[y.op]))
    match y.op:
        case "negative":
            return -a.reciprocal_rate
        case "absolute":
            return make("sign", a.value) * a.reciprocal_rate
        case "multiply":
            return _of_product(y, a, args[1])
        case "fma":
            b, product = args[1], a.value * args[1].value
            plain = a.value * b.rate + b.value * a.rate
            term = Motion(product, plain, a.degree + b.degree, _of_product(product, a, b))
            return _of_sum(y, term, args[2])
        case "divide":
            b = args[1]
            by_numerator = a.if_huge(b.value * a.reciprocal_rate, -(a.rate / a.value) * z)
            return by_numerator + b.rate / a.value
        case "power":
            n = args[1]
            by_exponent = -(z * _finite(make("log", a.value))) * n.if_huge(0, n.rate)
            return _of_power(a, n.value) + by_exponent
    return -(rate * z) * z


def _logarithmic_slope(op: str, a: Expr) -> Expr:
    """Return f′(a)/f(a) for one of the `_EXPONENTIALS`, where f(a) is huge."""
    if op in bessel.GROWING:
        return as_expr(bessel.logarithmic_slope(op, cast("Term", a)))
    match op:
        case "sinh" | "cosh":
            return make("sign", a)
        case "exprel":
            return 1 - 1 / a
        case "gamma":
            return make("psi", a)
    return ONE


def _negated(a: Motion) -> Motion:
    return Motion(-a.value, -a.rate, a.degree, -a.reciprocal_rate)


def _of_sum(y: Expr, a: Motion, b: Motion) -> Expr:
    """Return d(1/y) = (a/y)² d(1/a) + (b/y)² d(1/b), for y = a + b."""
    total, z = ZERO, 1 / y
    for term in (a, b):
        share = make("where", term.value == y, 1, term.value / y)
        total += term.if_huge(share * share * term.reciprocal_rate, -(term.rate * z) * z)
    if not (a.can_overflow and b.can_overflow):
        return total
    # Where two poles meet, their residues add up.
    p, q = a.reciprocal_rate, b.reciprocal_rate
    combined = make("where", p + q == 0, 0, p * (q / (p + q)))
    return make("where", (a.value == y) & (b.value == y), combined, total)


def _of_product(y: Expr, a: Motion, b: Motion) -> Expr:
    """Return d(1/y) = d(1/a)/b + d(1/b)/a, for y = ab."""
    by_a = a.if_huge(a.reciprocal_rate / b.value, -(a.rate / a.value) / y)
    by_b = b.if_huge(b.reciprocal_rate / a.value, -(b.rate / b.value) / y)
    return by_a + by_b


def _of_power(a: Motion, n: Expr) -> Expr:
    """Return d(a⁻ⁿ) at a fixed n."""
    extreme = n * _finite(a.value ** (1 - n)) * a.reciprocal_rate
    return a.if_huge(extreme, -n * _finite(a.value ** (-n - 1)) * a.rate)
