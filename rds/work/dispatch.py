"""Hand batches of tasks to an executor or a Dask client, and survive the death of a worker."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import itertools
import multiprocessing
import os
import pickle
import queue
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar, cast

from rds._support import parameters, progress
from rds._support.blas import BLAS
from rds._support.threads import thread_count, use_threads

if TYPE_CHECKING:
    import distributed
    import loky


#: Dask's own setting for how long work may wait for a worker.
PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"
#: Without it, a dead worker has so many seconds to come back. A nanny takes a few.
_PATIENCE = 30.0
#: The scheduler is asked for its workers at most once in so many seconds.
_CENSUS_SECONDS = 1.0

_Value = TypeVar("_Value")
_Task = TypeVar("_Task")
#: Batch after batch, the numbers of tasks with their outcomes.
Finished: TypeAlias = Generator[list[tuple[int, _Value]], None, None]
#: A worker has one batch to run, and the next at hand.
_BATCHES_PER_WORKER = 2
#: Batches in flight on an executor of unknown size. A cluster that scales needs to see demand.
_WIDE_WINDOW = 1024
#: Work is cut for so many workers if the executor does not say how many it has.
_ASSUMED_WORKERS = 16
_MAX_BATCH_SIZE = 1000
#: Batches shrink towards the end, so that the workers finish together.
_MIN_BATCHES_LEFT = 8
_CLOCK_RESOLUTION = 1e-9
#: How long a wait for a batch lasts before Ctrl-C gets its turn.
_POLL_SECONDS = 0.2
#: How often a worker looks whether its parent is alive.
_WATCH_SECONDS = 0.5
_DIED = "The worker died twice in this task, perhaps for lack of memory."
_DESERTED = (
    "The cluster's last worker died, perhaps for lack of memory, and no other came. Start workers "
    f"and repeat the call. To wait longer for one, set Dask's {PATIENCE_SETTING}."
)
#: A batch returns after about this long, so that little is ever unsaved.
_BATCH_SECONDS = 0.1
#: An analysis goes back and forth between its main run and a few companions.
_JOBS_KEPT = 8


class Cluster:
    """Sends a job to the scheduler once, and lets no batch kill more than one worker.

    Dask would try a fatal batch on worker after worker. So each batch notes on the scheduler that
    it has begun, and the second time gives None at once.
    """

    def __init__(self, client: "distributed.Client") -> None:
        self._client, self._pool = client, client.get_executor(pure=False)
        self._name, self._numbers = f"rds-{secrets.token_hex(8)}", itertools.count()
        self._jobs: dict[bytes, distributed.Future] = {}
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
        if len(self._jobs) > _JOBS_KEPT:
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


class WorkLostError(OSError):
    """An executor will never finish a task."""


class WorkCancelledError(WorkLostError, futures.CancelledError):
    """A task was cancelled from outside."""


class Executor(Protocol):
    """What runs cells: a ``concurrent.futures`` executor, or a Dask ``Client``."""

    def submit(self, function: Callable[..., _Value], /, *args: Any) -> futures.Future[_Value]:
        """Start ``function(*args)``."""


@contextlib.contextmanager
def opened(executor: Executor | None) -> Iterator[Executor | None]:
    """Give a user's `executor` in the form that `dispatch` takes, or refuse it."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be None, a concurrent.futures executor or a Dask Client, not "
            f"{executor!r:.80}. To limit the local cores, use rds.use_threads."
        )
    if hasattr(executor, "get_executor"):
        with contextlib.closing(Cluster(executor)) as cluster:
            yield cluster
    else:
        yield executor


def worker_count(executor: Executor) -> int:
    """Return how many tasks `executor` can run at once."""
    if isinstance(executor, Cluster):
        return executor.workers() or _ASSUMED_WORKERS
    return int(getattr(executor, "_max_workers", _ASSUMED_WORKERS))


def each_outcome(
    job: Callable[[_Task], _Value], tasks: Mapping[int, _Task], executor: Executor
) -> Generator[tuple[int, _Value], None, None]:
    """Yield the number and the outcome of each of `tasks`, none of which may be left out."""

    def give_up(reason: str) -> _Value:
        raise WorkLostError(reason)

    with contextlib.closing(dispatch(job, tasks, executor, give_up)) as batches:
        for batch in batches:
            yield from batch


def dispatch(
    job: Callable[[_Task], _Value],
    cells: Mapping[int, _Task],
    executor: Executor | None,
    if_fatal: Callable[[str], _Value],
) -> Finished[_Value]:
    """Yield the numbers and outcomes of `cells` as they finish.

    One that kills its worker even on its own, or for which no worker is left, gets
    the outcome ``if_fatal(reason)``.
    """
    cores = thread_count()
    # A daemon, such as a worker of multiprocessing.Pool, may start no processes of its own.
    is_daemon = multiprocessing.current_process().daemon
    if executor is None and (is_daemon or min(cores, len(cells)) <= 1):
        for number, cell in cells.items():
            (outcome,), _ = run_batch(job, [cell], cores)
            yield [(number, outcome)]
        return
    if isinstance(executor, futures.ThreadPoolExecutor):
        # The limit is the whole process's, and only the thread that set it first can change it.
        with BLAS.single():
            yield from _feed(executor, job, cells, _window(executor), 1, if_fatal)
        return
    payload = _pickled(job)
    if executor is not None:
        yield from _feed(executor, payload, cells, _window(executor), 1, if_fatal)
        return
    workers = min(cores, len(cells))
    with contextlib.closing(_LocalPool(workers)) as local:
        yield from _feed(
            local, payload, cells, _BATCHES_PER_WORKER * workers, cores // workers, if_fatal
        )


def _window(pool: Executor) -> int:
    """Return how many batches to keep in flight on `pool`."""
    # The standard executors have no public way to tell their size, and others may have none.
    workers = getattr(pool, "_max_workers", None)
    return _WIDE_WINDOW if workers is None else _BATCHES_PER_WORKER * int(workers)


def _pickled(job: object) -> bytes:
    try:
        return parameters.pickled(job)
    except Exception as error:
        raise TypeError(
            f"The analysis or the model cannot be sent to other processes ({error}). Create such "
            "objects inside the analysis, or pass executor=ThreadPoolExecutor()."
        ) from error


def _feed(
    pool: Executor,
    payload: Callable[[_Task], _Value] | bytes,
    cells: Mapping[int, _Task],
    window: int,
    threads: int,
    if_fatal: Callable[[str], _Value],
) -> Finished[_Value]:
    """Keep `window` batches in flight. The cells of a crash are retried last, one at a time."""
    waiting = collections.deque(cells)
    suspects = collections.deque[int]()
    size = 1
    flying: dict[futures.Future[tuple[list[_Value], float]], list[int]] = {}
    landed: queue.SimpleQueue[futures.Future[tuple[list[_Value], float]]] = queue.SimpleQueue()

    def submit(numbers: list[int]) -> None:
        future: futures.Future[tuple[list[_Value], float]]
        future = pool.submit(run_batch, payload, [cells[number] for number in numbers], threads)
        flying[future] = numbers
        future.add_done_callback(landed.put)

    alone = False
    try:
        while waiting or suspects or flying:
            if not flying:
                alone = not waiting
                if alone:
                    submit([suspects.popleft()])
            while waiting and len(flying) < window:
                count = max(min(size, len(waiting) // _MIN_BATCHES_LEFT), 1)
                submit([waiting.popleft() for _ in range(count)])
            try:
                future = landed.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                if isinstance(pool, Cluster) and pool.is_deserted():
                    left = itertools.chain(*flying.values(), suspects, waiting)
                    yield [(number, if_fatal(_DESERTED)) for number in left]
                    return
                continue
            numbers = flying.pop(future)
            if future.cancelled():
                raise WorkCancelledError(
                    "The work was cancelled on the executor, or that was restarted or closed. "
                    "Repeat the call. With a store, it goes on from where it stopped."
                )
            if (result := _unless_crashed(future, pool)) is None:
                if alone:
                    yield [(numbers[0], if_fatal(_DIED))]
                else:
                    suspects.extend(numbers)
                continue
            outcomes, seconds = result
            waiting.extendleft(reversed(numbers[len(outcomes) :]))
            size = _next_size(size, len(outcomes), seconds)
            yield list(zip(numbers, outcomes, strict=False))
    finally:
        # Our own pool is about to be killed, and minds if its futures were cancelled first.
        if not isinstance(pool, _LocalPool):
            for future in flying:
                future.cancel()


def _next_size(size: int, finished: int, seconds: float) -> int:
    """Return how many cells would take `_BATCH_SECONDS`, but at most twice the last `size`."""
    fitting = _BATCH_SECONDS * finished / max(seconds, _CLOCK_RESOLUTION)
    return max(int(min(fitting, 2 * size, _MAX_BATCH_SIZE)), 1)


def _unless_crashed(future: futures.Future[_Value], pool: Executor) -> _Value | None:
    """Return the result, or None if a worker died under a pool that goes on.

    Another's broken pool does not.
    """
    crash = "TerminatedWorkerError" if isinstance(pool, _LocalPool) else "KilledWorker"
    return None if type(future.exception()).__name__ == crash else future.result()


class _LocalPool:
    """Processes that need no ``if __name__ == "__main__"``, started afresh if one dies.

    They are not kept for the next sweep, since they would not see a module that was edited.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = self._start(workers)

    @staticmethod
    def _start(workers: int) -> "loky.ProcessPoolExecutor":
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),))

    def submit(self, function: Callable[..., _Value], /, *args: object) -> futures.Future[_Value]:
        future: futures.Future[_Value]
        try:
            future = self._pool.submit(function, *args)
        except futures.BrokenExecutor:
            self._pool = self._start(self._workers)
            future = self._pool.submit(function, *args)
        return future

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it does."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_batch(
    job: Callable[[_Task], _Value] | bytes, tasks: Sequence[_Task], threads: int
) -> tuple[list[_Value], float]:
    """Run `tasks` in order until the time is up. Return their outcomes and the seconds taken."""
    ready = cast("Callable[[_Task], _Value]", _unpickled(job)) if isinstance(job, bytes) else job
    outcomes = []
    with use_threads(threads), BLAS.single(), progress.muted():
        start = time.perf_counter()
        for task in tasks:
            outcomes.append(ready(task))
            if time.perf_counter() - start > 2 * _BATCH_SECONDS:
                break
        return outcomes, time.perf_counter() - start


@functools.lru_cache(maxsize=_JOBS_KEPT)
def _unpickled(job: bytes) -> object:
    return pickle.loads(job)
