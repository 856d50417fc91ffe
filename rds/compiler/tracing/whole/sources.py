"""Find the one entry of an input that each entry of a node depends on."""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Indices
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.whole.operators import Gather

#: In place of the one entry: none, or several.
NONE, SEVERAL = -1, -2


def sources_of(output: Expr, x: Expr) -> Indices:
    """Return, for each entry of `output`, the one entry of `x` that it depends on."""
    found = {x: np.arange(x.length)}
    for node in graph.walk([output]):
        args = [found[arg] for arg in node.args]
        if isinstance(node.value, Gather):
            found[node] = node.value.apply(*args).astype(np.int64)
        elif node.op == "linear":
            found[node] = np.array([NONE if all((a == NONE).all() for a in args) else SEVERAL])
        elif node is not x:
            found[node] = _merged(args)
    return found[output]


def _merged(sources: Sequence[Indices]) -> Indices:
    merged = np.array([NONE])
    for other in sources:
        agree = (other == merged) | (other == NONE)
        merged = np.where(merged == NONE, other, np.where(agree, merged, SEVERAL))
    return merged
