"""The loops around a step. `VectorKernel` describes the arrays that they work on.

Groups of lanes go through time in bundles that fit the first cache, with time outside and the
groups inside, so that the CPU overlaps their work. A sine of a coordinate is a long chain that the
rest of a step waits for. So it is computed early, during the step of another group.
"""

import ctypes
import functools
from collections.abc import Sequence

from rds.compiler.kernels.backend import LEAST_REMAINDER, SAFE_RANGE
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector import maths, native, single
from rds.compiler.kernels.vector.emitter import Emission, Function, Value
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, make

_POINTERS = ("parameters", "states", "noise", "counts", "record", "frames", "growth")
_INTEGERS = ("groups", "blocks", "vectors")
_ARGUMENTS = ", ".join(
    [f"ptr %{p}" for p in _POINTERS] + [f"i64 %{i}" for i in _INTEGERS] + ["double %dt"]
)
SIGNATURE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * len(_POINTERS), *[ctypes.c_int64] * len(_INTEGERS), ctypes.c_double
)
#: A bundle has at most this many lanes, and this many numbers in its states and frames.
_MAX_BUNDLE_LANES = 128
_MAX_BUNDLE_NUMBERS = 1024
#: The most functions of a coordinate that are computed early.
_MAX_EARLY = 8


def write(
    program: Program, channels: int, time: int | None, width: int, shared: bool, kind: str
) -> str:
    """Return the LLVM module that iterates `program`, on states whose numbers are of a `kind`.

    One of its `channels` may be the `time`.
    """
    f = Function(width)
    _Writer(f, program, channels, time, shared, kind).write()
    return f.module("body", _ARGUMENTS) + native.entry(_ARGUMENTS, flush=True)


def _functions_of_coordinates(program: Program) -> list[int]:
    """Return the instructions that take an elementary function of one coordinate of the state."""
    instructions = program.instructions
    coordinates = {
        index
        for index, (op, _, value) in enumerate(instructions)
        if op == "input" and value[0] == "x"
    }
    return [
        index
        for index, (op, args, _) in enumerate(instructions)
        if op in maths.ELEMENTARY | single.DEFINITIONS and args[0] in coordinates
    ]


def has_late_function(program: Program) -> bool:
    """Return whether a step has an elementary function of the state that cannot be done early."""
    early = _functions_of_coordinates(program)[:_MAX_EARLY]
    return any(
        op in maths.ELEMENTARY and "x" in program.sources[index] and index not in early
        for index, (op, _, _) in enumerate(program.instructions)
        if index in program.usual
    )


class _Writer:
    """Writes the loops over bundles, blocks of time, steps, and the groups of a bundle."""

    def __init__(
        self,
        f: Function,
        program: Program,
        channels: int,
        time: int | None,
        shared: bool,
        kind: str,
    ) -> None:
        self.f = f
        self.kind = kind
        self.program = program
        self.channels = channels
        self.time = time
        self.shared = shared
        self.size = len(program.outputs["x"])
        self.active = len(program.outputs.get("v", ()))
        lanes = min(_MAX_BUNDLE_LANES, _MAX_BUNDLE_NUMBERS // (self.size + self.active**2))
        lanes *= 2 if kind == "float" else 1
        self.bundle = 1 if f.width == 1 else max(lanes // f.width, 1)
        self.early = _functions_of_coordinates(program)[:_MAX_EARLY] if self.bundle > 1 else []
        self.scratch = f.line(
            f"alloca [{self.bundle * len(self.early) * f.width} x double], align 64"
        )
        self.lanes = "1" if shared else f.line(f"mul i64 %groups, {f.width}")

    def write(self) -> None:
        f = self.f
        places = range(len(self.program.parameters))
        p = [f.load(f.offset("%parameters", place), uniform=True) for place in places]
        outside = f.stage(self.program, p=p, dt=[Value("%dt", uniform=True)])
        bundles = f.line(f"udiv i64 {f.line(f'add i64 %groups, {self.bundle - 1}')}, {self.bundle}")
        with f.loop(bundles) as bundle:
            self.first = f.line(f"mul i64 {bundle.index}, {self.bundle}")
            left = f.line(f"sub i64 %groups, {self.first}")
            few = f.line(f"icmp slt i64 {left}, {self.bundle}")
            self.count = f.line(f"select i1 {few}, i64 {left}, i64 {self.bundle}")
            with f.loop("%blocks", [Value("%noise", "ptr", uniform=True)]) as block:
                steps = f.load(f.offset("%counts", block.index), "i64", uniform=True).name
                run = self._alone if self.bundle == 1 else self._together
                block.following = [run(outside, steps, block.values[0])]
                with f.loop(self.count) as member:
                    self._after_block(block.index, self._group(member.index))

    def _group(self, member: str) -> str:
        return self.f.line(f"add i64 {self.first}, {member}")

    def _states(self, group: str) -> str:
        return self.f.offset("%states", group, self.size * self.f.width, kind=self.kind)

    def _early_of(self, member: str) -> str:
        return self.f.offset(self.scratch, member, len(self.early) * self.f.width, kind=self.kind)

    def _frames(self, group: str) -> str:
        return self.f.offset("%frames", group, "%vectors", self.active * self.f.width)

    def _with_time(self, stage: Emission, cursor: Value) -> Emission:
        """Compute what depends on the time alone, such as a forcing, once for all the lanes."""
        if self.time is None:
            return stage
        place = self.f.offset(cursor.name, self.lanes, self.time)
        return stage.given(t=[self.f.load(place, uniform=True)])

    def _with_noise(self, stage: Emission, cursor: Value, group: str) -> Emission:
        f = self.f
        start = cursor.name if self.shared else f.offset(cursor.name, group, f.width)
        places = {c: f.offset(start, self.lanes, c) for c in self.program.reads("w")}
        return stage.given(w={c: f.load(at, uniform=self.shared) for c, at in places.items()})

    def _next(self, cursor: Value) -> Value:
        return cursor._replace(name=self.f.offset(cursor.name, self.lanes, self.channels))

    def _step(self, stage: Emission, x: list[Value], group: str) -> list[Value]:
        f = self.f
        inside = stage.given(x=x)
        if self.active:
            frames = self._frames(group)
            with f.loop("%vectors") as vector:
                place = f.offset(frames, vector.index, self.active * f.width)
                f.store_rows(place, inside.given(v=f.load_rows(place, self.active)).output("v"))
        return inside.output("x")

    def _alone(self, outside: Emission, steps: str, cursor: Value) -> Value:
        """Run one group with its state in registers, since nothing can hide a trip to memory."""
        f = self.f
        states = self._states(self.first)
        with f.loop(steps, [cursor, *f.load_rows(states, self.size, self.kind)]) as step:
            cursor, *x = step.values
            stage = self._with_noise(self._with_time(outside, cursor), cursor, self.first)
            x = self._step(stage, x, self.first)
            step.following = [self._next(cursor), *x]
        f.store_rows(states, step.values[1:])
        return step.values[0]

    def _together(self, outside: Emission, steps: str, cursor: Value) -> Value:
        """Run the groups of a bundle in turn through each step, so that their work overlaps."""
        f = self.f
        kept = len(self.early)
        with f.loop(self.count if kept else 0) as member:
            self._compute_early(member.index)
        lead = f.line(f"lshr i64 {f.line(f'add i64 {self.count}, 1')}, 1")
        with f.loop(steps, [cursor]) as step:
            (cursor,) = step.values
            stage = self._with_time(outside, cursor)
            stage = self._with_noise(stage, cursor, "") if self.shared else stage
            with f.loop(self.count) as member:
                group = self._group(member.index)
                early = f.load_rows(self._early_of(member.index), kept, self.kind)
                stage = stage if self.shared else self._with_noise(stage, cursor, group)
                stage = stage.knowing(dict(zip(self.early, early, strict=True)))
                states = self._states(group)
                x = f.load_rows(states, self.size, self.kind)
                f.store_rows(states, self._step(stage, x, group))
                if kept:
                    self._compute_early(self._member_ahead(member.index, lead))
            step.following = [self._next(cursor)]
        return step.values[0]

    def _member_ahead(self, member: str, lead: str) -> str:
        """Return the member whose turn is `lead` turns later, in this step or in the next."""
        f = self.f
        ahead = f.line(f"add i64 {member}, {lead}")
        around = f.line(f"sub i64 {ahead}, {self.count}")
        return f.line(f"select i1 {f.line(f'icmp slt i64 {around}, 0')}, i64 {ahead}, i64 {around}")

    def _compute_early(self, member: str) -> None:
        f, instructions = self.f, self.program.instructions
        states, values = self._states(self._group(member)), []
        for op, args, _ in (instructions[index] for index in self.early):
            place = f.offset(states, instructions[args[0]].value[1] * f.width, kind=self.kind)
            values.append(f.apply(op, [f.load(place, self.kind)]))
        f.store_rows(self._early_of(member), values)

    def _after_block(self, block: str, group: str) -> None:
        """Record the states and orthonormalize the frames, if the caller gave room for that."""
        f = self.f
        length, kind = self.size * f.width, self.kind
        with f.given("%record"):
            place = f.offset("%record", block, "%groups", length, kind=kind)
            place = f.offset(place, group, length, kind=kind)
            with f.loop(self.size) as row:
                state = f.load(f.offset(self._states(group), row.index, f.width, kind=kind), kind)
                f.store(f.offset(place, row.index, f.width, kind=kind), state)
        if self.active:
            with f.given("%growth"):
                growth = f.offset("%growth", group, f.line("add i64 %vectors, 1"), f.width)
                orthonormalize(f, self._frames(group), growth, "%vectors", self.active)


# QR factorisation inside a kernel: modified Gram–Schmidt, one frame in each lane.

#: A dot product longer than `_SHORT_SUM` is split, so that it does not wait on itself.
_SHORT_SUM = 8
_PARTIAL_SUMS = 4


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    sums = [ZERO] * _PARTIAL_SUMS if len(a) > _SHORT_SUM else [ZERO]
    for index, (first, second) in enumerate(zip(a, b, strict=True)):
        sums[index % len(sums)] = make("fma", first, second, sums[index % len(sums)])
    return sum(sums, ZERO)


@functools.cache
def _programs(size: int) -> tuple[Program, Program, Program]:
    """Return the programs that measure a vector, project another out of it, and normalize it."""
    v, q = graph.inputs("v", size), graph.inputs("q", size)
    sums = graph.inputs("sums", 3)
    before, total, lost = sums
    along, square = _dot(v, q), _dot(v, v)
    sound = (
        (square > before * LEAST_REMAINDER**2)
        & (square > SAFE_RANGE**-2)
        & (square < SAFE_RANGE**2)
    )
    scale = 1 / make("sqrt", square)
    rest = [make("fma", -along, b, a) for a, b in zip(v, q, strict=True)]
    counted = [total + 0.5 * make("log", square), make("where", sound, lost, 1)]
    return (
        Program.of({"v": v}, {"square": [square]}),
        Program.of({"v": v, "q": q}, {"v": rest}),
        Program.of({"v": v, "sums": sums}, {"v": [a * scale for a in v], "sums": counted}),
    )


def orthonormalize(f: Function, frames: str, growth: str, vectors: str, size: int) -> None:
    """Emit code that replaces `frames` by Q, and adds ln Rⱼⱼ to row j of `growth`.

    The last row of `growth` is set to 1 in a lane that lost accuracy: there the vectors had grown
    too parallel, too large or too small since the last time.
    """
    measure, project, normalize = _programs(size)
    flag = f.offset(growth, vectors, f.width)
    with f.loop(vectors) as column:
        place = f.offset(frames, column.index, size * f.width)
        v = f.load_rows(place, size)
        (before,) = f.run(measure, v=v)["square"]
        with f.loop(column.index, v) as earlier:
            q = f.load_rows(f.offset(frames, earlier.index, size * f.width), size)
            earlier.following = f.run(project, v=earlier.values, q=q)["v"]
        total = f.offset(growth, column.index, f.width)
        done = f.run(normalize, v=earlier.values, sums=[before, f.load(total), f.load(flag)])
        f.store_rows(place, done["v"])
        f.store(total, done["sums"][0])
        f.store(flag, done["sums"][1])
