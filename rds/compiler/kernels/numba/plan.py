"""Where the arrays of a step lie, and which of them need no memory of their own."""

import collections
from typing import NamedTuple

import numpy as np

from rds._support.checks import Indices
from rds.compiler.kernels.numba.schedule import LEAVES, Schedule, Stage
from rds.compiler.tracing.whole.operators import Gather, Resolvent

#: A loop reads a gather's entries where they lie, if on average so many lie side by side.
_SHORTEST_RUN = 16


class Place(NamedTuple):
    """Where an array starts: so many entries into a buffer."""

    buffer: int
    offset: int = 0


class Plan:
    """A `schedule`, with a place for each value that goes through memory.

    Attributes
    ----------
    buffers
        The number of entries of each buffer. Arrays that are not needed at once share one.
    input_places
        The buffer in which the inputs of each group lie, one after another.
    slices
        The gathers that are a part of their argument, with the entry at which each starts.
    scattered
        The gathers, such as rolls, that are never made: loops read them piece by piece.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self._instructions = schedule, schedule.program.instructions
        self.buffers = [sum(lengths) for lengths in schedule.input_lengths.values()]
        self.input_places = {group: Place(i) for i, group in enumerate(schedule.input_lengths)}
        self.places: dict[int, Place] = {}
        self.slices: dict[int, int] = {}
        self.scattered: set[int] = set()
        self._find_views()
        self._place_leaves()
        self._place_results()

    def output(self, group: str) -> Place:
        """Return where a group of outputs lies."""
        return self.places[self.schedule.program.outputs[group][0]]

    def _find_views(self) -> None:
        outputs = self.schedule.program.outputs.values()
        needed_whole = {index for (index,) in outputs}
        needed_whole.update(a for op, args, _ in self._instructions if op == "linear" for a in args)
        for index, (_, _, operator) in enumerate(self._instructions):
            if isinstance(operator, Gather):
                runs = len(starts_of_runs(operator))
                if runs == 1 and len(operator.sizes) == 1:
                    self.slices[index] = int(operator.index[0])
                elif runs * _SHORTEST_RUN <= operator.size and index not in needed_whole:
                    self.scattered.add(index)

    def _holders(self, index: int) -> list[int]:
        """Return the instructions whose buffers hold the entries of this one."""
        if index in self.slices or index in self.scattered:
            return [each for arg in self._instructions[index].args for each in self._holders(arg)]
        return [index]

    def _place_leaves(self) -> None:
        for index, (op, _, value) in enumerate(self._instructions):
            if op == "input" and value[0] != "p":
                group, position = value
                offset = sum(self.schedule.input_lengths[group][:position])
                self.places[index] = Place(self.input_places[group].buffer, offset)
            elif op in LEAVES:
                self.places[index] = Place(self._new_buffer(self.schedule.lengths[index]))

    def _last_readers(self) -> dict[int, tuple[Stage, int]]:
        """Return the stage and the position of the last action to need each value but an output."""
        found = {
            holder: (stage, position)
            for stage, actions in self.schedule.actions.items()
            for position, action in enumerate(actions)
            for index in action.reads
            for holder in self._holders(index)
        }
        for (index,) in self.schedule.program.outputs.values():
            found.pop(self._holders(index)[0], None)
        return found

    def _place_results(self) -> None:
        """Hand a buffer on after its last reader, unless that is in a later stage."""
        last_readers = self._last_readers()
        spare = collections.defaultdict[int, list[int]](list)
        for stage, actions in self.schedule.actions.items():
            freed_after = collections.defaultdict[tuple[Stage, int] | None, list[int]](list)
            for position, action in enumerate(actions):
                for index in action.stores:
                    if index in self.slices:
                        buffer, offset = self.places[self._instructions[index].args[0]]
                        self.places[index] = Place(buffer, offset + self.slices[index])
                    elif index not in self.scattered:
                        self.places[index] = self._own_place(index, spare)
                        freed_after[last_readers.get(index)].append(self.places[index].buffer)
                for buffer in freed_after[stage, position]:
                    spare[self.buffers[buffer]].append(buffer)

    def _own_place(self, index: int, spare: dict[int, list[int]]) -> Place:
        # A solve keeps the results of its two triangular steps before its own.
        length = self.schedule.lengths[index]
        before = 2 * length if isinstance(self._instructions[index].value, Resolvent) else 0
        fitting = spare[before + length]
        return Place(fitting.pop() if fitting else self._new_buffer(before + length), before)

    def _new_buffer(self, length: int) -> int:
        self.buffers.append(length)
        return len(self.buffers) - 1


def starts_of_runs(operator: Gather) -> Indices:
    """Return the entries of a gather's result that do not follow their neighbour in one operand."""
    index = operator.index
    is_first = np.isin(index[1:], np.cumsum(operator.sizes)) | (np.diff(index) != 1)
    return np.flatnonzero(np.append(True, is_first))
