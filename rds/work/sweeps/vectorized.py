"""Run the cells of a sweep by families, and give each cell its own part of what comes back."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Indices
from rds._support.threads import thread_count
from rds.results.stacks import Stack, Stacked
from rds.work import dispatch
from rds.work.families.family import Family, members_of
from rds.work.families.members import FAILURES, labels_of, rows_by_label
from rds.work.families.results import FamilyResults, Summary, outcomes_of
from rds.work.sweeps.cells import (
    Block,
    CellOutcome,
    Job,
    Rows,
    Runner,
    failure,
    outcome_of_call,
)
from rds.work.sweeps.grid import Grid
from rds.work.sweeps.running import Finishing, cell_by_cell

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
#: The first family has the cells that would take so many seconds one by one. Later ones take about
#: so many themselves, after which their cells are stored.
_FIRST_SECONDS, _SECONDS = 20, 5
#: A family has at least so many cells, and at most so many, with so many numbers in their results.
_FEWEST_CELLS, _MOST_CELLS, _MOST_NUMBERS = 4, 2**15, 2**22
#: Up to so many families after the first run here, each larger than the last.
_GROWTHS = 3
#: An error for some members stops the whole analysis. It is tried so often without those.
_TRIES = 4
#: A cell in a family is that cell alone if their numbers differ by no more than this share.
_ROUNDING = 1e-7
#: A number below this share of a cell's largest may be all rounding, as an exact result's error is.
_NOTHING = 1e-11


def by_families(
    job: Job, grid: Grid, numbers: Indices, executor: dispatch.Executor | None
) -> Finishing:
    """Run the cells of some `numbers`. The first family runs here, and is checked and timed."""
    if len(numbers) < _FEWEST_CELLS or job.arguments == grid.values.keys():
        yield from cell_by_cell(job, grid, numbers, executor)
        return
    runner = _FamilyRunner(Runner(job), grid)
    # The middle of a grid is often special, as 0 is, and members that mix show at an end.
    checked, alone, seconds = numbers[[0, round(0.382 * len(numbers)), -1]].tolist(), {}, math.inf
    for number in checked:
        alone[number], own = _timed(job.outcome, grid.cell(number))
        seconds = min(seconds, own) if alone[number].status == "ok" else seconds
    usual = max(alone.values(), key=lambda outcome: len(outcome.variables))
    spread = np.linspace(0, len(numbers) - 1, _family_size(_FIRST_SECONDS / seconds, usual))
    some = np.union1d(numbers[spread.astype(np.int64)], checked)
    try:
        blocks, seconds = _timed(runner.together, some)
        runner.check(blocks, alone)
        blocks = _timed(runner.confirmed, blocks)[0]
    except _NoFamiliesError as error:
        errors.warn_caller(
            f"The sweep runs cell by cell, since the analysis does not take a family: {error} "
            "Return the result of an analysis of rds as it is, or an array with a first axis for "
            "the members, such as result.value[:, 0].",
            UserWarning,
        )
        yield from cell_by_cell(job, grid, numbers, executor)
        return
    yield blocks
    rest = np.setdiff1d(numbers, some, assume_unique=True)
    # A small family spends its time on compiling and setting up. So they grow while that shows.
    for _ in range(_GROWTHS):
        size = _family_size(_SECONDS * len(some) / seconds, usual)
        if len(rest) and size > 2 * len(some):
            some, rest = np.split(rest, [size])
            blocks, seconds = _timed(runner, some)
            yield blocks
    if len(rest):
        size = _family_size(_SECONDS * len(some) / seconds, usual)
        yield from _dispatched(
            runner, rest, size, executor, seconds * len(rest) / len(some) > _SECONDS
        )


def _timed(work: Callable[[_Task], _Result], task: _Task) -> tuple[_Result, float]:
    """Do a `task` here as a worker would, and return its result and the seconds that it took."""
    (result,), seconds = dispatch.run_batch(work, [task], thread_count())
    return result, seconds


def _family_size(cells: float, outcome: CellOutcome) -> int:
    """Return about so many `cells`, if their outcomes are like this one and fit together."""
    numbers = sum(array.size for _, array in outcome.variables.values())
    return int(max(min(cells, _MOST_CELLS, _MOST_NUMBERS / max(numbers, 1)), _FEWEST_CELLS))


def _dispatched(
    runner: "_FamilyRunner",
    numbers: Indices,
    size: int,
    executor: dispatch.Executor | None,
    is_long: bool,
) -> Finishing:
    """Run families of up to that `size`. Work that is not long is not worth starting processes."""
    if executor is None and not is_long:
        for some in np.array_split(numbers, math.ceil(len(numbers) / size)):
            yield _timed(runner, some)[0]
        return
    workers = thread_count() if executor is None else dispatch.worker_count(executor)
    count = min(workers * math.ceil(len(numbers) / size / workers), len(numbers))
    tasks = dict(enumerate(np.array_split(numbers, count)))
    finishing = dispatch.dispatch(runner, tasks, executor, lambda reason: [])
    with contextlib.closing(finishing) as batches:
        lost = []
        for batch in batches:
            lost += [tasks[task] for task, blocks in batch if not blocks]
            yield from (blocks for _, blocks in batch if blocks)
    if lost:
        # One cell may have killed its worker, and must not take the rest of its family with it.
        yield from cell_by_cell(runner.cells.job, runner.grid, np.concatenate(lost), executor)


class _NoFamiliesError(Exception):
    """An analysis fails on a family, or does not give each member what it gives that alone."""


@attrs.frozen(eq=False)
class _FamilyRunner:
    """Runs some cells of a `grid` as families. `cells` runs them one at a time."""

    cells: Runner
    grid: Grid

    def __call__(self, numbers: Indices) -> list[Block]:
        try:
            blocks = self.confirmed(self.together(numbers))
        except _NoFamiliesError:
            blocks = self._one_by_one(numbers)
        return [Block(own, self.cells.doubted(outcome)) for own, outcome in blocks]

    def _one_by_one(self, numbers: Indices) -> list[Block]:
        outcomes = map(self.cells.job.outcome, self.grid.cells(numbers))
        return [*map(Block, numbers[:, None], outcomes)]

    def together(self, numbers: Indices) -> list[Block]:
        """Run a family for each value of the analysis's own arguments."""
        places, blocks = self.grid.places(numbers), []
        arguments = [places[name] for name in self.cells.job.arguments]
        for some in rows_by_label(labels_of([np.zeros(len(numbers)), *arguments])):
            blocks += self._without_failures(numbers[some])
        return blocks

    def _without_failures(self, numbers: Indices) -> list[Block]:
        failed: list[Block] = []
        for _ in range(_TRIES):
            try:
                return failed + (self._as_a_family(numbers) if len(numbers) else [])
            except Exception as error:
                # The user's analysis may raise anything.
                if not (failures := getattr(error, FAILURES, None)):
                    raise _NoFamiliesError(f"{failure(error).reason}") from error
                failed += _failed(numbers, failures)
                numbers = np.delete(numbers, [*failures])
        return failed + self._one_by_one(numbers)

    def _as_a_family(self, numbers: Indices) -> list[Block]:
        job, places, first = self.cells.job, self.grid.places(numbers), self.grid.cell(numbers[0])
        values = {name: np.array(each)[places[name]] for name, each in self.grid.values.items()}
        family = Family(job.model, **{n: v for n, v in values.items() if n not in job.arguments})
        with errors.collected() as messages:
            result = job.analysis(family, **{name: first[name] for name in job.arguments})
        return [*_Split(family, result, messages).blocks(numbers)]

    def confirmed(self, blocks: list[Block]) -> list[Block]:
        """Run the cells alone that have failed, since their family may be to blame."""
        failed = [numbers for numbers, outcome in blocks if outcome.status == "failed"]
        others = [block for block in blocks if block.outcome.status != "failed"]
        return others + self._one_by_one(np.concatenate(failed)) if failed else others

    def check(self, blocks: list[Block], alone: Mapping[int, CellOutcome]) -> None:
        """Refuse `blocks` unless some cells have the outcomes that they have `alone`."""
        for number, outcome in alone.items():
            self._check_cell(next(b for b in blocks if number in b.numbers), number, outcome)
        good = [numbers for numbers, outcome in blocks if outcome.status == "ok"]
        # Where one of those has no result, the outermost cells that have one stand in for it.
        if good and any(outcome.status != "ok" for outcome in alone.values()):
            for number in {
                int(end(np.concatenate(good))) for end in (np.min, np.max)
            } - alone.keys():
                own = next(block for block in blocks if number in block.numbers)
                self._check_cell(own, number, self.cells.job.outcome(self.grid.cell(number)))

    def _check_cell(self, block: Block, number: int, alone: CellOutcome) -> None:
        found = block.outcome.of_one(int(np.searchsorted(block.numbers, number)))
        if _agree(found, alone):
            return
        # The analysis may take only families, or chaos may have magnified another rounding.
        if found.status == "ok" and _agree(found, self.together(np.array([number]))[0].outcome):
            return
        raise _NoFamiliesError(
            found.reason or f"the cell {self.grid.cell(number)} has another result alone."
        )


def _agree(first: CellOutcome, second: CellOutcome) -> bool:
    if first.status != second.status or first.variables.keys() != second.variables.keys():
        return False
    pairs = [(array, second.variables[name][1]) for name, (_, array) in first.variables.items()]
    sizes = (np.abs(a.astype(np.float64)) for a, _ in pairs)
    least = _NOTHING * max((each[np.isfinite(each)].max(initial=0) for each in sizes), default=0)
    return all(
        a.shape == b.shape and np.allclose(a, b, _ROUNDING, least, equal_nan=True) for a, b in pairs
    )


def _failed(numbers: Indices, failures: Mapping[int, Exception]) -> list[Block]:
    """Return a block for each error among the `failures` of the members of a family."""
    rows: dict[Exception, list[int]] = {}
    for row, error in sorted(failures.items()):
        rows.setdefault(error, []).append(row)
    return [Block(numbers[own], failure(error)) for error, own in rows.items()]


class _Split:
    """Takes apart what an analysis has returned for a `family`, and the `messages` that it gave."""

    def __init__(self, family: Family, result: object, messages: list[str]) -> None:
        self._count, self._result = len(family), result
        self._failures: dict[int, Exception] = {}
        self._warnings: dict[int, list[str]] = {}
        self._common: list[str] = []
        for message in messages:
            if isinstance(message, Summary) and message.outcomes.members is members_of(family):
                self._failures = message.outcomes.failures | self._failures
                for row, own in message.outcomes.warnings.items():
                    self._warnings.setdefault(row, []).extend(own)
            else:
                self._common.append(message)

    def blocks(self, numbers: Indices) -> Iterator[Block]:
        """Yield the outcomes, for the members as cells of these `numbers`."""
        yield from _failed(numbers, self._failures)
        texts, kinds = dict[str, int](), np.zeros(self._count)
        for row, own in self._warnings.items():
            kinds[row] = texts.setdefault(" ".join(own), len(texts) + 1)
        stacks = np.column_stack([kinds, *self._stack_numbers(self._result)])
        left = np.delete(np.arange(self._count), [*self._failures])
        is_alone = (stacks[left] < 0).any(axis=1)
        for row in left[is_alone].tolist():
            yield Block(numbers[[row]], self._outcome(row, self._warnings.get(row, [])))
        if len(left := left[~is_alone]):
            for some in rows_by_label(labels_of([stacks[left]])):
                warnings = self._warnings.get(int(left[some[0]]), [])
                yield Block(numbers[left[some]], self._outcome(left[some], warnings))

    def _outcome(self, rows: Indices | int, warnings: list[str]) -> CellOutcome:
        outcome = outcome_of_call(functools.partial(self._part, self._result, rows))
        is_good = outcome.status == "ok"
        return attrs.evolve(
            outcome, warning=" ".join([*self._common, *warnings]) if is_good else ""
        )

    def _stack_numbers(self, value: object) -> Iterator[Indices]:
        """Yield for each part of `value` the stack that each member is in, or −1 for none."""
        if isinstance(value, FamilyResults):
            self._check_count(len(value))
            numbers = outcomes_of(value).places[0].copy()
            numbers[[*outcomes_of(value).alone]] = -1
            yield numbers
        elif (parts := _parts(value)) is not None:
            for part in parts.values():
                yield from self._stack_numbers(part)
        elif isinstance(value, list | tuple) or hasattr(value, "dims"):
            self._check_count(len(cast("Any", _by_rows(value))))
            yield np.full(self._count, -1)
        elif isinstance(value, np.ndarray) and value.ndim:
            self._check_count(len(value))

    def _check_count(self, count: int) -> None:
        if count != self._count:
            raise ValueError(f"For {self._count:,} members it returned {count:,} results.")

    def _part(self, value: Any, rows: Indices | int) -> object:
        """Return what `value` has for one member, or for several that are in the same stacks."""
        if isinstance(value, FamilyResults):
            if isinstance(rows, int):
                return value[rows]
            numbers, places = (outcomes := outcomes_of(value)).places
            return _rows_of(outcomes.stacks[numbers[rows[0]]][1], places[rows])
        if (parts := _parts(value)) is not None:
            own = {key: self._part(part, rows) for key, part in parts.items()}
            return own if isinstance(value, Mapping) else [*own.values()]
        if isinstance(value, np.ndarray) and value.ndim and not isinstance(rows, int):
            return Rows(value[rows[0]], {"value": value[rows]})
        is_for_each = getattr(value, "ndim", 0) > 0 or isinstance(value, list | tuple)
        return _by_rows(value)[rows] if is_for_each else value


def _parts(value: object) -> Mapping[Any, object] | None:
    """Return the entries of a dict, or of a list of the results of several analyses."""
    if isinstance(value, list) and value and all(isinstance(v, FamilyResults) for v in value):
        return dict(enumerate(value))
    return value if isinstance(value, Mapping) else None


def _by_rows(value: Any) -> Any:
    """Return a `value` with the members along its first axis, where an orbit does not have them."""
    dims = [dim for dim in getattr(value, "dims", ()) if dim in ("point", "path")]
    return value.transpose(*dims, ...) if dims else value


def _rows_of(stacks: Stacked, places: Indices) -> object:
    def rows(stack: Stack) -> Rows:
        return Rows(stack.first, {name: each[places] for name, each in stack.rows.items()})

    if isinstance(stacks, dict):
        return {key: rows(stack) for key, stack in stacks.items()}
    return [*map(rows, stacks)] if isinstance(stacks, list) else rows(stacks)
