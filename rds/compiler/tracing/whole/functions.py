"""The functions of NumPy, other than ufuncs, that can be applied to whole arrays."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rds.compiler.tracing import arrays, keywords
from rds.compiler.tracing.arrays import Values
from rds.compiler.tracing.graph import Expr, evaluate
from rds.compiler.tracing.values import each_node, numbers_of
from rds.compiler.tracing.whole import fourier, products, rearranging, reductions
from rds.compiler.tracing.whole.complex import ComplexArray, as_complex, is_complex
from rds.compiler.tracing.whole.products import operand
from rds.compiler.tracing.whole.real import RealArray, entrywise, real
from rds.errors import TraceError

_Rule = Callable[..., Values]


@numbers_of.register
def _numbers_of_array(array: RealArray) -> Values:
    if not array.placement()[0].node.known:
        return None
    (numbers,) = evaluate([array.node], {})
    return np.broadcast_to(numbers, array.size).reshape(array.shape).astype(array.dtype)[()]


@each_node.register
def _each_node_of_array(array: RealArray, function: Callable[[Expr], Expr]) -> RealArray:
    return RealArray.of(function(array.node), array.shape)


def apply_function(
    function: _Rule, args: Sequence[Values], options: Mapping[str, Values]
) -> Values:
    """Apply a NumPy function by our rule for it."""
    if function not in _FUNCTIONS:
        raise TraceError(
            f"np.{function.__name__} cannot be compiled for whole arrays. Write it with the "
            "functions that the manual lists for large models."
        )
    return keywords.apply_function(_FUNCTIONS[function], function, args, options)


def _where(condition: Values, a: Values, b: Values) -> Values:
    if is_complex([a, b]):
        a, b = as_complex(a), as_complex(b)
        return ComplexArray(_where(condition, a.real, b.real), _where(condition, a.imag, b.imag))
    return entrywise("where", real(condition), real(a), real(b))


def _full(value: Values, shape: Values) -> Values:
    if isinstance(value, Expr):
        value = RealArray.of(value, ())
    return np.broadcast_to(as_complex(value) if is_complex(value) else real(value), shape)


def _diff(
    a: Values, n: int = 1, axis: int = -1, prepend: Values = None, append: Values = None
) -> Values:
    lines = np.moveaxis(operand(a), axis, 0)

    def end(value: Values) -> Values:
        if np.ndim(value):
            return np.moveaxis(operand(value), axis, 0)
        return np.broadcast_to(value, (1, *lines.shape[1:]))

    before, after = ([] if value is None else [end(value)] for value in (prepend, append))
    lines = np.concatenate([*before, lines, *after])
    for _ in range(n):
        lines = lines[1:] - lines[:-1]
    return np.moveaxis(lines, 0, axis)


def _gradient(f: Values, *spacings: Values, axis: Values = None, edge_order: int = 1) -> Values:
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if edge_order != 1 or any(np.ndim(spacing) for spacing in spacings):
        raise TraceError(
            "np.gradient can be compiled only with an even spacing and edge_order=1. Write other "
            "differences with slices, or as a sparse matrix."
        )
    slopes = []
    for each, spacing in zip(axes, np.broadcast_to(spacings or 1.0, len(axes)), strict=True):
        u = np.moveaxis(f, each, 0)
        rises = np.concatenate([u[1:2] - u[:1], (u[2:] - u[:-2]) / 2, u[-1:] - u[-2:-1]])
        slopes.append(np.moveaxis(rises / spacing, 0, each))
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _solve(a: Values, b: Values) -> Values:
    if isinstance(operand(a), np.ndarray):
        return products.matmul(np.linalg.inv(a), b)
    raise TraceError(
        "np.linalg.solve with a matrix that depends on the state cannot be compiled for whole "
        "arrays. Write the solution out, or keep to backend='vector'."
    )


_FUNCTIONS: dict[object, _Rule] = {
    **arrays.IN_OTHER_FUNCTIONS,
    **fourier.FUNCTIONS,
    **products.FUNCTIONS,
    **rearranging.FUNCTIONS,
    **reductions.FUNCTIONS,
    **arrays.choices_by(_where),
    **arrays.fillings_by(_full),
    np.diff: _diff,
    np.gradient: _gradient,
    np.linalg.solve: _solve,
    np.real: lambda z: operand(z).real,
    np.imag: lambda z: operand(z).imag,
    np.angle: lambda z: np.arctan2(operand(z).imag, operand(z).real),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.iscomplexobj: is_complex,
    np.isrealobj: lambda a: not is_complex(a),
}
