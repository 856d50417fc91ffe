"""Threads: how many there are, how work is spread over them, and their locks.

A fork must not copy a lock that another thread holds, on which the child would hang.
"""

import contextlib
import contextvars
import functools

# A fork takes the locks that were registered last first. A thread that imports under `postponed`
# needs the lock of logging, so that one must be registered before ours.
import logging  # noqa: F401
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from rds._support import checks, machine

#: How long a wait for a thread lasts, in seconds, before Ctrl-C gets its turn.
_POLL_SECONDS = 0.1

_Task = TypeVar("_Task")
_Item = TypeVar("_Item")
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)

#: A fork waits while another thread holds this. It guards LLVM and numba.
postponed = threading.RLock()


def thread_count() -> int:
    """Return the count set by `use_threads`, else by RDS_NUM_THREADS, else the usable cores."""
    if (limit := _limit.get()) is not None:
        return limit
    if text := os.environ.get("RDS_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"RDS_NUM_THREADS must be a whole number above 0, not {text!r}.")
        return int(text)
    return machine.cores()


@contextlib.contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Limit the number of threads that the library uses, within a ``with`` statement.

    Outside such a statement the limit is the environment variable ``RDS_NUM_THREADS``, or else
    every core that the process may use, within its CPU quota. Results are the same bit for bit for
    any count.

    Parameters
    ----------
    count : int
        The most threads to use, at least 1. It also limits the processes that a `sweep` starts.

    Returns
    -------
    context manager
        It sets the limit on entry, for the calling thread only, and restores the earlier one on
        exit.

    Raises
    ------
    ValueError
        On entry, if `count` is less than 1.

    See Also
    --------
    rds.sweep : Spread a parameter study over processes or a cluster.

    Examples
    --------
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> omega = phi.base.samples(1000)
    >>> with rds.use_threads(1):
    ...     on_one_thread = phi(10, omega, 0)
    >>> bool((on_one_thread == phi(10, omega, 0)).all())
    True
    """
    token = _limit.set(checks.whole("count", count))
    try:
        yield
    finally:
        _limit.reset(token)


def spread(
    work: Callable[[_Task], Iterable[_Item]], tasks: Sequence[_Task], *, parallel: bool = True
) -> None:
    """Exhaust the generator ``work(task)`` for each task, on a pool made for this call.

    A generator yields between short pieces of work, which is where an error or Ctrl-C stops it.
    Of several errors, the earliest task's is raised. No pool outlives the call, since one that
    did would hang after a fork.
    """
    workers = min(thread_count(), len(tasks)) if parallel and len(tasks) > 1 else 1
    if workers == 1:
        for task in tasks:
            for _ in work(task):
                pass
        return

    stop = threading.Event()
    queue = iter(list(enumerate(tasks)))
    errors: dict[int, Exception] = {}

    def serve() -> None:
        for index, task in queue:
            try:
                for _ in work(task):
                    # The copy is safe from the other threads' writes.
                    if stop.is_set() or (errors and min(list(errors)) < index):
                        return
            except Exception as error:
                errors[index] = error
                return

    pool = ThreadPoolExecutor(workers, "rds-kernel")
    try:
        for future in [pool.submit(contextvars.copy_context().run, serve) for _ in range(workers)]:
            # A wait with a timeout can be interrupted on every platform.
            while not future.done():
                with contextlib.suppress(TimeoutError):
                    future.result(timeout=_POLL_SECONDS)
            future.result()
    except BaseException:
        # Ctrl-C does not wait: a thread may be compiling, and stops at its next yield.
        stop.set()
        raise
    finally:
        pool.shutdown(wait=not stop.is_set())
    if errors:
        raise errors[min(errors)]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=postponed.acquire,
        after_in_parent=postponed.release,
        after_in_child=postponed.release,
    )


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """A cached property without the lock that it has in Python 3.11."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
