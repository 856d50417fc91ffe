"""Replacements for the functions and containers that never ask their arguments what to do.

Those are Python's own, ``math``, the tables of pandas, and some of NumPy and SciPy.
"""

import builtins
import contextlib
import functools
import math
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from rds.compiler.tracing import branches, dtypes, tables
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, holds_traced, numbers_of
from rds.errors import TraceError

#: The functions of ``math`` that NumPy spells otherwise, and those that are SciPy's.
_IN_NUMPY = {
    "pow": "power",
    "degrees": "rad2deg",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_IN_SCIPY = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}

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

_OF_MATH: dict[str, Callable[..., Values]] = {
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *sides: functools.reduce(np.hypot, sides, 0.0),
    "dist": lambda p, q: functools.reduce(np.hypot, map(np.subtract, p, q), 0.0),
    "isclose": lambda a, b, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    ),
    "fsum": sum,
    "prod": math.prod,
    "remainder": lambda x, y: x - y * np.rint(x / y),
    "floor": lambda x: _whole(np.floor, x),
    "ceil": lambda x: _whole(np.ceil, x),
    "trunc": lambda x: _whole(np.trunc, x),
}


def _whole(rounding: np.ufunc, x: object) -> Values:
    """Return `x` rounded. If its value is known it becomes an int, which may be a size."""
    number = numbers_of(x)
    return rounding(x) if number is None else int(rounding(number))


def of_math(function: Callable[..., object]) -> Callable[..., Values]:
    """Return a function of ``math`` that also takes stand-ins."""
    name = function.__name__

    @functools.wraps(function)
    def replaced(*args: object, **options: object) -> Values:
        if name != "fsum" and not holds_traced(args):
            return function(*args, **options)
        if name in _IN_SCIPY:
            from scipy import special

            rule = getattr(special, _IN_SCIPY[name])
        else:
            rule = _OF_MATH.get(name) or getattr(np, _IN_NUMPY.get(name, name), function)
        return dtypes.as_pythons(rule(*args, **options))

    return replaced


@functools.cache
def number_type(kind: Values) -> type:
    """Return a type of numbers that converts stand-ins too, and otherwise passes for `kind`."""

    class Converting(type):
        def __call__(cls, *args: Values, **options: Values) -> Values:
            if not holds_traced(args):
                return kind(*args, **options)
            if kind is complex:
                return args[0] + 1j * (args[1] if len(args) > 1 else 0)
            if kind is float or kind is int:
                number = args[0] * 1.0 if kind is float else _whole(np.trunc, args[0])
                return dtypes.as_pythons(number)
            if np.dtype(kind).kind != "f" and (known := numbers_of(args[0])) is not None:
                return kind(known)
            return args[0].astype(float if kind is np.float32 else kind)

        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(_seen(value), kind)

        def __getattr__(cls, name: str) -> object:
            return getattr(kind, name)

    # NumPy reads the attribute `dtype` of a class that it does not know.
    return Converting(kind.__name__, (), {"dtype": np.dtype(kind)})


def _extreme(plain: Callable[..., object], ufunc: np.ufunc) -> Callable[..., Values]:
    """Return ``min`` or ``max``, which need no branch."""

    def replaced(*args: Values, **options: Values) -> Values:
        values = [*args[0]] if len(args) == 1 else [*args]
        is_nested = any(isinstance(value, list | tuple) for value in values)
        if options or is_nested or not holds_traced(values):
            return plain(values, **options)
        extreme = functools.reduce(ufunc, values)
        # Python returns one of the values, as it is.
        return extreme if all(map(dtypes.is_numpys, values)) else dtypes.as_pythons(extreme)

    return replaced


def _seen(value: object) -> Values:
    """Return what a test of type would see if the method were called on numbers."""
    for known, plain in _KNOWN.items():
        if type(value) is known:
            return np.asarray(value) if plain is np.ndarray else plain()
    is_stand_in = not isinstance(value, list | tuple) and holds_traced(value)
    return dtypes.example_of(value) if is_stand_in else value


class _TypeOf(type):
    """Makes a replacement for ``type``, whose answer is what the adapted code calls that type."""

    def __call__(cls, *args: object) -> Values:
        if len(args) != 1:
            return type(*args)
        kind = _seen(args[0]).__class__
        is_replaced = kind in (float, int, complex) or issubclass(kind, np.floating | np.integer)
        return number_type(kind) if is_replaced else kind

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, type)


BUILTINS: dict[str, object] = {
    **vars(builtins),
    "float": number_type(float),
    "complex": number_type(complex),
    "int": number_type(int),
    "type": _TypeOf("type", (), {}),
    "isinstance": lambda value, kinds: isinstance(_seen(value), kinds),
    "hasattr": lambda value, name: hasattr(_seen(value), name),
    "min": _extreme(min, np.minimum),
    "max": _extreme(max, np.maximum),
}


class KnownArray(np.ndarray[Any, np.dtype[Any]]):
    """Plain numbers that take stand-ins as an index, and in the methods that ignore protocols."""

    def __getitem__(self, key: Values) -> Values:
        if holds_traced(key):
            return tables.indexed(np.asarray(self), key)
        return super().__getitem__(key)

    def dot(self, *args: Values, **options: Values) -> Values:
        return np.dot(np.asarray(self), *args, **options)

    def searchsorted(self, *args: Values, **options: Values) -> Values:
        return np.searchsorted(np.asarray(self), *args, **options)


def known_array(array: Values) -> Values:
    """Return a view of an array of numbers that stand-ins can index."""
    is_plain = type(array) is np.ndarray and array.dtype.kind in "fiubc"
    return array.view(KnownArray) if is_plain else array


class KnownList(list[Values]):
    """A list that takes a stand-in as an index."""

    def __getitem__(self, key: Values) -> Values:
        return _item([*self], key) if holds_traced(key) else super().__getitem__(key)


class KnownTuple(tuple[Values, ...]):
    """A tuple that takes a stand-in as an index."""

    def __getitem__(self, key: Values) -> Values:
        return _item([*self], key) if holds_traced(key) else super().__getitem__(key)


def _item(items: list[Values], index: Values) -> Values:
    """Return ``items[index]``: by a table if they are numbers, and otherwise by branches."""
    numbers = numbers_of(items)
    if numbers is not None and np.asarray(numbers).dtype.kind in "fiub":
        table = tables.data_of("a list with a computed index", numbers)
        return dtypes.as_pythons(tables.indexed(table, index))
    return KnownDict(enumerate(items))[np.where(index < 0, index + len(items), index)]


class KnownDict(dict[Values, Values]):
    """A dict that compares a traced key with each of its own, which is a branch for each."""

    def __getitem__(self, key: object) -> Values:
        if holds_traced(key) and key not in self:
            raise branches.MissingKeyError(key)
        return super().__getitem__(self._own(key))

    def __contains__(self, key: object) -> bool:
        return key in [*self] if holds_traced(key) else super().__contains__(key)

    def get(self, key: object, default: object = None, /) -> Values:
        return self[key] if key in self else default  # noqa: SIM401

    def _own(self, key: object) -> Values:
        return next(own for own in self if own == key) if holds_traced(key) else key


class KnownSet(set[Values]):
    """A set that does the same."""

    def __contains__(self, key: object) -> bool:
        return key in [*self] if holds_traced(key) else super().__contains__(key)


#: What each of these containers passes for.
_KNOWN: dict[type, type] = {
    KnownArray: np.ndarray,
    KnownList: list,
    KnownTuple: tuple,
    KnownDict: dict,
    KnownSet: set,
}


# Tables and columns of pandas that take a stand-in as a position or a label.


def is_frame(value: object) -> bool:
    """Return whether `value` is a Series or a DataFrame. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and type(value) in (pandas.Series, pandas.DataFrame)


def known_frame(value: Values) -> Values:
    """Return a Series or a DataFrame with the same data, which stand-ins can index."""
    series, frame = _subclasses()
    return (series if value.ndim == 1 else frame)(value)


class _Indexer:
    """One of pandas' indexers, with its own way to `read` at a traced key."""

    def __init__(self, indexer: Values, read: Callable[[Values], Values]) -> None:
        self._indexer, self._read = indexer, read

    def __getitem__(self, key: Values) -> Values:
        return self._read(key) if holds_traced(key) else self._indexer[key]

    def __setitem__(self, key: Values, value: Values) -> None:
        self._indexer[key] = value

    def __call__(self, axis: Values = None) -> Values:
        return self._indexer(axis)

    def __getattr__(self, name: str) -> Values:
        return getattr(self._indexer, name)


def _at_position(data: Values, key: Values) -> Values:
    if data.ndim == 1:
        return tables.indexed(data.to_numpy(float), key)
    row, column = _row_and_column(key)
    return _at_position(data.iloc[:, column], row)


def _at_label(data: Values, key: Values) -> Values:
    """Return ``data.loc[key]``, or NaN if there is no such label."""
    if data.ndim == 2:
        row, column = _row_and_column(key)
        return _at_label(data[column], row)
    rising = data.sort_index()
    labels = rising.index.to_numpy(float)
    place = tables.searchsorted(labels, key)
    is_found = tables.indexed(labels, place) == key
    return np.where(is_found, _at_position(rising, place), np.nan)


def _row_and_column(key: object) -> tuple[Values, Values]:
    if not isinstance(key, tuple) or not isinstance(key[1], int | str):
        raise TraceError("Choose the column before a computed row, as in table['u'].iloc[k].")
    return key[0], key[1]


@functools.cache
def _subclasses() -> tuple[type, type]:
    """Return the two classes, which can be defined only once pandas is imported."""
    pandas = sys.modules["pandas"]

    def indexer(base: object, name: str, read: Callable[[Values, Values], Values]) -> property:
        own = getattr(base, name).fget
        return property(lambda data: _Indexer(own(data), functools.partial(read, data)))

    def subclass(base: Values, **more: object) -> type:
        members = {
            "iloc": indexer(base, "iloc", _at_position),
            "iat": indexer(base, "iat", _at_position),
            "loc": indexer(base, "loc", _at_label),
            "at": indexer(base, "at", _at_label),
            "values": property(lambda data: known_array(base.values.fget(data))),
            "to_numpy": lambda *args, **options: known_array(base.to_numpy(*args, **options)),
        }
        return type(base.__name__, (base,), members | more)

    def entry(data: object, key: object) -> Values:
        return _at_label(data, key) if holds_traced(key) else pandas.Series.__getitem__(data, key)

    def column(data: object, key: object) -> Values:
        found = pandas.DataFrame.__getitem__(data, key)
        return known_frame(found) if is_frame(found) else found

    return subclass(pandas.Series, __getitem__=entry), subclass(
        pandas.DataFrame, __getitem__=column
    )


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
            array = dtypes.cast(array, dtypes.FLOAT if dtype == np.float32 else dtype)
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
