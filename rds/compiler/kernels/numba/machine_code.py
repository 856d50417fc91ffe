"""Spell a plan as numba functions, and have numba compile those and the routines.

The result is kept as any other kernel is. So it has a checksum on disk, is freed when nothing uses
it, and loads without numba.
"""

import ctypes
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rds.compiler.kernels import memory
from rds.compiler.kernels.numba.plan import Action, Plan, Stage
from rds.compiler.kernels.program import spell
from rds.compiler.kernels.vector import native
from rds.compiler.tracing.operations import OPERATIONS, READS
from rds.compiler.tracing.whole.operators import Gather, Matrix, Resolvent

_INDENT = "    "
_DECORATOR = '@numba.njit(SIGNATURE, error_model="numpy", **NO_WRAPPERS)'
_GUIDE = """\
# Each array has a column for each of several states. A loop takes PACK numbers at a time, in pieces
# within which its arrays are contiguous, and `at` holds where they start. `apply` calls a linear
# operator. `prepare` runs once for a length of step, and `tangent` after `step`, for each tangent
# vector. The parameters p and the tables c are passed at run time."""

#: Every kernel of this back end takes the address of its arguments, each of which is one word.
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_MOST_ARGUMENTS = 8


class ArrayLoop(NamedTuple):
    """A loop over `length` entries, and the instruction of each array in its ``at``."""

    length: int
    arrays: list[int]


class Source:
    """The functions of a `plan`, and the `loops` and `operators` that they number.

    `functions` has the text of each stage that has work to do.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, self._schedule = plan, plan.schedule
        self._instructions = plan.schedule.program.instructions
        self.loops: list[ArrayLoop] = []
        self.operators: list[int] = []
        self._names = self._new_names()
        stages = plan.schedule.actions.items()
        self.functions = {stage: self._function(stage, work) for stage, work in stages if work}

    def listing(self, legend: Mapping[str, Sequence[str]]) -> str:
        """Return the module for reading. `legend` has the meaning of each group's inputs."""
        notes = [
            f"{self._names[index]} is {legend[value[0]][value[1]]}"
            for index, (op, _, value) in enumerate(self._instructions)
            if op == "input" and value[0] in legend
        ]
        parameters = enumerate(self._schedule.program.parameters)
        notes += [f"p{number} = {name or f'{value:.6g}'}" for number, (name, value) in parameters]
        results = self._schedule.program.outputs.items()
        notes += [f"the next {group} is {self._names[index]}" for group, (index,) in results]
        comment = textwrap.fill("; ".join(notes), 100, initial_indent="# ", subsequent_indent="# ")
        return f"{_GUIDE}\n{comment}\n{module(*self.functions.values())}"

    def _new_names(self) -> list[str]:
        names: list[str] = []
        tables = values = 0
        for op, _, value in self._instructions:
            if op == "input":
                names.append("dt" if value[0] == "dt" else f"{value[0]}{value[1]}")
            elif op == "constant":
                names.append(f"spread({value.replace('nan', 'NAN').replace('inf', 'INF')})")
            elif op == "table":
                names.append(f"c{tables}")
                tables += 1
            else:
                names.append(f"a{values}")
                values += 1
        return names

    def _function(self, stage: Stage, actions: Sequence[Action]) -> str:
        lines = []
        for action in actions:
            lines += self._operator(action) if action.is_operator else self._loop(action)
        body = textwrap.indent("\n".join([*lines, "return"]), _INDENT)
        return f"{_DECORATOR}\ndef {stage.name.lower()}(pieces, places, sizes, operators):\n{body}"

    def _operator(self, action: Action) -> list[str]:
        (index,) = action.members
        _, args, operator = self._instructions[index]
        name, operands = self._names[index], [self._names[arg] for arg in args]
        if index in self._plan.slices:
            return [f"# {name} is a slice of {operands[0]}"]
        if index in self._plan.scattered:
            return [f"# {name} is made of slices of {', '.join(operands)}"]
        if isinstance(operator, Gather):
            meaning = f"gather({', '.join(operands)})"
        elif isinstance(operator, Matrix):
            meaning = f"matrix @ {operands[0]}"
        elif isinstance(operator, Resolvent):
            meaning = f"solve(I - {operands[1]} * matrix, {operands[0]})"
        else:
            meaning = f"scipy.fft.{operator.name}({', '.join(operands)})"
        self.operators.append(index)
        return [f"apply(operators[{len(self.operators) - 1}])  # {name} = {meaning}"]

    def _loop(self, action: Action) -> list[str]:
        lengths, number = self._schedule.lengths, len(self.loops)
        given = [index for index in action.reads if self._instructions[index].op != "constant"]
        loop = ArrayLoop(lengths[action.members[0]], [*given, *action.stores])
        self.loops.append(loop)
        before, loads = ["at = places[piece]"], {}
        for slot, index in enumerate(given):
            if lengths[index] < loop.length:
                before.append(f"{self._names[index]} = load(at[{slot}], 0)")
            else:
                loads[index] = f"{self._names[index]} = load(at[{slot}], i)"
        stores = {
            index: f"store(at[{loop.arrays.index(index)}], i, {self._names[index]})"
            for index in action.stores
        }
        body = []
        for condition, members in self._schedule.runs(action):
            body += self._run(condition, members, loads, stores)
        inner = [*before, *_block("for i in range(0, sizes[piece], PACK):", body)]
        return _block(f"for piece in range(pieces[{number}], pieces[{number + 1}]):", inner)

    def _run(
        self,
        condition: int | None,
        members: Sequence[int],
        loads: dict[int, str],
        stores: Mapping[int, str],
    ) -> list[str]:
        """Spell `members`, which a pack skips unless the `condition` holds somewhere in it.

        This takes the `loads` out that it makes for good.
        """
        choices = [index for index in members if self._instructions[index].op == "rarely"]
        usual = [self._instructions[index].args[2] for index in choices]
        needed = [a for index in members for a in self._schedule.needs(index)]
        always = needed if condition is None else [condition, *usual]
        before = [loads.pop(index) for index in dict.fromkeys(always) if index in loads]
        lines = [loads[index] for index in dict.fromkeys(needed) if index in loads]
        for index in members:
            lines += self._statement(index)
            if index in stores and (condition is None or index not in choices):
                lines.append(stores[index])
        if condition is None:
            return [*before, *lines]
        names = self._names
        before += [f"{names[new]} = {names[old]}" for new, old in zip(choices, usual, strict=True)]
        after = [stores[index] for index in choices if index in stores]
        return [*before, *_block(f"if somewhere({names[condition]}):", lines), *after]

    def _statement(self, index: int) -> list[str]:
        op, args, value = self._instructions[index]
        if op == "loop":
            return self._iteration(index)
        if op == "result":
            unknown = self._instructions[args[0]].args[value]
            return [f"{self._names[index]} = {self._names[unknown]}"]
        return [f"{self._names[index]} = {spell(op, [self._names[arg] for arg in args])}"]

    def _iteration(self, index: int) -> list[str]:
        """Spell `graph.iterate`. A lane that is done stands still, whatever the others need."""
        *names, done = (self._names[arg] for arg in self._instructions[index].args)
        size = len(names) // 3
        unknowns, guesses, updates = (names[i * size : (i + 1) * size] for i in range(3))
        repeated = [i for i in self._schedule.body(index) if self._instructions[i].op != "unknown"]
        body = [line for each in repeated for line in self._statement(each)]
        pairs = zip(unknowns, updates, strict=True)
        body += [f"next_{old} = where({done}, {old}, {new})" for old, new in pairs]
        body += [f"{old} = next_{old}" for old in unknowns]
        body += _block(f"if everywhere({done}):", ["break"])
        return [
            *(f"{unknown} = {guess}" for unknown, guess in zip(unknowns, guesses, strict=True)),
            *_block(f"for _ in range({self._instructions[index].value}):", body),
        ]


def _block(head: str, body: Sequence[str]) -> list[str]:
    return [head, *(_INDENT + line for line in body)]


def module(*functions: str) -> str:
    """Return a module of `functions`, with the imports that they need."""
    offered = {"INF", "NAN", "NO_WRAPPERS", "PACK", "SIGNATURE", *OPERATIONS, *READS}
    offered |= {"apply", "everywhere", "load", "somewhere", "spread", "store"}
    code = re.sub("#.*", "", "\n".join(functions))
    names = sorted(offered & set(re.findall(r"\w+", code)))
    imported = textwrap.fill(
        ", ".join(names), 100, initial_indent=_INDENT, subsequent_indent=_INDENT
    )
    imports = f"import numba\nfrom rds.compiler.kernels.numba.packs import (\n{imported}\n)"
    return "\n\n\n".join([imports, *functions]) + "\n"


class NativeCall:
    """Machine `code` with its arguments, as the block of words that a kernel's ``apply`` takes.

    It keeps the code, and the arrays among the arguments, alive.
    """

    def __init__(self, code: native.MachineCode, *args: "int | NDArray[Any] | NativeCall") -> None:
        self.words = np.zeros(1 + _MOST_ARGUMENTS, dtype=np.int64)
        self.address = memory.address(self.words)
        self.point_at(code, *args)

    def point_at(self, code: native.MachineCode, *args: "int | NDArray[Any] | NativeCall") -> None:
        """Replace the code and its arguments."""
        self._kept = code, args
        self.words[: 1 + len(args)] = [code.address, *map(word_of, args)]

    def __call__(self) -> None:
        SIGNATURE(int(self.words[0]))(self.address + memory.WORD_BYTES)


def word_of(arg: "int | NDArray[Any] | NativeCall") -> int:
    """Return what a kernel is given for an argument."""
    if isinstance(arg, np.ndarray):
        return memory.address(arg)
    return arg.address if isinstance(arg, NativeCall) else arg


def routine(name: str) -> native.MachineCode:
    """Return the function `name` of `routines`."""

    def compiled() -> Any:
        import numba

        from rds.compiler.kernels.numba import packs, routines

        function = getattr(routines, name)
        signature = numba.void(*routines.ARGUMENTS[function])
        return numba.njit(signature, error_model="numpy", **packs.NO_WRAPPERS)(function)

    # All else runs inside the loop over time.
    return native.load(("routine", name), lambda: _as_llvm(compiled, flush=name == "iterate"))


def generated(name: str, function: str) -> native.MachineCode:
    """Return the function `name`, given its text."""

    def compiled() -> Any:
        namespace: dict[str, object] = {"__name__": "rds_kernel"}
        exec(compile(module(function), "<kernel>", "exec"), namespace)
        return namespace[name]

    return native.load(("generated", function), lambda: _as_llvm(compiled, flush=False))


def _as_llvm(compiled: Callable[[], Any], *, flush: bool) -> str:
    """Return numba's LLVM code for a function, with an entry that reads its arguments."""
    from rds.compiler.kernels import jit

    with jit.configured(DISABLE_JIT=False):
        dispatcher = compiled()
    (signature,) = dispatcher.signatures
    lines, args = [], []
    for position, kind in enumerate(signature):
        word = "i64" if str(kind) == "int64" else "ptr"
        lines.append(f"%place{position} = getelementptr i64, ptr %words, i64 {position}")
        lines.append(f"%arg{position} = load {word}, ptr %place{position}")
        args.append(f"{word} %arg{position}")
    # numba's functions first take room for their result and for an exception, and these have none.
    name = dispatcher.overloads[signature].fndesc.llvm_func_name
    call = f'call i32 @"{name}"({", ".join(["ptr %unused", "ptr %no_error", *args])})'
    body = "\n".join(["%unused = alloca ptr", "%no_error = alloca ptr", *lines, call, "ret void"])
    entry = native.entry("ptr %words", flush=flush)
    return (
        f"{dispatcher.inspect_llvm(signature)}\ndefine void @body(ptr %words) {{\n{body}\n}}{entry}"
    )
