"""How far each block of a move has got, in a form that a checkpoint can hold."""

import json
import math
from typing import Self

import attrs
import numpy as np

from rds.analysis.moves.blocks import Done, Output
from rds.checks import Array, Indices
from rds.theory.state import RunState
from rds.work.checkpoints import Arrays


@attrs.define(eq=False)
class Ledger:
    """The states and the output of a move so far, in blocks of `size` paths."""

    size: int
    #: For each block: how many pieces it has done, its time, and its QR interval or NaN.
    pieces_done: Indices
    times: Array
    qr_intervals: Array
    states: Array
    frames: Array
    carried_noise: Array
    rows: Array
    counts: Array
    warnings: list[str]
    #: What the action remembers beside the run's state, in types that JSON can hold.
    memory: object

    @classmethod
    def at(cls, state: RunState, size: int, memory: object) -> Self:
        """Return the ledger of a move that has not begun."""
        blocks = math.ceil(len(state.states) / size)
        return cls(
            size,
            np.zeros(blocks, dtype=np.int64),
            np.full(blocks, state.time, dtype=float),
            np.full(blocks, state.qr_interval or np.nan),
            state.states.copy(),
            state.frames.copy(),
            state.carried_noise.copy(),
            rows=np.zeros((len(state.states), 0)),
            counts=np.zeros(()),
            warnings=[],
            memory=memory,
        )

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Return the ledger that `to_arrays` gave."""
        fields = dict(arrays)
        return cls(**json.loads(fields.pop("others").item()), **fields)  # type: ignore[arg-type]

    def to_arrays(self) -> Arrays:
        """Return all the fields as plain arrays."""
        fields = attrs.asdict(self, recurse=False)
        others = {name: fields.pop(name) for name in ("size", "warnings", "memory")}
        return fields | {"others": np.array(json.dumps(others))}

    def paths(self, block: int) -> slice:
        """Return the rows of a block."""
        return slice(block * self.size, min((block + 1) * self.size, len(self.states)))

    def state_of(self, block: int) -> RunState:
        """Return a copy of a block's state."""
        arrays = (self.states, self.frames, self.carried_noise)
        states, frames, carried = (each[self.paths(block)].copy() for each in arrays)
        interval = _or_none(self.qr_intervals[block])
        return RunState(float(self.times[block]), states, frames, carried, interval)

    def whole_state(self) -> RunState:
        """Return the state of all the paths. The ledger must not be changed afterwards."""
        time, interval = float(self.times.max()), _or_none(self.qr_intervals.min())
        return RunState(time, self.states, self.frames, self.carried_noise, interval)

    def enter(self, block: int, done: Done) -> None:
        """Take note of a block's next piece."""
        paths, state, output = self.paths(block), done.state, done.output
        self.states[paths], self.frames[paths] = state.states, state.frames
        self.carried_noise[paths] = state.carried_noise
        self.times[block], self.qr_intervals[block] = state.time, state.qr_interval or np.nan
        self.warnings += [message for message in done.warnings if message not in self.warnings]
        if isinstance(output, Output):
            if self.rows.shape[1:] != output.rows.shape[1:]:
                self.rows = np.zeros((len(self.states), *output.rows.shape[1:]), output.rows.dtype)
            self.rows[paths] += output.rows
            self.counts = self.counts + output.counts
            self.pieces_done[block] += 1


def _or_none(interval: float) -> float | None:
    return None if np.isnan(interval) else float(interval)
