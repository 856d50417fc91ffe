"""In what order a step computes its arrays, and which of them share a loop."""

import collections
import enum
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from rds.compiler.kernels.program import Program
from rds.compiler.tracing.graph import Expr, walk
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
        self.program = Program.of(
            inputs, {g: [node] for g, node in zip(outputs, ready, strict=True)}
        )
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
    new: dict[Expr, Expr] = {}
    uniform = {dt}
    copies: dict[tuple[Expr, int], Expr] = {}

    def at_length(arg: Expr, length: int) -> Expr:
        if (arg, length) not in copies:
            copies[arg, length] = _broadcast(new[arg], length)
        return copies[arg, length]

    for node in walk(outputs):
        args = [new[arg] for arg in node.args]
        if node.op == "linear":
            sizes = node.value.sizes
            args[: len(sizes)] = map(at_length, node.args, sizes)
            if not uniform.issuperset(node.args[len(sizes) :]):
                raise TraceError(
                    "The step of an implicit linear part must not depend on the state."
                )
        elif node.op in OPERATIONS:
            args = [
                arg if old in uniform else at_length(old, node.length)
                for old, arg in zip(node.args, args, strict=True)
            ]
        if node.op in ("constant", "parameter") or (
            node.op in OPERATIONS and uniform.issuperset(node.args)
        ):
            uniform.add(node)
        new[node] = Expr(node.op, tuple(args), node.value) if args else node
    return [new[node] for node in outputs]
