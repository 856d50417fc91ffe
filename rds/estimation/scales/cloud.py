"""Short runs of a pilot cloud at any step, which may diverge, leave a region or fail."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.sizes import fewer
from rds.estimation.paths import draw
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import MET, Truths
from rds.theory.noise import Samples
from rds.theory.runs.diverged import has_diverged
from rds.theory.space import Space

#: The pilot has so many paths, whatever the analysis has, and so few if they are costly.
_PATHS, _FEWEST_PATHS = 32, 8
#: At most so many coordinates are looked at, and so many numbers are recorded at once.
_MOST_COORDINATES, _RECORDED_AT_ONCE = 256, 2**21
#: A step that is not compiled takes about as long as so many operations, and its noise does so.
_PLAIN_OPERATIONS, _NOISE_OPERATIONS = 100_000, 100


class Course(NamedTuple):
    """What a run showed at its start and at each look.

    Attributes
    ----------
    features
        Some of the coordinates, with an angle as two, of shape (looks, paths, features).
    states
        The last states.
    visited
        The finite states of the last looks, which for a small system are all but the first.
    vectors
        A tangent vector of each path after the first look, and after the last.
    has_left, has_diverged
        The paths that met a condition of the cocycle's watch, and those that are not finite.
    """

    features: Array
    states: Array
    visited: Array
    vectors: tuple[Array, Array]
    has_left: Truths
    has_diverged: Truths

    @property
    def goes_on(self) -> Truths:
        """The paths that have neither left nor diverged."""
        return ~(self.has_left | self.has_diverged)


@attrs.frozen(eq=False)
class Cloud:
    """Moves states under a system, which ``cocycle_at(step)`` gives at each step that it has."""

    phi: Cocycle
    cocycle_at: Callable[[float], Cocycle]
    omega: Samples
    #: About what a step of all the paths costs.
    operations: float

    @classmethod
    def of(cls, phi: Cocycle, cocycle_at: Callable[[float], Cocycle]) -> "Cloud":
        """Draw the noise, which is the same for every seed."""
        operations = phi.step_traits.operations or _PLAIN_OPERATIONS
        count = fewer(_PATHS, phi.space.dim, _FEWEST_PATHS)
        count = _FEWEST_PATHS if operations >= _PLAIN_OPERATIONS else count
        omega = draw(phi, count, 0)
        return cls(phi, cocycle_at, omega, count * (operations + _NOISE_OPERATIONS))

    def follow(
        self, x: Array, vectors: Array, clock: float, step: float, interval: float, looks: int
    ) -> Course | None:
        """Run at `step`, from about the time `clock`, for so many looks. None if that is refused.

        `vectors` has shape (paths, 1, d), or (paths, 0, d) if there are none.
        """
        try:
            phi = self.cocycle_at(step)
            omega = phi.base.shift(math.ceil(clock / interval - 1e-6) * interval, self.omega)
            run = phi.start_run(omega, phi.admissible_starts(omega, x), vectors).allow_divergence()
            times, shown = interval * np.arange(1.0, looks + 1), [_features(phi.space, x[None])]
            shown.append(_features(phi.space, seen := run.record(times[:1])))
            first, at_once = run.frames, max(_RECORDED_AT_ONCE // x.size, 1)
            for start in range(1, looks, at_once):
                seen = run.record(times[start : start + at_once])
                shown.append(_features(phi.space, seen))
            states, last = run.states, run.frames
        except (ArithmeticError, ValueError, LookupError):
            # The noise may not have such a step, and the model's data not such a time.
            return None
        met = run.state.parts.get(MET)
        has_left = np.zeros(len(x), dtype=bool) if met is None else met[:, 0] != 0
        is_lost = has_diverged(states) & ~has_left
        visited = seen[np.isfinite(seen).all(axis=2)]
        return Course(np.concatenate(shown), states, visited, (first, last), has_left, is_lost)


def _features(space: Space, states: Array) -> Array:
    axes = np.unique(np.linspace(0, space.dim - 1, _MOST_COORDINATES).astype(np.int64))
    values, periods = states[:, :, axes], space.layout.period_array[axes]
    angles = 2 * np.pi * values[:, :, periods > 0] / periods[periods > 0]
    return np.concatenate([values[:, :, periods == 0], np.cos(angles), np.sin(angles)], axis=2)


def spread_of(features: Array) -> Array:
    """Return how far each feature strays from its median along a path. That suits heavy tails."""
    return np.asarray(np.abs(features - np.median(features, axis=0)).mean(axis=(0, 1)))


def rounding_of(features: Array) -> Array:
    """Return a change of each feature that may be rounding alone."""
    return np.asarray(1e-12 * np.abs(features).mean(axis=(0, 1)))


def nearly_all(values: Array) -> float:
    """Return the largest of a few values, or what nine in ten of many stay below."""
    return float(np.quantile(values, 0.9, method="higher")) if len(values) else 0.0
