"""The arguments that NumPy's functions share, for any kind of stand-in.

Each argument is honoured or refused. Those about errors and memory alone, such as ``casting``, are
honoured by any result that is right.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from rds._support.signatures import signature
from rds.compiler.tracing import dtypes
from rds.compiler.tracing.dtypes import BOOL, FLOAT
from rds.compiler.tracing.values import Values, holds_traced
from rds.errors import TraceError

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
        sample = dtypes.on_samples(getattr(ufunc, method), inputs, options | asked)
    if "initial" in options and sample is not None and not holds_traced(options["initial"]):
        options["initial"] = np.asarray(options["initial"]).astype(sample.dtype)
    if dtypes.dtype_of(sample) == BOOL:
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
        sample = dtypes.sample_of(args[0])
    elif is_asked or function in _COUNTING or (out is None and dtypes.holds_discrete([*args])):
        sample = dtypes.on_samples(function, args, options)
    try:
        result = rule(*args, **options)
    except TypeError:
        _check_takes(rule, function, args, options)
        raise
    return stored(out, _of_type(function, result, sample, is_cut=is_asked))


def computed_in(dtype: DTypeLike | None) -> dtypes.DType | None:
    """Return the real type in which a function is asked to compute, if there is one."""
    if dtype is None or (asked := np.dtype(dtype)) in (object, np.complex128):
        return None
    if asked != FLOAT and not dtypes.is_discrete(asked):
        raise TraceError(f"A compiled model computes in float64. Leave out dtype={asked}.")
    return asked


def check_in_floats(name: str, dtype: DTypeLike | None) -> None:
    """Refuse any type but float64 for the function of that `name`."""
    if (dtype := computed_in(dtype)) is not None and dtype != FLOAT:
        raise TraceError(f"np.{name} can be compiled in floats only. Leave out dtype={dtype}.")


def cast(value: Values, dtype: dtypes.DType | None) -> Values:
    """Return an array or a stand-in as a `dtype`, if one is given."""
    return value if dtype is None or dtypes.dtypes_in(value) == {dtype} else value.astype(dtype)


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
    found = dtypes.dtypes_in([*inputs])
    if not all(map(dtypes.is_discrete, found)):
        return method != "__call__" and _compares(ufunc)
    if ufunc is np.add and method == "__call__" and all(map(_is_one_truth, inputs)):
        return dtypes.adds_as_numpy(*inputs)
    return True


def _is_discrete_array(value: object) -> bool:
    return not isinstance(value, list | tuple) and dtypes.holds_discrete(value)


def _is_one_truth(value: object) -> bool:
    if not holds_traced(value):
        return isinstance(value, bool | np.bool_)
    is_single = not isinstance(value, list | tuple) and not getattr(value, "shape", ())
    return is_single and dtypes.dtypes_in(value) == {BOOL}


def _of_type(function: object, result: object, sample: object, *, is_cut: bool = False) -> Values:
    dtype = dtypes.dtype_of(sample)
    if (is_cut or function in _CUTTING) and dtypes.is_discrete(dtype) and holds_traced(result):
        return cast(result, dtype)
    return dtypes.typed_like(result, sample)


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
