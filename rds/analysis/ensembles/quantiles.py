"""Quantiles at many times, of samples that arrive in blocks, with a bound on what that costs.

One block is simply sorted. With more, the first shows a window in which each quantile must lie.
That is cut into bins, which keep their count, their least value and their largest. So any order
statistic is known to lie between two samples that are close together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.results.base import share_error

#: The window reaches so many standard errors of the first block to each side.
_WINDOW = 5
#: It has an odd number of bins. Those in the middle are a thirtieth of that standard error wide.
BINS = 129


class Quantiles(NamedTuple):
    """Arrays of shape (levels, times). The `binning_error` is half of a bound."""

    value: Array
    stderr: Array
    binning_error: Array

    @classmethod
    def of(cls, about: Array, widths: Array) -> "Quantiles":
        """Take the values at the ranks of `_ranks` for each time, and the widths of their bins."""
        low, middle, high = about.T
        return cls(middle, np.maximum(middle - low, high - middle) / 2, widths.T[1] / 2)


def paths_to_enclose(levels: Array) -> float:
    """Return how many paths a first block needs, to have samples beyond the windows of `levels`."""
    return float((_WINDOW + 1) ** 2 / np.minimum(levels, 1 - levels).min(initial=1))


def _ranks(levels: Array, count: int, errors: float = 2) -> Array:
    """Return the rank of each level among so many samples, between those so many `errors` away.

    The count below a true quantile is binomial for any law. So the samples of the outer ranks are
    a confidence interval, also where the law has gaps or atoms.
    """
    spread = np.outer(share_error(levels, count), [-errors, 0, errors])
    return np.asarray((count - 1) * (levels[:, None] + spread))


def _interpolated(at_whole: Callable[[Indices], Array], ranks: Array, count: int) -> Array:
    """Return the values at fractional `ranks` among so many, from those at whole ones."""
    ranks = ranks.clip(0, count - 1)
    below, above = (at_whole(whole(ranks).astype(np.int64)) for whole in (np.floor, np.ceil))
    return np.asarray(below + ranks % 1 * (above - below))


def _of_block(samples: Array, ranks: Array) -> Array:
    ordered = np.sort(samples)
    return _interpolated(lambda whole: ordered[:, whole], ranks, samples.shape[1])


class SortedBlock:
    """The exact quantiles at some `levels`, if all the samples of a time come at once."""

    def __init__(self, levels: Array, times: int) -> None:
        self._levels, self._about = levels, np.empty((times, len(levels), 3))
        #: The quantiles of the first block.
        self.centres = self._about[..., 1]

    def add(self, when: slice, samples: Array, *, is_first: bool) -> None:
        """Take in a block, which has a row for each of some times."""
        if len(self._levels):
            self._about[when] = _of_block(samples, _ranks(self._levels, samples.shape[1]))

    def quantiles(self, count: int, extent: Array) -> Quantiles:
        """Return the quantiles of so many samples, which lie between two columns of `extent`."""
        return Quantiles.of(self._about, np.zeros_like(self._about))


class BinnedBlocks:
    """The same for any number of blocks. The first and the last bin lie outside the window."""

    def __init__(self, levels: Array, times: int) -> None:
        self._levels, shape = levels, (times, len(levels))
        #: The low end of each, its centre, its high end, and the scale of its bins.
        self._windows = np.empty((*shape, 4))
        self.centres = self._windows[..., 1]
        self._counts = np.zeros((*shape, BINS + 2), dtype=np.int64)
        self._least = np.full(self._counts.shape, np.inf)
        self._largest = np.full(self._counts.shape, -np.inf)

    def add(self, when: slice, samples: Array, *, is_first: bool) -> None:
        from rds.analysis.ensembles import loops

        windows, least, largest = self._windows[when], self._least[when], self._largest[when]
        if is_first:
            ranks = _ranks(self._levels, samples.shape[1], _WINDOW)
            windows[..., :3] = _of_block(samples, ranks)
            width = (windows[..., 2] - windows[..., 0]) / _WINDOW
            windows[..., 3] = np.maximum(width, np.finfo(np.float64).tiny)
            # Later blocks may go any way beyond the ends of this one.
            windows[:, ranks[:, 0] < 0, 0] = -np.inf
            windows[:, ranks[:, 2] > samples.shape[1] - 1, 2] = np.inf
        loops.add_to_bins(samples, windows, self._counts[when], least, largest)

    def quantiles(self, count: int, extent: Array) -> Quantiles:
        ranks, ends = _ranks(self._levels, count), self._counts.cumsum(axis=2)
        least, largest = self._least, self._largest
        least[..., 0], largest[..., 0] = extent[:, :1], self._windows[..., 0]
        least[..., -1], largest[..., -1] = self._windows[..., 2], extent[:, 1:]

        def values_and_widths(whole: Indices) -> Array:
            bins = np.count_nonzero(ends[:, :, None] <= whole[..., None], axis=-1)
            end, size, low, high = (
                np.take_along_axis(each, bins, axis=-1)
                for each in (ends, self._counts, least, largest)
            )
            share = (whole - (end - size)) / np.maximum(size - 1, 1)
            return np.array([low + share * (high - low), high - low])

        return Quantiles.of(*_interpolated(values_and_widths, ranks, count))
