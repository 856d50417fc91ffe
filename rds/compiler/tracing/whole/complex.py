"""The stand-in for a whole array of complex numbers, which is a pair of real ones."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rds._support.parameters import is_sparse
from rds.compiler.tracing.graph import ZERO
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.real import RealArray, real
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: Whole powers up to this become products.
_MAX_POWER = 16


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


def power(z: ComplexArray, exponent: object) -> Values:
    """Return a whole power of `z`."""
    if not (isinstance(exponent, int | float) and exponent in range(1, _MAX_POWER + 1)):
        raise TraceError(
            f"Only the powers 1 to {_MAX_POWER} of a complex value can be compiled. Write others "
            "with np.abs, np.angle and np.exp."
        )
    return z.copy() if exponent == 1 else _multiply(z, power(z, int(exponent) - 1))


_Rule: TypeAlias = Callable[..., Values]

#: The ufuncs that take complex arrays, apart from `power`.
UFUNCS: dict[str, _Rule] = {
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
