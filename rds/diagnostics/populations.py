"""Populations of cloned paths in which a few ancestors decide the result.

In a moment, that comes from uneven weights. In a conditioned average, if survivors can get far from
the boundary, the few that are farthest are the ancestors of all later ones. The averages then near
their limits like a power of the time, if they have any, and like a power of the logarithm of the
populations' size.

Each row of the totals is one population. In a conditioned average their last quantity is the escape
rate.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.trials import system_may_fail, trial
from rds.estimation.confined import Confined
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import ROUNDING, Totals, Visit, mean_and_error, significant
from rds.estimation.series import Series
from rds.theory.noise import Sample
from rds.theory.space import clipped

#: The drift is measured from this share of the whole run on, at the earliest.
_EARLIEST = 1 / 8
#: A drift that falls more slowly than this power of the time shows no limit.
_LEAST_POWER = 1 / 2
#: Survivors spread if their distance from the start grows faster than this power of the time,
#: which is half that of free diffusion.
_SPREADING = 1 / 4
#: That distance is this quantile of theirs, and a boundary is sought within so many times it.
_QUANTILE, _REACH = 0.75, np.array([-4, -2, -1, 1, 2, 4])
#: So many paths show the spreading, and so many of them are moved in search of the boundary.
_LOOKED_AT, _MOVED = 512, 16
#: Independent escapes give ln Z a variance of their number over the squared size. Beyond so many
#: times that, a few ancestors decide a population's future.
_FEW_ANCESTORS = 4.5
#: Covariances over the whole run come from so many batches, as well as from one.
_BATCHES = 4
#: The correction for a finite population is uncertain by this share of itself.
_BIAS_UNCERTAINTY = 1 / 2
#: A population is too small if that uncertainty is so many standard errors.
_TOO_BIASED = 2
#: There is no result if the finite time may make the bias of the escape rate this share of it.
_MOST_DRIFT = 1 / 3
#: Nor if the populations' size may make this share of it, and so many over that size.
_MOST_SIZE_BIAS, _VERY_FEW_ANCESTORS = 1 / 4, 9

#: The spread of the logarithms of the weights that one generation adds, as a rule.
_SPREAD = 0.7
#: The correction for a finite population is uncertain by at least this share of itself.
_LEAST_UNCERTAINTY = 1 / 4
#: The variance that one generation adds to ln Z is about the inverse of the number of ancestors.
#: From the first value on, the whole correction is uncertain, and beyond the second the paths that
#: matter are not in the population at all.
_UNEVEN, _TOO_UNEVEN = 0.1, 0.15
#: The tail of a generation's growth is this share of the paths.
_TAIL_SHARE = 0.01
#: It is heavy if its mean excess is over so many standard deviations, where a normal law has 0.34
#: and an exponential one 1.
_HEAVY = 0.6
#: The bias then falls more slowly than the variance, and may be so many times the correction.
#: Beyond this variance in a generation, Λ(p) cannot be told from infinity.
_HEAVY_UNCERTAINTY, _HEAVY_TOO_UNEVEN = 4, 0.025
#: A population in which over this share are ancestors is merely small, which the error covers.
_MANY_ANCESTORS = 1 / 2


def refuse_unsettled(found: Average, series: Series[object], phi: Confined, drifts: Array) -> None:
    """Refuse survivors that are still spreading, or whose averages show no limit."""
    start = np.median(series.paths.starts, axis=0)
    if (name := _spreading(phi, series.paths.omega, start, series.visits)) is not None:
        sign = f"they are still spreading in {name}"
    elif np.isinf(drifts).any() or drifts[-1] > _MOST_DRIFT * abs(found.value[-1]):
        name = series.estimator.name if np.isinf(drifts[:-1]).any() else "escape rate"
        sign = f"the {name} is still drifting, too much for its limit to be told"
    else:
        return
    raise ValueError(
        f"The survivors have not settled: {sign}. If they can spread for ever, as where nothing "
        "pulls them back, there is no quasi-stationary law: bound the region, or use "
        "rds.first_passage for the survival up to a given time. Or else give a much longer `time`."
    )


def population_error(series: Series[object], size: int) -> Array:
    """Return what may be left of the bias of populations of that `size`."""
    uncertainty = _BIAS_UNCERTAINTY * _correction(series)
    return np.asarray(np.maximum(uncertainty, _size_bias(series.totals(), size)))


def population_doubts(found: Average, series: Series[object], size: int) -> list[Doubt]:
    """Refuse populations whose `size` leaves a bias that cannot be measured, or doubt them."""
    most = max(_MOST_SIZE_BIAS, _VERY_FEW_ANCESTORS / size)
    if _size_bias(series.totals(), size)[-1] > most * abs(found.value[-1]):
        raise ValueError(
            f"Populations of {size} paths are too small: a few of them are the ancestors of all "
            "the later survivors, so the result has a large bias that cannot be measured. Raise "
            "`paths` tenfold or more, or bound the region."
        )
    uncertainty = _BIAS_UNCERTAINTY * _correction(series)
    is_biased = uncertainty > _TOO_BIASED * found.stderr + ROUNDING * np.abs(found.value)
    # The cells of a density that are seldom visited would raise false alarms.
    if not (is_biased[series.estimator.diagnosed(len(is_biased))].any() or is_biased[-1]):
        return []
    message = (
        f"Populations of {size} paths are too small: the correction for their size is far above "
        "the sampling error, and may itself be off. Raise `paths`."
    )
    return [Doubt("the populations are too small", message)]


def _correction(series: Series[object]) -> Array:
    """Return the size of each quantity's correction for the populations' size."""
    return np.asarray(np.abs(series.notes("correction").sum(axis=0)) / series.size)


def drift_bias(totals: Totals, transient: float) -> Array:
    """Return the bias of averages that still drift, which is infinite if that is not dying down.

    The means over three stretches, each the same factor longer than the one before, give the power
    of the time with which the drift falls, and so its limit.
    """
    times = transient + np.append(0, totals.times)
    marks = np.geomspace(max(transient, _EARLIEST * times[-1]), times[-1], 4)
    cuts = np.abs(times - marks[:, None]).argmin(axis=1)
    if (np.diff(cuts) == 0).any() or cuts[3] - cuts[2] < 3:
        return np.zeros(totals.sums.shape[2])
    sums, weights = np.pad(totals.sums, [(1, 0), (0, 0), (0, 0)]), np.append(0, totals.weights)
    means = np.diff(sums[cuts], axis=0) / np.diff(weights[cuts])[:, None, None]
    (early, late), noise = mean_and_error(np.diff(means, axis=0).swapaxes(0, 1))
    # A forcing moves all the populations alike, which only the scatter in time shows.
    segments = np.diff(sums[cuts[2] :].mean(axis=1), axis=0) / np.diff(weights[cuts[2] :])[:, None]
    scatter = np.sqrt(np.mean(np.diff(segments, 2, axis=0) ** 2, axis=0) / 6)
    if totals.is_frozen:
        # So does a frozen input, which wanders from one batch to the next.
        scatter = np.maximum(scatter, segments.std(axis=0, ddof=1))
    noise = np.maximum(noise, scatter / np.sqrt(np.diff(cuts)[:2, None]))
    drifts = (np.abs([early, late]) > significant(noise, noise.size)).all(axis=0) & (
        early * late > 0
    )
    ratio = late / early
    limit = means[2].mean(axis=0) + late * ratio / (1 - ratio)
    bias = np.abs(sums[-1].mean(axis=0) / weights[-1] - limit)
    has_limit = ratio < (marks[0] / marks[1]) ** _LEAST_POWER
    return np.where(drifts, np.where(has_limit, bias, np.inf), 0.0)


def _spreading(phi: Confined, omega: Sample, start: Array, visits: Sequence[Visit]) -> str | None:
    """Return a coordinate in which survivors still spread from the `start`, if it decides exits."""
    times = np.array([visit.time for visit in visits])
    marks = np.geomspace(max(times[0], _EARLIEST * times[-1]), times[-1], 4)
    stretches = [(times > low) & (times <= high) for low, high in itertools.pairwise(marks)]
    if not all(each.any() for each in stretches):
        return None
    some = slice(None, None, max(len(visits[0].states) // _LOOKED_AT, 1))
    distances = [np.abs(phi.space.difference(visit.states[some], start)) for visit in visits]
    reach = np.quantile(distances, _QUANTILE, axis=1)
    early, middle, late = (reach[each].mean(axis=0) for each in stretches)
    factor = (marks[1] / marks[0]) ** _SPREADING
    for axis in np.flatnonzero((middle > factor * early) & (late > factor * middle))[:_MOVED]:
        moved = np.tile(visits[-1].states[:_MOVED], (len(_REACH), 1, 1))
        moved[:, :, axis] = start[axis] + _REACH[:, None] * reach[-1, axis]
        moved = clipped(phi.space, moved)
        are_outside = phi.outside_test(omega)
        was_inside = ~are_outside(visits[-1].states[:_MOVED])
        for x in moved:
            with trial():
                with system_may_fail():
                    is_outside = are_outside(x)
                if (is_outside & was_inside).any():
                    return phi.space.names[int(axis)]
    return None


def _size_bias(totals: Totals, size: int) -> Array:
    """Return the bias of populations of that `size`, if a few ancestors decide their future.

    It is about each average's covariance with ln Z over the whole run. The correction for the size
    holds only the part of that which is soon forgotten.
    """
    covariances = []
    for count in 1, _BATCHES:
        means = totals.batch_means(count)[0]
        deviations = means - means.mean(axis=1, keepdims=True)
        products = (deviations * deviations[:, :, -1:]).sum(axis=1) / (means.shape[1] - 1)
        covariances.append(totals.weights[-1] / len(means) * np.abs(products.mean(axis=0)))
    bias, rate = np.max(covariances, axis=0), totals.rates()[-1, :, -1].mean()
    return np.where(size * bias[-1] > _FEW_ANCESTORS * rate, np.nan_to_num(bias), 0.0)


def tail_and_spread(logs: Array) -> Array:
    """Return, for each row of `logs`, Hill's mean excess of the largest, and their spread."""
    count = max(int(_TAIL_SHARE * logs.shape[1]), 1) + 1
    tail = np.partition(logs, -count, axis=1)[:, -count:]
    return np.column_stack([tail[:, 1:].mean(axis=1) - tail[:, 0], logs.std(axis=1)])


def _ancestry(series: Series[object]) -> tuple[float, bool]:
    """Return the variance that a generation adds to ln Z, and whether its weights are heavy."""
    generations = series.notes("generations").sum(axis=0).mean()
    excess, spread = series.notes("tail").sum(axis=0).mean(axis=0) / generations
    # One rare path can make a batch's variance, so the typical batch is judged.
    variances = 2 * np.abs(series.notes("correction")[:, 0])
    variance = np.median(variances) * len(variances) / generations
    # A short `time` cuts the generations short of their usual spread.
    # Under `inside` it is the exits that keep them short.
    if spread > ROUNDING and series.options.inside is None:
        variance *= max(_SPREAD / spread, 1)
    return variance, excess > _HEAVY * max(spread, ROUNDING)


def uncertain_correction(series: Series[object], size: int) -> float:
    """Return the part of the correction for the populations' `size` that is uncertain.

    The correction holds if many paths are ancestors, and their weights have a variance.
    """
    variance, is_heavy = _ancestry(series)
    # Independent paths give a variance of up to 1 / size, for which the correction holds.
    share = np.clip((variance - 1 / size) / _UNEVEN, _LEAST_UNCERTAINTY, 1)
    return float((_HEAVY_UNCERTAINTY if is_heavy else share) * _correction(series)[0])


def check_weights(series: Series[object], size: int, name: str) -> None:
    """Refuse the moment of that `name` if it is decided by paths that are too rare."""
    variance, is_heavy = _ancestry(series)
    most = _HEAVY_TOO_UNEVEN if is_heavy else _TOO_UNEVEN
    if variance > max(most, 1 / (_MANY_ANCESTORS * size)):
        raise ValueError(
            f"A few paths carry most of the weight, so {name} is decided by paths that are too "
            f"rare for {len(series.paths):,} to hold, and may be infinite. Take p nearer to 0, or "
            "raise `paths` tenfold or more."
        )
