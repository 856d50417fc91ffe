"""The mean, the spread and the quantiles of one observable at many times, block by block."""

from typing import NamedTuple, Self

import numpy as np

from rds._support.checks import Array, Indices
from rds.analysis.ensembles.quantiles import BinnedBlocks, SortedBlock
from rds.estimation.sampling import EPSILON, mean_and_error, student_factor
from rds.results.base import UNSEEN, share_error
from rds.theory.conditions import Truths

#: Each block is cut into so many groups. They pair two runs on the same noise.
GROUPS = 32
#: So many samples stay in the processor's cache while they are summed in several ways.
_IN_CACHE = 2**16
#: The places of the statistics along their axis.
MEAN, STD, QUANTILES = 0, 1, slice(2, None)


class Statistics(NamedTuple):
    """The mean, the standard deviation and the quantiles: arrays whose last axis is the time.

    Attributes
    ----------
    value, stderr, sampling_error, method_error
        As in an `Average`.
    groups
        How far each group of paths alone would move the value, to first order, along a first axis.
    """

    value: Array
    stderr: Array
    sampling_error: Array
    method_error: Array
    groups: Array

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        """Return the statistics of several observables, along a further axis before the others."""
        return cls(*(np.stack(arrays, axis=-3) for arrays in zip(*parts, strict=True)))


def noise_of(groups: Array) -> Array:
    """Return the standard error that the scatter of some `groups` shows."""
    return mean_and_error(groups)[1]


class Tally:
    """Sums over the paths at so many `times`, of an observable that is an angle if it has a period.

    The mean and the spread are functions of the means of two terms, u and v. With y the distance
    from the first block's mean, those are y and y², or for an angle sin y and 1 − cos y.
    """

    def __init__(self, times: int, levels: Array, period: float, *, is_one_block: bool) -> None:
        self._levels, self._period, self._radian = levels, period, period / (2 * np.pi)
        is_sorted = is_one_block or not len(levels)
        self._quantiles = (SortedBlock if is_sorted else BinnedBlocks)(levels, times)
        #: The first block's mean, and the largest distance from it.
        self._centre, self._reach = np.zeros(times), np.zeros(times)
        #: For each group, its size, and the sums of u, of v and of being below each quantile.
        self._sizes, self._sums = np.zeros(GROUPS), np.zeros((times, 2 + len(levels), GROUPS))
        #: The sums of u², uv and v².
        self._products = np.zeros((times, 3))
        #: The first block's samples at the last time, which show a heavy tail.
        self.last_samples = np.empty(0)

    def add(self, first: int, samples: Array) -> None:
        """Take in a block's `samples`, with a row for each time from the `first` on."""
        count, rows = samples.shape[1], max(_IN_CACHE // samples.shape[1], 1)
        groups, is_first = np.arange(GROUPS + 1) * count // GROUPS, not self._sizes.any()
        for row in range(0, len(samples), rows):
            some = np.ascontiguousarray(samples[row : row + rows])
            self._add(slice(first + row, first + row + len(some)), some, groups, is_first)
        if first + len(samples) == len(self._centre):
            self._sizes += np.diff(groups)
            if is_first:
                self.last_samples = samples[-1].copy()

    def _add(self, when: slice, samples: Array, groups: Indices, is_first: bool) -> None:
        from rds.analysis.ensembles import loops

        if is_first:
            self._centre[when] = self._middle(samples)
        centres = self._centre[when]
        if period := self._period:
            samples = samples - period * np.rint((samples - centres[:, None]) / period)
        self._quantiles.add(when, samples, is_first=is_first)
        totals = self._sums[when], self._products[when], self._reach[when]
        loops.add_sums(
            samples, centres, self._radian, self._quantiles.centres[when], groups, *totals
        )

    def _middle(self, samples: Array) -> Array:
        """Return the mean of each row, and exactly its one value if it has no other."""
        offsets, radian = samples - samples[:, :1], self._radian
        if not radian:
            return np.asarray(samples[:, 0] + offsets.mean(axis=1))
        sines, cosines = (part(offsets / radian).sum(axis=1) for part in (np.sin, np.cos))
        return np.asarray(samples[:, 0] + radian * np.arctan2(sines, cosines))

    def statistics(self, has_moved: Truths, *, may_be_a_set: bool) -> Statistics:
        """Return what the blocks so far give. At some times nothing `has_moved` yet."""
        count, is_used = int(self._sizes.sum()), self._sizes > 0
        means = self._sums.sum(axis=2).T / count
        offsets = (self._sums[..., is_used] / self._sizes[is_used]).T - means
        u, v = means[:2]
        with np.errstate(all="ignore"):
            shift, std, (by_u, by_v) = self._moments(u, v, count)
            uu, uv, vv = self._products.T / count - [u * u, u * v, v * v]
            variances = by_u**2 * uu + 2 * by_u * by_v * uv + by_v**2 * vv
            stderr = np.sqrt(np.maximum(variances, 0) / (count - 1))
            outlier = self._outlier(has_moved, may_be_a_set)
            unseen = (
                outlier * UNSEEN / count,
                np.hypot(std, outlier * (UNSEEN / count) ** 0.5) - std,
            )
            moments = by_u * offsets[:, :1] + by_v * offsets[:, 1:2]
        extent = self._centre[:, None] + np.outer(self._reach, [-1, 1])
        found = self._quantiles.quantiles(count, extent)
        slopes = found.stderr / share_error(self._levels, count)[:, None]
        method_error = found.binning_error
        if self._period:
            # The circle was cut opposite the first block's mean, where a wide law has some mass.
            method_error = np.hypot(method_error, np.minimum(v, 1) * np.hypot(shift, stderr[MEAN]))
        return Statistics(
            np.vstack([self._centre + shift, std, found.value]),
            np.vstack([stderr, found.stderr]),
            np.vstack([np.hypot(stderr * student_factor(count), unseen), found.stderr]),
            np.vstack([np.zeros_like(stderr), method_error]),
            np.hstack([moments, -slopes * offsets[:, QUANTILES]]),
        )

    def _moments(self, u: Array, v: Array, count: int) -> tuple[Array, Array, Array]:
        """Return the mean less the centre, the spread, and the derivatives of both by u and v."""
        if not self._period:
            std = np.sqrt(np.maximum(v - u * u, 0) * count / (count - 1))
            inverse = np.where(std > 0, 1 / std, 0)
            return u, std, np.array([[1 + 0 * u, -u * inverse], [0 * u, inverse / 2]])
        # The mean of exp(iy) has the length exp(−std² / 2), as for a normal law that is wrapped.
        radian, cosine = self._radian, 1 - v
        shortfall = np.clip(v * (2 - v) - u * u, 0, 1 - EPSILON)
        square, std = 1 - shortfall, np.sqrt(-np.log1p(-shortfall))
        inverse = np.where(std > 0, 1 / std, 0)
        derivatives = np.array([[cosine, -u * inverse], [u, cosine * inverse]]) / square
        return radian * np.arctan2(u, cosine), radian * std, radian * derivatives

    def _outlier(self, has_moved: Truths, may_be_a_set: bool) -> Array:
        """Return how far from the others a path might be, of a kind too rare to have been seen.

        That is as far as one was seen. Where all agree, it is as far as at any other time.
        """
        reach, is_a_set = self._reach, may_be_a_set and np.isin(self._centre, (0, 1)).all()
        return np.asarray(np.where(reach > 0, reach, has_moved * (reach.max() or is_a_set)))
