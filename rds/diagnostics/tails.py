"""Heavy tails, under which a mean is too small and its standard error means nothing."""

import math

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.trials import are_noisy, trial
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import ROUNDING, significant
from rds.estimation.series import ForMembers, Series
from rds.theory.conditions import Truths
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
#: One logarithm serves a product of so many factors, which the least quartile keeps in range.
_FACTORS, _LEAST_QUARTILE = 8, 1e-30


def tail_shape(samples: Array) -> float:
    """Return the shape k of the tail of independent `samples`, or 0 if it is unknown or harmless.

    The chance of a deviation beyond x falls like x^(−1/k). This is the estimator of Zhang and
    Stephens for the generalised Pareto distribution, on the largest 3√n deviations.
    """
    return float(_tail_shapes(samples[None])[0])


def _tail_shapes(samples: Array) -> Array:
    """Return the same for each row of `samples`."""
    found, size = np.zeros(len(samples)), samples.shape[1]
    if size < _FEWEST_SAMPLES:
        return found
    count = int(min(3 * math.sqrt(size), size / 5))
    points = 30 + int(math.sqrt(count))
    with np.errstate(all="ignore"):
        ordered = np.sort(samples)
        medians = ordered[:, (size - 1) // 2 : size // 2 + 1].mean(axis=1, keepdims=True)
        deviations = np.sort(np.abs(ordered - medians))
        deviations /= deviations[:, -1:]
        tails = deviations[:, -count:] - deviations[:, -count - 1, None]
        quartiles = tails[:, (count + 2) // 4 - 1]
        matters = (np.sum(deviations**2, axis=1) * _LARGEST_SHARE <= 1) & (quartiles > 0)
        tails, quartiles = tails[matters].T, quartiles[matters]
        offsets = 1 - np.sqrt(points / (np.arange(points) + 0.5))
        rates = 1 / tails[-1] + offsets[:, None] / (3 * np.maximum(quartiles, _LEAST_QUARTILE))
        groups = np.split(tails, range(_FACTORS, count, _FACTORS))
        shapes = sum(np.log(math.prod(1 - rates * each for each in own)) for own in groups) / count
        likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
        weights = np.nan_to_num(np.exp(likelihoods - np.fmax.reduce(likelihoods)))
        rate = np.sum(rates * weights, axis=0) / weights.sum(axis=0)
        found[matters] = np.log1p(-rate * tails).mean(axis=0)
    # A light tail has the shape 0, which this estimates to 1/√count.
    return np.where(found > significant(count**-0.5), found, 0.0)


def tail_doubts(samples: Array, what: str, shape: float = _INFINITE_VARIANCE) -> list[Doubt]:
    """Return a doubt if the tail of independent `samples` of `what` is heavier than `shape`."""
    return [_doubt(what, found)] if (found := tail_shape(samples)) > shape else []


def _doubt(what: str, shape: float) -> Doubt:
    message = (
        f"The error may be far too small for {what}: its tail is heavy. The chance of a value "
        f"beyond x falls only like x^−{1 / shape:.2g}, so rare values that were not seen may "
        "make most of the mean, which may even be infinite. More paths help little. Use a quantity "
        "with lighter tails, such as a logarithm or a probability, or a shorter time for one that "
        "grows."
    )
    return Doubt(HEAVY_TAILS, message)


@ForMembers
def heavy_tails(found: Average, series: Series[object]) -> dict[int, list[Doubt]]:
    """Return a doubt if the batch means of the paths have a heavy tail."""
    chosen, base = series.estimator.diagnosed(len(found.value)), series.paths.phi.base
    totals = series.totals().of_quantities(chosen)
    has_none = base.has_components() and not base.noise_components()
    if totals.one_orbit and (totals.sums.shape[1] > 1 or has_none):
        # With no noise the batches are no random sample, and a spiky cycle would pass for a tail.
        return {}
    value, stderr = totals.mean_and_error()
    matters = stderr > np.maximum(_MATTERS * found.error[chosen], ROUNDING * np.abs(value))
    means, times = totals.batch_means(len(totals.times))
    samples, shapes = means.reshape(-1, len(chosen)).T, np.zeros(len(chosen))
    shapes[matters] = _tail_shapes(samples[matters])
    if not len(heavy := np.flatnonzero(shapes > _INFINITE_VARIANCE)):
        return {}
    deviations = np.abs(samples[heavy] - np.median(samples[heavy], axis=1, keepdims=True))
    largest = np.argsort(deviations)[:, -_LARGEST:]
    heavy = heavy[np.median(times[largest // means.shape[1]], axis=1) > _EARLY * times[-1]]
    each = len(chosen) // series.paths.members
    if len(heavy) and totals.one_orbit:
        heavy = heavy[_feel_noise(series)[heavy // each]]
    what = f"the {series.estimator.name}"
    return {place // each: [_doubt(what, shapes[place])] for place in reversed(heavy.tolist())}


def _feel_noise(series: Series[object]) -> Truths:
    """Return for each member whether its orbit does. Else its batches are no random sample."""
    phi, members = series.paths.phi, series.paths.members
    with trial():
        time = nearest_time(_EARLY * series.size, phi.dt or phi.step)
        are_moved = are_noisy(phi, series.run.states, time, diverged="nan")
        return np.asarray(are_moved.reshape(-1, members).any(axis=0))
    return np.ones(members, dtype=bool)
