"""The transforms of ``np.fft`` and ``scipy.fft``."""

import contextlib
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from rds._support.introspection import signature
from rds.compiler.tracing.graph import as_number
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.dense import ComplexArray, RealArray, as_complex, is_complex, real
from rds.compiler.tracing.whole.operators import Transform, gather
from rds.errors import TraceError

#: Up to so many numbers, a product with its matrix is faster than a call of the transform.
_AS_MATRIX = 160
_OF_NUMPY = [
    f"{kind}{axes}" for kind in ("fft", "ifft", "rfft", "irfft") for axes in ("", "2", "n")
] + ["hfft", "ihfft"]
_OF_SCIPY_ALONE = [f"{kind}{axes}" for kind in ("dct", "idct", "dst", "idst") for axes in ("", "n")]


def transform(function: Callable[..., object], *args: object, **given: object) -> Values:
    """Return ``function(*args, **given)``, for a transform of either library."""
    from scipy import fft

    bound = signature(function).bind(*args, **given)
    bound.apply_defaults()
    (_, value), *settings = bound.arguments.items()
    if bound.arguments.get("out") is not None:
        raise TraceError(
            f"Give np.fft.{function.__name__} its array as out=, or assign the result."
        )
    # These leave the result as it is.
    ignored = "out", "overwrite_x", "workers", "plan"
    options = {name: setting for name, setting in settings if name not in ignored}
    z = as_complex(value) if is_complex(value) else None
    parts = [real(value)] if z is None else [z.real, z.imag]
    shape, name = parts[0].shape, function.__name__
    options |= _axes_from_the_first(options, len(shape))
    sample = np.zeros(shape, dtype=np.float64 if z is None else np.complex128)
    result = getattr(fft, name)(sample, **options)
    count = 2 if result.dtype.kind == "c" else 1
    operator = Transform(name, options, shape, z is not None, count * result.size)
    nodes = [as_number(part.node) for part in parts]
    if max(joined := sum(operator.sizes), operator.size) <= _AS_MATRIX:
        operands = gather([*zip(nodes, operator.sizes, strict=True)], np.arange(joined))
        node = operator.as_matrix()(operands)
    else:
        node = operator(*nodes)
    results = RealArray.of(node, (count, *result.shape))
    return results[0] if count == 1 else ComplexArray(results[0], results[1])


def _axes_from_the_first(options: Mapping[str, Values], ndim: int) -> dict[str, object]:
    """Return the axes of a transform, counted so that a further axis at the end is left alone."""
    if "axis" in options:
        return {"axis": normalize_axis_index(options["axis"], ndim)}
    if options["axes"] is not None:
        return {"axes": normalize_axis_tuple(options["axes"], ndim)}
    count = ndim if options["s"] is None else len(options["s"])
    return {"axes": tuple(range(ndim - count, ndim))}


class _ScipyBackend:
    """Serves the calls of ``scipy.fft`` on stand-ins, by the protocol that SciPy has for that."""

    __ua_domain__ = "numpy.scipy.fft"

    @staticmethod
    def __ua_function__(
        function: Callable[..., object], args: Sequence[object], options: Mapping[str, object]
    ) -> Values:
        if function.__name__ in _OF_NUMPY + _OF_SCIPY_ALONE and holds_traced([*args]):
            return transform(function, *args, **options)
        return NotImplemented


def serving_scipy() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which this thread's calls of ``scipy.fft`` can be traced."""
    module = sys.modules.get("scipy.fft")
    return contextlib.nullcontext() if module is None else module.set_backend(_ScipyBackend)


FUNCTIONS: dict[object, Callable[..., Values]] = {
    function: functools.partial(transform, function)
    for function in (getattr(np.fft, name) for name in _OF_NUMPY)
}
