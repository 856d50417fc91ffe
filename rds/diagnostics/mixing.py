"""Whether the paths' integrals look like those of one stationary process."""

from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import DRIFTING, NOT_MIXED, SHORT_TRANSIENT, Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import ROUNDING, any_by_member, by_member, mean_and_error
from rds.estimation.series import Series, screened
from rds.estimation.time_bias import cycle_error
from rds.theory.conditions import Truths

#: The chance that a test of sound data warns.
_FALSE_ALARM = 1e-6
#: The tests cut the time into so many parts, whose spread implies a scatter between the paths.
_PARTS = 8
#: If paths scatter so many times more than that, each remembers a good part of its whole time.
_SLOW = 3.0
#: Bounded terms move the mean over the paths by at most this share of what they move one path.
_SHARED_PART = 1 / 6
#: An average drifts if its last change from part to part is still this share of its first.
_STEADY = 1 / 4


class _Discord(NamedTuple):
    """For each quantity: the paths' `rates`, whether they are `apart`, and any early `shift`."""

    rates: Array
    apart: Truths
    shift: Array
    is_shifted: Truths


def _discord(average: Average, series: Series[object]) -> _Discord | None:
    """Compare the paths with each other, and the early time with the rest, if there are enough.

    Differences in an integral below its bounded part are ignored, as is a shift below the error.
    """
    from scipy import special

    estimator, members = series.estimator, series.paths.members
    chosen = estimator.diagnosed(len(average.value))
    found = series.totals().of_quantities(chosen)
    if len(found.times) < _PARTS or (paths := found.sums.shape[1]) < 2:
        return None
    # A drift is no news if it is within an error whose cause is known.
    error = attrs.evolve(average, time_error=average.known_time_bias).error[chosen]
    is_finite = np.isfinite(found.sums[-1]).all(axis=0)
    found = attrs.evolve(found, sums=np.where(is_finite, found.sums, 0))
    sums, weights = found.sums, found.weights
    time, rates = weights[-1], sums[-1] / weights[-1]
    largest = by_member(np.abs(sums[-1]), members).max(axis=(0, 2))
    least = np.maximum(estimator.bounded_part, ROUNDING * largest).repeat(len(chosen) // members)
    # Were the parts of a path independent, its mean would scatter as their own spread implies.
    parts = found.batch_means(_PARTS)[0]
    between, within = rates.var(axis=0, ddof=1), parts.var(axis=0, ddof=1).mean(axis=0) / len(parts)
    ratio = special.fdtri(paths - 1, paths * (len(parts) - 1), 1 - _FALSE_ALARM)
    apart = between > np.maximum(max(ratio, _SLOW) * within, (least / time) ** 2)
    early = np.searchsorted(weights[:-2], time / _PARTS)
    later = (sums[-1] - sums[early]) / (time - weights[early])
    shift, noise = mean_and_error(rates - later)
    noise = np.hypot(
        noise, cycle_error(series.totals().of_quantities(chosen)) / np.sqrt(_PARTS - 1)
    )
    if found.is_frozen:
        # What the paths have in common shifts them all alike.
        noise = np.maximum(noise, average.stderr[chosen] / np.sqrt(_PARTS - 1))
    by_chance = special.stdtrit(paths - 1, 1 - _FALSE_ALARM) * noise
    harmless = np.maximum(error, _SHARED_PART * least / time)
    return _Discord(rates, apart, shift, np.abs(shift) > np.maximum(by_chance, harmless))


def _in_discord(average: Average, series: Series[object]) -> Truths | bool:
    if (found := _discord(average, series)) is None:
        return False
    return any_by_member(found.apart | found.is_shifted, series.paths.members)


@screened(_in_discord)
def not_mixed(average: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if the paths disagree, or if the early time differs from the rest."""
    found, name = _discord(average, series), series.estimator.name
    if found is not None and found.apart.any():
        disputed = found.rates[:, np.argmax(found.apart)]
        message = (
            f"The paths disagree more than chance allows: the {name} ranges from "
            f"{disputed.min():.3g} to {disputed.max():.3g}. There may be several stationary "
            "measures, or a slow switch between states. Start in one of them, or use a longer time."
        )
        return [Doubt(NOT_MIXED, message)]
    if found is not None and found.is_shifted.any():
        message = (
            f"The transient was too short: leaving out the first eighth of the time moves the "
            f"{name} by {np.abs(found.shift).max():.2g}, more than chance allows. Raise "
            "`transient`."
        )
        return [Doubt(SHORT_TRANSIENT, message)]
    return []


@screened(lambda average, series: bool(series.scales.unit))
def still_drifting(average: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if a time that the library chose is but the start of a slow change.

    The change may be far below the tolerance, and yet go on for a million times as long.
    """
    chosen = series.estimator.diagnosed(len(average.value))
    found = series.totals().of_quantities(chosen)
    if not series.scales.unit or len(found.times) < _PARTS:
        return []
    means = found.batch_means(_PARTS)[0].mean(axis=1)
    with np.errstate(invalid="ignore"):
        changes = np.diff(means, axis=0) * np.sign(means[-1] - means[0])
        drifts = (changes > ROUNDING * np.abs(means[0])).all(axis=0)
        drifts &= changes.min(axis=0) > _STEADY * changes[0]
    if len(means) < _PARTS or not drifts.any():
        return []
    first, last = means[[0, -1], np.argmax(drifts)]
    message = (
        f"The system has not settled: within time={series.size:g} the {series.estimator.name} goes "
        f"steadily from {first:.6g} to {last:.6g}. There may be no such average. If the system is "
        "only slow, start nearer to where it is going, or give a far longer `time`."
    )
    return [Doubt(DRIFTING, message)]
