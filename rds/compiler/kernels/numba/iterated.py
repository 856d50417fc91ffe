"""The kernel that iterates a random map, and its derivative, on whole arrays.

A step works in a `Workspace`, in which the routine of each operator is bound to its arrays.
"""

import ctypes
import functools
import weakref
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds._support.threads import cached_property
from rds.compiler.kernels import memory
from rds.compiler.kernels.backend import Ensemble, Kernel, TracedStep, in_blocks, orthonormalized
from rds.compiler.kernels.memory import PACK, pack, rounded_up, unpack
from rds.compiler.kernels.numba import machine_code
from rds.compiler.kernels.numba.machine_code import ArrayLoop, NativeCall, Source, routine
from rds.compiler.kernels.numba.plan import Location, Plan, Schedule, Stage, starts_of_runs
from rds.compiler.kernels.program import for_iteration
from rds.compiler.kernels.vector import native
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.whole.operators import (
    Gather,
    Matrix,
    MatrixOfFew,
    Resolvent,
    Sparse,
    Transform,
)
from rds.compiler.tracing.whole.unroll import unrolled_size
from rds.errors import TraceError

#: A routine and its arguments.
Bound: TypeAlias = tuple[Any, ...]

#: A matrix as a routine reads it, by the number of lanes. All workspaces share these.
_packed: weakref.WeakKeyDictionary[Matrix, dict[int, tuple[NDArray[Any], ...]]]
_packed = weakref.WeakKeyDictionary()

_Channel = TypeVar("_Channel", bound=Hashable)

#: The most operations in a step. numba takes a minute or two for so many and their derivative.
_MAX_INSTRUCTIONS = 4000
#: The lanes of a workspace should hold about so many numbers, to stay in the second cache.
_NUMBERS_IN_CACHE, _MOST_LANES = 2**15, 64
#: States go one by one if an array is longer than this: in any step, and in one without products.
_LONG_ARRAY, _LONG_STENCIL = 50_000, 1024
#: So few states do not pay for a pack of lanes.
_FEW_STATES = 2


def _bind_gather(places: Indices, arena: Array, target: Array, lanes: int) -> Bound:
    """Bind a gather of the entries that start at `places` in the `arena`."""
    steps = np.diff(places)
    # The entries come in runs of neighbours, as after a roll, or of repeats, as in a broadcast.
    are_repeats = np.count_nonzero(steps == 0) > np.count_nonzero(steps == lanes)
    firsts = np.flatnonzero(np.append(True, steps != (0 if are_repeats else lanes)))
    counts, ones = np.diff(firsts, append=len(places)), np.ones_like(firsts)
    lengths, repeats = (ones, counts) if are_repeats else (counts, ones)
    runs = np.stack([places[firsts], lanes * lengths, repeats], axis=1)
    return routine("copy_runs"), target, arena, runs, len(runs)


def _bind_product(operator: Matrix, source: Array, target: Array, lanes: int) -> Bound:
    """Bind the product with a matrix."""
    from scipy import sparse

    matrix, packed = operator.matrix, _packed.setdefault(operator, {})
    rows, columns = matrix.shape
    if isinstance(operator, MatrixOfFew):
        if lanes not in packed:
            packed[lanes] = _compressed(sparse.csc_array(matrix), lanes * np.arange(rows))
        return routine("product_of_few"), target, source, *packed[lanes], rows, columns, lanes
    if not isinstance(matrix, np.ndarray) or rows < memory.FEWEST_DENSE_ROWS:
        if lanes not in packed:
            listed = sparse.csr_array(matrix)
            packed[lanes] = _compressed(listed, lanes * np.arange(columns))
        return routine("sparse_product"), target, source, *packed[lanes], rows, lanes
    if lanes == 1:
        if 1 not in packed:
            packed[1] = (_panels(matrix, memory.ROWS_IN_A_PANEL),)
        return routine("dense_product_of_one"), target, source, *packed[1], rows, columns
    if memory.PACK not in packed:
        packed[memory.PACK] = (_panels(matrix, memory.ROWS_TOGETHER),)
    return routine("dense_product"), target, source, *packed[memory.PACK], rows, columns, lanes


def _compressed(matrix: Sparse, offsets: Indices) -> tuple[NDArray[Any], ...]:
    """Return where each row or column starts, where each entry's partner lies, and the entries."""
    return matrix.indptr.astype(np.int64), offsets[matrix.indices].astype(np.int32), matrix.data


def _panels(matrix: Array, height: int) -> Array:
    """Return `matrix` in panels of so many rows, each column after column."""
    rows, columns = matrix.shape
    panels = memory.aligned(memory.rounded_up(rows, height) // height, columns, height)
    for panel, first in zip(panels, range(0, rows, height), strict=True):
        part = matrix[first : first + height]
        panel[:, : len(part)] = part.T
    return panels


def _substitution(operator: Resolvent, s: float) -> Sparse:
    """Return the solution of (I − sA) x = b, as the rows of one matrix that read earlier rows.

    With the factorisation Pr (I − sA) Pc = LU, they give z = L⁻¹ Pr b, then y = U⁻¹z from its last
    entry to its first, and then x = Pc y. The columns are b, z, and y in that order.
    """
    from scipy import sparse

    factors, size = operator.factors(s), operator.size

    def picking(places: Indices) -> Sparse:
        return sparse.csr_array((np.ones(size), (np.arange(size), places)), (size, size))

    reverse = picking(np.arange(size)[::-1])
    scaled = reverse @ sparse.diags_array(1 / factors.U.diagonal())
    blocks = [
        [picking(factors.perm_r).T, -sparse.tril(factors.L, -1), None],
        [None, scaled, -scaled @ sparse.triu(factors.U, 1) @ reverse],
        [None, None, picking(factors.perm_c) @ reverse],
    ]
    rows = sparse.block_array(blocks, format="csr")
    rows.sort_indices()
    return rows


def _bind_solve(rows: Sparse, arena: Array, start: int, to: int, lanes: int) -> Bound:
    """Bind the `_substitution`. It also writes to the two arrays' room before `to`."""
    size = rows.shape[0] // 3
    first = to - 2 * size * lanes
    offsets = np.append(start + lanes * np.arange(size), first + lanes * np.arange(2 * size))
    packed = _compressed(rows, offsets)
    return routine("sparse_product"), arena[first:], arena, *packed, 3 * size, lanes


class InPython:
    """Lets a kernel call Python functions. An exception in one is kept for `check`."""

    def __init__(self) -> None:
        self._functions: list[Callable[[], None]] = []
        self._failures: list[BaseException] = []
        server = _serve(self._functions, self._failures)
        next(server)
        self._callback = machine_code.SIGNATURE(server.send)
        self._code = native.MachineCode(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)

    def transform(self, operator: Transform, parts: Sequence[Array], target: Array) -> NativeCall:
        """Return the call that applies `operator` to `parts`. All have a column for each lane."""

        def apply() -> None:
            np.concatenate(operator.of_columns(*parts), out=target)

        self._functions.append(apply)
        return NativeCall(self._code, len(self._functions) - 1)

    def check(self) -> None:
        """Raise what a function raised. No function is called after that."""
        if self._failures:
            raise self._failures[0]


def _serve(
    functions: Sequence[Callable[[], None]], failures: list[BaseException]
) -> Generator[None, int, None]:
    """Call the function whose number lies at each address that is sent.

    ctypes drops an exception in a callback. Ctrl-C strikes at the very start of one, so only a
    generator, which resumes inside its ``try``, is sure to catch it.
    """
    try:
        while True:
            address = yield
            with np.errstate(all="ignore"):
                functions[ctypes.c_int64.from_address(address).value]()
    except GeneratorExit:
        raise
    except BaseException as error:
        failures.append(error)
    while True:
        yield


#: A flow has its whole step, and a partial one at either end.
_FACTORISATIONS_KEPT = 4


class CompiledPlan:
    """A `plan` with its source, and the machine code of each stage once that is needed."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.source = plan, Source(plan)
        self.substitution: Callable[[Resolvent, float], Sparse]
        self.substitution = functools.lru_cache(_FACTORISATIONS_KEPT)(_substitution)
        self._workspaces: dict[int, memory.Pool[Workspace]] = {}
        self._code: dict[Stage, native.MachineCode] = {}

    def code(self, stage: Stage) -> native.MachineCode:
        """Return the machine code of a stage."""
        if stage not in self._code:
            if (text := self.source.functions.get(stage)) is None:
                self._code[stage] = machine_code.routine("nothing")
            else:
                self._code[stage] = machine_code.generated(stage.name.lower(), text)
        return self._code[stage]

    def take(self, lanes: int) -> "Workspace":
        """Return a workspace that no other thread uses."""
        spare = self._workspaces.setdefault(lanes, memory.Pool(lambda: Workspace(self, lanes)))
        return spare.take()

    def give(self, workspace: "Workspace") -> None:
        """Keep a workspace for the next taker."""
        self._workspaces[workspace.lanes].give(workspace)


class Workspace:
    """One arena that holds all the buffers of a plan, and the calls that work on it."""

    def __init__(self, compiled: CompiledPlan, lanes: int) -> None:
        plan, source = compiled.plan, compiled.source
        self._plan, self._substitution, self.lanes = plan, compiled.substitution, lanes
        self._program, self._lengths = plan.schedule.program, plan.schedule.lengths
        self._starts = np.cumsum([0, *(memory.room_for(size, lanes) for size in plan.buffers)])
        self._arena = memory.aligned(self._starts[-1])
        self._fill_leaves()
        self._python, self._dt = InPython(), np.nan
        self._solves: dict[int, NativeCall] = {}
        self._calls = [self._bind(index) for index in source.operators]
        self._pieces = [self._cut(loop) for loop in source.loops]
        tables = (
            np.cumsum([0, *(len(sizes) for _, sizes in self._pieces)]),
            _words([memory.address(row) for places, _ in self._pieces for row in places]),
            _words([size for _, sizes in self._pieces for size in sizes]),
            _words([call.address for call in self._calls]),
        )
        self._stages = {stage: NativeCall(compiled.code(stage), *tables) for stage in Stage}
        self._iterate = machine_code.routine("iterate").function(machine_code.SIGNATURE)
        self._fixed_arguments = [*map(machine_code.word_of, self._arguments_of_iterate())]

    def run(
        self, states: Array, frames: Array, noise: Array, dt: float, counts: Indices, record: Array
    ) -> None:
        """Move `states` (size, lanes) and `frames` (k, d, lanes) in place, in blocks of steps.

        Unless `record` is empty, it gets the states after each block.
        """
        if dt != self._dt:
            self._prepare(dt)
        address = memory.address
        moving = address(states), address(frames), len(frames)
        driving = address(noise), noise.shape[2], address(counts), len(counts)
        words = _words([*self._fixed_arguments, *moving, *driving, address(record), record.size])
        self._iterate(address(words))
        self._python.check()

    def _arguments_of_iterate(self) -> list[int | Array | NativeCall]:
        """Return the first arguments of `routines.iterate`, which never change."""
        plan, lanes = self._plan, self.lanes
        args: list[int | Array | NativeCall] = [
            self._stages[Stage.STEP],
            self._stages[Stage.TANGENT],
            lanes,
        ]
        for group in ("x", "v"):
            if group in plan.input_places:
                place = plan.input_places[group]
                size = lanes * plan.buffers[place.buffer]
                args += [self._from(place), self._from(plan.output(group)), size]
            else:
                args += [0, 0, 0]
        noise = plan.input_places["w"]
        return [*args, self._from(noise), plan.buffers[noise.buffer]]

    def _start(self, place: Location) -> int:
        return int(self._starts[place.buffer]) + place.offset * self.lanes

    def _from(self, place: Location) -> Array:
        return self._arena[self._start(place) :]

    def _array(self, index: int) -> Array:
        """Return the value of an instruction, with a column for each lane."""
        length = self._lengths[index]
        return self._from(self._plan.places[index])[: length * self.lanes].reshape(length, -1)

    def _fill(self, place: Location, number: float) -> None:
        self._arena[self._starts[place.buffer] : self._starts[place.buffer + 1]] = number

    def _fill_leaves(self) -> None:
        program, places = self._program, self._plan.places
        for index, (op, _, value) in enumerate(program.instructions):
            if op == "table":
                self._array(index)[:] = value.entries[:, None]
            elif op == "constant":
                self._fill(places[index], float(value))
            elif op == "input" and value[0] == "p":
                self._fill(places[index], float(program.parameters[value[1]][1]))

    def _entries(self, index: int) -> Indices:
        """Return where in the arena each entry of an instruction starts."""
        _, args, operator = self._program.instructions[index]
        if index in self._plan.scattered:
            return self._gathered(operator, args)
        return self._start(self._plan.places[index]) + self.lanes * np.arange(self._lengths[index])

    def _gathered(self, operator: Gather, args: tuple[int, ...]) -> Indices:
        return np.concatenate([self._entries(arg) for arg in args])[operator.index]

    def _cut(self, loop: ArrayLoop) -> tuple[Indices, Indices]:
        """Return the addresses of a loop's arrays in each piece, and the size of each piece."""
        gathers = [
            self._program.instructions[i].value for i in {*loop.arrays} & self._plan.scattered
        ]
        firsts = np.unique(np.concatenate([[0], *map(starts_of_runs, gathers)]))
        columns = [self._entries(index).take(firsts, mode="clip") for index in loop.arrays]
        places = memory.address(self._arena) + memory.WORD_BYTES * np.stack(columns, axis=1)
        return places, self.lanes * np.diff(firsts, append=loop.length)

    def _bind(self, index: int) -> NativeCall:
        _, args, operator = self._program.instructions[index]
        places, lanes = self._plan.places, self.lanes
        if isinstance(operator, Gather):
            entries, target = self._gathered(operator, args), self._from(places[index])
            return NativeCall(*_bind_gather(entries, self._arena, target, lanes))
        if isinstance(operator, Matrix):
            source, target = self._from(places[args[0]]), self._from(places[index])
            return NativeCall(*_bind_product(operator, source, target, lanes))
        if isinstance(operator, Resolvent):
            # Its arguments follow once the length of the step is known.
            self._solves[index] = NativeCall(machine_code.routine("nothing"))
            return self._solves[index]
        return self._python.transform(operator, [*map(self._array, args)], self._array(index))

    def _solve(self, index: int) -> Bound:
        _, (operand, setting), operator = self._program.instructions[index]
        rows = self._substitution(operator, float(self._array(setting)[0, 0]))
        start, to = (self._start(self._plan.places[each]) for each in (operand, index))
        return _bind_solve(rows, self._arena, start, to, self.lanes)

    def _prepare(self, dt: float) -> None:
        """Compute all that depends on the length of the step alone."""
        self._dt = np.nan
        self._fill(self._plan.input_places["dt"], dt)
        self._stages[Stage.PREPARE]()
        self._python.check()
        for index, call in self._solves.items():
            call.point_at(*self._solve(index))
        self._dt = dt


def _words(numbers: list[int]) -> Indices:
    return np.array(numbers, dtype=np.int64)


class NumbaKernel(Kernel):
    """numba's code for a step. It is compiled on first use, and so is the derivative."""

    name = "numba"
    groups_share_work = False

    def __init__(self, step: TracedStep[_Channel]) -> None:
        following = for_iteration(step.x, step.following, step.periods)
        noise = [leaf for leaves in step.channels().values() for leaf in leaves]
        self._leaves, self._state_leaves = len(step.x), len(step.state)
        # The graph is kept flat, since deep chains of nodes do not pickle.
        self._graph = graph.flatten([*step.x, *following, step.dt, *noise])
        plan = self._plain.plan
        instructions = plan.schedule.program.instructions
        if len(instructions) > _MAX_INSTRUCTIONS:
            raise TraceError(
                f"One step takes {len(instructions):,} operations, and numba can compile at most "
                f"{_MAX_INSTRUCTIONS:,}. Write loops over coordinates with slices or index arrays."
            )
        self._longest, self._numbers = max(plan.schedule.lengths), sum(plan.buffers)
        self.cost = max(unrolled_size(following), self._longest)
        operators = [value for op, _, value in instructions if op == "linear"]
        self._has_products = not all(isinstance(operator, Gather) for operator in operators)
        self._has_loop = any(op == "loop" for op, _, _ in instructions)

    def __getstate__(self) -> dict[str, object]:
        made_here = "_plain", "_with_tangent"
        return {name: value for name, value in vars(self).items() if name not in made_here}

    def width(self, count: int, vectors: int) -> int:
        longest_together = _LONG_ARRAY if self._has_products else _LONG_STENCIL
        if count <= _FEW_STATES or self._longest > longest_together:
            return 1
        fitting = min(_NUMBERS_IN_CACHE // self._numbers, _MOST_LANES)
        # With more lanes, a product reads its matrix for more states at once.
        lanes = max(fitting // PACK, 2 if self._has_products else 1) * PACK
        return min(lanes, rounded_up(count, PACK))

    def load(self, states: Array, frames: Array, width: int) -> Ensemble:
        compiled = self._with_tangent if frames.shape[1] else self._plain
        # Newton's method would work on whatever lies in the rest of a pack.
        return _Columns(compiled, states, frames, max(width, PACK) if self._has_loop else width)

    def source(self, names: Sequence[str], *, tangent: bool) -> str:
        x, _, _, noise = self._nodes()
        carried = ["the carried noise"] * (self._leaves - self._state_leaves)
        state = [*names] if self._state_leaves == len(names) else ["the state"]
        legend = {
            "x": [*state, *carried][: len(x)],
            "w": [str(leaf.value) for leaf in noise],
            "v": [f"the change in {name}" for name in state],
        }
        return (self._with_tangent if tangent else self._plain).source.listing(legend)

    def _nodes(self) -> tuple[list[Expr], list[Expr], Expr, list[Expr]]:
        """Return the coordinates before and after the step, its length, and the noise."""
        nodes, size = graph.unflatten(self._graph), self._leaves
        return nodes[:size], nodes[size : 2 * size], nodes[2 * size], nodes[2 * size + 1 :]

    @cached_property
    def _plain(self) -> CompiledPlan:
        x, following, dt, noise = self._nodes()
        return CompiledPlan(Plan(Schedule({"x": x, "w": noise, "dt": [dt]}, {"x": following})))

    @cached_property
    def _with_tangent(self) -> CompiledPlan:
        x, following, dt, noise = self._nodes()
        state = x[: self._state_leaves]
        v = [Expr("input", value="v", length=leaf.length) for leaf in state]
        moved = differentiate(following[: len(state)], dict(zip(state, v, strict=True)))
        inputs = {"x": x, "w": noise, "dt": [dt], "v": v}
        return CompiledPlan(Plan(Schedule(inputs, {"x": following, "v": moved})))


class _Columns(Ensemble):
    """Groups of arrays with a column for each lane. The spare lanes repeat the last state."""

    def __init__(self, compiled: CompiledPlan, states: Array, frames: Array, width: int) -> None:
        self._compiled, self._count, self._width = compiled, len(states), width
        self._states, self._frames = pack(states, width), pack(frames, width)
        self._growth = np.zeros(frames.shape[:2])
        self.lanes = len(self._states) * width

    def advance(self, noise: Array, dt: float) -> None:
        self._run(noise, dt, np.array([len(noise)]), np.empty((len(self._states), 0)))

    def record(self, noise: Array, dt: float | Array, counts: Indices) -> Array:
        if isinstance(dt, np.ndarray):
            return super().record(noise, dt, counts)
        groups, size, width = self._states.shape
        record = np.empty((groups, len(counts), size, width))
        self._run(noise, dt, counts, record)
        return record.transpose(1, 0, 3, 2).reshape(len(counts), -1, size)[:, : self._count]

    def stretch(self, noise: Array, dt: float, counts: Indices) -> None:
        for block in in_blocks(noise, counts):
            self.advance(block, dt)
            q, growth = orthonormalized(self.frames())
            self._frames = pack(q, self._width)
            self._growth += growth

    def states(self) -> Array:
        return unpack(self._states, self._count)

    def frames(self) -> Array:
        return unpack(self._frames, self._count)

    def growth(self) -> Array:
        growth, self._growth = self._growth, np.zeros_like(self._growth)
        return growth

    def _run(self, noise: Array, dt: float, counts: Indices, record: Array) -> None:
        """Move each group in turn. `record` has a row for each, which may be empty."""
        workspace, width = self._compiled.take(self._width), self._width
        for group, (states, frames) in enumerate(zip(self._states, self._frames, strict=True)):
            own = noise if noise.shape[2] == 1 else noise[:, :, group * width : (group + 1) * width]
            workspace.run(states, frames, np.ascontiguousarray(own), dt, counts, record[group])
        self._compiled.give(workspace)
