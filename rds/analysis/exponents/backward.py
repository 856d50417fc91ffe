"""The backward pass of Ginelli's method. Importing this imports numba."""

import math

from rds._support.checks import Array, Indices
from rds.compiler.kernels.jit import helper, jit


@helper
def _combine(frame: Array, weights: Array) -> None:
    """Replace the vectors of `frame` by the unit vectors that the columns of `weights` describe."""
    count, dim = frame.shape
    for column in range(count - 1, -1, -1):
        for i in range(dim):
            frame[column, i] *= weights[column, column]
        for row in range(column):
            for i in range(dim):
                frame[column, i] += weights[row, column] * frame[row, i]
        square = 0.0
        for i in range(dim):
            square += frame[column, i] ** 2
        scale = 1 / math.sqrt(square)
        for i in range(dim):
            frame[column, i] *= scale


@helper
def _solve(upper: Array, weights: Array) -> None:
    """Replace the triangular `weights` by ``inv(upper) @ weights``, with columns of size 1."""
    count = len(weights)
    for row in range(count - 1, -1, -1):
        for later in range(row + 1, count):
            for column in range(later, count):
                weights[row, column] -= upper[row, later] * weights[later, column]
        scale = 1 / upper[row, row]
        for column in range(row, count):
            weights[row, column] *= scale
    for column in range(count):
        size = 0.0
        for row in range(column + 1):
            size += abs(weights[row, column])
        for row in range(column + 1):
            weights[row, column] /= size


@jit("void(f8[:, :, :, ::1], i8[::1], f8[:, :, :, ::1], f8[:, :, ::1])")
def go_back(triangles: Array, stops: Indices, frames: Array, weights: Array) -> None:
    """Take each row's `weights` back through the `triangles` of consecutive intervals.

    The `frames` at the ends of the intervals `stops` become the covariant vectors.
    """
    output = len(stops) - 1
    for interval in range(len(triangles) - 1, -1, -1):
        is_output = output >= 0 and stops[output] == interval
        for row in range(len(weights)):
            if is_output:
                _combine(frames[output, row], weights[row])
            _solve(triangles[interval, row], weights[row])
        output -= is_output
