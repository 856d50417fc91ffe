"""How far each kernel is from the processor's limit. It reads x86 assembly.

The instructions in a kernel's inner loops are counted by kind, and the busiest unit sets the limit.
Loops of nothing but products, divisions or roots give what those cost at best. A loop of products
and sums by turns gives that for instructions of all kinds, which some processors overlap.
"""

import collections
import re
from unittest import mock

import numba
import numpy as np
from llvmlite import binding
from systems import SYSTEMS
from timing import figure, header, race, row

from rds.compiler.kernels import memory
from rds.compiler.kernels.jit import call_rows
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector import native
from rds.compiler.kernels.vector.elementwise import Pass, compile_rows
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import make
from rds.noise import splits

LANES, REPEATS, ROUNDS = 128, 1000, 40
LENGTH = 200
#: An inner loop has at least so many vector instructions.
SHORTEST_LOOP = 20
KINDS = {
    "products": r"v(fn?m(add|sub)|mul|pmul)",
    "divisions": r"vdiv",
    "roots": r"vsqrt",
    "all": r"v(?!mov|p?broadcast|zeroupper)",
}


def jumps_back(label, block):
    own = int(label.rpartition("_")[2])
    return any(int(target) <= own for target in re.findall(r"\tj\w+\t\.LBB\d+_(\d+)", block))


def counted(compile_kernel, width):
    """Return the instructions of each kind for one register of lanes, in all the inner loops."""
    with mock.patch.object(native, "load", wraps=native.load) as load:
        compile_kernel()
    text = native.target_machine().emit_assembly(binding.parse_assembly(load.call_args[0][1]()))
    counts = collections.Counter()
    for label, block in re.findall(r"\n(\.LBB\d+_\d+):(.*?)(?=\n\.LBB|\Z)", text, re.DOTALL):
        found = {kind: len(re.findall(rf"\t{name}", block)) for kind, name in KINDS.items()}
        # A block that jumps back is a loop.
        if jumps_back(label, block) and found["all"] >= SHORTEST_LOOP:
            counts.update(found)
    return {kind: counts[kind] / width for kind in KINDS}


@numba.njit
def repeat(kernel, table, parameters):
    for _ in range(REPEATS):
        call_rows(kernel, table, parameters, LANES)


def bare_loop(operation, dtype):
    """Return a run that applies `operation` `LENGTH` times in each lane."""
    x, p = graph.inputs("x", 1), graph.inputs("p", 1)
    is_single = dtype is np.float32
    y, factor = (graph.Expr("narrow", (each,)) if is_single else each for each in (*x, *p))
    for _ in range(LENGTH):
        y = operation(y, factor)
    y = graph.Expr("widen", (y,)) if is_single else y
    only = Pass(Program.of({"x": x, "p": p}, {"y": [y]}), [0], [1])
    code = compile_rows([only], (16 if is_single else 8) * native.register_width())
    rows, parameters = memory.aligned(2, LANES), np.array([1.0001])
    rows += 1.37
    table = np.array([memory.address(each) for each in rows])
    kept = code, rows, table, parameters
    return lambda kept=kept: repeat(code.address, table.ctypes.data, parameters.ctypes.data)


def step_of(system, dtype):
    phi = system.model.discretize(1e-3, dtype=dtype)
    kernel = (phi if hasattr(phi, "system") else phi.inner).system.kernel
    x = system.to_scheme(system.model.box.sample(phi.space, LANES))
    width, noise = kernel.width(LANES, 0), np.full((REPEATS, 1, 1), 1e-3)
    ensemble = kernel.load(x, np.empty((LANES, 0, x.shape[1])), width)
    registers = width * np.dtype(dtype).itemsize / 8 / native.register_width()
    counts = counted(lambda: ensemble.advance(noise, 1e-3), registers)
    return lambda: ensemble.advance(noise, 1e-3), counts


def two_normals():
    workspace = splits.workspaces.take()
    table, rows, words, _ = workspace.arrays(0, in_one_cell=True)
    places = slice(splits.ROUND_KEYS * splits.ROW, splits._ROWS * splits.ROW)
    words[places] = np.random.default_rng(0).integers(2**62, size=len(words[places]))
    arguments = table[splits._FIRST_TWO_FIFTHS], table.ctypes.data, rows[places.stop :].ctypes.data
    registers = min(4, splits.WIDEST / native.register_width())
    counts = counted(
        lambda: splits._compile_split(splits.BROWNIAN.bridge, 1, 5, 2, True), registers
    )
    return lambda workspace=workspace: repeat(*arguments), counts


def limits():
    """Nanoseconds for each lane, at best and as measured."""
    operations = {
        "products": lambda a, b: make("fma", a, b, b),
        "pairs": lambda a, b: make("fma", a, b, b) + b,
        "divisions": lambda a, b: b / a,
        "roots": lambda a, b: make("sqrt", a),
    }
    header("kernel", *KINDS, "limit, ns", "measured, ns", "share of the limit")
    for dtype in np.float64, np.float32:
        runs = {kind: bare_loop(operation, dtype) for kind, operation in operations.items()}
        kernels = {f"{each.name}, {dtype.__name__}": step_of(each, dtype) for each in SYSTEMS}
        if dtype is np.float64:
            kernels["a call of Philox and its normals"] = two_normals()
        seconds = race(runs | {name: run for name, (run, _) in kernels.items()}, ROUNDS)[0]
        ns = {name: 1e9 * each / (LANES * REPEATS) for name, each in seconds.items()}
        cost = {kind: ns[kind] / LENGTH for kind in operations}
        for name, (_, counts) in kernels.items():
            limit = max(
                cost["products"] * counts["products"],
                cost["pairs"] * counts["all"] / 2,
                sum(cost[kind] * counts[kind] for kind in ("divisions", "roots")),
            )
            shown = [f"{count:.3g}" for count in counts.values()]
            row(name, *shown, figure(limit), figure(ns[name]), f"{limit / ns[name]:.0%}")
