"""Fractal dimensions of the sample measure."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.diagnostics.dimension import cloud_doubts, scale_doubts
from rds.estimation.doubts import announce
from rds.estimation.sampling import ROUNDING
from rds.results.estimates import Scaling
from rds.theory.distances import common_space
from rds.theory.numerics.neighbours import Neighbours
from rds.theory.space import Space
from rds.version import VERSION
from rds.work.families.analyses import for_each_member

#: Radii for each factor of ten, and how many factors below the cloud's size they reach.
_PER_DECADE, _DECADES = 8, 7
_GROUPS = 10
#: A radius is usable if at least so many pairs, and at most this share of all, are within it.
_FEWEST_PAIRS, _LARGEST_SHARE = 300, 0.1
#: A local slope weighs as its pairs do, up to so many. Beyond, a fractal's own ripples outweigh
#: the noise.
_ENOUGH_PAIRS = 10_000


@for_each_member
def correlation_dimension(
    cloud: ArrayLike,
    space: Space | None = None,
    *,
    radii: tuple[float, float] | None = None,
    seed: int = 0,
    whole_error: bool = True,
) -> Scaling:
    r"""Estimate the correlation dimension of a cloud of points.

    Let C(r) be the share of the pairs of points that are within a distance r of each other. The
    correlation dimension is the power D with which that falls for small r:

    .. math:: C(r) \propto r^D.

    It is 0 for a few clusters, 1 for a curve, 2 for a surface, and in between for a fractal. The
    estimate is a slope over a finite range of radii, so look at ``plot()`` before you trust it.

    Parameters
    ----------
    cloud : Cloud or array_like
        The points, shape (n, d), with n ≥ 200.
    space : Space, optional
        The space that the points lie in, which says which coordinates are angles. By default it is
        that of a `Cloud`, and Euclidean space for plain arrays.
    radii : (float, float), optional
        The smallest and the largest radius of the fit. By default it spans the factor of ten over
        which ln C is straightest against ln r, among the radii with enough pairs.
    seed : int, optional
        The seed of the random choice of points.
    whole_error : bool, optional
        Whether ``error`` should include the distance to the slope extrapolated to radius 0. If
        false, it is ``stderr``.

    Returns
    -------
    Scaling
        ``value`` is the dimension. ``stderr`` joins the sampling error, the change of slope across
        the range and, unless `radii` is given, its spread over the other ranges. ``error`` is the
        whole error. What a pullback's time and step contribute cannot be measured on its cloud, so
        those parts are NaN. ``radii`` and ``share`` hold the curve C(r), and ``fitted`` the ends of
        the fit.

    Raises
    ------
    ValueError
        If there are under 200 points, or too few close pairs for a fit.

    Warns
    -----
    AccuracyWarning
        If there are too few points for so high a dimension. Also if the cloud is a pullback that
        has not converged, or whose top exponent is or may be negative, so that it would collapse in
        time.

    See Also
    --------
    rds.kaplan_yorke_dimension : A dimension from the Lyapunov exponents.
    rds.PullbackAttractor : Makes the cloud of an attractor.

    Notes
    -----
    This is the method of Grassberger and Procaccia. Pairs are counted between up to 4,000 centres
    and up to 100,000 points. The sampling error is by the jackknife over ten groups of centres.

    References
    ----------
    Grassberger and Procaccia, *Measuring the strangeness of strange attractors*.

    Examples
    --------
    A circle has the dimension 1.

    >>> import numpy as np
    >>> import rds
    >>> angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 2000)
    >>> circle = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> print(f"{rds.correlation_dimension(circle).value:.1f}")
    1.0
    """
    points, _, space = common_space(cloud, cloud, space)
    if len(points) < 200:
        raise ValueError(f"A dimension needs at least 200 points, not {len(points)}.")
    points = points[np.random.default_rng(checks.seed(seed)).permutation(len(points))[:100_000]]
    size, extent = space.distance(points, points[0]).max(), np.abs(points).max()
    # A cloud as small as rounding is a point.
    size = size if size > ROUNDING * extent else 100 * (extent or 1)
    grid = 2 * size * np.logspace(-_DECADES, 0, _DECADES * _PER_DECADE + 1)
    if radii is not None:
        low, high = (checks.positive("radii", radius) for radius in radii)
        if low >= high:
            raise ValueError(f"radii must be a rising pair, not {radii}.")
        grid = np.union1d(grid[(grid < low) | (grid > high)], np.geomspace(low, high, 9))
    whole = Neighbours(points, space).tree
    groups = np.array_split(points[:4000], _GROUPS)
    trees = (Neighbours(group, space).tree for group in groups)
    between = [tree.count_neighbors(whole, grid, cumulative=False) for tree in trees]
    pairs = np.cumsum(between, axis=1) - [[len(group)] for group in groups]
    share = pairs.sum(axis=0) / (sum(map(len, groups)) * (len(points) - 1))
    if radii is None:
        usable = _usable(share, pairs)
        fit, spread = _straightest(grid, share, usable)
    else:
        fit, spread = (grid >= low) & (grid <= high), 0.0
        usable = np.flatnonzero(fit)
    if (pairs[:, fit] > 0).sum(axis=0).min() < 2:
        raise ValueError("There are no pairs as close as the smaller radius. Raise it.")
    x, counts = np.log(grid[fit]), pairs[:, fit]
    y = np.log(np.vstack([counts.sum(axis=0), counts.sum(axis=0) - counts]))
    (slope, *left_out), middle = np.polyfit(x, y.T, 1)[0], len(x) // 2
    halves = [
        np.polyfit(x[part], y[0, part], 1)[0] for part in (slice(middle + 1), slice(middle, None))
    ]
    sampling = np.std(left_out) * math.sqrt(_GROUPS - 1)
    stderr = math.hypot(sampling, np.ptp(halves) / 2, spread)
    bias = abs(_slope_at_zero(grid[usable], pairs.sum(axis=0)[usable]) - slope)
    # The jackknife varies the centres, but a pair of two centres is counted in two groups.
    twice_counted = sampling * math.sqrt(sum(map(len, groups)) / len(points))
    error = math.hypot(stderr, bias, twice_counted) if whole_error else stderr
    record = {**getattr(cloud, "provenance", {}), "version": VERSION}
    doubts = cloud_doubts(slope, record)
    if not doubts and radii is None:
        doubts = scale_doubts(slope, bias, grid[usable], len(points))
    record.pop("doubts", None)
    record |= announce(doubts)
    details = {"radii": grid, "share": share, "fitted": grid[fit][[0, -1]]}
    return Scaling(
        round(slope, 12) + 0.0,
        round(stderr, 12),
        "correlation dimension",
        **details,
        error=round(error, 12),
        time_error=math.nan if "time" in record or not whole_error else None,
        step_error=math.nan if record.get("step") or not whole_error else None,
        provenance=record,
    )


def _slope_at_zero(radii: Array, pairs: Indices) -> float:
    """Extrapolate the local slopes of the counts of `pairs` within `radii` to radius 0.

    The edges of a set lower the local slope in proportion to the radius, and its curvature or an
    uneven density in proportion to the square. So a line through the local slopes reaches the
    dimension, or errs on the safe side.
    """
    slopes = np.diff(np.log(pairs)) / np.diff(np.log(radii))
    middles = np.sqrt(radii[1:] / radii[-1] * (radii[:-1] / radii[-1]))
    weights = np.sqrt(np.minimum(pairs[:-1], _ENOUGH_PAIRS))
    return float(np.polyfit(middles, slopes, 1, w=weights)[1])


def _usable(share: Array, pairs: Indices) -> Indices:
    """Return the positions of the radii that hold enough pairs, and are small beside the cloud."""
    usable = np.flatnonzero((pairs.sum(axis=0) >= _FEWEST_PAIRS) & (share <= _LARGEST_SHARE))
    if len(usable) < 3:
        if share[0] <= _LARGEST_SHARE:
            raise ValueError("The cloud has too few close pairs for a dimension. Use more points.")
        # A tenth of all pairs coincide, so the points have gathered in a few atoms.
        usable = np.arange(_PER_DECADE + 1)
    return usable


def _straightest(grid: Array, share: Array, usable: Indices) -> tuple[NDArray[np.bool_], float]:
    """Return a mask of the straightest range of radii, and how the slope varies among ranges."""
    length = min(len(usable), _PER_DECADE + 1)
    windows = np.lib.stride_tricks.sliding_window_view(usable, length)
    slopes = np.diff(np.log10(share[windows]), axis=1) * _PER_DECADE
    best = np.argmin(slopes.std(axis=1))
    spread = np.sqrt(np.mean((slopes.mean(axis=1) - slopes[best].mean()) ** 2))
    return np.isin(np.arange(len(grid)), windows[best]), float(spread)
