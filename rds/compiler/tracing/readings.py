"""Where a step reads its records of time: before they start, after they end, or in a gap."""

from collections.abc import Sequence

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.records import EVERYWHERE, READS
from rds.compiler.tracing.values import Values


class TracedReadings:
    """How `outputs` read recorded data, at points that depend on the time alone.

    Attributes
    ----------
    has_gaps
        Whether any record holds a NaN, however it is read.
    """

    def __init__(self, outputs: Sequence[Expr], t: Expr, dt: Expr) -> None:
        of_time, reads, self.has_gaps = {t, dt}, [], False
        for node in graph.walk(outputs):
            if node.op in READS and np.isnan(node.value.entries).any():
                self.has_gaps = True
            if not node.known and node.args and all(a in of_time or a.known for a in node.args):
                of_time.add(node)
                reads += [node] if node.op in READS else []
        self._all = graph.flatten([t, dt, *reads])
        spanned = [node for node in reads if node.value.span != EVERYWHERE]
        self._spanned = graph.flatten([t, dt, *spanned]) if spanned else None

    def is_before_start(self, time: float) -> bool:
        """Return whether any record is read before its first entry at this `time`."""
        return any(
            np.any(point < (0 if node.op == "lookup" else node.value.entries[0]))
            for node, point in _points(graph.unflatten(self._all), time)
        )

    def is_made_up(self, time: float) -> bool:
        """Return whether any record is read outside its span at this `time`."""
        if self._spanned is None:
            return False
        return any(
            np.any(point < node.value.span[0]) or np.any(point > node.value.span[1])
            for node, point in _points(graph.unflatten(self._spanned), time)
        )


def _points(nodes: Sequence[Expr], time: float) -> list[tuple[Expr, Values]]:
    """Return each read with the point where it reads. The `nodes` are t, dt and the reads."""
    t, dt, *reads = nodes
    points = graph.evaluate([node.args[0] for node in reads], {t: time, dt: 0.0})
    return list(zip(reads, points, strict=True))
