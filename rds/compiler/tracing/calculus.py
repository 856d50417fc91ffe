"""Forward-mode derivatives of graphs, which stay finite at overflows and at poles.

In 1/(1 + eˣ) at x = 800 the plain rule multiplies a slope of 0 by a rate of ∞. So a node that can
overflow also has the rate of its reciprocal, which stays finite, and whatever brings a huge value
back into range reads that instead. Ordinary values keep the plain rule, and a kernel computes only
the rates that something reads.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

from rds.compiler.tracing import special
from rds.compiler.tracing.graph import ONE, ZERO, Expr, Operand, as_expr, make, walk
from rds.compiler.tracing.operations import OPERATIONS, READS
from rds.compiler.tracing.rules import Partials, Rate, Smoothness, Term

#: The degree from which a polynomial's rate can overflow long before the state does. A pole
#: counts as this too, and an exponential as infinite.
_STEEP = 3.0
_EXPONENTIALS = {"exp", "expm1", "sinh", "cosh", "exprel", "gamma", *special.GROWING_BESSEL}
_SELECTIONS = {"where", "if_huge", "maximum", "minimum", "fmax", "fmin"}
_SUMS = {"add", "subtract"}
_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
_LOGARITHMS = {"log", "log1p", "arcsinh", "arccosh"}
#: Operations that are flat to rounding wherever a huge argument gives them an ordinary value.
_SATURATING = {"exp", "expm1", "tanh", "erf", "erfc"}


class Dual(NamedTuple):
    """A node as a dual number.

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


def dual_of(node: Expr, rate: Expr, args: Sequence[Dual]) -> Dual:
    """Return the dual of `node`, given its `rate` and those of its arguments."""
    if not args or node.op == "linear":
        return Dual(node, rate, 0.0 if rate is ZERO else 1.0)
    dual = Dual(node, rate, 0.0 if node.known else _degree(node, args))
    if not dual.can_overflow:
        return dual
    return dual._replace(reciprocal_rate=_reciprocal_rate(node, rate, args))


def needs_care(product: Expr, args: Sequence[Dual]) -> bool:
    """Return whether the rate of a `product` must be made of `factors`."""
    return _is_half_power(product) or _absorbs(product, args, 0) or _absorbs(product, args, 1)


def _absorbs(node: Expr, args: Sequence[Dual], position: int) -> bool:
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


def factors(node: Expr, args: Sequence[Dual], position: int, partial: Expr) -> tuple[Expr, Expr]:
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
        slope = -n * make("where", n < 0, finite(a ** (n + 1)), node)
        rate = make("where", n < 0, rate, finite(a) * rate)
    else:
        slope, rate = -partial * finite(a), finite(a) * rate
    return arg.if_huge(slope, partial), arg.if_huge(rate, arg.rate)


def _is_length(node: Expr, args: Sequence[Dual]) -> bool:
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


def _degree(node: Expr, args: Sequence[Dual]) -> float:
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


def finite(value: Expr) -> Expr:
    """Return `value`, or 0 for an infinite one: the slope of a root at 0 counts as 0 too."""
    if value.op == "constant" and math.isfinite(value.value):
        return value
    return make("where", abs(value) < math.inf, value, 0)


def _reciprocal_rate(y: Expr, rate: Expr, args: Sequence[Dual]) -> Expr:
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
            term = Dual(product, plain, a.degree + b.degree, _of_product(product, a, b))
            return _of_sum(y, term, args[2])
        case "divide":
            b = args[1]
            by_numerator = a.if_huge(b.value * a.reciprocal_rate, -(a.rate / a.value) * z)
            return by_numerator + b.rate / a.value
        case "power":
            n = args[1]
            by_exponent = -(z * finite(make("log", a.value))) * n.if_huge(0, n.rate)
            return _of_power(a, n.value) + by_exponent
    return -(rate * z) * z


def _logarithmic_slope(op: str, a: Expr) -> Expr:
    """Return f′(a)/f(a) for one of the `_EXPONENTIALS`, where f(a) is huge."""
    if op in special.GROWING_BESSEL:
        return as_expr(special.bessel_logarithmic_slope(op, cast("Term", a)))
    match op:
        case "sinh" | "cosh":
            return make("sign", a)
        case "exprel":
            return 1 - 1 / a
        case "gamma":
            return make("psi", a)
    return ONE


def _negated(a: Dual) -> Dual:
    return Dual(-a.value, -a.rate, a.degree, -a.reciprocal_rate)


def _of_sum(y: Expr, a: Dual, b: Dual) -> Expr:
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


def _of_product(y: Expr, a: Dual, b: Dual) -> Expr:
    """Return d(1/y) = d(1/a)/b + d(1/b)/a, for y = ab."""
    by_a = a.if_huge(a.reciprocal_rate / b.value, -(a.rate / a.value) / y)
    by_b = b.if_huge(b.reciprocal_rate / a.value, -(b.rate / b.value) / y)
    return by_a + by_b


def _of_power(a: Dual, n: Expr) -> Expr:
    """Return d(a⁻ⁿ) at a fixed n."""
    extreme = n * finite(a.value ** (1 - n)) * a.reciprocal_rate
    return a.if_huge(extreme, -n * finite(a.value ** (-n - 1)) * a.rate)


# The chain rule at the pole of a logarithm, where it would multiply 0 by ∞.

#: Operations with a slope that is not finite somewhere. Roots and quotients have their own rules.
_POLES = {
    "log",
    "log1p",
    "arctanh",
    "xlogy",
    "arctan2",
    "gamma",
    "gammaln",
    "psi",
    "y0",
    "y1",
    "k0",
    "k1",
    "k0e",
    "k1e",
}


class Rests:
    """Follows the nodes that are constant in a whole region, as max(x, 0) and its functions are.

    Such a node may rest on a pole. What is made of it alone then rests too, whatever its slope.
    """

    def __init__(self) -> None:
        self._can_rest: set[Expr] = set()
        self._past_a_pole: set[Expr] = set()

    def note(self, node: Expr, rates: Sequence[Expr]) -> None:
        """Take in the next `node`, whose arguments have these `rates`."""
        if node.op not in OPERATIONS and node.op != "linear":
            return
        moving = [arg for arg, rate in zip(node.args, rates, strict=True) if rate is not ZERO]
        if moving and self._can_rest.issuperset(moving):
            self._can_rest.add(node)
            if node.op in _POLES or not self._past_a_pole.isdisjoint(moving):
                self._past_a_pole.add(node)
        elif moving and (_is_rough(node) or any(map(_is_rough, set(node.args) - set(moving)))):
            self._can_rest.add(node)

    def guarded(self, node: Expr, rates: Sequence[Expr], rate: Expr) -> Expr:
        """Return the `rate` of `node`, with 0 for NaN where its arguments are all at rest."""
        if node not in self._past_a_pole:
            return rate
        is_lost = rate != rate
        for each in dict.fromkeys(rates):
            is_lost = is_lost if each is ZERO else is_lost & (each == 0)
        return make("where", is_lost, 0, rate)


def _is_rough(node: Expr) -> bool:
    return node.op in OPERATIONS and OPERATIONS[node.op].smoothness is not Smoothness.SMOOTH


def as_power(node: Expr) -> Expr | None:
    """Return aⁿ if `node` is exp(n log a) for a fixed n. Only the first has a slope at a = 0."""
    if node.op != "exp" or (found := _multiple_of_logarithm(node.args[0])) is None:
        return None
    return Expr("power", found)


def _multiple_of_logarithm(node: Expr) -> tuple[Expr, Expr] | None:
    """Return a and n, if `node` is n log a."""
    if node.op == "log":
        return node.args[0], ONE
    if node.op not in ("multiply", "divide", "negative"):
        return None
    moving = [arg for arg in node.args if not arg.known]
    if len(moving) != 1 or (node.op == "divide" and moving[0] is node.args[1]):
        return None
    if (found := _multiple_of_logarithm(moving[0])) is None:
        return None
    base, exponent = found
    return base, make(node.op, *(arg if arg.known else exponent for arg in node.args))


# The derivative of a graph.

#: Operations through which a broken tie reaches the slope of what follows.
_PASS_TIES_ON = {"multiply", "negative", "logical_and", "logical_or", "logical_not"}


def differentiate(outputs: Sequence[Expr], direction: Mapping[Expr, Operand]) -> list[Expr]:
    """Return the derivative of `outputs` when each leaf in `direction` moves at the given rate.

    Each node costs a few more, so the result is about as large as the graph itself. The partial
    derivatives do not involve `direction`, so a kernel computes them once for all its vectors.
    """
    rates = {leaf: as_expr(rate) for leaf, rate in direction.items()}
    ahead: dict[Expr, Expr] = {}
    duals: dict[Expr, Dual] = {}
    rests, nodes = Rests(), walk(outputs)
    carried = _moving_unknowns(nodes, direction)
    for node in nodes:
        moving = [rates[arg] for arg in node.args]
        args = [ahead[arg] for arg in node.args]
        sources = [duals[arg] for arg in node.args]
        is_still = all(rate is ZERO for rate in moving)
        ahead[node] = _just_ahead(node, args, moving, is_still)
        rests.note(node, moving)
        if node.op == "rarely":
            # Its first choice is right everywhere, so its condition has no tie to break.
            args[0] = node.args[0]
        if node in carried:
            rates[node] = Expr("unknown", value=True)
        elif node.op == "loop" and node.args[0] in carried:
            rates[node] = _loop_with_rates(node, moving)
        elif node.op == "result" and not is_still:
            rates[node] = Expr("result", (moving[0],), len(node.args[0].args) // 3 + node.value)
        elif is_still or node.op in ("loop", "result", "held", *READS):
            rates.setdefault(node, ZERO)
        elif node.op == "impulse":
            rates[node] = moving[0] + moving[1]
        elif node.op == "linear":
            # An operator is its own derivative. Its settings, which come last, do not move.
            operands = len(node.value.sizes)
            rates[node] = Expr("linear", (*moving[:operands], *node.args[operands:]), node.value)
        elif (power := as_power(node)) is not None:
            sources = [duals.get(arg) or Dual(arg, ZERO) for arg in power.args]
            rates[node] = _rate(power, [*power.args], sources)
            duals[node] = dual_of(power, rates[node], sources)
            continue
        else:
            rates[node] = rests.guarded(node, moving, _rate(node, args, sources))
        duals[node] = dual_of(node, rates[node], sources)
    return [rates[node] for node in outputs]


def _moving_unknowns(nodes: Sequence[Expr], leaves: Iterable[Expr]) -> set[Expr]:
    """Return the unknowns of the loops among `nodes` that are differentiated and feel `leaves`.

    Seen from within the body of their loop, unknowns stand still like any other leaf.
    """
    loops = [node for node in nodes if node.op == "loop" and node.args[0].value]
    moving = set(leaves)
    for node in nodes if loops else ():
        if not moving.isdisjoint(node.args):
            moving.add(node)
    return {arg for loop in loops if loop in moving for arg in loop.args[: len(loop.args) // 3]}


def _loop_with_rates(loop: Expr, rates: list[Expr]) -> Expr:
    """Return the loop whose unknowns are those of `loop` and then their rates."""
    size = len(loop.args) // 3
    parts = (slice(first, first + size) for first in range(0, 3 * size, size))
    args = [node for part in parts for node in (*loop.args[part], *rates[part])]
    return Expr("loop", (*args, loop.args[-1]), loop.value)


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
    is_factor = node.op in _PASS_TIES_ON or (node.op == "where" and is_still)
    if is_factor and any(new is not old for new, old in zip(args, node.args, strict=True)):
        return make(node.op, *args)
    return node


def _rate(node: Expr, args: list[Expr], duals: list[Dual]) -> Expr:
    """Return how fast `node` moves, given the `duals` of its arguments: the chain rule."""
    derivative = OPERATIONS[node.op].derivative
    if node.op == "multiply" and needs_care(node, duals):
        by_first = make("multiply", *factors(node, duals, 0, args[1]))
        return make("fma", *factors(node, duals, 1, args[0]), by_first)
    if isinstance(derivative, Rate):
        return as_expr(derivative.formula(*args, *(dual.rate for dual in duals)))
    total = ZERO
    if isinstance(derivative, Partials):
        for position, partial in enumerate(derivative.formula(node, *args)):
            total = make("fma", *factors(node, duals, position, as_expr(partial)), total)
    return total


def jacobian(outputs: Sequence[Expr], leaves: Sequence[Expr]) -> list[list[Expr]]:
    """Return the matrix of partial derivatives, one row for each output."""
    columns = [differentiate(outputs, {leaf: ONE}) for leaf in leaves]
    return [list(row) for row in zip(*columns, strict=True)]
