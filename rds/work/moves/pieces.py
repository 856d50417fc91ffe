"""How a move is cut: into pieces of time, and into blocks of paths.

The pieces depend on neither the machine nor the number of paths, so sums over them round alike
wherever they are computed. The blocks, and how many pieces make a task, do not affect the result,
so those follow measured time.
"""

import math
from typing import cast

import numpy as np

from rds._support.checks import Array
from rds._support.sizes import fewer
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Samples
from rds.theory.run import Run
from rds.work.resources import Timing

#: A task of about a second: its rows and its coordinate-steps, with a path for each row or one.
_TASK_OF_PATHS, _TASK_OF_POINTS = (128, 4e8), (4096, 2e9)
#: A compiled step counts as one coordinate-step for so many operations, if that makes it more.
_OPERATIONS = 20
#: A cocycle that is not compiled is taken to be so many times slower.
_INTERPRETED = 3000
#: Such a cocycle may also cross any time in one call, so its moves have at most so many pieces.
_MOST_INTERPRETED_PIECES = 256
#: No move has more pieces than this, since they are listed in memory.
_MOST_PIECES = 2**17
#: The python back end takes so long over any so many steps that a stop after them is cheap.
_PYTHON_STEPS = 50
#: A move of fewer seconds than this is not worth saving, or sending to a worker.
_SLIGHT = 0.01
#: So many rows fill the vector registers.
_LANES = 16
#: Rows that affect each other's rounding go in at most so many blocks, of at least so many rows.
_MOST_FIXED_BLOCKS, _SMALLEST_FIXED_BLOCK = 64, 256


def _unit(run: Run) -> float:
    phi = cast("Cocycle", run.cocycle)
    return phi.dt or phi.step or 1.0


def tasks_for_a_row(run: Run, time: float) -> float:
    """Return the work of moving one row of `run` for a `time`, in tasks of about a second."""
    _, task = _TASK_OF_PATHS if isinstance(run.omega, Samples) else _TASK_OF_POINTS
    _, vectors, dim = run.state.frames.shape
    if run.exact_derivative:
        size = max(dim, run.cocycle.step_traits.operations / _OPERATIONS, 1)
    else:
        size = _INTERPRETED * max(dim, 1)
    return float(size * (1 + vectors) * time / _unit(run) / task)


def work(run: Run, rows: int, time: float) -> float:
    """Return the same for so many `rows`."""
    lanes = run.cocycle.step_traits.lanes if run.exact_derivative else 1
    return max(rows, lanes) * tasks_for_a_row(run, time)


def piece_length(run: Run, time: float) -> float:
    """Return the length of the pieces of a move over `time`: a whole number of steps."""
    rows, _ = _TASK_OF_PATHS if isinstance(run.omega, Samples) else _TASK_OF_POINTS
    # A large system has few rows as a rule, and would otherwise stop every few steps.
    rows, unit = fewer(rows, run.cocycle.space.dim, _LANES), _unit(run)
    steps = 1 / (rows * tasks_for_a_row(run, unit))
    if not run.exact_derivative:
        if run.stretches_rows_apart:
            steps = min(steps, _PYTHON_STEPS)
        steps = max(steps, time / unit / _MOST_INTERPRETED_PIECES)
    return math.ceil(max(steps, time / unit / _MOST_PIECES)) * unit


def stops_between(run: Run, start: float, end: float) -> list[Array]:
    """Return the pieces of a move from `start` to `end`, each as its one stop."""
    length, unit = piece_length(run, end - start), _unit(run)
    if end - start <= length:
        return [np.array([end])]
    steps = np.arange(round(start / unit), round(end / unit), round(length / unit))[1:]
    return [np.array([stop]) for stop in (*(steps * unit), end)]


def stops_until(run: Run, end: float) -> list[Array]:
    """Return the same from now on."""
    return stops_between(run, run.time, end)


def grouped(run: Run, times: Array) -> list[Array]:
    """Return the pieces of a move through `times`, each as the times that fall in it."""
    if not len(times):
        return []
    pieces = (times - run.time) // piece_length(run, times[-1] - run.time)
    return np.split(times, np.flatnonzero(np.diff(pieces)) + 1)


def is_worth_saving(work: float, timing: Timing) -> bool:
    """Return whether so much `work` takes long enough for a checkpoint, or may do so."""
    return not timing.tasks or work * timing.latest >= _SLIGHT


def is_worth_sending(work: float, timing: Timing) -> bool:
    """Return whether so much `work` takes long enough for a worker."""
    return work * timing.least >= _SLIGHT


def fixed_block(rows: int) -> int:
    """Return the size of the blocks, if it must depend on nothing but the number of `rows`."""
    return max(_SMALLEST_FIXED_BLOCK, math.ceil(rows / _MOST_FIXED_BLOCKS))


def smallest_block(run: Run, threads: int, workers: int) -> int:
    """Return the fewest rows that lose no speed, on each of some `workers` with some `threads`."""
    if run.exact_derivative:
        lanes = run.cocycle.step_traits.lanes
        # A thread's tile has two groups of lanes.
        return lanes * threads * (2 if min(threads, lanes) > 1 else 1)
    if run.stretches_rows_apart or isinstance(run.omega, Samples):
        return 1
    # A cocycle's own `evolve` gets all these points at once, and may take as long for one.
    return min(_TASK_OF_POINTS[0], math.ceil(len(run.state.states) / workers))


def balanced_block(rows: int, seconds: float, workers: int, smallest: int) -> int:
    """Return the size of blocks that take a second at most, and keep all `workers` busy.

    All the `rows` take so many `seconds`. The size is a multiple of the `smallest`.
    """
    blocks = workers * math.ceil(max(seconds, 1) / workers)
    return smallest * math.ceil(rows / blocks / smallest)
