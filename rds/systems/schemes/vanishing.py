"""How fast an equation's Brownian noise vanishes at its walls."""

import contextlib

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.tracer import Tracer
from rds.systems.boundaries import least_distances, with_values
from rds.systems.schemes.driven import Driven, at_probe
from rds.systems.schemes.equation import row_squares
from rds.theory.space import Space

#: The noise is compared at two distances from a wall, one so many times the other.
_RATIO = 16.0
#: The coordinates go to their walls in so many groups. It is a prime, so that in a field two of
#: one group are seldom neighbours.
_GROUPS = 61
#: A time that is no round number, where a forcing might be 0.
_TIME = 0.7


def powers(
    tracer: Tracer, driven: Driven, space: Space, levels: Array, direction: float
) -> tuple[Array, Array]:
    """Return for each coordinate the power of the distance that its noise is near its wall.

    The walls are at `levels`, and the inside is in one `direction`. The power is 0 if the noise
    does not vanish there, or cannot be seen to. The second is for all at their walls together.
    """
    alone, walled = np.zeros(space.dim), np.flatnonzero(np.isfinite(levels))
    if driven.sde.noise in ("none", "additive"):
        return alone, alone
    inside = _inside(space)

    def at(axes: Indices) -> Array:
        found, nearest = np.zeros(space.dim), direction * least_distances(levels[axes])
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            variances = []
            for distances in nearest, _RATIO * nearest:
                x = with_values(inside, axes, levels[axes] + distances)
                g = at_probe(tracer, driven.sde, driven.z, "diffusion", x, _TIME)
                variances.append(row_squares(g)[axes])
            found[axes] = np.log(variances[1] / variances[0]) / (2 * np.log(_RATIO))
        return np.where(np.isnan(found), 0, found)

    together = at(walled)
    if driven.sde.noise == "diagonal" or len(walled) == 1:
        return together, together
    return sum(
        (at(walled[group::_GROUPS]) for group in range(min(_GROUPS, len(walled)))), alone
    ), together


def _inside(space: Space) -> Array:
    """Return a state well inside the walls, whose shares of several intervals sum to under 1."""
    walls, shares = space.walls, 0.3 + 0.5 * np.cos(np.arange(space.dim)) ** 2
    assert walls is not None
    has_low, has_high = np.isfinite(walls.low), np.isfinite(walls.high)
    low, high = np.where(has_low, walls.low, 0), np.where(has_high, walls.high, 0)
    between = low + (high - low) * shares / space.dim
    above, below = low + shares * np.maximum(abs(low), 1), high - shares * np.maximum(abs(high), 1)
    return np.asarray(np.select([has_low & has_high, has_high], [between, below], above))
