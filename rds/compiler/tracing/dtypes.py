"""NumPy's types of numbers and its arguments ``dtype``, ``out`` and ``where``, on any stand-in.

All nodes compute in floats. NumPy itself says which type a result has: its function is called on
samples, which are ones of the operands' types and shapes. The result is then given that type.

Each argument is honoured or refused. Those about errors and memory alone, such as ``casting``, are
honoured by any result that is right.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from rds._support.introspection import signature
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES
from rds.compiler.tracing.values import Values, each_node, holds_traced, is_plain_record
from rds.errors import TraceError

DType: TypeAlias = np.dtype[Any]

FLOAT: DType = np.dtype(np.float64)
BOOL: DType = np.dtype(np.bool_)

#: Given a ufunc, its method, its inputs and its remaining options, computes the result in floats.
_UfuncRule: TypeAlias = Callable[[np.ufunc, str, Sequence[Values], dict[str, Values]], Values]

IN_PLACE_REMEDY = (
    "An array of plain numbers cannot be updated in place. Write a = a + b, or make it with "
    "np.zeros_like(x)."
)
#: What some ufuncs are if their result is a truth value.
_ON_TRUTHS: dict[np.ufunc, np.ufunc] = {
    **dict.fromkeys([np.add, np.maximum, np.fmax], np.logical_or),
    **dict.fromkeys([np.multiply, np.minimum, np.fmin], np.logical_and),
}
#: Functions that make integers of floats, and those that cut floats off to fit among integers.
_COUNTING = np.searchsorted, np.digitize
_CUTTING = np.insert, np.pad, np.piecewise, np.reciprocal
#: Functions that start by making floats.
_IN_FLOATS = np.linalg.norm, np.gradient, np.average, np.var, np.std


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


def apply_ufunc(
    rule: _UfuncRule,
    as_array: Callable[[Values], Values],
    ufunc: np.ufunc,
    method: str,
    inputs: Sequence[object],
    options: dict[str, Values],
) -> Values:
    """Apply a ufunc by its `rule`, with ``out``, ``where`` and ``dtype``, and NumPy's types."""
    (out,), where = options.pop("out", (None,)), options.pop("where", True)
    if where is not True and (out is None or method != "__call__"):
        raise TraceError(f"np.{ufunc.__name__} takes where= only with out=. Use np.where.")
    for name in ("casting", "order", "subok"):
        options.pop(name, None)
    asked = {}
    if (dtype := computed_in(options.pop("dtype", None))) is not None and not _compares(ufunc):
        count = ufunc.nin if method in ("__call__", "outer") else 1
        converted = (cast(as_array(each), dtype) for each in inputs[:count])
        inputs, asked = [*converted, *inputs[count:]], {"dtype": dtype}
    sample = None
    if method != "at" and _may_be_discrete(ufunc, method, inputs):
        sample = on_samples(getattr(ufunc, method), inputs, options | asked)
    if "initial" in options and sample is not None and not holds_traced(options["initial"]):
        options["initial"] = np.asarray(options["initial"]).astype(sample.dtype)
    if dtype_of(sample) == BOOL:
        ufunc = _ON_TRUTHS.get(ufunc, ufunc)
    result = _of_type(ufunc, rule(ufunc, method, inputs, options), sample)
    return stored(out, result if where is True else np.where(where, result, out))


def apply_function(
    rule: Callable[..., Values],
    function: Callable[..., Values],
    args: Sequence[Values],
    options: Mapping[str, Values],
) -> Values:
    """Apply another `function` by its `rule`, with ``out`` and NumPy's types."""
    options = dict(options)
    out = options.pop("out", None) if "where" not in options else None
    sample, is_asked = None, options.get("dtype") is not None
    if function in _IN_FLOATS:
        args = [each.astype(FLOAT) if _is_discrete_array(each) else each for each in args]
    elif function is np.piecewise:
        # Its pieces are the user's functions, and its type is that of its first argument.
        sample = sample_of(args[0])
    elif is_asked or function in _COUNTING or (out is None and holds_discrete([*args])):
        sample = on_samples(function, args, options)
    try:
        result = rule(*args, **options)
    except TypeError:
        _check_takes(rule, function, args, options)
        raise
    return stored(out, _of_type(function, result, sample, is_cut=is_asked))


def computed_in(dtype: DTypeLike | None) -> DType | None:
    """Return the real type in which a function is asked to compute, if there is one."""
    if dtype is None or (asked := np.dtype(dtype)) in (object, np.complex128):
        return None
    if asked != FLOAT and not is_discrete(asked):
        raise TraceError(f"A compiled model computes in float64. Leave out dtype={asked}.")
    return asked


def check_in_floats(name: str, dtype: DTypeLike | None) -> None:
    """Refuse any type but float64 for the function of that `name`."""
    if (dtype := computed_in(dtype)) is not None and dtype != FLOAT:
        raise TraceError(f"np.{name} can be compiled in floats only. Leave out dtype={dtype}.")


def cast(value: Values, dtype: DType | None) -> Values:
    """Return an array or a stand-in as a `dtype`, if one is given."""
    return value if dtype is None or dtypes_in(value) == {dtype} else value.astype(dtype)


def stored(out: Values, result: Values) -> Values:
    """Return `result`, or `out` with that in it."""
    if out is None:
        return result
    if isinstance(out, np.ndarray) and out.dtype != object:
        raise TraceError(IN_PLACE_REMEDY)
    out[...] = result
    return out


def _compares(ufunc: np.ufunc) -> bool:
    """Return whether a ufunc gives truth values, whatever it is given."""
    return all(loop[-1] in "?O" for loop in ufunc.types)


def _may_be_discrete(ufunc: np.ufunc, method: str, inputs: Sequence[object]) -> bool:
    """Return whether the result may be of truth values or integers, with NumPy's rules for them."""
    found = dtypes_in([*inputs])
    if not all(map(is_discrete, found)):
        return method != "__call__" and _compares(ufunc)
    if ufunc is np.add and method == "__call__" and all(map(_is_one_truth, inputs)):
        return adds_as_numpy(*inputs)
    return True


def _is_discrete_array(value: object) -> bool:
    return not isinstance(value, list | tuple) and holds_discrete(value)


def _is_one_truth(value: object) -> bool:
    if not holds_traced(value):
        return isinstance(value, bool | np.bool_)
    is_single = not isinstance(value, list | tuple) and not getattr(value, "shape", ())
    return is_single and dtypes_in(value) == {BOOL}


def _of_type(function: object, result: object, sample: object, *, is_cut: bool = False) -> Values:
    dtype = dtype_of(sample)
    if (is_cut or function in _CUTTING) and is_discrete(dtype) and holds_traced(result):
        return cast(result, dtype)
    return typed_like(result, sample)


def _check_takes(
    rule: Callable[..., Values],
    function: Callable[..., Values],
    args: Sequence[object],
    options: Mapping[str, object],
) -> None:
    """Refuse arguments for which a rule has no place."""
    try:
        signature(rule).bind(*args, **options)
    except TypeError as error:
        raise TraceError(
            f"np.{function.__name__} cannot be compiled with these arguments ({error}). Leave "
            "that out, and write what it does with other functions."
        ) from None
