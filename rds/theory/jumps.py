"""Whether a cocycle can be discontinuous in the state."""

import functools

from rds.theory.cocycle import Cocycle
from rds.theory.conjugated import ConjugatedCocycle


@functools.singledispatch
def can_jump(phi: Cocycle) -> bool:
    """Return False if `phi` is known to be continuous. A kind that knows registers itself."""
    return True


@can_jump.register
def _inner_can_jump(phi: ConjugatedCocycle) -> bool:
    return can_jump(phi.inner)
