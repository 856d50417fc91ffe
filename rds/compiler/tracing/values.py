"""What can be asked of any value that a model computes with, whatever kind of stand-in it holds.

Each kind of traced array registers itself with the functions here.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from rds.compiler.tracing.graph import Expr, as_expr, value_of

#: A node, a number, or an array or nested list of them: all that a model may pass to NumPy.
#: NumPy's own annotations have no type for that.
Values: TypeAlias = Any

_PLAIN_NUMBERS = frozenset({float, int, np.float64, np.int64})

MASK_REMEDY = (
    "A mask that depends on the state cannot select entries, since their number is not known. "
    "Write np.where(mask, a, b)."
)


def is_plain_record(entries: Iterable[object]) -> bool:
    """Return whether all `entries` are plain numbers. This is quick for a million of them."""
    return _PLAIN_NUMBERS.issuperset(map(type, entries))


@functools.singledispatch
def holds_traced(value: object, kind: type = object) -> bool:
    """Return whether `value` is a stand-in of some `kind`, or a list or an array with one in it."""
    if isinstance(value, np.ndarray):
        entries = np.asarray(value).flat
        return value.dtype == object and any(holds_traced(entry, kind) for entry in entries)
    if isinstance(value, list | tuple):
        return not is_plain_record(value) and any(holds_traced(entry, kind) for entry in value)
    return isinstance(value, Expr) and isinstance(value, kind)


@functools.singledispatch
def numbers_of(value: object) -> Values:
    """Return `value` with numbers for its stand-ins, or None if some depend on an input."""
    if isinstance(value, Expr):
        return float(value_of(value)) if value.known else None
    if not holds_traced(value):
        return value
    assert isinstance(value, np.ndarray | list | tuple)
    parts = [*map(numbers_of, np.asarray(value).flat if isinstance(value, np.ndarray) else value)]
    if any(part is None for part in parts):
        return None
    return np.reshape(parts, value.shape) if isinstance(value, np.ndarray) else type(value)(parts)


@functools.singledispatch
def each_node(value: object, function: Callable[[Expr], Expr]) -> Values:
    """Return `value` with a `function`, which works entry by entry, applied to its nodes."""
    return function(as_expr(value))
