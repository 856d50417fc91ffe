"""Products of matrices and vectors."""

import re
from collections.abc import Callable

import numpy as np

from rds._support.parameters import is_sparse
from rds.compiler.tracing.arrays import Values
from rds.compiler.tracing.graph import as_number
from rds.compiler.tracing.values import holds_traced, numbers_of
from rds.compiler.tracing.whole.complex import ComplexArray, as_complex, by_parts, is_complex
from rds.compiler.tracing.whole.operators import MAX_ENTRIES, Matrix
from rds.compiler.tracing.whole.real import RealArray, real
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError


def operand(value: Values) -> Values:
    """Return `value` as one stand-in if it holds any, and else as a plain array or matrix."""
    if isinstance(value, StandIn) or is_sparse(value):
        return value
    if not holds_traced(value):
        return np.asarray(value)
    return as_complex(value) if is_complex(value) else real(value)


def _plain_if_fixed(array: Values) -> Values:
    """Return a matrix that the model has filled with plain numbers as those numbers."""
    numbers = numbers_of(array) if array.ndim == 2 else None
    return array if numbers is None else numbers


def matmul(a: Values, b: Values) -> Values:
    """Return ``a @ b``."""
    a, b = (_plain_if_fixed(operand(each)) for each in (a, b))
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[max(b.ndim - 2, 0)]:
        raise ValueError(f"The shapes {a.shape} and {b.shape} do not fit a product of matrices.")
    if is_complex(a) and is_complex(b):
        return ComplexArray(a.real @ b.real - a.imag @ b.imag, a.real @ b.imag + a.imag @ b.real)
    if is_complex(a):
        return ComplexArray(matmul(a.real, b), matmul(a.imag, b))
    if is_complex(b):
        return ComplexArray(matmul(a, b.real), matmul(a, b.imag))
    if isinstance(a, SparseArray) and b.ndim == 1:
        return a.times_vector(real(b))
    if isinstance(b, SparseArray) and a.ndim == 1:
        return b.transposed().times_vector(real(a))
    if not isinstance(a, StandIn) and a.ndim == 2:
        return along_axis(a, real(b), max(b.ndim - 2, 0))
    if not isinstance(b, StandIn) and b.ndim == 2:
        return along_axis(b.T, real(a), a.ndim - 1)
    a, b = real(a), real(b)
    if b.ndim == 1:
        return np.sum(a * b, axis=-1)
    if a.ndim == 1:
        return np.sum(a[:, None] * b, axis=-2)
    return np.sum(a[..., None] * b[..., None, :, :], axis=-2)


def along_axis(matrix: Values, array: RealArray, axis: int) -> RealArray:
    """Return `array` with a plain `matrix` applied to each of its lines along `axis`."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    shape = *before, matrix.shape[0], *after
    if not array.size or not matrix.shape[0]:
        return real(np.zeros(shape))
    return RealArray.of(
        Matrix(repeated_along(matrix, array.shape, axis))(as_number(array.node)), shape
    )


def repeated_along(matrix: Values, shape: tuple[int, ...], axis: int) -> Values:
    """Return the matrix that applies `matrix` along one `axis` of a flattened array of `shape`."""
    before, after = (
        int(np.prod(part, dtype=np.int64)) for part in (shape[:axis], shape[axis + 1 :])
    )
    if before == after == 1:
        return matrix
    from scipy import sparse

    matrix = sparse.csr_array(matrix, dtype=np.float64)
    if matrix.nnz * before * after > MAX_ENTRIES:
        raise TraceError(
            f"A product of shapes {matrix.shape} and {shape} is too large to compile. Use a sparse "
            "matrix, or np.fft."
        )
    lines = sparse.kron(matrix, sparse.eye_array(after), format="csr")
    return sparse.kron(sparse.eye_array(before), lines, format="csr")


def dot(a: Values, b: Values) -> Values:
    """Return ``np.dot(a, b)``."""
    a, b = operand(a), operand(b)
    if a.ndim > 1 and b.ndim > 2:
        raise TraceError("np.dot of arrays with so many axes cannot be compiled. Use np.einsum.")
    return matmul(a, b) if a.ndim and b.ndim else a * b


def einsum(subscripts: str, *operands: Values, optimize: object = False) -> Values:
    """Return ``np.einsum``, as a sum over the broadcast product."""
    found = re.fullmatch(r"([a-zA-Z,]*)(?:->([a-zA-Z]*))?", str(subscripts).replace(" ", ""))
    terms = found[1].split(",") if found else []
    if found is None or any(len(set(term)) < len(term) for term in terms):
        raise TraceError(
            f"np.einsum({subscripts!r}) cannot be compiled. Name every axis, and none twice in one "
            "operand."
        )
    letters = sorted({*"".join(terms)})
    once = "".join(letter for letter in letters if found[1].count(letter) == 1)
    kept = once if found[2] is None else found[2]
    order = [*kept, *(letter for letter in letters if letter not in kept)]
    product: Values = None
    for term, value in zip(terms, map(operand, operands), strict=True):
        value = value.transpose([term.index(letter) for letter in order if letter in term])
        value = value[tuple(slice(None) if letter in term else None for letter in order)]
        product = value if product is None else product * value
    return np.sum(product, axis=tuple(range(len(kept), len(order))))


def _sliding(function: Callable[..., Values]) -> Callable[..., Values]:
    """Return the rule for ``np.convolve`` or ``np.correlate``, with a plain second array."""

    def slide(a: Values, v: Values, mode: str | None = None) -> Values:
        from scipy import sparse

        if function is np.convolve and holds_traced(v):
            a, v = v, a
        if holds_traced(v) or is_complex(v) or len(v) > len(a):
            raise TraceError(
                f"np.{function.__name__} can be compiled only with a kernel that is real, does not "
                "depend on the state, and is no longer than the other array. Use np.fft."
            )
        size, width = len(a), len(v)
        kernel = np.asarray(v, dtype=np.float64)[:: 1 if function is np.convolve else -1]
        shape = size + width - 1, size
        full = sparse.diags_array(kernel, offsets=-np.arange(width), shape=shape).tocsr()
        usual = "full" if function is np.convolve else "valid"
        first = {"full": 0, "same": (width - 1) // 2, "valid": width - 1}[mode or usual]
        count = {"full": shape[0], "same": size, "valid": size - width + 1}[mode or usual]
        return by_parts(lambda part: along_axis(full[first : first + count], part, 0), a)

    return slide


FUNCTIONS: dict[object, Callable[..., Values]] = {
    np.dot: dot,
    np.inner: lambda a, b: dot(a, operand(b).T),
    np.vdot: lambda a, b: matmul(np.conjugate(operand(a)).ravel(), operand(b).ravel()),
    np.outer: lambda a, b: operand(a).reshape(-1, 1) * operand(b).reshape(1, -1),
    np.einsum: einsum,
    np.convolve: _sliding(np.convolve),
    np.correlate: _sliding(np.correlate),
}
