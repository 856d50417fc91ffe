"""Marcus's rule: a jump moves the state along the flow of its vector field, for a unit of time."""

import math
from collections.abc import Callable

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import Expr, make
from rds.compiler.tracing.values import Values
from rds.errors import TraceError
from rds.systems.schemes.equation import Equation
from rds.systems.schemes.plain_equation import PlainEquation
from rds.systems.schemes.whole_equation import WholeEquation

#: The field may change by about this share within one stage, which is then right to about 10⁻⁷.
_LONGEST_STAGE = 0.1
#: On numbers, the flow gives up after as many stages as a kernel does.
_MOST_STAGES = 300


def flow_of(field: Callable[[Array], Array], x: Array, sde: Equation) -> Array:
    """Return y(1) for y′ = field(y) and y(0) = x, by Runge–Kutta stages that suit the jump's size.

    It is NaN if a jump needs more stages than there are.
    """
    if not isinstance(sde, PlainEquation) and _is_straight(field, x, sde):
        return x + field(x)
    if isinstance(sde, WholeEquation):
        raise TraceError(
            "In a large model, noise other than Wiener's must be additive, unless it consists of "
            "jumps in an ItoSDE. Write what one jump does to the state as a column of an ItoSDE."
        )

    def longest_stage(y: Array) -> Values:
        slopes = [sde.derivative(field, y, axis) for axis in np.eye(len(y))]
        speed = np.sum(abs(field(y))) / (1 + np.sum(abs(y)))
        return _LONGEST_STAGE / np.maximum(
            sum(np.sum(abs(each)) for each in slopes) + speed, _LONGEST_STAGE
        )

    if isinstance(sde, PlainEquation):
        left: Values = 1.0
        for _ in range(_MOST_STAGES):
            length = min(longest_stage(x), left)
            x, left = _runge_kutta(field, x, length), left - length
            if left <= 0:
                return x
        return np.full(len(x), math.nan)

    def update(unknowns: list[Expr]) -> tuple[list[Expr], Expr]:
        *state, left = unknowns
        length = longest_stage(traced(state))
        return [*_runge_kutta(field, traced(state), length), left - length], ~(left > length)

    *state, left = graph.iterate(update, [*x, 1], is_differentiated=True)
    failure = make("where", left > longest_stage(traced(state)), math.nan, 0)
    return _runge_kutta(field, traced(state), left + failure)


def _is_straight(field: Callable[[Array], Array], x: Array, sde: Equation) -> bool:
    """Return whether the field is constant along itself, as a force that depends on position is."""
    bend: Values = sde.derivative(field, x, field(x))
    nodes = [bend.node] if isinstance(sde, WholeEquation) else [*bend]
    return all(node is graph.ZERO for node in nodes)


def _runge_kutta(field: Callable[[Array], Array], y: Array, length: Values) -> Array:
    first = field(y)
    second = field(y + first * (length / 2))
    third = field(y + second * (length / 2))
    fourth = field(y + third * length)
    return y + (first + 2 * (second + third) + fourth) * (length / 6)  # type: ignore[no-any-return]
