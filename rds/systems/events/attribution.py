"""Share a change out among the guards that caused it, and weigh each share on its own.

In a large network several cells fire in every step, each at its own time. To place them all in one
pass, each node of the graph carries its value had none fired, and its weighted change. That is
exact wherever a nonlinear operation feels only one of them.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, as_expr, make


def weighted_on_numbers(change: Callable[[Array], Array], fired: Array, weights: Array) -> Array:
    """Return Σ weight × what each guard adds to ``change(fired)``, in the order of their times."""
    so_far, before, total = np.zeros_like(fired), np.zeros(1), np.zeros(1)
    for guard in sorted(np.flatnonzero(fired), key=lambda guard: -weights[guard]):
        so_far[guard] = 1
        after = change(so_far)
        total, before = total + weights[guard] * (after - before), after
    return total


def weighted(outputs: Sequence[Expr], weights: Mapping[Expr, Expr]) -> list[Expr] | None:
    """Return the weighted change of `outputs` as the nodes in `weights` go from 0 to their values.

    It is None if the change passes through a loop.
    """
    idle: dict[Expr, Expr] = dict.fromkeys(weights, ZERO)
    parts = {node: node * weight for node, weight in weights.items()}
    for node in graph.walk(outputs, known=weights):
        if any(arg in idle for arg in node.args):
            if node.op == "loop":
                return None
            args = [idle.get(arg, arg) for arg in node.args]
            idle[node] = graph.folded(node, args)
            parts[node] = _part(node, idle[node], args, [parts.get(arg, ZERO) for arg in node.args])
    return [parts.get(node, ZERO) for node in outputs]


def _part(node: Expr, idle: Expr, idle_args: list[Expr], parts: list[Expr]) -> Expr:
    """Return the weighted change of `node`, given that of each argument in `parts`."""
    if node.op == "linear":
        operands = len(node.value.sizes)
        return as_expr(node.value(*parts[:operands], *node.args[operands:]))
    if node.op in ("add", "subtract", "negative"):
        return make(node.op, *parts)
    if node.op == "divide" and parts[1] is ZERO:
        return parts[0] / node.args[1]
    pairs = list(zip(node.args, idle_args, strict=True))
    if node.op in ("multiply", "fma"):
        a, b = (now if now is before else (now + before) * 0.5 for now, before in pairs[:2])
        return sum(parts[2:], parts[0] * b + parts[1] * a)
    changes = [ZERO if now is before else now - before for now, before in pairs]
    if node.op == "where":
        chosen = make("where", node.args[0], parts[1], parts[2])
        if changes[0] is ZERO:
            return chosen
        return make("where", changes[0] != 0, (node - idle) * (parts[0] * changes[0]), chosen)
    norm = sum((change * change for change in changes), ZERO)
    total = sum((part * change for part, change in zip(parts, changes, strict=True)), ZERO)
    return make("where", norm > 0, (node - idle) * (total / norm), 0)
