"""Linear algebra on small matrices of traced numbers."""

import functools

import numpy as np
from numpy.typing import NDArray

from rds.compiler.tracing.graph import ONE, ZERO, Expr, make
from rds.errors import TraceError

#: A determinant of size n takes n 2ⁿ operations.
_LARGEST_DETERMINANT = 10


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


def determinant(matrix: NDArray[np.object_]) -> Expr:
    """Return the determinant as a polynomial, so that it is smooth at a singular matrix too."""
    size = _size_of_square(matrix)
    if size > _LARGEST_DETERMINANT:
        raise TraceError(
            f"The determinant can be compiled up to size {_LARGEST_DETERMINANT}. For a positive "
            "definite matrix, square the product of the diagonal of np.linalg.cholesky."
        )

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Expr:
        """Expand the last rows, on these `columns`, along the first of them."""
        total = ZERO if columns else ONE
        for place, column in enumerate(columns):
            term = matrix[-len(columns), column] * minor(columns[:place] + columns[place + 1 :])
            total = total - term if place % 2 else total + term
        return total

    return minor(tuple(range(size)))


def cholesky(matrix: NDArray[np.object_]) -> NDArray[np.object_]:
    """Return the lower triangular L with LLᵀ = `matrix`. It has NaN where there is none."""
    size = _size_of_square(matrix)
    lower = np.full((size, size), ZERO, dtype=object)
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = make("sqrt", rest) if i == j else rest / lower[j, j]
    return lower


def _size_of_square(matrix: NDArray[np.object_]) -> int:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Expected one square matrix, not an array of shape {matrix.shape}.")
    return len(matrix)
