"""Run the cells of a sweep one at a time, here or on workers."""

import contextlib
from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from rds._support.checks import Indices
from rds.work import dispatch
from rds.work.sweeps.cells import Block, Job, Runner, fatal
from rds.work.sweeps.grid import Grid

#: Yields cells as they finish.
Finishing: TypeAlias = Generator[list[Block], None, None]


def cell_by_cell(
    job: Job, grid: Grid, numbers: Indices, executor: dispatch.Executor | None
) -> Finishing:
    """Run the cells of some `numbers`."""
    cells = dict(zip(numbers.tolist(), grid.cells(numbers), strict=True))
    with contextlib.closing(dispatch.dispatch(Runner(job), cells, executor, fatal)) as batches:
        for batch in batches:
            yield [Block(np.array([number]), outcome) for number, outcome in batch]
