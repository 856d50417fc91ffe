"""The memory in which a step works, for a number of lanes. One thread uses it at a time."""

import functools
from collections.abc import Callable

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.numba import calls, layout, machine_code
from rds.compiler.kernels.numba.machine_code import Call
from rds.compiler.kernels.numba.plan import Place, Plan, starts_of_runs
from rds.compiler.kernels.numba.schedule import Stage
from rds.compiler.kernels.numba.writer import Loop, Source
from rds.compiler.kernels.vector import native
from rds.compiler.tracing.whole.operators import Gather, Matrix, Resolvent, Sparse

#: A flow has its whole step, and a partial one at either end.
_FACTORISATIONS_KEPT = 4


class Compiled:
    """A `plan` with its source, and the machine code of each stage once that is needed."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.source = plan, Source(plan)
        self.substitution: Callable[[Resolvent, float], Sparse]
        self.substitution = functools.lru_cache(_FACTORISATIONS_KEPT)(calls.substitution)
        self._workspaces: dict[int, memory.Pool[Workspace]] = {}
        self._code: dict[Stage, native.Code] = {}

    def code(self, stage: Stage) -> native.Code:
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

    def __init__(self, compiled: Compiled, lanes: int) -> None:
        plan, source = compiled.plan, compiled.source
        self._plan, self._substitution, self.lanes = plan, compiled.substitution, lanes
        self._program, self._lengths = plan.schedule.program, plan.schedule.lengths
        self._starts = np.cumsum([0, *(layout.room_for(size, lanes) for size in plan.buffers)])
        self._arena = memory.aligned(self._starts[-1])
        self._fill_leaves()
        self._python, self._dt = calls.InPython(), np.nan
        self._solves: dict[int, Call] = {}
        self._calls = [self._bind(index) for index in source.operators]
        self._pieces = [self._cut(loop) for loop in source.loops]
        tables = (
            np.cumsum([0, *(len(sizes) for _, sizes in self._pieces)]),
            _words([memory.address(row) for places, _ in self._pieces for row in places]),
            _words([size for _, sizes in self._pieces for size in sizes]),
            _words([call.address for call in self._calls]),
        )
        self._stages = {stage: Call(compiled.code(stage), *tables) for stage in Stage}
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

    def _arguments_of_iterate(self) -> list[int | Array | Call]:
        """Return the first arguments of `routines.iterate`, which never change."""
        plan, lanes = self._plan, self.lanes
        args: list[int | Array | Call] = [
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

    def _start(self, place: Place) -> int:
        return int(self._starts[place.buffer]) + place.offset * self.lanes

    def _from(self, place: Place) -> Array:
        return self._arena[self._start(place) :]

    def _array(self, index: int) -> Array:
        """Return the value of an instruction, with a column for each lane."""
        length = self._lengths[index]
        return self._from(self._plan.places[index])[: length * self.lanes].reshape(length, -1)

    def _fill(self, place: Place, number: float) -> None:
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

    def _cut(self, loop: Loop) -> tuple[Indices, Indices]:
        """Return the addresses of a loop's arrays in each piece, and the size of each piece."""
        gathers = [
            self._program.instructions[i].value for i in {*loop.arrays} & self._plan.scattered
        ]
        firsts = np.unique(np.concatenate([[0], *map(starts_of_runs, gathers)]))
        columns = [self._entries(index).take(firsts, mode="clip") for index in loop.arrays]
        places = memory.address(self._arena) + memory.WORD_BYTES * np.stack(columns, axis=1)
        return places, self.lanes * np.diff(firsts, append=loop.length)

    def _bind(self, index: int) -> Call:
        _, args, operator = self._program.instructions[index]
        places, lanes = self._plan.places, self.lanes
        if isinstance(operator, Gather):
            entries, target = self._gathered(operator, args), self._from(places[index])
            return Call(*calls.gather(entries, self._arena, target, lanes))
        if isinstance(operator, Matrix):
            source, target = self._from(places[args[0]]), self._from(places[index])
            return Call(*calls.product(operator, source, target, lanes))
        if isinstance(operator, Resolvent):
            # Its arguments follow once the length of the step is known.
            self._solves[index] = Call(machine_code.routine("nothing"))
            return self._solves[index]
        return self._python.transform(operator, [*map(self._array, args)], self._array(index))

    def _solve(self, index: int) -> calls.Bound:
        _, (operand, setting), operator = self._program.instructions[index]
        rows = self._substitution(operator, float(self._array(setting)[0, 0]))
        start, to = (self._start(self._plan.places[each]) for each in (operand, index))
        return calls.solve(rows, self._arena, start, to, self.lanes)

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
