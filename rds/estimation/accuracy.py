"""The accuracy that is wanted, how far some averages are from it, and more samples to reach it."""

import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average, Measurement
from rds.theory.time import SMALLEST_STEP, decimal_below

#: With a cocycle, sampling may take so many times the size that was asked for before the tolerance
#: counts as a slip. The other errors may take so many times what sampling needs.
_MOST_EXTENSION, _MOST_FOR_BIAS = 1e5, 30
#: It may take only so many times that size if there are signs that it is in vain.
_MOST_IN_VAIN = 100
#: An error that is unknown, for lack of samples, counts as so many times what is allowed.
_UNKNOWN = 4
#: An infinite one counts as so many times, whose square is still a number.
_BEYOND_ALL = 1e50
#: The shares of the tolerance that the step's error should have, and that it may.
STEP_AIM, STEP_LIMIT = 0.5, 0.8
#: The share of the tolerance that sampling aims at, which leaves room for the rest.
_SAMPLING_AIM = 0.95
#: An extension aims so many times beyond what seems needed, and the last is by at most this factor.
_MARGIN, _LAST_STAGE = 1.2, 2.5
#: One extension is by at most this factor.
SIZE_CHANGE = 8
#: A bias is bounded above at so many of its standard errors, and below at so many: a step that is
#: refined by mistake costs far more than one that is refined a stage late.
AT_MOST, _AT_LEAST = 2, 3.5
#: The share of a value, or of its natural scale, that a model's error may be by default.
_DEFAULT_RTOL = 0.01


class Goal(NamedTuple):
    """The whole error that is wanted: `tolerance`, or `rtol` times the value. 0 stands for none."""

    tolerance: float
    rtol: float
    #: Whether the caller named none. A value near 0 is then judged by its natural scale.
    is_default: bool = False

    @classmethod
    def of(cls, tolerance: float | None, rtol: float | None) -> Self:
        """Return the goal that the options of those names ask for."""
        return cls(float(tolerance or 0), float(rtol or 0))

    @classmethod
    def by_default(cls) -> Self:
        """Return the goal for a model that comes with nothing else."""
        return cls(0.0, _DEFAULT_RTOL, is_default=True)

    def record(self) -> dict[str, float]:
        """Return the options that ask for it."""
        options = {"tolerance": self.tolerance, "rtol": self.rtol}
        return {name: value for name, value in options.items() if value}

    def __bool__(self) -> bool:
        return bool(self.tolerance or self.rtol)

    def __str__(self) -> str:
        return " or ".join(f"{name}={value:g}" for name, value in self.record().items())


@attrs.frozen(eq=False)
class RelativeErrors:
    """The errors of the quantities that are wanted, in units of what a goal allows them."""

    whole: Array
    sampling: Array
    time: Array
    step: Array
    method: Array
    #: The least and the most that the step's largest bias can be. Unknown is infinite.
    least_bias: float
    most_bias: float
    #: Whether some value has too few samples for an error, or for the size that `rtol` needs.
    is_unknown: bool
    may_be_zero: bool

    @classmethod
    def of(
        cls,
        found: Average,
        measurement: Measurement[object],
        goal: Goal,
        least: Array | float = 0.0,
    ) -> Self:
        """Judge the averages that were `found`. Each is allowed the `least` error."""
        estimator = measurement.estimator
        wanted = estimator.wanted(len(found.value))
        scales = np.nan_to_num(estimator.scales(found)[wanted])
        absolute = np.maximum(goal.tolerance, np.broadcast_to(least, found.value.shape)[wanted])
        allowed = np.maximum(absolute, goal.rtol * scales)

        def relative(error: Array | None) -> Array:
            if error is None:
                return np.zeros(len(wanted))
            with np.errstate(all="ignore"):
                return np.asarray(np.minimum(np.nan_to_num(error[wanted] / allowed), _BEYOND_ALL))

        low = high = 0.0
        if (bias := found.step_bias) is not None:
            size = np.nan_to_num(np.abs(bias.value), nan=math.inf)
            low = float(relative(np.maximum(size - _AT_LEAST * bias.noise, 0)).max())
            high = float(relative(size + AT_MOST * bias.noise).max())
            high = math.inf if np.isnan(bias.value).any() else high
        parts = found.sampling_error, found.time_error, found.step_error, found.method_error
        whole, sampling, time, step, method = map(relative, (found.error, *parts))
        unknown = np.isnan(found.sampling_error[wanted])
        whole, sampling = (np.where(unknown, _UNKNOWN, each) for each in (whole, sampling))
        may_be_zero = goal.rtol * scales > absolute
        may_be_zero &= scales < _AT_LEAST * found.sampling_error[wanted]
        return cls(
            whole,
            sampling,
            time,
            step,
            method,
            low,
            high,
            bool(unknown.any()),
            bool(may_be_zero.any()),
        )

    @property
    def falling(self) -> Array:
        """The parts that fall as the size grows."""
        return np.asarray(np.hypot(self.sampling, self.time))

    @property
    def for_sampling(self) -> float:
        """How many times the size sampling alone needs."""
        return float((self.sampling.max() / _SAMPLING_AIM) ** 2)

    def size_factor(self, *, is_step_fixed: bool) -> float:
        """Return how many times the size is needed, or 0 if more would not meet the goal.

        The other parts are noisy, and fall as sampling does. So they count only once that is met.
        """
        if self.for_sampling > _MARGIN:
            return self.for_sampling
        fixed = np.hypot(self.step if is_step_fixed else 0, self.method)
        lasting = np.where(fixed > 1, 0, np.minimum(np.hypot(self.step, self.method), STEP_LIMIT))
        factor = float((self.falling**2 / (1 - lasting**2)).max())
        return 0.0 if factor <= 1 and fixed.max() > STEP_LIMIT else _MARGIN * max(factor, 1)


def reach(measurement: Measurement[object], goal: Goal, size: float) -> Average:
    """Extend a cocycle's `measurement`, which was asked for that `size`, until it meets `goal`."""
    found = measurement.estimate()
    while goal and (relative := RelativeErrors.of(found, measurement, goal)).whole.max() > 1:
        if is_settling(found) and measurement.burn_in_longer(measurement.size):
            found = measurement.estimate()
            continue
        factor = relative.size_factor(is_step_fixed=True)
        for_sampling = max(measurement.size * relative.for_sampling, size)
        is_in_vain = relative.least_bias > 1 or relative.method.max() > 1 or relative.is_unknown
        most = (_MOST_IN_VAIN if is_in_vain else _MOST_EXTENSION) * size
        if relative.may_be_zero and measurement.size >= _MOST_IN_VAIN * size:
            most = size
        is_hopeless = for_sampling > most or measurement.size >= _MOST_FOR_BIAS * for_sampling
        if not factor or is_hopeless or not measurement.can_extend:
            return out_of_reach(found, measurement, goal, relative, "")
        measurement.extend(measurement.size * next_stage(factor))
        found = measurement.estimate()
    return found


def is_settling(found: Average) -> bool:
    """Return whether the finite time, more than sampling, limits some average."""
    return bool((found.time_error > AT_MOST * found.stderr).any())


def next_stage(factor: float) -> float:
    """Return by what factor to extend now. What is needed is an estimate, so far is two stages."""
    return min(factor / 2 if factor > _LAST_STAGE else factor, SIZE_CHANGE)


def out_of_reach(
    found: Average, measurement: Measurement[object], goal: Goal, relative: RelativeErrors, why: str
) -> Average:
    """Return `found` with the doubt that says what `goal` would take."""
    step, needs = measurement.step, []
    if _BEYOND_ALL > (factor := relative.size_factor(is_step_fixed=True)) > _MARGIN:
        needs.append(f"about {measurement.size_name}={measurement.size * factor:.1g}")
    if step is not None and (excess := relative.step.max() / STEP_AIM) > 1:
        finer = max(step / excess ** (1 / measurement.order), SMALLEST_STEP)
        needs.append(f"a step of {decimal_below(finer):g} or less")
    wanted = measurement.estimator.wanted(len(found.value))
    worst = wanted[np.argmax(relative.whole)]
    sentences = [
        f"The error is {found.error[worst]:.2g}, and {goal} is out of reach"
        + (f": it would take {' and '.join(needs)}." if needs else "."),
        why,
    ]
    if relative.method.max() > STEP_AIM:
        sentences.append(measurement.estimator.method_remedy)
    if not measurement.can_extend and relative.sampling.max() > STEP_AIM:
        sentences.append("No more paths are drawn if their noise or their starts are given.")
    if relative.may_be_zero:
        sentences.append("The value may be 0, of which no share can be met. Give a `tolerance`.")
    doubt = Doubt("the tolerance was not reached", " ".join(filter(None, sentences)))
    return attrs.evolve(found, doubts=(doubt, *found.doubts))
