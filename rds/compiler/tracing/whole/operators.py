"""The linear operators of a graph, and the arrays that it is given at run time."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array, Indices
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr
from rds.errors import TraceError

#: A matrix of ``scipy.sparse``, which has no annotations.
Sparse: TypeAlias = Any

#: The most numbers in one array of a step, and the most entries of a matrix.
MAX_LENGTH, MAX_ENTRIES = 2**24, 2**27
#: A matrix with a smaller share of entries that are not zero is multiplied as a sparse one.
_SPARSE_SHARE = 0.25


def check_length(shape: Sequence[int]) -> None:
    """Refuse an array that is too large for a step, before any memory is spent on it."""
    if math.prod(shape) > MAX_LENGTH:
        raise TraceError(
            f"An array of shape {tuple(shape)} has over {MAX_LENGTH:,} entries, and no more can be "
            "compiled. Write a coupling of all pairs through sums that the coordinates share, and "
            "a sparse one with scipy.sparse or index arrays."
        )


@attrs.frozen(eq=False)
class Table:
    """The value of a ``table`` node."""

    entries: Array


def data(values: ArrayLike) -> Expr:
    """Return the node of plain numbers, which are passed at run time."""
    entries = np.array(values, dtype=np.float64).ravel()
    if entries.size == 1:
        return Expr("parameter", value=("", entries.item()))
    return Expr("table", value=Table(entries), length=entries.size)


class Operator(abc.ABC):
    """The value of a ``linear`` node: a linear map from some flat arrays to one.

    The node's first arguments are the operands. Any more are settings, which are single numbers.
    """

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The length of each operand."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of the result."""

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """About how many arithmetic operations it takes."""

    @abc.abstractmethod
    def of_joined(self, operands: Array, *settings: float) -> Array:
        """Return the result, given all the operands in one array."""

    def apply(self, *args: ArrayLike) -> Array:
        """Return the result for the arguments of a node."""
        operands = [np.broadcast_to(arg, size) for arg, size in zip(args, self.sizes, strict=False)]
        settings = (np.asarray(arg).item() for arg in args[len(operands) :])
        return self.of_joined(np.concatenate(operands), *settings)

    def __call__(self, *args: Expr) -> Expr:
        """Return the node that applies this operator."""
        if all(arg is ZERO for arg in args[: len(self.sizes)]):
            return ZERO
        return Expr("linear", args, self)


@attrs.frozen(eq=False)
class Gather(Operator):
    """Picks the entries at `index` out of the operands, as they lie one after another."""

    sizes: tuple[int, ...]
    index: Indices

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def cost(self) -> int:
        return 0

    def of_joined(self, operands: Array, *settings: float) -> Array:
        return operands[self.index]


def gather(sources: Sequence[tuple[Expr, int]], index: Indices) -> Expr:
    """Return the node that picks `index` out of `sources`, each a node and its size.

    A chain of slices, rolls and joins becomes one operator, and none if it changes nothing.
    """
    starts: dict[Expr, int] = {}
    total = 0

    def places_of(node: Expr, size: int) -> Indices:
        nonlocal total
        if isinstance(node.value, Gather):
            parts = [places_of(*part) for part in zip(node.args, node.value.sizes, strict=True)]
            places = np.concatenate(parts)[node.value.index]
        else:
            if node not in starts:
                starts[node], total = total, total + node.length
            places = starts[node] + np.arange(node.length)
        return np.broadcast_to(places, size)

    places = np.concatenate([places_of(node, size) for node, size in sources])[index]
    firsts = np.array([*starts.values()])
    owners = np.searchsorted(firsts, places, side="right") - 1
    is_used = np.bincount(owners, minlength=len(firsts)) > 0
    nodes = [node for node, used in zip(starts, is_used, strict=True) if used]
    if not nodes:
        return ZERO
    lengths = np.array([node.length for node in starts]) * is_used
    places = places + (np.cumsum(lengths) - lengths - firsts)[owners]
    if len(nodes) == 1:
        (only,) = nodes
        if only.length == 1 or np.array_equal(places, np.arange(only.length)):
            return only
        if only.op == "table":
            return data(only.value.entries[places])
    return Gather(tuple(node.length for node in nodes), places)(*nodes)


def _own_copy(matrix: Sparse) -> Array | Sparse:
    """Return `matrix` in floats, and in compressed rows if most of it is zeros."""
    is_dense = isinstance(matrix, np.ndarray)
    entries = np.count_nonzero(matrix) if is_dense else matrix.nnz
    if entries > MAX_ENTRIES:
        raise TraceError(
            f"A matrix has {entries:,} entries that are not zero, and at most {MAX_ENTRIES:,} can "
            "be compiled. Use a sparse matrix, or a product of thin ones."
        )
    if entries >= _SPARSE_SHARE * math.prod(matrix.shape):
        return np.array(matrix if is_dense else matrix.toarray(), dtype=np.float64, order="C")
    from scipy import sparse

    rows = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    return rows


@attrs.frozen(eq=False)
class Matrix(Operator):
    """Multiplies by a `matrix`: a NumPy array, or SciPy's compressed rows."""

    matrix: Array | Sparse = attrs.field(converter=_own_copy)

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.matrix.shape[1],)

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def cost(self) -> int:
        return int(self.matrix.size)

    def of_joined(self, operands: Array, *settings: float) -> Array:
        return np.asarray(self.matrix @ operands)


@attrs.frozen(eq=False)
class MatrixOfFew(Matrix):
    """The same product, of an operand that is nearly all zeros. It shares another's `matrix`."""

    matrix: Array | Sparse

    @property
    def cost(self) -> int:
        return sum(self.matrix.shape)


def summed_into(node: Expr, targets: Indices, size: int) -> Expr:
    """Return `size` sums, of which the ``targets[i]``-th includes entry i of `node`."""
    count = len(targets)
    if not count:
        return ZERO
    from scipy import sparse

    ones = sparse.coo_array((np.ones(count), (targets, np.arange(count))), (size, count))
    return Matrix(ones)(node)


@attrs.frozen(eq=False)
class Resolvent(Operator):
    """Solves (I − sA) y = b, where A is a sparse `matrix`, and s is the one setting."""

    matrix: Sparse

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def cost(self) -> int:
        return 4 * int(self.matrix.nnz + self.size)

    def factors(self, s: float) -> Any:
        """Return SuperLU's factorisation of I − sA."""
        from scipy import sparse
        from scipy.sparse import linalg

        system = sparse.eye_array(self.size) - s * self.matrix
        try:
            return linalg.splu(system.tocsc())
        except RuntimeError:
            raise ValueError(
                f"I − {s:.6g} A is singular for the linear part A, which grows too fast for this "
                "step. Use a smaller step, or leave the growing terms out of the linear part."
            ) from None

    def of_joined(self, operands: Array, *settings: float) -> Array:
        return np.asarray(self.factors(*settings).solve(operands))


@attrs.frozen(eq=False)
class Transform(Operator):
    """The function `name` of ``scipy.fft`` with its `options`, on an array of `shape`.

    A complex array is two operands, its real and its imaginary part. A complex result has the one
    after the other. The options count axes from the first.
    """

    name: str
    options: Mapping[str, object]
    shape: tuple[int, ...]
    is_from_complex: bool
    size: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return (math.prod(self.shape),) * (2 if self.is_from_complex else 1)

    @property
    def cost(self) -> int:
        return int(3 * self.size * math.log2(self.size + 1))

    def of_columns(self, *parts: Array) -> list[Array]:
        """Return the parts of the result, each with a column for each column of the operands."""
        from scipy import fft

        values: Any = parts[0]
        if self.is_from_complex:
            values = np.empty(parts[0].shape, dtype=np.complex128)
            values.real, values.imag = parts
        columns = values.shape[1]
        function = getattr(fft, self.name)
        result = function(values.reshape(*self.shape, columns), **self.options, workers=1)
        result = result.reshape(-1, columns)
        return [result.real, result.imag] if result.dtype.kind == "c" else [result]

    def of_joined(self, operands: Array, *settings: float) -> Array:
        parts = np.split(operands[:, None], len(self.sizes))
        return np.concatenate(self.of_columns(*parts))[:, 0]

    def as_matrix(self) -> Matrix:
        """Return the same map, of the joined operands."""
        parts = np.split(np.eye(sum(self.sizes)), len(self.sizes))
        return Matrix(np.concatenate(self.of_columns(*parts)))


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
