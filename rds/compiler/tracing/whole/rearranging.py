"""Functions that only move entries about.

NumPy's own code does the work: it is given the place of each entry in place of its value, and what
it returns is the index of one `Gather`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rds.compiler.tracing import keywords
from rds.compiler.tracing.graph import ZERO
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.complex import ComplexArray, as_complex, by_parts, is_complex
from rds.compiler.tracing.whole.operators import check_length
from rds.compiler.tracing.whole.real import RealArray, real
from rds.compiler.tracing.whole.reductions import operand
from rds.compiler.tracing.whole.sparse import SparseArray, diagonal_matrix
from rds.errors import TraceError

_Rule = Callable[..., Values]


def _of_one(function: _Rule) -> _Rule:
    """Return the rule for a function that picks entries of its first argument, or views it."""

    def rule(a: object, *args: object, **options: object) -> Values:
        if holds_traced([*args, *options.values()]):
            raise TraceError(
                f"Only the first argument of np.{function.__name__} may depend on the state. "
                "Choose between fixed arrangements with np.where."
            )

        def of_part(part: RealArray) -> Values:
            places = function(part.placement()[1], *args, **options)
            if isinstance(places, list | tuple):
                return [part.rearranged(each) for each in places]
            return part.rearranged(places)

        return by_parts(of_part, a)

    return rule


def combine(arrange: _Rule, arrays: Sequence[object]) -> Values:
    """Return ``arrange(*arrays)``, for a function that picks from all of them and adds zeros."""
    if is_complex([*arrays]):
        pairs = [as_complex(array) for array in arrays]
        real_parts, imaginary_parts = [z.real for z in pairs], [z.imag for z in pairs]
        return ComplexArray(combine(arrange, real_parts), combine(arrange, imaginary_parts))
    parts, places, first = [real(array) for array in arrays], [], 1
    for part in parts:
        places.append(first + np.arange(part.size).reshape(part.shape))
        first += part.size
    return RealArray.joined([RealArray.of(ZERO, ()), *parts], arrange(*places))


def _of_list(function: _Rule) -> _Rule:
    """Return the rule for a function that joins the arrays in its first argument."""

    def rule(arrays: Values, axis: Values = ..., *, dtype: Values = None, **kw: Values) -> Values:
        options = kw if axis is ... else kw | {"axis": axis}
        keywords.computed_in(dtype)
        return combine(lambda *places: function(places, **options), [*arrays])

    return rule


def _with_zeros(function: _Rule) -> _Rule:
    """Return the rule for a function that sets some entries of its first argument to zero."""
    return lambda a, *args, **options: combine(lambda at: function(at, *args, **options), [a])


def _pad(array: Values, pad_width: Values, mode: str = "constant", **options: Values) -> Values:
    if mode == "constant":
        return combine(
            lambda places, ends: np.pad(places, pad_width, constant_values=ends),
            [array, options.get("constant_values", 0.0)],
        )
    if mode not in ("edge", "wrap", "reflect", "symmetric") or options:
        raise TraceError(
            "np.pad can be compiled only with constants, or with the plain modes 'edge', 'wrap', "
            "'reflect' and 'symmetric'. Write other ends with np.concatenate."
        )
    return _of_one(np.pad)(array, pad_width, mode)


def _diag(v: object, k: int = 0) -> Values:
    v = operand(v)
    if v.ndim != 1:
        return np.diagonal(v, k)
    return _with_zeros(np.diag)(v, k) if is_complex(v) else diagonal_matrix(real(v), k)


def _transpose(a: object, axes: object = None) -> Values:
    if isinstance(a, SparseArray) and axes is None:
        return a.transposed()
    return _of_one(np.transpose)(a, axes)


def _broadcast_to(array: Values, shape: Values) -> Values:
    shape = np.broadcast_shapes(shape)
    check_length(shape)
    return by_parts(lambda part: RealArray.of(_checked(part, shape).spread(shape), shape), array)


def _checked(part: RealArray, shape: tuple[int, ...]) -> RealArray:
    if np.broadcast_shapes(part.shape, shape) != shape:
        raise ValueError(f"The shape {part.shape} cannot be broadcast to {shape}.")
    return part


def _copy(a: object, order: object = None) -> Values:
    if isinstance(a, SparseArray):
        return a
    return by_parts(lambda part: RealArray.of(part.node, part.shape, part.dtype), a)


# fmt: off
_OF_ONE = (
    np.reshape, np.ravel, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims, np.atleast_1d,
    np.atleast_2d, np.roll, np.flip, np.fliplr, np.flipud, np.rot90, np.take, np.tile, np.repeat,
    np.delete, np.diagonal, np.split, np.array_split, np.hsplit, np.vsplit, np.take_along_axis,
    np.lib.stride_tricks.sliding_window_view, np.fft.fftshift, np.fft.ifftshift,
)
# fmt: on
_OF_LIST = np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack

FUNCTIONS: dict[object, _Rule] = {
    **{function: _of_one(function) for function in _OF_ONE},
    **{function: _of_list(function) for function in _OF_LIST},
    np.tril: _with_zeros(np.tril),
    np.triu: _with_zeros(np.triu),
    np.append: lambda a, values, axis=None: combine(
        lambda old, new: np.append(old, new, axis), [a, values]
    ),
    np.insert: lambda a, where, values, axis=None: combine(
        lambda old, new: np.insert(old, where, new, axis), [a, values]
    ),
    np.pad: _pad,
    np.diag: _diag,
    np.transpose: _transpose,
    np.broadcast_to: _broadcast_to,
    np.copy: _copy,
}
