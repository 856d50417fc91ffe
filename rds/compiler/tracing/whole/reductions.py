"""Sums and other reductions along axes."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from rds.compiler.tracing import dtypes, keywords
from rds.compiler.tracing.arrays import Values, norm_of
from rds.compiler.tracing.dtypes import FLOAT
from rds.compiler.tracing.graph import ONE, as_number
from rds.compiler.tracing.values import holds_traced
from rds.compiler.tracing.whole.complex import by_parts, is_complex
from rds.compiler.tracing.whole.operators import Resolvent, summed_into
from rds.compiler.tracing.whole.products import operand, repeated_along
from rds.compiler.tracing.whole.real import RealArray, real
from rds.compiler.tracing.whole.sparse import SparseArray
from rds.errors import TraceError

Axes: TypeAlias = int | tuple[int, ...] | None


def _axes(a: Values, axis: Axes) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _reduced_shape(a: Values, axes: tuple[int, ...], keepdims: bool) -> list[int]:
    sizes = enumerate(a.shape)
    return [1 if axis in axes else size for axis, size in sizes if keepdims or axis not in axes]


def total(a: Values, axis: Axes = None, dtype: Values = None, *, keepdims: bool = False) -> Values:
    """Return ``np.sum``."""
    if (asked := keywords.computed_in(dtype)) is not None:
        return dtypes.typed(total(keywords.cast(operand(a), asked), axis, keepdims=keepdims), asked)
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
    keywords.check_in_floats("mean", dtype)
    return total(a, axis, keepdims=keepdims) / _count(operand(a), axis)


def _average(a: Values, axis: Axes = None, weights: Values = None) -> Values:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape and isinstance(axis, int):
        weights = weights.reshape(-1, *[1] * (a.ndim - 1 - axis % a.ndim))
    return total(a * weights, axis) / np.sum(np.broadcast_to(weights, a.shape), axis)


def _variance(a: Values, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Values:
    a = operand(a)
    gaps = a - _mean(a, axis, keepdims=True)
    squares = gaps.real**2 + gaps.imag**2
    return total(squares, axis, keepdims=keepdims) / (_count(a, axis) - ddof)


def fold(ufunc: np.ufunc, a: Values, axis: Axes = None, *, keepdims: bool = False) -> Values:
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

    def reduce(a: Values, axis: Axes = None, *, keepdims: bool = False) -> Values:
        if ufunc is np.logical_or:
            return total(operand(a) != 0, axis, keepdims=keepdims) > 0
        return total(operand(a) == 0, axis, keepdims=keepdims) == 0

    return reduce


def cumsum(a: Values, axis: int | None = None) -> Values:
    """Return ``np.cumsum``: the solution of y[i] − y[i − 1] = a[i]."""
    a = operand(a).ravel() if axis is None else operand(a)
    axis = normalize_axis_index(axis or 0, a.ndim)
    if a.shape[axis] < 2:
        return a.copy()
    from scipy import sparse

    previous = repeated_along(sparse.eye_array(a.shape[axis], k=-1), a.shape, axis)
    solve = Resolvent(previous.tocsr())
    return by_parts(lambda part: RealArray.of(solve(as_number(part.node), ONE), a.shape), a)


def _bincount(x: Values, weights: Values = None, minlength: int = 0) -> Values:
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


FUNCTIONS: dict[object, Callable[..., Values]] = {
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
