"""The lift of a compiled cocycle, which counts the turns of an angle inside the step."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values
from rds.engine.cocycle import CompiledCocycle
from rds.errors import TraceError
from rds.systems.outcome import KeptFunction, Outcome, kept_step, with_tally
from rds.systems.random_map import MapOnNumbers
from rds.systems.unreduced import unreduced
from rds.theory.cocycle import Cocycle
from rds.theory.events import known_events
from rds.theory.lifts import Phase, is_continuous, lifted, turns_by_axis, with_turns
from rds.theory.noise import Samples


class _Angle(NamedTuple):
    """An angle that gives `weight` turns for a unit. The resets of some guards are `setting` it."""

    axis: int
    weight: float
    period: float
    setting: Indices


@lifted.register
def _lift_in_kernel(phi: CompiledCocycle, phase: Phase, omega: Samples, x: Array) -> Cocycle | None:
    if not (weights := turns_by_axis(phi.space, phase, x[0])).any():
        return None
    angles = []
    for axis in weights.nonzero()[0].tolist():
        events = [each for each in known_events(phi).values() if axis not in each.adds_to]
        setting = np.array([guard for each in events for guard in each.guards], dtype=np.int64)
        angles.append(_Angle(axis, weights[axis], phi.space.periods[axis], setting))

    def lift(*, is_reduced: bool) -> Cocycle:
        return with_tally(phi, with_turns(phi.space), functools.partial(_turn, angles, is_reduced))

    # A scheme adds to the state. Only a map can take whole turns off it, as by x % 1.
    longer = lift(is_reduced=False)
    if phi.step is not None or is_continuous(longer, weights, omega, x):
        return longer
    if not isinstance(kept := kept_step(phi), KeptFunction):
        longer = lift(is_reduced=True)
        return longer if is_continuous(longer, weights, omega, x) else None
    # Numbers do not show what was taken off, but a trace of the same map does.
    assert isinstance(kept.function, MapOnNumbers)
    try:
        return lifted(kept.function.model.cocycle(), phase, omega, x)
    except TraceError:
        return None


def _turn(
    angles: Sequence[_Angle],
    is_reduced: bool,
    x: Values,
    tally: Values,
    outcome: Outcome,
    t: Values,
    dt: Values,
) -> tuple[Values, Values]:
    """Add the move of each of the `angles` to the `tally`."""
    has_events = len(outcome.end) > 0
    end = outcome.end if has_events else outcome.following
    for axis, weight, period, setting in angles:
        move = end[axis] - x[axis]
        if is_reduced:
            move = move + period * np.rint((unreduced(end[axis], period) - end[axis]) / period)
        if has_events:
            jump = outcome.following[axis] - end[axis]
            if len(setting):
                is_set = np.sum(outcome.fired[setting]) > 0
                jump = jump - np.where(is_set, period * np.rint(jump / period), 0.0)
            move = move + jump
        tally = tally + weight * move
    return outcome.following, tally
