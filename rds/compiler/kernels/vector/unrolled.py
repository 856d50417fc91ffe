"""A step that was traced on whole arrays, as one on single numbers."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

from rds.compiler.kernels.backend import TracedStep
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.whole.unroll import spread, unroll, unrolled_size
from rds.errors import TraceError

_Channel = TypeVar("_Channel", bound=Hashable)


def unrolled(step: TracedStep[_Channel]) -> TracedStep[_Channel]:
    """Return `step` with a node for each number, or refuse at once if that would be too many."""
    if (size := unrolled_size(step.following)) > graph.MAX_OPERATIONS:
        raise TraceError(
            f"One step takes {size:,} operations, and the vector back end compiles at most "
            f"{graph.MAX_OPERATIONS:,}. Use backend='numba'."
        )
    leaves = [*step.x, *(leaf for group in step.noise.values() for leaf in group)]
    entries = {leaf: graph.inputs(str(leaf.value), leaf.length) for leaf in leaves}

    def joined(group: Sequence[Expr]) -> list[Expr]:
        return [entry for leaf in group for entry in entries[leaf]]

    pairs = zip(unroll(step.following, entries), step.x, strict=True)
    following = [node for nodes, leaf in pairs for node in spread(nodes, leaf.length)]
    noise = {channel: joined(group) for channel, group in step.noise.items()}
    time = None if step.time is None else entries[step.time][0]
    return TracedStep(joined(step.x), following, step.periods, noise, step.dt, time)
