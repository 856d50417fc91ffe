"""The kernel that iterates a random map, and its derivative, across vector lanes."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.threads import cached_property
from rds.compiler.kernels import memory
from rds.compiler.kernels.backend import Ensemble, Kernel, TracedStep
from rds.compiler.kernels.program import Program, for_iteration
from rds.compiler.kernels.vector import loops, native, single
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.whole.unroll import spread, unroll, unrolled_size
from rds.errors import TraceError

_Channel = TypeVar("_Channel", bound=Hashable)
#: A longer program has enough independent work of its own to hide a slow operation.
_SHORT_PROGRAM = 400
#: A processor with registers of so many float64 has room for two each of so many coordinates.
_WIDE_REGISTER, _FEW_COORDINATES = 8, 3


class VectorKernel(Kernel):
    """Machine code for a step, with one state in each lane. A variant compiles on first use."""

    name = "vector"
    groups_share_work = True

    def __init__(self, step: TracedStep[_Channel]) -> None:
        following = for_iteration(step.x, step.following, step.periods)
        noise = [leaf for leaves in step.channels().values() for leaf in leaves]
        self._time = next((i for i, leaf in enumerate(noise) if leaf is step.time), None)
        inputs = self._inputs(step.x, noise, step.dt)
        self._program = Program.of(inputs, {"x": following}, is_step=True)
        self.cost = len(self._program.instructions)
        self._size, self._dim = len(step.x), len(step.periods)
        self._noise_names = [str(leaf.value) for leaf in noise]
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*step.x, *following, step.dt, *noise])
        self._variants: dict[tuple[int, bool, bool], Callable[..., None]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_variants": {}}

    def in_float32(self) -> "VectorKernel":
        kernel = copy.copy(self)
        kernel.is_float32 = True
        return kernel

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
        return _Lanes(self, states, frames, width)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        carried = [f"z{index}" for index in range(self._size - self._dim)]
        inputs = {"x": [*names, *carried], "w": self._noise_names, "t": ["t0"], "dt": ["dt"]}
        program = self._tangent_program if tangent else self._program
        return program.listing(inputs | {"v": [f"d_{name}" for name in names]})

    def variant(self, width: int, shared_noise: bool, tangent: bool) -> Callable[..., None]:
        """Return the machine code, which takes the arguments of `loops` after the parameters."""
        key = width, shared_noise, tangent
        if key not in self._variants:
            program, kind = self._tangent_program if tangent else self._program, "double"
            if self.is_float32 and not tangent:
                program, kind = self._float32_program(), "float"
            form = len(self._noise_names), self._time, width, shared_noise, kind
            code = native.load(
                ("iterated", program.digest, *form), lambda: loops.write(program, *form)
            )
            self._variants[key] = functools.partial(
                code.function(loops.SIGNATURE), program.values()
            )
        return self._variants[key]

    def _inputs(
        self, x: Sequence[Expr], noise: Sequence[Expr], dt: Expr
    ) -> dict[str, Sequence[Expr]]:
        """Return the groups of inputs. The time keeps its place in the noise, but counts as "t"."""
        time = [] if self._time is None else [noise[self._time]]
        return {"x": x, "w": noise, "t": time, "dt": [dt]}

    def _nodes(self) -> tuple[list[Expr], list[Expr], dict[str, Sequence[Expr]]]:
        """Return the coordinates before the step and after it, and the groups of inputs."""
        nodes, size = graph.unflatten(self._graph), self._size
        dt, *noise = nodes[2 * size :]
        return nodes[:size], nodes[size : 2 * size], self._inputs(nodes[:size], noise, dt)

    def _float32_program(self) -> Program:
        x, following, inputs = self._nodes()
        return Program.of(inputs, {"x": single.in_float32(x, following)}, is_step=True)

    @cached_property
    def _tangent_program(self) -> Program:
        """The step together with its derivative in the direction ``"v"``."""
        x, following, inputs = self._nodes()
        v = graph.inputs("v", self._dim)
        moved = differentiate(following[: self._dim], dict(zip(x[: self._dim], v, strict=True)))
        return Program.of({**inputs, "v": v}, {"x": following, "v": moved}, is_step=True)

    @cached_property
    def _waits_for_a_function(self) -> bool:
        return loops.has_late_function(self._program)

    @cached_property
    def _has_long_chain(self) -> bool:
        return self._program.has_slow_chain("x") and self._is_short

    @property
    def _is_short(self) -> bool:
        return len(self._program.usual) < _SHORT_PROGRAM


class _Lanes(Ensemble):
    """Arrays of shape (groups, ..., width), which the machine code changes in place."""

    def __init__(self, kernel: VectorKernel, states: Array, frames: Array, width: int) -> None:
        self._kernel, self._count, self._width = kernel, len(states), width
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

    def record(self, noise: Array, dt: float, counts: Indices) -> Array:
        record = np.empty((len(counts), *self._states.shape), self._states.dtype)
        self._call(noise, dt, counts, record=memory.address(record))
        return record.mT.reshape(len(counts), self.lanes, -1)[:, : self._count]

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        if self._growth is None:
            self._growth = memory.aligned(len(self._states), self._vectors + 1, self._width)
        self._call(noise, dt, counts, growth=memory.address(self._growth))

    def is_finite(self) -> bool:
        return checks.all_finite(self._states)

    def states(self) -> Array:
        return memory.unpack(self._states, self._count).astype(np.float64, copy=False)

    def frames(self) -> Array:
        return memory.unpack(self._frames, self._count) if self._vectors else self._frames

    def growth(self) -> Array:
        if self._growth is None:
            return np.zeros((self._count, self._vectors))
        rows = memory.unpack(self._growth, self._count)
        return np.where(rows[:, -1:], np.nan, rows[:, :-1])

    def _call(
        self, noise: Array, dt: float, counts: Indices, record: int = 0, growth: int = 0
    ) -> None:
        code = self._kernel.variant(self._width, noise.shape[2] == 1, self._vectors > 0)
        address, groups, vectors = memory.address, len(self._states), self._vectors
        states, frames = address(self._states), address(self._frames) if vectors else 0
        arrays = states, address(noise), address(counts), record, frames, growth
        code(*arrays, groups, len(counts), vectors, dt)


@functools.lru_cache(maxsize=16)
def _one_block(steps: int) -> Indices:
    return np.array([steps], dtype=np.int64)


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
