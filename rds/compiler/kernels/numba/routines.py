"""The hand-written functions of the numba back end. Importing this imports numba.

A product adds its terms one after another, in the order of the columns, whatever the number of
lanes. So the bits of a state do not depend on the batch, which BLAS does not promise.
"""

from collections.abc import Callable

from numba.core import types
from numba.core.types.misc import CPointer

from rds.compiler.kernels.jit import helper
from rds.compiler.kernels.memory import PACK, ROWS_IN_A_PANEL, ROWS_TOGETHER
from rds.compiler.kernels.numba.packs import (
    FLOATS,
    WORDS,
    Pointer,
    apply,
    fma,
    fma_of_numbers,
    load,
    somewhere,
    spread,
    store,
)

_COUNT, _OFFSETS = types.int64, CPointer(types.int32)


@helper
def _copy(target: Pointer, to: int, source: Pointer, start: int, count: int) -> None:
    whole = count & -PACK
    for i in range(0, whole, PACK):
        store(target, to + i, load(source, start + i))
    for i in range(whole, count):
        target[to + i] = source[start + i]


def copy_runs(target: Pointer, memory: Pointer, runs: Pointer, count: int) -> None:
    """Fill `target` from `memory`. Each run is a start, a length, and how often it is repeated."""
    to = 0
    for run in range(count):
        start, length, repeats = runs[3 * run], runs[3 * run + 1], runs[3 * run + 2]
        if length == 1:
            value = memory[start]
            for i in range(repeats):
                target[to + i] = value
        else:
            for i in range(repeats):
                _copy(target, to + i * length, memory, start, length)
        to += length * repeats


def sparse_product(
    target: Pointer,
    source: Pointer,
    starts: Pointer,
    offsets: Pointer,
    entries: Pointer,
    rows: int,
    lanes: int,
) -> None:
    """Multiply by compressed rows. A row may read those before it, as a triangular solve does."""
    for row in range(rows):
        first, end = starts[row], starts[row + 1]
        if lanes == 1:
            number = 0.0
            for k in range(first, end):
                number = fma_of_numbers(entries[k], source[offsets[k]], number)
            target[row] = number
            continue
        lane = 0
        while lane + 2 * PACK <= lanes:
            a = b = spread(0.0)
            for k in range(first, end):
                entry, place = spread(entries[k]), offsets[k] + lane
                a = fma(entry, load(source, place), a)
                b = fma(entry, load(source, place + PACK), b)
            store(target, row * lanes + lane, a)
            store(target, row * lanes + lane + PACK, b)
            lane += 2 * PACK
        if lane < lanes:
            a = spread(0.0)
            for k in range(first, end):
                a = fma(spread(entries[k]), load(source, offsets[k] + lane), a)
            store(target, row * lanes + lane, a)


def product_of_few(
    target: Pointer,
    source: Pointer,
    starts: Pointer,
    offsets: Pointer,
    entries: Pointer,
    rows: int,
    columns: int,
    lanes: int,
) -> None:
    """Multiply by compressed columns, and pass over those whose factors are 0."""
    for i in range(0, rows * lanes, PACK):
        store(target, i, spread(0.0))
    for i in range(0, columns * lanes, PACK):
        factors = load(source, i)
        if not somewhere(factors):
            continue
        if lanes == 1:
            for column in range(i, min(i + PACK, columns)):
                if source[column] != 0:
                    for k in range(starts[column], starts[column + 1]):
                        row = offsets[k]
                        target[row] = fma_of_numbers(entries[k], source[column], target[row])
        else:
            column, lane = divmod(i, lanes)
            for k in range(starts[column], starts[column + 1]):
                place = offsets[k] + lane
                store(target, place, fma(spread(entries[k]), factors, load(target, place)))


def dense_product(
    target: Pointer, source: Pointer, panels: Pointer, rows: int, columns: int, lanes: int
) -> None:
    """Multiply by a matrix whose `panels` have shape (panels, columns, `ROWS_TOGETHER`)."""
    for row in range(0, rows, ROWS_TOGETHER):
        for lane in range(0, lanes, PACK):
            a = b = c = d = e = f = spread(0.0)
            for column in range(columns):
                x, k = load(source, column * lanes + lane), row * columns + column * ROWS_TOGETHER
                a = fma(spread(panels[k]), x, a)
                b = fma(spread(panels[k + 1]), x, b)
                c = fma(spread(panels[k + 2]), x, c)
                d = fma(spread(panels[k + 3]), x, d)
                e = fma(spread(panels[k + 4]), x, e)
                f = fma(spread(panels[k + 5]), x, f)
            to = row * lanes + lane
            store(target, to, a)
            store(target, to + lanes, b)
            store(target, to + 2 * lanes, c)
            store(target, to + 3 * lanes, d)
            store(target, to + 4 * lanes, e)
            store(target, to + 5 * lanes, f)


def dense_product_of_one(
    target: Pointer, source: Pointer, panels: Pointer, rows: int, columns: int
) -> None:
    """Do the same for one lane, with `panels` of shape (panels, columns, `ROWS_IN_A_PANEL`)."""
    for row in range(0, rows, ROWS_IN_A_PANEL):
        a = b = c = d = spread(0.0)
        for column in range(columns):
            x, k = spread(source[column]), row * columns + column * ROWS_IN_A_PANEL
            a = fma(load(panels, k), x, a)
            b = fma(load(panels, k + PACK), x, b)
            c = fma(load(panels, k + 2 * PACK), x, c)
            d = fma(load(panels, k + 3 * PACK), x, d)
        store(target, row, a)
        store(target, row + PACK, b)
        store(target, row + 2 * PACK, c)
        store(target, row + 3 * PACK, d)


def iterate(
    step: Pointer,
    tangent: Pointer,
    lanes: int,
    x: Pointer,
    next_x: Pointer,
    size: int,
    v: Pointer,
    next_v: Pointer,
    vector_size: int,
    w: Pointer,
    inputs: int,
    states: Pointer,
    frames: Pointer,
    vectors: int,
    noise: Pointer,
    noise_lanes: int,
    counts: Pointer,
    blocks: int,
    record: Pointer,
    is_recording: int,
) -> None:
    """Take blocks of ``counts[b]`` steps. The step reads `x`, `w` and `v` in its workspace.

    `size` and `vector_size` count the numbers in all the lanes of `states` and of one vector.
    """
    _copy(x, 0, states, 0, size)
    now = 0
    for block in range(blocks):
        for _ in range(counts[block]):
            if noise_lanes == lanes:
                _copy(w, 0, noise, now, inputs * lanes)
            else:
                for i in range(inputs):
                    for lane in range(0, lanes, PACK):
                        store(w, i * lanes + lane, spread(noise[now + i]))
            now += inputs * noise_lanes
            apply(step)
            for vector in range(vectors):
                _copy(v, 0, frames, vector * vector_size, vector_size)
                apply(tangent)
                _copy(frames, vector * vector_size, next_v, 0, vector_size)
            _copy(x, 0, next_x, 0, size)
        if is_recording:
            _copy(record, block * size, x, 0, size)
    _copy(states, 0, x, 0, size)


def nothing() -> None:
    """Stand in for a stage that has no work."""


#: The types of the arguments of each routine.
ARGUMENTS: dict[Callable[..., None], tuple[types.Type, ...]] = {
    copy_runs: (FLOATS, FLOATS, WORDS, _COUNT),
    sparse_product: (FLOATS, FLOATS, WORDS, _OFFSETS, FLOATS, _COUNT, _COUNT),
    product_of_few: (FLOATS, FLOATS, WORDS, _OFFSETS, FLOATS, _COUNT, _COUNT, _COUNT),
    dense_product: (FLOATS, FLOATS, FLOATS, _COUNT, _COUNT, _COUNT),
    dense_product_of_one: (FLOATS, FLOATS, FLOATS, _COUNT, _COUNT),
    iterate: (
        *(WORDS, WORDS, _COUNT),
        *(FLOATS, FLOATS, _COUNT) * 2,
        *(FLOATS, _COUNT),
        *(FLOATS, FLOATS, _COUNT),
        *(FLOATS, _COUNT, WORDS, _COUNT, FLOATS, _COUNT),
    ),
    nothing: (),
}
