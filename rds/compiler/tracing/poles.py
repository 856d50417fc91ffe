"""The chain rule at the pole of a logarithm, where it would multiply 0 by ∞."""

from collections.abc import Sequence

from rds.compiler.tracing.graph import ONE, ZERO, Expr, make
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.rules import Smoothness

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
