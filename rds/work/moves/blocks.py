"""One task of a move: a block of paths goes through some pieces of time, here or on a worker."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.theory.diverged import has_diverged
from rds.theory.noise import Sample
from rds.theory.run import Run, Starter
from rds.theory.state import RunState
from rds.work import workplace


class Span(NamedTuple):
    """The time from `start` to `end` that a move covers. It is that `number` in a series."""

    start: float
    end: float
    number: int = 0


class Piece(NamedTuple):
    """A part of a `span`, as the `times` that an action stops at."""

    span: Span
    times: Array

    @property
    def end(self) -> float:
        """The last of the times."""
        return float(self.times[-1])


class Output(NamedTuple):
    """What a move adds up over its pieces.

    Each array of `rows` has a row for each path, or for each group of paths that stay together.
    `counts` is summed over the paths too, and must hold whole numbers, so that the order of that
    sum does not matter.
    """

    rows: Mapping[str, Array]
    counts: Array = np.zeros(())

    def plus(self, later: "Output") -> "Output":
        """Return the sum with the output of a `later` piece."""
        rows = {name: self.rows.get(name, 0) + array for name, array in later.rows.items()}
        return Output(rows, self.counts + later.counts)


#: Moves a run through a piece. The last argument is the number of its first path.
Action: TypeAlias = Callable[[Run, Piece, int], Output]


class Task(NamedTuple):
    """A block of `paths`, with its noise and its state, and the `pieces` that it goes through."""

    paths: range
    omega: Sample
    state: RunState
    pieces: Sequence[Piece]


class Done(NamedTuple):
    """Where a piece has led in so many `seconds`, with its output or the error that stopped it."""

    state: RunState
    output: Output | Exception
    warnings: list[str]
    seconds: float
    #: The time that the paths have covered.
    length: float


@attrs.frozen(eq=False)
class BlockJob:
    """Does the tasks of a move, each with a run of its own."""

    starter: Starter
    action: Action
    may_diverge: bool

    def __call__(self, task: Task) -> list[Done]:
        # No run starts from states that have diverged, so those are put in afterwards.
        x, is_lost = task.state.states, has_diverged(task.state.states)
        sound = np.nan_to_num(x[np.argmin(is_lost)], posinf=0, neginf=0)
        run = self.starter(task.omega, np.where(is_lost[:, None], sound, x))
        return perform(run.allow_divergence() if self.may_diverge else run, self.action, task)


def perform(run: Run, action: Action, task: Task) -> list[Done]:
    """Do the pieces of a `task` with a `run` of the same paths, up to the first that fails."""
    run.state, first, results = task.state, task.paths.start, []
    for piece in task.pieces:
        before, start = run.time, time.perf_counter()
        output: Output | Exception
        with errors.collected() as warnings, workplace.at(workplace.PLAIN):
            try:
                output = action(run, piece, first)
            except errors.DivergenceError as error:
                where = f"Counting from point {first}: " if first else ""
                output = errors.DivergenceError(f"{where}{error}", error.time, first + error.point)
            except (ArithmeticError, ValueError) as error:
                output = error
        seconds = time.perf_counter() - start
        results.append(Done(run.state, output, warnings, seconds, run.time - before))
        if isinstance(output, Exception):
            break
    return results
