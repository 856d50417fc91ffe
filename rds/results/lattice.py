"""Bins for values that lie on a lattice, as counts do.

Bins of any other width hold unequal numbers of its sites, which gives a comb of the wrong height.
"""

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


class Lattice(NamedTuple):
    """The sites `origin` + k · `spacing`, for all whole numbers k."""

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


def lattice_of(values: Array, fewest: int = 2) -> Lattice | None:
    """Return the lattice that `values` lie on, if they take at least `fewest` of its sites."""
    some = _sites(values.flat[:: max(values.size // _FIRST_LOOK, 1)])
    if len(some) > _WIDEST_GAP and _spacing(some) is None:
        return None
    sites = _sites(values)
    if len(sites) < fewest or (len(sites) == 2 and not all(map(_is_round, sites.tolist()))):
        return None
    spacing = _spacing(sites)
    return None if spacing is None else Lattice(float(sites[0]), spacing)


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
