"""Do the work on a graph once for all the models that differ only in their parameters' values."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

from rds._support.varied import Varied
from rds.compiler.kernels.program import Program
from rds.compiler.tracing.graph import FlatGraph
from rds.compiler.tracing.operations import READS

#: So many programs are kept. A search over schemes and steps needs about a dozen.
_KEPT = 64


class _Parameter(NamedTuple):
    """Stands for the value at a `position` of a graph, which a family may have in a `column`."""

    name: str
    position: int
    column: int | None

    def blank(self) -> tuple[str, float]:
        """Return the value of its node in a graph of that shape. It tells only where it is."""
        if self.column is None:
            return self.name, self.position
        return self.name, Varied(self.position, self.column)


def program_of(make: Callable[..., Program], flat: FlatGraph, *settings: Hashable) -> Program:
    """Return ``make(flat, *settings)``, for a function that reads no value of a parameter."""
    if any(op in READS for op, _, _, _ in flat.nodes):
        # Recorded data may be large, and must not outlive their model.
        return make(flat, *settings)
    shape = list(flat.nodes)
    for position, (op, args, value, length) in enumerate(shape):
        if op == "parameter":
            column = value[1].column if isinstance(value[1], Varied) else None
            shape[position] = op, args, _Parameter(value[0], position, column), length
    program = _of_shape(make, tuple(shape), tuple(flat.outputs), *settings)
    positions = (int(float(position)) for _, position in program.parameters)
    return program.with_parameters(tuple(flat.nodes[position][2] for position in positions))


@functools.lru_cache(maxsize=_KEPT)
def _of_shape(
    make: Callable[..., Program],
    shape: tuple[tuple[str, tuple[int, ...], object, int], ...],
    outputs: tuple[int, ...],
    *settings: Hashable,
) -> Program:
    nodes = [
        (op, args, value.blank() if isinstance(value, _Parameter) else value, length)
        for op, args, value, length in shape
    ]
    return make(FlatGraph(nodes, list(outputs)), *settings)
