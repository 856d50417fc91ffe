"""What all stand-ins for whole arrays share: they hand their operators and methods to NumPy."""

import abc
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from rds.compiler.tracing import dtypes
from rds.compiler.tracing.dtypes import DType
from rds.compiler.tracing.graph import FLOAT_REMEDY, INDEX_REMEDY, INTEGER_REMEDY
from rds.compiler.tracing.values import Values, holds_traced, numbers_of
from rds.errors import TraceError

#: The methods of an array that only call NumPy's function of the same name.
_METHODS = frozenset(
    "all any clip conj conjugate cumsum diagonal dot max mean min prod ravel repeat round "  # noqa: SIM905
    "squeeze std sum swapaxes take trace var".split()
)


def _in_place(ufunc: np.ufunc) -> Callable[["StandIn", Values], Values]:
    """Return the method for ``+=`` or one of its kin."""

    def method(self: "StandIn", other: object) -> Values:
        # A single number is no array in NumPy, so `a += b` makes a new one and leaves its source.
        is_changed = self.ndim and hasattr(type(self), "__setitem__")
        return ufunc(self, other, out=self) if is_changed else ufunc(self, other)

    return method


class StandIn(NDArrayOperatorsMixin, abc.ABC):
    """Stands for an array, and records what is done to it."""

    shape: tuple[int, ...]
    dtype: DType
    _apply_ufunc: ClassVar[Callable[..., object]]
    _apply_function: ClassVar[Callable[..., object]]

    @classmethod
    def handle_numpy_with(
        cls, ufuncs: Callable[..., object], functions: Callable[..., object]
    ) -> None:
        """Name the handlers of NumPy's ufuncs and of its other functions."""
        cls._apply_ufunc = ufuncs
        cls._apply_function = functions

    @abc.abstractmethod
    def __getitem__(self, key: object) -> Values: ...

    @abc.abstractmethod
    def entries(self) -> NDArray[np.object_]:
        """Return an array of objects, with a stand-in for each entry."""

    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __ifloordiv__, __imod__ = _in_place(np.floor_divide), _in_place(np.remainder)
    __ipow__, __imatmul__ = _in_place(np.power), _in_place(np.matmul)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def T(self) -> Values:
        """The transpose."""
        return self.transpose()

    def transpose(self, *axes: Values) -> Values:
        """Return the array with its axes in another order."""
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Values, order: Values = "C") -> Values:
        """Return the array in another shape."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def copy(self) -> Values:
        """Return an array that does not follow changes to this one."""
        return np.copy(self)

    def flatten(self, order: Values = "C") -> Values:
        """Return a flat copy."""
        return np.ravel(self.copy(), order)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A single number has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Values]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("The truth value of an array is ambiguous. Use .any() or .all().")
        is_real = hasattr(self, "node")
        return bool((self if is_real else self != 0).node)

    def __float__(self) -> float:
        if (number := numbers_of(self)) is None:
            raise TraceError(FLOAT_REMEDY)
        return float(number)

    def __int__(self) -> int:
        if (number := numbers_of(self)) is None:
            raise TraceError(INTEGER_REMEDY)
        return int(number)

    def __round__(self, digits: int = 0) -> Values:
        return np.round(self, digits)

    def __copy__(self) -> Values:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Values:
        return self.copy()

    def __format__(self, spec: str) -> str:
        return repr(self)

    def tolist(self) -> Values:
        """Return the entries in nested lists."""
        return [row.tolist() for row in self] if self.ndim else self.item()

    def item(self) -> Values:
        """Return the only entry."""
        return dtypes.as_pythons(self.reshape(()).copy())

    def __index__(self) -> int:
        raise TraceError(INDEX_REMEDY)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray[np.object_]:
        if (numbers := numbers_of(self)) is not None:
            return np.asarray(numbers, dtype)
        # SciPy's sparse matrices heed none of NumPy's protocols. They leave an operator to the
        # other operand only if that turns out to be a single object.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):  # noqa: SLF001
            return boxed(self)
        if dtype is not None and np.dtype(dtype) != object:
            raise TraceError(FLOAT_REMEDY)
        return self.entries()

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Values:
        return StandIn._apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        args: Sequence[object],
        options: Mapping[str, object],
    ) -> Values:
        return StandIn._apply_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Values]:
        # On a plain array of objects, np.sin calls each entry's .sin().
        if name not in _METHODS and not isinstance(vars(np).get(name), np.ufunc):
            raise AttributeError(f"A traced array has no attribute {name!r}.")
        return lambda *args, **options: getattr(np, name)(self, *args, **options)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"


holds_traced.register(StandIn, lambda array, kind=object: isinstance(array, kind))
numbers_of.register(StandIn, lambda array: None)
dtypes.dtypes_in.register(StandIn, lambda array: {array.dtype})
dtypes.sample_of.register(StandIn, lambda array: np.ones(array.shape, array.dtype)[()])


def boxed(value: object) -> NDArray[np.object_]:
    """Return an array with no axes whose one entry is `value`, whatever that is."""
    box = np.empty(1, dtype=object)
    np.frompyfunc(lambda _: value, 1, 1)(box, out=box)
    return box.reshape(())
