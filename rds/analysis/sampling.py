"""The sampling error of a mean, over paths and over batches of time."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from rds.analysis.accumulator import Sums
from rds.checks import Array, Indices

#: So many paths give an error by their spread alone. Fewer are cut into batches of time.
ENOUGH_PATHS = 16
#: How many batch means to aim at in all, and the most that one path is cut into.
_BATCH_MEANS, _MOST_BATCHES = 32, 16
#: Paths that are one orbit may still differ in their tangent vectors. That spread is believed if
#: it is at least this share of the error from batches.
_BELIEVABLE_SPREAD = 1 / 3
#: The chance that a normal variable is less than two standard deviations above its mean.
_WITHIN_TWO = 0.97725


def mean_and_error(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, which is NaN for one sample."""
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return mean, np.full_like(mean, np.nan)
    with np.errstate(invalid="ignore"):
        error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return mean, np.where(np.isinf(mean), 0.0, error)


def beyond_noise(difference: Array, noise: Array) -> Array:
    """Return the size of the true `difference`: what is left once its `noise` is taken out."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.sqrt(np.maximum(difference**2 - noise**2, 0)))


@attrs.frozen(eq=False)
class Totals:
    """Running integrals along paths.

    Attributes
    ----------
    times, weights
        The ends of the time segments, and how much time the integrals up to there stand for.
    sums
        The integrals up to each of `times`, shape (times, paths, quantities).
    one_orbit
        Whether all the paths are the same orbit, as they are without noise from one start.
    """

    times: Array
    weights: Array
    sums: Array
    one_orbit: bool

    @classmethod
    def of(cls, ends: Sequence[float], segments: Sequence[Sums], *, one_orbit: bool) -> Self:
        """Add up the integrals over time `segments`, which have the given `ends`."""
        kept = [index for index, segment in enumerate(segments) if segment.weight]
        weights = np.cumsum([segments[index].weight for index in kept])
        sums = np.array([segments[index].values for index in kept])
        with np.errstate(invalid="ignore"):
            return cls(np.array(ends)[kept], weights, np.cumsum(sums, axis=0, out=sums), one_orbit)

    def of_quantities(self, chosen: slice) -> Self:
        """Return the totals of some of the quantities."""
        return attrs.evolve(self, sums=self.sums[:, :, chosen])

    def rates(self) -> Array:
        """Return the time averages as they stood at each time: (times, paths, quantities)."""
        return self.sums / self.weights[:, None, None]

    def batch_means(self, count: int) -> tuple[Array, Array]:
        """Return each path's means over at most `count` batches of time, and where those end."""
        cuts = self._cuts(count)
        with np.errstate(invalid="ignore"):
            gains = np.diff(self.sums[cuts], axis=0, prepend=0)
        return gains / np.diff(self.weights[cuts], prepend=0)[:, None, None], self.times[cuts]

    def mean_and_error(self) -> tuple[Array, Array]:
        """Return the mean rates and their standard errors.

        The error comes from the spread between paths. A few paths say little of that, and paths
        that are one orbit say nothing, so they borrow from batch means in time.
        """
        mean, error = mean_and_error(self.sums[-1] / self.weights[-1])
        cuts = self._cuts(self._batches())
        if len(cuts) == 1:
            return mean, error
        means = self.batch_means(self._batches())[0]
        if self.one_orbit:
            means = means.mean(axis=1, keepdims=True)
        lengths = np.diff(self.weights[cuts], prepend=0) / self.weights[-1]
        paths = means.shape[1]
        with np.errstate(invalid="ignore"):
            squares = np.einsum("b,bpq->q", lengths, (means - mean) ** 2)
        from_batches = np.sqrt(squares / (paths * (len(cuts) * paths - 1)))
        if self.one_orbit:
            from_batches = np.where(error > _BELIEVABLE_SPREAD * from_batches, error, from_batches)
        return mean, np.where(np.isinf(mean), 0.0, from_batches)

    def student_factor(self) -> float:
        """Return what widens two standard errors from so few samples to hold as often as ever."""
        from scipy import special

        paths = 1 if self.one_orbit else self.sums.shape[1]
        samples = paths * len(self._cuts(self._batches()))
        return float(special.stdtrit(samples - 1, _WITHIN_TWO) / 2) if samples > 1 else 1.0

    def _batches(self) -> int:
        paths = 1 if self.one_orbit else self.sums.shape[1]
        return 1 if paths >= ENOUGH_PATHS else min(-(-_BATCH_MEANS // paths), _MOST_BATCHES)

    def _cuts(self, count: int) -> Indices:
        """Return the last segment of each of at most `count` batches of about equal length."""
        wanted = self.weights[-1] * np.arange(1, count + 1) / count
        return np.unique(np.abs(self.weights - wanted[:, None]).argmin(axis=1))
