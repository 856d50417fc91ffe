"""The memory in which a step works, and the routines of its operators, bound to their arrays."""

import ctypes
import functools
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.numba import machine_code
from rds.compiler.kernels.numba.machine_code import NativeCall, routine
from rds.compiler.kernels.numba.plan import Location, Plan, Stage, starts_of_runs
from rds.compiler.kernels.numba.writer import ArrayLoop, Source
from rds.compiler.kernels.vector import native
from rds.compiler.tracing.whole.operators import (
    Gather,
    Matrix,
    MatrixOfFew,
    Resolvent,
    Sparse,
    Transform,
)

#: A routine and its arguments.
Bound: TypeAlias = tuple[Any, ...]

#: A matrix as a routine reads it, by the number of lanes. All workspaces share these.
_packed: weakref.WeakKeyDictionary[Matrix, dict[int, tuple[NDArray[Any], ...]]]
_packed = weakref.WeakKeyDictionary()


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
