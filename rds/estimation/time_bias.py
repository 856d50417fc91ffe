"""The bias that all paths share because the time is finite.

Near a bifurcation, or between equal exponents, an integral keeps an excess that grows like √t, so
an average is off by c/√T however many paths there are. Comparing the first quarter of the whole run
with the rest gives c, and what exceeds the noise of that comparison is the error.

A far start on a fast system leaves an excess too, but one that has stopped growing before the
averages begin. So the law is fitted again from later and later starts. The first of those fits
limits the error, and if the fits fall by more than their noise, the later one is believed.

Paths that keep in step, on a noisy cycle or under a forcing, share the unfinished part of a period
too. Their spread does not show it, but their mean zigzags from batch to batch.
"""

import math
from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.estimation.sampling import (
    ENOUGH_PATHS,
    Batch,
    BiasEstimate,
    Totals,
    beyond_noise,
    mean_and_error,
)

#: The first fit compares this share of the whole run with the rest.
_EARLY_SHARE = 1 / 4
#: The later fits leave out these shares of the transient.
_LATE_STARTS = (0.1, 0.2, 0.4, 1.0)
#: A fit is clearly below another, or clearly above zero, by so many standard errors.
_CLEAR = 2.3
_STRICTEST = 2.0
#: A zigzag is sought among so many batches, and counts if it is so many times that of chance.
_ZIGZAG_BATCHES, _ZIGZAG = 32, 3.0


def time_error(
    batches: Sequence[Batch], transient: float, totals: Totals, stderr: Array
) -> tuple[Array, Array]:
    """Return the size of the bias in each average over `batches`; and the bias, where it is clear.

    `totals` and `stderr` are those of the batches after the `transient`.
    """
    size, clear = _slow_bias(batches, transient, totals, stderr)
    return np.maximum(size, cycle_error(totals)), clear


def cycle_error(totals: Totals) -> Array:
    """Return the error that a zigzag of all the paths together leaves in each average.

    Second differences show it, and hardly feel a smooth drift. The first batches are left out, as
    they may hold the end of a transient. The errors of one orbit come from its batches anyway.
    """
    _, paths, count = totals.sums.shape
    shared, by_chance = np.zeros((2, count))
    if totals.one_orbit:
        return np.asarray(shared)
    means = totals.batch_means(_ZIGZAG_BATCHES)[0]
    later = means[math.ceil(_EARLY_SHARE * len(means)) :]
    if len(later) < 3:
        return np.asarray(shared)
    with np.errstate(all="ignore"):
        for before, middle, after in zip(later, later[1:], later[2:], strict=False):
            bends = before - 2 * middle + after
            shared += bends.mean(axis=0) ** 2
            by_chance += bends.var(axis=0, ddof=1) / paths
        # A second difference has six times the variance of its terms.
        error = np.sqrt(shared / (6 * (len(later) - 2) * len(means)))
        return np.where(shared > _ZIGZAG**2 * by_chance, error, 0.0)


def signed_fits(batches: Sequence[Batch], transient: float, unit: Array) -> tuple[Array, Array]:
    """Return the bias and its noise, as fitted to the whole run and to the measured time alone.

    The noise is that of averages whose standard errors are `unit`.
    """
    end = batches[-1].end
    measured = [batch for batch in batches if batch.start >= transient]
    late = np.array(_fit(measured, transient, unit, True))
    if not all(batch.sums for batch in batches):
        return late, late
    whole = np.array(_fit([*batches], transient, unit, True, _EARLY_SHARE * end))
    return _margin(transient, end) * whole, late


def _margin(transient: float, end: float) -> Array:
    """Return by what factor the bias of the run as a whole exceeds that of the measured time."""
    return _law(0.0, end) / _law(transient, end)


def _slow_bias(
    batches: Sequence[Batch], transient: float, totals: Totals, stderr: Array
) -> tuple[Array, Array]:
    end = batches[-1].end

    def fit(start: float, split: float | None = None) -> tuple[Array, Array]:
        later = [batch for batch in batches if batch.start >= start]
        return _fit(later, transient, stderr, totals.one_orbit, split)

    if any(batch.sums is None for batch in batches):
        # With nothing of the transient, the fit is too noisy to believe unless it is clear.
        bias, noise = fit(transient)
        return beyond_noise(bias, _CLEAR * noise), BiasEstimate(bias, noise).clear()
    bias, noise = fit(0.0, split=_EARLY_SHARE * end)
    direction = np.sign(BiasEstimate(bias, noise).clear())
    from_the_start = beyond_noise(bias, _strictness(totals) * noise)
    (bias, noise), *later_fits = (fit(share * transient) for share in _LATE_STARTS)
    decays_fast = from_the_start > np.abs(bias) + _CLEAR * noise
    for later_bias, later_noise in later_fits:
        # The fits share their data, so their difference is less noisy than the later one.
        with np.errstate(invalid="ignore"):
            fall = np.sign(bias) * (bias - later_bias)
        falls = fall > _CLEAR * beyond_noise(later_noise, noise)
        bias, noise = np.where(falls, (later_bias, later_noise), (bias, noise))
        decays_fast |= falls
    limit = np.where(decays_fast, beyond_noise(bias, noise), np.abs(bias))
    size = np.fmin(_margin(transient, end) * from_the_start, limit)
    return size, direction * size


def _strictness(totals: Totals) -> float:
    """Return how many times its own noise is taken out of the first comparison.

    Near a bifurcation the bias is about the scatter of one path. With many paths it stands far out
    of the noise, so a stricter rule misses little, and seldom widens an error for nothing.
    """
    paths = 1 if totals.one_orbit else totals.sums.shape[1]
    return float(np.clip(np.sqrt(paths / ENOUGH_PATHS), 1, _STRICTEST))


def _law(start: Array | float, end: Array | float) -> Array:
    """Return the mean rate at which √t grows between two times."""
    return np.asarray(1 / (np.sqrt(start) + np.sqrt(end)))


def _fit(
    batches: list[Batch],
    transient: float,
    stderr: Array,
    one_orbit: bool,
    split: float | None = None,
) -> tuple[Array, Array]:
    """Return the bias of the averages by a least-squares fit, and its standard error.

    With a `split`, the batches before it are taken as one, and so are those after it.
    """
    end = batches[-1].end
    batches = [batch for batch in batches if batch.sums and batch.sums.weight]
    if len(batches) < 2:
        return np.zeros_like(stderr), np.zeros_like(stderr)
    starts, ends = np.transpose([(batch.start, batch.end) for batch in batches])
    sums = [batch.sums for batch in batches if batch.sums is not None]
    weights = np.array([each.weight for each in sums])
    if split is None:
        excess = _law(starts, ends)
    else:
        middle = ends[np.argmin(np.abs(ends[:-1] - split))]
        excess = np.where(ends <= middle, _law(starts[0], middle), _law(middle, ends[-1]))
    excess = excess - np.average(excess, weights=weights)
    factors = _law(transient, end) * excess / np.sum(weights * excess**2)
    with np.errstate(invalid="ignore"):
        by_path = sum(factor * each.values for factor, each in zip(factors, sums, strict=True))
        bias, noise = mean_and_error(np.asarray(by_path))
    if one_orbit or len(sums[0].values) < ENOUGH_PATHS:
        noise = stderr * np.sqrt((end - transient) * np.sum(weights * factors**2))
    return bias, noise
