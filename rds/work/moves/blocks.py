"""One task of a move: a block of paths goes through a piece of time, here or on a worker."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.theory.noise import Sample
from rds.theory.run import Run, Starter
from rds.theory.state import RunState
from rds.work import workplace


class Output(NamedTuple):
    """What a move adds up over its pieces.

    `rows` has a row for each path. `counts` is summed over the paths too, and must hold whole
    numbers, so that the order of that sum does not matter.
    """

    rows: Array
    counts: Array = np.zeros(())


#: Moves a run through the times of a piece. The last argument is the number of its first path.
Action: TypeAlias = Callable[[Run, Array, int], Output]


class Task(NamedTuple):
    """A block that starts with path number `first`, and the `times` of its next piece."""

    first: int
    omega: Sample
    state: RunState
    times: Array

    @property
    def paths(self) -> slice:
        """The rows of the block."""
        return slice(self.first, self.first + len(self.state.states))


class Done(NamedTuple):
    """Where a block got to in so many `seconds`, with its output or the error that stopped it."""

    state: RunState
    output: Output | Exception
    warnings: list[str]
    seconds: float


@attrs.frozen(eq=False)
class BlockJob:
    """Does the tasks of a move, each with a run of its own."""

    starter: Starter
    action: Action
    may_diverge: bool

    def __call__(self, task: Task) -> Done:
        # No run starts from states that have diverged, so those are put in afterwards.
        run = self.starter(task.omega, np.nan_to_num(task.state.states, posinf=0, neginf=0))
        return perform(run.allow_divergence() if self.may_diverge else run, self.action, task)


def perform(run: Run, action: Action, task: Task) -> Done:
    """Do a `task` with a `run` of the same paths."""
    run.state, start = task.state, time.perf_counter()
    output: Output | Exception
    with errors.collected() as warnings, workplace.at(workplace.PLAIN):
        try:
            output = action(run, task.times, task.first)
        except errors.DivergenceError as error:
            where = f"Counting from point {task.first}: " if task.first else ""
            output = errors.DivergenceError(f"{where}{error}", error.time, task.first + error.point)
        except (ArithmeticError, ValueError) as error:
            output = error
    return Done(run.state, output, warnings, time.perf_counter() - start)
