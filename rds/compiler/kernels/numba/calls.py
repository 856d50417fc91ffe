"""Bind each linear operator to the routine that applies it, and to its arrays."""

import ctypes
import weakref
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.compiler.kernels import memory
from rds.compiler.kernels.numba import layout, machine_code
from rds.compiler.kernels.numba.machine_code import Call, routine
from rds.compiler.kernels.vector import native
from rds.compiler.tracing.whole.operators import (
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


def gather(places: Indices, arena: Array, target: Array, lanes: int) -> Bound:
    """Bind a gather of the entries that start at `places` in the `arena`."""
    steps = np.diff(places)
    # The entries come in runs of neighbours, as after a roll, or of repeats, as in a broadcast.
    are_repeats = np.count_nonzero(steps == 0) > np.count_nonzero(steps == lanes)
    firsts = np.flatnonzero(np.append(True, steps != (0 if are_repeats else lanes)))
    counts, ones = np.diff(firsts, append=len(places)), np.ones_like(firsts)
    lengths, repeats = (ones, counts) if are_repeats else (counts, ones)
    runs = np.stack([places[firsts], lanes * lengths, repeats], axis=1)
    return routine("copy_runs"), target, arena, runs, len(runs)


def product(operator: Matrix, source: Array, target: Array, lanes: int) -> Bound:
    """Bind the product with a matrix."""
    from scipy import sparse

    matrix, packed = operator.matrix, _packed.setdefault(operator, {})
    rows, columns = matrix.shape
    if isinstance(operator, MatrixOfFew):
        if lanes not in packed:
            packed[lanes] = _compressed(sparse.csc_array(matrix), lanes * np.arange(rows))
        return routine("product_of_few"), target, source, *packed[lanes], rows, columns, lanes
    if not isinstance(matrix, np.ndarray) or rows < layout.FEWEST_DENSE_ROWS:
        if lanes not in packed:
            listed = sparse.csr_array(matrix)
            packed[lanes] = _compressed(listed, lanes * np.arange(columns))
        return routine("sparse_product"), target, source, *packed[lanes], rows, lanes
    if lanes == 1:
        if 1 not in packed:
            packed[1] = (_panels(matrix, layout.ROWS_IN_A_PANEL),)
        return routine("dense_product_of_one"), target, source, *packed[1], rows, columns
    if layout.PACK not in packed:
        packed[layout.PACK] = (_panels(matrix, layout.ROWS_TOGETHER),)
    return routine("dense_product"), target, source, *packed[layout.PACK], rows, columns, lanes


def _compressed(matrix: Sparse, offsets: Indices) -> tuple[NDArray[Any], ...]:
    """Return where each row or column starts, where each entry's partner lies, and the entries."""
    return matrix.indptr.astype(np.int64), offsets[matrix.indices].astype(np.int32), matrix.data


def _panels(matrix: Array, height: int) -> Array:
    """Return `matrix` in panels of so many rows, each column after column."""
    rows, columns = matrix.shape
    panels = memory.aligned(layout.rounded_up(rows, height) // height, columns, height)
    for panel, first in zip(panels, range(0, rows, height), strict=True):
        part = matrix[first : first + height]
        panel[:, : len(part)] = part.T
    return panels


def substitution(operator: Resolvent, s: float) -> Sparse:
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


def solve(rows: Sparse, arena: Array, start: int, to: int, lanes: int) -> Bound:
    """Bind the `substitution`. It also writes to the two arrays' room before `to`."""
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
        self._code = native.Code(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)

    def transform(self, operator: Transform, parts: Sequence[Array], target: Array) -> Call:
        """Return the call that applies `operator` to `parts`. All have a column for each lane."""

        def apply() -> None:
            np.concatenate(operator.of_columns(*parts), out=target)

        self._functions.append(apply)
        return Call(self._code, len(self._functions) - 1)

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
