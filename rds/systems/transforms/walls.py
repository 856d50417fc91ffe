"""What walls do to a step, which depends on how fast the noise vanishes at each.

It is all in NumPy's style, for stand-ins and for numbers.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.tracing.values import Values, holds_traced
from rds.systems.stand_ins import held, is_nowhere, rarely
from rds.systems.transforms.bridge import REACH, TINY, Bridge, crossing
from rds.theory.space import Space

#: Noise that vanishes like a root is kept off the wall within so many standard deviations of it,
#: and is the scheme's own from one more on.
_NEAR = 5.0
#: A power of the distance counts as 0, ½ or 1 if it is within this of that.
_SLACK = 0.01
#: From this index of Feller's on, a path that is reflected meets the wall far too seldom.
_MISSES_VISITS = 0.3
#: An index of Feller's below this is a drift that vanishes at the wall, but for rounding.
_NO_INFLOW = 1e-6
#: So is a variance below this share of another.
_NO_NOISE = 1e-12


class Kind(enum.Enum):
    """The kind of a wall, by the power p of the distance with which the noise vanishes at it."""

    #: p = 0: the noise carries paths into the wall, which has to push them back.
    REGULAR = enum.auto()
    #: 0 < p < ½: it still does, although there is none on the wall itself.
    FADING = enum.auto()
    #: p = ½: paths arrive unless the drift is strong enough, and the wall does not push.
    SQUARE_ROOT = enum.auto()
    #: ½ < p < 1: the same, and any drift away from the wall is strong enough.
    ROOT = enum.auto()
    #: p ≥ 1, or no noise: only a drift or a jump can take a path there.
    NATURAL = enum.auto()
    #: p = 0, but the noise vanishes like a root where other coordinates are on their walls too.
    CORNER = enum.auto()

    @classmethod
    def of(cls, powers: Array, in_corner: Array) -> Array:
        """Return the kind for each of the `powers`, given those with all coordinates at walls."""
        edges = [_SLACK, 0.5 - _SLACK, 0.5 + _SLACK, 1 - _SLACK]
        kinds = np.array([*cls])[np.searchsorted(edges, powers)]
        kinds[(kinds == cls.REGULAR) & (in_corner > 0.5 - _SLACK)] = cls.CORNER
        return np.asarray(kinds)


class Diffusion(NamedTuple):
    """One step from a `start`, coordinate by coordinate. Each function is called only if needed.

    Attributes
    ----------
    free
        Where the step would end without walls.
    variance
        That of the `bridge`'s kick.
    squares
        The sum of the squares of its trial kicks.
    push
        Itô's drift times the step.
    restarted
        Returns the step that the same noise makes from another state.
    """

    start: Values
    bridge: Bridge
    free: Callable[[], Values]
    variance: Callable[[], Values]
    squares: Callable[[], Values]
    push: Callable[[], Values]
    restarted: Callable[[Values], "Diffusion"]


class Side(NamedTuple):
    """The coordinates at `axes`, whose walls lie at `levels`. The inside is in one `direction`."""

    axes: Indices
    levels: Array
    direction: float
    absorbs: bool
    kind: Kind

    @property
    def least(self) -> Array:
        """The least distances from the walls at which a model can tell them from 0."""
        return least_distances(self.levels)

    def order(self, power: float) -> float:
        """Return the order of the bias here, if the noise vanishes with this `power`."""
        if self.kind is not Kind.FADING:
            return 1.0
        # The layer that a step cannot resolve holds this power of the step of the probability.
        return 0.5 if self.absorbs else round(float((1 - 2 * power) / (2 - 2 * power)), 3)

    def distance(self, y: Values) -> Values:
        """Return how far inside the walls a state is."""
        return self.inward(y[self.axes] - self.levels if self.levels.any() else y[self.axes])

    def inward(self, changes: Values) -> Values:
        """Return `changes` of the coordinates as changes of the distance, or the other way."""
        return changes if self.direction > 0 else -changes

    def at(self, distances: Values) -> Values:
        """Return the coordinates that have these `distances`."""
        return self.levels + self.inward(distances) if self.levels.any() else self.inward(distances)

    def is_beyond(self, values: Values) -> Values:
        """Return which `values` of the coordinates are beyond the wall."""
        # A state that stays on the wall by itself keeps its tangents, as an invader's growth needs.
        return held(values) < self.levels if self.direction > 0 else held(values) > self.levels

    def must_move(self, start: Values, values: Values) -> Values:
        """Return which `values` are beyond the wall, or have left one that absorbed `start`."""
        if not self.absorbs:
            return self.is_beyond(values)
        has_left = (start[self.axes] == self.levels) & (values != self.levels)
        return self.is_beyond(values) | has_left


def least_distances(levels: Array) -> Array:
    """Return distances from some `levels` that are negligible, and yet have several digits."""
    return np.asarray(np.maximum(2.0**-40 * abs(levels), 2.0**-100))


def with_values(y: Values, axes: Indices, values: Values) -> Values:
    """Return a copy of the state `y` that has other `values` at some `axes`."""
    changed = y.copy()
    changed[axes] = values
    return changed


def ends(side: Side, step: Diffusion, free: Values) -> Values:
    """Return where the coordinates of a `side` end, if without its wall the step ends at `free`."""
    is_near, usual = near(side, step, free), free[side.axes]
    if is_nowhere(is_near):
        return usual
    if side.kind in (Kind.REGULAR, Kind.FADING):
        rare = _ends_at_regular(side, step, free, is_near)
    else:
        rare = _ends_at_root(side, step, free)
    if side.kind is Kind.CORNER:
        on_wall = _restarted_at(side, step, side.levels, is_near).variance()[side.axes]
        has_noise = on_wall > _NO_NOISE * step.variance()[side.axes]
        rare = np.where(has_noise, _ends_at_regular(side, step, free, is_near), rare)
    if side.absorbs:
        is_inside = side.distance(step.start) > 0
        is_near = is_near & is_inside
        if side.kind in (Kind.SQUARE_ROOT, Kind.ROOT):
            # An invader of any small size dies out at once, which erases the tangents.
            usual = np.where(is_inside, usual, side.levels)
    return rarely(is_near, rare, usual)


def near(side: Side, step: Diffusion, free: Values) -> Values:
    """Return which coordinates of a `side` its wall may affect, on their way to `free`."""
    before, variance = side.distance(step.start), step.variance()[side.axes]
    for_root = before * before <= (_NEAR + 1) ** 2 * variance
    if side.kind in (Kind.SQUARE_ROOT, Kind.ROOT):
        return for_root
    for_bridge = before * side.distance(free) <= REACH * variance
    return for_bridge | for_root if side.kind is Kind.CORNER else for_bridge


def _ends_at_regular(side: Side, step: Diffusion, free: Values, is_near: Values) -> Values:
    after, values = side.distance(free), free[side.axes]
    if side.absorbs:
        has_met = step.squares()[side.axes] > 4 * side.distance(step.start) * after
        return np.where(has_met, side.levels, values)
    # A coordinate without noise leaves the wall by its drift alone, and keeps its tangents.
    rise = np.where(step.variance()[side.axes] > 0, _rise(side, step, is_near), 0)
    return np.where(held(after) < held(rise), side.at(rise), values)


def _ends_at_root(side: Side, step: Diffusion, free: Values) -> Values:
    # On the wall itself a root has no slope, which Itô's correction needs.
    start = step.start[side.axes]
    inside = np.where(held(side.distance(step.start)) < side.least, side.at(side.least), start)
    step = step.restarted(with_values(step.start, side.axes, inside))
    deviation = np.sqrt(np.maximum(step.variance()[side.axes], TINY))
    bent = _near_root(side, step, side.inward(step.bridge.kick[side.axes]) / deviation)
    weight = side.distance(step.start) / deviation - _NEAR
    # The scheme's own end is that of the start itself, which is no good for one on the wall.
    return side.at(_blended(bent, side.distance(free), np.where(start == inside, weight, 0)))


def misses_visits(side: Side, step: Diffusion) -> Values:
    """Return where reflected paths meet a root's wall far less often than the true ones do."""
    return _feller_index(side, step) > _MISSES_VISITS


def _rise(side: Side, step: Diffusion, is_near: Values) -> Values:
    """Return how far a path has risen since its lowest point in the step.

    By Skorokhod's rule, one that has met a reflecting wall ends so far inside, which is exact for a
    constant drift and diffusion. The rise is taken from steps that begin at the wall, and is so the
    same for all the paths that meet it. So they keep their order, and coalesce.
    """

    def of(step: Diffusion, squares: Values) -> Values:
        change = side.distance(step.free()) - side.distance(step.start)
        return (change + np.sqrt(change * change + squares)) / 2

    if side.kind is Kind.FADING:
        return of(step, step.squares()[side.axes])
    first = _restarted_at(side, step, side.levels, is_near)
    squares = first.squares()[side.axes]
    # A strong drift holds paths in a layer that is thinner than a step, and varies across it.
    second = _restarted_at(side, step, side.at(of(first, squares)), is_near)
    return of(second, (squares + second.squares()[side.axes]) / 2)


def _restarted_at(side: Side, step: Diffusion, values: Values, is_near: Values) -> Diffusion:
    """Return the step from a start that has other `values` in the coordinates that are near."""
    if len(side.axes) > 1:
        values = np.where(is_near, values, step.start[side.axes])
    return step.restarted(with_values(step.start, side.axes, values))


def _near_root(side: Side, step: Diffusion, normal: Values) -> Values:
    """Return the next distance from a wall at which the noise vanishes like a root.

    Cutting off a normal kick would add to the mean in every step, which near such a wall outweighs
    the drift. So the kick is bent into one that stays inside, with the right mean and variance: a
    squared `normal` number, or else 0 or an exponential one. This is Andersen's rule. It puts a
    path on the wall only if Feller's condition lets it get there.
    """
    from scipy import special

    before, variance = side.distance(step.start), step.variance()[side.axes]
    mean = np.maximum(before + side.inward(step.push()[side.axes]), 0)
    # The variance grows with the distance, which the drift changes during the step.
    spread = variance * (before + mean) / (2 * np.maximum(before, TINY))
    ratio = spread / np.maximum(mean * mean, TINY)
    part = 1 - np.sqrt(1 - np.minimum(ratio, 0.5) / 2)
    squared = (np.sqrt(1 - part) + np.sqrt(part) * normal) ** 2
    stays = 2 / (1 + np.maximum(ratio, 1))
    tail = np.maximum(special.ndtr(-normal), TINY)
    exponential = np.where(stays > tail, np.log(stays / tail) / stays, 0)
    # Each rule passes into the next without a jump, which the derivative would miss.
    bent = mean * _blended(squared, exponential, (np.sqrt(ratio) - 0.5**0.5) / (1 - 0.5**0.5))
    if not side.absorbs:
        return bent
    index = _feller_index(side, step)
    has_inflow = (index > _NO_INFLOW) & (index < 1)
    return np.where(has_inflow, _against_inflow(side, step, normal, index, mean), bent)


def _against_inflow(
    side: Side, step: Diffusion, normal: Values, index: Values, mean: Values
) -> Values:
    """Return the next distance from an absorbing root's wall, if the drift there leads away.

    Most paths that meet such a wall would be off it again by the end of the step. Their chance is
    an incomplete gamma function, which Alzer's bound gives closely. The others end at a lognormal
    distance, such that the scale function keeps its mean. So the chance of extinction is exact.
    """
    before, variance = side.distance(step.start), np.maximum(step.variance()[side.axes], TINY)
    reach = 2 * before * before / variance
    # The variance of the logarithm goes from 2/reach far away to 1 at the wall.
    squares = np.log1p(2 / (reach + 1.2))
    if side.kind is Kind.ROOT:
        return mean * np.exp(np.sqrt(squares) * normal - squares / 2)
    # Alzer's rate is Γ(2 − index)^(1/(index − 1)), which this follows to 2%.
    factor = np.maximum(-np.expm1(-(1 + index * (0.33 + 0.45 * index)) * reach), TINY)
    survivor = before / factor * np.exp(np.sqrt(squares) * normal - (1 - index) * squares / 2)
    # The scale function knows only the drift at the wall.
    survivor = survivor * mean / np.maximum(before + index * before / np.maximum(reach, TINY), TINY)
    waiting = step.squares()[side.axes] / (2 * variance)
    return np.where(waiting < (index - 1) * np.log(factor), 0, survivor)


def _feller_index(side: Side, step: Diffusion) -> Values:
    """Return 2f/σ², for the drift f at the wall and the noise σ√x. From 1 on, no path arrives."""
    before, variance = side.distance(step.start), step.variance()[side.axes]
    on_wall = _restarted_at(side, step, side.at(side.least), near(side, step, step.start))
    return 2 * side.inward(on_wall.push()[side.axes]) * before / np.maximum(variance, TINY)


def _blended(first: Values, second: Values, weight: Values) -> Values:
    return np.where(weight < 1, first + np.maximum(weight, 0) * (second - first), second)


class Contact(NamedTuple):
    """Where a step met the walls, as the fields of a `StepOutcome`."""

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
                y = with_values(y, side.axes, ends(side, step, y))
        is_inside = [(side.kind, side.absorbs) for side in self._sides] == [(Kind.REGULAR, False)]
        return y if is_inside else self.confined(step.start, y)

    def contact(self, step: Diffusion, end: Values, *, has_noise: bool) -> Contact:
        """Return where a `step` met the walls on its way to its `end`."""
        zeros = np.zeros_like(end)
        place, shares, doubts, is_off = end, zeros - 1, zeros, zeros + 1
        for side in self._sides:
            axes, before, after = side.axes, side.distance(step.start), side.distance(end)
            if is_nowhere(
                (after == 0) | near(side, step, step.free()) if has_noise else after == 0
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
                is_unsure = has_met & misses_visits(side, step)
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
