"""Measure a system's scales, by a cloud that runs at the longest step that resolves it.

The cloud goes through ever longer stretches of time until it has settled. Before each, trials find
the step anew. Work is counted and the noise is fixed, so the scales depend on the system and the
start alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds.estimation.scales import layers
from rds.estimation.scales.cloud import Cloud, Course
from rds.estimation.scales.period import Period
from rds.estimation.scales.resolution import STEPS, trial
from rds.estimation.scales.settling import LOOKS, Settling
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import MET
from rds.theory.noise import shortest_step
from rds.theory.time import SECOND, SMALLEST_STEP, decimal_above, decimal_below

#: A pilot's work in operations, which is some 30 ms, unless that leaves it under so many steps.
_MOST_WORK, _FEWEST_STEPS = 5e8, 1000
#: It has at most so many stretches.
_MOST_STRETCHES = 60
#: The search for a model's step starts here. Only its cost depends on that.
FIRST_STEP = 1e-3
#: A system that any step resolves has no scale. Steps are tried up to this one, or for a cocycle
#: that may take time in proportion, up to the second.
_LONGEST_STEP, _LONGEST_PLAIN_STEP = 1e9, 100.0
#: A step holds at most so many jumps, or cells of a noise that has a resolution.
_MOST_IN_A_STEP = 100
#: A forcing turns by at most this angle in a step. One that turned by 2π would pass for a constant.
_LARGEST_PHASE = 1.0
#: Where nothing turns over, the system's time is so many of its longest steps.
_STEPS_IN_A_UNIT = 4
#: So often the step is lowered for good because a few paths diverged.
_PATIENCE = 3
#: Narrow layers are looked for at the states of so many of the last stretches.
_STRETCHES_FOR_LAYERS = 2
#: Exits are known well enough once a stretch loses this share of its paths.
_ENOUGH_EXITS = 1 / 4


class _End(NamedTuple):
    """The last states of a pilot with their tangent vectors, and the spreads of its features."""

    states: Array
    vectors: Array
    spread: Array | float


class Scales(NamedTuple):
    """The times of a system, as it moves from a start.

    Attributes
    ----------
    step
        The longest step that resolves it once it has settled.
    unit
        The time in which its state moves by its spread.
    settling
        The length of a run that looks stationary, or 0 if none was found.
    lifetime
        The mean time until a path meets the condition of a watch, or 0 if that was not seen.
    elapsed
        How long the pilot ran.
    end
        Where it stopped.
    has_layers
        Whether a narrow feature of the drift sets the step, so that no scheme can take a longer.
    """

    step: float
    unit: float
    settling: float = 0.0
    lifetime: float = 0.0
    elapsed: float = 0.0
    end: _End | None = None
    has_layers: bool = False

    @property
    def slow(self) -> float:
        """About the time in which it forgets its past."""
        return max(self.unit, self.settling / 10)


def of_cocycle(phi: Cocycle, starts: Array, *, has_tangents: bool) -> Scales:
    """Return the scales of `phi`. Only the library's own cocycles are tried at coarser steps."""
    own = phi.dt or phi.step
    can_change = phi.step is not None and phi.step_traits.is_of_a_model

    def at(step: float) -> Cocycle:
        return phi.with_step(step) if can_change else phi

    pilot = _Pilot(Cloud.of(phi, at), starts, own or SMALLEST_STEP, has_tangents)
    if not can_change:
        pilot.fix_step(own)
    # Any other time would do as well for a system without a scale.
    return pilot.run(own or FIRST_STEP) or Scales(own or 0.01, 100 * own if phi.step and own else 1)


def of_model(
    at: Callable[[float], Cocycle],
    first: float,
    starts: Array,
    *,
    has_tangents: bool,
    finer: Scales | None = None,
) -> Scales:
    """Return the scales of a model, whose cocycle is ``at(step)``, from a `first` step on.

    A scheme that steps over fast modes goes on from the scales that a `finer` one has found.
    """
    phi = at(first)
    pilot = _Pilot(Cloud.of(phi, at), starts, shortest_step(phi.base), has_tangents)
    if finer is not None:
        pilot.go_on_from(finer, first)
    found = pilot.run(first) or Scales(first, _STEPS_IN_A_UNIT * first)
    step = pilot.step_for_layers(found.step)
    return found._replace(step=step, has_layers=step < found.step)


def of_method(
    make: Callable[[float], Cocycle], finest: float, starts: Array, *, has_tangents: bool
) -> Scales:
    """Return the scales of the cocycles that `make` gives, at steps from `finest` on."""
    first = max(FIRST_STEP, finest)
    return of_model(at_any_step(make(first), make), first, starts, has_tangents=has_tangents)


def at_any_step(phi: Cocycle, make: Callable[[float], Cocycle]) -> Callable[[float], Cocycle]:
    """Return what gives `phi` at another step, and has to `make` it anew only if `phi` refuses."""

    def at(step: float) -> Cocycle:
        try:
            return phi.with_step(step)
        except ValueError:
            return make(step)

    return at


class _Pilot:
    """A `cloud` on its way from some `starts`, at steps of at least `finest`."""

    def __init__(self, cloud: Cloud, starts: Array, finest: float, has_tangents: bool) -> None:
        phi, count = cloud.phi, len(cloud.omega)
        self._cloud, self._settling = cloud, Settling()
        self._x = starts[np.arange(count) % len(starts)]
        shape = count, int(has_tangents), phi.space.dim
        self._vectors = np.random.default_rng(0).standard_normal(shape)
        self._finest = max(finest, 10 * SMALLEST_STEP)
        by_forcing = _LARGEST_PHASE / (
            phi.step_traits.forcing_rate or _LARGEST_PHASE / _LONGEST_STEP
        )
        self._cell = _cell_of_noise(phi)
        self._horizon = phi.length if isinstance(phi, Period) else math.inf
        limits = by_forcing, _MOST_IN_A_STEP * self._cell, self._horizon / LOOKS, _LONGEST_STEP
        self._longest = max(min(limits), finest)
        self._steps_left = max(_MOST_WORK / cloud.operations, _FEWEST_STEPS)
        #: The cocycle's own step if it keeps that, and the pilot's is a number of those.
        self._fixed_step: float | None = None
        self._elapsed = 0.0
        self._visited: list[Array] = []

    def fix_step(self, step: float | None) -> None:
        """Keep the cocycle's own `step`, if it has one, and only look at it less often."""
        self._fixed_step = step
        self._longest = _LONGEST_PLAIN_STEP if step is None else step * self._steps_left / LOOKS / 8

    def go_on_from(self, finer: Scales, step: float) -> None:
        """Take up a pilot at a `finer` step, and let its fast modes die out in a few of this."""
        assert finer.end is not None
        self._x, self._vectors, self._settling.unresolved = finer.end
        self._elapsed = finer.elapsed
        with errors.collected(), np.errstate(all="ignore"), progress.muted():
            course = self._cloud.follow(self._x, self._vectors, self._elapsed, step, step, STEPS)
            if course is not None and course.goes_on.all():
                self._x = course.states
                self._turn_vectors(course)

    def run(self, step: float) -> Scales | None:
        """Return the scales, starting at that `step`, or None if the system has none."""
        with errors.collected(), np.errstate(all="ignore"), progress.muted():
            step = self._first_step(step)
            return None if self._above(step, 10) > _LONGEST_STEP else self._settle(step)

    def step_for_layers(self, step: float) -> float:
        """Return the longest step up to this one that leaps over no layer at the visited states."""
        if not self._visited or self._x.shape[1] > layers.MOST_COORDINATES:
            return step
        states = np.concatenate(self._visited)
        with errors.collected(), np.errstate(all="ignore"), progress.muted():
            while step > self._finest and layers.is_leapt_over(
                self._cloud.cocycle_at(step), states
            ):
                step = self._below(step)
        return step

    def _settle(self, step: float) -> Scales:
        settled = lifetime = 0.0
        patience, first, is_watched = _PATIENCE, step, self._is_watched()
        for _ in range(_MOST_STRETCHES):
            stride = math.ceil(2 * self._elapsed / (LOOKS * step))
            interval, length = step * max(stride, 1), LOOKS * step * max(stride, 1)
            self._steps_left -= length / min(self._fixed_step or step, self._cell)
            if self._steps_left < 0 or (course := self._follow(step, interval)) is None:
                break
            if course.has_diverged.any() and step > self._finest and patience:
                step = self._longest = self._below(step)
                patience -= int(course.goes_on.any())
                continue
            self._elapsed += length
            self._visited = [*self._visited, course.visited][-_STRETCHES_FOR_LAYERS:]
            if (left := course.has_left.mean()) or length > 3 * lifetime:
                lifetime = length / -math.log(max(1 - left, 0.01)) if left else 0.0
            if not course.goes_on.any():
                # What outlasts every path does not matter.
                settled = settled or (self._elapsed / 3 if course.has_left.any() else 0.0)
                break
            if self._settling.has_settled(course.features[:, course.goes_on], length):
                settled = settled or length
            self._x = course.states[np.resize(np.flatnonzero(course.goes_on), len(self._x))]
            # The next stretch would be twice as long as all the time so far.
            if 3 * self._elapsed > self._horizon:
                break
            step = self._next_step(step)
            if settled and (left >= _ENOUGH_EXITS or not is_watched):
                break
        if is_watched and not settled and step > first:
            # Survivors that spread for ever have no scale but that of their start.
            return Scales(first, _STEPS_IN_A_UNIT * first)
        unit = self._settling.slowest_turnover or _STEPS_IN_A_UNIT * step
        end = _End(self._x, self._vectors, self._settling.spread)
        return Scales(step, unit, settled, lifetime, self._elapsed, end)

    def _follow(self, step: float, interval: float) -> Course | None:
        # Zeros cannot overflow, and keep to the kind of kernel that the analysis needs anyway.
        is_compiled = self._cloud.phi.step_traits.is_of_a_model
        vectors = 0 * self._vectors[:, : int(is_compiled)]
        return self._cloud.follow(self._x, vectors, self._elapsed, step, interval, LOOKS)

    def _is_watched(self) -> bool:
        run = self._cloud.phi.start_run(self._cloud.omega[0], self._x[:1])
        return MET in run.state.parts

    def _first_step(self, step: float) -> float:
        """Return the longest step that resolves the start, going by powers of ten at first."""
        step = step if step <= self._longest else self._below(self._longest, 1)
        if not self._resolves(step):
            while step > self._finest and not self._resolves(step := self._below(step, 10)):
                pass
        elif self._fixed_step is None:
            while (longer := self._above(step, 10)) <= self._longest and self._resolves(longer):
                step = longer
        return self._raised(step, self._longest)

    def _next_step(self, step: float) -> float:
        if self._resolves(step):
            # A state that has come to rest would pass at any step.
            longest = self._elapsed / STEPS if np.any(self._settling.steady_spread) else step
            return self._raised(step, min(longest, self._longest))
        shorter = step
        while shorter > self._finest:
            if self._resolves(shorter := self._below(shorter)):
                return shorter
        return step

    def _raised(self, step: float, longest: float) -> float:
        while (longer := self._above(step)) <= longest and self._resolves(longer):
            step = longer
        return step

    def _resolves(self, step: float) -> bool:
        spread = np.maximum(self._settling.steady_spread, self._settling.unresolved)
        course = trial(self._cloud, self._x, self._vectors, self._elapsed, step, spread)
        if course is not None:
            self._turn_vectors(course)
        return course is not None

    def _turn_vectors(self, course: Course) -> None:
        """Let the vectors turn towards the directions that last, whatever the units."""
        moved = course.vectors[1] / np.linalg.norm(course.vectors[1], axis=2, keepdims=True)
        self._vectors = np.where(np.isfinite(moved), moved, self._vectors)

    def _above(self, step: float, factor: float = 1.5) -> float:
        unit = self._fixed_step or 1.0
        return unit * decimal_above(factor * step / unit)

    def _below(self, step: float, factor: float = 1.5) -> float:
        unit = self._fixed_step or 1.0
        return max(unit * decimal_below(step / factor / unit), self._finest)


def _cell_of_noise(phi: Cocycle) -> float:
    """Return the time for which the noise makes a draw, however long the step is."""
    base = phi.base
    rates = [each.rate for each in base.noise_components()] if base.has_components() else []
    if (ticks := base.resolution_ticks()) > 1:
        rates.append(SECOND / ticks)
    return 1 / max(rates) if any(rates) else math.inf
