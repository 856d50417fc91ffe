"""The accumulators of means and densities, which look at their paths from time to time."""

import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.parameters import Record
from rds._support.sizes import LARGE
from rds.analysis.binning import binning
from rds.analysis.observables import Bins, Observable, observe_orbit, observe_run
from rds.estimation.accumulator import Accumulator
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums
from rds.theory.run import Run
from rds.theory.space import Space
from rds.theory.time import elapsed
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Action, Output
from rds.work.moves.foresight import Foresight

#: How often a path is looked at, at most: if the cocycle has a step, and if each look is a call.
_LOOKS, _LOOKS_WITHOUT_STEP = 20_000, 2000
#: A part of the transient gets this share of as many looks.
_TRANSIENT_LOOKS = 1 / 40
#: How many numbers are looked at in one go.
_LOOKED_AT_ONCE = 2**21
#: A large system gets so many looks in one go, within so many numbers. To start its noise again
#: costs as much as some twenty steps.
_LOOKS_AT_A_LARGE_SYSTEM, _MOST_LOOKED_AT_ONCE = 32, 2**25
#: A density counts the paths in so many groups, or in fewer if it has more than so many cells.
_GROUPS, _FEWER_GROUPS, _MANY_CELLS = 32, 4, 10_000
#: The measured peak of memory for each of many cells: its sums by group, segment and companion.
_FLOATS_FOR_A_CELL = 250
#: The cells along each axis of a density, by default.
_BINS = 100
_GOLDEN = (5**0.5 - 1) / 2


class Mean(Accumulator):
    """The integral of an observable, from looks at the paths."""

    name = "mean"
    #: The space of the observable's values, once it has been looked at.
    space: Space

    def __init__(self, observable: Observable, paths: Paths) -> None:
        self.run = paths.phi.start_run(paths.omega, paths.starts)
        self._observable, self._unit = observable, paths.phi.dt or paths.phi.step
        self._most_looks = _LOOKS if self._unit else _LOOKS_WITHOUT_STEP
        self._looks, self._spacing = np.empty(0), 0.0
        self._foresight = Foresight()

    def settle(self, end: float) -> Sums | None:
        run, before = self.run, self.run.state
        length = elapsed(run.time, end, run.cocycle.dt)
        self._place_looks(run.time, length, int(_TRANSIENT_LOOKS * self._most_looks))
        try:
            sums = self.integrate(end)
        except ValueError:
            # An observable need not be defined where the paths start.
            run.state, sums = before, None
        move.advance(run, end)
        return sums

    def plan(self, start: float, length: float) -> None:
        self._place_looks(start, length, self._most_looks)

    def foresee(self, ends: Sequence[float]) -> None:
        self._foresight = Foresight(np.split(self._looks, [self._due(end) for end in ends])[:-1])

    def integrate(self, end: float) -> Sums:
        due = self._due(end)
        looks, self._looks = self._looks[:due], self._looks[due:]
        total = self._sums(looks) if len(looks) else np.zeros((len(self.run.state.states), 1))
        return Sums(self._spacing * total, self._spacing * len(looks))

    def _due(self, end: float) -> int:
        """Return how many of the remaining looks come by the time `end`."""
        return int(np.searchsorted(self._looks, end + 1e-6 * self._spacing))

    def _place_looks(self, start: float, length: float, most: int) -> None:
        unit = self._unit or 10.0 ** np.floor(np.log10(length / _LOOKS / 10))
        count = min(most, max(round(length / unit), 1))
        # Each look has its own place in its interval, so that no forcing can keep time with them.
        places = (np.arange(count) + np.arange(count) * _GOLDEN % 1) * (length / unit / count)
        self._looks = start + np.minimum((np.floor(places) + 1) * unit, length)
        self._spacing = length / count

    def _sums(self, looks: Array) -> Array:
        """Move through `looks`, and return the sums of what is seen."""
        return self._move(looks, functools.partial(_sum_one_value, self._observable), "mean").rows

    def _move(self, looks: Array, action: Action, name: str) -> Output:
        times = pieces.grouped(self.run, looks)
        output = move.move(self.run, times, action, name, foresight=self._foresight)
        self.space = observe_run(self._observable, self.run, slice(1))[1]
        return output


@attrs.define
class SharedGrid:
    """The cells of a density. The first values that any run sees place them for all."""

    bins: int | Sequence[int] | None
    limits: ArrayLike | None
    cells: Bins | None = None
    record: Record = attrs.field(factory=dict)

    def around(self, values: Array, space: Space) -> Bins:
        """Place the cells around `values`, and return them."""
        self.cells, self.record = binning(values, space, self.bins, self.limits, _BINS)
        size = _FLOATS_FOR_A_CELL * self.cells.size
        checks.fits_in_memory(f"A density on {self.cells.shape} cells", size, "Use fewer bins.")
        return self.cells


class Density(Mean):
    """The time that groups of paths spend in each cell, and last outside them.

    The observable's own integrals follow, since they show best whether the paths have mixed.
    """

    segments = 8
    unbounded = False
    sums_by_path = False

    def __init__(self, observable: Observable, grid: SharedGrid, paths: Paths) -> None:
        super().__init__(observable, paths)
        self._grid = grid
        #: The looks in each cell, over all paths and times.
        self.counts: Array | float = 0.0
        if len(paths) == 1:
            self.segments = Mean.segments

    def settle(self, end: float) -> None:
        move.advance(self.run, end)

    def _sums(self, looks: Array) -> Array:
        paths, outputs = len(self.run.state.states), []
        if (grid := self._grid.cells) is None:
            # Only the values are kept, so a large system needs no fewer looks to place the cells.
            numbers = paths * min(self.run.state.states.shape[1], LARGE)
            first_looks, looks = np.split(looks, [max(_LOOKED_AT_ONCE // numbers, 1)])
            keep = functools.partial(_keep_values, self._observable, first_looks)
            values = self._move(first_looks, keep, "first values").rows.swapaxes(0, 1)
            grid = self._grid.around(values.reshape(-1, self.space.dim), self.space)
            outputs.append(Output(_added(0.0, values), _counts(grid, paths, 0, values)))
        if len(looks):
            count = functools.partial(_count_values, self._observable, grid, paths)
            outputs.append(self._move(looks, count, "density"))
        by_path, counts = (np.sum(each, axis=0) for each in zip(*outputs, strict=True))
        group = np.arange(paths) % len(counts)
        by_group = np.zeros((len(counts), by_path.shape[1]))
        np.add.at(by_group, group, by_path)
        self.counts, self.diagnosed = self.counts + counts.sum(axis=0), slice(grid.size + 1, None)
        return np.asarray(np.hstack([counts, by_group]) / np.bincount(group)[:, None])


def _looks_at_once(run: Run) -> int:
    states = run.state.states
    least = 1
    if states.shape[1] > LARGE and run.exact_derivative:
        least = min(_LOOKS_AT_A_LARGE_SYSTEM, _MOST_LOOKED_AT_ONCE // states.size)
    return max(_LOOKED_AT_ONCE // states.size, least, 1)


def _values(observable: Observable, run: Run, looks: Array) -> Iterator[Array]:
    """Move through `looks`, and yield the values at a few at a time: (looks, paths, values)."""
    at_once = _looks_at_once(run)
    for first in range(0, len(looks), at_once):
        yield observe_orbit(observable, run, looks[first : first + at_once])


def _added(total: Array | float, values: Array) -> Array:
    """Add the `values` to `total` strictly one look after another, however they were grouped."""
    terms = np.concatenate([np.broadcast_to(total, (1, *values.shape[1:])), values])
    # NumPy sums a single column in pairs, and several columns row by row.
    return np.asarray(terms.sum(axis=0) if terms[0].size > 1 else terms.cumsum(axis=0)[-1])


def _counts(grid: Bins, paths: int, first: int, values: Array) -> Array:
    """Return how many `values` each group has in each cell. They start at the `first` path."""
    looks, rows, dim = values.shape
    size, groups = grid.size + 1, min(paths, _GROUPS if grid.size <= _MANY_CELLS else _FEWER_GROUPS)
    cells = grid.cells(values.reshape(-1, dim)).reshape(looks, rows)
    cells = cells + size * ((first + np.arange(rows)) % groups)
    return np.bincount(cells.ravel(), minlength=groups * size).reshape(groups, size).astype(float)


def _sum_one_value(observable: Observable, run: Run, looks: Array, first: int) -> Output:
    total = np.zeros(())
    for values in _values(observable, run, looks):
        if (dim := values.shape[2]) != 1:
            raise ValueError(f"The observable has {dim} values. Average one at a time.")
        total = _added(total, values)
    return Output(total)


def _count_values(
    observable: Observable, grid: Bins, paths: int, run: Run, looks: Array, first: int
) -> Output:
    total, counts = np.zeros(()), np.zeros(())
    for values in _values(observable, run, looks):
        total, counts = _added(total, values), counts + _counts(grid, paths, first, values)
    return Output(total, counts)


def _keep_values(
    observable: Observable, all_looks: Array, run: Run, looks: Array, first: int
) -> Output:
    """Return each path's values at `all_looks`, with zeros for those that are not in `looks`."""
    values = np.concatenate(list(_values(observable, run, looks)))
    before = int(np.searchsorted(all_looks, looks[0]))
    padding = [(0, 0), (before, len(all_looks) - before - len(looks)), (0, 0)]
    return Output(np.pad(values.swapaxes(0, 1), padding))
