"""Refuse the two ways in which a model can go on, unawares, with a wrong value.

It may catch the error that a stand-in raises, or look a stand-in up in a dict or a set, which never
has it. A comparison on a few numbers finds neither if it matters only on day 50.
"""

import contextlib
import sys
from collections.abc import Iterator

from rds._support import forks
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.places import is_library
from rds.errors import TraceError, collecting_trace_errors

KEY_REMEDY = (
    "An expression of the state or the time was used as a key of a dict, a set or a cache. "
    "Compare it instead, as in `k in [3, 5]`, or index an array."
)
#: How many calls are being watched, in all threads.
_watched = 0


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Within a ``with`` statement, let a model neither hash a node nor hide a `TraceError`."""
    with _checking_hashes(), collecting_trace_errors() as errors:
        yield
    for error in errors:
        # A traceback starts at the frame that caught its error.
        caught = error.__traceback__
        if caught is not None and not is_library(caught.tb_frame.f_code.co_filename):
            error.args = (f"{error} An `except` hid this error.",)
            raise error


@contextlib.contextmanager
def _checking_hashes() -> Iterator[None]:
    """Check who hashes a node. To do that always would slow down every walk of a graph."""
    _count_watched(+1)
    try:
        yield
    finally:
        _count_watched(-1)


def _count_watched(change: int) -> None:
    global _watched
    with forks.postponed:
        _watched += change
        Expr.__hash__ = _checked_hash if _watched else object.__hash__  # type: ignore[method-assign,assignment]


def _checked_hash(node: Expr) -> int:
    caller = sys._getframe(1).f_globals.get("__name__", "")  # noqa: SLF001
    if not caller.startswith("rds."):
        raise TraceError(KEY_REMEDY)
    return object.__hash__(node)
