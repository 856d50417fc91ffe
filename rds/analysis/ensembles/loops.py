"""The loops over a block's samples, which have a row for each time. This imports numba."""

import math

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels.jit import jit

_SAMPLES = "Array(f8, 2, 'C', readonly=True)"


@jit(f"void({_SAMPLES}, f8[:], f8, f8[:, :], i8[:], f8[:, :, :], f8[:, :], f8[:])")
def add_sums(
    samples: Array,
    centres: Array,
    radian: float,
    thresholds: Array,
    groups: Indices,
    sums: Array,
    products: Array,
    reach: Array,
) -> None:
    """Add to the arrays of a `Tally`. The `groups` are the bounds between those of the paths."""
    for row in range(len(samples)):
        centre, furthest = centres[row], reach[row]
        uu = uv = vv = 0.0
        for group in range(len(groups) - 1):
            some = samples[row, groups[group] : groups[group + 1]]
            sum_u = sum_v = 0.0
            for index in range(len(some)):
                u = some[index] - centre
                v, furthest = u * u, max(furthest, abs(u))
                if radian:
                    u, v = math.sin(u / radian), 2 * math.sin(u / (2 * radian)) ** 2
                sum_u, sum_v = sum_u + u, sum_v + v
                uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
            sums[row, 0, group] += sum_u
            sums[row, 1, group] += sum_v
            for level in range(thresholds.shape[1]):
                threshold, below = thresholds[row, level], 0
                for index in range(len(some)):
                    below += some[index] <= threshold
                sums[row, 2 + level, group] += below
        products[row, 0] += uu
        products[row, 1] += uv
        products[row, 2] += vv
        reach[row] = furthest


@jit(f"void({_SAMPLES}, f8[:, :, :], i8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1])")
def add_to_bins(
    samples: Array, windows: Array, counts: Indices, least: Array, largest: Array
) -> None:
    """Add to the arrays of `BinnedBlocks`."""
    inside, middle = np.empty(samples.shape[1]), counts.shape[2] // 2
    for row in range(len(samples)):
        values = samples[row]
        for level in range(windows.shape[1]):
            low, centre, high, width = windows[row, level]
            below = found = 0
            # A branch here would be mispredicted too often.
            for index in range(len(values)):
                inside[found] = value = values[index]
                below += value < low
                found += (value >= low) & (value <= high)
            counts[row, level, 0] += below
            counts[row, level, -1] += len(values) - below - found
            for value in inside[:found]:
                # The bins widen away from the centre, and so cover even a window without an end.
                # The centre and the ends have bins of their own, since they may be atoms.
                distance = abs(value - centre)
                away = math.ceil((middle - 2) * (distance / (width + distance)))
                away = middle - 1 if distance and value in (low, high) else away
                place = row, level, middle + away if value > centre else middle - away
                counts[place] += 1
                least[place], largest[place] = min(least[place], value), max(largest[place], value)
