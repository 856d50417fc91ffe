"""A Dask client as an executor of batches."""

import concurrent.futures as futures
import itertools
import secrets
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import distributed

_Value = TypeVar("_Value")

#: Dask's own setting for how long work may wait for a worker.
PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"
#: Without it, a dead worker has so many seconds to come back. A nanny takes a few.
_PATIENCE = 30.0
#: The scheduler is asked for its workers at most once in so many seconds.
_CENSUS_SECONDS = 1.0


class Cluster:
    """Sends a job to the scheduler once, and lets no batch kill more than one worker.

    Dask would try a fatal batch on worker after worker. So each batch notes on the scheduler that
    it has begun, and the second time gives None at once.
    """

    def __init__(self, client: "distributed.Client", jobs_kept: int) -> None:
        self._client, self._pool = client, client.get_executor(pure=False)
        self._name, self._numbers = f"rds-{secrets.token_hex(8)}", itertools.count()
        self._jobs: dict[bytes, distributed.Future] = {}
        self._jobs_kept = jobs_kept
        self._flying: set[str] = set()
        self._last_census = self._last_alive = time.monotonic()

    def workers(self) -> int:
        """Return how many batches can run at once."""
        return int(sum(self._client.nthreads().values()))

    def submit(self, function: Callable[..., _Value], /, *args: object) -> futures.Future[_Value]:
        """Start ``function(job, *others)``, where the job is pickled."""
        job, *others = args
        assert isinstance(job, bytes)
        number = str(next(self._numbers))
        future: futures.Future[_Value]
        future = self._pool.submit(_once, self._name, number, function, self._sent(job), *others)
        self._flying.add(number)
        future.add_done_callback(lambda _: self._flying.discard(number))
        return future

    def is_deserted(self) -> bool:
        """Return whether the last worker died in one of our batches, and no other is coming."""
        import dask.config
        import dask.utils

        if (now := time.monotonic()) - self._last_census < _CENSUS_SECONDS:
            return False
        self._last_census = now
        is_adaptive = getattr(self._client.cluster, "_adaptive", None) is not None
        if is_adaptive or self._client.status != "running" or self.workers():
            self._last_alive = now
        elif self._flying.copy() & set(self._client.get_metadata([self._name], {})):
            patience = dask.utils.parse_timedelta(dask.config.get(PATIENCE_SETTING, None))
            return now - self._last_alive > (patience or _PATIENCE)
        return False

    def close(self) -> None:
        """Let the scheduler forget the jobs and the notes."""
        if self._jobs and self._client.status == "running":
            self._client.set_metadata([self._name], {})
        self._jobs.clear()

    def _sent(self, job: bytes) -> "distributed.Future":
        # Unlike scattered data, the result of a task is made again if its worker dies.
        if (future := self._jobs.pop(job, None)) is None or future.cancelled():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(bytes, job, key=f"rds-job-{secrets.token_hex(8)}")
        self._jobs[job] = future
        if len(self._jobs) > self._jobs_kept:
            del self._jobs[next(iter(self._jobs))]
        return future


def _once(name: str, number: str, function: Callable[..., _Value], *args: object) -> _Value | None:
    from distributed import get_client

    client = get_client()
    if client.get_metadata([name, number], False):
        # No error, since Dask's executor hangs on one that it meets while it fetches a result.
        return None
    client.set_metadata([name, number], True)
    return function(*args)
