"""Keep the work that only a few entries of an array need away from all the others.

In a network some cell fires in nearly every step, but each cell seldom does. So the choice between
the step with its resets and the one without has to be made entry by entry.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Indices
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, as_number, make
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.whole.operators import Gather, Matrix, MatrixOfFew, gather

_Mask = NDArray[np.bool_]


def with_rare_work_apart(
    outputs: Sequence[Expr], condition: Expr, always: Sequence[Expr]
) -> list[Expr]:
    """Return `outputs` as they are, but cheaper in the entries where `condition` is false.

    Whatever follows from the condition entry by entry goes behind a ``rarely`` node, up to where
    an operator mixes the entries. A matrix learns if its operand is then mostly zeros. What
    the nodes that are `always` computed do not need is done for the condition's entries alone.
    """
    outputs = _narrowed(outputs, condition, set(graph.walk([condition, *always])))
    #: What a new node is wherever the condition is false, if it follows from that entry by entry.
    usual: dict[Expr, Expr] = {condition: ZERO}
    choices: dict[Expr, Expr] = {}
    follows, zeros = {condition}, _UsualZeros()

    def settled(node: Expr) -> Expr:
        if node in usual and node not in choices:
            choices[node] = make("rarely", condition, node, usual[node])
        return choices.get(node, node)

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        if follows.isdisjoint(node.args):
            return node
        follows.add(node)
        if isinstance(node.value, Gather):
            # The entries that it picks may be those of one operand, and then it mixes nothing.
            picked = gather([*zip(args, node.value.sizes, strict=True)], node.value.index)
            is_mixed = isinstance(picked.value, Gather)
            return picked.value(*map(settled, picked.args)) if is_mixed else picked
        if node.op in OPERATIONS and node.length == condition.length:
            new = Expr(node.op, tuple(args))
            if any(arg in usual for arg in args):
                usual[new] = graph.folded(node, [usual.get(arg, arg) for arg in args])
            return new
        if isinstance(node.value, Matrix):
            return zeros.product(node.value, settled(args[0]))
        return node.with_args([*map(settled, args)])

    return [as_number(settled(node)) for node in graph.rewrite(outputs, rule)]


def _narrowed(outputs: Sequence[Expr], condition: Expr, needed: set[Expr]) -> list[Expr]:
    """Pick entries before the operations that are not `needed` anyway, in place of after them."""
    #: The nodes that do not follow from the condition, and work entry by entry.
    entrywise: set[Expr] = set()
    follows, picked = {condition}, dict[tuple[Expr, bytes], Expr]()

    def pick(node: Expr, index: Indices) -> Expr:
        if (key := (node, index.tobytes())) not in picked:
            if node.length == 1:
                picked[key] = node
            elif node in entrywise:
                picked[key] = Expr(node.op, tuple(pick(arg, index) for arg in node.args))
            else:
                picked[key] = gather([(node, node.length)], index)
        return picked[key]

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        own = node.with_args(args)
        if not follows.isdisjoint(node.args):
            follows.add(node)
        elif node.op in OPERATIONS:
            entrywise.add(own)
        elif isinstance(node.value, Gather) and node.length == condition.length:
            own = gather([*zip(own.args, node.value.sizes, strict=True)], node.value.index)
            if isinstance(own.value, Gather) and len(own.args) == 1:
                own = pick(own.args[0], own.value.index)
        return own

    return graph.rewrite(outputs, rule, {node: node for node in needed})


class _UsualZeros:
    """Finds the entries that are 0 unless the condition of some ``rarely`` holds."""

    def __init__(self) -> None:
        self._masks: dict[Expr, _Mask] = {}
        self._of_few: dict[Matrix, Matrix] = {}

    def product(self, operator: Matrix, operand: Expr) -> Expr:
        """Return the node of a product, which skips the zeros if all its operand is of those."""
        for node in graph.walk([operand], known=self._masks):
            self._masks[node] = self._mask(node)
        if not self._masks[operand].all():
            return operator(operand)
        return self._of_few.setdefault(operator, MatrixOfFew(operator.matrix))(operand)

    def _mask(self, node: Expr) -> _Mask:
        masks = [self._masks[arg] for arg in node.args]
        if isinstance(node.value, Gather):
            return node.value.apply(*masks).astype(bool)
        match node.op:
            case "rarely":
                return masks[2]
            case "where":
                return masks[1] & masks[2]
            case "add" | "subtract":
                return masks[0] & masks[1]
            case "multiply":
                return masks[0] | masks[1]
            case "negative" | "divide":
                return masks[0]
        return np.array([node is ZERO])
