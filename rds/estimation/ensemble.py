"""Averages over paths that each give one sample, such as the time of an exit."""

import abc
import contextlib
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Generic, Self, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.estimation import pairing
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average, Conclusion, Estimator, Measurement
from rds.estimation.options import Options
from rds.estimation.paths import Paths
from rds.estimation.sampling import ENOUGH_PATHS, student_factor
from rds.estimation.scales.pilot import Scales
from rds.estimation.step_bias import Comparison, extrapolated, extrapolated_order
from rds.theory.noise import Samples

#: What became of some paths: named arrays with a row for each.
Outcomes: TypeAlias = Mapping[str, Array]


class EnsembleAverage(Estimator[Conclusion]):
    """An estimator of means over independent paths."""

    @abc.abstractmethod
    def follow(self, paths: Paths, step: float | None) -> Outcomes:
        """Return the outcomes of `paths`, at their own step or at another `step`."""

    @abc.abstractmethod
    def values(self, outcomes: Outcomes) -> Array:
        """Return the samples, with a column for each quantity. One that does not count is NaN."""

    @abc.abstractmethod
    def step(self, paths: Paths) -> float | None:
        """Return the step that causes a bias, if there is one."""

    @abc.abstractmethod
    def order(self, paths: Paths, outcomes: Outcomes) -> float:
        """Return the power of the step with which that bias falls."""

    @abc.abstractmethod
    def work(self, paths: Paths, outcomes: Outcomes) -> float:
        """Return the coordinate-steps of one path: their mean so far, or else their most."""

    @property
    @abc.abstractmethod
    def fewest(self) -> int:
        """So many paths are needed to show a bias."""

    def timed(self, scales: Scales, paths: Paths) -> Self:
        """Return the estimator with the times that it was not given, from a system's `scales`."""
        return self

    def check_size(self, paths: int) -> None:
        """Refuse so many paths if they would not fit in memory."""

    def has_failed(self, outcomes: Outcomes, main: Outcomes) -> bool:
        """Return whether a coarser run has gone wrong where the `main` one has not."""
        return False

    def amended(self, found: Average, ensemble: "Replicates[object]") -> Average:
        """Return `found` with the errors that are particular to this estimator."""
        return found

    def doubts(self, ensemble: "Replicates[object]") -> list[Doubt]:
        """Return reasons why the averages may be off."""
        return []

    def check(self, ensemble: "Replicates[object]") -> None:
        """Refuse final averages that are known to be wrong."""

    @abc.abstractmethod
    def conclude(self, found: Average, ensemble: "Replicates[object]") -> Conclusion:
        """Return the result, and warn of the doubts."""

    def progress(self, label: str) -> AbstractContextManager[object]:
        # Only the estimator knows how far its paths have got, so it shows its own bar.
        return contextlib.nullcontext()

    def measurement(self, paths: Paths, options: Options) -> "Replicates[Conclusion]":
        return Replicates(self, paths, options)


class Replicates(Measurement[Conclusion], Generic[Conclusion]):
    """The outcomes of an estimator's paths so far, at the main step and at those of companions.

    Attributes
    ----------
    outcomes
        Those of the first paths at each step that has been run, by its ratio to the main step.
    """

    size_name = "paths"
    # A path is followed for too short a time to part from its companion, as a rule.
    companion_share = 1 / 8

    def __init__(
        self, estimator: EnsembleAverage[Conclusion], paths: Paths, options: Options
    ) -> None:
        super().__init__(paths, options)
        self._estimator, self._size = estimator.on(paths), 0
        self._failed: set[float] = set()
        self.outcomes: dict[float, Outcomes] = {}
        self.check_has_step()

    @property
    def estimator(self) -> EnsembleAverage[Conclusion]:
        return self._estimator

    @property
    def step(self) -> float | None:
        return self.estimator.step(self.paths)

    @property
    def own_order(self) -> float:
        """The order of the bias before any extrapolation."""
        return self.estimator.order(self.paths, self.outcomes[1])

    @property
    def order(self) -> float:
        return extrapolated_order(self.own_order) if self.options.extrapolate else self.own_order

    @property
    def size(self) -> int:
        return self._size

    @property
    def finest(self) -> float:
        """The ratio of the finest step at which all the paths have run."""
        return 0.5 if self.options.extrapolate else 1

    @property
    def rate(self) -> float:
        return self.estimator.work(self.paths, self.outcomes.get(1, {}))

    @property
    def can_extend(self) -> bool:
        return self.paths.x0 is not None

    @property
    def _is_random(self) -> bool:
        """From given starts under one sample of the noise, nothing is."""
        return isinstance(self.paths.omega, Samples) or self.paths.is_from_box

    @property
    def _may_stop_early(self) -> bool:
        """Whether a goal decides the size. A few samples that happen to be close would meet it."""
        return self.can_extend and bool(self.options.tolerance or self.options.rtol)

    def first_size(self) -> float:
        return max(len(self.paths), ENOUGH_PATHS if self._may_stop_early else 0)

    def adopt(self, scales: Scales) -> None:
        super().adopt(scales)
        self._estimator = self._estimator.timed(scales, self.paths)

    @property
    def given_size(self) -> float | None:
        return self.options.paths if self.can_extend else len(self.paths)

    def least_size(self, *, is_pilot: bool) -> float:
        return self.estimator.fewest if self.can_extend else len(self.paths)

    def rounded(self, size: float) -> float:
        return max(math.ceil(size), self.estimator.fewest) if self.can_extend else len(self.paths)

    def extend(self, size: float, *, is_given: bool = False) -> None:
        count = max(math.ceil(size), self._size)
        self.estimator.check_size(count)
        if count > len(self.paths):
            self.paths = self.paths.with_count(count)
        self._values(1, count)
        self._size = count

    def _first(self, factor: float, count: int) -> Outcomes:
        """Return the outcomes of so many paths at `factor` times the step."""
        known = self.outcomes.get(factor, {})
        if (done := max(map(len, known.values()), default=0)) < count:
            step = None if factor == 1 else factor * (self.step or 0)
            new = self.estimator.follow(self.paths.take(slice(done, count)), step)
            known = {n: np.concatenate([known[n], new[n]]) for n in new} if done else new
            self.outcomes[factor] = known
        return {name: rows[:count] for name, rows in known.items()}

    def _values(self, factor: float, count: int) -> Array:
        """Return samples whose mean is that of the paths that count, and which can be paired."""
        values = _linearized(self.estimator.values(self._first(factor, count)))
        if not self.options.extrapolate:
            return values
        fine = _linearized(self.estimator.values(self._first(factor / 2, count)))
        return extrapolated(values, fine, self.own_order)

    def sampled(self) -> Average:
        value, stderr = mean_of_known(self.estimator.values(self._first(self.finest, self.size)))
        if self.options.extrapolate:
            value, spread = mean_of_known(self._values(1, self.size))
            stderr = np.where(np.isnan(stderr), np.nan, spread)
        if not self._is_random:
            stderr = np.zeros_like(value)
        record = self.paths.take(slice(self.size)).record()
        return Average.sampled(value, stderr, record, has_step=self.step is not None)

    def amended(self, found: Average) -> Average:
        found = self.estimator.amended(attrs.evolve(found, time_error=0 * found.stderr), self)
        values = self.estimator.values(self._first(self.finest, self.size))
        counts, error = np.count_nonzero(~np.isnan(values), axis=0), found.sampling_error
        if self.options.whole_error:
            error = error * student_factor(counts)
        if self._may_stop_early:
            error = np.where(counts < ENOUGH_PATHS, np.nan, error)
        return attrs.evolve(found, sampling_error=error)

    def compare(self, factor: float, share: float) -> Comparison | None:
        done = max(map(len, self.outcomes.get(factor, {}).values()), default=0)
        count = min(
            max(math.ceil(min(share, 1) * self.size), self.estimator.fewest, done), self.size
        )
        if factor in self._failed:
            return None
        try:
            with errors.collected():
                main, own = self._values(1, count), self._values(factor, count)
        except (ArithmeticError, ValueError):
            self._failed.add(factor)
            return None
        if factor > 1 and self.estimator.has_failed(*(self._first(f, count) for f in (factor, 1))):
            self._failed.add(factor)
            del self.outcomes[factor]
            return None
        difference, noise = mean_of_known(own - main)
        if not self._is_random:
            # The scatter of the orbits' own errors is then a part of the error, and hides none.
            difference, noise = np.hypot(difference, np.nan_to_num(noise)), np.zeros_like(noise)
        return Comparison(np.nan_to_num(difference), noise, count / self.size)

    def checked(self, found: Average) -> Average:
        return found.with_doubts(self.estimator.doubts(self))

    def scrutinized(self, found: Average) -> Average:
        self.estimator.check(self)
        return found

    def conclude(self, found: Average) -> Conclusion:
        return pairing.paired(
            self.estimator.conclude(found, self),
            found,
            lambda: pairing.of_samples(found, self.paths, self._deviations()),
        )

    def _deviations(self) -> Array:
        """Return what each path adds to the standard error."""
        values, count = self._values(1, self.size), self.size
        if not self._is_random:
            return np.zeros_like(values)
        return np.asarray((values - values.mean(axis=0)) / np.sqrt(count * (count - 1)))


def mean_of_known(samples: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and its standard error, of the entries not NaN."""
    counts = np.count_nonzero(~np.isnan(samples), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(samples, axis=0) / counts
        squares = np.nansum((samples - mean) ** 2, axis=0)
        return mean, np.sqrt(squares / (counts * (counts - 1)))


def _linearized(samples: Array) -> Array:
    """Return each path's part in the mean of the samples that are not NaN, to first order.

    So a comparison of two steps sees too that other paths count.
    """
    if (known := ~np.isnan(samples)).all():
        return samples
    mean = mean_of_known(samples)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(mean + np.where(known, samples - mean, 0) / known.mean(axis=0))
