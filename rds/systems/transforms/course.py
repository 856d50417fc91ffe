"""The course of one step, as the straight legs along which a condition is searched for."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds.compiler.tracing.values import Values
from rds.systems.stand_ins import derivative
from rds.systems.transforms.bridge import REACH, Bridge, crossing
from rds.systems.transforms.outcome import StepOutcome
from rds.theory.space import Space

#: A condition at the level of a guard is met as that fires, although their ranks round otherwise.
_SAME_RANK = 1e-5


class Leg(NamedTuple):
    """A chord, in the step's own coordinates and as it is `shown`.

    Attributes
    ----------
    start, end, trials
        Its ends, and the trial kicks of the bridge about it, if any.
    shown
        The ends and the trial kicks, in the coordinates of the conditions.
    first, last
        The shares of the step at which it begins and ends.
    farthest
        The path follows it only up to this rank. Below 0, it is not taken at all.
    is_doubtful
        Whether steps take it far less often than true paths do.
    """

    start: Values
    end: Values
    trials: Sequence[Values]
    shown: Sequence[Values]
    first: Values = 0.0
    last: Values = 1.0
    farthest: Values = 2.0
    is_doubtful: Values = False


@attrs.frozen(eq=False)
class Course:
    """How a step's states are `shown`: by some `maps`, from its `own` space."""

    own: Space
    shown: Space
    maps: Sequence[Callable[[Values], Values]]
    #: Whether the paths that kick the state before the rest of a step are continuous.
    is_continuous: bool
    #: Whether a condition can tell where an angle wraps round.
    sees_seams: bool

    def show(self, x: Values) -> Values:
        """Return a state as the conditions see it."""
        return wrapped(self._mapped(x), self.shown)

    def main_leg(self, x: Values, outcome: StepOutcome) -> Leg:
        """Return the leg that the step would take if nothing were in its way."""
        has_jumped = len(outcome.landing) and not self.is_continuous
        start = outcome.landing if has_jumped else x
        end = outcome.end if len(outcome.end) else outcome.following
        leg = self._leg(start, end, outcome.trials(), is_wrapped=not has_jumped)
        if not len(outcome.resets):
            return leg
        # A path with an event gets as far as the guard before it is reset.
        latest = np.max(outcome.resets)
        return leg._replace(farthest=np.where(latest < 0, 2.0, latest + _SAME_RANK))

    def shown_bridge(self, leg: Leg, bridge: Bridge | None) -> Bridge | None:
        """Return the `bridge` of the main `leg`, in the coordinates of the conditions."""
        if bridge is None or not self.maps:
            return bridge
        return attrs.evolve(bridge, kick_by=lambda dW: self._pushed(leg.start, bridge.kick_by(dW)))

    def detours(self, main: Leg, outcome: StepOutcome) -> Iterator[Leg]:
        """Yield the legs that a step has if it meets a wall, a seam or a reset."""
        if len(outcome.wall_shares):
            has_met = outcome.wall_shares >= 0
            share, is_taken = _mean_where(has_met, outcome.wall_shares)
            place = np.where(has_met, outcome.wall_place, _between(main.start, main.end, share))
            farthest = np.where(is_taken & (share <= main.farthest), 2.0, -1.0)
            leg = self._leg(main.start, place)._replace(last=share, farthest=farthest)
            yield leg._replace(is_doubtful=np.sum(outcome.wall_doubts) > 0)
        if self.sees_seams:
            yield self._beyond_seam(main)
        if len(outcome.resets):
            share = np.max(outcome.resets)
            start = _between(outcome.resumed, outcome.following, share)
            farthest = np.where(share < 0, -1.0, 2.0)
            yield self._leg(start, outcome.following)._replace(first=share, farthest=farthest)

    def may_stray(self, main: Leg, outcome: StepOutcome) -> Values:
        """Return whether a traced step may go where its `main` leg gives no sign of."""
        found: Values = np.any(outcome.fired > 0) if len(outcome.resets) else False
        if not self.sees_seams:
            return found
        before, after = self._to_seam(main)
        bridge = self.shown_bridge(main, outcome.bridge)
        variance = 0.0 if bridge is None else bridge.variance_of(bridge.form[self._angles])
        return True if variance is None else found | np.any(before * after <= REACH * variance)

    def _leg(
        self, start: Values, end: Values, trials: Sequence[Values] = (), *, is_wrapped: bool = False
    ) -> Leg:
        """Return a leg. Its angles start within half a period of 0, and run on without a break."""
        first, last = self._mapped(start), self._mapped(end)
        if any(self.shown.periods) and (self.maps or not is_wrapped):
            change = wrapped(last - first, self.shown) if self.maps else last - first
            first = wrapped(first, self.shown)
            last = np.where(np.array(self.shown.periods) > 0, first + change, last)
        return Leg(
            start, end, trials, [first, last, *map(functools.partial(self._pushed, start), trials)]
        )

    def _beyond_seam(self, main: Leg) -> Leg:
        """Return the leg on the far side of the seam that an angle crosses or touches."""
        (start, end, *trials), angles = main.shown, self._angles
        before, after = self._to_seam(main)
        found = crossing(before, after, [trial[angles] for trial in trials])
        share, is_taken = _mean_where(found.happens, found.share)
        half_periods = np.array(self.shown.periods)[angles] / 2
        far_side = np.where(start[angles] < 0, half_periods, -half_periods)
        first, last = _between(start, end, share), wrapped(end, self.shown).copy()
        first[angles] = np.where(found.happens, far_side, first[angles])
        last[angles] = np.where(found.happens & (after <= 0), far_side, last[angles])
        own = (_between(main.start, main.end, share), main.end) if self.maps else (first, last)
        farthest = np.where(is_taken & (share <= main.farthest), 2.0, -1.0)
        return Leg(*own, (), [first, last], share, 1.0, farthest)

    def _to_seam(self, leg: Leg) -> tuple[Values, Values]:
        """Return how far beyond its nearer seam each angle is, at the two ends of a leg."""
        start, end = (each[self._angles] for each in leg.shown[:2])
        half_periods = np.array(self.shown.periods)[self._angles] / 2
        after = np.where(start < 0, -end, end) - half_periods
        return np.minimum(abs(start) - half_periods, 0), after

    @property
    def _angles(self) -> Values:
        return np.flatnonzero(self.shown.periods)

    def _mapped(self, x: Values) -> Values:
        for formula in self.maps:
            x = formula(x)
        return clipped(x, self.shown) if self.maps else x

    def _pushed(self, x: Values, kick: Values) -> Values:
        if not self.maps:
            return kick
        return derivative(lambda y: wrapped(self._mapped(y) - self._mapped(x), self.shown), x, kick)


def clipped(x: Values, space: Space) -> Values:
    """Return the state `x`, with each coordinate that is beyond a wall put on it."""
    if (walls := space.walls) is None:
        return x
    return np.minimum(np.maximum(x, walls.low), walls.high)


def wrapped(x: Values, space: Space) -> Values:
    """Return the state `x`, with its angles within half a period of 0."""
    if not any(space.periods):
        return x
    periods = np.array(space.periods)
    inverses = np.divide(1, periods, out=np.zeros(len(periods)), where=periods > 0)
    return x - periods * np.rint(x * inverses)


def _between(start: Values, end: Values, share: Values) -> Values:
    return start + share * (end - start)


def _mean_where(mask: Values, shares: Values) -> tuple[Values, Values]:
    """Return the mean of the `shares` in a `mask`, where two are rare, and whether any is."""
    count = np.sum(np.where(mask, 1.0, 0.0))
    return np.sum(np.where(mask, shares, 0.0)) / np.maximum(count, 1), count > 0
