"""Replacements for the functions of NumPy and SciPy that never ask their arguments what to do."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from rds.compiler.tracing import dtypes, keywords, tables
from rds.compiler.tracing.adapted.plain import known_array
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, holds_traced, numbers_of

#: Functions that make an array which a model may go on to fill: of one number, or of any.
_BLANK = np.zeros, np.empty, np.ones, np.full, np.zeros_like, np.empty_like, np.ones_like
_BUILDING = np.array, np.eye, np.identity, np.diag
_CONVERTING = np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asfortranarray
_ORDERS: dict[object, str] = {np.ascontiguousarray: "C", np.asfortranarray: "F"}
#: A larger array of given numbers is data, such as a record or a matrix of weights.
_LARGEST_FILLED = 1024
#: Functions of SciPy that convert their arguments at once.
_OF_SCIPY: dict[str, Callable[..., Values]] = {
    "splev": tables.splev,
    "solve": lambda a, b: np.linalg.solve(a, b),
    "inv": lambda a: np.linalg.inv(a),
    "det": lambda a: np.linalg.det(a),
    "cholesky": lambda a, lower=False: np.linalg.cholesky(a, upper=not lower),
}


class StandIns(Protocol):
    """The part of a tracer that makes its kind of stand-in."""

    def array(self, value: object) -> Values:
        """Return numbers and stand-ins, nested in any way, as one traced array."""

    def stand_in(self, node: Expr) -> Values:
        """Return the stand-in for a single number."""

    def nodes(self, value: object) -> list[Expr]:
        """Return the nodes that hold the entries of a stand-in."""


class LibraryCall:
    """A function or a class of NumPy or SciPy, which makes stand-ins where it would make arrays."""

    def __init__(self, function: Callable[..., object], tracer: StandIns) -> None:
        self.__wrapped__, self._tracer = function, tracer

    def __call__(self, *args: Values, **options: Values) -> Values:
        function = self.__wrapped__
        args, options = tuple(map(_bare, args)), {k: _bare(v) for k, v in options.items()}
        if not holds_traced([*args, *options.values()]):
            return self._made(function(*args, **options))
        if function in _CONVERTING:
            return self._converted(*args, **options)
        if function is np.full:
            return self._full(*args, **options)
        if function is np.isscalar:
            return not isinstance(args[0], list | tuple) and not np.ndim(args[0])
        is_scipys = str(getattr(function, "__module__", "")).startswith("scipy")
        traced = _OF_SCIPY.get(function.__name__, function) if is_scipys else function
        known = numbers_of([*args, [*options.values()]])
        try:
            # These two loop over no array of objects, and the second calls the model's own code.
            is_open = isinstance(function, np.ufunc) or function is np.piecewise
            with contextlib.nullcontext() if is_open else dtypes.inside_numpy():
                return traced(*map(self._joined, args), **options)
        except Exception:
            # Any function of either library may be here, and may raise anything on stand-ins.
            if known is None:
                raise
        # It cannot be traced, but only parameters go in, and so its value is compiled in.
        *args, values = known
        return self._made(function(*args, **dict(zip(options, values, strict=True))))

    def __getattr__(self, name: str) -> object:
        value = getattr(self.__wrapped__, name)
        return LibraryCall(value, self._tracer) if callable(value) else value

    def __instancecheck__(self, value: object) -> bool:
        kind: Values = self.__wrapped__
        return isinstance(value, kind)

    def _made(self, result: object) -> Values:
        """Return what the function made of plain numbers, so that stand-ins can meet it."""
        if tables.is_interpolator(result):
            return TracedSpline(result)
        if not isinstance(result, np.ndarray) or result.dtype == object or not result.ndim:
            return result
        function, is_small = self.__wrapped__, result.size <= _LARGEST_FILLED
        if result.dtype.kind in "fc" and (
            function in _BLANK or (function in _BUILDING and is_small)
        ):
            is_unset = function in (np.empty, np.empty_like)
            return self._tracer.array(np.zeros_like(result) if is_unset else np.asarray(result))
        return known_array(result)

    def _converted(
        self, value: Values, dtype: DTypeLike | None = None, *, ndmin: int = 0, **options: Values
    ) -> Values:
        """Return ``np.array`` or one of its kin, of a `value` that holds stand-ins."""
        function = self.__wrapped__
        order: Values = _ORDERS.get(function, options.get("order"))
        is_array = type(value) is not np.ndarray and hasattr(value, "shape") and np.ndim(value)
        if is_array and not options.get("copy", function is np.array):
            array = value
        else:
            array = self._array(value)
        if order in ("C", "F") and array.ndim:
            # This is a view just if NumPy's result is.
            array = np.ravel(array, order).reshape(array.shape, order=order)
        array = array.reshape((1,) * (ndmin - array.ndim) + array.shape)
        dtype = np.dtype(object if dtype is None else dtype)
        if dtypes.is_discrete(dtype) and (known := numbers_of(array)) is not None:
            return np.asarray(known, dtype)
        if dtype.kind != "O":
            array = keywords.cast(array, dtypes.FLOAT if dtype == np.float32 else dtype)
        return array if array.ndim else array[()]

    def _full(
        self, shape: Values, fill_value: Values, dtype: DTypeLike | None = None, order: str = "C"
    ) -> Values:
        value = self._converted(fill_value, dtype, ndmin=1)
        if not np.size(shape):
            return value[0]
        return self._converted(np.broadcast_to(value, shape), order=order, copy=True)

    def _joined(self, arg: object) -> Values:
        """Return `arg` as one traced array, if NumPy would make an array of objects of it.

        That holds single numbers well enough, but not the types of arrays.
        """
        if isinstance(arg, list | tuple) and self.__wrapped__ is not np.block and _are_alike(arg):
            return self._array(arg)
        is_container = isinstance(arg, list | tuple) or type(arg) is np.ndarray
        if is_container and holds_traced(arg) and _is_of_single_numbers(arg):
            return self._array(arg)
        return arg

    def _array(self, value: object) -> Values:
        """Return a new traced array, of the type that NumPy would give it."""
        sample = np.array(dtypes.sample_of(value)) if dtypes.holds_discrete(value) else None
        return dtypes.typed_like(self._tracer.array(value), sample)


def _bare(value: object) -> Values:
    """Return the interpolator that a `TracedSpline` passes for, and any other value as it is."""
    return value.__wrapped__ if isinstance(value, TracedSpline) else value


def _are_alike(parts: Sequence[object]) -> bool:
    """Return whether `parts` are arrays of one shape, and of truth values or integers only."""
    kinds = dtypes.dtypes_in(parts)
    if not kinds or not all(map(dtypes.is_discrete, kinds)):
        return False
    shapes = {getattr(part, "shape", None) for part in parts}
    return len(shapes) == 1 and None not in shapes


def _is_of_single_numbers(value: Values) -> bool:
    if isinstance(value, list | tuple):
        is_nested = {isinstance(part, list | tuple) for part in value}
        return len(is_nested) == 1 and all(map(_is_of_single_numbers, value))
    if type(value) is np.ndarray and value.dtype == object:
        return True
    return isinstance(value, numbers.Number | np.bool_) or (
        holds_traced(value) and not np.ndim(value)
    )


class TracedSpline:
    """One of SciPy's interpolators, which also takes stand-ins."""

    def __init__(self, spline: tables.Interpolator) -> None:
        self.__wrapped__ = spline

    def __call__(self, x: object, *args: object, **options: object) -> Values:
        if not holds_traced(x):
            return self.__wrapped__(x, *args, **options)
        if isinstance(x, list | tuple):
            x = np.stack(x)
        return tables.interpolate(self.__wrapped__, x, *args, **options)

    def __getattr__(self, name: str) -> object:
        value = getattr(self.__wrapped__, name)
        if name in ("derivative", "antiderivative"):
            return lambda *args, **options: TracedSpline(value(*args, **options))
        return known_array(value)
