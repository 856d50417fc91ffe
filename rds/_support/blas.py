"""BLAS and LAPACK, held to one thread. More would change the last bits of results."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rds._support.checks import Array

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

#: BLAS starts no threads for a matrix with fewer entries than this.
_SMALL_MATRIX = 2048


class _Blas:
    """The limit is the whole process's, so it is lifted only when its last user leaves."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @functools.cached_property
    def _controller(self) -> "ThreadpoolController":
        # SciPy brings its own BLAS, which must be loaded to be found.
        import scipy.linalg  # noqa: F401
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


def factorize(frames: Array) -> tuple[Array, Array]:
    """Return orthonormal frames Q of shape (n, k, d), and R, whose diagonal is not negative."""
    _, vectors, dim = frames.shape
    threads = contextlib.nullcontext() if vectors * dim < _SMALL_MATRIX else BLAS.single()
    with threads, np.errstate(all="ignore"):
        q, r = np.linalg.qr(frames.mT)
        signs = np.where(np.diagonal(r, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, :, None]
        return q.mT * signs, r * signs
