"""The bias from modes that a scheme for stiff equations steps over.

Such a scheme damps them alike at twice the step and at half of it, so the usual companions see
nothing. A short run at a step that resolves them does: their own variance or exponent shows at
once, and what they do to the slow coordinates shows as a drift between the two runs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds.errors import StepTooLargeError
from rds.estimation.sampling import BiasEstimate, Sums, mean_and_error, significant
from rds.theory.cocycle import Cocycle
from rds.theory.noise import refined_step
from rds.theory.space import Space
from rds.theory.time import decimal_above, decimal_below

#: A step resolves a mode if it is this share of its time. One of twice that time needs a check.
_RESOLVING, _STEPPING_OVER = 0.25, 2.0
#: The fine run takes so many steps, and the coarse one at least so many.
_FINE_STEPS, _COARSE_STEPS = 8000, 80
#: Noise excites the fast modes if it parts the two runs by this share of a coordinate's spread.
_EXCITED = 0.02
#: A drift matters if it would cover this share of the spread in the measured time.
_MATTERS = 0.3


class Halves(NamedTuple):
    """The sums over the two halves of a short run, and the states at their ends."""

    sums: Sequence[Sums]
    states: Sequence[Array]


#: ``run(step, time)`` goes on from the settled paths, at that step and for that time.
ShortRun: TypeAlias = Callable[[float, float], Halves]


def unresolved_bias(
    run: ShortRun, phi: Cocycle, step: float, rate: float, time: float
) -> BiasEstimate | None:
    """Return the bias of averages over a `time`, if the `step` skips modes of that `rate`."""
    if step * rate < _STEPPING_OVER:
        return None
    space, parts = phi.space, round(decimal_above(step * rate / _RESOLVING))
    if (fine_step := refined_step(phi.base, step, parts)) * rate >= _STEPPING_OVER:
        raise StepTooLargeError(
            f"The system has a mode of the rate {rate:.1g}, which no step can follow that the "
            f"noise has. Give the base a `resolution` of {decimal_below(0.01 / rate):g}."
        )
    found: list[BiasEstimate] = []
    # The way up to the step is in rungs, since a fine run cannot afford even a few long steps.
    while fine_step < step * (1 - 1e-9):
        coarse_step = min(float(f"{fine_step * _FINE_STEPS / _COARSE_STEPS:.15g}"), step)
        length = fine_step * _FINE_STEPS
        length = min(length, coarse_step * _COARSE_STEPS) if found else length
        coarse, fine = run(coarse_step, length), run(fine_step, length)
        if not found:
            _check_slow_motion(space, coarse.states, fine.states, 2 * time / length, step, rate)
        if not (coarse.sums[1].weight and fine.sums[1].weight):
            return None
        found.append(_difference(coarse, fine, coarse_step / length))
        fine_step = coarse_step
    values, noises = np.transpose(found, (1, 0, 2))
    return BiasEstimate(values.sum(axis=0), np.linalg.norm(noises, axis=0))


def _difference(coarse: Halves, fine: Halves, share: float) -> BiasEstimate:
    """Return where the later averages clearly differ. A coarse step is a `share` of the runs."""
    means = [each.sums[1].values / each.sums[1].weight for each in (coarse, fine)]
    difference, noise = mean_and_error(means[0] - means[1])
    # The coarse run looks less often, which shifts a mean by a part of its change in one step.
    early = fine.sums[0].values / (fine.sums[0].weight or np.nan)
    slack = np.nan_to_num(np.abs(means[1] - early).mean(axis=0)) * 2 * share
    is_clear = np.abs(difference) > significant(np.nan_to_num(noise), len(noise)) + slack
    return BiasEstimate(
        np.where(is_clear, difference, 0), np.where(is_clear, np.nan_to_num(noise), 0)
    )


def _check_slow_motion(
    space: Space,
    coarse: Sequence[Array],
    fine: Sequence[Array],
    halves: float,
    step: float,
    rate: float,
) -> None:
    """Refuse a step under which the states drift otherwise, over so many `halves` of a run."""
    early, late = map(space.difference, coarse, fine)
    spread = space.difference(fine[1], fine[1][0]).std(axis=0)
    if len(late) < 2 or not (late.std(axis=0) > _EXCITED * spread).any():
        return
    drift, noise = mean_and_error(late - early)
    # The test is made for many runs, and must not fail one of them by chance.
    is_clear = np.abs(drift) > 2 * significant(noise, len(noise))
    if (differs := is_clear & (np.abs(drift) * halves > _MATTERS * spread)).any():
        raise StepTooLargeError(
            f"Noise excites a mode that decays within {1 / rate:.2g}, and that drives "
            f"{space.names[int(np.argmax(differs))]} in a way that steps of {step:g} miss. Use a "
            f"step of {decimal_below(_RESOLVING / rate):g} or less, or average that mode out of "
            "the equations."
        )
