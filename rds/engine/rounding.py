"""What float32 cannot do: the models that it is refused for, and the steps that it swallows."""

import numpy as np

from rds._support.checks import Array
from rds.errors import warn
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.walls import clipped

#: So many states are moved by so many steps in both precisions.
_STATES, _STEPS = 32, 16
#: Rounding swallows the step if it changes that motion by more than this share.
_SWALLOWED = 0.02
#: States at rest cannot show that, so each is tried again at this share of its size.
_DISPLACED = 0.75


def check_suits_float32(phi: Cocycle) -> None:
    """Refuse a cocycle that rounding would carry across a wall or a guard."""
    if any(event.changes for event in phi.step_traits.events.values()):
        raise ValueError(
            "float32 does not go with resets: rounding could carry a state through its guard "
            "without firing. Leave out `dtype`."
        )
    if (walls := phi.space.walls) is not None:
        levels = np.concatenate([walls.low, walls.high])
        if len(inexact := levels[levels.astype(np.float32) != levels]):
            raise ValueError(
                f"float32 has no number {inexact[0]}, so rounding would carry states across that "
                "wall. Leave out `dtype`, or put the wall at a number such as 0, 0.5 or 1."
            )


def warn_if_swallowed(rounded: Run, exact: Run, step: float) -> None:
    """Warn if the run in float32 does not move as the one in float64 does, from `trial_starts`."""
    space, start, time = exact.cocycle.space, exact.states, _STEPS * step
    for run in rounded, exact:
        run.allow_divergence().advance(time)
    with np.errstate(all="ignore"):
        lost = np.abs(space.difference(rounded.states, exact.states))
        is_swallowed = lost > _SWALLOWED * np.abs(space.difference(exact.states, start))
    # A coordinate that turns round hardly moves, so most of the states must agree.
    own, displaced = is_swallowed.reshape(2, -1, space.dim)
    if len(axes := np.flatnonzero((own & displaced).mean(axis=0) > 0.5)):
        warn(
            f"In float32, rounding swallows much of what a step of {step:g} adds to the coordinate "
            f"{space.names[axes[0]]!r}, so the result is unreliable. Use a larger step or float64, "
            "or measure that coordinate from a nearer origin."
        )


def trial_starts(phi: Cocycle, omega: Sample, x: Array) -> tuple[Sample, Array]:
    """Return one noise path and a few states like `x`, which float32 holds exactly."""
    some = x[:: -(-len(x) // _STATES)]
    with np.errstate(over="ignore"):
        starts = np.concatenate([some, _DISPLACED * some]).astype(np.float32).astype(np.float64)
    return omega[0] if isinstance(omega, Samples) else omega, clipped(phi.space, starts)
