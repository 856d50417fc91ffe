"""Turn a graph of whole arrays into a graph of single numbers, and count what that would take."""

from collections.abc import Mapping, Sequence

import numpy as np

from rds.compiler.tracing import arrays
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import RESTATED, ZERO, Expr, make, walk, without_impulses
from rds.compiler.tracing.operations import OPERATIONS, READS
from rds.compiler.tracing.whole.operators import (
    Gather,
    Matrix,
    Operator,
    Resolvent,
    Transform,
)

#: A function such as the sine counts as so many operations.
_COST_OF_A_FUNCTION = 5


def unrolled_size(outputs: Sequence[Expr]) -> int:
    """Return about how many operations on single numbers `outputs` take."""
    nodes = [node for node in walk(without_impulses(outputs)) if node.args]
    return sum(map(_cost, nodes))


def _cost(node: Expr) -> int:
    if node.op == "linear":
        return int(node.value.cost)
    is_function = node.op in OPERATIONS and OPERATIONS[node.op].code.library is not None
    return node.length * (_COST_OF_A_FUNCTION if is_function else 1)


def unroll(outputs: Sequence[Expr], given: Mapping[Expr, Sequence[Expr]]) -> list[list[Expr]]:
    """Return a node for each entry of each of `outputs`, `given` those of the inputs."""
    entries = {leaf: [*nodes] for leaf, nodes in given.items()}
    rows_of: dict[Operator, list[list[tuple[int, Expr]]]] = {}
    for node in walk(outputs):
        args = [entries[arg] for arg in node.args]
        if node.op == "linear":
            entries[node] = _apply(node.value, args, rows_of)
        elif node.op == "table":
            entries[node] = [_parameter(value) for value in node.value.entries]
        elif node.op in READS:
            entries[node] = [Expr(node.op, (entry,), node.value) for entry in args[0]]
        elif node.op in RESTATED:
            columns = [spread(arg, node.length) for arg in args]
            entries[node] = [Expr(node.op, row) for row in zip(*columns, strict=True)]
        elif node.op in OPERATIONS:
            columns = [spread(arg, node.length) for arg in args]
            entries[node] = [make(node.op, *row) for row in zip(*columns, strict=True)]
        else:
            entries.setdefault(node, [node])
    return [entries[node] for node in outputs]


def spread(nodes: list[Expr], length: int) -> list[Expr]:
    """Return `length` nodes, by repeating `nodes` if it has just one."""
    return nodes if len(nodes) == length else nodes * length


def _parameter(value: float) -> Expr:
    return Expr("parameter", value=("", float(value)))


def _apply(
    operator: Operator,
    args: Sequence[list[Expr]],
    rows_of: dict[Operator, list[list[tuple[int, Expr]]]],
) -> list[Expr]:
    """Return the entries of an operator's result. `rows_of` keeps the parameters of matrices."""
    pairs = zip(args, operator.sizes, strict=False)
    joined = [node for arg, size in pairs for node in spread(arg, size)]
    if isinstance(operator, Gather):
        return [joined[place] for place in operator.index]
    if operator not in rows_of:
        rows_of[operator] = _rows(operator)
    if isinstance(operator, Resolvent):
        system, (s,) = traced(np.eye(operator.size)), args[-1]
        for row, terms in enumerate(rows_of[operator]):
            for column, entry in terms:
                system[row, column] -= s * entry
        return [*arrays.solve(system, traced(joined), pivot=False)]
    results = []
    for terms in rows_of[operator]:
        total = ZERO
        for column, entry in terms:
            total = make("fma", entry, joined[column], total)
        results.append(total)
    return results


def _rows(operator: Operator) -> list[list[tuple[int, Expr]]]:
    """Return the column and a parameter for each entry of each row of the operator's matrix."""
    from scipy import sparse

    holder = operator.as_matrix() if isinstance(operator, Transform) else operator
    assert isinstance(holder, Matrix | Resolvent)
    rows = sparse.lil_array(holder.matrix)
    return [
        [(column, _parameter(value)) for column, value in zip(columns, values, strict=True)]
        for columns, values in zip(rows.rows, rows.data, strict=True)
    ]
