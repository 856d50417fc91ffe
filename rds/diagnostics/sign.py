"""A sign that sampling would settle, but the step or the finite time does not."""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.errors import SIGN_IN_DOUBT
from rds.estimation.doubts import Doubt
from rds.results.base import Measured, measurements
from rds.theory.conditions import Truths

#: An error bar, which is so many errors long, shows a sign if it does not reach 0.
_BAR = 2
#: A bias may be so many times what was measured.
_MARGIN = 1.5


def unsure_signs(value: Array, stderr: Array, error: Array, bias: Array | float) -> Truths:
    """Return for each `value` whether its `bias` may have made its sign."""
    size, towards = np.abs(value), np.sign(value) * bias
    with np.errstate(invalid="ignore"):
        unsure = (size > _BAR * stderr) & (size < _BAR * error) & (towards > stderr)
        return np.asarray(unsure & (size - _MARGIN * towards < _BAR * stderr))


def sign_doubts(result: Measured, bias: Array | float, names: Sequence[str]) -> list[Doubt]:
    """Return a doubt for the first value of `result` whose sign its `bias` may have made."""
    value, stderr, error = (np.ravel(each) for each in (result.value, result.stderr, result.error))
    unsure = unsure_signs(value, stderr, error, bias)
    if not unsure.any():
        return []
    index = int(np.argmax(unsure))
    in_time, by_step = (
        0 if part is None else np.nan_to_num(np.ravel(part)[index])
        for part in (result.time_error, result.step_error)
    )
    if by_step > in_time:
        cause = "the step, whose bias is about as large. Use a smaller step"
    else:
        cause = (
            "the finite time, as near a bifurcation. Use a longer `time`; more paths do not help"
        )
    measured = measurements(result, [index])[0]
    message = (
        f"{SIGN_IN_DOUBT} {names[index]} = {measured} is in doubt, and it may be 0. That is not "
        f"from sampling but from {cause}."
    )
    return [Doubt(f"the sign of {names[index]}", message)]
