"""What a result keeps of its run, so that it can be compared with another on the same noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from rds._support.checks import Array, Indices

#: More samples than this are added up in so many groups, which give an error to within 5%.
MOST_SAMPLES = 256
#: A longer curve is not paired, since that takes up to hundreds of numbers for each point.
MOST_POINTS = 512


class Pairing(NamedTuple):
    """The parts of the errors of some averages that cancel between runs on the same noise.

    The last axis of each array runs over the quantities.

    Attributes
    ----------
    seed
        All that was random came from this seed. If it is None, any other run may share the noise.
    layout
        In two runs with the same seed and layout, a row of `deviations` depends on no other row.
    deviations
        What each independent sample adds to the error. Their norm is the standard error.
    student_factor
        What widens that, since the samples are few.
    sampling_error
        The part of the whole error that those two account for.
    batch_means
        The mean of all the paths over each stretch of the measured time.
    time_bias, late_time_bias
        The finite time's bias with its sign, from the whole run and from the measured time.
    step_bias
        The step's bias with its sign.
    time_noise, late_time_noise, step_noise
        The noise of each of those, in standard errors.
    other_time_error, other_step_error
        The parts of `time_error` and `step_error` whose signs are not known.
    """

    seed: int | None
    layout: str
    deviations: Array
    student_factor: Array
    sampling_error: Array
    batch_means: Array
    time_bias: Array
    late_time_bias: Array
    step_bias: Array
    time_noise: Array
    late_time_noise: Array
    step_noise: Array
    other_time_error: Array
    other_step_error: Array

    def of_quantities(self, chosen: Indices | int) -> Self:
        """Return the pairing of some quantities, or of one without its axis."""
        return type(self)(self.seed, self.layout, *(np.take(a, chosen, -1) for a in self[2:]))

    def of_shares(self, counts: Array, sizes: Array, step_error: Array) -> Self:
        """Return the pairing of shares of the same paths, from `counts` in groups of `sizes`."""
        total, zeros = sizes.sum(), np.zeros(counts.shape[1])
        shares = counts.sum(axis=0) / total
        blank = type(self)(self.seed, f"{self.layout}; shares", *[zeros] * len(self[2:]))
        return blank._replace(
            deviations=(counts - np.outer(sizes, shares)) / total,
            student_factor=zeros + self.student_factor,
            sampling_error=np.sqrt(shares * (1 - shares) / total),
            batch_means=np.zeros((0, len(zeros))),
            other_step_error=step_error,
        )

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self:
        """Return the pairing whose ``_asdict()`` has been through JSON."""
        arrays = (np.array(record[name], dtype=float) for name in cls._fields[2:])
        found = cls(record["seed"], record["layout"], *arrays)
        # An array without rows has lost the length of its other axis.
        shape = len(found.batch_means), *found.sampling_error.shape
        return found._replace(batch_means=found.batch_means.reshape(shape))
