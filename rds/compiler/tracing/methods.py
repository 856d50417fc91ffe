"""Call a user's method on stand-ins, or show the line that prevents that."""

import contextlib
import functools
import inspect
import linecache
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from rds._support import threads
from rds._support.introspection import declared_types
from rds._support.parameters import fields, is_sparse, shallow_copy
from rds._support.varied import Varied
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values
from rds.errors import TraceError, collecting_trace_errors

_Owner = TypeVar("_Owner")
_Result = TypeVar("_Result")
#: In an array up to this size the zeros are parameters too.
SMALL_ARRAY = 1024
#: An array with a longer axis than this is a record.
_RECORD = 512
#: An entry of an array costs about three operations: a load, a product and a sum.
_MAX_ENTRIES = graph.MAX_OPERATIONS // 3

_PACKAGE, _INSTALLED = Path(__file__).parents[2], Path(np.__file__).parent.parent
_LIBRARIES = [
    *(_PACKAGE / folder for folder in ("compiler", "engine", "systems", "theory", "_support")),
    *(_INSTALLED / name for name in ("numpy", "scipy", "numba")),
]


class TooLargeError(TraceError):
    """A record is too large to compile, so there is no use in making it another way."""


def with_parameters(owner: _Owner) -> _Owner:
    """Return a copy of `owner` whose real-valued fields are run-time parameters.

    An integer stays what it is, since it may be a size, unless its field is declared a float.
    """
    return _with_parameters(owner, {})


def _with_parameters(owner: _Owner, clones: dict[int, Values]) -> _Owner:
    """Copy, reusing the `clones` already made, since models may refer to each other."""
    if id(owner) in clones:
        return cast("_Owner", clones[id(owner)])
    clone = clones[id(owner)] = shallow_copy(owner)
    declared = declared_types(owner)
    for name, value in fields(owner).items():
        is_real = "float" in str(declared.get(name, ""))
        object.__setattr__(clone, name, _stand_in(name, value, is_real, clones))
    return clone


def _stand_in(name: str, value: Values, is_real: bool, clones: dict[int, Values]) -> object:
    """Return `value` with a parameter for each float in it, and each integer if `is_real`."""
    kinds = "fiu" if is_real else "f"
    if isinstance(value, Varied):
        return Expr("parameter", value=(name, value))
    if isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in kinds:
        return Expr("parameter", value=(name, float(value)))
    if isinstance(value, np.ndarray | list | tuple) and _is_a_record(value):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in kinds:
        # A large array is as a rule a sparse coupling, whose zeros are best left out of the code.
        kept = np.argwhere((value != 0) | (value.size <= SMALL_ARRAY))
        if len(kept) > _MAX_ENTRIES:
            raise TraceError(
                f"{name} has {len(kept):,} entries that are not zero, and at most "
                f"{_MAX_ENTRIES:,} can be compiled one by one. Use backend='numba'."
            )
        leaves = np.full(value.shape, graph.ZERO, dtype=object)
        for place in kept.tolist():
            leaves[*place] = _stand_in(f"{name}{place}", value[*place], is_real=True, clones=clones)
        return traced(leaves)
    if type(value) in (tuple, list):
        entries = (_stand_in(f"{name}[{i}]", v, is_real, clones) for i, v in enumerate(value))
        return type(value)(entries)
    if getattr(type(value), "_traces_parameters", False):
        return _with_parameters(value, clones)
    return value


def _is_a_record(value: Values) -> bool:
    """Return whether an array is too long to meet the coordinates, and so can only be read from."""
    return max(value.shape if isinstance(value, np.ndarray) else [len(value)], default=0) > _RECORD


def read_by_name(
    owner: object, method: str, function: Callable[..., object]
) -> Callable[..., object]:
    """Return a version of a `method` whose labelled results are in the order of the coordinates."""
    if (in_order := getattr(owner, "_rds_in_order", None)) is None:
        return function
    return functools.partial(_call_in_order, in_order, method, function)


def _call_in_order(
    in_order: Callable[[str, object], object],
    method: str,
    function: Callable[..., object],
    *args: object,
) -> object:
    return in_order(method, function(*args))


def record(label: str, function: Callable[..., object], args: Sequence[object]) -> TracedArray:
    """Return ``function(*args)`` as an array of nodes, or show the line that prevents that."""
    nodes = result_of(label, function, args, lambda result: traced(dense(result)))
    nodes.flat[:] = [graph.as_number(node) for node in nodes.flat]
    return nodes


def result_of(
    label: str,
    function: Callable[..., object],
    args: Sequence[object],
    convert: Callable[[object], _Result],
) -> _Result:
    """Return ``convert(function(*args))``, or show the line that prevents that."""
    try:
        with watching():
            result = function(*copies(args))
    except Exception as error:
        # The user's code may raise anything when it meets a stand-in.
        raise TraceError(explain(label, error)) from error
    if result is None:
        raise TraceError(f"{label} returned None. Is its `return` missing?")
    try:
        return convert(result)
    except (TraceError, ValueError) as error:
        raise TraceError(f"{label} must return a rectangular array of numbers. {error}") from None


def copies(args: Sequence[Values]) -> list[Values]:
    """Return `args` with a copy of each array, since a method may change its arguments."""
    return [arg.copy() if hasattr(type(arg), "copy") else arg for arg in args]


def dense(value: Values) -> Values:
    """Return `value`, with all its zeros if it is a sparse matrix."""
    return value.toarray() if is_sparse(value) else value


def check_repeats(label: str, is_same: bool) -> None:
    """Refuse a method unless a second record of it `is_same` as the first."""
    if not is_same:
        raise TraceError(
            f"{label} gave different results on two calls. A model must not draw random numbers "
            "or keep state: the noise belongs in `diffusion`, or in a RandomMap's `noise`. A "
            "delay, or any other memory, must be coordinates of the state."
        )


def check_size(label: str, nodes: Iterable[Expr]) -> None:
    """Refuse a record that no step could hold, before any more time is spent on it."""
    if graph.is_too_large(nodes):
        raise TooLargeError(
            f"{label} takes over {graph.MAX_OPERATIONS:,} operations, and no more can be compiled. "
            "Write it with whole arrays, for backend='numba'."
        )


def explain(label: str, error: Exception) -> str:
    """Return a message with the user's own line, the cause and a remedy."""
    cause = error.__cause__ if isinstance(error.__cause__, TraceError) else error
    reason = str(cause) if isinstance(cause, TraceError) else f"{type(cause).__name__}: {cause}"
    if isinstance(cause, IndexError) and "valid indices" in reason:
        reason = graph.INDEX_REMEDY
    elif re.search("unhashable type: '(Real|Traced)Array'", reason):
        reason = KEY_REMEDY
    elif re.search(r"Expr|RealArray|dtype\('O'\)|loop of ufunc|[Oo]bject array", reason):
        reason += "\nKeep to the functions that the manual lists as traceable."
    return f"{label} cannot be compiled.{place_of_error(error)}\n{reason}"


# Refuse the two ways in which a model can go on, unawares, with a wrong value.
#
# It may catch the error that a stand-in raises, or look a stand-in up in a dict or a set, which
# never has it. A comparison on a few numbers finds neither if it matters only on day 50.

KEY_REMEDY = (
    "An expression of the state or the time was used as a key of a dict, a set or a cache. "
    "Compare it instead, as in `k in [3, 5]`, or index an array."
)
#: How many calls are being watched, in all threads.
_watched = 0


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Within a ``with`` statement, let a model neither hash a node nor hide a `TraceError`."""
    # To check always who hashes a node would slow down every walk of a graph.
    _count_watched(+1)
    try:
        with collecting_trace_errors() as errors:
            yield
    finally:
        _count_watched(-1)
    for error in errors:
        # A traceback starts at the frame that caught its error.
        caught = error.__traceback__
        if caught is not None and not is_library(caught.tb_frame.f_code.co_filename):
            error.args = (f"{error} An `except` hid this error.",)
            raise error


def _count_watched(change: int) -> None:
    global _watched
    with threads.postponed:
        _watched += change
        Expr.__hash__ = _checked_hash if _watched else object.__hash__  # type: ignore[method-assign,assignment]


def _checked_hash(node: Expr) -> int:
    caller = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
    if not caller.startswith("rds."):
        raise TraceError(KEY_REMEDY)
    return object.__hash__(node)


def is_library(filename: str) -> bool:
    """Return whether a file belongs to the libraries that a model is traced through."""
    return any(Path(filename).is_relative_to(folder) for folder in _LIBRARIES)


def place_of_error(error: BaseException) -> str:
    """Return the last line of the user's own that led to `error`, as lines of a message."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library(frame.filename)]
    return _shown(own[-1].filename, own[-1].lineno or 0) if own else ""


def place_of_function(function: object) -> str:
    """Return the same for the line that defines a `function`."""
    code = getattr(inspect.unwrap(function), "__code__", None)  # type: ignore[arg-type]
    if code is None or is_library(code.co_filename):
        return ""
    return _shown(code.co_filename, code.co_firstlineno)


def _shown(filename: str, number: int) -> str:
    return f"\n  {filename}, line {number}:\n    {linecache.getline(filename, number).strip()}"
