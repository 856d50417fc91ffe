"""The cocycle that stops each state as soon as it meets a condition."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.errors import DivergenceError
from rds.systems.transforms.state_functions import ChordSearch, check_condition, chord_search
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import (
    TALLY,
    Condition,
    WatchRequest,
    as_condition,
    first_met,
    watched_space,
)
from rds.theory.derived import WrappedCocycle
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run
from rds.theory.space import Space
from rds.theory.state import RunState
from rds.theory.time import SECOND, check_later, check_step
from rds.theory.traits import StepTraits

#: A cocycle with neither a `dt` nor a `step` is looked at so often.
_DEFAULT_INTERVAL = 0.01
#: At most so many numbers of an orbit, and so many of its steps, are recorded at once.
_MOST_NUMBERS, _MOST_STEPS = 2**18, 64
#: A time within this share of a step from the grid is on it.
_ON_GRID = 1e-6


def watched(
    phi: Cocycle, conditions: Sequence[Callable[..., object]], *, keeps_before: bool = False
) -> Cocycle:
    """Return `phi` with each state frozen from when it first meets one of the `conditions`.

    Each is a function of x, or of x and t, or `conditions.leaving` of one. The result has the same
    base and steps. Its coordinates are those of `phi` and then a tally: which condition was met
    (0 for none yet, else 1, 2, …), the time run until then, the number of a condition that some
    step was coarse for or 0, and the sum of such doubts. Start all at 0. If it `keeps_before`, a
    state and a time follow, from which the path came to its stop in a straight line. Otherwise a
    path may be frozen at the end of the step in which it stopped.
    """
    checked, is_continuous = [*map(as_condition, conditions)], moves_continuously(phi)
    for condition in checked:
        check_condition(condition, phi.space.dim)
    if watch := phi.with_watch(WatchRequest(checked, phi.space, keeps_before, is_continuous)):
        return watch
    search = chord_search(checked, phi.space.dim) if is_continuous else None
    return GridWatch(phi, checked, phi.dt or phi.step or _DEFAULT_INTERVAL, keeps_before, search)


def path_kinds(phi: Cocycle) -> set[str] | None:
    """Return the kinds of the noise's components that are paths, or None if that is not known."""
    if not phi.base.has_components():
        return None
    return {each.kind for each in phi.base.noise_components() if each.is_path}


def moves_continuously(phi: Cocycle) -> bool:
    """Return whether a state passes through places between those at the ends of a step."""
    is_map = phi.dt is not None and phi.step is None
    return not is_map and (path_kinds(phi) or set()) <= {"brownian", "fractional"}


def clock_of(base: MetricDynamicalSystem, omega: Sample, conditions: Sequence[Condition]) -> float:
    """Return the time of ω, if any of the `conditions` needs it."""
    if not any(condition.takes_time for condition in conditions):
        return 0.0
    if not base.has_clock():
        raise ValueError(
            "A condition depends on the time, which is ω's clock, and your own base has none. "
            "Multiply it by rds.WienerShift(0), or make the time a coordinate."
        )
    return base.clock_ticks(omega) / SECOND


class GridWatch(WrappedCocycle):
    """Watches any cocycle from outside, by a look after each `interval`, and any `search`."""

    def __init__(
        self,
        inner: Cocycle,
        conditions: Sequence[Condition],
        interval: float,
        keeps_before: bool,
        search: ChordSearch | None,
    ) -> None:
        super().__init__(inner)
        self.conditions, self.interval = conditions, interval
        self.keeps_before, self.search = keeps_before, search
        self._space = watched_space(inner.space, keeps_before)

    @property
    def step_traits(self) -> StepTraits:
        return StepTraits()

    @property
    def space(self) -> Space:
        return self._space

    @property
    def step(self) -> float | None:
        return self.inner.step if self.dt else self.interval

    def with_step(self, step: float) -> Cocycle:
        is_exact_flow = self.dt is None and self.inner.step is None
        inner = self.inner if is_exact_flow else self.inner.with_step(step)
        interval = inner.dt or check_step(step, "step")
        return GridWatch(inner, self.conditions, interval, self.keeps_before, self.search)

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return _GridRun(self, omega, x, frames)


class _GridRun(Run):
    """Moves a run of the inner cocycle, whose own states it carries along with the noise."""

    cocycle: GridWatch

    def __init__(self, phi: GridWatch, omega: Sample, x: Array, frames: Array | None) -> None:
        super().__init__(phi, omega, x, frames)
        self._dim, self._clock = phi.inner.space.dim, clock_of(phi.base, omega, phi.conditions)
        self._inner = phi.inner.start_run(omega, x[:, : self._dim]).allow_divergence()
        inner = self._inner.state
        self.state = attrs.evolve(self.state, carried_noise=_carried(inner), parts=inner.parts)
        self.exact_derivative = self._inner.exact_derivative
        # A rough path crosses and comes back between two looks.
        self.weak_order = 1.0 if path_kinds(phi) == set() else 0.5

    @property
    def carries_noise(self) -> bool:
        return self._inner.carries_noise

    @property
    def clonable(self) -> bool:
        return self._inner.clonable

    @property
    def stops_freely(self) -> bool:
        return True

    def advance(self, time: float) -> None:
        phi, dim = self.cocycle, self._dim
        time = check_later(time, self.time, phi.dt)
        inner, x, frames = self._resumed(), self.states.copy(), self.frames.copy()
        running = np.flatnonzero(x[:, dim] == 0)
        running = self._look(x, running, self.time)
        while len(running) and len(times := self._next_times(inner.time, time)):
            starts = [inner.time, *times[:-1]]
            for start, end, states in zip(starts, times, inner.record(times), strict=True):
                before, length = x[running], phi.dt or end - start
                if phi.keeps_before:
                    x[running, dim + TALLY : -1], x[running, -1] = (
                        before[:, :dim],
                        before[:, dim + 1],
                    )
                x[running, :dim] = states[running]
                x[running, dim + 1] += length
                if frames.shape[1]:
                    frames[running, :, :dim] = inner.frames[running]
                rows, running = running, self._look(x, running, end)
                self._search(x, rows, before, start, length)
                running = running[x[running, dim] == 0]
        self.state = RunState(time, x, frames, _carried(inner.state), parts=inner.state.parts)

    def _search(self, x: Array, rows: Indices, before: Array, time: float, length: float) -> None:
        """Stop the `rows` of `x` that passed through a condition's set since they were `before`."""
        phi, dim, clock = self.cocycle, self._dim, self._clock + time
        if phi.search is None:
            return
        start = before[:, :dim]
        chord = phi.inner.space.difference(x[rows, :dim], start)
        met, shares = phi.search(start, start + chord, clock, clock + length)
        passed = (met > 0) & (met != x[rows, dim])
        rows, shares = rows[passed], shares[passed]
        x[rows, :dim] = phi.inner.space.wrap(start[passed] + shares[:, None] * chord[passed])
        x[rows, dim], x[rows, dim + 1] = met[passed], before[passed, dim + 1] + shares * length

    def _resumed(self) -> Run:
        """Return the inner run as it is now."""
        inner, dim, phi = self._inner.fork(), self._dim, self.cocycle
        frames = self.frames[:, :, :dim]
        if frames.shape[1]:
            # The inner run may keep its tangent vectors in coordinates of its own.
            omega, x = phi.base.shift(self.time, self.omega), np.nan_to_num(self.states[:, :dim])
            frames = phi.inner.start_run(omega, x, frames).state.frames
        carried = self.state.carried_noise
        inner.state = RunState(
            self.time, carried[:, :dim], frames, carried[:, dim:], parts=self.state.parts
        )
        return inner

    def _next_times(self, now: float, end: float) -> Array:
        """Return the times of the next few looks, which end with the one at `end`."""
        interval = self.cocycle.interval
        if end - now < _ON_GRID * interval:
            return np.empty(0)
        count = int(np.clip(_MOST_NUMBERS // self.states.size, 1, _MOST_STEPS))
        first = math.floor(now / interval + _ON_GRID) + 1
        last = first + (1 if self.frames.shape[1] else count)
        times: Array = interval * np.arange(first, last, dtype=np.float64)
        early = times[times < end - _ON_GRID * interval]
        return times if len(early) == len(times) else np.append(early, end)

    def _look(self, x: Array, rows: Indices, time: float) -> Indices:
        """Note which `rows` of `x` meet a condition at `time`, and return those that go on."""
        dim, conditions = self._dim, self.cocycle.conditions
        is_finite = np.isfinite(x[rows, :dim]).all(axis=1)
        if not (self.may_diverge or is_finite.all()):
            point = int(rows[np.argmin(is_finite)])
            raise DivergenceError(
                f"Point {point} became infinite or NaN at t={time:.6g}. Check the parameters, and "
                "the step if there is one.",
                time,
                point,
            )
        rows = rows[is_finite]
        with np.errstate(all="ignore"):
            x[rows, dim] = [first_met(conditions, y, self._clock + time) for y in x[rows, :dim]]
        return np.asarray(rows[x[rows, dim] == 0])


def _carried(state: RunState) -> Array:
    return np.hstack([state.states, state.carried_noise])
