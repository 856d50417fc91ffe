"""What walls do to a step. It is all in NumPy's style, for stand-ins and for numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.values import Values, holds_traced
from rds.systems.stand_ins import is_nowhere
from rds.systems.transforms import boundaries
from rds.systems.transforms.boundaries import Diffusion, Kind, Side, with_values
from rds.systems.transforms.bridge import crossing
from rds.theory.space import Space


class Contact(NamedTuple):
    """Where a step met the walls, as the fields of an `Outcome`."""

    wall_place: Values
    wall_shares: Values
    wall_doubts: Values
    off_walls: Values


class Enclosure:
    """The walls of a `space`. If it has none, each method returns its state as it is.

    ``powers(levels, direction)`` says for each coordinate how its noise vanishes at one of its
    walls: alone, and with the others at theirs. Without it, there is no Brownian noise.

    Attributes
    ----------
    weak_order
        The highest order of the bias that the walls allow.
    """

    def __init__(
        self, space: Space, powers: Callable[[Array, float], tuple[Array, Array]] | None = None
    ) -> None:
        self._sides: list[Side] = []
        self.space, self._walls, self.weak_order = space, space.walls, 1.0
        if (walls := self._walls) is None:
            return
        ends = (walls.low, 1.0, walls.absorbs_low), (walls.high, -1.0, walls.absorbs_high)
        for levels, direction, absorbing in ends:
            if not (has_wall := np.isfinite(levels)).any():
                continue
            ones = np.ones(len(levels))
            found, in_corner = (ones, ones) if powers is None else powers(levels, direction)
            kinds = Kind.of(found, in_corner)
            for absorbs in False, True:
                for kind in Kind:
                    axes = np.flatnonzero(has_wall & (absorbing == absorbs) & (kinds == kind))
                    if len(axes):
                        side = Side(axes, levels[axes], direction, absorbs, kind)
                        self._sides.append(side)
                        self.weak_order = min(self.weak_order, side.order(found[axes].max()))
        self._sides.sort(key=lambda side: side.absorbs)

    def __bool__(self) -> bool:
        return bool(self._sides)

    def confined(self, start: Values, y: Values) -> Values:
        """Return the nearest state to `y` that can be reached from `start`."""
        for side in self._sides:
            values = y[side.axes]
            y = with_values(
                y, side.axes, np.where(side.must_move(start, values), side.levels, values)
            )
        return y

    def for_model(self, start: Values, y: Values) -> Values:
        """Return `y` as a derivative near `start` may use it: only a difference can pass a wall."""
        return y if holds_traced(y) else self.confined(start, y)

    def after_diffusion(self, step: Diffusion) -> Values:
        """Return where a `step` ends."""
        y = step.free()
        for side in self._sides:
            if side.kind is not Kind.NATURAL:
                y = with_values(y, side.axes, boundaries.ends(side, step, y))
        is_inside = [(side.kind, side.absorbs) for side in self._sides] == [(Kind.REGULAR, False)]
        return y if is_inside else self.confined(step.start, y)

    def contact(self, step: Diffusion, end: Values, *, has_noise: bool) -> Contact:
        """Return where a `step` met the walls on its way to its `end`."""
        zeros = np.zeros_like(end)
        place, shares, doubts, is_off = end, zeros - 1, zeros, zeros + 1
        for side in self._sides:
            axes, before, after = side.axes, side.distance(step.start), side.distance(end)
            if is_nowhere(
                (after == 0) | boundaries.near(side, step, step.free()) if has_noise else after == 0
            ):
                continue
            slopes: list[Values] = []
            if has_noise and side.kind in (Kind.REGULAR, Kind.FADING, Kind.CORNER):
                slopes = [trial[axes] for trial in step.bridge.trials]
            met = crossing(-before, -side.distance(step.free()), slopes)
            has_met = (before > 0) & (met.happens if slopes else after == 0)
            place = with_values(place, axes, np.where(has_met, side.levels, place[axes]))
            share = np.where(has_met, np.where(met.happens, met.share, 0.5), shares[axes])
            shares = with_values(shares, axes, share)
            if has_noise:
                is_on = has_met | (step.squares()[axes] >= 4 * before * after)
                is_off = with_values(is_off, axes, np.where(is_on, 0.0, is_off[axes]))
            if has_noise and side.kind in (Kind.SQUARE_ROOT, Kind.ROOT) and not side.absorbs:
                is_unsure = has_met & boundaries.misses_visits(side, step)
                doubts = with_values(doubts, axes, np.where(is_unsure, 1.0, doubts[axes]))
        return Contact(place, shares, doubts, is_off)

    def after_map(self, start: Values, end: Values) -> Values:
        """Return the same for a map, which a reflecting wall mirrors."""
        if (walls := self._walls) is None:
            return end
        y, widths = end, walls.high - walls.low
        has_two_mirrors = np.isfinite(widths) & ~walls.absorbs_low & ~walls.absorbs_high
        if len(axes := np.flatnonzero(has_two_mirrors)):
            periods = 2 * widths[axes]
            turns = np.floor((y[axes] - walls.low[axes]) / periods)
            y = with_values(y, axes, y[axes] - turns * periods)
        for side in self._sides:
            if not side.absorbs:
                values = y[side.axes]
                mirrored = np.where(side.is_beyond(values), 2 * side.levels - values, values)
                y = with_values(y, side.axes, mirrored)
        return self.confined(start, y)
