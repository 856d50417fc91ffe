"""A problem with a known answer, and how its runs are scored."""

import warnings
from collections.abc import Callable

import attrs
import numpy as np

import rds


@attrs.frozen
class Problem:
    """``run(seed)`` returns a result whose `value` should be within two errors of `truth`.

    `truth_error` is the reference value's own error. A `truth` of None means that no finite value
    is right, so only a warning will do.
    """

    name: str
    hard: bool
    truth: object
    run: Callable
    truth_error: object = 0.0


@attrs.frozen
class Trial:
    """One run: its deviation from the truth, its errors, and whether it warned."""

    deviation: np.ndarray
    stderr: np.ndarray
    error: np.ndarray
    held: np.ndarray
    warnings: list


def attempt(problem, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rds.AccuracyWarning)
        found = problem.run(seed)
    messages = [str(each.message) for each in caught if each.category is rds.AccuracyWarning]
    truth = np.inf if problem.truth is None else np.ravel(problem.truth)
    deviation, error = np.ravel(found.value) - truth, np.ravel(found.error)
    # The last digits of a float are no one's fault.
    allowed = 2 * np.hypot(error, problem.truth_error) + 1e-12 * np.abs(np.ravel(found.value))
    return Trial(deviation, np.ravel(found.stderr), error, np.abs(deviation) <= allowed, messages)


@attrs.frozen
class Score:
    """Shares of the runs, and the median error over the sampling error plus the true bias.

    Each value of a result with several counts as a run of its own. `width` is the largest over
    the exponents of a spectrum, and the median over the cells of a density.
    """

    held: float
    warned: float
    held_or_warned: float
    held_by_stderr: float
    width: float

    @classmethod
    def of(cls, trials):
        deviation, stderr, error, held = (
            np.array([getattr(trial, name) for trial in trials])
            for name in ("deviation", "stderr", "error", "held")
        )
        warned = np.array([bool(trial.warnings) for trial in trials])
        fair = np.median(stderr, axis=0) + np.abs(deviation.mean(axis=0))
        with np.errstate(all="ignore"):
            widths = np.nan_to_num(np.median(error, axis=0) / np.maximum(fair, 1e-12))
        return cls(
            held.mean(),
            warned.mean(),
            (held | warned[:, None]).mean(),
            np.mean(np.abs(deviation) <= 2 * stderr),
            widths.max() if len(widths) <= 4 else np.median(widths),
        )

    def passes(self, hard):
        if hard:
            return self.held_or_warned >= 0.9
        return self.held >= 0.9 and self.warned <= 0.05 and self.width < 1.5
