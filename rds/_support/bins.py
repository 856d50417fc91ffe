"""Where the bins of a histogram go: over the bulk of a sample, and on its lattice if it has one."""

import math
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array

#: So many values are looked at first, which as a rule shows that there is no lattice.
_FIRST_LOOK = 1000
#: Values are one site if they differ by this share of the range, or this share of their size.
_SAME_SITE, _ROUNDING = 1e-6, 1e-12
#: A value may miss its site by this share of the spacing.
_MISS = 1e-4
#: The nearest two values may be so many sites apart, or any number if all are whole and not huge.
_WIDEST_GAP, _LARGEST_COUNT = 12, 2**40
#: Any two values lie on some lattice, so they count only if they have at most so many digits.
_ROUND_DIGITS = 3
#: The most that is left out at each end, and the share beyond each end of the sample's core.
_TAILS = np.array([0.01, 0.05])
#: An end within so many widths of the core is kept, as those of Gaussian and exponential tails are.
_LIGHT_TAIL = 8
#: Any other tail is cut so many widths from the core.
_CUT = 1.5
#: A range below this share of its ends' size is one point, which gives no scale to cut by.
_POINT = 1e-6


class ValueLattice(NamedTuple):
    """The sites `origin` + k · `spacing`, for all whole numbers k, as counts have.

    Bins of any other width hold unequal numbers of sites, which gives a comb of the wrong height.
    """

    origin: float
    spacing: float

    def edges(self, low: float, high: float, most: int) -> Array:
        """Return the edges of a bin for each site from `low` to `high`.

        If that would be more than `most` bins, each holds the same number of sites.
        """
        first = math.ceil((low - self.origin) / self.spacing - _MISS)
        sites = max(math.floor((high - self.origin) / self.spacing + _MISS) - first + 1, 1)
        each = math.ceil(sites / most)
        return self.origin + self.spacing * (
            first - 1 / 2 + each * np.arange(math.ceil(sites / each) + 1.0)
        )


def lattice_of(values: Array, fewest: int = 2) -> ValueLattice | None:
    """Return the lattice that `values` lie on, if they take at least `fewest` of its sites."""
    some = _sites(values.flat[:: max(values.size // _FIRST_LOOK, 1)])
    if len(some) > _WIDEST_GAP and _spacing(some) is None:
        return None
    sites = _sites(values)
    if len(sites) < fewest or (len(sites) == 2 and not all(map(_is_round, sites.tolist()))):
        return None
    spacing = _spacing(sites)
    return None if spacing is None else ValueLattice(float(sites[0]), spacing)


def _sites(values: Array) -> Array:
    """Return the distinct `values` in rising order, without those that rounding has made."""
    distinct = np.unique(values).astype(np.float64)
    if not len(distinct):
        return distinct
    same = max(_SAME_SITE * np.ptp(distinct), _ROUNDING * np.abs(distinct).max())
    return np.asarray(distinct[np.diff(distinct, prepend=-np.inf) > same])


def _spacing(sites: Array) -> float | None:
    """Return the largest length of which all the gaps between `sites` are multiples, if any is."""
    gaps, offsets = np.diff(sites), sites - sites[0]
    if abs(sites).max() < _LARGEST_COUNT and (sites == np.rint(sites)).all():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    for parts in range(1, _WIDEST_GAP + 1):
        places = np.append(0, np.rint(gaps * parts / gaps.min()).cumsum())
        spacing = offsets[-1] / places[-1]
        if np.abs(offsets / spacing - places).max() < _MISS:
            return float(spacing)
    return None


def _is_round(value: float) -> bool:
    return value.is_integer() or math.isclose(value, float(f"{value:.{_ROUND_DIGITS}g}"))


def bulk(values: Array) -> tuple[float, float]:
    """Return the least and the largest of `values`, except that a heavy tail is cut short."""
    least, largest = float(values.min()), float(values.max())
    first, core_low = map(float, np.quantile(values, _TAILS, method="lower"))
    last, core_high = map(float, np.quantile(values, 1 - _TAILS, method="higher"))
    width = core_high - core_low
    low, high = least, largest
    if core_low - least > _LIGHT_TAIL * width:
        low = min(core_low - _CUT * width, first)
    if largest - core_high > _LIGHT_TAIL * width:
        high = max(core_high + _CUT * width, last)
    return (low, high) if high - low > _POINT * max(abs(low), abs(high)) else (least, largest)
