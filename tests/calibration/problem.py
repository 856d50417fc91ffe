"""A problem with a known answer, and how its runs are scored."""

import math
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

import rds


@attrs.frozen
class Problem:
    """``run(seed)`` returns a result whose `value` should be within two errors of `truth`.

    A `truth` of None means that no value is right. A function gives the truth from the result, as
    at the frequencies of a spectrum. `truth_error` is the reference value's own error.

    The median error of the runs must be `within` a bound, of two or three times its usual size,
    whether they warn or not. The bound is infinite only where no error can be given.

    A `hard` problem may name the one right way to miss the truth, by a regular expression: a
    `doubt` in the result's provenance, a `warning` of a result that keeps no doubts, or the message
    of a `refusal`. Any other warning is a false alarm.
    """

    name: str
    truth: object
    run: Callable
    within: object = math.inf
    truth_error: object = attrs.field(default=0.0, kw_only=True)
    hard: bool = attrs.field(default=False, kw_only=True)
    doubt: str | None = attrs.field(default=None, kw_only=True)
    warning: str | None = attrs.field(default=None, kw_only=True)
    refusal: str | None = attrs.field(default=None, kw_only=True)


def hard(*problems):
    return [attrs.evolve(problem, hard=True) for problem in problems]


class Reading(NamedTuple):
    """A number that a user reads off a result, and the errors that it is taken to have."""

    value: object
    provenance: dict
    stderr: object = 0.0
    error: object = 0.0


def part(found, index):
    """Return some of the values of a result."""
    return Reading(found.value[index], found.provenance, found.stderr[index], found.error[index])


@attrs.frozen
class Trial:
    """One run: its deviation from the truth, its errors, and what it warned of or refused with."""

    problem: Problem
    deviation: np.ndarray
    stderr: np.ndarray
    error: np.ndarray
    messages: list
    warned_rightly: bool

    def holds(self, errors=2):
        """Return which values are within so many errors of the truth."""
        allowed = errors * np.hypot(self.error, self.problem.truth_error)
        return np.abs(self.deviation) <= allowed

    def passes(self, errors=2):
        """Return which values either hold in silence, or come with the right warning."""
        return self.warned_rightly | (self.holds(errors) & (not self.messages))


def attempt(problem, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rds.AccuracyWarning)
        try:
            found = problem.run(seed)
        except ValueError as refusal:
            unknown, messages = np.full(1, np.nan), [str(refusal)]
            return Trial(problem, *[unknown] * 3, messages, _says(problem.refusal, messages))
    messages = [str(each.message) for each in caught if each.category is rds.AccuracyWarning]
    doubts = found.provenance.get("doubts", ()) if messages else ()
    truth = problem.truth(found) if callable(problem.truth) else problem.truth
    value, stderr, error = map(np.ravel, (found.value, found.stderr, found.error))
    deviation = value - (np.nan if truth is None else np.ravel(truth))
    # The last digits of a float are no one's fault.
    deviation = np.where(np.abs(deviation) <= 1e-12 * np.abs(value), 0, deviation)
    is_right = _says(problem.doubt, doubts) or _says(problem.warning, messages)
    return Trial(problem, deviation, stderr, error, messages, is_right)


def _says(pattern, texts):
    return pattern is not None and any(re.search(pattern, text) for text in texts)


@attrs.frozen
class Score:
    """Shares of the `trials` of one problem. Each value of a result counts as a run of its own."""

    trials: list

    def share(self, of_a_trial):
        return np.mean([np.mean(of_a_trial(trial)) for trial in self.trials])

    @property
    def passed(self):
        return self.share(Trial.passes)

    @property
    def held(self):
        return self.share(Trial.holds)

    @property
    def warned(self):
        return self.share(lambda trial: bool(trial.messages))

    @property
    def held_by_stderr(self):
        return self.share(lambda trial: np.abs(trial.deviation) <= 2 * trial.stderr)

    @property
    def width(self):
        """The median error over the sampling error plus the true bias.

        It is the largest over the exponents of a spectrum, and the median over a density's cells.
        """
        deviation, stderr, error = (
            np.array(np.broadcast_arrays(*(getattr(trial, name) for trial in self.trials)))
            for name in ("deviation", "stderr", "error")
        )
        fair = np.median(stderr, axis=0) + np.abs(deviation.mean(axis=0))
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(np.median(error, axis=0) / np.maximum(fair, 1e-12))
        return widths.max() if len(widths) <= 4 else np.median(widths)

    @property
    def is_narrow(self):
        """Whether the error is within the problem's bound in at least half the runs."""
        too_wide = [(trial.error > trial.problem.within).any() for trial in self.trials]
        return np.mean(too_wide) <= 1 / 2

    def passes(self):
        # A mean of shares may round to just under nine tenths.
        if round(self.passed, 9) < 0.9 or not self.is_narrow:
            return False
        return self.trials[0].problem.hard or (self.warned <= 0.05 and self.width < 1.5)
