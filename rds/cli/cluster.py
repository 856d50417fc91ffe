"""The connection to a Dask scheduler."""

import contextlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

_CONNECT_SECONDS = 10


def connected(address: str | None) -> "contextlib.AbstractContextManager[Executor | None]":
    """Return a context that gives the client of the scheduler at `address`, if there is one."""
    if not address:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'dask[distributed]'.") from None
    client: contextlib.AbstractContextManager[Executor] = Client(address, timeout=_CONNECT_SECONDS)
    return client
