"""A sum of counts over any number of independent batches, in constant memory."""

import contextlib
from collections.abc import Callable, Generator, Mapping

import numpy as np

from rds._support import progress
from rds._support.checks import Indices
from rds.work import dispatch, workplace

#: Batches are handed out in rounds of so many, so that the note of which are done stays small.
_ROUND = 4096


def tally(count: Callable[[int], Indices], batches: int, name: str, work: float) -> Indices:
    """Return the sum of ``count(batch)`` over so many `batches`, each of that much `work`.

    `name` tells this sum from the others of the analysis, and must be fit for a file.
    """
    place = workplace.current()
    total, first, done = np.zeros((), dtype=np.int64), 0, np.zeros(_ROUND, dtype=bool)
    if place.checkpoints is not None and (saved := place.checkpoints.load(name)) is not None:
        total, first, done = saved["total"], int(saved["first"]), saved["done"]
        progress.report((first + done.sum()) * work)
    # This is replaced as a whole, so that Ctrl-C never finds it half changed.
    account = {"total": total, "first": np.array(first), "done": done}
    try:
        while first < batches:
            missing = np.flatnonzero(~done[: batches - first]).tolist()
            tasks = {place_in_round: first + place_in_round for place_in_round in missing}
            with contextlib.closing(_counted(count, tasks, place.executor, work)) as outcomes:
                for place_in_round, counts in outcomes:
                    total, done = total + counts, done.copy()
                    done[place_in_round] = True
                    account = {"total": total, "first": np.array(first), "done": done}
                    if place.checkpoints is not None:
                        place.checkpoints.offer(name, account.copy, finished=False)
            first, done = first + _ROUND, np.zeros(_ROUND, dtype=bool)
    finally:
        if place.checkpoints is not None and batches:
            place.checkpoints.save(name, account)
    return total


def _counted(
    count: Callable[[int], Indices],
    tasks: Mapping[int, int],
    executor: dispatch.Executor | None,
    work: float,
) -> Generator[tuple[int, Indices], None, None]:
    if executor is None:
        for number, batch in tasks.items():
            with workplace.at(workplace.PLAIN):
                counts = count(batch)
            yield number, counts
        return
    for outcome in dispatch.each_outcome(count, tasks, executor):
        progress.report(work)
        yield outcome
