"""The loops of analyses that do more than step. Importing this imports numba."""

from rds._support.checks import Array, Indices
from rds.compiler.kernels.jit import jit


@jit("void(Array(f8, 1, 'A', readonly=True), f8, f8, f8, i8, i8[::1])")
def add_axis(
    values: Array, low: float, high: float, period: float, count: int, cells: Indices
) -> None:
    """Extend the flat indices `cells` by an axis of `count` cells. Outside the grid they are −1."""
    for row in range(len(values)):
        offset = values[row] - low
        share = (offset % period if period else offset) / (high - low)
        is_inside = (share >= 0) & (share <= 1) & (cells[row] >= 0)
        place = min(int(share * count if is_inside else 0.0), count - 1)
        cells[row] = cells[row] * count + place if is_inside else -1
