"""A graph flattened into numbered instructions, with repeated subexpressions merged."""

import ctypes
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, SupportsFloat

import attrs

from rds._support.forks import cached_property
from rds.compiler.tracing.graph import MAX_OPERATIONS, RESTATED, Expr, walk
from rds.compiler.tracing.operations import OPERATIONS
from rds.compiler.tracing.records import READS, Record
from rds.errors import TraceError


class Instruction(NamedTuple):
    """An operation on earlier instructions. An input's value is its group and its index there."""

    op: str
    args: tuple[int, ...]
    value: Any


@attrs.frozen(slots=False)
class Program:
    """Straight-line code from named groups of inputs to named groups of outputs.

    Parameters are the input group ``"p"``. Their values are no part of a program's identity,
    which is why changing one compiles nothing.
    """

    instructions: tuple[Instruction, ...]
    outputs: Mapping[str, tuple[int, ...]]
    parameters: tuple[tuple[str, SupportsFloat], ...] = attrs.field(eq=False)

    @classmethod
    def of(
        cls, inputs: Mapping[str, Sequence[Expr]], outputs: Mapping[str, Sequence[Expr]]
    ) -> "Program":
        """Flatten the graph between `inputs` and `outputs`."""
        places = {
            leaf: (group, index)
            for group, leaves in inputs.items()
            for index, leaf in enumerate(leaves)
        }
        fused = _fuse([node for nodes in outputs.values() for node in nodes])
        roots = {group: [fused[node] for node in nodes] for group, nodes in outputs.items()}
        parameters: list[tuple[str, SupportsFloat]] = []
        records: dict[Record, int] = {}
        table: dict[Instruction, int] = {}
        numbers: dict[Expr, int] = {}
        for node in walk(root for nodes in roots.values() for root in nodes):
            op, value, args = node.op, node.value, tuple(numbers[arg] for arg in node.args)
            if op == "parameter":
                op, value = "input", ("p", len(parameters))
                parameters.append(node.value)
            elif op in READS:
                # The record's address is a parameter, and the first argument.
                if value not in records:
                    address = Instruction("input", (), ("p", len(parameters)))
                    records[value] = table.setdefault(address, len(table))
                    parameters.append((f"record{len(records)}", value))
                args, value = (records[value], *args), None
            elif op == "input":
                value = places[node]
            elif op == "unknown":
                # A number of its own keeps it from being merged with another unknown.
                value = len(table)
            elif op == "constant":
                # As text, a NaN equals itself.
                value = repr(value)
            instruction = Instruction(op, args, value)
            numbers[node] = table.setdefault(instruction, len(table))
        if len(table) > MAX_OPERATIONS:
            raise TraceError(
                f"One step takes {len(table):,} operations, and at most {MAX_OPERATIONS:,} can "
                "be compiled. Use a simpler scheme, or write the model with whole arrays for "
                "backend='numba'."
            )
        results = {group: tuple(numbers[node] for node in nodes) for group, nodes in roots.items()}
        return cls(tuple(table), results, tuple(parameters))

    @cached_property
    def digest(self) -> str:
        """A hash of the code, without the parameters' values."""
        text = repr((list(map(tuple, self.instructions)), dict(self.outputs)))
        return hashlib.sha256(text.encode()).hexdigest()

    @cached_property
    def sources(self) -> list[frozenset[str]]:
        """For each instruction, the groups of inputs that it depends on."""
        found: list[frozenset[str]] = []
        for op, args, value in self.instructions:
            groups = frozenset[str]().union(*(found[arg] for arg in args))
            if op == "input":
                groups = frozenset([value[0]])
            elif op == "unknown":
                # The unknowns of a loop count as a group of inputs until that loop ends.
                groups = frozenset(["unknown"])
            elif op == "loop":
                groups -= {"unknown"}
            found.append(groups)
        return found

    @cached_property
    def usual(self) -> frozenset[int]:
        """The instructions that are needed even if no condition of a ``rarely`` holds."""
        needed = {index for results in self.outputs.values() for index in results}
        for index in reversed(range(len(self.instructions))):
            op, args, _ = self.instructions[index]
            if index in needed:
                needed.update(args[::2] if op == "rarely" else args)
        return frozenset(needed)

    def has_slow_chain(self, group: str) -> bool:
        """Return whether a `usual` slow operation, such as a sine, depends on a group of inputs."""
        steps = ((self.instructions[index].op, self.sources[index]) for index in self.usual)
        return any(op in OPERATIONS and OPERATIONS[op].is_slow and group in of for op, of in steps)

    def values(self) -> "ctypes.Array[ctypes.c_double]":
        """Return the parameters as a C array."""
        return (ctypes.c_double * len(self.parameters))(
            *(float(value) for _, value in self.parameters)
        )

    def reads(self, group: str) -> list[int]:
        """Return the indices of the inputs in `group` that the program uses, in order."""
        found = (value for op, _, value in self.instructions if op == "input")
        return sorted(index for name, index in found if name == group)

    def listing(self, names: Mapping[str, Sequence[str]]) -> str:
        """Return the code as text, calling the inputs and outputs by `names`."""
        names = {**names, "p": [name or f"p{i}" for i, (name, _) in enumerate(self.parameters)]}
        texts: list[str] = []
        lines: list[str] = []
        for op, args, value in self.instructions:
            if op in ("input", "constant"):
                texts.append(names[value[0]][value[1]] if op == "input" else value)
                continue
            operands = [texts[arg] for arg in args]
            if op == "result":
                operands.append(str(value))
            texts.append(f"_{len(lines) + 1}")
            lines.append(f"{texts[-1]} = {spell(op, operands)}")
        for group, results in self.outputs.items():
            lines += [f"next_{n} = {texts[i]}" for n, i in zip(names[group], results, strict=True)]
        return "\n".join(lines)


def spell(op: str, operands: Sequence[str]) -> str:
    """Return an operation on named operands, as Python."""
    infix = OPERATIONS[op].code.infix if op in OPERATIONS else None
    return infix.format(*operands) if infix else f"{op}({', '.join(operands)})"


def fuse_first(total: Expr) -> Expr:
    """Return a·b ± c as one fused multiply-add."""
    product, other = total.args
    return Expr("fma", (*product.args, -other if total.op == "subtract" else other))


def fuse_second(total: Expr) -> Expr:
    """Return c ± a·b as one fused multiply-add."""
    other, product = total.args
    a, b = product.args
    return Expr("fma", (-a if total.op == "subtract" else a, b, other))


def _fuse(outputs: list[Expr]) -> dict[Expr, Expr]:
    """Turn a·b ± c into a fused multiply-add, and drop the nodes that only restate another.

    The rule looks at nothing but the node, so every kernel of a model rounds alike. It leaves
    a·b ± c·d alone: fusing one side would break the exact cancellation of equal terms, on which
    invariant subspaces depend.
    """
    new: dict[Expr, Expr] = {}
    for node in walk(outputs):
        args = tuple(new[arg] for arg in node.args)
        new[node] = Expr(node.op, args, node.value) if args else node
        if node.op in RESTATED:
            new[node] = args[0]
        elif node.op in ("add", "subtract"):
            a, b = args
            if a.op == "multiply" and b.op != "multiply":
                new[node] = fuse_first(new[node])
            elif b.op == "multiply" and a.op != "multiply":
                new[node] = fuse_second(new[node])
    return new
