"""A search for misread code: each function, with each of its keywords, on each type of array.

A record must be NumPy's or be refused. With few exceptions that holds even without the comparison
that tracing makes on numbers, and so also in a branch that no probe reaches.
"""

import contextlib
import inspect
import re
import warnings

import numpy as np
import pytest
import scipy.special

import rds
from examples import sde
from rds.compiler.tracing import arrays, dtypes
from rds.compiler.tracing.comparison import CrossCheck, collecting
from rds.compiler.tracing.tracer import Tracer
from rds.compiler.tracing.whole import functions
from rds.compiler.tracing.whole.tracer import WholeTracer

_random = np.random.default_rng(0)
STATES = [size * _random.uniform(-1, 1, 8) for size in (1, 4, 4, 30, 1e3, 1e6)]
#: The arrays `a` and `b`, which have the shape (2, 2).
OPERANDS = {
    "float": "x.reshape(2, 2, 2)",
    "int": "np.clip(x, -3e4, 3e4).astype(int).reshape(2, 2, 2)",
    "bool": "(x > 0.2).reshape(2, 2, 2)",
    "uint8": "(x % 256).astype(np.uint8).reshape(2, 2, 2)",
}
#: The arguments that functions need, and the functions.
CALLS = {
    "a": """sum mean average var std prod max amax min amin any all cumsum cumprod trace ravel copy
        transpose squeeze atleast_1d atleast_2d flip fliplr flipud rot90 diagonal diag tril triu
        diff gradient real imag angle round around sinc i0 zeros_like ones_like ptp array asarray
        ascontiguousarray asfortranarray linalg.norm linalg.det fft.fftshift fft.ifftshift""",
    "a.T": "array asarray ascontiguousarray ravel",
    "a[0]": "diag linalg.norm sum mean diff",
    "a, b": "dot inner vdot outer append isclose kron",
    "a[0], b[0]": "dot polyval",
    "a.ravel(), [1, 2]": "convolve correlate",
    "[a, b]": "concatenate stack hstack vstack dstack column_stack array sum",
    "[a[0, 0], b[0, 1]]": "array sum max stack",
    "[a[0, 0], 1.5]": "array hstack",
    "a, 1": "roll tile repeat delete expand_dims pad diff",
    "a, 2": "split array_split hsplit vsplit",
    "a, 2.7": "full_like pad append",
    "(2, 2), a[0, 0]": "full",
    "a, 1, 2.7": "insert",
    "a, 0, 1": "swapaxes moveaxis clip",
    "a, None, 20": "clip",
    "a, -1.5, b": "clip",
    "a, (4,)": "reshape",
    "a, int": "astype",
    "a, (2, 2, 2)": "broadcast_to",
    "a, [1, 0]": "take",
    "a, np.array([[1], [0]]), 1": "take_along_axis",
    "a.ravel(), 2": "lib.stride_tricks.sliding_window_view",
    "a > 0, a, b": "where",
    "a > 0, 1, 0": "where",
    "[a > 1, b > 0], [a, b]": "select",
    "(a > 0) * 1, [a, b]": "choose",
    "a, [a > 0], [2.7, lambda v: v / 2]": "piecewise",
    "'ij,jk', a, b": "einsum",
    "[0, 2], a[0]": "bincount",
    "a, [-5, 0, 40], [1, 2, 7]": "interp",
    "[-5, 0, 40], a": "searchsorted",
    "a, [-5, 0, 40]": "digitize",
    "np.array([[2.0, 1], [0, 3]]), a": "linalg.solve",
    "a * a + 4e12 * np.eye(2)": "linalg.inv linalg.cholesky",
    "a * 1.0": """fft.fft fft.ifft fft.rfft fft.irfft fft.hfft fft.ihfft fft.fft2 fft.ifft2
        fft.rfft2 fft.irfft2 fft.fftn fft.ifftn fft.rfftn fft.irfftn""",
}
#: These only describe an array, give no numbers, or are always refused.
UNSEARCHED = "shape ndim size iscomplexobj isrealobj empty_like nan_to_num"
METHODS = {
    "": "sum mean var std prod max min any all cumsum trace ravel flatten copy round diagonal",
    "-1.5, 20": "clip",
    "b": "dot",
    "[1, 0]": "take",
    "2": "repeat",
    "4": "reshape",
    "int": "astype",
    "float": "astype",
    "bool": "astype",
}
#: What each keyword is given. `o` is an array like the result, and `k` one of integers.
KEYWORDS = {
    "axis": "0;-1",
    "dtype": "int;float;bool;np.int8",
    "out": "o;k",
    "where": "np.array([True, False])",
    **dict.fromkeys(["keepdims", "deg", "returned", "equal_nan", "upper", "optimize"], "True"),
    **dict.fromkeys(["subok", "writeable"], "True"),
    **dict.fromkeys(["k", "offset", "ddof", "correction", "axis1"], "1"),
    **dict.fromkeys(["n", "edge_order", "minlength", "ndmin"], "2;3"),
    **dict.fromkeys(["initial", "prepend", "append", "default", "left", "period", "mean"], "2.5"),
    **dict.fromkeys(["rtol", "atol", "min", "max", "constant_values"], "0.5"),
    "right": "True",
    "axis2": "0",
    "axes": "(1, 0)",
    "copy": "True;False",
    "order": "'F';'C'",
    "casting": "'unsafe'",
    "decimals": "1;-1",
    "ord": "1;3;np.inf;-1",
    "shape": "(3,)",
    "weights": "np.array([[1, 2], [3, 4]])",
    "mode": "'same';'full';'wrap';'edge';'clip'",
    "side": "'right'",
    "sorter": "[2, 1, 0]",
    "norm": "'ortho'",
    "s": "(2, 3)",
}
#: Keywords that have no other value on a processor, or that only say when to raise an error.
WITHOUT_EFFECT = {"device", "like", "ndmax"}
UFUNCS = sorted(
    {
        f"{prefix}.{function.__name__}"
        for prefix, module in (("np", np), ("special", scipy.special))
        for function in vars(module).values()
        if isinstance(function, np.ufunc)
        and (arrays.is_traceable(function.__name__) or function.__name__ in ("matmul", "vecdot"))
        and hasattr(module, function.__name__)
    }
)
OF_UFUNCS = [
    *("out=o", "out=k, casting='unsafe'", "out=o, where=b > 0", "order='F'", "subok=False"),
    *(f"dtype={name}, casting='unsafe'" for name in ("int", "float", "bool", "np.int8")),
]
OF_REDUCTIONS = ["axis=1", "dtype=int", "dtype=bool", "out=o", "keepdims=True", "initial=2"]

#: Only the comparison finds these: a single integer counts as a float, an integer has a −0, a short
#: one may wrap at another moment, a window is no view, and NumPy itself drops some `out`.
LEFT_TO_THE_COMPARISON = {
    "float": r"int8|(hfft|irfft2).*out",
    "bool": r"initial|writeable|(hfft|irfft2).*out",
    "int": r"int8|initial|writeable|(hfft|irfft2).*out|angle|a\[0, 0\]",
    "uint8": r"int8|initial|writeable|out=|a\[0, 0\]|max|ptp|dot|power",
}

PROGRAM = """
def drift(x):
    a, b = {operands}
    o, k = np.zeros_like(x, shape={shape}), np.zeros_like(x, dtype=int, shape={shape})
    result = {call}
    result = result[-1] if isinstance(result, (list, tuple)) else result
    if {is_complex}:
        result = result.real + 2 * result.imag
    seen = [result * 1.0, o * 1.0, k * 1.0, (result + result) * 1.0]
    if {is_writeable}:
        # This shows the type of the result, and what it is a view of.
        result[(0,) * result.ndim] = 2.7
        seen += [result * 1.0, a * 1.0]
    return np.concatenate([np.ravel(each) for each in seen])
"""


def keywords_of(function):
    """Return the names of a function's optional arguments. Some versions of NumPy hide them."""
    try:
        declared = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [each.name for each in declared if each.default is not each.empty]


def variants(call, keywords):
    """Yield a `call`, which ends in its arguments, with each value of each of its keywords."""
    yield f"{call})"
    for name in sorted({*keywords} - WITHOUT_EFFECT - {"a_min", "a_max", "x", "y"}):
        for value in KEYWORDS[name].split(";"):
            yield f"{call}{'' if call.endswith('(') else ', '}{name}={value})"


def calls_of_functions():
    for arguments, names in CALLS.items():
        for name in names.split():
            more = {"clip": ["dtype"], "pad": ["constant_values"], "einsum": ["dtype"]}
            keywords = keywords_of(eval(f"np.{name}")) + more.get(name, [])
            yield from variants(f"np.{name}({arguments}", keywords)


def calls_of_methods():
    for arguments, names in METHODS.items():
        for name in names.split():
            keywords = ["order", "copy"] if name in ("astype", "flatten") else []
            yield from variants(f"a.{name}({arguments}", keywords or keywords_of(getattr(np, name)))
    yield from ("np.clip(a, None, 20, a)", "np.sum(a, 0, int)", "np.sum(a, 0, None, o)")
    yield from ("a.fill(2.7) or a", "np.fill_diagonal(a, 2.7) or a", "np.copyto(a, b) or a")
    yield from ("np.concatenate([a, b], 0, o)", "np.add.at(a, [0, 0], b) or a", "a[::-1][0]")


def calls_of_ufuncs():
    for name in UFUNCS:
        count = eval(name, {"np": np, "special": scipy.special}).nin
        yield f"{name}({'a, b' if count == 2 else 'a'})"
        if count == 2 and name.startswith("np."):
            yield from (f"{name}({pair})" for pair in ("a, 3", "a[0, 0], b[0, 1]"))
    for call in "add(a, b", "multiply(a, b", "less(a, b", "maximum(a, 2", "negative(a", "abs(a":
        yield from (f"np.{call}, {keywords})" for keywords in OF_UFUNCS)
    for name in "add", "multiply", "maximum", "logical_or":
        for method in "reduce(a", "accumulate(a", "outer(a[0], b[0]", "reduceat(a, [0]":
            yield from (f"np.{name}.{method}, {keywords})" for keywords in ["", *OF_REDUCTIONS])


def program(call, operands):
    """Return a drift that shows all that `call` does, or None if NumPy refuses the call."""
    namespace = {"np": np, "special": scipy.special, "__name__": __name__}
    a, b = eval(OPERANDS[operands], namespace | {"x": STATES[1].copy()})
    try:
        shape = np.shape(eval(call, namespace | {"a": a, "b": b, "o": None, "k": None}))
        outputs = {"o": np.zeros(shape), "k": np.zeros(shape, dtype=int)}
        result = eval(call, namespace | {"a": a, "b": b, **outputs})
    except (TypeError, ValueError, IndexError, OverflowError):
        return None
    result = result[-1] if isinstance(result, list | tuple) else result
    # NumPy computes with short integers in short floats, and a kernel never does.
    if result.dtype in (np.float16, np.float32):
        return None
    source = PROGRAM.format(
        operands=OPERANDS[operands],
        shape=shape,
        call=call,
        is_complex=np.iscomplexobj(result),
        is_writeable=bool(result.ndim and result.size and result.flags.writeable),
    )
    exec(source, namespace)
    return namespace["drift"]


def record_of(drift, tracer, *, is_compared):
    """Return the record of `drift`, or None if it is refused."""
    if is_compared:
        with contextlib.suppress(rds.TraceError):
            return tracer.call("drift")
        return None
    for version in tracer._versions("drift"):
        with contextlib.suppress(rds.TraceError):
            return tracer.record("drift", dtypes.followed(version()), [tracer.x])
    return None


def outcome(drift, kind, *, is_compared):
    """Return "right", "refused", or where the record differs from NumPy."""
    tracer, check = kind(sde(drift, space=[rds.Block("x", 8)]), 8), CrossCheck(8)
    with collecting(check):
        record = record_of(drift, tracer, is_compared=is_compared)
    if record is None:
        return "refused"
    for x in STATES:
        try:
            expected = drift(x.copy())
            check.visit(x[None], 0.0)
        except (ValueError, OverflowError):
            continue
        except rds.TraceError:
            return "refused"
        found = tracer.evaluate(record, x, 0)
        # Where a kernel has NaN a run stops, and integers beyond 2⁵³ are not told apart.
        if found.shape == expected.shape:
            known = np.isfinite(found + expected) & (abs(found) < 2**53)
            if np.allclose(found[known], expected[known], rtol=1e-8, atol=1e-9):
                continue
        return f"{found} for {expected}"
    return "right"


def search(calls, operands, kind):
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for call in calls:
            if (drift := program(call, operands)) is not None:
                is_compared = re.search(LEFT_TO_THE_COMPARISON[operands], call)
                found[call] = outcome(drift, kind, is_compared=is_compared)
    assert not {call: how for call, how in found.items() if how not in ("right", "refused")}
    assert [*found.values()].count("right") > 0.65 * len(found)


ALL = np.array([*calls_of_functions(), *calls_of_methods(), *calls_of_ufuncs()], dtype=object)
#: Each call is tried in one of these ways, and by the slow tests in two more.
WAYS = [(operands, kind) for kind in (Tracer, WholeTracer) for operands in OPERANDS]
FIRST_WAY = _random.integers(len(WAYS), size=len(ALL))


@pytest.mark.parametrize("way", range(len(WAYS)))
@pytest.mark.parametrize(
    "shifts", [[0], pytest.param([2, 5], marks=pytest.mark.slow)], ids=["quick", "more"]
)
def test_each_call_is_numpys_or_refused(way, shifts):
    search(ALL[np.isin((way - FIRST_WAY) % len(WAYS), shifts)], *WAYS[way])


def test_the_search_has_each_function_that_has_a_rule():
    names = " ".join([*CALLS.values(), UNSEARCHED]).split()
    assert {*functions._FUNCTIONS, *arrays._FUNCTIONS} <= {eval(f"np.{name}") for name in names}
