"""A step's graph in its cheapest form, and flattened into numbered instructions."""

import ctypes
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, SupportsFloat

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.threads import cached_property
from rds._support.varied import Varied
from rds.compiler.tracing.graph import MAX_OPERATIONS, RESTATED, ZERO, Expr, make, rewrite, walk
from rds.compiler.tracing.operations import OPERATIONS, PREDICATES, READS, Record
from rds.compiler.tracing.whole.operators import data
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
    which is why changing one compiles nothing. If there is a group ``"q"``, those that a family
    varies are in that, each at its column.
    """

    instructions: tuple[Instruction, ...]
    outputs: Mapping[str, tuple[int, ...]]
    parameters: tuple[tuple[str, SupportsFloat], ...] = attrs.field(eq=False)

    @classmethod
    def of(
        cls,
        inputs: Mapping[str, Sequence[Expr]],
        outputs: Mapping[str, Sequence[Expr]],
        *,
        is_step: bool = False,
    ) -> "Program":
        """Flatten the graph between `inputs` and `outputs`, and merge repeated subexpressions.

        If it `is_step`, it moves the groups ``"x"`` and any ``"v"`` over the time ``"dt"``.
        """
        places = {
            leaf: (group, index)
            for group, leaves in inputs.items()
            for index, leaf in enumerate(leaves)
        }
        fusion = _Fusion(inputs if is_step else None)
        roots = {group: fusion.of(nodes) for group, nodes in outputs.items()}
        parameters: list[tuple[str, SupportsFloat]] = []
        records: dict[Record, int] = {}
        table: dict[Instruction, int] = {}
        numbers: dict[Expr, int] = {}
        for node in walk(root for nodes in roots.values() for root in nodes):
            op, value, args = node.op, node.value, tuple(numbers[arg] for arg in node.args)
            if op == "parameter" and "q" in inputs and isinstance(value[1], Varied):
                op, value = "input", ("q", value[1].column)
            elif op == "parameter":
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

    def with_parameters(self, parameters: tuple[tuple[str, SupportsFloat], ...]) -> "Program":
        """Return the same code with other values, and with all that is known of the code."""
        other = attrs.evolve(self, parameters=parameters)
        vars(other).update(digest=self.digest, sources=self.sources, usual=self.usual)
        return other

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


class _Fusion:
    """Turns a·b ± c into a fused multiply-add, and drops the nodes that only restate another.

    The choice looks at nothing but what a sum is made of, so every kernel of a model rounds alike.
    In a·b ± c·d, fusing one side would break the exact cancellation of equal terms, on which
    invariant subspaces depend. So that is done only for unlike terms, given the `inputs` of a step.
    """

    def __init__(self, inputs: Mapping[str, Sequence[Expr]] | None) -> None:
        self._is_step, inputs = inputs is not None, inputs or {}
        #: The nodes that involve the state, and of the others those that involve the step's length.
        self._moving = {*inputs.get("x", ()), *inputs.get("v", ())}
        self._timed = {*inputs.get("dt", ())}
        self._done: dict[Expr, Expr] = {}

    def of(self, outputs: Sequence[Expr]) -> list[Expr]:
        """Return `outputs` with their sums fused."""
        return rewrite(outputs, self._rule, self._done)

    def _rule(self, node: Expr, args: Sequence[Expr]) -> Expr:
        if node.op in RESTATED:
            return args[0]
        new = node.with_args(args)
        if node.op in ("add", "subtract"):
            a, b = args
            first, second, is_difference = self._rank(a), self._rank(b), node.op == "subtract"
            if first > second:
                new = Expr("fma", (*a.args, -b if is_difference else b))
            elif second > first:
                new = Expr("fma", (-b.args[0] if is_difference else b.args[0], b.args[1], a))
        if node.op == "unknown" or not self._moving.isdisjoint(args):
            self._moving.add(new)
        elif not self._timed.isdisjoint(args):
            self._timed.add(new)
        return new

    def _rank(self, term: Expr) -> tuple[bool, ...]:
        """Return a key by which the greater of two terms is fused. Like terms have equal keys.

        A product may be alone in involving the state, or in having the step as a factor, as in
        f·dt + g·dW, or a parameter, as in x·y − β·z.
        """
        if term.op != "multiply" or not self._is_step:
            return (term.op == "multiply",)
        has_step = not self._timed.isdisjoint(term.args)
        has_fixed_factor = not self._moving.issuperset(term.args)
        return True, term in self._moving, has_step, has_fixed_factor


def for_iteration(
    x: Sequence[Expr], following: Sequence[Expr], periods: Sequence[float]
) -> list[Expr]:
    """Return the map x ↦ `following` with its angles wrapped and its cheaper forms found."""
    wrapped, angles, first = list(following), set(), 0
    for position, leaf in enumerate(x):
        own = np.array(periods[first : first + leaf.length])
        first += leaf.length
        if own.any():
            wrapped[position] = _wrapped(wrapped[position], own)
            if own.min() > 0 and own.max() <= 2 * math.pi:
                angles.add(leaf)
    return _cheapen(x, angles, _keep_divergence(x, wrapped))


def _wrapped(node: Expr, periods: Array) -> Expr:
    """Return each entry of `node` within half its period of zero. A period of 0 is a line."""
    inverses = np.divide(1, periods, out=np.zeros(len(periods)), where=periods > 0)
    if (periods == periods[0]).all():
        return make("fma", make("rint", node * inverses[0].item()), -periods[0].item(), node)
    return make("fma", make("rint", node * data(inverses)), data(-periods), node)


def _keep_divergence(x: Sequence[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Make sure that a state that is not finite stays so, so one check at the end suffices.

    x + f(x)·dt has that property already. A map such as 1/x gets 0·x added to it.
    """
    reached: set[Expr] = set()
    stack = list(following)
    while stack:
        if (node := stack.pop()) not in reached:
            reached.add(node)
            if node.op in OPERATIONS:
                stack += [node.args[position] for position in OPERATIONS[node.op].contagious]
            elif node.op == "impulse":
                stack.append(node.args[0])
    return [
        new if old in reached else Expr("fma", (old, ZERO, new))
        for old, new in zip(x, following, strict=True)
    ]


def _cheapen(x: Sequence[Expr], angles: set[Expr], following: Sequence[Expr]) -> list[Expr]:
    """Return `following` in cheaper forms. The sines of wrapped `angles` need no reduction."""
    moving = set(x)

    def rule(node: Expr, args: Sequence[Expr]) -> Expr:
        new = node.with_args(args)
        if node.op in ("sin", "cos") and args[0] in angles:
            new = Expr(f"{node.op}_of_angle", new.args)
        elif node.op == "multiply":
            new = _regrouped(new, moving)
        elif node.op == "less" and args[0].op == "constant" and args[1].op == "where":
            new = _truth_kept(new)
        elif node.op == "less_equal" and args[0] is ZERO and args[1].op == "subtract":
            new = _compared(new)
        if not moving.isdisjoint(new.args):
            moving.add(new)
        return new

    return rewrite(following, rule)


def _regrouped(product: Expr, moving: set[Expr]) -> Expr:
    """Turn (σ·x)·dW into x·(σ·dW), whose second factor the lanes share."""
    scale, rest = _moving_last(product.args, moving)
    if scale not in moving and rest in moving and rest.op == "multiply":
        factor, rest = _moving_last(rest.args, moving)
        if factor not in moving:
            return Expr("multiply", (rest, factor * scale))
    return product


def _truth_kept(comparison: Expr) -> Expr:
    """Skip a truth value's round trip through numbers, as in ½ < where(c, 1, 0).

    Events and conditions make many of those, since a traced function can return only numbers.
    """
    level, (condition, yes, no) = comparison.args[0].value, comparison.args[1].args
    are_constant = yes.op == no.op == "constant"
    is_same = are_constant and condition.op in PREDICATES and no.value <= level < yes.value
    return condition if is_same else comparison


def _compared(comparison: Expr) -> Expr:
    """Turn 0 ≤ a − b into b ≤ a, unless a fused multiply-add would have rounded otherwise."""
    a, b = comparison.args[1].args
    return comparison if "multiply" in (a.op, b.op) else Expr("less_equal", (b, a))


def _moving_last(factors: Sequence[Expr], moving: set[Expr]) -> tuple[Expr, Expr]:
    """Return two factors, exchanged if only the first involves the state."""
    a, b = factors
    return (b, a) if a in moving and b not in moving else (a, b)
