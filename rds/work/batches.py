"""What a worker does with a batch of tasks."""

import functools
import pickle
import time
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from rds._support import progress
from rds._support.blas import BLAS
from rds._support.threads import use_threads

_Task = TypeVar("_Task")
_Outcome = TypeVar("_Outcome")

#: A batch returns after about this long, so that little is ever unsaved.
BATCH_SECONDS = 0.1
#: An analysis goes back and forth between its main run and a few companions.
JOBS_KEPT = 8


def run_batch(
    job: Callable[[_Task], _Outcome] | bytes, tasks: Sequence[_Task], threads: int
) -> tuple[list[_Outcome], float]:
    """Run `tasks` in order until the time is up. Return their outcomes and the seconds taken."""
    ready = cast("Callable[[_Task], _Outcome]", _unpickled(job)) if isinstance(job, bytes) else job
    outcomes = []
    with use_threads(threads), BLAS.single(), progress.muted():
        start = time.perf_counter()
        for task in tasks:
            outcomes.append(ready(task))
            if time.perf_counter() - start > 2 * BATCH_SECONDS:
                break
        return outcomes, time.perf_counter() - start


@functools.lru_cache(maxsize=JOBS_KEPT)
def _unpickled(job: bytes) -> object:
    return pickle.loads(job)
