"""One task of a move: a block of paths goes through some pieces of time, here or on a worker."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.theory.noise import Sample
from rds.theory.run import Run, Starter
from rds.theory.runs.diverged import has_diverged
from rds.theory.runs.plain import PlainRun
from rds.theory.state import RunState
from rds.work import resources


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


class BlockTask(NamedTuple):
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

    def __call__(self, task: BlockTask) -> list[Done]:
        # No run starts from states that have diverged, so those are put in afterwards.
        x, is_lost = task.state.states, has_diverged(task.state.states)
        sound = np.nan_to_num(x[np.argmin(is_lost)], posinf=0, neginf=0)
        run = self.starter(task.omega, np.where(is_lost[:, None], sound, x))
        return perform(run.allow_divergence() if self.may_diverge else run, self.action, task)


def perform(run: Run, action: Action, task: BlockTask) -> list[Done]:
    """Do the pieces of a `task` with a `run` of the same paths, up to the first that fails."""
    run.state, first, results = task.state, task.paths.start, []
    for piece in task.pieces:
        before, start = run.time, time.perf_counter()
        output: Output | Exception
        with errors.collected() as warnings, resources.at(resources.PLAIN):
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


class SharedRun(Run):
    """Stands for the run `inner`, and takes it on to a time by ``advance(inner, time)``.

    The paths of a cocycle written by hand are coupled only between its advances, as by the choice
    of the next QR factorisation. So each advance can be saved, and shared out, path by path.
    """

    def __init__(self, inner: PlainRun, advance: Callable[[Run, float], None]) -> None:
        start = inner.state
        self._inner, self._advance = inner, advance
        super().__init__(inner.cocycle, inner.omega, start.states, start.frames)
        self.state, self.may_diverge = start, inner.may_diverge

    @property
    def state(self) -> RunState:
        return self._inner.state

    @state.setter
    def state(self, state: RunState) -> None:
        self._inner.state = state

    def advance(self, time: float) -> None:
        self._advance(self._inner, time)

    def fork(self) -> Self:
        return type(self)(self._inner.fork(), self._advance)
