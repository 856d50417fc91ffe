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


def counts_of(done: int, stops: Indices, end: int) -> Indices:
    """Return the steps from `done` to the first of `stops`, from each to the next, and to `end`."""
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

    def dt_before(self, stops: Indices) -> float | Array:
        """Return the length of the last step before each of `stops`."""
        return self.dt

    def blocks(self, done: int, stops: Indices, end: int) -> Blocks:
        """Return the blocks that lead from `done` steps through `stops` to `end`."""
        return Blocks(counts_of(done, stops, end), self.dt, slice(-1))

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
    #: The indices of the partial steps, their ends as rows of seconds and ticks, and their `dt`.
    partial: Indices
    starts: Indices
    ends: Indices
    lengths: Array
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
        starts, ends = starts[:, order], ends[:, order]
        seconds, rests = ends - starts
        # Whole numbers are exact, but a long step's ticks do not fit in one.
        lengths = (seconds * (SECOND if ticks <= SECOND else float(SECOND)) + rests) / SECOND
        cut = cls(grid, int(stops[-1]), skipped, partial[order], starts, ends, lengths, cuts)
        return cut, stops[1:]

    @property
    def dt(self) -> float:
        """The length of a whole step."""
        return self.grid.dt

    def tick_after(self, steps: int) -> int:
        """Return the time after so many `steps`, of which there is at least one."""
        if (ends := self.ends[:, self._partial_among(steps - 1, steps)]).size:
            return joined_ticks(ends)[0]
        return self.grid.tick_after(int(self._cells(np.array(steps))))

    def dt_before(self, stops: Indices) -> float | Array:
        """Return the length of the last step before each of `stops`."""
        if not len(self.partial):
            return self.dt
        at = np.minimum(self.partial.searchsorted(stops - 1), len(self.partial) - 1)
        return np.where(self.partial[at] == stops - 1, self.lengths[at], self.dt)

    def block_ends(self, done: int, stops: Indices, end: int) -> Indices:
        """Return `stops` and `end`, and the ends of the partial steps from `done` to `end`."""
        partial = self.partial[self._partial_among(done, end)]
        ends = np.sort(np.concatenate([partial, partial + 1, stops, [end]]), kind="stable")
        return np.asarray(ends[np.append(True, ends[1:] > ends[:-1])])

    def blocks(self, done: int, stops: Indices, end: int) -> Blocks:
        """Return the blocks that lead from `done` steps through `stops` to `end`."""
        ends = self.block_ends(done, stops, end)
        return Blocks(
            counts_of(done, ends[:-1], end), self.dt_before(ends), ends.searchsorted(stops)
        )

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
