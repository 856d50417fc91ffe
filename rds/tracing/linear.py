"""Gaussian elimination on traced numbers."""

import numpy as np
from numpy.typing import NDArray

from rds.tracing.graph import ZERO, Expr, make


def solve(
    matrix: NDArray[np.object_], right: NDArray[np.object_], *, pivot: bool
) -> NDArray[np.object_]:
    """Return the solution of ``matrix @ x = right``, skipping entries that are known to be 0.

    Pivoting costs a selection for each entry and fills in a sparse matrix, so a caller that
    checks its own residual can do without.
    """
    size = len(matrix)
    if matrix.shape != (size, size) or len(right) != size:
        raise ValueError(f"Cannot solve a system of shapes {matrix.shape} and {right.shape}.")
    rows = [[*matrix[i], *right.reshape(size, -1)[i]] for i in range(size)]
    for i in range(size):
        below = [j for j in range(i + 1, size) if rows[j][i] is not ZERO]
        if pivot:
            for j in below:
                rows[i], rows[j] = _larger_first(rows[i], rows[j], column=i)
        for j in below:
            factor = rows[j][i] / rows[i][i]
            rows[j] = [
                b if a is ZERO else b - factor * a for a, b in zip(rows[i], rows[j], strict=True)
            ]
    solution = np.empty((size, len(rows[0]) - size), dtype=object)
    for i in reversed(range(size)):
        known = [j for j in range(i + 1, size) if rows[i][j] is not ZERO]
        for column, total in enumerate(rows[i][size:]):
            for j in known:
                total = total - rows[i][j] * solution[j, column]
            solution[i, column] = total / rows[i][i]
    return solution.reshape(right.shape)


def _larger_first(
    upper: list[Expr], lower: list[Expr], column: int
) -> tuple[list[Expr], list[Expr]]:
    """Return the two rows, exchanged if the lower one has the larger entry in `column`."""
    swap = abs(lower[column]) > abs(upper[column])
    pairs = list(zip(upper, lower, strict=True))
    first = [make("where", swap, b, a) for a, b in pairs]
    second = [make("where", swap, a, b) for a, b in pairs]
    return first, second
