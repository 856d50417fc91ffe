"""Whether what parts two states is a boundary that the noise cannot move, and so cannot cross."""

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.trials import system_may_fail
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples

#: A boundary is bracketed by so many rounds of so many points, to 1e-9 of the states' distance.
_ROUNDS, _POINTS_A_ROUND = 6, 32
#: Points so close to a boundary need this many times longer to leave it than others to settle.
_ESCAPE_FACTOR = 4
#: A boundary is fixed if the bracket opens under this share of the other noise paths.
_LEAST_OPENED = 7 / 8


def have_fixed_boundary(
    phi: Cocycle, omega: Sample, others: Samples, pair: Array, time: float
) -> bool:
    """Bracket the boundary between a `pair` of states under ω, and look for it under `others`.

    States settle on either side of it within `time`.
    """
    space, longer = phi.space, _ESCAPE_FACTOR * time
    left, right = pair
    for _ in range(_ROUNDS):
        line = left + np.linspace(0, 1, _POINTS_A_ROUND)[:, None] * space.difference(right, left)
        with system_may_fail():
            line = phi.admissible_starts(omega, line)
            images = phi(longer, omega, line)
        widest = int(np.argmax(space.distance(images[:-1], images[1:])))
        left, right = line[widest], line[widest + 1]
    with system_may_fail():
        ends = phi(longer, others, left), phi(longer, others, right)
    gaps = space.distance(*ends)
    return bool(np.mean(gaps > space.distance(left, right)) >= _LEAST_OPENED)
