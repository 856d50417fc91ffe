"""Heavy tails, under which a mean is too small and its standard error means nothing."""

import math

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.trials import is_noisy, trial
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import ROUNDING, significant
from rds.estimation.series import Series
from rds.theory.time import nearest_time

HEAVY_TAILS = "heavy tails"

#: The shape of a Pareto tail from which on the variance is infinite.
_INFINITE_VARIANCE = 0.5
#: Fewer samples than this say nothing of a tail.
_FEWEST_SAMPLES = 30
#: The largest sample must also make this share of the variance, for the tail to matter.
_LARGEST_SHARE = 0.1
#: A tail is what is left of the start if so many of the largest samples lie this early.
_LARGEST, _EARLY = 10, 1 / 8
#: Sampling must make this share of the whole error for its tail to matter.
_MATTERS = 0.1


def tail_shape(samples: Array) -> float:
    """Return the shape k of the tail of independent `samples`, or 0 if it is unknown or harmless.

    The chance of a deviation beyond x falls like x^(−1/k). This is the estimator of Zhang and
    Stephens for the generalised Pareto distribution, on the largest 3√n deviations.
    """
    if len(samples) < _FEWEST_SAMPLES or not np.isfinite(samples).all():
        return 0.0
    deviations = np.sort(np.abs(samples - np.median(samples)))
    if not deviations[-1] or np.sum((deviations / deviations[-1]) ** 2) * _LARGEST_SHARE > 1:
        return 0.0
    count = int(min(3 * math.sqrt(len(samples)), len(samples) / 5))
    tail = (deviations[-count:] - deviations[-count - 1]) / deviations[-1]
    if not (quartile := tail[(count + 2) // 4 - 1]) > 0:
        return 0.0
    points = 30 + int(math.sqrt(count))
    rates = 1 / tail[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    with np.errstate(all="ignore"):
        shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
        likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
        weights = np.nan_to_num(np.exp(likelihoods - np.nanmax(likelihoods)))
        shape = float(np.log1p(-np.average(rates, weights=weights) * tail).mean())
    # A light tail has the shape 0, which this estimates to 1/√count.
    return shape if shape > significant(count**-0.5) else 0.0


def tail_doubts(samples: Array, what: str, shape: float = _INFINITE_VARIANCE) -> list[Doubt]:
    """Return a doubt if the tail of independent `samples` of `what` is heavier than `shape`."""
    if not (found := tail_shape(samples)) > shape:
        return []
    message = (
        f"The error may be far too small for {what}: its tail is heavy. The chance of a value "
        f"beyond x falls only like x^−{1 / found:.2g}, so rare values that were not seen may "
        "make most of the mean, which may even be infinite. More paths help little. Use a quantity "
        "with lighter tails, such as a logarithm or a probability, or a shorter time for one that "
        "grows."
    )
    return [Doubt(HEAVY_TAILS, message)]


def heavy_tails(found: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if the batch means of the paths have a heavy tail."""
    chosen, name = series.estimator.diagnosed(len(found.value)), series.estimator.name
    totals, error = series.totals().of_quantities(chosen), found.error[chosen]
    if totals.one_orbit and totals.sums.shape[1] > 1:
        # With no noise the batches are no random sample, and a spiky cycle would pass for a tail.
        return []
    value, stderr = totals.mean_and_error()
    means, times = totals.batch_means(len(totals.times))
    for index in np.flatnonzero(stderr > np.maximum(_MATTERS * error, ROUNDING * np.abs(value))):
        samples = means[:, :, index]
        largest = np.argsort(np.abs(samples - np.median(samples)), axis=None)[-_LARGEST:]
        is_the_start = np.median(times[largest // samples.shape[1]]) <= _EARLY * times[-1]
        if not is_the_start and (doubts := tail_doubts(samples.ravel(), f"the {name}")):
            return [] if totals.one_orbit and _has_no_noise(series) else doubts
    return []


def _has_no_noise(series: Series[object]) -> bool:
    """Return whether the orbit ignores the noise. Its batches are then no random sample."""
    phi = series.paths.phi
    with trial():
        time = nearest_time(_EARLY * series.size, phi.dt or phi.step)
        return not is_noisy(phi, series.run.states, time)
    return False
