"""NumPy's Boolean and integer types, on stand-ins whose nodes all compute in floats.

NumPy itself says which type a result has: its function is called on samples, which are ones of the
operands' types and shapes. The result is computed in floats, and then given that type.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import PREDICATES
from rds.compiler.tracing.values import Values, holds_traced, is_plain_record

DType: TypeAlias = np.dtype[Any]

FLOAT: DType = np.dtype(np.float64)
BOOL: DType = np.dtype(np.bool_)


def is_discrete(dtype: DType) -> bool:
    """Return whether `dtype` is that of truth values or of integers."""
    return dtype.kind in "biu"


@functools.singledispatch
def dtypes_in(value: object) -> set[DType]:
    """Return the types of the stand-ins in `value`."""
    if isinstance(value, Expr):
        return {BOOL if value.op in PREDICATES else FLOAT}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = [*value.flat]
    if isinstance(value, list | tuple) and not is_plain_record(value):
        return set().union(*map(dtypes_in, value))
    return set()


def holds_discrete(value: object) -> bool:
    """Return whether some stand-in in `value` is of truth values or of integers."""
    return any(map(is_discrete, dtypes_in(value)))


@functools.singledispatch
def sample_of(value: object) -> Values:
    """Return `value` with ones in place of its stand-ins, of the same types and shapes."""
    if isinstance(value, Expr):
        return np.True_ if value.op in PREDICATES else np.float64(1)
    if not holds_traced(value):
        return value
    if isinstance(value, np.ndarray):
        return np.reshape([*map(sample_of, value.flat)], value.shape)
    assert isinstance(value, list | tuple)
    return (list if isinstance(value, list) else tuple)(map(sample_of, value))


def on_samples(
    function: Callable[..., Values], args: Sequence[Values], options: Mapping[str, Values]
) -> Values:
    """Return what `function` makes of the samples of its arguments, or None if it refuses them."""
    try:
        with np.errstate(all="ignore"):
            return function(*map(sample_of, args), **{k: sample_of(v) for k, v in options.items()})
    except (TypeError, ValueError, IndexError):
        # Ones may make a singular matrix, and NumPy does not subtract truth values as Python does.
        return None


def dtype_of(sample: Values) -> DType:
    """Return the type that a stand-in has in place of `sample`, if that is real."""
    is_numpys = isinstance(sample, np.ndarray | np.generic)
    return sample.dtype if is_numpys and is_discrete(sample.dtype) else FLOAT


@functools.singledispatch
def typed(value: Values, dtype: DType) -> Values:
    """Return `value` with a `dtype` that its numbers suit, as a sum of integers suits theirs.

    Unlike ``astype`` this cuts off no fraction, which would put a jump into the graph.
    """
    return graph.in_range_of(value, dtype) if isinstance(value, Expr) else value


def typed_like(result: Values, sample: Values) -> Values:
    """Return a function's `result` with the types that it gives for samples."""
    if isinstance(result, list | tuple) and isinstance(sample, list | tuple):
        return type(result)(map(typed_like, result, sample))
    return result if sample is None else typed(result, dtype_of(sample))
