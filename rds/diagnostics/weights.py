"""Weights of cloned paths that are so uneven that a few paths decide a moment."""

import numpy as np

from rds._support.checks import Array
from rds.estimation.series import Series

#: The spread of the logarithms of the weights that one generation adds, as a rule.
_SPREAD = 0.7
#: The correction for a finite population is uncertain by at least this share of itself.
_BIAS_UNCERTAINTY = 1 / 4
#: The variance that one generation adds to ln Z is about the inverse of the number of ancestors.
#: From the first value on, the whole correction is uncertain, and beyond the second the paths that
#: matter are not in the population at all.
_FEW_ANCESTORS, _TOO_FEW_ANCESTORS = 0.1, 0.2
#: The tail of a generation's growth is this share of the paths.
_TAIL_SHARE = 0.01
#: It is heavy if its mean excess is over so many standard deviations, where a normal law has 0.34
#: and an exponential one 1.
_HEAVY = 0.6
#: The bias then falls more slowly than the variance, and may be so many times the correction.
#: Beyond this variance in a generation, Λ(p) cannot be told from infinity.
_HEAVY_UNCERTAINTY, _HEAVY_TOO_FEW_ANCESTORS = 4, 0.025
#: A population in which over this share are ancestors is merely small, which the error covers.
_MANY_ANCESTORS = 1 / 2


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
    return variance * max(_SPREAD / max(spread, 1e-9), 1), excess > _HEAVY * spread


def _correction(series: Series[object]) -> float:
    return float(abs(series.notes("correction")[:, 0].sum()) / series.size)


def uncertain_correction(series: Series[object], size: int) -> float:
    """Return the part of the correction for the populations' `size` that is uncertain.

    The correction holds if many paths are ancestors, and their weights have a variance.
    """
    variance, is_heavy = _ancestry(series)
    # Independent paths give a variance of up to 1 / size, for which the correction holds.
    share = np.clip((variance - 1 / size) / _FEW_ANCESTORS, _BIAS_UNCERTAINTY, 1)
    return float(_HEAVY_UNCERTAINTY if is_heavy else share) * _correction(series)


def check_weights(series: Series[object], size: int, name: str) -> None:
    """Refuse the moment of that `name` if it is decided by paths that are too rare."""
    variance, is_heavy = _ancestry(series)
    most = _HEAVY_TOO_FEW_ANCESTORS if is_heavy else _TOO_FEW_ANCESTORS
    if variance > max(most, 1 / (_MANY_ANCESTORS * size)):
        raise ValueError(
            f"A few paths carry most of the weight, so {name} is decided by paths that are too "
            f"rare for {len(series.paths):,} to hold, and may be infinite. Take p nearer to 0, or "
            "raise `paths` tenfold or more."
        )
