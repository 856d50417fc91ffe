"""The sampling error of a mean, over paths and over batches of time."""

import functools
import statistics
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Self, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.results.base import beyond_noise as beyond_noise
from rds.theory.conditions import Truths

_Entry = TypeVar("_Entry", bound=np.generic)

#: So many paths give an error by their spread alone. Fewer are cut into batches of time.
ENOUGH_PATHS = 16
#: How many batch means to aim at in all, and the most that one path is cut into.
_BATCH_MEANS, _MOST_BATCHES = 32, 16
#: If neighbours are correlated by more than this, they are joined into so few longer ones.
_CORRELATED, _FEWEST_BATCH_MEANS = 0.3, 4
#: Paths that are one orbit may still differ in their tangent vectors. That spread is believed if
#: it is at least this share of the error from batches.
_BELIEVABLE_SPREAD = 1 / 3
#: The chance that a normal variable is less than two standard deviations above its mean.
_WITHIN_TWO = 0.97725
#: The chance that noise alone passes for significant, which is that of three standard errors. Two
#: would give a false alarm in one run of twenty, and four would miss biases that spoil an error.
_FALSE_ALARM = 0.0027
#: The share of its size that rounding may add to a number in a long computation, and in a formula.
ROUNDING, EPSILON = 1e-9, 4 * float(np.finfo(np.float64).eps)


class Sums(NamedTuple):
    """The integrals over a batch of time, shape (paths, quantities), and the time that they cover.

    The `notes` are further sums of an estimator, which need no errors.
    """

    values: Array
    weight: float
    notes: Mapping[str, Array] = MappingProxyType({})

    def map(self, change: Callable[[Array], Array]) -> "Sums":
        """Return the same with a `change` to the values and to each note."""
        notes = {name: change(note) for name, note in self.notes.items()}
        return Sums(change(self.values), self.weight, notes)


class Batch(NamedTuple):
    """A stretch of a run, with its sums unless the estimator kept none."""

    start: float
    end: float
    sums: Sums | None


class Visit(NamedTuple):
    """Where the paths were at a `time` of the run: `states` has shape (paths, d)."""

    time: float
    states: Array


def by_member(columns: NDArray[_Entry], members: int) -> NDArray[_Entry]:
    """Return quantities that lie side by side for so many `members`, with an axis for those."""
    return columns.reshape(*columns.shape[:-1], members, -1)


def any_by_member(truths: Truths, members: int) -> Truths:
    """Return for each of so many `members` whether any of its `truths` holds."""
    return np.asarray(by_member(truths, members).any(axis=1))


def of_members(columns: NDArray[_Entry], chosen: Indices, members: int) -> NDArray[_Entry]:
    """Return the quantities of the `chosen` ones among so many `members`."""
    return by_member(columns, members).take(chosen, axis=-2).reshape(*columns.shape[:-1], -1)


def mean_and_error(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, which is NaN for one sample."""
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return mean, np.full_like(mean, np.nan)
    with np.errstate(invalid="ignore"):
        error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return mean, np.where(np.isinf(mean), 0.0, error)


def student_factor(samples: Indices | int) -> Array:
    """Return what widens two standard errors from so few `samples` to hold as often as ever."""
    from scipy import special

    return np.where(np.greater(samples, 1), special.stdtrit(samples - 1, _WITHIN_TWO) / 2, 1.0)


def significant(stderr: Array | float, among: int = 1) -> Array:
    """Return the least difference that is significant, for one with that `stderr`.

    Of so many differences `among` which it is sought, one is more easily large by chance.
    """
    return np.asarray(-statistics.NormalDist().inv_cdf(_FALSE_ALARM / 2 / among) * stderr)


class BiasEstimate(NamedTuple):
    """An estimate of the bias of each average, with its standard error."""

    value: Array
    noise: Array

    def size(self) -> Array:
        """Return the size that is left once the noise is taken out."""
        return beyond_noise(self.value, self.noise)

    def clear(self) -> Array:
        """Return the bias where it stands out of its noise, and 0 elsewhere."""
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(self.value) > significant(self.noise), self.value, 0.0)


@attrs.frozen(eq=False, slots=False)
class Totals:
    """Running integrals along paths.

    Attributes
    ----------
    times, weights
        The ends of the batches, and how much time the integrals up to there stand for.
    sums
        The integrals up to each of `times`, shape (times, paths, quantities).
    one_state
        Whether all the paths end at the same state, as they do on a fixed point or without noise.
    is_frozen
        Whether the paths have noise in common.
    members
        The quantities are those of so many members of a family, one after another. Except in
        `mean_and_error`, they must all be of one of the `kinds`.
    """

    times: Array
    weights: Array
    sums: Array
    one_state: bool
    is_frozen: bool = False
    members: int = 1

    @classmethod
    def of(
        cls,
        ends: Sequence[float],
        batches: Sequence[Sums],
        *,
        one_state: bool,
        is_frozen: bool = False,
        members: int = 1,
    ) -> Self:
        """Add up the integrals over `batches` of time, which have the given `ends`."""
        kept = [index for index, batch in enumerate(batches) if batch.weight]
        weights = np.cumsum([batches[index].weight for index in kept])
        sums = np.array([batches[index].values for index in kept])
        with np.errstate(invalid="ignore"):
            np.cumsum(sums, axis=0, out=sums)
        return cls(np.array(ends)[kept], weights, sums, one_state, is_frozen, members)

    def of_quantities(self, chosen: Indices) -> Self:
        """Return the totals of some of the quantities."""
        if len(chosen) == self.sums.shape[2]:
            return self
        return attrs.evolve(self, sums=self.sums[:, :, chosen])

    def of_members(self, chosen: Indices) -> Self:
        """Return the totals of some of the members."""
        sums = of_members(self.sums, chosen, self.members)
        return attrs.evolve(self, sums=sums, members=len(chosen))

    def kinds(self) -> list[Indices]:
        """Return the members in two groups if their errors come about in different ways."""
        groups = in_groups(self._one_orbit)
        if len(groups) == 1 and self.members > 1 and self._independent_paths < ENOUGH_PATHS:
            return in_groups(self._remembers)
        return groups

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
        if len(kinds := self.kinds()) > 1:
            for chosen in kinds:
                own = self.of_members(chosen).mean_and_error()[1]
                by_member(error, self.members)[chosen] = by_member(own, len(chosen))
        elif self._independent_paths < ENOUGH_PATHS:
            with np.errstate(all="ignore"):
                error = np.linalg.norm(self.deviations()[0], axis=0)
        return mean, np.where(np.isinf(mean), 0.0, error)

    @property
    def one_orbit(self) -> bool:
        """Whether the paths count as one orbit, so that their spread is no sampling error.

        On a fixed point, noise that multiplies the tangent vectors still makes them independent.
        """
        return bool(self._one_orbit[0])

    @property
    def _independent_paths(self) -> int:
        return 1 if self.one_orbit else self.sums.shape[1]

    @functools.cached_property
    def _one_orbit(self) -> Truths:
        paths = self.sums.shape[1]
        if paths == 1 or self.is_frozen or not self.one_state or len(self.times) == 1:
            return np.full(self.members, paths == 1 or self.is_frozen)
        means = self.batch_means(_MOST_BATCHES)[0]
        with np.errstate(invalid="ignore"):
            from_spread = means.var(axis=1, ddof=1).mean(axis=0) / paths
            from_time = means.mean(axis=1).var(axis=0, ddof=1)
        is_slight = from_spread < _BELIEVABLE_SPREAD**2 * from_time
        return any_by_member(is_slight, self.members)

    def deviations(self) -> tuple[Array, Array]:
        """Return what each independent sample adds to the error, and where their batches end.

        The shape is (samples, quantities), and the norm of a column is its standard error.
        """
        cuts, (means, ends) = self._cuts(count := self._batches()), self.batch_means(count)
        if self.one_orbit:
            means = means.mean(axis=1, keepdims=True)
        lengths, paths = np.diff(self.weights[cuts], prepend=0) / self.weights[-1], means.shape[1]
        with np.errstate(all="ignore"):
            mean = np.einsum("b,bpq->q", lengths, means) / paths
            shares = np.sqrt(lengths / (paths * (len(cuts) * paths - 1)))
            return (shares[:, None, None] * (means - mean)).reshape(-1, len(mean)), ends

    def student_factor(self) -> float:
        """Return the factor for the number of its independent samples."""
        return float(student_factor(self._independent_paths * len(self._cuts(self._batches()))))

    def _batches(self) -> int:
        if (paths := self._independent_paths) >= ENOUGH_PATHS:
            return 1
        wanted = _FEWEST_BATCH_MEANS if self._remembers[0] else _BATCH_MEANS
        return min(-(-wanted // paths), _MOST_BATCHES)

    @functools.cached_property
    def _remembers(self) -> Truths:
        """Whether the mean of a short batch is much like that of the one before, as a rule."""
        means = self.batch_means(_BATCH_MEANS)[0]
        if self.one_orbit:
            means = means.mean(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            means = means - means.mean(axis=(0, 1))
            correlations = (means[1:] * means[:-1]).sum(axis=(0, 1)) / (means**2).sum(axis=(0, 1))
        return _upper_quartiles(by_member(correlations, self.members)) > _CORRELATED

    def _cuts(self, count: int) -> Indices:
        """Return where at most `count` longer batches of about equal length end."""
        wanted = self.weights[-1] * np.arange(1, count + 1) / count
        return np.unique(np.abs(self.weights - wanted[:, None]).argmin(axis=1))


def in_groups(truths: Truths) -> list[Indices]:
    """Return the places at which something holds and the others, unless either are none."""
    return [places for places in map(np.flatnonzero, (truths, ~truths)) if len(places)]


def _upper_quartiles(rows: Array) -> Array:
    """Return that of the finite entries in each row, or NaN. NumPy's own takes a row at a time."""
    is_known = np.isfinite(rows)
    ordered, last = np.sort(np.where(is_known, rows, np.nan)), is_known.sum(axis=1) - 1
    place, each = 3 / 4 * np.maximum(last, 0), np.arange(len(rows))
    low, high = (ordered[each, end(place).astype(np.int64)] for end in (np.floor, np.ceil))
    return np.asarray(low + place % 1 * (high - low))
