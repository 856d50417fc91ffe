"""QR factorisation inside a kernel: modified Gram–Schmidt, one frame in each lane."""

import functools
from collections.abc import Sequence

from rds.compiler.kernels.backend import LEAST_REMAINDER, SAFE_RANGE
from rds.compiler.kernels.program import Program
from rds.compiler.kernels.vector.emitter import Function
from rds.compiler.tracing import graph
from rds.compiler.tracing.graph import ZERO, Expr, make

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
    tally = graph.inputs("tally", 3)
    before, total, lost = tally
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
        Program.of({"v": v, "tally": tally}, {"v": [a * scale for a in v], "tally": counted}),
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
        done = f.run(normalize, v=earlier.values, tally=[before, f.load(total), f.load(flag)])
        f.store_rows(place, done["v"])
        f.store(total, done["tally"][0])
        f.store(flag, done["tally"][1])
