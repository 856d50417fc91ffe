"""The stand-ins for a whole array of real numbers, and of complex ones as a pair of those."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rds._support.checks import Indices
from rds._support.parameters import is_sparse
from rds.compiler.tracing import dtypes, tables
from rds.compiler.tracing.dtypes import BOOL, FLOAT, DType
from rds.compiler.tracing.graph import ZERO, Expr, as_number, in_range_of, make
from rds.compiler.tracing.operations import PREDICATES
from rds.compiler.tracing.values import MASK_REMEDY, Values, holds_traced, numbers_of
from rds.compiler.tracing.whole.operators import check_length, data, gather
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: The most operations on arrays in one method. numba would take minutes for more.
MAX_ARRAY_OPERATIONS = 2000

_operations: contextvars.ContextVar[Iterator[int] | None] = contextvars.ContextVar(
    "operations", default=None
)

#: Whole powers up to this become products.
_MAX_POWER = 16


@contextlib.contextmanager
def counting_operations() -> Iterator[None]:
    """Refuse the body of a ``with`` statement as soon as it has made too many arrays."""
    token = _operations.set(itertools.count())
    try:
        yield
    finally:
        _operations.reset(token)


class _Storage:
    """The `size` numbers that an array and its views share. Assignments replace the `node`."""

    def __init__(self, node: Expr, size: int) -> None:
        self.node, self.size = node, size
        if (counter := _operations.get()) is not None and next(counter) > MAX_ARRAY_OPERATIONS:
            raise TraceError(
                f"It takes over {MAX_ARRAY_OPERATIONS:,} operations on arrays, so it probably "
                "works entry by entry. Write loops with slices, np.roll or index arrays, and "
                "build arrays with np.concatenate or np.zeros_like(x)."
            )


class RealArray(StandIn):
    """An array whose entries are those of one node. As in NumPy, a slice is a view of it."""

    def __init__(self, storage: _Storage, places: Indices, dtype: DType) -> None:
        self._storage, self._places, self.shape, self.dtype = storage, places, places.shape, dtype

    @classmethod
    def of(cls, node: Expr, shape: Sequence[int], dtype: DType | None = None) -> Self:
        """Return the array of `shape` that has the entries of `node`, row after row."""
        check_length(shape)
        size = int(np.prod(shape, dtype=np.int64))
        if dtype is None:
            dtype = BOOL if node.op in PREDICATES else FLOAT
        return cls(_Storage(node, size), np.arange(size).reshape(shape), dtype)

    @classmethod
    def joined(cls, arrays: Sequence["RealArray"], index: Indices) -> Self:
        """Return the entries at `index` of `arrays`, as they lie one after another."""
        sources = [(as_number(array.node), array.size) for array in arrays]
        return cls.of(gather(sources, np.ravel(index)), np.shape(index))

    @classmethod
    def of_entries(cls, entries: NDArray[np.object_]) -> Self:
        """Return the array of `entries`, which are plain numbers and stand-ins for single ones."""
        starts: dict[_Storage, int] = {}
        total, index = 0, np.empty(entries.size, dtype=np.int64)
        numbers: dict[int, object] = {}
        for position, entry in enumerate(entries.flat):
            if not isinstance(entry, StandIn):
                numbers[position] = entry
                continue
            storage, place = real(entry).placement()
            if storage not in starts:
                starts[storage], total = total, total + storage.size
            index[position] = starts[storage] + place.item()
        sources = [(as_number(storage.node), storage.size) for storage in starts]
        if numbers:
            index[[*numbers]] = total + np.arange(len(numbers))
            values = _plain_reals([*numbers.values()])
            sources.append((data(values) if values.any() else ZERO, len(numbers)))
        return cls.of(gather(sources, index), entries.shape)

    @property
    def node(self) -> Expr:
        """The node of the entries, row after row. It may have length 1 if all are equal."""
        storage, places = self._storage, self._places
        if storage.node.length == 1 or (places.size == storage.size and places.flags.c_contiguous):
            return storage.node
        return gather([(as_number(storage.node), storage.size)], places.ravel())

    @property
    def real(self) -> Self:
        """The array itself."""
        return self

    @property
    def imag(self) -> Self:
        """Zeros."""
        return self.of(ZERO, self.shape)

    def placement(self) -> tuple[_Storage, Indices]:
        """Return the storage, and where each entry lies in it."""
        return self._storage, self._places

    def rearranged(self, places: object) -> Self:
        """Return the array at `places`, which NumPy has made of this array's own.

        It is a view if NumPy's is.
        """
        places = np.asarray(places)
        if np.may_share_memory(places, self._places):
            return type(self)(self._storage, places, self.dtype)
        storage = self._storage
        picked = gather([(as_number(storage.node), storage.size)], places.ravel())
        return self.of(picked, places.shape, self.dtype)

    def spread(self, shape: Sequence[int]) -> Expr:
        """Return the `node` of this array when it is broadcast to `shape`."""
        if self.shape == tuple(shape) or self.size == 1:
            return self.node
        places = np.broadcast_to(self._places, shape)
        return gather([(as_number(self._storage.node), self._storage.size)], places.ravel())

    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> Values:
        """Return the array as another type of numbers, or as truth values."""
        if (dtype := np.dtype(dtype)) == np.complex128:
            return self + 0j
        if dtype != FLOAT and not dtypes.is_discrete(dtype):
            raise TraceError(f"A compiled model computes in float64, not in {dtype}.")
        if dtype == self.dtype:
            return self.of(self.node, self.shape, dtype) if copy else self
        is_whole = dtypes.is_discrete(self.dtype)
        node = in_range_of(self.node, dtype) if is_whole else self.node.astype(dtype)
        return self.of(node, self.shape, dtype)

    def entries(self) -> NDArray[np.object_]:
        storage, dtype = _Storage(self._storage.node, self._storage.size), self.dtype
        single = np.frompyfunc(lambda place: RealArray(storage, np.asarray(place), dtype), 1, 1)
        return np.asarray(single(self._places.reshape(-1))).reshape(self.shape)

    def __getitem__(self, key: Values) -> Values:
        if holds_traced(key) and (numbers := numbers_of(self)) is not None:
            return tables.indexed(numbers, key)
        _check_plain(key)
        return self.rearranged(self._places[key])

    def __setitem__(self, key: Values, value: Values) -> None:
        storage, new = self._storage, real(value)
        if dtypes.is_discrete(self.dtype) and new.dtype != self.dtype:
            new = new.astype(self.dtype)
        if isinstance(key, RealArray) and key.dtype == BOOL and not new.ndim:
            # A mask is of the first axes.
            mask = key.reshape(key.shape + (1,) * (self.ndim - key.ndim))
            key, new = ..., entrywise("where", mask, new, self)
        _check_plain(key)
        index = np.arange(storage.size)
        index[self._places[key]] = storage.size + np.arange(new.size).reshape(new.shape)
        sources = [(as_number(storage.node), storage.size), (as_number(new.node), new.size)]
        storage.node = self.of(gather(sources, index), [storage.size]).node


@dtypes.typed.register
def _typed_array(array: RealArray, dtype: DType) -> RealArray:
    if array.dtype == dtype:
        return array
    return RealArray.of(in_range_of(array.node, dtype), array.shape, dtype)


def _check_plain(key: object) -> None:
    """Refuse an index that depends on the state."""
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, StandIn):
            raise TraceError(MASK_REMEDY if part.ndim else _COMPUTED_INDEX)


def _plain_reals(value: object) -> NDArray[np.float64]:
    array = np.asarray(value.toarray() if is_sparse(value) else value)  # type: ignore[attr-defined]
    if array.dtype.kind == "c":
        raise TraceError(_COMPLEX)
    if array.dtype.kind not in "fiubO":
        raise TraceError(f"Expected real numbers, but got {value!r:.80}.")
    return array.astype(np.float64)


_COMPUTED_INDEX = (
    "A whole array that depends on the state cannot take a computed index. Write "
    "np.sum(a * (np.arange(len(a)) == k))."
)
_COMPLEX = (
    "A complex value is used where a real one is needed. Take its .real or .imag, or give the "
    "space a coordinate for each."
)


def real(value: object) -> RealArray:
    """Return numbers and stand-ins, nested in any way, as one `RealArray`."""
    if isinstance(value, RealArray):
        return value
    if isinstance(value, StandIn):
        if not hasattr(value, "toarray"):
            raise TraceError(_COMPLEX)
        return real(value.toarray())
    if not holds_traced(value):
        numbers = _plain_reals(value)
        return RealArray.of(data(numbers), numbers.shape)
    if isinstance(value, np.ndarray):
        return RealArray.of_entries(value)
    assert isinstance(value, list | tuple)
    if not any(isinstance(part, list | tuple) or np.ndim(part) for part in value):
        return RealArray.of_entries(np.fromiter(value, dtype=object))
    parts = [real(part) for part in value]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"Its parts have the shapes {[part.shape for part in parts]!r:.80}.")
    shape = len(parts), *parts[0].shape
    return RealArray.joined(parts, np.arange(np.prod(shape)).reshape(shape))


def entrywise(op: str, *operands: RealArray) -> RealArray:
    """Return the operation `op` of the table, applied with NumPy's broadcasting."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    check_length(shape)
    return RealArray.of(make(op, *(operand.spread(shape) for operand in operands)), shape)


class ComplexArray(StandIn):
    """The array `real` + i `imag`."""

    dtype = np.dtype(np.complex128)

    def __init__(self, real: RealArray, imag: RealArray) -> None:
        self.shape = shape = np.broadcast_shapes(real.shape, imag.shape)
        self.real: Values = real if real.shape == shape else RealArray.of(real.spread(shape), shape)
        self.imag: Values = imag if imag.shape == shape else RealArray.of(imag.spread(shape), shape)

    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> Values:
        """Return a complex copy."""
        if np.dtype(dtype) != np.complex128:
            raise TraceError(f"A complex array cannot become {np.dtype(dtype)}. Take its .real.")
        return self.copy() if copy else self

    def entries(self) -> NDArray[np.object_]:
        pairs = np.frompyfunc(ComplexArray, 2, 1)
        parts = (part.entries().reshape(-1) for part in (self.real, self.imag))
        return np.asarray(pairs(*parts)).reshape(self.shape)

    def __getitem__(self, key: object) -> "ComplexArray":
        return ComplexArray(self.real[key], self.imag[key])

    def __setitem__(self, key: object, value: object) -> None:
        new = as_complex(value)
        # The value may be a view of this array.
        self.real[key], self.imag[key] = new.real.copy(), new.imag.copy()


def is_complex(value: object) -> bool:
    """Return whether `value` is complex, or is a list that holds something complex."""
    if isinstance(value, list | tuple):
        return any(map(is_complex, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(is_complex, value.flat))
    if isinstance(value, StandIn | np.ndarray | np.generic) or is_sparse(value):
        return bool(value.dtype.kind == "c")  # type: ignore[attr-defined]
    return isinstance(value, complex)


def as_complex(value: Values) -> ComplexArray:
    """Return numbers and stand-ins, nested in any way, as one `ComplexArray`."""
    if isinstance(value, ComplexArray):
        return value
    if not is_complex(value):
        return ComplexArray(real(value), RealArray.of(ZERO, ()))
    if not holds_traced(value):
        numbers = np.asarray(value, dtype=np.complex128)
        # A factor such as ik has no real part, and would double the work if that were multiplied.
        parts = (numbers.real, numbers.imag)
        return ComplexArray(*(real(p) if p.any() else RealArray.of(ZERO, p.shape) for p in parts))
    rows = [as_complex(row) for row in value]
    return ComplexArray(real([row.real for row in rows]), real([row.imag for row in rows]))


def by_parts(function: Callable[[Values], Values], value: object) -> Values:
    """Return ``function(value)``, for a function that is linear and takes real arrays."""
    if not is_complex(value):
        return function(real(value))
    z = as_complex(value)
    first, second = function(z.real), function(z.imag)
    if isinstance(first, list | tuple):
        return [ComplexArray(a, b) for a, b in zip(first, second, strict=True)]
    return ComplexArray(first, second)


def _multiply(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    return ComplexArray(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    if b.imag.node is ZERO:
        return ComplexArray(a.real / b.real, a.imag / b.real)
    square, product = b.real**2 + b.imag**2, _multiply(a, _conjugate(b))
    return ComplexArray(product.real / square, product.imag / square)


def _conjugate(z: ComplexArray) -> ComplexArray:
    return ComplexArray(z.real.copy(), -z.imag)


def _exp(z: ComplexArray) -> ComplexArray:
    size = np.exp(z.real)
    return ComplexArray(size * np.cos(z.imag), size * np.sin(z.imag))


def complex_power(z: ComplexArray, exponent: object) -> Values:
    """Return a whole power of `z`."""
    if not (isinstance(exponent, int | float) and exponent in range(1, _MAX_POWER + 1)):
        raise TraceError(
            f"Only the powers 1 to {_MAX_POWER} of a complex value can be compiled. Write others "
            "with np.abs, np.angle and np.exp."
        )
    return z.copy() if exponent == 1 else _multiply(z, complex_power(z, int(exponent) - 1))


_Rule: TypeAlias = Callable[..., Values]

#: The ufuncs that take complex arrays, apart from `complex_power`.
COMPLEX_UFUNCS: dict[str, _Rule] = {
    "add": lambda a, b: ComplexArray(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: ComplexArray(a.real - b.real, a.imag - b.imag),
    "multiply": _multiply,
    "divide": _divide,
    "negative": lambda z: ComplexArray(-z.real, -z.imag),
    "positive": lambda z: z.copy(),
    "square": lambda z: _multiply(z, z),
    "conjugate": _conjugate,
    "absolute": lambda z: np.hypot(z.real, z.imag),
    "exp": _exp,
}
