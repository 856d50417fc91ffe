"""Whether a cocycle can be discontinuous in the state, and what its tangent map makes of that."""

import functools
from typing import NamedTuple

from rds._support.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.conjugated import ConjugatedCocycle
from rds.theory.noise import Sample


class Jumps(NamedTuple):
    """What a tangent map makes of the jumps of a drift."""

    #: If it has their saltation matrices, the power of the step with which growth rates converge.
    order: float | None = None
    #: If not, a sentence that says why, where that is known.
    obstacle: str = ""


NO_JUMPS = Jumps()


class Stalls(NamedTuple):
    """How often in a step a switch is thrown, and how often the drift beyond it turns back.

    The first two count the switches that no noise moves, and the last two the others.
    """

    thrown: float = 0.0
    turned: float = 0.0
    thrown_by_noise: float = 0.0
    turned_despite_noise: float = 0.0


@functools.singledispatch
def can_jump(phi: Cocycle) -> bool:
    """Return False if `phi` is known to be continuous. A kind that knows registers itself."""
    return True


@can_jump.register
def _inner_can_jump(phi: ConjugatedCocycle) -> bool:
    return can_jump(phi.inner)


@functools.singledispatch
def jumps_of(phi: Cocycle) -> Jumps:
    """Return what the tangent map of `phi` makes of jumps."""
    return NO_JUMPS


@jumps_of.register
def _inner_jumps(phi: ConjugatedCocycle) -> Jumps:
    return jumps_of(phi.inner)


@functools.singledispatch
def with_slopes_only(phi: Cocycle) -> Cocycle:
    """Return `phi` without saltation matrices, so that differences can bear its tangent map out.

    A step that crosses a jump does not say where in it that happened, so no difference sees them.
    """
    return phi


@with_slopes_only.register
def _inner_with_slopes_only(phi: ConjugatedCocycle) -> Cocycle:
    inner = with_slopes_only(phi.inner)
    return phi if inner is phi.inner else ConjugatedCocycle(phi.h, inner, phi.space, phi.conjugacy)


@functools.singledispatch
def stalls_of(phi: Cocycle, omega: Sample, x: Array, steps: int) -> Stalls:
    """Return the means over so many `steps` from states `x`, if `phi` has saltation matrices."""
    return Stalls()


@stalls_of.register
def _inner_stalls(phi: ConjugatedCocycle, omega: Sample, x: Array, steps: int) -> Stalls:
    return stalls_of(phi.inner, omega, phi.h.inverse(omega, x), steps)
