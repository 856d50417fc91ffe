"""Which single numbers of a method are Python's, and which are NumPy's.

It matters to a test of type, and to the sum of two comparisons: ``True + True`` is 2 in Python, and
true in NumPy. Entries of arrays and results of ufuncs are NumPy's, and so is arithmetic on them.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from rds.compiler.tracing import graph
from rds.compiler.tracing.dtypes import sample_of
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES
from rds.compiler.tracing.values import Values, each_node, holds_traced
from rds.errors import TraceError

_Value = TypeVar("_Value")

#: The operations that Python's own operators make, and that keep its numbers Python's.
_OPERATORS = {
    *(name for name, entry in OPERATIONS.items() if entry.code.infix),
    *PREDICATES,
    *("power", "sqrt", "absolute", "remainder", "rint"),
}

#: The nodes that the present call of a method has as Python's numbers.
_pythons: contextvars.ContextVar[set[Expr] | None] = contextvars.ContextVar("pythons", default=None)


def followed(method: Callable[..., Values]) -> Callable[..., Values]:
    """Return a `method` in which the types are followed. A single number comes in as Python's."""

    def call(*args: Values) -> Values:
        token = _pythons.set(set())
        try:
            for arg in args:
                for part in arg if isinstance(arg, tuple) else [arg]:
                    as_pythons(part)
            return method(*args)
        finally:
            _pythons.reset(token)

    return call


@contextlib.contextmanager
def inside_numpy() -> Iterator[None]:
    """Within a ``with`` statement, let truth values count, as in a sum over an array of objects."""
    token = _pythons.set(None)
    try:
        yield
    finally:
        _pythons.reset(token)


def as_pythons(value: _Value) -> _Value:
    """Return `value`, and if it stands for a single number, note that this is one of Python's."""
    if (pythons := _pythons.get()) is not None and _is_single(value):
        pythons.add(_node_of(value))
    return value


def is_numpys(value: Values) -> bool:
    """Return whether a single number, or its stand-in, is sure to be one of NumPy's."""
    if not holds_traced(value):
        return isinstance(value, np.generic | np.ndarray)
    pythons, node = _pythons.get() or set(), _node_of(value)
    found: set[Expr] = set()
    for each in graph.walk([node], known=pythons):
        if each.op == "where":
            condition, a, b = each.args
            is_number_of_truth = a is graph.ONE and b is graph.ZERO
            is_so = condition in found if is_number_of_truth else found.issuperset([a, b])
        elif each.op in _OPERATORS:
            is_so = not found.isdisjoint(each.args)
        else:
            is_so = each.op not in ("constant", "parameter")
        if is_so:
            found.add(each)
    return node in found


def adds_as_numpy(a: Values, b: Values) -> bool:
    """Return whether the sum of two single truth values is their logical or."""
    if _pythons.get() is None or not (is_numpys(a) or is_numpys(b)):
        return False
    if not graph.is_deciding():
        # Unless the code is adapted, np.sum([a, b]) comes here too, and that counts.
        raise TraceError(
            "NumPy adds two comparisons by `or`. Write a | b, or to count them, 1.0 * a + b."
        )
    return True


def example_of(value: Values) -> Values:
    """Return what a test of type sees in place of a stand-in."""
    sample = sample_of(value)
    if np.ndim(sample) or not isinstance(sample, np.generic) or is_numpys(value):
        return sample
    return 1 if isinstance(_node_of(value), graph.Category) else sample.item()


def _is_single(value: Values) -> bool:
    is_one = isinstance(value, Expr) or getattr(value, "shape", None) == ()
    return is_one and holds_traced(value) and not np.iscomplexobj(sample_of(value))


def _node_of(value: Values) -> Expr:
    nodes: list[Expr] = []

    def noted(node: Expr) -> Expr:
        nodes.append(node)
        return node

    each_node(value, noted)
    return nodes[0]
