"""What NumPy's ufuncs, and so Python's operators, and its other functions mean on whole arrays."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rds._support.parameters import is_sparse
from rds.compiler.tracing import arrays, dtypes, keywords, special
from rds.compiler.tracing.arrays import is_traceable, of_order, untraceable
from rds.compiler.tracing.graph import BITWISE, BITWISE_REMEDY, Expr, as_expr, evaluate
from rds.compiler.tracing.values import Values, each_node, holds_traced, numbers_of
from rds.compiler.tracing.whole import complex, fourier, rearranging, reductions
from rds.compiler.tracing.whole.complex import ComplexArray, as_complex, is_complex
from rds.compiler.tracing.whole.real import RealArray, entrywise, real
from rds.compiler.tracing.whole.reductions import operand
from rds.compiler.tracing.whole.sparse import SparseArray, as_sparse, is_mostly_zeros
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: Functions of one argument that take 0 to 0, and so keep a matrix sparse.
_KEEP_ZERO = {"negative", "positive", "sqrt", "square", "absolute", "sin", "tanh"}
#: The operations in which the order of a reduction does not matter.
_FOLDS = {"add", "multiply", "maximum", "minimum", "logical_and", "logical_or"}


def apply_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[object], options: dict[str, Values]
) -> Values:
    """Apply a ufunc, or its ``reduce``, ``accumulate``, ``outer`` or ``at``."""
    return keywords.apply_ufunc(_in_floats, reductions.operand, ufunc, method, inputs, options)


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
            raise TraceError(keywords.IN_PLACE_REMEDY)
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
    if complex.is_complex([*inputs]):
        if name == "power":
            return complex.power(complex.as_complex(inputs[0]), inputs[1])
        if name not in complex.UFUNCS:
            raise TraceError(
                f"np.{name} of a complex value cannot be compiled. Write it with the value's "
                f".real and .imag, or with these: {', '.join(complex.UFUNCS)}."
            )
        return complex.UFUNCS[name](*map(complex.as_complex, inputs))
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
    function: _Rule, args: Sequence[object], options: Mapping[str, object]
) -> Values:
    """Apply a NumPy function by our rule for it."""
    if function not in _FUNCTIONS:
        raise TraceError(
            f"np.{function.__name__} cannot be compiled for whole arrays. Write it with the "
            "functions that the manual lists for large models."
        )
    return keywords.apply_function(_FUNCTIONS[function], function, args, options)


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


_FUNCTIONS: dict[object, _Rule] = {
    **arrays.IN_OTHER_FUNCTIONS,
    **fourier.FUNCTIONS,
    **reductions.PRODUCTS,
    **rearranging.FUNCTIONS,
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
