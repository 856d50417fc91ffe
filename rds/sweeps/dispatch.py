"""Hand batches of cells to an executor, and survive the death of a worker."""

import collections
import concurrent.futures as futures
import contextlib
import os
import queue
import signal
import threading
import time
from collections.abc import Generator
from typing import Any

from rds.sweeps.cells import BATCH_SECONDS, BLAS, Job, Outcome, run_batch
from rds.threads import thread_count

Finished = Generator[list[tuple[int, Outcome]], None, None]

#: Batches in flight on an executor of unknown size. A cluster that scales needs to see demand.
_WINDOW = 1024


def check_executor(executor: Any) -> None:
    """Refuse what cannot run cells."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be None, a concurrent.futures executor or a Dask Client, not "
            f"{executor!r:.80}. To limit the local cores, use rds.use_threads."
        )


def dispatch(job: Job, cells: dict[int, dict[str, Any]], executor: Any) -> Finished:
    """Yield the numbers and outcomes of `cells` as they finish."""
    cores = thread_count()
    if executor is None and min(cores, len(cells)) <= 1:
        for number, cell in cells.items():
            yield [(number, run_batch(job, [cell], cores)[0][0])]
        return
    if isinstance(executor, futures.ThreadPoolExecutor):
        # The limit is the whole process's, and only the thread that set it first can change it.
        with BLAS.single():
            yield from _feed(executor, job, cells, 2 * executor._max_workers, 1)
        return
    payload = _pickled(job)
    if executor is not None:
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        yield from _feed(pool, payload, cells, 2 * getattr(pool, "_max_workers", _WINDOW // 2), 1)
        return
    workers = min(cores, len(cells))
    with contextlib.closing(_LocalPool(workers)) as local:
        yield from _feed(local, payload, cells, 2 * workers, cores // workers)


def _pickled(job: Job) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise TypeError(
            f"The analysis or the model cannot be sent to other processes ({error}). Create such "
            "objects inside the analysis, or pass executor=ThreadPoolExecutor()."
        ) from error


def _feed(pool: Any, payload: Any, cells: dict[int, Any], window: int, threads: int) -> Finished:
    """Keep `window` batches in flight. After a crash, its cells are retried one at a time."""
    waiting, suspects, size = collections.deque(cells), collections.deque[int](), 1
    flying: dict[Any, list[int]] = {}
    landed: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(numbers: list[int]) -> None:
        future = pool.submit(run_batch, payload, [cells[number] for number in numbers], threads)
        flying[future] = numbers
        future.add_done_callback(landed.put)

    alone = False
    try:
        while waiting or suspects or flying:
            if not flying and (alone := bool(suspects)):
                submit([suspects.popleft()])
            while waiting and len(flying) < window and not (suspects or alone):
                count = max(min(size, len(waiting) // 8), 1)
                submit([waiting.popleft() for _ in range(count)])
            try:
                future = landed.get(timeout=0.2)
            except queue.Empty:
                continue
            numbers = flying.pop(future)
            try:
                outcomes, seconds = future.result()
            except Exception as error:
                if not _is_a_crash(error, pool):
                    raise
                if alone:
                    reason = f"The worker died, perhaps out of memory: {type(error).__name__}"
                    yield [(numbers[0], Outcome("failed", reason, lasting=False))]
                else:
                    suspects.extend(numbers)
                continue
            waiting.extendleft(reversed(numbers[len(outcomes) :]))
            size = int(min(BATCH_SECONDS * len(outcomes) / max(seconds, 1e-9), 2 * size, 1000)) or 1
            yield list(zip(numbers, outcomes, strict=False))
    finally:
        # Our own pool is about to be killed, and minds if its futures were cancelled first.
        for future in () if isinstance(pool, _LocalPool) else flying:
            future.cancel()


def _is_a_crash(error: Exception, pool: Any) -> bool:
    """Return whether a worker died under a pool that goes on. Another's broken pool does not."""
    if isinstance(pool, _LocalPool):
        return type(error).__name__ == "TerminatedWorkerError"
    return type(error).__name__ == "KilledWorker"


class _LocalPool:
    """Processes that need no ``if __name__ == "__main__"``, started afresh if one dies.

    They are not kept for the next sweep, since they would not see a module that was edited.
    """

    def __init__(self, workers: int) -> None:
        self._workers, self._pool = workers, self._start(workers)

    @staticmethod
    def _start(workers: int) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),))

    def submit(self, *call: Any) -> Any:
        try:
            return self._pool.submit(*call)
        except futures.BrokenExecutor:
            self._pool = self._start(self._workers)
            return self._pool.submit(*call)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it does."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
