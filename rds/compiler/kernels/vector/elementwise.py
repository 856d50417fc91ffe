"""A compiled function of rows: each column of the output comes from that column of the input."""

import ctypes
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.compiler.kernels import memory
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector import native
from rds.compiler.kernels.vector.emitter import Function
from rds.compiler.tracing.graph import Expr

_ARGUMENTS = "ptr %rows, ptr %parameters, i64 %count"
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
#: The numbers in a workspace, which is small enough to stay in the second cache.
_WORKSPACE_SIZE = 2**14


class Pass(NamedTuple):
    """One loop over the columns: a program from ``"x"`` to ``"y"``, and the rows of each."""

    program: Program
    reads: Sequence[int]
    writes: Sequence[int]


def compile_rows(passes: Sequence[Pass], width: int) -> native.MachineCode:
    """Return ``void kernel(rows, parameters, count)``, which runs the `passes`.

    `rows` is a table of addresses. Each row must have room for `count` rounded up to a multiple
    of `width`. Several short passes keep a CPU busier than one long chain does.
    """

    def write() -> str:
        f = Function(width)
        groups = f.line(f"udiv i64 {f.line(f'add i64 %count, {width - 1}')}, {width}")
        for program, reads, writes in passes:
            table = [f.offset("%rows", row) for row in (*reads, *writes)]
            rows = [f.load(entry, "ptr", uniform=True).name for entry in table]
            p = {i: f.load(f.offset("%parameters", i), uniform=True) for i in program.reads("p")}
            stage = f.stage(program, p=p)
            with f.loop(groups) as group:
                places = [f.offset(row, group.index, width) for row in rows]
                x = [f.load(place) for place in places[: len(reads)]]
                for place, y in zip(places[len(x) :], stage.given(x=x).output("y"), strict=True):
                    f.store(place, y)
        return f.module("body", _ARGUMENTS) + native.entry(_ARGUMENTS, flush=False)

    parts = [(program.digest, [*reads], [*writes]) for program, reads, writes in passes]
    return native.load(("rows", parts, width), write)


class _RowBuffers(NamedTuple):
    """Room for some points and their results, and the kernel's table of its rows."""

    inputs: Array
    outputs: Array
    table: "ctypes.Array[ctypes.c_uint64]"


class _RowKernel(NamedTuple):
    call: Callable[..., None]
    parameters: "ctypes.Array[ctypes.c_double]"
    workspaces: memory.Pool[_RowBuffers]


class Elementwise:
    """The map from `inputs` to `outputs`, applied to each row of an array of shape (n, inputs).

    A long chain of operations runs faster on several `registers` at a time.
    """

    def __init__(self, inputs: Sequence[Expr], outputs: Sequence[Expr], registers: int = 1) -> None:
        self._registers = registers
        self.program = Program.of({"x": inputs}, {"y": outputs})
        self._sizes = len(inputs), len(outputs)
        self._kernel: _RowKernel | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kernel": None}

    def _load(self) -> _RowKernel:
        given, made = self._sizes
        only = Pass(self.program, range(given), range(given, given + made))
        kernel = compile_rows([only], self._registers * native.register_width()).function(
            _SIGNATURE
        )
        lines = max(_WORKSPACE_SIZE // (self._registers * memory.LINE) // (given + made), 1)
        length = lines * self._registers * memory.LINE

        def workspace() -> _RowBuffers:
            rows = memory.aligned(given + made, length)
            table = (ctypes.c_uint64 * len(rows))(*map(memory.address, rows))
            return _RowBuffers(rows[:given].T, rows[given:].T, table)

        return _RowKernel(kernel, self.program.values(), memory.Pool(workspace))

    def __call__(self, x: Array) -> Array:
        if self._kernel is None:
            self._kernel = self._load()
        kernel, parameters, pool = self._kernel
        workspace = pool.take()
        inputs, outputs, table = workspace
        if (count := len(x)) <= len(inputs):
            inputs[:count] = x
            kernel(table, parameters, count)
            result = outputs[:count].copy()
        else:
            result = np.empty((count, self._sizes[1]))
            for first in range(0, count, len(inputs)):
                result[first : first + len(inputs)] = self(x[first : first + len(inputs)])
        pool.give(workspace)
        return result
