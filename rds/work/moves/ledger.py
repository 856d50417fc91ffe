"""How far each path of a move has got, in a form that a checkpoint can hold."""

import json
from typing import Self

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.theory.state import RunState
from rds.work.checkpoints import Arrays
from rds.work.moves.blocks import Done, Output

#: A checkpoint has each named part of the state under this prefix.
_PART = "part_"


@attrs.define(eq=False)
class Ledger:
    """The states and the output of a move so far."""

    #: For each path: how many pieces it has done, its time, and its QR interval or NaN.
    pieces_done: Indices
    times: Array
    qr_intervals: Array
    states: Array
    frames: Array
    carried_noise: Array
    parts: dict[str, Array]
    rows: Array
    counts: Array
    warnings: list[str]
    #: What the action remembers beside the run's state, in types that JSON can hold.
    memory: object

    @classmethod
    def at(cls, state: RunState, memory: object) -> Self:
        """Return the ledger of a move that has not begun."""
        paths = len(state.states)
        return cls(
            np.zeros(paths, dtype=np.int64),
            np.full(paths, state.time, dtype=float),
            np.full(paths, state.qr_interval or np.nan),
            state.states.copy(),
            state.frames.copy(),
            state.carried_noise.copy(),
            {name: part.copy() for name, part in state.parts.items()},
            rows=np.zeros((paths, 0)),
            counts=np.zeros(()),
            warnings=[],
            memory=memory,
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Return the ledger that `to_arrays` gave."""
        fields = dict(arrays)
        named = [key for key in fields if key.startswith(_PART)]
        parts = {key.removeprefix(_PART): fields.pop(key) for key in named}
        return cls(**json.loads(fields.pop("others").item()), **fields, parts=parts)  # type: ignore[arg-type]

    def to_arrays(self) -> Arrays:
        """Return all the fields as plain arrays."""
        fields = attrs.asdict(self, recurse=False)
        others = {name: fields.pop(name) for name in ("warnings", "memory")}
        parts = {_PART + name: part for name, part in fields.pop("parts").items()}
        return fields | parts | {"others": np.array(json.dumps(others))}

    def waiting(self, piece: int) -> list[range]:
        """Return the runs of neighbouring paths for which this is the next `piece`."""
        edges = np.flatnonzero(np.diff(self.pieces_done == piece, prepend=False, append=False))
        return [range(first, end) for first, end in edges.reshape(-1, 2).tolist()]

    def state_of(self, paths: slice) -> RunState:
        """Return a copy of the state of a block, whose `paths` have all come as far."""
        time, interval = float(self.times[paths.start]), _or_none(self.qr_intervals[paths.start])
        rows = np.arange(paths.start, paths.stop)
        return attrs.evolve(self.whole_state().take(rows), time=time, qr_interval=interval)

    def whole_state(self) -> RunState:
        """Return the state of all the paths. The ledger must not be changed afterwards."""
        time, interval = float(self.times.max()), _or_none(self.qr_intervals.min())
        return RunState(time, self.states, self.frames, self.carried_noise, interval, self.parts)

    def enter(self, paths: slice, done: Done) -> None:
        """Take note of a block's next piece."""
        state, output = done.state, done.output
        self.states[paths], self.frames[paths] = state.states, state.frames
        self.carried_noise[paths] = state.carried_noise
        for name, part in state.parts.items():
            self.parts[name][paths] = part
        self.times[paths], self.qr_intervals[paths] = state.time, state.qr_interval or np.nan
        self.warnings += [message for message in done.warnings if message not in self.warnings]
        if isinstance(output, Output):
            if self.rows.shape[1:] != output.rows.shape[1:]:
                self.rows = np.zeros((len(self.states), *output.rows.shape[1:]), output.rows.dtype)
            self.rows[paths] += output.rows
            self.counts = self.counts + output.counts
            self.pieces_done[paths] += 1


def _or_none(interval: float) -> float | None:
    return None if np.isnan(interval) else float(interval)
