"""The stand-in for a matrix that is mostly zeros, such as the diffusion of a large model."""

from collections.abc import Iterator
from typing import Self

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Indices
from rds._support.parameters import is_sparse
from rds._support.threads import cached_property
from rds.compiler.tracing.graph import ZERO, Expr, as_number
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.dense import RealArray, real
from rds.compiler.tracing.whole.operators import (
    Gather,
    Matrix,
    check_length,
    summed_into,
)
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: A plain matrix counts as sparse if it has more entries than this, and this share is not zero.
_SMALL_MATRIX, _SPARSE_SHARE = 64, 0.25


@attrs.frozen(eq=False, repr=False, slots=False)
class SparseArray(StandIn):
    """The matrix of `shape` with ``values[k]`` at ``(rows[k], columns[k])``, and zeros elsewhere.

    No place is listed twice.
    """

    rows: Indices
    columns: Indices
    values: RealArray
    shape: tuple[int, ...]

    dtype = np.dtype(np.float64)

    def with_values(self, values: object) -> Self:
        """Return the matrix that has other `values` at the same places."""
        return attrs.evolve(self, values=real(values))

    def toarray(self) -> RealArray:
        """Return the matrix with all its zeros."""
        check_length(self.shape)
        index = np.zeros(self.shape, dtype=np.int64)
        index[self.rows, self.columns] = 1 + np.arange(len(self.rows))
        return RealArray.joined([RealArray.of(ZERO, ()), self.values], index)

    def transposed(self) -> Self:
        """Return the transpose."""
        return attrs.evolve(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def at(self, rows: Indices, columns: Indices) -> RealArray:
        """Return the entries at any places."""
        own, wanted = self.rows * self.shape[1] + self.columns, rows * self.shape[1] + columns
        order = np.argsort(own)
        nearest = order[np.searchsorted(own[order], wanted).clip(max=len(own) - 1)]
        index = np.where(own[nearest] == wanted, 1 + nearest, 0)
        return RealArray.joined([RealArray.of(ZERO, ()), self.values], index)

    def at_places(self, other: object) -> Values:
        """Return the entries of `other`, broadcast to this shape, at the places of the values."""
        other = real(other) if holds_traced(other) else np.asarray(other)
        if other.ndim == 0:
            return other
        other = other.reshape(-1, other.shape[-1])
        height, width = other.shape
        return other[self.rows * (height > 1), self.columns * (width > 1)]

    def row_sums(self) -> RealArray:
        """Return the sum of each row."""
        height = self.shape[0]
        if np.bincount(self.rows, minlength=1).max() > 1:
            return RealArray.of(
                summed_into(as_number(self.values.node), self.rows, height), [height]
            )
        index = np.zeros(height, dtype=np.int64)
        index[self.rows] = 1 + np.arange(len(self.rows))
        return RealArray.joined([RealArray.of(ZERO, ()), self.values], index)

    def times_vector(self, vector: RealArray) -> RealArray:
        """Return the product with a vector."""
        if vector.shape != self.shape[1:]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply {vector.shape}.")
        if not len(self.rows):
            return RealArray.of(ZERO, self.shape[:1])
        if self._constant_matrix is not None:
            return RealArray.of(self._constant_matrix(as_number(vector.node)), self.shape[:1])
        return self.with_values(self.values * vector[self.columns]).row_sums()

    @cached_property
    def _constant_matrix(self) -> Matrix | None:
        """The operator, if the values are plain numbers and some row has several."""
        node = self.values.node
        if node.op != "table" or np.bincount(self.rows).max() == 1:
            return None
        from scipy import sparse

        listed = node.value.entries, (self.rows, self.columns)
        return Matrix(sparse.coo_array(listed, self.shape))

    def entries(self) -> NDArray[np.object_]:
        return self.toarray().entries()

    def __iter__(self) -> Iterator[RealArray]:
        if len(self) > _SMALL_MATRIX:
            raise TraceError(
                f"A loop over the {len(self):,} rows or columns of a matrix cannot be compiled. "
                "Use a product with it. If a scheme loops over the Wiener processes, use 'heun'."
            )
        return iter(self.toarray())

    def __getitem__(self, key: object) -> Values:
        return self.toarray()[key]


def diagonal_matrix(values: RealArray, offset: int = 0) -> SparseArray:
    """Return ``np.diag(values, offset)`` for a vector."""
    places, size = np.arange(len(values)), len(values) + abs(offset)
    rows, columns = places + max(-offset, 0), places + max(offset, 0)
    return SparseArray(rows, columns, values.copy(), (size, size))


def is_mostly_zeros(value: object) -> bool:
    """Return whether `value` is a plain matrix whose zeros are best left out."""
    if not isinstance(value, np.ndarray) or value.ndim != 2 or value.dtype.kind not in "fiub":
        return is_sparse(value)
    return value.size > _SMALL_MATRIX and int(np.count_nonzero(value)) <= _SPARSE_SHARE * value.size


def as_sparse(matrix: Values) -> SparseArray:
    """Return a matrix of any kind, without the entries that are known to be zero."""
    if isinstance(matrix, SparseArray):
        return matrix
    if is_sparse(matrix):
        listed = matrix.tocsr(copy=True)
        listed.sum_duplicates()
        listed = listed.tocoo()
        rows, columns = (index.astype(np.int64) for index in (listed.row, listed.col))
        return SparseArray(rows, columns, real(listed.data), matrix.shape)
    if holds_traced(matrix):
        matrix = real(matrix)
        is_kept = _may_differ_from_zero(matrix.node)
        rows, columns = np.nonzero(np.broadcast_to(is_kept, matrix.size).reshape(matrix.shape))
    else:
        matrix = np.asarray(matrix)
        rows, columns = np.nonzero(matrix)
    return SparseArray(rows, columns, real(matrix[rows, columns]), matrix.shape)


def _may_differ_from_zero(node: Expr) -> NDArray[np.bool_]:
    """Return, for each entry of `node`, False if its construction shows that it is zero."""
    if isinstance(node.value, Gather):
        return node.value.apply(*map(_may_differ_from_zero, node.args)).astype(bool)
    if node.op == "multiply":
        first, second = map(_may_differ_from_zero, node.args)
        return first & second
    if node.op == "table":
        return np.asarray(node.value.entries != 0)
    return np.array([node is not ZERO])
