"""Forward-mode derivatives of expression graphs."""

from collections.abc import Mapping, Sequence

from rds.compiler.tracing import overflow, poles
from rds.compiler.tracing.graph import ONE, ZERO, Expr, Operand, as_expr, make, walk
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.overflow import Motion
from rds.compiler.tracing.records import READS
from rds.compiler.tracing.rules import Partials, Rate

#: Operations through which a broken tie reaches the slope of what follows.
_PASS_TIES_ON = {"multiply", "negative", "logical_and", "logical_or", "logical_not"}


def differentiate(outputs: Sequence[Expr], direction: Mapping[Expr, Operand]) -> list[Expr]:
    """Return the derivative of `outputs` when each leaf in `direction` moves at the given rate.

    Each node costs a few more, so the result is about as large as the graph itself. The partial
    derivatives do not involve `direction`, so a kernel computes them once for all its vectors.
    """
    rates = {leaf: as_expr(rate) for leaf, rate in direction.items()}
    ahead: dict[Expr, Expr] = {}
    motions: dict[Expr, Motion] = {}
    rests = poles.Rests()
    for node in walk(outputs):
        moving = [rates[arg] for arg in node.args]
        args = [ahead[arg] for arg in node.args]
        sources = [motions[arg] for arg in node.args]
        is_still = all(rate is ZERO for rate in moving)
        ahead[node] = _just_ahead(node, args, moving, is_still)
        rests.note(node, moving)
        if node.op == "rarely":
            # Its first choice is right everywhere, so its condition has no tie to break.
            args[0] = node.args[0]
        if node.op == "unknown" and node.value:
            rates[node] = Expr("unknown", value=True)
        elif node.op == "loop" and node.args[0].value:
            rates[node] = _loop_with_rates(node, moving)
        elif node.op == "result" and not is_still:
            rates[node] = Expr("result", (moving[0],), len(node.args[0].args) // 3 + node.value)
        elif is_still or node.op in ("loop", "result", "held", *READS):
            rates.setdefault(node, ZERO)
        elif node.op == "nudged":
            rates[node] = moving[0] + moving[1]
        elif node.op == "linear":
            # An operator is its own derivative. Its settings, which come last, do not move.
            operands = len(node.value.sizes)
            rates[node] = Expr("linear", (*moving[:operands], *node.args[operands:]), node.value)
        elif (power := poles.as_power(node)) is not None:
            sources = [motions.get(arg) or Motion(arg, ZERO) for arg in power.args]
            rates[node] = _rate(power, [*power.args], sources)
            motions[node] = overflow.motion_of(power, rates[node], sources)
            continue
        else:
            rates[node] = rests.guarded(node, moving, _rate(node, args, sources))
        motions[node] = overflow.motion_of(node, rates[node], sources)
    return [rates[node] for node in outputs]


def _loop_with_rates(loop: Expr, rates: list[Expr]) -> Expr:
    """Return the loop whose unknowns are those of `loop` and then their rates."""
    size = len(loop.args) // 3
    parts = (slice(first, first + size) for first in range(0, 3 * size, size))
    args = [node for part in parts for node in (*loop.args[part], *rates[part])]
    return Expr("loop", (*args, loop.args[-1]))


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


def _rate(node: Expr, args: list[Expr], motions: list[Motion]) -> Expr:
    """Return how fast `node` moves, given the `motions` of its arguments: the chain rule."""
    derivative = OPERATIONS[node.op].derivative
    if node.op == "multiply" and overflow.needs_care(node, motions):
        by_first = make("multiply", *overflow.factors(node, motions, 0, args[1]))
        return make("fma", *overflow.factors(node, motions, 1, args[0]), by_first)
    if isinstance(derivative, Rate):
        return as_expr(derivative.formula(*args, *(motion.rate for motion in motions)))
    total = ZERO
    if isinstance(derivative, Partials):
        for position, partial in enumerate(derivative.formula(node, *args)):
            total = make("fma", *overflow.factors(node, motions, position, as_expr(partial)), total)
    return total


def jacobian(outputs: Sequence[Expr], leaves: Sequence[Expr]) -> list[list[Expr]]:
    """Return the matrix of partial derivatives, one row for each output."""
    columns = [differentiate(outputs, {leaf: ONE}) for leaf in leaves]
    return [list(row) for row in zip(*columns, strict=True)]
