"""Trace the methods of one model on whole arrays."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing import branches, graph, methods
from rds.compiler.tracing.comparison import Numbers, Probe
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.tracer import MAX_UNROLLED_DIMENSION, Tracer, Version
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.dense import (
    ComplexArray,
    RealArray,
    as_complex,
    counting_operations,
    is_complex,
    real,
)
from rds.compiler.tracing.whole.fourier import serving_scipy
from rds.compiler.tracing.whole.sparse import SparseArray, as_sparse

#: So many ways through a method may each take all the operations that are allowed. Any more share
#: one allowance, so that a refusal is quick.
_WAYS_COUNTED_APART = 64


class WholeTracer(Tracer):
    """A tracer whose stand-ins are whole arrays. It gives a matrix as a `SparseArray`."""

    @property
    def symbolic(self) -> object:
        return self.model

    def inputs(self, name: str, count: int, first: int = 0) -> RealArray:
        return RealArray.of(Expr("input", value=name, length=count), [count])

    def stand_in(self, node: Expr) -> RealArray:
        return RealArray.of(node, ())

    def _nodes(self, value: object) -> list[Expr]:
        array = value.values if isinstance(value, SparseArray) else real(value)
        return [graph.as_number(array.node)] if array.size else []

    def substitute(self, value: Values, given: Sequence[tuple[Values, Values]]) -> Values:
        if isinstance(value, SparseArray):
            values = self.substitute(value.values, given)
            return value if values is value.values else value.with_values(values)
        replaced: dict[Expr, Expr] = {}
        for inputs, new in given:
            if inputs.size:
                replaced[inputs.node] = graph.as_number(real(new).spread(inputs.shape))
        node = value.node
        (new_node,) = graph.substitute([node], replaced)
        return value if new_node is node and node.known else RealArray.of(new_node, value.shape)

    def evaluate(self, value: Values, x: Array, t: float) -> Values:
        if isinstance(value, SparseArray):
            from scipy import sparse

            listed = self.evaluate(value.values, x, t), (value.rows, value.columns)
            return sparse.csr_array(listed, value.shape)
        (found,) = graph.evaluate([value.node], self._given(x, t))
        return np.broadcast_to(found, value.size).reshape(value.shape).astype(float)

    def _given(self, x: Array, t: float) -> dict[Expr, Values]:
        return {self.x.node: x, self.t.node: np.array([t])}

    def record(self, label: str, function: Callable[..., object], args: Sequence[object]) -> Values:
        with counting_operations(), serving_scipy():
            return methods.result_of(label, function, args, _as_result)

    def _numbers_in(self, result: object) -> Array:
        """Return the plain numbers that went into `result`, apart from those of its operators."""
        leaves = [n for n in graph.walk(self.nodes(result)) if n.op in ("parameter", "table")]
        return np.hstack([[], *graph.evaluate(leaves, {})])

    def array(self, value: Values) -> Values:
        if not holds_traced(value) and not np.any(value):
            zeros = RealArray.of(graph.ZERO, np.shape(value))
            return ComplexArray(zeros, zeros.copy()) if is_complex(value) else zeros
        return (as_complex(value) if is_complex(value) else real(value)).copy()

    def _versions(self, method: str) -> list[Version]:
        # As it stands, the method may work entry by entry on what np.asarray makes of a stand-in.
        makers: list[Callable[..., Values]] = [self._adapted, self._as_it_stands]
        return [functools.partial(make, self.model, method) for make in makers]

    def _explore(self, call: Callable[[], Values]) -> Values:
        ways = itertools.count(1)

        def counted() -> Values:
            if next(ways) > _WAYS_COUNTED_APART:
                return call()
            with counting_operations():
                return call()

        return super()._explore(counted)

    def _flat(self, result: object) -> branches.Flattened[Values]:
        array = _as_result(result)
        if isinstance(array, RealArray):
            shape = array.shape
            return branches.Flattened([array.node], shape, lambda n: RealArray.of(n[0], shape))
        matrix = array
        form = matrix.shape, "with entries at", matrix.rows.tobytes(), matrix.columns.tobytes()

        def rebuild(nodes: Sequence[Expr]) -> SparseArray:
            return matrix.with_values(RealArray.of(nodes[0], matrix.values.shape))

        return branches.Flattened([matrix.values.node], form, rebuild)

    def _check_repeats(self, label: str, result: object, again: Callable[[], Values]) -> None:
        first, second = map(self._numbers_in, (result, again()))
        methods.check_repeats(label, np.array_equal(first, second, equal_nan=True))

    def _as_compared(self, method: Callable[..., object], result: Values) -> Callable[..., object]:
        def times_weights(*plain: object) -> object:
            value: Values = method(*plain)
            return (value if is_sparse(value) else np.asarray(value, float)) @ _weights(result)

        return times_weights if isinstance(result, SparseArray) else method

    def _probe(self, result: Values, args: Sequence[Values]) -> Probe:
        if isinstance(result, SparseArray):
            result = result.times_vector(real(_weights(result)))
        node, size, shape = result.node, result.size, result.shape

        def probe(
            numbers: Numbers, category: int, fixed: Mapping[Expr, Values]
        ) -> tuple[list[object], Array]:
            given = dict(fixed)
            plain = [_plain(arg, given, numbers, category) for arg in args]
            (found,) = graph.evaluate([node], given)
            return plain, np.broadcast_to(found, size).reshape(shape)

        return probe


def tracer_for(model: object, dim: int) -> Tracer:
    """Return a tracer of single numbers, or of whole arrays if `dim` is too large for that."""
    return (Tracer if dim <= MAX_UNROLLED_DIMENSION else WholeTracer)(model, dim)


def _weights(matrix: SparseArray) -> Array:
    """Return the vector by whose product a `matrix` is compared. That needs no room for zeros."""
    return np.cos(np.arange(matrix.shape[1]))


def _as_result(value: object) -> RealArray | SparseArray:
    if isinstance(value, SparseArray) or is_sparse(value):
        return as_sparse(value)
    array = real(value) if holds_traced(value) else np.asarray(value)
    if array.ndim == 2:
        return as_sparse(array)
    return RealArray.of(graph.as_number(real(array).node), array.shape)


def _plain(arg: Values, given: dict[Expr, Array], numbers: Numbers, category: int) -> object:
    """Return `arg` with numbers for its inputs, and note those numbers in `given`."""
    if isinstance(arg, tuple):
        return tuple(_plain(part, given, numbers, category) for part in arg)
    if isinstance(arg.node, graph.Category):
        given[arg.node] = np.array([category], dtype=float)
        return category
    if arg.node not in given:
        given[arg.node] = numbers(arg.size)
    return given[arg.node].copy() if arg.ndim else given[arg.node].item()
