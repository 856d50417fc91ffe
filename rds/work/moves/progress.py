"""How far each block of paths has got in a move, in a form that a checkpoint can hold."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from rds._support.checks import Array
from rds.theory.state import RunState
from rds.work.checkpoints import Arrays
from rds.work.moves.blocks import Done, Output


class _Entry(NamedTuple):
    """The paths from the `first` on have done so many `pieces`, whose output is `rows`."""

    first: int
    pieces: int
    state: RunState
    rows: Mapping[str, Array]

    @property
    def paths(self) -> range:
        return range(self.first, self.first + len(self.state.states))

    def within(self, start: int, stop: int) -> list["_Entry"]:
        """Return the entry of those of its paths that are in a range, if there are any."""
        count = len(self.paths)
        low, high = max(start - self.first, 0), min(stop - self.first, count)
        if low >= high:
            return []
        # A row of the output may stand for a group of paths.
        rows = {
            name: array[low * len(array) // count : high * len(array) // count]
            for name, array in self.rows.items()
        }
        return [_Entry(self.first + low, self.pieces, self.state.take(slice(low, high)), rows)]


def _joined(entries: Sequence[_Entry]) -> _Entry:
    """Return neighbouring entries that have done as many pieces, as one."""
    first, *others = entries
    if not others:
        return first
    rows = {name: np.concatenate([each.rows[name] for each in entries]) for name in first.rows}
    return first._replace(state=RunState.concatenate([each.state for each in entries]), rows=rows)


@attrs.frozen(eq=False)
class Progress:
    """The states, the output and the warnings of a move so far."""

    _entries: Sequence[_Entry]
    _counts: Array
    warnings: Sequence[str]

    @classmethod
    def at(cls, state: RunState) -> Self:
        """Return the progress of a move that has not begun."""
        return cls([_Entry(0, 0, state, {})], np.zeros(()), [])

    @property
    def pieces_done(self) -> int:
        """The number of pieces that all the paths have done."""
        return min(entry.pieces for entry in self._entries)

    @property
    def earliest_time(self) -> float:
        """The time of the paths that lag most."""
        return min(entry.state.time for entry in self._entries)

    def time_since(self, start: float) -> float:
        """Return the sum over the paths of the time that they have covered since `start`."""
        return sum(len(each.paths) * (each.state.time - start) for each in self._entries)

    def waiting(self) -> list[range]:
        """Return the ranges of the paths that lag most."""
        least, ranges = self.pieces_done, []
        for lags, neighbours in itertools.groupby(self._entries, lambda e: e.pieces == least):
            if lags:
                entries = list(neighbours)
                ranges.append(range(entries[0].first, entries[-1].paths.stop))
        return ranges

    def state_of(self, paths: range) -> RunState:
        """Return the state of some `paths` that have all come as far."""
        return _joined(self._within(paths.start, paths.stop)).state

    def output(self) -> Output:
        """Return the output of a move that is finished."""
        return Output(_joined(self._entries).rows, self._counts)

    def after(self, paths: range, done: Done, output: Output) -> Self:
        """Return the progress once some `paths` have `done` their next piece."""
        old, end = _joined(self._within(paths.start, paths.stop)), self._entries[-1].paths.stop
        total = Output(old.rows, self._counts).plus(output)
        new = _Entry(paths.start, old.pieces + 1, done.state, total.rows)
        entries = [*self._within(0, paths.start), new, *self._within(paths.stop, end)]
        return type(self)(entries, total.counts, [*dict.fromkeys([*self.warnings, *done.warnings])])

    def _within(self, start: int, stop: int) -> list[_Entry]:
        return [part for entry in self._entries for part in entry.within(start, stop)]

    def to_arrays(self) -> Arrays:
        """Return all of it as plain arrays."""
        alike = itertools.groupby(self._entries, lambda e: (e.pieces, e.state.qr_interval))
        arrays, facts = {"counts": self._counts}, []
        for first, pieces, state, rows in (_joined(list(entries)) for _, entries in alike):
            facts.append([first, pieces, state.time, state.qr_interval, [*state.parts], [*rows]])
            held = state.states, state.frames, state.carried_noise, *state.parts.values()
            for number, array in enumerate([*held, *rows.values()]):
                arrays[f"{first}_{number}"] = array
        return arrays | {"facts": np.array(json.dumps([facts, self.warnings]))}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Return what `to_arrays` gave."""
        facts, warnings = json.loads(arrays["facts"].item())
        entries = []
        for first, pieces, time, qr_interval, part_names, row_names in facts:
            held = (arrays[name] for name in map(f"{first}_{{}}".format, itertools.count()))
            states, frames, carried_noise = itertools.islice(held, 3)
            parts = {name: next(held) for name in part_names}
            state = RunState(time, states, frames, carried_noise, qr_interval, parts)
            entries.append(_Entry(first, pieces, state, {name: next(held) for name in row_names}))
        return cls(entries, arrays["counts"], warnings)
