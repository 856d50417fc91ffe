"""Write programs as LLVM code on explicit vectors.

Every value is a vector of `width` lanes, so nothing rests on an auto-vectoriser, and no
fast-math flag is set, so a lane's bits do not depend on the width. A width of several registers
interleaves independent chains of arithmetic, which hides their latency.
"""

import contextlib
import functools
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs

from rds.compiler.kernels.program import Instruction, Program
from rds.compiler.kernels.vector import maths, single
from rds.compiler.kernels.vector.maths import ACROSS_LANES
from rds.compiler.tracing import graph
from rds.compiler.tracing.operations import OPERATIONS, code_of

#: The most arguments that a function of the C library takes.
_MAX_LIBRARY_ARITY = max(entry.arity for entry in OPERATIONS.values() if entry.code.library)
#: The instruction and the kind of the result, for each conversion.
_CONVERSIONS = {single.NARROW: ("fptrunc", "float"), single.WIDEN: ("fpext", "double")}
#: What the name of an intrinsic calls each kind of number.
_SUFFIXES = {"double": "f64", "float": "f32"}


class Value(NamedTuple):
    """An LLVM value. If `uniform`, it is one scalar that stands for every lane."""

    name: str
    kind: str = "double"
    uniform: bool = False
    #: The name of the vector of such a scalar, if that has been made.
    vector: str = ""


@attrs.define
class Loop:
    """A loop's counter, and the values that it carries. Its body sets `following`."""

    index: str
    values: list[Value]
    following: list[Value]
    again: str = "true"


def arity_of(op: str) -> int:
    """Return how many arguments an instruction takes. A record's address is one of them."""
    if op in single.DEFINITIONS:
        return 1
    return 2 if op in maths.READINGS else OPERATIONS[op].arity


@functools.cache
def _definition(op: str) -> Program | None:
    """Return the program that computes `op` from simpler operations, if it is built that way."""
    own = maths.READINGS | single.DEFINITIONS | ACROSS_LANES
    formula = own.get(op) or code_of(op).definition
    if formula is None:
        return None
    leaves = graph.inputs("x", arity_of(op))
    return Program.of({"x": leaves}, {"y": [graph.as_expr(formula(*leaves))]})


def _word(unsigned: int) -> Value:
    """Return a literal word, which LLVM spells as a signed integer."""
    signed = unsigned - 2**64 if unsigned >= 2**63 else unsigned
    return Value(str(signed), "i64", uniform=True)


def constant(number: float) -> Value:
    """Return a literal float."""
    return Value("0x" + struct.pack(">d", number).hex(), uniform=True)


class Function:
    """One LLVM function under construction."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._lines = [f"%spill = alloca [{_MAX_LIBRARY_ARITY * width} x double], align 64"]
        self._declared: set[str] = set()
        self._count = 0
        self._block = "entry"

    def module(self, name: str, arguments: str, *, inline: bool = False) -> str:
        """Return the finished function, with the declarations that it needs.

        If it is to be `inline`, several modules that are linked may each have a copy.
        """
        linkage, inlining = ("weak_odr ", "alwaysinline") if inline else ("", "noinline")
        return "\n".join(
            [
                *sorted(self._declared),
                f"define {linkage}void @{name}({arguments}) {inlining} nounwind {{\nentry:",
                *self._lines,
                'ret void\n}\n!0 = !{!"branch_weights", i32 1, i32 1000000}',
            ]
        )

    # Integers and memory.

    def line(self, text: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = self._fresh("%v")
        self._lines.append(f"{name} = {text}")
        return name

    def offset(self, pointer: str, *factors: str | int, kind: str = "double") -> str:
        """Return `pointer` moved on by the product of `factors` numbers of a `kind`."""
        count = functools.reduce(lambda a, b: self.line(f"mul i64 {a}, {b}"), factors)
        return self.line(f"getelementptr {kind}, ptr {pointer}, i64 {count}")

    def load(self, pointer: str, kind: str = "double", *, uniform: bool = False) -> Value:
        """Read a vector, or one scalar for all lanes."""
        name = self.line(f"load {self._type(kind, uniform)}, ptr {pointer}, align 4")
        return Value(name, kind, uniform)

    def store(self, pointer: str, value: Value) -> None:
        """Write a vector."""
        self._lines.append(f"store {self._typed(value)}, ptr {pointer}, align 4")

    def load_rows(self, pointer: str, count: int, kind: str = "double") -> list[Value]:
        """Read `count` consecutive vectors."""
        places = (self.offset(pointer, row * self.width, kind=kind) for row in range(count))
        return [self.load(place, kind) for place in places]

    def store_rows(self, pointer: str, values: Iterable[Value]) -> None:
        """Write consecutive vectors."""
        for row, value in enumerate(values):
            self.store(self.offset(pointer, row * self.width, kind=value.kind), value)

    # Control flow.

    @contextlib.contextmanager
    def loop(self, count: str | int, initial: Sequence[Value] = ()) -> Iterator[Loop]:
        """Repeat the body `count` times, or until it sets `again` to a false value."""
        starts = [self.spread(value) for value in initial]
        head, body, after = (self._fresh(name) for name in ("head", "body", "after"))
        before = self._block
        index, again = self._fresh("%i"), self._fresh("%again")
        carried = [value._replace(name=self._fresh("%c")) for value in starts]
        self._jump(f"label %{head}", head)
        place = len(self._lines)
        below = self.line(f"icmp slt i64 {index}, {count}")
        proceed = self.line(f"and i1 {below}, {again}")
        self._jump(f"i1 {proceed}, label %{body}, label %{after}", body)
        loop = Loop(index, carried, carried)
        yield loop
        ends = [self.spread(value) for value in loop.following]
        phis = [(index, "i64", "0", self.line(f"add i64 {index}, 1"))]
        phis += [(again, "i1", "true", loop.again)]
        phis += [
            (value.name, self._type(value.kind, value.uniform), start.name, end.name)
            for value, start, end in zip(carried, starts, ends, strict=True)
        ]
        self._lines[place:place] = [
            f"{name} = phi {kind} [{start}, %{before}], [{end}, %{self._block}]"
            for name, kind, start, end in phis
        ]
        self._jump(f"label %{head}", after)

    @contextlib.contextmanager
    def given(self, pointer: str) -> Iterator[None]:
        """Run the body unless `pointer` is null."""
        body, after = self._fresh("given"), self._fresh("after")
        present = self.line(f"icmp ne ptr {pointer}, null")
        self._jump(f"i1 {present}, label %{body}, label %{after}", body)
        yield
        self._jump(f"label %{after}", after)

    def _fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def _jump(self, branch: str, block: str) -> None:
        self._lines += [f"br {branch}", f"{block}:"]
        self._block = block

    # Arithmetic.

    def stage(
        self, program: Program, **inputs: "Sequence[Value] | Mapping[int, Value]"
    ) -> "Emission":
        """Emit the part of `program` that needs only `inputs`."""
        return Emission(self, program).given(**inputs)

    def run(self, program: Program, **inputs: Sequence[Value]) -> dict[str, list[Value]]:
        """Emit all of `program`, and return its outputs."""
        stage = self.stage(program, **inputs)
        return {group: stage.output(group) for group in program.outputs}

    def apply(self, op: str, args: Sequence[Value]) -> Value:
        """Emit one operation. It stays scalar if all its arguments are."""
        if op == "fetch":
            return self._fetch(*args)
        if op in _CONVERSIONS:
            return self._converted(*_CONVERSIONS[op], *args)
        if (definition := _definition(op)) is not None:
            return self.run(definition, x=args)["y"][0]
        code = code_of(op)
        if code.library and not code.instruction and not code.intrinsic:
            return self._each_lane(code.library, args)
        if op == "logical_not":
            # LLVM has no negation, only an exclusive or with true.
            args = [*args, Value("true", "i1", uniform=True)]
        uniform = all(arg.uniform for arg in args)
        if not uniform:
            args = [self.spread(arg) for arg in args]
        if code.instruction:
            return self._instruction(code.instruction, args, uniform)
        kind = args[0].kind
        suffix = ("" if uniform or self.width == 1 else f"v{self.width}") + _SUFFIXES[kind]
        call = self._call(f"llvm.{code.intrinsic}.{suffix}", self._type(kind, uniform), args)
        return Value(self.line(call), kind, uniform)

    def _converted(self, instruction: str, kind: str, value: Value) -> Value:
        before, after = (self._type(each, value.uniform) for each in (value.kind, kind))
        name = self.line(f"{instruction} {before} {value.name} to {after}")
        return Value(name, kind, value.uniform)

    def _fetch(self, address: Value) -> Value:
        """Read the number at each lane's address."""
        if address.uniform or self.width == 1:
            number = self.load(self.line(f"inttoptr i64 {address.name} to ptr"), uniform=True)
            return Value(number.name, uniform=address.uniform)
        vector = "poison"
        for lane in range(self.width):
            word = self.line(f"extractelement {self._typed(address)}, i32 {lane}")
            number = self._fetch(Value(word, "i64", uniform=True))
            vector = self.line(
                f"insertelement {self._type('double')} {vector}, double {number.name}, i32 {lane}"
            )
        return Value(vector)

    def _instruction(self, name: str, args: Sequence[Value], uniform: bool) -> Value:
        typed = [f"{self._type(arg.kind, uniform)} {arg.name}" for arg in args]
        kind = "i1" if name.startswith("fcmp") else args[-1].kind
        if name == "bitcast":
            kind = "i64" if kind == "double" else "double"
            operands = f"{typed[0]} to {self._type(kind, uniform)}"
        elif name == "select":
            operands = ", ".join(typed)
        else:
            operands = ", ".join([typed[0], *(arg.name for arg in args[1:])])
        return Value(self.line(f"{name} {operands}"), kind, uniform)

    def any_lane(self, mask: Value) -> str:
        """Return whether `mask` is true in some lane."""
        if mask.uniform or self.width == 1:
            return mask.name
        packed = self.line(f"bitcast {self._typed(mask)} to i{self.width}")
        return self.line(f"icmp ne i{self.width} {packed}, 0")

    def _type(self, kind: str, uniform: bool = False) -> str:
        return kind if uniform or self.width == 1 else f"<{self.width} x {kind}>"

    def _typed(self, value: Value) -> str:
        return f"{self._type(value.kind)} {self.spread(value).name}"

    def spread(self, value: Value) -> Value:
        """Return `value` as a vector, with a copy in each lane if it is a scalar."""
        if value.kind == "ptr":
            return value
        if not value.uniform or self.width == 1:
            return Value(value.name, value.kind)
        if not value.name.startswith("%"):
            return Value(f"splat ({value.kind} {value.name})", value.kind)
        if value.vector:
            return Value(value.vector, value.kind)
        vector, zeros = self._type(value.kind), f"{self._type('i32')} zeroinitializer"
        first = self.line(f"insertelement {vector} poison, {value.kind} {value.name}, i32 0")
        return Value(
            self.line(f"shufflevector {vector} {first}, {vector} poison, {zeros}"), value.kind
        )

    def with_vector(self, value: Value) -> Value:
        """Make the vector of a scalar now. LLVM would not always move that out of a loop."""
        if value.uniform and value.kind in _SUFFIXES:
            return value._replace(vector=self.spread(value).name)
        return value

    def _call(self, name: str, kind: str, args: Sequence[Value]) -> str:
        declaration = f"declare {kind} @{name}({', '.join([kind] * len(args))})"
        self._declared.add(maths.SEARCH if name == "rds_search" else declaration)
        return f"call {kind} @{name}({', '.join(f'{kind} {arg.name}' for arg in args)})"

    def _each_lane(self, name: str, args: Sequence[Value]) -> Value:
        """Call the C library's function `name`, one lane at a time."""
        if all(arg.uniform for arg in args):
            return Value(self.line(self._call(name, "double", args)), uniform=True)
        self.store_rows("%spill", args)
        with self.loop(self.width) as lane:
            place = self.offset("%spill", lane.index)
            rows = range(len(args))
            scalars = [self.load(self.offset(place, i * self.width), uniform=True) for i in rows]
            self._lines.append(f"store double {self._each_lane(name, scalars).name}, ptr {place}")
        return self.load("%spill")

    def mend_lanes(self, mask: Value, name: str, args: Sequence[Value], usual: Value) -> Value:
        """Return `usual`, but the C library's `name` of `args` in the rare lanes of `mask`."""
        return self.branch(mask, lambda: [self._each_lane(name, args)], [usual])[0]

    def branch(
        self,
        mask: Value,
        emit: Callable[[], Sequence[Value]],
        usual: Sequence[Value],
        *,
        is_rare: bool = True,
    ) -> list[Value]:
        """Return `usual`, but in the lanes of `mask` what `emit` does, in a branch of its own."""
        taken, after = self._fresh("taken"), self._fresh("after")
        needed, weights = self.any_lane(mask), ", !prof !0" if is_rare else ""
        before = self._block
        self._jump(f"i1 {needed}, label %{taken}, label %{after}{weights}", taken)
        mended = [self.apply("where", [mask, a, b]) for a, b in zip(emit(), usual, strict=True)]
        last = self._block
        self._jump(f"label %{after}", after)
        merged = []
        for old, new in zip(usual, mended, strict=True):
            kind = self._type(old.kind, old.uniform)
            name = self.line(f"phi {kind} [{old.name}, %{before}], [{new.name}, %{last}]")
            merged.append(Value(name, old.kind, old.uniform))
        return merged


@attrs.frozen
class Emission:
    """A program of which the part that needs only the inputs given so far has been emitted."""

    function: Function
    program: Program
    inputs: Mapping[str, Sequence[Value] | Mapping[int, Value]] = attrs.field(factory=dict)
    values: dict[int | tuple[int, int], Value] = attrs.field(factory=dict)

    def given(self, **inputs: Sequence[Value] | Mapping[int, Value]) -> "Emission":
        """Emit, here, everything that these further inputs make computable."""
        stage = Emission(self.function, self.program, {**self.inputs, **inputs}, dict(self.values))
        ready = [*filter(stage.is_computable, sorted(self.program.usual))]
        stage.emit(ready)
        for index in ready:
            if index not in self.values:
                stage.values[index] = self.function.with_vector(stage.values[index])
        return stage

    def knowing(self, values: Mapping[int, Value]) -> "Emission":
        """Take the results of some instructions as computed elsewhere."""
        return attrs.evolve(self, values=self.values | dict(values.items()))

    def output(self, group: str) -> list[Value]:
        """Return a group of outputs."""
        return [self.values[index] for index in self.program.outputs[group]]

    def emit(self, indices: Iterable[int]) -> None:
        """Emit the instructions with these indices, unless that has been done."""
        for index in indices:
            if index not in self.values:
                self.values[index] = self._value(index, self.program.instructions[index])

    def computed(self, indices: Sequence[int]) -> list[Value]:
        """Emit the instructions at `indices` with all that they need, and return their values."""
        self.emit(self._missing(indices))
        return [self.values[index] for index in indices]

    def is_computable(self, index: int) -> bool:
        """Return whether all the inputs that an instruction needs have been given."""
        return self.program.sources[index] <= self.inputs.keys()

    def _missing(self, indices: Iterable[int]) -> list[int]:
        """Return the instructions that those at `indices` still need, and themselves, in order."""
        needed: set[int] = set()
        stack = list(indices)
        while stack:
            if (node := stack.pop()) not in needed and node not in self.values:
                needed.add(node)
                stack += self.program.instructions[node].args
        return sorted(needed)

    def _branch_group(self, index: int, condition: int) -> list[int]:
        """Return the choice at `index`, and those with its `condition` that wait for no other."""
        group: list[int] = []
        # The choices that are still to be emitted, and all that needs one of them.
        pending: set[int] = set()
        for other, (op, args, _) in enumerate(self.program.instructions):
            if other in self.values:
                continue
            is_choice, waits = op == "rarely", not pending.isdisjoint(args)
            if is_choice or waits:
                pending.add(other)
            is_ready = other == index or not waits
            if is_choice and args[0] == condition and is_ready and self.is_computable(other):
                group.append(other)
        return group

    def _rarely(self, index: int, condition: int) -> Value:
        """Emit one branch for the choice at `index` and all that can share it."""
        f, instructions = self.function, self.program.instructions
        group = self._branch_group(index, condition)
        _, rare, usual = zip(*(instructions[each].args for each in group), strict=True)
        self.emit(filter(self.is_computable, self._missing(usual)))

        def emit_rare() -> list[Value]:
            branch = self.knowing({})
            branch.emit(filter(self.is_computable, self._missing(rare)))
            return [branch.values[each] for each in rare]

        merged = f.branch(
            self.values[condition], emit_rare, [f.spread(self.values[each]) for each in usual]
        )
        self.values.update(zip(group, merged, strict=True))
        return self.values[index]

    def _value(self, index: int, instruction: Instruction) -> Value:
        op, args, value = instruction
        if op == "input":
            return self.inputs[value[0]][value[1]]
        if op == "constant":
            return constant(float(value))
        if op == "word":
            return _word(value)
        if op == "loop":
            return self._iterate(index, args, value)
        if op == "rarely":
            return self._rarely(index, args[0])
        if op == "result":
            return self.values[args[0], value]
        operands = [self.values[arg] for arg in args]
        if op == "rare":
            mask, *arguments, usual = operands
            return self.function.mend_lanes(mask, value, arguments, usual)
        return self.function.apply(op, operands)

    def _iterate(self, index: int, args: Sequence[int], most: int) -> Value:
        """Emit `graph.iterate`. A lane that is done stands still, whatever the others need."""
        f = self.function
        size = len(args) // 3
        unknowns, guesses, updates = (args[i * size : (i + 1) * size] for i in range(3))
        with f.loop(most, [self.values[guess] for guess in guesses]) as loop:
            body = self.knowing(dict(zip(unknowns, loop.values, strict=True)))
            (is_done,) = body.computed(args[-1:])
            goes_on = f.apply("logical_not", [is_done])
            update = functools.partial(body.computed, updates)
            loop.following = f.branch(goes_on, update, loop.values, is_rare=False)
            loop.again = f.any_lane(goes_on)
        self.values.update({(index, place): value for place, value in enumerate(loop.values)})
        return loop.values[0]
