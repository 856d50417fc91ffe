"""Products of matrices and vectors, and sums and other reductions along axes."""

import functools
import math
import re
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from rds._support.parameters import is_sparse
from rds.compiler.tracing import dtypes
from rds.compiler.tracing.arrays import norm_of
from rds.compiler.tracing.dtypes import FLOAT
from rds.compiler.tracing.graph import ONE, as_number
from rds.compiler.tracing.values import Values, holds_traced, numbers_of
from rds.compiler.tracing.whole.dense import (
    ComplexArray,
    RealArray,
    as_complex,
    by_parts,
    is_complex,
    real,
)
from rds.compiler.tracing.whole.operators import MAX_ENTRIES, Matrix, Resolvent, summed_into
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError


def operand(value: object) -> Values:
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


def matmul(a: object, b: object) -> Values:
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


def dot(a: object, b: object) -> Values:
    """Return ``np.dot(a, b)``."""
    a, b = operand(a), operand(b)
    if a.ndim > 1 and b.ndim > 2:
        raise TraceError("np.dot of arrays with so many axes cannot be compiled. Use np.einsum.")
    return matmul(a, b) if a.ndim and b.ndim else a * b


def einsum(subscripts: str, *operands: object, optimize: object = False) -> Values:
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


PRODUCTS: dict[object, Callable[..., Values]] = {
    np.dot: dot,
    np.inner: lambda a, b: dot(a, operand(b).T),
    np.vdot: lambda a, b: matmul(np.conjugate(operand(a)).ravel(), operand(b).ravel()),
    np.outer: lambda a, b: operand(a).reshape(-1, 1) * operand(b).reshape(1, -1),
    np.einsum: einsum,
    np.convolve: _sliding(np.convolve),
    np.correlate: _sliding(np.correlate),
}


Axes: TypeAlias = int | tuple[int, ...] | None


def _axes(a: Values, axis: Axes) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _reduced_shape(a: Values, axes: tuple[int, ...], keepdims: bool) -> list[int]:
    sizes = enumerate(a.shape)
    return [1 if axis in axes else size for axis, size in sizes if keepdims or axis not in axes]


def total(a: Values, axis: Axes = None, dtype: Values = None, *, keepdims: bool = False) -> Values:
    """Return ``np.sum``."""
    if (asked := dtypes.computed_in(dtype)) is not None:
        return dtypes.typed(total(dtypes.cast(operand(a), asked), axis, keepdims=keepdims), asked)
    a = operand(a)
    axes = _axes(a, axis)
    shape = _reduced_shape(a, axes, keepdims)
    if isinstance(a, SparseArray) and axes:
        sums = (a if 1 in axes else a.transposed()).row_sums()
        return (total(sums) if len(axes) == 2 else sums).reshape(shape)
    size = math.prod(shape)
    targets = np.broadcast_to(np.arange(size).reshape(_reduced_shape(a, axes, True)), a.shape)

    def of_part(part: RealArray) -> RealArray:
        return RealArray.of(summed_into(as_number(part.node), targets.ravel(), size), shape)

    return by_parts(of_part, a)


def _count(a: Values, axis: Axes) -> int:
    return math.prod(a.shape[each] for each in _axes(a, axis))


def _mean(a: Values, axis: Axes = None, dtype: Values = None, *, keepdims: bool = False) -> Values:
    dtypes.check_in_floats("mean", dtype)
    return total(a, axis, keepdims=keepdims) / _count(operand(a), axis)


def _average(a: object, axis: Axes = None, weights: object = None) -> Values:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape and isinstance(axis, int):
        weights = weights.reshape(-1, *[1] * (a.ndim - 1 - axis % a.ndim))
    return total(a * weights, axis) / np.sum(np.broadcast_to(weights, a.shape), axis)


def _variance(a: object, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Values:
    a = operand(a)
    gaps = a - _mean(a, axis, keepdims=True)
    squares = gaps.real**2 + gaps.imag**2
    return total(squares, axis, keepdims=keepdims) / (_count(a, axis) - ddof)


def fold(ufunc: np.ufunc, a: object, axis: Axes = None, *, keepdims: bool = False) -> Values:
    """Return ``ufunc.reduce``, by combining the two halves of what is left again and again."""
    if ufunc is np.add:
        return total(a, axis, keepdims=keepdims)
    a = operand(a)
    if ufunc is np.multiply and dtypes.holds_discrete(a):
        # NumPy multiplies short integers in long ones.
        a = a.astype(FLOAT)
    axes = _axes(a, axis)
    rest = np.moveaxis(a, axes, range(len(axes))).reshape(_count(a, axis), -1)
    while (count := len(rest)) > 1:
        pairs = ufunc(rest[: count // 2], rest[count - count // 2 :])
        rest = np.concatenate([pairs, rest[count // 2 : count - count // 2]])
    return rest.reshape(_reduced_shape(a, axes, keepdims)).copy()


def _truth(ufunc: np.ufunc) -> Callable[..., Values]:
    """Return the rule for ``np.any`` or ``np.all``, by counting."""

    def reduce(a: object, axis: Axes = None, *, keepdims: bool = False) -> Values:
        if ufunc is np.logical_or:
            return total(operand(a) != 0, axis, keepdims=keepdims) > 0
        return total(operand(a) == 0, axis, keepdims=keepdims) == 0

    return reduce


def cumsum(a: object, axis: int | None = None) -> Values:
    """Return ``np.cumsum``: the solution of y[i] − y[i − 1] = a[i]."""
    a = operand(a).ravel() if axis is None else operand(a)
    axis = normalize_axis_index(axis or 0, a.ndim)
    if a.shape[axis] < 2:
        return a.copy()
    from scipy import sparse

    previous = repeated_along(sparse.eye_array(a.shape[axis], k=-1), a.shape, axis)
    solve = Resolvent(previous.tocsr())
    return by_parts(lambda part: RealArray.of(solve(as_number(part.node), ONE), a.shape), a)


def _bincount(x: object, weights: object = None, minlength: int = 0) -> Values:
    if holds_traced(x):
        raise TraceError("The bins of np.bincount must not depend on the state. Use np.where.")
    bins = np.asarray(x, dtype=np.int64)
    size = max(int(bins.max(initial=-1)) + 1, minlength)
    return RealArray.of(summed_into(as_number(real(weights).node), bins, size), [size])


def add_at(target: Values, key: Values, values: Values) -> None:
    """Do ``np.add.at(target, key, values)``."""
    if dtypes.holds_discrete(target) and not dtypes.is_discrete(operand(values).dtype):
        raise TraceError("np.add.at of floats needs an array of floats. Make it with dtype=float.")
    places = np.arange(target.size).reshape(target.shape)[key]

    def of_part(part: RealArray) -> RealArray:
        node = summed_into(as_number(part.spread(places.shape)), places.ravel(), target.size)
        return RealArray.of(node, target.shape)

    target[...] = target + by_parts(of_part, values)


def _norm(x: Values, *args: Values, **options: Values) -> Values:
    return norm_of(abs(x) if is_complex(x) else real(x), *args, **options)


REDUCTIONS: dict[object, Callable[..., Values]] = {
    np.sum: total,
    np.mean: _mean,
    np.average: _average,
    np.var: _variance,
    np.std: lambda *args, **options: np.sqrt(_variance(*args, **options)),
    np.prod: functools.partial(fold, np.multiply),
    np.max: functools.partial(fold, np.maximum),
    np.amax: functools.partial(fold, np.maximum),
    np.min: functools.partial(fold, np.minimum),
    np.amin: functools.partial(fold, np.minimum),
    np.any: _truth(np.logical_or),
    np.all: _truth(np.logical_and),
    np.cumsum: cumsum,
    np.bincount: _bincount,
    np.trace: lambda a, offset=0: total(np.diagonal(a, offset), axis=-1),
    np.linalg.norm: _norm,
}
