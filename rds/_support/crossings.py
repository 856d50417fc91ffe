"""Where values on a grid of one parameter cross zero, with the errors of those places."""

import math
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array

#: The ratios in a geometric grid may be rounded, as in 1, 2, 5, 10. Their logarithms then differ
#: by less than this factor.
_ROUNDED_RATIOS = 1.5
#: A sign is clear beyond so many errors, which is the reach of an error bar.
_CLEAR = 2
#: The root mean square of a shift that may be anything up to 1.
_TYPICAL_SHARE = 1 / math.sqrt(3)


class Crossing(NamedTuple):
    """A place where the sign changes. The `direction` is 1 if the values rise there, else −1."""

    value: float
    error: float
    interpolation_error: float
    direction: float


def is_geometric(grid: Array) -> bool:
    """Return whether a rising `grid` is about evenly spaced on a logarithmic scale, and only so."""
    if grid.dtype.kind not in "fiu" or len(grid) < 3 or grid[0] <= 0:
        return False
    linear, logarithmic = (np.ptp(np.log(np.diff(each))) for each in (grid, np.log(grid)))
    return bool(logarithmic < math.log(_ROUNDED_RATIOS) and linear > 2 * logarithmic + 1e-6)


def crossings(grid: Array, values: Array, errors: Array) -> list[Crossing]:
    """Return where a line through `values` on a rising `grid` crosses zero. NaN is left out.

    Between two values whose signs are clear there is one crossing at most, however often the
    others change sides. On a geometric grid the line is straight in the logarithm.
    """
    is_logarithmic, is_infinite = is_geometric(grid), np.isinf(values)
    cells = np.flatnonzero(is_infinite | ~np.isnan(values + errors))
    places = np.log(grid[cells]) if is_logarithmic else grid[cells].astype(float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    heights = np.clip(values[cells], -largest, largest)
    reach = _CLEAR * np.where(is_infinite, 0, errors)[cells]
    # Where a cell is missing or infinite, nothing is known of the shape between its neighbours.
    is_known = (np.diff(cells) == 1) & ~is_infinite[cells][1:] & ~is_infinite[cells][:-1]
    signs, clear = np.sign(heights), np.flatnonzero(np.abs(heights) > reach)
    changes = np.flatnonzero(np.diff(signs))
    # Each change of sign lies after so many of the clear values.
    stretches = np.searchsorted(clear, changes, side="right")
    found = []
    for stretch in np.unique(stretches).tolist():
        before = clear[stretch - 1] if stretch else None
        after = clear[stretch] if stretch < len(clear) else None
        if before is not None and after is not None and signs[before] == signs[after]:
            continue
        own = changes[stretches == stretch]
        roots = [_zero(places, heights, cell) for cell in own]
        root = float(np.median(roots))
        shift = _largest_shift(places, heights, is_known, own[len(own) // 2])
        # Beyond these ends the line is clear of zero.
        ends = [
            places[0] if before is None else _zero(places, signs[before] * heights - reach, before),
            places[-1]
            if after is None
            else _zero(places, signs[after] * heights - reach, after - 1),
        ]
        points = np.array([root, root + shift, *ends])
        value, shifted, *ends = np.exp(points) if is_logarithmic else points
        of_cells = max(value - ends[0], ends[1] - value) / _CLEAR if len(clear) else math.inf
        interpolation = _TYPICAL_SHARE * abs(shifted - value)
        rise = heights[-1 if after is None else after] - heights[before or 0]
        found.append(
            Crossing(value, math.hypot(of_cells, interpolation), interpolation, np.sign(rise))
        )
    return found


def _zero(places: Array, heights: Array, cell: int | np.integer) -> float:
    """Return where the straight line through a `cell` and the next one is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        share = 1 / (1 - heights[cell + 1] / heights[cell]) if heights[cell] else 0.0
    return float(places[cell] + share * (places[cell + 1] - places[cell]))


def _largest_shift(places: Array, heights: Array, is_known: np.ndarray, cell: np.integer) -> float:
    """Return how far the true zero after a `cell` may be from that of the straight line.

    A curve that bends one way lies between its chord and the extensions of the neighbouring chords.
    With one neighbour alone, a curve that flattens may turn the other way within the cell.
    """
    root, (low, high) = _zero(places, heights, cell), places[cell : cell + 2].tolist()
    slopes, shifts, flattening = np.diff(heights) / np.diff(places), [], 1.0
    for other, far_end in ((cell - 1, high), (cell + 1, low)):
        if is_known[cell] and 0 <= other < len(is_known) and is_known[other]:
            leads_there = np.sign(slopes[other]) == np.sign(slopes[cell])
            place = np.clip(_zero(places, heights, other), low, high) if leads_there else far_end
            shifts.append(float(place - root))
            flattening = max(0, 1 - slopes[cell] / slopes[other]) if leads_there else 1
    if len(shifts) == 2:
        return min(shifts, key=abs) if shifts[0] * shifts[1] > 0 else max(shifts, key=abs)
    return float(max(*shifts, flattening * (low - root), flattening * (high - root), key=abs))
