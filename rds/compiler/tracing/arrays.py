"""Arrays of traced numbers, and what NumPy's functions mean on them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rds.compiler.tracing import dtypes, special, tables
from rds.compiler.tracing.dtypes import BOOL, FLOAT, DType
from rds.compiler.tracing.graph import (
    BITWISE,
    ONE,
    ZERO,
    Category,
    Expr,
    as_expr,
    in_range_of,
    is_truth,
    make,
)
from rds.compiler.tracing.operations import OPERATIONS, SHORTHANDS
from rds.compiler.tracing.values import MASK_REMEDY, Values, each_node, holds_traced, numbers_of
from rds.errors import TraceError

#: Ufuncs whose own loops, on arrays of objects, only add and multiply.
_PRODUCTS = {"matmul", "vecdot", "matvec"}
_SCALARS = {Expr, float, int}
#: Functions whose ``dtype`` only converts the result, and those that store into an array unasked.
_JOINING = np.concatenate, np.stack, np.hstack, np.vstack
_WRITING = np.copyto, np.put, np.putmask, np.place, np.fill_diagonal
#: A category that has up to so many values chooses among them faster than it would look them up.
_FEW_CHOICES = 8

#: A determinant of size n takes n 2ⁿ operations.
_LARGEST_DETERMINANT = 10


class TracedArray(np.ndarray[Any, np.dtype[Any]]):
    """An array of `Expr` on which NumPy's functions record instead of compute.

    Its annotation leaves the type of entry open, so that it may stand in for an array of numbers.
    """

    #: The type of the numbers that it stands for.
    entry_type: DType

    def __array_finalize__(self, source: object) -> None:
        self.entry_type = getattr(source, "entry_type", FLOAT)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Values:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self,
        function: Callable[..., Values],
        types: Iterable[type],
        args: Iterable[object],
        options: Mapping[str, object],
    ) -> Values:
        return apply_function(function, args, options)

    def __getitem__(self, key: Values) -> Values:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if not holds_traced(key):
            return super().__getitem__(key)
        check_no_mask(key)
        is_choice = isinstance(first, Category) and len(self) <= _FEW_CHOICES
        if not is_choice and (numbers := numbers_of(self)) is not None:
            return tables.indexed(numbers.astype(self.entry_type), key)
        if isinstance(first, TracedArray):
            return np.stack([self[index, *rest] for index in first])
        if not isinstance(first, Expr):
            inner = self[first]
            return (
                traced([row[*rest] for row in inner]) if isinstance(first, slice) else inner[*rest]
            )
        first = make("where", first < 0, first + len(self), first)
        return _FUNCTIONS[np.choose](first, [self[index, *rest] for index in range(len(self))])

    def __setitem__(self, key: Values, value: Values) -> None:
        if dtypes.is_discrete(self.entry_type) or dtypes.holds_discrete(value):
            value = dtypes.cast(_as_array(value), self.entry_type)[()]
        if not holds_traced(key):
            super().__setitem__(key, value)
        elif is_truth(key):
            self[...] = _where(key, value, self)
        elif isinstance(key, Expr):
            is_chosen = [(key == index) | (key == index - len(self)) for index in range(len(self))]
            self[...] = _where(traced(is_chosen).reshape(-1, *[1] * (self.ndim - 1)), value, self)
        elif is_mask(key) and key.shape == self.shape and not np.ndim(value):
            super().__setitem__(..., _where(key, value, self))
        else:
            raise TraceError(MASK_REMEDY)

    def astype(self, dtype: DTypeLike, *args: object, copy: bool = True, **kw: object) -> Values:  # type: ignore[override]
        dtype = self.entry_type if np.dtype(dtype) == object else np.dtype(dtype)
        if dtype == self.entry_type and not copy:
            return self
        return _of_type(self, dtype, lambda node: node.astype(dtype))

    def fill(self, value: object) -> None:
        self[...] = value

    def round(self, decimals: Values = 0, out: Values = None) -> Values:
        return np.round(self, decimals, out=out)

    def dot(self, *args: Values, **options: Values) -> Values:
        return np.dot(self, *args, **options)

    def take(
        self, indices: Values, axis: Values = None, out: Values = None, mode: Values = "raise"
    ) -> Values:
        return dtypes.stored(out, super().take(indices, axis, mode=mode))

    def tolist(self) -> Values:
        for entry in self.flat:
            dtypes.as_pythons(entry)
        return super().tolist()

    def _moment(
        self, name: str, axis: Values = None, dtype: Values = None, *args: Values, **kw: Values
    ) -> Values:
        # NumPy's code divides in place, in an array that would inherit an integer type.
        dtypes.check_in_floats(name, dtype)
        return getattr(np.ndarray, name)(dtypes.cast(self, FLOAT), axis, None, *args, **kw)

    mean = functools.partialmethod(_moment, "mean")
    var = functools.partialmethod(_moment, "var")
    std = functools.partialmethod(_moment, "std")


dtypes.dtypes_in.register(TracedArray, lambda array: {array.entry_type})
dtypes.sample_of.register(TracedArray, lambda array: np.ones(array.shape, array.entry_type))


@dtypes.typed.register
def _typed_array(array: TracedArray, dtype: DType) -> TracedArray:
    is_typed = array.entry_type == dtype and (dtype != FLOAT or not is_mask(array))
    return array if is_typed else _of_type(array, dtype, lambda node: in_range_of(node, dtype))


def _of_type(array: TracedArray, dtype: DType, convert: Callable[[Expr], Expr]) -> TracedArray:
    result = traced(each_node(array, convert))
    result.entry_type = dtype if dtypes.is_discrete(dtype) else FLOAT
    return result


def _as_array(value: object) -> TracedArray:
    """Return `value` as a traced array, of the type that NumPy would give it."""
    if isinstance(value, TracedArray):
        return value
    return _typed_array(traced(value), dtypes.dtype_of(np.asarray(dtypes.sample_of(value))))


def is_mask(key: object) -> bool:
    """Return whether `key` is an array of traced truth values."""
    return isinstance(key, TracedArray) and any(map(is_truth, key.flat))


def check_no_mask(key: object) -> None:
    """Refuse an index whose number of entries would depend on the state."""
    if any(map(is_mask, key if isinstance(key, tuple) else (key,))):
        raise TraceError(MASK_REMEDY)


@each_node.register
def _each_entry(array: np.ndarray, function: Callable[[Expr], Expr]) -> Values:
    return _wrapped(np.frompyfunc(lambda entry: function(as_expr(entry)), 1, 1)(_plain(array)))


def traced(values: object) -> TracedArray:
    """Return numbers and nodes, nested in any way, as a `TracedArray` of nodes."""
    plain = _plain(values)
    entries = np.fromiter(map(as_expr, plain.flat), dtype=object, count=plain.size)
    return entries.reshape(plain.shape).view(TracedArray)


def _plain(value: object) -> NDArray[np.object_]:
    """Return an array of objects on which NumPy runs its own code."""
    return np.asarray(value, dtype=object)


def _wrapped(value: Values) -> Values:
    """Return what NumPy gave, with each array of objects a `TracedArray` or a single node."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracedArray) if value.ndim else value.item()
    if type(value) in (tuple, list):
        return type(value)(map(_wrapped, value))
    return value


def apply_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[object], options: dict[str, Values]
) -> Values:
    """Apply a ufunc, or its ``reduce``, ``accumulate`` or ``outer``, entry by entry."""
    name = ufunc.__name__
    on_scalars = method == "__call__" and not options and _SCALARS.issuperset(map(type, inputs))
    if on_scalars and is_traceable(name) and not all(map(is_truth, inputs)):
        return make(name, *inputs)
    return dtypes.apply_ufunc(_in_floats, _as_array, ufunc, method, inputs, options)


def _in_floats(
    ufunc: np.ufunc, method: str, inputs: Sequence[Values], options: dict[str, Values]
) -> Values:
    name, operands = ufunc.__name__, [*map(_plain, inputs)]
    if method == "at":
        raise TraceError(f"np.{name}.at cannot be compiled here. Use np.where.")
    if name in _PRODUCTS:
        if dtypes.holds_discrete([*inputs]):
            operands = [_plain(_as_array(each).astype(FLOAT)) for each in inputs]
        return _wrapped(getattr(ufunc, method)(*operands, **options))
    if name in special.BESSEL_FAMILIES and method == "__call__":
        return of_order(name, inputs[0], _as_array(inputs[1]))
    if not is_traceable(name):
        raise untraceable(name)
    if method == "reduceat":
        operands[1] = inputs[1]
    general = np.frompyfunc(functools.partial(make, name), ufunc.nin, 1, identity=ufunc.identity)
    result = _wrapped(getattr(general, method)(*operands, **options))
    if method in ("__call__", "outer") and isinstance(result, TracedArray) and result.size:
        result.entry_type = BOOL if is_truth(result.flat[0]) else FLOAT
    return result


def of_order(family: str, order: object, x: object) -> Values:
    """Return one of SciPy's Bessel functions that take an `order`, which is compiled in."""
    number = numbers_of(order)
    if number is None or np.ndim(number) or abs(number) not in special.BESSEL_ORDERS:
        raise TraceError(
            f"{family} can be compiled only for one fixed whole order up to "
            f"{special.BESSEL_ORDERS[-1]}. For another, tabulate it and read that with a spline."
        )
    function: Callable[[Values], Values] = functools.partial(
        special.bessel_of_order, family, int(number)
    )
    return each_node(x, function)


def is_traceable(name: str) -> bool:
    """Return whether a model may use the ufunc of that `name`, entry by entry."""
    return name in OPERATIONS or name in SHORTHANDS or name in BITWISE


def untraceable(name: str) -> TraceError:
    """Return the error for any other ufunc. Its list leaves out the compiler's own operations."""
    own = {op for op, entry in OPERATIONS.items() if getattr(entry.value, "__name__", op) != op}
    offered = sorted({*OPERATIONS, *SHORTHANDS, *BITWISE, *special.BESSEL_FAMILIES} - own)
    return TraceError(f"{name} cannot be compiled. Write it with these: {', '.join(offered)}.")


def apply_function(
    function: Callable[..., Values], args: Iterable[object], options: Mapping[str, object]
) -> Values:
    """Apply a NumPy function: by our rule if it would branch on values, else by its own code."""
    rule = _FUNCTIONS.get(function) or functools.partial(_by_own_code, function)
    return _wrapped(dtypes.apply_function(rule, function, [*args], options))


def _by_own_code(function: Callable[..., Values], /, *args: Values, **options: Values) -> Values:
    args = tuple(_as_array(arg) if isinstance(arg, Expr) else arg for arg in args)
    if function in _JOINING and (dtype := options.pop("dtype", None)) is not None:
        dtypes.computed_in(dtype)
    own_code = np.ndarray.__array_function__
    result = _wrapped(own_code(np.empty(0), function, (np.ndarray,), args, options))
    arrays = [arg for arg in args if isinstance(arg, TracedArray)]
    is_new = isinstance(result, TracedArray) and not any(_is_view(result, arg) for arg in arrays)
    if is_new and dtypes.holds_discrete(arrays):
        # It may have inherited a type that its entries are yet to be given.
        result.entry_type = FLOAT
    if function in _WRITING and isinstance(args[0], TracedArray):
        args[0][...] = args[0].astype(args[0].entry_type)
    return result


def _is_view(array: TracedArray, of: TracedArray) -> bool:
    return bool(np.may_share_memory(_plain(array), _plain(of)))


def _where(condition: object, a: object, b: object) -> Values:
    choose = np.frompyfunc(functools.partial(make, "where"), 3, 1)
    return _wrapped(choose(_plain(condition), _plain(a), _plain(b)))


def choices_by(where: Callable[..., Values]) -> dict[object, Callable[..., Values]]:
    """Return the rules for NumPy's choices, given the one for ``np.where``."""

    def select(conditions: Values, choices: Values, default: Values = 0) -> Values:
        for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
            default = where(condition, choice, default)
        return default

    def choose(index: Values, choices: Values) -> Values:
        # An index out of range gives NaN, which the run then reports.
        return select([index == number for number in range(len(choices))], choices, math.nan)

    return {np.where: where, np.select: select, np.choose: choose}


def _clip(
    a: Values, a_min: Values = None, a_max: Values = None, out: Values = None, **options: Values
) -> Values:
    low, high = options.pop("min", a_min), options.pop("max", a_max)
    if high is None:
        return np.maximum(a, a if low is None else low, out=out, **options)
    above = a if low is None else np.maximum(a, low, dtype=options.get("dtype"))
    return np.minimum(above, high, out=out, **options)


def _isclose(a: Values, b: Values, rtol: Values = 1e-5, atol: Values = 1e-8) -> Values:
    gap = np.abs(np.multiply(a, 1.0) - b)
    return ((gap <= atol + rtol * np.abs(b)) & (gap < math.inf)) | np.equal(a, b)


def norm_of(
    x: Values, ord: float | None = None, axis: int | None = None, keepdims: bool = False
) -> Values:
    """Return ``np.linalg.norm`` of a traced array."""
    if ord is not None and x.ndim > 1 and not isinstance(axis, int):
        raise TraceError("Only the Frobenius norm of a matrix can be compiled. Leave out `ord`.")
    if ord in (math.inf, -math.inf):
        extreme = np.max if ord == math.inf else np.min
        return extreme(abs(x), axis=axis, keepdims=keepdims)
    order = 2 if ord is None else ord
    powers = x**2 if order == 2 else abs(x) ** order
    return np.sum(powers, axis, keepdims=keepdims) ** (1 / order)


def _refuse_nan_to_num(*args: object, **options: object) -> None:
    raise TraceError("np.nan_to_num would hide a divergence. Guard the cause with np.where.")


def fillings_by(full: Callable[[Values, Values], Values]) -> dict[object, Callable[..., Values]]:
    """Return the rules for ``np.full_like`` and its kin, given one that spreads a value."""

    def full_like(
        a: Values, fill_value: Values, dtype: DTypeLike | None = None, *, shape: Values = None
    ) -> Values:
        (own,) = dtypes.dtypes_in(a)
        dtype = own if dtype is None else np.dtype(dtype)
        array = full(fill_value, np.shape(a) if shape is None else shape)
        return dtypes.cast(array, FLOAT if dtype in (object, np.float32) else dtype)

    def like(value: Expr) -> Callable[..., Values]:
        return lambda a, dtype=None, *, shape=None: full_like(a, value, dtype, shape=shape)

    zeros, ones = like(ZERO), like(ONE)
    return {np.zeros_like: zeros, np.empty_like: zeros, np.ones_like: ones, np.full_like: full_like}


#: Rules that are written in other functions of NumPy, and so serve any kind of stand-in.
IN_OTHER_FUNCTIONS: dict[object, Callable[..., Values]] = {
    **tables.FUNCTIONS,
    np.astype: lambda x, dtype, /, *, copy=True: x.astype(dtype, copy=copy),
    np.clip: _clip,
    np.isclose: _isclose,
    np.i0: lambda x: each_node(x, lambda node: make("i0", node)),
    np.sinc: lambda x: each_node(x, lambda node: make("sinc", node)),
    np.polyval: lambda p, x: functools.reduce(lambda total, term: total * x + term, p, 0.0),
    np.nan_to_num: _refuse_nan_to_num,
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
}

#: NumPy's functions whose own code would branch on values, or make plain numbers.
_FUNCTIONS: dict[object, Callable[..., Values]] = {
    **IN_OTHER_FUNCTIONS,
    **choices_by(_where),
    np.linalg.norm: lambda x, *args, **options: norm_of(traced(x), *args, **options),
    np.linalg.solve: lambda a, b: solve(traced(a), traced(b), pivot=True),
    np.linalg.inv: lambda a: solve(traced(a), traced(np.eye(len(a))), pivot=True),
    np.linalg.det: lambda a: determinant(traced(a)),
    np.linalg.cholesky: lambda a, *, upper=False: (
        cholesky(traced(a).T).T if upper else cholesky(traced(a))
    ),
    **fillings_by(lambda value, shape: traced(np.broadcast_to(_plain(value), shape))),
}


def solve(
    matrix: NDArray[np.object_], right: NDArray[np.object_], *, pivot: bool
) -> NDArray[np.object_]:
    """Return the solution of ``matrix @ x = right``, skipping entries that are known to be 0.

    Pivoting costs a selection for each entry and fills in a sparse matrix, so a caller that
    checks its own residual can do without.
    """
    size = len(matrix)
    if matrix.shape != (size, size) or len(right) != size:
        raise ValueError(f"Cannot solve a system of shapes {matrix.shape} and {right.shape}.")
    rows = [[*matrix[i], *right.reshape(size, -1)[i]] for i in range(size)]
    for i in range(size):
        below = [j for j in range(i + 1, size) if rows[j][i] is not ZERO]
        if pivot:
            for j in below:
                rows[i], rows[j] = _larger_first(rows[i], rows[j], column=i)
        for j in below:
            factor = rows[j][i] / rows[i][i]
            rows[j] = [
                b if a is ZERO else b - factor * a for a, b in zip(rows[i], rows[j], strict=True)
            ]
    solution = np.empty((size, len(rows[0]) - size), dtype=object)
    for i in reversed(range(size)):
        known = [j for j in range(i + 1, size) if rows[i][j] is not ZERO]
        for column, total in enumerate(rows[i][size:]):
            for j in known:
                total = total - rows[i][j] * solution[j, column]
            solution[i, column] = total / rows[i][i]
    return solution.reshape(right.shape)


def _larger_first(
    upper: list[Expr], lower: list[Expr], column: int
) -> tuple[list[Expr], list[Expr]]:
    """Return the two rows, exchanged if the lower one has the larger entry in `column`."""
    swap = abs(lower[column]) > abs(upper[column])
    pairs = list(zip(upper, lower, strict=True))
    first = [make("where", swap, b, a) for a, b in pairs]
    second = [make("where", swap, a, b) for a, b in pairs]
    return first, second


def determinant(matrix: NDArray[np.object_]) -> Expr:
    """Return the determinant as a polynomial, so that it is smooth at a singular matrix too."""
    size = _size_of_square(matrix)
    if size > _LARGEST_DETERMINANT:
        raise TraceError(
            f"The determinant can be compiled up to size {_LARGEST_DETERMINANT}. For a positive "
            "definite matrix, square the product of the diagonal of np.linalg.cholesky."
        )

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Expr:
        """Expand the last rows, on these `columns`, along the first of them."""
        total = ZERO if columns else ONE
        for place, column in enumerate(columns):
            term = matrix[-len(columns), column] * minor(columns[:place] + columns[place + 1 :])
            total = total - term if place % 2 else total + term
        return total

    return minor(tuple(range(size)))


def cholesky(matrix: NDArray[np.object_]) -> NDArray[np.object_]:
    """Return the lower triangular L with LLᵀ = `matrix`. It has NaN where there is none."""
    size = _size_of_square(matrix)
    lower = np.full((size, size), ZERO, dtype=object)
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = make("sqrt", rest) if i == j else rest / lower[j, j]
    return lower


def _size_of_square(matrix: NDArray[np.object_]) -> int:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Expected one square matrix, not an array of shape {matrix.shape}.")
    return len(matrix)
