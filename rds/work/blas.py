"""Hold BLAS to one thread while any cell runs. More would change the last bits of results."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from rds import forks

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


class _Blas:
    """The limit is the whole process's, so it is lifted only when its last user leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @functools.cached_property
    def _controller(self) -> "ThreadpoolController":
        # SciPy brings its own BLAS, which must be loaded to be found.
        forks.imported("scipy.linalg")
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    @contextlib.contextmanager
    def single(self) -> Iterator[None]:
        """Run the body of a ``with`` statement with BLAS on one thread."""
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = self._controller.limit(limits=1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


BLAS = _Blas()
