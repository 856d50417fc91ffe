"""A cocycle together with the watch on a region that it should stay in."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array
from rds.estimation.watching import UNWATCHED, GridWatch, clock_of, watched
from rds.systems.transforms.state_functions import vectorized
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import DOUBTS, MET, Condition, Truths, blank_record, leaving
from rds.theory.derived.cocycles import WrappedCocycle
from rds.theory.noise import Sample
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.theory.traits import StepTraits

#: A condition on the state, and perhaps on the time t, that is written like a model's drift.
Inside: TypeAlias = Callable[..., object]


class Survival(NamedTuple):
    """What has become of some paths at each of some times.

    Attributes
    ----------
    alive, orbit
        Which have stayed inside so far, and where all are. The first axis is that of the times.
    state
        The state of a free run at the last time.
    doubts
        A column with each path's doubts that the step resolves the region.
    """

    alive: Truths
    orbit: Array
    state: RunState
    doubts: Array


class Confined(WrappedCocycle):
    """The `free` cocycle, with each path stopped by the `watch` when it meets the `exit`.

    Its step is that of the watch, which even an exact flow has.
    """

    def __init__(self, free: Cocycle, exit: Condition, watch: Cocycle) -> None:
        super().__init__(free)
        self.exit, self.watch = exit, watch

    @classmethod
    def of(cls, phi: Cocycle, inside: Inside) -> Self:
        """Read the argument `inside` of an analysis."""
        condition = leaving(inside)
        return cls(phi, condition, watched(phi, [condition]))

    @property
    def step(self) -> float | None:
        return self.watch.step

    @property
    def step_traits(self) -> StepTraits:
        watch = self.watch.step_traits
        return attrs.evolve(watch, events={})

    def with_step(self, step: float) -> Cocycle:
        free = self.inner if self.inner.step is None else self.inner.with_step(step)
        return Confined(free, self.exit, self.watch.with_step(step))

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return _ConfinedRun(self, omega, x, frames)

    def outside_test(self, omega: Sample) -> Callable[[Array], Truths]:
        """Return what tells which states are not in the region, at the time 0 of `omega`."""
        test, clock = vectorized(self.inner, self.exit), clock_of(self.base, omega, [self.exit])
        return lambda x: test(x, np.full(len(x), clock))

    def check_inside(self, omega: Sample, x: Array) -> None:
        """Refuse starts `x` that are not all inside."""
        clock = np.full(1, clock_of(self.base, omega, [self.exit]))
        # One state on numbers shows a condition that gives no truth value.
        self.exit.on_rows(x[:1], clock)
        if (outside := self.outside_test(omega)(x)).any():
            shown = np.array2string(x[np.argmax(outside)], precision=6, threshold=8)
            raise ValueError(
                f"The start {shown} is not inside the region, so there is no staying in it. Choose "
                "an x0 at which `inside` is true, or a Box that lies wholly within it."
            )

    def start_watch(self, omega: Sample, x: Array) -> Run:
        """Return a run of the watch, for `survival`."""
        return self.watch.start_run(omega, x)

    def survival(self, watch: Run, state: RunState, shown: Array, times: Array) -> Survival:
        """Return what becomes of a free run's `state`, in which it has `shown` states."""
        start = attrs.evolve(state, frames=state.frames[:, :0], qr_interval=None)
        start = start.with_parts(**blank_record(shown, keeps_before=False))
        if is_on_grid := isinstance(self.watch, GridWatch):
            start = attrs.evolve(start, states=shown).with_parts(**{UNWATCHED: state.states})
        watch.state = start
        if len(times) > 1:
            orbit, record = watch.record_parts(times, [MET])
        else:
            watch.advance(float(times[0]))
            orbit, record = watch.states[None], {MET: watch.state.parts[MET][None]}
        parts = watch.state.parts
        reached = attrs.evolve(
            watch.state,
            states=parts[UNWATCHED] if is_on_grid else watch.state.states,
            parts={name: parts[name] for name in state.parts},
        )
        return Survival(record[MET][:, :, 0] == 0, orbit, reached, parts[DOUBTS])


class _ConfinedRun(Run):
    """A run of the watch. If states may diverge, those that left are NaN."""

    def __init__(self, phi: Confined, omega: Sample, x: Array, frames: Array | None) -> None:
        super().__init__(phi, omega, x, frames)
        self._watch = phi.watch.start_run(omega, x, frames)
        self.state, self.exact_derivative = self._watch.state, self._watch.exact_derivative

    @property
    def states(self) -> Array:
        self._watch.state = self.state
        is_lost = (self.state.parts[MET] != 0) & self.may_diverge
        return np.where(is_lost, np.nan, self._watch.states)

    @property
    def frames(self) -> Array:
        self._watch.state = self.state
        return self._watch.frames

    def advance(self, time: float) -> None:
        self._watch.state = self.state
        if self.may_diverge:
            self._watch.allow_divergence()
        self._watch.advance(time)
        self.state = self._watch.state
