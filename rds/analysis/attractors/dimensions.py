"""Fractal dimensions of the sample measure."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import checks
from rds.checks import Array, Indices
from rds.results.estimates import Scaling
from rds.theory.distances import Neighbours, common_space
from rds.theory.space import Space
from rds.version import VERSION

#: Radii for each factor of ten, and how many factors below the cloud's size they reach.
_PER_DECADE, _DECADES = 8, 7
_GROUPS = 10


def correlation_dimension(
    cloud: ArrayLike,
    space: Space | None = None,
    *,
    radii: tuple[float, float] | None = None,
    seed: int = 0,
) -> Scaling:
    """Estimate the power D with which the share of pairs within r falls like rᴰ.

    This is the method of Grassberger and Procaccia, on up to 4,000 centres and 100,000 points.
    The fit is between two `radii`, by default over the straightest factor of ten with enough
    pairs. The error joins the sampling error, the change of slope across that range and, by
    default, its spread over the other ranges. Look at ``plot()`` before you trust it.
    """
    points, _, space = common_space(cloud, cloud, space)
    if len(points) < 200:
        raise ValueError(f"A dimension needs at least 200 points, not {len(points)}.")
    points = points[np.random.default_rng(checks.seed(seed)).permutation(len(points))[:100_000]]
    size, extent = space.distance(points, points[0]).max(), np.abs(points).max()
    # A cloud as small as rounding is a point.
    size = size if size > 1e-9 * extent else 100 * (extent or 1)
    grid = 2 * size * np.logspace(-_DECADES, 0, _DECADES * _PER_DECADE + 1)
    if radii is not None:
        low, high = (checks.positive("radii", radius) for radius in radii)
        if low >= high:
            raise ValueError(f"radii must be a rising pair, not {radii}.")
        grid = np.union1d(grid[(grid < low) | (grid > high)], np.geomspace(low, high, 9))
    whole = Neighbours(points, space).tree
    groups = np.array_split(points[:4000], _GROUPS)
    pairs = np.array(
        [Neighbours(g, space).tree.count_neighbors(whole, grid) - len(g) for g in groups]
    )
    share = pairs.sum(axis=0) / (sum(map(len, groups)) * (len(points) - 1))
    if radii is None:
        fit, spread = _straightest(grid, share, pairs)
    else:
        fit, spread = (grid >= low) & (grid <= high), 0.0
    if (pairs[:, fit] > 0).sum(axis=0).min() < 2:
        raise ValueError("There are no pairs as close as the smaller radius. Raise it.")
    x, counts = np.log(grid[fit]), pairs[:, fit]
    y = np.log(np.vstack([counts.sum(axis=0), counts.sum(axis=0) - counts]))
    (slope, *left_out), middle = np.polyfit(x, y.T, 1)[0], len(x) // 2
    halves = [
        np.polyfit(x[part], y[0, part], 1)[0] for part in (slice(middle + 1), slice(middle, None))
    ]
    error = math.hypot(np.std(left_out) * math.sqrt(_GROUPS - 1), np.ptp(halves) / 2, spread)
    record = {**getattr(cloud, "provenance", {}), "version": VERSION}
    details = {"radii": grid, "share": share, "fitted": grid[fit][[0, -1]]}
    return Scaling(
        round(slope, 12) + 0.0,
        round(error, 12),
        "correlation dimension",
        **details,
        provenance=record,
    )


def _straightest(grid: Array, share: Array, pairs: Indices) -> tuple[NDArray[np.bool_], float]:
    """Return a mask of the straightest range of radii, and how the slope varies among ranges."""
    usable = np.flatnonzero((pairs.sum(axis=0) >= 300) & (share <= 0.1))
    if len(usable) < 3:
        if share[0] <= 0.1:
            raise ValueError("The cloud has too few close pairs for a dimension. Use more points.")
        # A tenth of all pairs coincide, so the points have gathered in a few atoms.
        usable = np.arange(_PER_DECADE + 1)
    length = min(len(usable), _PER_DECADE + 1)
    windows = np.lib.stride_tricks.sliding_window_view(usable, length)
    slopes = np.diff(np.log10(share[windows]), axis=1) * _PER_DECADE
    best = np.argmin(slopes.std(axis=1))
    spread = np.sqrt(np.mean((slopes.mean(axis=1) - slopes[best].mean()) ** 2))
    return np.isin(np.arange(len(grid)), windows[best]), float(spread)
