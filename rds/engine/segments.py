"""Time segments: the steps that one move of a kernel takes, and the noise that they read."""

from typing import NamedTuple, Self, TypeAlias

import numpy as np

from rds._support.checks import Array, Indices
from rds.engine.system import CompiledSystem
from rds.theory.numerics.channels import NoiseReader
from rds.theory.time import SECOND, joined_ticks, later_by, on_grid


class Blocks(NamedTuple):
    """The `counts` of steps in some blocks, their `dt`, and which of the blocks end at `stops`."""

    counts: Indices
    dt: float | Array
    stops: Indices | slice


def _counts(done: int, stops: Indices, end: int) -> Indices:
    counts = np.concatenate([stops, [end]])
    counts[1:] -= stops
    counts[0] -= done
    return counts


class EqualSteps(NamedTuple):
    """So many `steps` of so many `ticks`, or `dt` as a float, from `start` on."""

    start: int
    ticks: int
    dt: float
    steps: int

    def tick_after(self, steps: int) -> int:
        """Return the time after so many `steps`."""
        return self.start + steps * self.ticks

    def blocks(self, done: int, stops: Indices, end: int) -> Blocks:
        """Return the blocks that lead from `done` steps through `stops` to `end`."""
        return Blocks(_counts(done, stops, end), self.dt, slice(-1))

    def fill(self, system: CompiledSystem, reader: NoiseReader, done: int, noise: Array) -> None:
        """Write all that `system` reads in the steps after the first `done`, a row for each."""
        for channel, place in system.channels.items():
            reader.fill(channel, self.tick_after(done), self.ticks, noise[:, place])


class CutSteps(NamedTuple):
    """The steps of a flow's `grid`, of which some are cut short at times between its points."""

    grid: EqualSteps
    steps: int
    #: 1 if the segment starts within the grid's first step, and otherwise 0.
    skipped: int
    #: The indices of the partial steps, with their ends as a row of seconds and a row of ticks.
    partial: Indices
    starts: Indices
    ends: Indices
    #: So many steps lead to each cut.
    cuts: Indices

    @classmethod
    def through(cls, now: int, times: Indices, ticks: int, dt: float) -> tuple[Self, Indices]:
        """Return the segment from the tick `now` through `times`, and the steps up to each."""
        first = now - now % ticks
        times = np.column_stack([divmod(now, SECOND), times])
        cells, floors = on_grid(times, first, ticks)
        is_cut = (times != floors).any(axis=0)
        is_cut[1:] &= (times[:, 1:] != times[:, :-1]).any(axis=0)
        # A time on the grid comes after the cuts of earlier cells only.
        skipped = int(is_cut[0])
        stops = cells + np.cumsum(is_cut) - skipped
        cuts, at, floors = stops[is_cut], times[:, is_cut], floors[:, is_cut]
        # A partial step leads to each cut, and another from the last cut of a cell to its end.
        follows = np.append(False, np.diff(cells[is_cut]) == 0)[: len(cuts)]
        is_last = ~np.roll(follows, -1)
        partial = np.append(cuts - 1, cuts[is_last])
        starts = np.hstack([np.where(follows, np.roll(at, 1, axis=1), floors), at[:, is_last]])
        ends = np.hstack([at, later_by(floors[:, is_last], ticks)])
        order = np.argsort(partial, kind="stable")
        order = order[(partial[order] >= 0) & (partial[order] < stops[-1])]
        grid = EqualSteps(first, ticks, dt, int(cells[-1]))
        pieces = partial[order], starts[:, order], ends[:, order]
        return cls(grid, int(stops[-1]), skipped, *pieces, cuts), stops[1:]

    @property
    def dt(self) -> float:
        """The length of a whole step."""
        return self.grid.dt

    def tick_after(self, steps: int) -> int:
        """Return the time after so many `steps`, of which there is at least one."""
        if (ends := self.ends[:, self._partial_among(steps - 1, steps)]).size:
            return joined_ticks(ends)[0]
        return self.grid.tick_after(int(self._cells(np.array(steps))))

    def blocks(self, done: int, stops: Indices, end: int) -> Blocks:
        """Return the blocks that lead from `done` steps through `stops` to `end`."""
        some = self._partial_among(done, end)
        partial, (seconds, ticks) = self.partial[some], self.ends[:, some] - self.starts[:, some]
        ends = np.sort(np.concatenate([partial, partial + 1, stops, [end]]), kind="stable")
        ends = ends[np.diff(ends, prepend=done) > 0]
        lengths = np.full(len(ends), self.dt)
        second = SECOND if self.grid.ticks <= SECOND else float(SECOND)
        lengths[np.searchsorted(ends, partial + 1)] = (seconds * second + ticks) / SECOND
        return Blocks(_counts(done, ends[:-1], end), lengths, np.searchsorted(ends, stops))

    def fill(self, system: CompiledSystem, reader: NoiseReader, done: int, noise: Array) -> None:
        """Write all that `system` reads in the steps after the first `done`, a row for each."""
        cells = self._cells(np.arange(done, done + len(noise)))
        whole = np.empty((cells[-1] - cells[0] + 1, *noise.shape[1:]))
        self.grid.fill(system, reader, int(cells[0]), whole)
        noise[:] = whole[cells - cells[0]]
        some = self._partial_among(done, done + len(noise))
        if len(rows := self.partial[some] - done):
            own = np.empty((len(rows), *noise.shape[1:]))
            for channel, place in system.channels.items():
                reader.fill_between(
                    channel, self.starts[:, some], self.ends[:, some], own[:, place]
                )
            noise[rows] = own

    def _cells(self, steps: Indices) -> Indices:
        """Return the step of the grid in which each of these `steps` lies."""
        return np.asarray(steps + self.skipped - np.searchsorted(self.cuts, steps, side="right"))

    def _partial_among(self, first: int, end: int) -> slice:
        return slice(*np.searchsorted(self.partial, [first, end]))


Segment: TypeAlias = EqualSteps | CutSteps
