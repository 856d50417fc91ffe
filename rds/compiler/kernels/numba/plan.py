"""In what order a step computes its arrays, which of them share a loop, and where they lie."""

import collections
import enum
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Indices
from rds.compiler.kernels.program import Program
from rds.compiler.tracing.graph import Expr, rewrite
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.whole.operators import Gather, Resolvent, gather
from rds.errors import TraceError

#: The operations that are given rather than computed.
LEAVES = ("input", "constant", "table")


class Stage(enum.IntEnum):
    """When a value is computed: once for a length of step, in each step, or for each vector."""

    PREPARE = 0
    STEP = 1
    TANGENT = 2


@attrs.frozen
class Action:
    """One linear operator, or one loop that computes instructions of equal length.

    `reads` are the values that it needs from memory, and `stores` those that it leaves there.
    """

    members: list[int]
    reads: list[int]
    stores: list[int]
    is_operator: bool


class Schedule:
    """The `actions` that lead from `inputs` to `outputs`, which are groups of nodes.

    The `program` has one output for each group, in which its nodes lie one after another.
    `lengths` has the number of entries of each instruction. `conditions` has that of each
    ``rarely``, and of each instruction that is needed only in the entries where one holds.
    """

    def __init__(
        self, inputs: Mapping[str, Sequence[Expr]], outputs: Mapping[str, Sequence[Expr]]
    ) -> None:
        joined = [_joined(nodes, inputs[group]) for group, nodes in outputs.items()]
        ready = _with_broadcasts(joined, *inputs["dt"])
        groups = {group: [node] for group, node in zip(outputs, ready, strict=True)}
        self.program = Program.of(inputs, groups, is_step=True)
        self.input_lengths = {g: [leaf.length for leaf in leaves] for g, leaves in inputs.items()}
        self.lengths = self._lengths()
        self.conditions = self._conditions()
        self.actions = self._schedule()

    def body(self, loop: int) -> list[int]:
        """Return the instructions that a ``loop`` instruction repeats, and its unknowns."""
        found: set[int] = set()
        stack = [*self.program.instructions[loop].args]
        while stack:
            if (index := stack.pop()) not in found and "unknown" in self.program.sources[index]:
                found.add(index)
                stack += self.program.instructions[index].args
        return sorted(found)

    def runs(self, loop: Action) -> list[tuple[int | None, list[int]]]:
        """Return a loop's members in as few runs as may be, each under one condition or none."""
        runs: list[tuple[int | None, list[int]]] = []
        places: dict[int, int] = {}
        for index in loop.members:
            condition = self.conditions.get(index)
            first = max((places.get(arg, 0) for arg in self.needs(index)), default=0)
            if self.program.instructions[index].op == "rarely":
                # The usual choice is needed before the run.
                first = max(first, places.get(self.program.instructions[index].args[2], -1) + 1)
            fitting = (place for place in range(first, len(runs)) if runs[place][0] == condition)
            places[index] = next(fitting, len(runs))
            if places[index] == len(runs):
                runs.append((condition, []))
            runs[places[index]][1].append(index)
        return runs

    def _lengths(self) -> list[int]:
        lengths: list[int] = []
        for op, args, value in self.program.instructions:
            if op == "input" and value[0] != "p":
                lengths.append(self.input_lengths[value[0]][value[1]])
            elif op == "table":
                lengths.append(len(value.entries))
            elif op == "linear":
                lengths.append(value.size)
            else:
                lengths.append(max((lengths[arg] for arg in args), default=1))
        return lengths

    def _conditions(self) -> dict[int, int]:
        instructions, sources = self.program.instructions, self.program.sources
        #: Under which conditions each value is read. None stands for always.
        readers = collections.defaultdict[int, set[int | None]](set)
        for (index,) in self.program.outputs.values():
            readers[index].add(None)
        found: dict[int, int] = {}
        for index, (op, args, _) in reversed([*enumerate(instructions)]):
            is_skippable = op in OPERATIONS and "unknown" not in sources[index]
            is_skippable &= bool(sources[index] - {"p", "dt"})
            only = next(iter(readers[index])) if len(readers[index]) == 1 else None
            read_when: list[int | None] = [None] * len(args)
            if is_skippable and op == "rarely":
                found[index], read_when[1] = args[0], args[0]
            elif is_skippable and only is not None and self.lengths[index] == self.lengths[only]:
                found[index], read_when = only, [only] * len(args)
            for arg, when in zip(args, read_when, strict=True):
                readers[arg].add(when)
        return found

    def needs(self, index: int) -> list[int]:
        """Return what must be computed before an instruction."""
        instructions, sources = self.program.instructions, self.program.sources
        parts = [index, *self.body(index)] if instructions[index].op == "loop" else [index]
        args = [arg for part in parts for arg in instructions[part].args]
        args += [self.conditions[index]] if index in self.conditions else []
        return [arg for arg in dict.fromkeys(args) if "unknown" not in sources[arg]]

    def _schedule(self) -> dict[Stage, list[Action]]:
        """Return each stage's actions. Operators and loops take turns, level by level."""
        instructions, sources = self.program.instructions, self.program.sources
        needs = {
            index: self.needs(index)
            for index, (op, _, _) in enumerate(instructions)
            if op not in LEAVES and "unknown" not in sources[index]
        }
        stages: dict[int, Stage] = {}
        for index, args in needs.items():
            groups = sources[index] - {"p", "dt"}
            stage = Stage.TANGENT if "v" in groups else Stage.STEP if groups else Stage.PREPARE
            if isinstance(instructions[index].value, Resolvent):
                # It is factorised once its setting has been prepared.
                stage = max(stage, Stage.STEP)
            stages[index] = max([stage, *(stages[arg] for arg in args if arg in stages)])
        levels = self._levels(needs, stages)
        members = collections.defaultdict[tuple[Stage, int, bool, int], list[int]](list)
        for index in needs:
            is_loop = instructions[index].op != "linear"
            order = self.lengths[index] if is_loop else index
            members[stages[index], levels[index], is_loop, order].append(index)
        reads = {
            key: [*dict.fromkeys(arg for index in own for arg in needs[index] if arg not in own)]
            for key, own in members.items()
        }
        kept = {
            index for group in (*reads.values(), *self.program.outputs.values()) for index in group
        }
        actions: dict[Stage, list[Action]] = {stage: [] for stage in Stage}
        for key, own in sorted(members.items()):
            stage, _, is_loop, _ = key
            stores = [index for index in own if index in kept]
            actions[stage].append(Action(own, reads[key], stores, not is_loop))
        return actions

    def _levels(
        self, needs: Mapping[int, list[int]], stages: Mapping[int, Stage]
    ) -> dict[int, int]:
        """Return after how many rounds of operators in its stage each instruction is computed.

        Entrywise work is done as late as can be, so that few of its results go through memory.
        """
        instructions = self.program.instructions
        levels: dict[int, int] = {}
        for index, args in needs.items():
            before = (levels[arg] for arg in args if stages.get(arg) == stages[index])
            levels[index] = max(before, default=0) + (instructions[index].op == "linear")
        deadlines: dict[int, int] = {}
        for index, args in reversed([*needs.items()]):
            op = instructions[index].op
            if op not in ("linear", "result"):
                levels[index] = deadlines.get(index, levels[index])
            deadline = levels[index] - (op == "linear")
            for arg in args:
                if stages.get(arg) == stages[index]:
                    deadlines[arg] = min(deadlines.get(arg, deadline), deadline)
        return levels


def _broadcast(node: Expr, length: int) -> Expr:
    if node.length == length:
        return node
    return Expr("linear", (node,), Gather((1,), np.zeros(length, dtype=np.int64)))


def _joined(nodes: Sequence[Expr], like: Sequence[Expr]) -> Expr:
    """Return `nodes` one after another, each as long as its partner in `like`."""
    sources = [(node, partner.length) for node, partner in zip(nodes, like, strict=True)]
    length = sum(size for _, size in sources)
    return _broadcast(gather(sources, np.arange(length)), length)


def _with_broadcasts(outputs: Sequence[Expr], dt: Expr) -> list[Expr]:
    """Give every argument its full length, unless it is one number for all entries and lanes."""
    uniform = {dt}
    at_length = functools.cache(_broadcast)

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        if node.op == "linear":
            sizes = node.value.sizes
            if not uniform.issuperset(node.args[len(sizes) :]):
                raise TraceError(
                    "The step of an implicit linear part must not depend on the state."
                )
            return node.with_args([*map(at_length, args, sizes), *args[len(sizes) :]])
        if node.op in ("constant", "parameter") or (
            node.op in OPERATIONS and uniform.issuperset(node.args)
        ):
            uniform.add(node)
        elif node.op in OPERATIONS:
            pairs = zip(node.args, args, strict=True)
            args = [arg if old in uniform else at_length(arg, node.length) for old, arg in pairs]
        return node.with_args(args)

    return rewrite(outputs, rule)


#: A loop reads a gather's entries where they lie, if on average so many lie side by side.
_SHORTEST_RUN = 16


class Location(NamedTuple):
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
        self.input_places = {group: Location(i) for i, group in enumerate(schedule.input_lengths)}
        self.places: dict[int, Location] = {}
        self.slices: dict[int, int] = {}
        self.scattered: set[int] = set()
        self._find_views()
        self._place_leaves()
        self._place_results()

    def output(self, group: str) -> Location:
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
                self.places[index] = Location(self.input_places[group].buffer, offset)
            elif op in LEAVES:
                self.places[index] = Location(self._new_buffer(self.schedule.lengths[index]))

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
                        self.places[index] = Location(buffer, offset + self.slices[index])
                    elif index not in self.scattered:
                        self.places[index] = self._own_place(index, spare)
                        freed_after[last_readers.get(index)].append(self.places[index].buffer)
                for buffer in freed_after[stage, position]:
                    spare[self.buffers[buffer]].append(buffer)

    def _own_place(self, index: int, spare: dict[int, list[int]]) -> Location:
        # A solve keeps the results of its two triangular steps before its own.
        length = self.schedule.lengths[index]
        before = 2 * length if isinstance(self._instructions[index].value, Resolvent) else 0
        fitting = spare[before + length]
        return Location(fitting.pop() if fitting else self._new_buffer(before + length), before)

    def _new_buffer(self, length: int) -> int:
        self.buffers.append(length)
        return len(self.buffers) - 1


def starts_of_runs(operator: Gather) -> Indices:
    """Return the entries of a gather's result that do not follow their neighbour in one operand."""
    index = operator.index
    is_first = np.isin(index[1:], np.cumsum(operator.sizes)) | (np.diff(index) != 1)
    return np.flatnonzero(np.append(True, is_first))
