"""Let workers do several short pieces in one task, since a round trip costs some 20 ms."""

from collections.abc import Generator, Iterator, Sequence

import attrs
import numpy as np

from rds._support.checks import Array
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.work import dispatch
from rds.work.moves import pieces
from rds.work.moves.blocks import BlockJob, Done, Task
from rds.work.timing import Timing

#: A chain of pieces takes at most so many seconds, and all its states are at most so many numbers.
_LONGEST_CHAIN, _MOST_NUMBERS = 2, 2**23


@attrs.frozen(eq=False)
class _ChainJob:
    """Does a task, and goes on from its end through each of some later times."""

    job: BlockJob

    def __call__(self, chain: tuple[Task, Sequence[Array]]) -> list[Done]:
        task, later = chain
        results = [self.job(task)]
        for times in later:
            if isinstance(results[-1].output, Exception):
                break
            results.append(self.job(task._replace(state=results[-1].state, times=times)))
        return results


class Foresight:
    """The times of the moves that a run is expected to make next, and those that are done already.

    It never changes a result: a move that was done ahead is used only for the same action, start
    and times.
    """

    def __init__(self, expected: Sequence[Array] = ()) -> None:
        self._expected = [times for times in expected if len(times)]
        self._ready: dict[tuple[str, bytes], list[tuple[Task, Done]]] = {}

    def ready(self, name: str, times: Array) -> list[tuple[Task, Done]]:
        """Hand over the tasks through these `times`, of the action `name`, that were done ahead."""
        return self._ready.pop((name, times.tobytes()), [])

    def later(self, run: Run, task: Task, rest: Sequence[Array], timing: Timing) -> list[Array]:
        """Return the pieces that fit into one chain with `task`, which the `rest` follow."""
        later: list[Array] = []
        rows, numbers = len(task.state.states), run.state.states.size + run.state.frames.size
        for times in self._following(run, rest[-1] if rest else task.times, rest):
            seconds = timing.latest * pieces.work(run, rows, times[-1] - task.state.time)
            if not timing.tasks or seconds > _LONGEST_CHAIN or numbers * len(later) > _MOST_NUMBERS:
                break
            later.append(times)
        return later

    def outcomes(
        self,
        job: BlockJob,
        name: str,
        chains: Sequence[tuple[Task, Sequence[Array]]],
        executor: dispatch.Executor,
    ) -> Generator[tuple[Task, Done], None, None]:
        """Yield the first task of each of `chains` with its outcome, and keep the others ready."""
        numbered = dict(enumerate(chains))
        for number, results in dispatch.each_outcome(_ChainJob(job), numbered, executor):
            task, later = chains[number]
            for times, before, done in zip(later, results, results[1:], strict=False):
                ahead = task._replace(state=before.state, times=times), done
                self._ready.setdefault((name, times.tobytes()), []).append(ahead)
            yield task, results[0]

    def _following(self, run: Run, last: Array, rest: Sequence[Array]) -> Iterator[Array]:
        """Yield the `rest` of a move that ends with `last`, and then moves of a single piece."""
        yield from rest
        end = last[-1]
        if run.stretches_rows_apart and any(times[-1] == end for times in self._expected):
            for times in (times for times in self._expected if times[0] > last[-1]):
                if times[-1] - end >= pieces.piece_length(run, times[-1] - end):
                    return
                yield times
                end = times[-1]


def is_same(first: RunState, second: RunState) -> bool:
    """Return whether a piece would have the same outcome from either state."""
    return (
        first.time == second.time
        and np.array_equal(first.states, second.states, equal_nan=True)
        and np.array_equal(first.frames, second.frames, equal_nan=True)
        and np.array_equal(first.carried_noise, second.carried_noise, equal_nan=True)
        and all(np.array_equal(part, second.parts[name]) for name, part in first.parts.items())
    )
