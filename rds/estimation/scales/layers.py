"""Whether noise carries a step across a narrow feature of the drift, such as a thin barrier.

Few states lie in one, and a finer step leaps over it too, so a comparison of steps shows nothing.
But the derivative of a step from within it is huge.
"""

import numpy as np

from rds._support.checks import Array
from rds.theory.cocycle import Cocycle

#: The derivatives of so many coordinates are looked at, and no more.
MOST_COORDINATES = 16
#: A step may stretch by this factor, which no unit changes, at all but so many of the states.
_LARGEST_STRETCH, _EXCEPTIONS = 8.0, 1


def is_leapt_over(phi: Cocycle, states: Array) -> bool:
    """Return whether one step of `phi` is far too long at some of the `states`."""
    traits = phi.step_traits
    is_plain = not (traits.can_jump or traits.events or traits.substep_error)
    if not (is_plain and traits.is_of_a_model and phi.step and phi.space.walls is None):
        return False
    if not any(each.kind == "brownian" for each in phi.base.noise_components()):
        return False
    vectors = np.tile(np.eye(phi.space.dim), (len(states), 1, 1))
    run = phi.start_run(phi.base.sample(), states, vectors).allow_divergence()
    run.advance(phi.step)
    slopes = np.nan_to_num(run.frames, nan=0.0, posinf=0.0, neginf=0.0)
    stretches = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
    return bool(np.count_nonzero(stretches > _LARGEST_STRETCH) > _EXCEPTIONS)
