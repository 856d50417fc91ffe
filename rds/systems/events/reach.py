"""Refuse a guard that can never rise through 0."""

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.ranges import Range, ranges
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.values import Values
from rds.systems.events.functions import Event
from rds.theory.space import Space

#: With one of these a guard may rest at 0, and rise from there.
_FLAT = {"where", "maximum", "minimum", "fmax", "fmin", "floor", "ceil", "rint", "trunc", "sign"}
#: A guard within this share of a period beyond an angle's range is still met, by rounding.
_SEAM = 1e-9


def why_never(
    tracer: Tracer, event: Event, guards: Values, space: Space, *, can_jump: bool
) -> str | None:
    """Return why an `event`'s traced `guards` cannot fire in continuous time, if that is proved.

    A guard that a parameter merely keeps from 0 is left alone. If the state `can_jump`, it may
    rest where a guard of it is 0.
    """
    state = tracer.nodes(tracer.x)
    for guard in tracer.nodes(guards):
        nodes, (low, high) = graph.walk([guard]), ranges([guard], {})[guard]
        may_rest = any(node.op in _FLAT for node in nodes)
        may_rest = may_rest or (can_jump and graph.depends([guard], state))
        # One that rests at its highest has to be taken below 0 by its reset.
        may_rest = may_rest and (high != 0 or event.changes)
        has_parameter = any(node.op in ("parameter", "table") for node in nodes)
        if not may_rest and low < high and (0 in (low, high) or (low > 0 and not has_parameter)):
            return (
                f"is never {'below' if low >= 0 else 'above'} 0, so it cannot rise through 0. For "
                "every 6 units of time, write np.sin(2 * np.pi * t / 6), which fires at 6, 12, … "
                "and not at 0. For a level, write x[0] - 1, with no abs or square."
            )
        if event.rearm and -event.rearm <= low < 0:
            return (
                f"never falls below {low:g}, so with rearm={event.rearm:g} it would fire only "
                f"once. Use a `rearm` under {-low:g}."
            )
        on_circle = ranges([guard], _angles(state, space))[guard]
        if low < 0 < high and not on_circle.low < 0 < on_circle.high and not may_rest:
            return (
                "is 0 only outside the range in which an angle is kept, which is within half a "
                "period of 0. To fire whenever the angle passes a, write np.sin(x[0] - a)."
            )
    return None


def _angles(state: list[Expr], space: Space) -> dict[Expr, Range]:
    """Return the range of each input that holds angles alone."""
    periods = np.reshape(space.periods, (len(state), -1))
    reaches = [(0.5 + _SEAM) * own.max() if own.all() else np.inf for own in periods]
    return {leaf: Range(-reach, reach) for leaf, reach in zip(state, reaches, strict=True)}
