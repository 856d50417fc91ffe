"""Whether a pilot cloud has settled, from stretches of its course that grow ever longer."""

import math

import attrs
import numpy as np

from rds._support.checks import Array
from rds.estimation.scales.cloud import nearly_all, rounding_of, spread_of
from rds.theory.conditions import Truths

#: A stretch has so many looks.
LOOKS = 32
#: A coordinate varies in a stationary way if it moves by its spread within so many of those.
#: Brownian motion takes 5, and a steady drift 8.
_TURNOVER_LOOKS = 2
#: Its spread must also be within this factor of that in the stretch before.
_STEADY = 1.3
#: One whose spread changes by this factor, twice in a row, decays or grows exponentially.
_EXPONENTIAL = 30.0
#: One that keeps less than this share of a spread that finer steps gave it is a mode stepped over.
_STEPPED_OVER = 1e-2
#: Paths remember if the halves of a stretch are so correlated, in this share of the spread or more.
_CORRELATED, _MATTERS = 0.5, 0.1
#: Fewer paths cannot show that.
_FEWEST_PATHS = 16


@attrs.define(eq=False)
class Settling:
    """What the stretches so far have shown of each feature.

    Attributes
    ----------
    unresolved
        Spreads that a run at a finer step has found.
    spread
        Its spread in the last stretch.
    steady_spread
        The same, or 0 if that is falling fast.
    turnover
        The time in which it moves by that, or NaN as long as that is unknown.
    """

    unresolved: Array | float = 0.0
    spread: Array | float = 0.0
    steady_spread: Array | float = 0.0
    turnover: Array | float = math.nan
    _change: Array | float = 0.0

    def has_settled(self, features: Array, length: float) -> bool:
        """Take in the `features` of the next stretch, and say whether it looks stationary."""
        spread, least = spread_of(features), _STEPPED_OVER * self.unresolved
        is_at_rest = ~(spread > rounding_of(features) + least)
        change = np.where(np.greater(self.spread, 0), np.log(spread / self.spread), np.nan)
        is_exponential = np.minimum(change * np.sign(self._change), np.abs(self._change))
        is_exponential = is_exponential > math.log(_EXPONENTIAL)
        looks = _turnover(features, spread)
        turns = (looks <= _TURNOVER_LOOKS) & ~is_at_rest
        found = np.where(turns, looks * length / LOOKS, np.nan)
        # A stretch is twice as long as all the time before it.
        rate = np.where(is_at_rest, self._change, change)
        found = np.where(is_exponential | is_at_rest, length / 3 / np.abs(rate), found)
        is_new = np.isnan(self.turnover) & np.isfinite(found)
        self.turnover = np.where(is_new, found, self.turnover)
        self.spread, self._change = spread, np.nan_to_num(change)
        self.steady_spread = np.where(is_at_rest | (change < -math.log(_EXPONENTIAL)), 0, spread)
        is_steady = turns & (np.abs(change) < math.log(_STEADY)) & ~_remembers(features, spread)
        return not nearly_all(1.0 - (is_at_rest | is_exponential | is_steady))

    @property
    def slowest_turnover(self) -> float:
        """The longest of the turnovers that are known, or 0."""
        known = np.ravel(self.turnover)
        return nearly_all(known[np.isfinite(known)])


def _turnover(features: Array, spread: Array) -> Array:
    """Return in how many looks each feature moves by its `spread`, if those are few."""
    found, before = np.full_like(spread, np.inf), np.zeros_like(spread)
    for lag in range(1, _TURNOVER_LOOKS + 1):
        moved = np.abs(features[lag:] - features[:-lag]).mean(axis=(0, 1))
        crossing = lag - (moved - spread) / (moved - before)
        found, before = np.where(np.isinf(found) & (moved >= spread), crossing, found), moved
    return found


def _remembers(features: Array, spread: Array) -> Truths:
    """Return in which features a path keeps its own level or amplitude, as in a well of its own."""
    found = np.zeros(len(spread), dtype=bool)
    if features.shape[1] < _FEWEST_PATHS:
        return found
    halves = np.array([features[1 : LOOKS // 2 + 1], features[LOOKS // 2 + 1 :]])
    levels = halves.mean(axis=1)
    for measure in levels, np.abs(halves - levels[:, None]).mean(axis=1):
        early, late = measure - measure.mean(axis=1, keepdims=True)
        shared = (early * late).mean(axis=0)
        is_correlated = shared > _CORRELATED * early.std(axis=0) * late.std(axis=0)
        found |= is_correlated & (shared > (_MATTERS * spread) ** 2)
    return found
