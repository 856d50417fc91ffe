"""NumPy's Boolean and integer types, on stand-ins whose nodes all compute in floats.

NumPy itself says which type a result has: its function is called on samples, which are ones of the
operands' types and shapes. The result is computed in floats, and then given that type.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES
from rds.compiler.tracing.values import Values, each_node, holds_traced, is_plain_record
from rds.errors import TraceError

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
    function: Callable[..., Values], args: Sequence[object], options: Mapping[str, object]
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
def typed(value: object, dtype: DType) -> Values:
    """Return `value` with a `dtype` that its numbers suit, as a sum of integers suits theirs.

    Unlike ``astype`` this cuts off no fraction, which would put a jump into the graph.
    """
    return graph.in_range_of(value, dtype) if isinstance(value, Expr) else value


def typed_like(result: object, sample: object) -> Values:
    """Return a function's `result` with the types that it gives for samples."""
    if isinstance(result, list | tuple) and isinstance(sample, list | tuple):
        return type(result)(map(typed_like, result, sample))
    return result if sample is None else typed(result, dtype_of(sample))


# Which single numbers of a method are Python's, and which are NumPy's.
#
# It matters to a test of type, and to the sum of two comparisons: ``True + True`` is 2 in Python,
# and true in NumPy. Entries of arrays and results of ufuncs are NumPy's, and so is arithmetic on
# them.

_Value = TypeVar("_Value")

#: The operations that Python's own operators make, and that keep its numbers Python's.
_OPERATORS = {
    *(name for name, entry in OPERATIONS.items() if entry.code.infix),
    *PREDICATES,
    *("power", "sqrt", "absolute", "remainder", "rint"),
}

#: The nodes that the present call of a method has as Python's numbers.
_pythons: contextvars.ContextVar[set[Expr] | None] = contextvars.ContextVar("pythons", default=None)


def followed(method: Callable[..., Values]) -> Callable[..., Values]:
    """Return a `method` in which the types are followed. A single number comes in as Python's."""

    def call(*args: object) -> Values:
        token = _pythons.set(set())
        try:
            for arg in args:
                for part in arg if isinstance(arg, tuple) else [arg]:
                    as_pythons(part)
            return method(*args)
        finally:
            _pythons.reset(token)

    return call


@contextlib.contextmanager
def inside_numpy() -> Iterator[None]:
    """Within a ``with`` statement, let truth values count, as in a sum over an array of objects."""
    token = _pythons.set(None)
    try:
        yield
    finally:
        _pythons.reset(token)


def as_pythons(value: _Value) -> _Value:
    """Return `value`, and if it stands for a single number, note that this is one of Python's."""
    if (pythons := _pythons.get()) is not None and _is_single(value):
        pythons.add(_node_of(value))
    return value


def is_numpys(value: object) -> bool:
    """Return whether a single number, or its stand-in, is sure to be one of NumPy's."""
    if not holds_traced(value):
        return isinstance(value, np.generic | np.ndarray)
    pythons, node = _pythons.get() or set(), _node_of(value)
    found: set[Expr] = set()
    for each in graph.walk([node], known=pythons):
        if each.op == "where":
            condition, a, b = each.args
            is_number_of_truth = a is graph.ONE and b is graph.ZERO
            is_so = condition in found if is_number_of_truth else found.issuperset([a, b])
        elif each.op in _OPERATORS:
            is_so = not found.isdisjoint(each.args)
        else:
            is_so = each.op not in ("constant", "parameter")
        if is_so:
            found.add(each)
    return node in found


def adds_as_numpy(a: object, b: object) -> bool:
    """Return whether the sum of two single truth values is their logical or."""
    if _pythons.get() is None or not (is_numpys(a) or is_numpys(b)):
        return False
    if not graph.is_deciding():
        # Unless the code is adapted, np.sum([a, b]) comes here too, and that counts.
        raise TraceError(
            "NumPy adds two comparisons by `or`. Write a | b, or to count them, 1.0 * a + b."
        )
    return True


def example_of(value: object) -> Values:
    """Return what a test of type sees in place of a stand-in."""
    sample = sample_of(value)
    if np.ndim(sample) or not isinstance(sample, np.generic) or is_numpys(value):
        return sample
    return 1 if isinstance(_node_of(value), graph.Category) else sample.item()


def _is_single(value: object) -> bool:
    is_one = isinstance(value, Expr) or getattr(value, "shape", None) == ()
    return is_one and holds_traced(value) and not np.iscomplexobj(sample_of(value))


def _node_of(value: object) -> Expr:
    nodes: list[Expr] = []

    def noted(node: Expr) -> Expr:
        nodes.append(node)
        return node

    each_node(value, noted)
    return nodes[0]
