"""The kernel that iterates a random map, and its derivative, across vector lanes.

Groups of lanes go through time in bundles that fit the first cache, with time outside and the
groups inside, so that the CPU overlaps their work. A sine of a coordinate is a long chain that the
rest of a step waits for. So it is computed early, during the step of another group.
"""

import copy
import ctypes
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.threads import cached_property
from rds._support.varied import Varied
from rds.compiler.kernels import memory
from rds.compiler.kernels.backend import LEAST_REMAINDER, SAFE_RANGE, Ensemble, Kernel, TracedStep
from rds.compiler.kernels.program import Program, for_iteration
from rds.compiler.kernels.shapes import program_of
from rds.compiler.kernels.vector import maths, native, single
from rds.compiler.kernels.vector.emitter import Emission, Function, Value
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import ZERO, Expr, make
from rds.compiler.tracing.operations import OPERATIONS, READS
from rds.compiler.tracing.whole.unroll import spread, unroll, unrolled_size
from rds.errors import TraceError

_Channel = TypeVar("_Channel", bound=Hashable)
#: A longer program has enough independent work of its own to hide a slow operation.
_SHORT_PROGRAM = 400
#: A processor with registers of so many float64 has room for two each of so many coordinates.
_WIDE_REGISTER, _FEW_COORDINATES = 8, 3

#: Time is cut into legs, each with its "dt" and with so many blocks of "counts" steps.
_POINTERS = (
    "parameters",
    "states",
    "noise",
    "dt",
    "counts",
    "record",
    "frames",
    "growth",
    "factors",
)
_INTEGERS = ("groups", "legs", "blocks", "vectors")
_ARGUMENTS = ", ".join([f"ptr %{p}" for p in _POINTERS] + [f"i64 %{i}" for i in _INTEGERS])
SIGNATURE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * len(_POINTERS), *[ctypes.c_int64] * len(_INTEGERS)
)
#: A bundle has at most this many lanes, and this many numbers in its states and frames.
_MAX_BUNDLE_LANES = 128
_MAX_BUNDLE_NUMBERS = 1024
#: The most functions of a coordinate that are computed early.
_MAX_EARLY = 8


class VectorKernel(Kernel):
    """Machine code for a step, with one state in each lane. A variant compiles on first use."""

    name = "vector"
    groups_share_work = True

    def __init__(self, step: TracedStep[_Channel]) -> None:
        following = for_iteration(step.x, step.following, step.periods)
        noise = [leaf for leaves in step.channels().values() for leaf in leaves]
        self._time = next((i for i, leaf in enumerate(noise) if leaf is step.time), None)
        self._size, self._dim = len(step.x), len(step.periods)
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*step.x, *following, step.dt, *noise])
        self._program = program_of(_step, self._graph, self._size, self._time)
        self.cost = len(self._program.instructions)
        traced = {leaf.value[1].column: leaf.value for leaf in graph.varied_in(following)}
        self.varied = max(traced, default=-1) + 1
        self._own = [traced.get(column, ("unused", 0.0)) for column in range(self.varied)]
        self._noise_names = [str(leaf.value) for leaf in noise]
        self._variants: dict[tuple[int, bool, bool], Callable[..., None]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_variants": {}}

    def in_float32(self) -> "VectorKernel":
        kernel = copy.copy(self)
        kernel.is_float32 = True
        return kernel

    def code_and_constants(self) -> object | None:
        # A jump of the drift has parameters that only the derivative reads.
        fixed = (node for node in self._graph.nodes if node[0] in ("parameter", *READS))
        values = [value[1] if op == "parameter" else value for op, _, value, _ in fixed]
        return self._program.digest, [repr(v) for v in values if not isinstance(v, Varied)]

    def width(self, count: int, vectors: int) -> int:
        if count == 1:
            return 1
        register = native.register_width() * (2 if self.is_float32 and not vectors else 1)
        return register * (self._registers(vectors) if count > 2 * register else 1)

    def _registers(self, vectors: int) -> int:
        """Return how many registers to work on at once. More hide latency, until they spill."""
        # Long chains through sines, roots and divisions need more independent work in flight.
        if vectors:
            return 2 if self._has_long_chain else 1
        if native.register_width() < _WIDE_REGISTER:
            return 4 if self._has_long_chain else 2 if self._size == 1 else 1
        if not self._is_short:
            return 1
        return 2 if self._size <= _FEW_COORDINATES or self._waits_for_a_function else 1

    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        columns = states.shape[1]
        if columns < self._size + self.varied:
            own = np.tile([value for _, value in self._own], (len(states), 1))
            states = np.hstack([states, own])
        return _Lanes(self, states, frames, width, columns)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        carried = [f"z{index}" for index in range(self._size - self._dim)]
        inputs = {"x": [*names, *carried], "w": self._noise_names, "t": ["t0"], "dt": ["dt"]}
        inputs["q"] = [name for name, _ in self._own]
        program = self._tangent_program if tangent else self._program
        return program.listing(inputs | {"v": [f"d_{name}" for name in names]})

    def variant(self, width: int, shared_noise: bool, tangent: bool) -> Callable[..., None]:
        """Return the machine code, which takes the arguments in `_ARGUMENTS` after the first."""
        key = width, shared_noise, tangent
        if key not in self._variants:
            program, kind = self._tangent_program if tangent else self._program, "double"
            if self.is_float32 and not tangent:
                program, kind = self._float32_program(), "float"
            form = len(self._noise_names), self._time, self.varied, width, shared_noise, kind
            code = native.load(("iterated", program.digest, *form), lambda: _module(program, *form))
            self._variants[key] = functools.partial(code.function(SIGNATURE), program.values())
        return self._variants[key]

    def _float32_program(self) -> Program:
        x, following, inputs = _nodes(self._graph, self._size, self._time)
        return Program.of(inputs, {"x": single.in_float32(x, following)}, is_step=True)

    @cached_property
    def _tangent_program(self) -> Program:
        return program_of(_with_derivative, self._graph, self._size, self._time, self._dim)

    @cached_property
    def _waits_for_a_function(self) -> bool:
        return has_late_function(self._program)

    @cached_property
    def _has_long_chain(self) -> bool:
        return self._program.has_slow_chain("x") and self._is_short

    @property
    def _is_short(self) -> bool:
        return len(self._program.usual) < _SHORT_PROGRAM


def _nodes(
    flat: graph.FlatGraph, size: int, time: int | None
) -> tuple[list[Expr], list[Expr], dict[str, Sequence[Expr]]]:
    """Return the `size` coordinates before a step and after it, and the groups of its inputs.

    The `time` keeps its place in the noise, but counts as "t".
    """
    nodes = graph.unflatten(flat)
    x, following, (dt, *noise) = nodes[:size], nodes[size : 2 * size], nodes[2 * size :]
    clock = [] if time is None else [noise[time]]
    return x, following, {"x": x, "w": noise, "t": clock, "dt": [dt], "q": []}


def _step(flat: graph.FlatGraph, size: int, time: int | None) -> Program:
    _, following, inputs = _nodes(flat, size, time)
    return Program.of(inputs, {"x": following}, is_step=True)


def _with_derivative(flat: graph.FlatGraph, size: int, time: int | None, dim: int) -> Program:
    """Return the step, with the derivative of its first `dim` coordinates along ``"v"``."""
    x, following, inputs = _nodes(flat, size, time)
    v = graph.inputs("v", dim)
    moved = differentiate(following[:dim], dict(zip(x[:dim], v, strict=True)))
    return Program.of({**inputs, "v": v}, {"x": following, "v": moved}, is_step=True)


class _Lanes(Ensemble):
    """Arrays of shape (groups, ..., width), which the machine code changes in place.

    So many `columns` of the states were given, and come back.
    """

    def __init__(
        self, kernel: VectorKernel, states: Array, frames: Array, width: int, columns: int
    ) -> None:
        self._kernel, self._count, self._width, self._columns = kernel, len(states), width, columns
        if kernel.is_float32 and not frames.size:
            with np.errstate(over="ignore"):
                states = states.astype(np.float32)
        self._states = memory.pack(states, width)
        self._frames = memory.pack(frames, width) if frames.size else frames
        self._vectors = frames.shape[1]
        #: ln Rⱼⱼ for each vector, and a last row that is 1 in a lane that lost accuracy.
        self._growth: Array | None = None
        self.lanes = len(self._states) * width

    def advance(self, noise: Array, dt: float) -> None:
        self._call(noise, dt, _one_block(len(noise)))

    def record(self, noise: Array, dt: float | Array, counts: Indices) -> Array:
        record = np.empty((len(counts), *self._states.shape), self._states.dtype)
        self._call(noise, dt, counts, record=memory.address(record))
        return self._by_rows(record)[..., : self._columns]

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        self._call(noise, dt, counts, growth=self._room_for_growth())

    def record_factors(
        self, noise: Array, dt: float | Array, counts: Indices
    ) -> tuple[Array, Array, Array]:
        groups, vectors, dim, width = self._frames.shape
        record = np.empty((len(counts), *self._states.shape))
        factors = np.zeros((len(counts), groups, vectors, dim + vectors, width))
        address = memory.address
        self._call(noise, dt, counts, address(record), self._room_for_growth(), address(factors))
        rows = self._by_rows(factors)
        return self._by_rows(record)[..., : self._columns], rows[..., :dim], rows[..., dim:].mT

    def states(self) -> Array:
        states = memory.unpack(self._states[:, : self._columns], self._count)
        return states.astype(np.float64, copy=False)

    def frames(self) -> Array:
        return memory.unpack(self._frames, self._count) if self._vectors else self._frames

    def growth(self) -> Array:
        if self._growth is None:
            return np.zeros((self._count, self._vectors))
        rows = memory.unpack(self._growth, self._count)
        self._growth.fill(0)
        return np.where(rows[:, -1:], np.nan, rows[:, :-1])

    def _room_for_growth(self) -> int:
        if self._growth is None:
            self._growth = memory.aligned(len(self._states), self._vectors + 1, self._width)
        return memory.address(self._growth)

    def _by_rows(self, record: Array) -> Array:
        """Return a `record` of shape (blocks, groups, ..., width) as (blocks, states, ...)."""
        blocks, groups, *shape, width = record.shape
        lanes = record.reshape(blocks, groups, -1, width).mT
        return lanes.reshape(blocks, self.lanes, *shape)[:, : self._count]

    def _call(
        self,
        noise: Array,
        dt: float | Array,
        counts: Indices,
        record: int = 0,
        growth: int = 0,
        factors: int = 0,
    ) -> None:
        code = self._kernel.variant(self._width, noise.shape[2] == 1, self._vectors > 0)
        address, groups, vectors = memory.address, len(self._states), self._vectors
        states, frames = address(self._states), address(self._frames) if vectors else 0
        if isinstance(dt, np.ndarray):
            lengths, legs, blocks = dt, len(counts), 1
        else:
            lengths, legs, blocks = _one_leg(dt), 1, len(counts)
        arrays = states, address(noise), address(lengths), address(counts)
        code(*arrays, record, frames, growth, factors, groups, legs, blocks, vectors)


@functools.lru_cache(maxsize=16)
def _one_block(steps: int) -> Indices:
    return np.array([steps], dtype=np.int64)


@functools.lru_cache(maxsize=16)
def _one_leg(dt: float) -> Array:
    return np.array([dt], dtype=np.float64)


def unrolled(step: TracedStep[_Channel]) -> TracedStep[_Channel]:
    """Return `step` with a node for each number, or refuse at once if that would be too many."""
    if (size := unrolled_size(step.following)) > graph.MAX_OPERATIONS:
        raise TraceError(
            f"One step takes {size:,} operations, and the vector back end compiles at most "
            f"{graph.MAX_OPERATIONS:,}. Use backend='numba'."
        )
    leaves = [*step.x, *(leaf for group in step.noise.values() for leaf in group)]
    entries = {leaf: graph.inputs(str(leaf.value), leaf.length) for leaf in leaves}

    def joined(group: Sequence[Expr]) -> list[Expr]:
        return [entry for leaf in group for entry in entries[leaf]]

    pairs = zip(unroll(step.following, entries), step.x, strict=True)
    following = [node for nodes, leaf in pairs for node in spread(nodes, leaf.length)]
    noise = {channel: joined(group) for channel, group in step.noise.items()}
    time = None if step.time is None else entries[step.time][0]
    return TracedStep(joined(step.x), following, step.periods, noise, step.dt, time)


def _module(
    program: Program,
    channels: int,
    time: int | None,
    varied: int,
    width: int,
    shared: bool,
    kind: str,
) -> str:
    """Return the LLVM module that iterates `program`, on states whose numbers are of a `kind`.

    One of its `channels` may be the `time`. So many `varied` parameters follow each state.
    """
    f = Function(width)
    _Writer(f, program, channels, time, varied, shared, kind).write()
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


def _slow_functions_of_varied(program: Program) -> list[int]:
    """Return the slow instructions that differ from lane to lane, but not from step to step."""
    return [
        index
        for index, (op, _, _) in enumerate(program.instructions)
        if index in program.usual and op in OPERATIONS and OPERATIONS[op].is_slow
        if program.sources[index] - {"p", "dt"} == {"q"}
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
    """Writes the loops over legs, bundles, blocks of time, steps, and the groups of a bundle."""

    def __init__(
        self,
        f: Function,
        program: Program,
        channels: int,
        time: int | None,
        varied: int,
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
        self.varied = varied
        self.active = len(program.outputs.get("v", ()))
        lanes = min(_MAX_BUNDLE_LANES, _MAX_BUNDLE_NUMBERS // (self.size + varied + self.active**2))
        lanes *= 2 if kind == "float" else 1
        self.bundle = 1 if f.width == 1 else max(lanes // f.width, 1)
        self.early = _functions_of_coordinates(program)[:_MAX_EARLY] if self.bundle > 1 else []
        self.scratch = f.line(
            f"alloca [{self.bundle * len(self.early) * f.width} x double], align 64"
        )
        self.derived = _slow_functions_of_varied(program) if self.bundle > 1 else []
        self.derived_values = f.line(
            f"alloca [{self.bundle * len(self.derived) * f.width} x double], align 64"
        )
        self.lanes = "1" if shared else f.line(f"mul i64 %groups, {f.width}")

    def write(self) -> None:
        f = self.f
        places = range(len(self.program.parameters))
        p = [f.load(f.offset("%parameters", place), uniform=True) for place in places]
        with f.loop("%legs", [Value("%noise", "ptr", uniform=True)]) as leg:
            dt = f.load(f.offset("%dt", leg.index), uniform=True)
            outside = f.stage(self.program, p=p, dt=[dt])
            leg.following = [
                self._leg(outside, f.line(f"mul i64 {leg.index}, %blocks"), *leg.values)
            ]

    def _leg(self, outside: Emission, first_block: str, cursor: Value) -> Value:
        """Take each bundle through the blocks of a leg, and return the end of their noise."""
        f = self.f
        bundles = f.line(f"udiv i64 {f.line(f'add i64 %groups, {self.bundle - 1}')}, {self.bundle}")
        with f.loop(bundles, [cursor]) as bundle:
            self.first = f.line(f"mul i64 {bundle.index}, {self.bundle}")
            left = f.line(f"sub i64 %groups, {self.first}")
            few = f.line(f"icmp slt i64 {left}, {self.bundle}")
            self.count = f.line(f"select i1 {few}, i64 {left}, i64 {self.bundle}")
            with f.loop(self.count if self.derived else 0) as member:
                stage = outside.given(q=self._varied_of(self._group(member.index)))
                f.store_rows(self._derived_of(member.index), stage.computed(self.derived))
            with f.loop("%blocks", [cursor]) as block:
                index = f.line(f"add i64 {first_block}, {block.index}")
                steps = f.load(f.offset("%counts", index), "i64", uniform=True).name
                run = self._alone if self.bundle == 1 else self._together
                block.following = [run(outside, steps, block.values[0])]
                with f.loop(self.count) as member:
                    self._after_block(index, self._group(member.index))
            bundle.following = block.values
        return bundle.values[0]

    def _group(self, member: str) -> str:
        return self.f.line(f"add i64 {self.first}, {member}")

    def _states(self, group: str) -> str:
        length = (self.size + self.varied) * self.f.width
        return self.f.offset("%states", group, length, kind=self.kind)

    def _varied_of(self, group: str) -> list[Value]:
        place = self.f.offset(self._states(group), self.size * self.f.width)
        return self.f.load_rows(place, self.varied)

    def _derived_of(self, member: str) -> str:
        return self.f.offset(self.derived_values, member, len(self.derived) * self.f.width)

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
        states, outside = self._states(self.first), outside.given(q=self._varied_of(self.first))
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
                derived = f.load_rows(self._derived_of(member.index), len(self.derived))
                known = zip([*self.early, *self.derived], [*early, *derived], strict=True)
                stage = stage.knowing(dict(known)).given(q=self._varied_of(group))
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
        length, kind = (self.size + self.varied) * f.width, self.kind
        with f.given("%record"):
            place = f.offset("%record", block, "%groups", length, kind=kind)
            place = f.offset(place, group, length, kind=kind)
            with f.loop(self.size + self.varied) as row:
                state = f.load(f.offset(self._states(group), row.index, f.width, kind=kind), kind)
                f.store(f.offset(place, row.index, f.width, kind=kind), state)
        if self.active:
            with f.given("%growth"):
                growth = f.offset("%growth", group, f.line("add i64 %vectors, 1"), f.width)
                entry = f.line(f"add i64 {f.line(f'mul i64 {block}, %groups')}, {group}")
                orthonormalize(f, self._frames(group), growth, entry, self.active)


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
    length = make("sqrt", square)
    scale = 1 / length
    rest = [make("fma", -along, b, a) for a, b in zip(v, q, strict=True)]
    counted = [total + 0.5 * make("log", square), make("where", sound, lost, 1)]
    return (
        Program.of({"v": v}, {"square": [square]}),
        Program.of({"v": v, "q": q}, {"v": rest, "r": [along]}),
        Program.of(
            {"v": v, "sums": sums}, {"v": [a * scale for a in v], "sums": counted, "r": [length]}
        ),
    )


def orthonormalize(f: Function, frames: str, growth: str, entry: str, size: int) -> None:
    """Emit code that replaces `frames` by Q, and adds ln Rⱼⱼ to row j of `growth`.

    The last row of `growth` is set to 1 in a lane that lost accuracy: there the vectors had grown
    too parallel, too large or too small since the last time. If there is room for the factors, this
    `entry` of them gets a row for each vector: that of Q, and then its column of R.
    """
    measure, project, normalize = _programs(size)
    flag = f.offset(growth, "%vectors", f.width)
    with f.loop("%vectors") as column:
        place = f.offset(frames, column.index, size * f.width)
        v = f.load_rows(place, size)
        row = f.line(f"add i64 {f.line(f'mul i64 {entry}, %vectors')}, {column.index}")
        kept = f.offset("%factors", row, f.line(f"add i64 %vectors, {size}"), f.width)
        triangle = f.offset(kept, size * f.width)
        (before,) = f.run(measure, v=v)["square"]
        with f.loop(column.index, v) as earlier:
            q = f.load_rows(f.offset(frames, earlier.index, size * f.width), size)
            projected = f.run(project, v=earlier.values, q=q)
            earlier.following = projected["v"]
            with f.given("%factors"):
                f.store_rows(f.offset(triangle, earlier.index, f.width), projected["r"])
        total = f.offset(growth, column.index, f.width)
        done = f.run(normalize, v=earlier.values, sums=[before, f.load(total), f.load(flag)])
        f.store_rows(place, done["v"])
        f.store(total, done["sums"][0])
        f.store(flag, done["sums"][1])
        with f.given("%factors"):
            f.store_rows(kept, done["v"])
            f.store_rows(f.offset(triangle, column.index, f.width), done["r"])
