"""Arrays of traced numbers, and what NumPy's functions mean on them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rds.errors import TraceError
from rds.tracing import linear
from rds.tracing.graph import LIBRARY, PREDICATES, Expr, as_expr, make

_DIRECT = {
    *("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "negative"),
    *("absolute", "sign", "maximum", "minimum", "rint", "floor", "ceil", "trunc"),
    *("bitwise_and", "bitwise_or", "invert"),
    *("sqrt", "sin", "cos", "exp", "log", "tanh", *LIBRARY, *PREDICATES),
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(make, name) for name in _DIRECT},
    "greater": lambda a, b: make("less", b, a),
    "greater_equal": lambda a, b: make("less_equal", b, a),
    "fabs": functools.partial(make, "absolute"),
    "float_power": functools.partial(make, "power"),
    "positive": as_expr,
    "conjugate": as_expr,
    "square": lambda a: make("multiply", a, a),
    "reciprocal": lambda a: make("divide", 1, a),
    "hypot": lambda a, b: make("sqrt", a * a + b * b),
    "exp2": lambda a: make("exp", a * math.log(2)),
    "log2": lambda a: make("log", a) / math.log(2),
    "log10": lambda a: make("log", a) / math.log(10),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "heaviside": lambda a, b: make("where", make("equal", a, 0), b, make("less", 0, a)),
    "clip": lambda a, low, high: make("minimum", make("maximum", a, low), high),
    "expit": lambda a: 1 / (1 + make("exp", -a)),
}


class TracedArray(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of `Expr` on which NumPy's functions record instead of compute."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, Expr):
            first = make("where", first < 0, first + len(self), first)
            return _choose(first, [self[index, *rest] for index in range(len(self))])
        if isinstance(first, TracedArray):
            raise TraceError("A mask cannot select entries in a compiled model. Use np.where.")
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray):
            raise TraceError("A mask cannot assign entries in a compiled model. Use np.where.")
        super().__setitem__(key, value)


def traced(values: Any) -> Any:
    """Return numbers and nodes, nested in any way, as a `TracedArray` of nodes."""
    plain = _plain(values)
    result = np.empty(plain.shape, dtype=object)
    result.flat[:] = [as_expr(entry) for entry in plain.flat]
    return result.view(TracedArray)


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    if type(value) in (tuple, list):
        return type(value)(map(_wrapped, value))
    return value


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """Apply a ufunc, or its ``reduce``, ``accumulate`` or ``outer``, entry by entry."""
    (out,) = options.pop("out", (None,))
    options.pop("dtype", None)
    if options.pop("where", True) is not True or method == "at":
        raise TraceError(f"np.{ufunc.__name__} cannot take where= or .at here. Use np.where.")
    if ufunc.__name__ in ("matmul", "vecdot", "matvec"):
        general: Any = ufunc
    elif ufunc.__name__ in _UFUNCS:
        general = np.frompyfunc(_UFUNCS[ufunc.__name__], ufunc.nin, 1, identity=ufunc.identity)
    else:
        raise TraceError(
            f"{ufunc.__name__} cannot be compiled. Write it with these: "
            f"{', '.join(sorted(_UFUNCS))}; or subclass rds.Cocycle, which may run any code."
        )
    result = getattr(general, method)(*map(_plain, inputs), **options)
    if out is None:
        return _wrapped(result)
    if out.dtype != object:
        raise TraceError("An array of plain numbers cannot be updated in place. Write a = a + b.")
    out[...] = result
    return out


def apply_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Apply a NumPy function: by our rule if it would branch on values, else by its own code."""
    if function in _FUNCTIONS:
        return _wrapped(_FUNCTIONS[function](*args, **options))
    args = tuple(_plain(arg).view(TracedArray) if isinstance(arg, Expr) else arg for arg in args)
    own_code: Any = np.ndarray.__array_function__
    return _wrapped(own_code(np.empty(0), function, (np.ndarray,), args, options))


def _where(condition: Any, a: Any, b: Any) -> Any:
    choose = np.frompyfunc(functools.partial(make, "where"), 3, 1)
    return _wrapped(choose(_plain(condition), _plain(a), _plain(b)))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _choose(index: Any, choices: Any) -> Any:
    # An index out of range gives NaN, which the run then reports.
    return _select([index == number for number in range(len(choices))], choices, math.nan)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = traced(x)
    if ord is not None and x.ndim > 1 and not isinstance(axis, int):
        raise TraceError("Only the Frobenius norm of a matrix can be compiled. Leave out `ord`.")
    if ord in (math.inf, -math.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis=axis, keepdims=keepdims)
    order = 2 if ord is None else ord
    return np.sum((x if order == 2 else abs(x)) ** order, axis, keepdims=keepdims) ** (1 / order)


def _refuse_nan_to_num(*args: Any, **options: Any) -> None:
    raise TraceError("np.nan_to_num would hide a divergence. Guard the cause with np.where.")


def _filled(value: float) -> Callable[..., Any]:
    def like(a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
        return traced(np.full(_plain(a).shape if shape is None else shape, value))

    return like


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.choose: _choose,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: linear.solve(traced(a), traced(b), pivot=True),
    np.linalg.inv: lambda a: linear.solve(traced(a), traced(np.eye(len(a))), pivot=True),
    np.zeros_like: _filled(0),
    np.empty_like: _filled(0),
    np.ones_like: _filled(1),
    np.full_like: lambda a, fill_value: traced(np.broadcast_to(_plain(fill_value), np.shape(a))),
    np.nan_to_num: _refuse_nan_to_num,
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
}
