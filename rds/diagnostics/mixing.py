"""Tests of whether the integrals along paths look like those of one stationary process."""

import attrs
import numpy as np

from rds.estimation.doubts import NOT_MIXED, SHORT_TRANSIENT, Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import ROUNDING, mean_and_error
from rds.estimation.series import Series

#: The chance that a test of sound data warns.
_FALSE_ALARM = 1e-6
#: The tests cut the time into so many parts, whose spread implies a scatter between the paths.
_PARTS = 8
#: If paths scatter so many times more than that, each remembers a good part of its whole time.
_SLOW = 3.0
#: Bounded terms move the mean over the paths by at most this share of what they move one path.
_SHARED_PART = 1 / 6


def not_mixed(average: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if the paths disagree, or if the early time differs from the rest.

    Differences in an integral below its bounded part are ignored, as is a shift below the error.
    """
    from scipy import special

    estimator = series.estimator
    chosen, name = estimator.diagnosed(len(average.value)), estimator.name
    found = series.totals().of_quantities(chosen)
    # A drift is no news if it is within an error whose cause is known.
    error = attrs.evolve(average, time_error=average.known_time_bias).error[chosen]
    paths, finite = found.sums.shape[1], np.isfinite(found.sums[-1]).all(axis=0)
    if len(found.times) < _PARTS or paths < 2 or not finite.any():
        return []
    sums, weights = found.sums[:, :, finite], found.weights
    time, rates = weights[-1], sums[-1] / weights[-1]
    least = max(estimator.bounded_part, ROUNDING * np.abs(sums[-1]).max())
    # Were the parts of a path independent, its mean would scatter as their own spread implies.
    parts = found.batch_means(_PARTS)[0][:, :, finite]
    between, within = rates.var(axis=0, ddof=1), parts.var(axis=0, ddof=1).mean(axis=0) / len(parts)
    ratio = special.fdtri(paths - 1, paths * (len(parts) - 1), 1 - _FALSE_ALARM)
    by_chance = max(ratio, _SLOW) * within
    if (apart := between > np.maximum(by_chance, (least / time) ** 2)).any():
        disputed = rates[:, np.argmax(apart)]
        message = (
            f"The paths disagree more than chance allows: the {name} ranges from "
            f"{disputed.min():.3g} to {disputed.max():.3g}. There may be several stationary "
            "measures, or a slow switch between states. Start in one of them, or use a longer time."
        )
        return [Doubt(NOT_MIXED, message)]
    early = np.searchsorted(weights[:-2], time / _PARTS)
    later = (sums[-1] - sums[early]) / (time - weights[early])
    shift, noise = mean_and_error(rates - later)
    if found.is_frozen:
        # What the paths have in common shifts them all alike.
        noise = np.maximum(noise, average.stderr[chosen][finite] / np.sqrt(_PARTS - 1))
    by_chance = special.stdtrit(paths - 1, 1 - _FALSE_ALARM) * noise
    harmless = np.maximum(error[finite], _SHARED_PART * least / time)
    if (np.abs(shift) > np.maximum(by_chance, harmless)).any():
        message = (
            f"The transient was too short: leaving out the first eighth of the time moves the "
            f"{name} by {np.abs(shift).max():.2g}, more than chance allows. Raise `transient`."
        )
        return [Doubt(SHORT_TRANSIENT, message)]
    return []
