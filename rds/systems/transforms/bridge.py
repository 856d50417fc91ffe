"""What a Brownian path does between the ends of a step: whether it meets a level, and when.

Given its ends, a function ℓ of the state follows a Brownian bridge of some variance v. If ℓ is
below 0 at both ends, it has reached 0 with the chance exp(−2 ℓ₀ ℓ₁ / v). That is the chance that
a² + b² > 4 ℓ₀ ℓ₁, for two independent normal numbers a and b of the variance v. So a step gets two
*trial kicks*, which have the law of its own kick g ΔW, and a and b are what they would do to ℓ.
This serves all levels at once, whatever the diffusion matrix, and needs no gradient.

The trial kicks are drawn from the late binary digits of ΔW, which are independent of its early
ones. So they are a function of ω and the time, and the cocycle law holds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.threads import cached_property
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import ZERO, Expr, make
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.operators import SEVERAL, data, sources_of
from rds.systems.stand_ins import nodes_of, with_nodes

#: A level is out of reach if ℓ₀ ℓ₁ is over so many variances. The chance is then below 10⁻⁵.
REACH = 6.0
TINY = 1e-300
#: The angle and the radius of a draw are read from ΔW/√dt, from these binary places on.
_ANGLE_PLACE, _RADIUS_PLACE = 2.0**10, 2.0**22
#: A variance is found by a derivative for each Wiener process, if there are at most so many; or on
#: single numbers, if that visits at most so many nodes.
_FEW_PROCESSES, _MOST_VISITS = 8, 300_000


@attrs.frozen(eq=False, slots=False)
class Draws:
    """Two more increments of each Wiener process, given its `increments` over a step of `dt`."""

    increments: Values
    dt: Values

    @cached_property
    def squares(self) -> Values:
        """The sum of the squares of the two."""
        return np.log(1 - self._uniform(_RADIUS_PLACE)) * (-2 * self.dt)

    @cached_property
    def pair(self) -> tuple[Values, Values]:
        """The two increments, by the transform of Box and Muller."""
        radius, angle = np.sqrt(self.squares), self._uniform(_ANGLE_PLACE) * (2 * math.pi)
        return radius * np.cos(angle), radius * np.sin(angle)

    def _uniform(self, place: float) -> Values:
        # Scaling by a power of two is exact, so every back end reads the same digits.
        scaled = self.increments * (1 / np.sqrt(np.maximum(self.dt, TINY))) * place
        return scaled - np.floor(scaled)


@attrs.frozen(eq=False, slots=False)
class Bridge:
    """The Brownian noise of one step from one state. ``kick_by(dW)`` is g dW.

    On stand-ins, `probe` is an input for each Wiener process that nothing else reads.
    """

    kick_by: Callable[[Values], Values]
    draws: Draws
    probe: Values

    @cached_property
    def form(self) -> Values:
        """The kick as a function of the `probe`."""
        return self.kick_by(self.probe)

    def variance_of(self, changes: Values) -> Values | None:
        """Return the variances of some `changes`, which are linear in the `form`.

        It is None if they would cost more than the trial kicks, which they only serve to skip.
        """
        found = variances(nodes_of(changes), nodes_of(self.probe), *nodes_of(self.draws.dt))
        return None if found is None else with_nodes(changes, found)

    @cached_property
    def kick(self) -> Values:
        """What the step's own increments add to the state."""
        return self.kick_by(self.draws.increments)

    @cached_property
    def trials(self) -> tuple[Values, Values]:
        """The two trial kicks."""
        first, second = map(self.kick_by, self.draws.pair)
        return first, second


class BridgeCrossing(NamedTuple):
    """Whether a function of the state that starts at or below 0 rises above it within a step.

    It does so at the `share` of the step, and at the point of the step's chord for that share plus
    the trial kicks times their `weights`. Its `rank` is the share of its greatest rise that it
    needs, by which levels are met in their order. Without noise, that is the `share`.
    """

    happens: Values
    share: Values
    rank: Values
    weights: tuple[Values, ...]


def crossing(before: Values, after: Values, slopes: Sequence[Values]) -> BridgeCrossing:
    """Return the crossing between two values, given the `slopes` along the trial kicks, if any.

    The share has the mean of the bridge's first-passage time, which is an inverse Gaussian time in
    disguise. Without noise it is where the chord crosses. The chord's time alone would be late by
    an amount that, under a strong drift, does not shrink with the step.
    """
    rise = after - before
    if not slopes:
        share = -before / np.maximum(rise, TINY)
        return BridgeCrossing(after > 0, share, share, ())
    a, b = slopes
    squares, needed = a * a + b * b, 4 * before * after
    inverse, way = 1 / np.maximum(squares, TINY), abs(after) - before
    # What the draw has beyond the need has the same law again, as an exponential number has.
    spare = a * a * (1 - np.maximum(needed, 0) * inverse)
    share = -before * way / np.maximum(way * way + spare, TINY)
    gap = -(before + share * rise)
    weights = gap * (a * inverse), gap * (b * inverse)
    rank = -2 * before / np.maximum(rise + np.sqrt(rise * rise + squares), TINY)
    return BridgeCrossing((after > 0) | (squares > needed), share, rank, weights)


def variances(changes: Sequence[Expr], increments: Sequence[Expr], dt: Expr) -> list[Expr] | None:
    """Return `Bridge.variance_of`, on nodes."""
    squares, visits = [], 0
    for change in changes:
        nodes = graph.walk([change])
        present = set(nodes)
        own = [leaf for leaf in increments if leaf in present]
        visits += len(own) * len(nodes)
        directions = [_directions(change, leaf) for leaf in own]
        if visits > _MOST_VISITS or not all(directions):
            return None
        pairs = [(leaf, each) for leaf, some in zip(own, directions, strict=True) for each in some]
        slopes = [differentiate([change], {leaf: direction})[0] for leaf, direction in pairs]
        # On a kink a slope depends on the way that the state moves, and any will do.
        slopes = graph.substitute(slopes, dict.fromkeys(own, graph.ONE))
        squares.append(sum((make("square", slope) for slope in slopes), ZERO) * dt)
    return squares


def _directions(change: Expr, increments: Expr) -> list[Expr]:
    """Return a few directions that each move one of the `increments` behind any entry, or none."""
    if increments.length == 1 or not (sources_of(change, increments) == SEVERAL).any():
        return [graph.ONE]
    return [*map(data, np.eye(increments.length))] if increments.length <= _FEW_PROCESSES else []
