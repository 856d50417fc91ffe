"""The cocycle that stops each state as soon as it meets a condition, in its step or outside."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.errors import DivergenceError
from rds.systems.transforms.state_functions import ChordSearch, check_condition, chord_search
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import (
    MET,
    STATE_BEFORE,
    TIME_BEFORE,
    TIME_RUN,
    Condition,
    WatchRequest,
    as_condition,
    blank_record,
    first_met,
)
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run
from rds.theory.runs.diverged import has_diverged
from rds.theory.state import NamedParts, RunState
from rds.theory.time import SECOND, check_later, check_step
from rds.theory.traits import StepTraits

#: A cocycle with neither a `dt` nor a `step` is looked at so often.
_DEFAULT_INTERVAL = 0.01
#: At most so many numbers of an orbit, and so many of its steps, are recorded at once.
_MOST_NUMBERS, _MOST_STEPS = 2**18, 64
#: A time within this share of a step from the grid is on it.
_ON_GRID = 1e-6
#: The part in which a watch from outside keeps the states of the run that it moves.
UNWATCHED = "unwatched_states"


def watched(
    phi: Cocycle, conditions: Sequence[Callable[..., object]], *, keeps_before: bool = False
) -> Cocycle:
    """Return `phi` with each state frozen from when it first meets one of the `conditions`.

    Each is a function of x, or of x and t, or `conditions.leaving` of one. The result has the same
    base, space and steps, and its runs have the parts of `conditions.record_sizes`.
    Unless it `keeps_before`, a path may be frozen at the end of the step in which it stopped.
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

    @property
    def step_traits(self) -> StepTraits:
        return StepTraits()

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
    """Moves a run of the inner cocycle, which goes on for paths that have stopped."""

    cocycle: GridWatch

    def __init__(self, phi: GridWatch, omega: Sample, x: Array, frames: Array | None) -> None:
        super().__init__(phi, omega, x, frames)
        self._clock = clock_of(phi.base, omega, phi.conditions)
        self._inner = phi.inner.start_run(omega, x).allow_divergence()
        record = blank_record(x, keeps_before=phi.keeps_before)
        self._names = [*record]
        self._arrive(0.0, x, self.frames, record, self._inner.state)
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
        phi = self.cocycle
        time = check_later(time, self.time, phi.dt)
        inner, x, frames = self._resumed(), self.states.copy(), self.frames.copy()
        record = {name: self.state.parts[name].copy() for name in self._names}
        met, time_run = record[MET][:, 0], record[TIME_RUN][:, 0]
        running = np.flatnonzero(met == 0)
        met[running] = self._look(x, running, self.time)
        running = running[(met[running] == 0) & ~has_diverged(x[running])]
        while len(running) and len(times := self._next_times(inner.time, time)):
            starts = [inner.time, *times[:-1]]
            for start, end, states in zip(starts, times, inner.record(times), strict=True):
                before, length = x[running], phi.dt or end - start
                if phi.keeps_before:
                    record[STATE_BEFORE][running] = before
                    record[TIME_BEFORE][running, 0] = time_run[running]
                x[running] = states[running]
                if frames.shape[1]:
                    frames[running] = inner.frames[running]
                met[running] = self._look(x, running, end)
                time_run[running] += length * self._search(x, met, running, before, start, length)
                running = running[(met[running] == 0) & ~has_diverged(x[running])]
        self._arrive(time, x, frames, record, inner.state)

    def _arrive(
        self, time: float, x: Array, frames: Array, record: NamedParts, inner: RunState
    ) -> None:
        parts = {**self.state.parts, **inner.parts, **record, UNWATCHED: inner.states}
        self.state = RunState(time, x, frames, inner.carried_noise, parts=parts)

    def _search(
        self, x: Array, met: Array, rows: Indices, before: Array, time: float, length: float
    ) -> Array | float:
        """Stop the `rows` that passed through a condition's set since they were `before`.

        Return the share of the step that each has run.
        """
        phi, clock = self.cocycle, self._clock + time
        if phi.search is None:
            return 1.0
        chord = phi.space.difference(x[rows], before)
        found, shares = phi.search(before, before + chord, clock, clock + length)
        passed = (found > 0) & (found != met[rows])
        x[rows[passed]] = phi.space.wrap(before[passed] + shares[passed, None] * chord[passed])
        met[rows[passed]] = found[passed]
        return np.where(passed, shares, 1.0)

    def _resumed(self) -> Run:
        """Return the inner run as it is now."""
        inner, phi, frames = self._inner.fork(), self.cocycle, self.frames
        if frames.shape[1]:
            # The inner run may keep its tangent vectors in coordinates of its own.
            omega, x = phi.base.shift(self.time, self.omega), np.nan_to_num(self.states)
            frames = phi.inner.start_run(omega, x, frames).state.frames
        inner.state = attrs.evolve(self.state, states=self.state.parts[UNWATCHED], frames=frames)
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

    def _look(self, x: Array, rows: Indices, time: float) -> list[int]:
        """Return the number of the first condition that each of these `rows` meets, or 0."""
        conditions, is_lost = self.cocycle.conditions, has_diverged(x[rows])
        if is_lost.any() and not self.may_diverge:
            point = int(rows[np.argmax(is_lost)])
            raise DivergenceError(
                f"Point {point} became infinite or NaN at t={time:.6g}. Check the parameters, and "
                "the step if there is one.",
                time,
                point,
            )
        clock, pairs = self._clock + time, zip(x[rows], is_lost.tolist(), strict=True)
        with np.errstate(all="ignore"):
            return [0 if lost else first_met(conditions, y, clock) for y, lost in pairs]
