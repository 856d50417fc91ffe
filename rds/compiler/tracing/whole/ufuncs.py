"""What NumPy's ufuncs, and so Python's operators, mean on whole arrays."""

from collections.abc import Sequence

import numpy as np

from rds._support.parameters import is_sparse
from rds.compiler.tracing import bessel, dtypes, keywords
from rds.compiler.tracing.arrays import Values, is_traceable, of_order, untraceable
from rds.compiler.tracing.graph import BITWISE, BITWISE_REMEDY, as_expr
from rds.compiler.tracing.values import holds_traced
from rds.compiler.tracing.whole import complex, products, reductions
from rds.compiler.tracing.whole.real import RealArray, entrywise, real
from rds.compiler.tracing.whole.sparse import SparseArray, as_sparse, is_mostly_zeros
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.errors import TraceError

#: Functions of one argument that take 0 to 0, and so keep a matrix sparse.
_KEEP_ZERO = {"negative", "positive", "sqrt", "square", "absolute", "sin", "tanh"}
#: The operations in which the order of a reduction does not matter.
_FOLDS = {"add", "multiply", "maximum", "minimum", "logical_and", "logical_or"}


def apply_ufunc(
    ufunc: np.ufunc, method: str, inputs: Sequence[Values], options: dict[str, Values]
) -> Values:
    """Apply a ufunc, or its ``reduce``, ``accumulate``, ``outer`` or ``at``."""
    return keywords.apply_ufunc(_in_floats, products.operand, ufunc, method, inputs, options)


def _in_floats(
    ufunc: np.ufunc, method: str, inputs: Sequence[Values], options: dict[str, Values]
) -> Values:
    name = ufunc.__name__
    if method == "__call__" and not options:
        return _call(name, inputs)
    if method == "outer" and not options:
        a, b = map(products.operand, inputs)
        return _call(name, [a.reshape(a.shape + (1,) * b.ndim), b])
    if method == "reduce" and name in _FOLDS:
        options.setdefault("axis", 0)
        return reductions.fold(ufunc, *inputs, **options)
    if method == "accumulate" and name == "add":
        return reductions.cumsum(*inputs, **({"axis": 0} | options))
    if method == "at" and name in ("add", "subtract"):
        if not isinstance(inputs[0], StandIn):
            raise TraceError(keywords.IN_PLACE_REMEDY)
        values = products.operand(inputs[2])
        return reductions.add_at(inputs[0], inputs[1], values if name == "add" else -values)
    raise TraceError(f"np.{name}.{method} cannot be compiled so. Write it with sums and slices.")


def _call(name: str, inputs: Sequence[Values]) -> Values:
    if name in ("matmul", "matvec") or (name == "multiply" and _is_product_of_matrices(*inputs)):
        return products.matmul(*inputs)
    if name == "vecdot":
        return np.sum(np.conjugate(inputs[0]) * inputs[1], axis=-1)
    if name in bessel.FAMILIES:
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
    truths = [each for each in inputs if products.operand(each).dtype == dtypes.BOOL]
    if name == "bitwise_and" and len(truths) == 1:
        # A truth value has one bit, so only the last bit of a given integer counts.
        inputs = [
            each if each is truths[0] or holds_traced(each) else np.bitwise_and(each, 1)
            for each in inputs
        ]
    result: Values = entrywise(BITWISE[name], *map(real, inputs))
    for each in map(products.operand, inputs):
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
