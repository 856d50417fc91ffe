"""What NumPy's ufuncs, and so Python's operators, and its other functions mean on whole arrays."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rds._support.parameters import is_sparse
from rds.compiler.tracing import arrays, dtypes, special
from rds.compiler.tracing.arrays import is_traceable, of_order, untraceable
from rds.compiler.tracing.graph import BITWISE, BITWISE_REMEDY, ZERO, Expr, as_expr, evaluate
from rds.compiler.tracing.values import Values, each_node, holds_traced, numbers_of
from rds.compiler.tracing.whole import fourier, reductions
from rds.compiler.tracing.whole.dense import (
    COMPLEX_UFUNCS,
    ComplexArray,
    RealArray,
    as_complex,
    by_parts,
    complex_power,
    entrywise,
    is_complex,
    real,
)
from rds.compiler.tracing.whole.operators import check_length
from rds.compiler.tracing.whole.reductions import operand
from rds.compiler.tracing.whole.sparse import (
    SparseArray,
    as_sparse,
    diagonal_matrix,
    is_mostly_zeros,
)
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: Functions of one argument that take 0 to 0, and so keep a matrix sparse.
_KEEP_ZERO = {"negative", "positive", "sqrt", "square", "absolute", "sin", "tanh"}
#: The operations in which the order of a reduction does not matter.
_FOLDS = {"add", "multiply", "maximum", "minimum", "logical_and", "logical_or"}

_Rule = Callable[..., Values]


def apply_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[object], options: dict[str, Values]
) -> Values:
    """Apply a ufunc, or its ``reduce``, ``accumulate``, ``outer`` or ``at``."""
    return dtypes.apply_ufunc(_in_floats, reductions.operand, ufunc, method, inputs, options)


def _in_floats(
    ufunc: np.ufunc, method: str, inputs: Sequence[Values], options: dict[str, Values]
) -> Values:
    name = ufunc.__name__
    if method == "__call__" and not options:
        return _call(name, inputs)
    if method == "outer" and not options:
        a, b = map(reductions.operand, inputs)
        return _call(name, [a.reshape(a.shape + (1,) * b.ndim), b])
    if method == "reduce" and name in _FOLDS:
        options.setdefault("axis", 0)
        return reductions.fold(ufunc, *inputs, **options)
    if method == "accumulate" and name == "add":
        return reductions.cumsum(*inputs, **({"axis": 0} | options))
    if method == "at" and name in ("add", "subtract"):
        if not isinstance(inputs[0], StandIn):
            raise TraceError(dtypes.IN_PLACE_REMEDY)
        values = reductions.operand(inputs[2])
        return reductions.add_at(inputs[0], inputs[1], values if name == "add" else -values)
    raise TraceError(f"np.{name}.{method} cannot be compiled so. Write it with sums and slices.")


def _call(name: str, inputs: Sequence[Values]) -> Values:
    if name in ("matmul", "matvec") or (name == "multiply" and _is_product_of_matrices(*inputs)):
        return reductions.matmul(*inputs)
    if name == "vecdot":
        return np.sum(np.conjugate(inputs[0]) * inputs[1], axis=-1)
    if name in special.BESSEL_FAMILIES:
        return of_order(name, inputs[0], real(inputs[1]))
    if not is_traceable(name):
        raise untraceable(name)
    if is_complex([*inputs]):
        if name == "power":
            return complex_power(as_complex(inputs[0]), inputs[1])
        if name not in COMPLEX_UFUNCS:
            raise TraceError(
                f"np.{name} of a complex value cannot be compiled. Write it with the value's "
                f".real and .imag, or with these: {', '.join(COMPLEX_UFUNCS)}."
            )
        return COMPLEX_UFUNCS[name](*map(as_complex, inputs))
    if (matrix := _keeping_zeros(name, inputs)) is not None:
        return matrix
    operands = [real(each) for each in inputs]
    if name in ("power", "float_power") and _is_multiple_of_half(inputs[1]):
        # Such a power becomes products and a root, so its exponent is compiled in.
        operands[1] = RealArray.of(as_expr(float(inputs[1])), ())
    if name in BITWISE:
        return _bitwise(name, inputs)
    return entrywise(name, *operands)


def _bitwise(name: str, inputs: Sequence[Values]) -> Values:
    """Return &, | or ~ of truth values, or & or | of zeros and ones. Other integers give NaN."""
    truths = [each for each in inputs if reductions.operand(each).dtype == dtypes.BOOL]
    if name == "bitwise_and" and len(truths) == 1:
        # A truth value has one bit, so only the last bit of a given integer counts.
        inputs = [
            each if each is truths[0] or holds_traced(each) else np.bitwise_and(each, 1)
            for each in inputs
        ]
    result: Values = entrywise(BITWISE[name], *map(real, inputs))
    for each in map(reductions.operand, inputs):
        if each.dtype != dtypes.BOOL:
            if name == "invert" or (each.ndim and not dtypes.is_discrete(each.dtype)):
                raise TraceError(BITWISE_REMEDY)
            result = np.where(real(each) * (real(each) - 1) == 0, result, np.nan)
    return result


def _is_multiple_of_half(value: Values) -> bool:
    return not holds_traced(value) and np.ndim(value) == 0 and float(2 * value).is_integer()


def _is_product_of_matrices(a: Values, b: Values) -> bool:
    """Return whether ``a * b`` is one, as it is for SciPy's older kind of sparse matrix."""
    if not (is_sparse(a) or is_sparse(b)):
        return False
    from scipy import sparse

    is_older = sparse.isspmatrix(a) or sparse.isspmatrix(b)
    return is_older and bool(np.ndim(a) and np.ndim(b))


def _keeping_zeros(name: str, inputs: Sequence[Values]) -> SparseArray | None:
    """Return the result as a sparse matrix, if an operand is one and its zeros stay zeros."""
    first, *others = inputs
    if isinstance(first, SparseArray) and name in _KEEP_ZERO:
        return first.with_values(_call(name, [first.values]))
    if name not in ("multiply", "divide"):
        return None
    orders = [(first, *others)] if name == "divide" else [(first, *others), (*others, first)]
    for matrix, other in orders:
        if not (isinstance(matrix, SparseArray) or is_mostly_zeros(matrix)) or is_sparse(other):
            continue
        if np.broadcast_shapes(matrix.shape, np.shape(other)) == matrix.shape:
            sparse = as_sparse(matrix)
            return sparse.with_values(_call(name, [sparse.values, sparse.at_places(other)]))
    return None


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
    function: _Rule, args: Sequence[object], options: Mapping[str, object]
) -> Values:
    """Apply a NumPy function by our rule for it."""
    if function not in _FUNCTIONS:
        raise TraceError(
            f"np.{function.__name__} cannot be compiled for whole arrays. Write it with the "
            "functions that the manual lists for large models."
        )
    return dtypes.apply_function(_FUNCTIONS[function], function, args, options)


def _where(condition: object, a: object, b: object) -> Values:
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
        return reductions.matmul(np.linalg.inv(a), b)
    raise TraceError(
        "np.linalg.solve with a matrix that depends on the state cannot be compiled for whole "
        "arrays. Write the solution out, or keep to backend='vector'."
    )


# Functions that only move entries about. NumPy's own code does the work: it is given the place of
# each entry in place of its value, and what it returns is the index of one `Gather`.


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
        dtypes.computed_in(dtype)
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

_REARRANGING: dict[object, _Rule] = {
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


_FUNCTIONS: dict[object, _Rule] = {
    **arrays.IN_OTHER_FUNCTIONS,
    **fourier.FUNCTIONS,
    **reductions.PRODUCTS,
    **_REARRANGING,
    **reductions.REDUCTIONS,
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
