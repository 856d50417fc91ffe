"""The cocycle of a compiled random map. Every traced model runs through it."""

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.engine import rounding, short_call
from rds.engine.run import CompiledRun, within_periods
from rds.engine.system import CompiledSystem
from rds.errors import warn
from rds.theory.cocycle import Cocycle
from rds.theory.derived import DerivedCocycle, WrappedCocycle
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run
from rds.theory.space import Space
from rds.theory.time import SECOND, check_step, to_ticks
from rds.theory.traits import StepTraits
from rds.theory.walls import clipped


class CompiledCocycle(DerivedCocycle):
    """Iterates a `system` at `step`.

    If `dt` is None it is continuous: the steps then lie on a grid that is fixed to the noise's
    key, not to ω's offset, with a partial step at either end. The cocycle law thus holds to
    rounding on that grid, and to the error of one step off it.
    """

    def __init__(self, system: CompiledSystem, step: float, dt: float | None) -> None:
        self._system, self._step, self.dt = system, step, dt
        self._base = system.base.for_cocycle(step, dt)
        if system.check_step is not None:
            system.check_step(step)
        if to_ticks(step) % (resolution := self._base.resolution_ticks()):
            raise ValueError(
                f"The step {step} is no multiple of the noise's resolution, {resolution / SECOND}. "
                "Choose one that is, or give the base a finer `resolution`."
            )
        self._has_angles = any(system.space.periods)
        self.most_short_steps = short_call.most_steps(system)

    @property
    def system(self) -> CompiledSystem:
        """The kernel and all that goes with it."""
        return self._system

    @property
    def base(self) -> MetricDynamicalSystem:
        return self._base

    @property
    def space(self) -> Space:
        return self._system.space

    @property
    def step(self) -> float | None:
        return None if self._system.approximation is None else self._step

    def with_step(self, step: float) -> Cocycle:
        if self.step is None:
            return super().with_step(step)
        step = check_step(step, "step")
        return self._at_step(step, None if self.dt is None else step)

    @property
    def step_traits(self) -> StepTraits:
        system, lanes = self._system, StepTraits().lanes
        return StepTraits(
            events=system.events,
            can_jump=system.can_jump,
            jumps=system.jumps,
            is_of_a_model=True,
            operations=system.kernel.cost,
            lanes=1 if system.kernel.width(lanes, 0) == 1 else lanes,
        )

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        """Also put another of the states in the place of one that is beyond a stop."""
        x, is_beyond = clipped(self.space, x), np.zeros(len(x), dtype=bool)
        for stop in self._system.stops:
            is_beyond[[*stop.beyond(x, self._base.clock_ticks(omega) / SECOND)]] = True
        return np.where(is_beyond[:, None], x[np.argmin(is_beyond)], x) if is_beyond.any() else x

    def in_float32(self) -> Cocycle:
        rounding.check_suits_float32(self)
        kernel = self._system.kernel.in_float32()
        return Float32Cocycle(self, attrs.evolve(self._system, kernel=kernel))

    def describe(self) -> Record:
        return {**self._system.description.record, "dt": self.dt, "step": self.step}

    def source(self, *, tangent: bool = False) -> str:
        return self._system.kernel.source(self.space.names, tangent=tangent)

    def __repr__(self) -> str:
        text = f"{'Cocycle' if self.dt else 'Flow'} of {self._system.description.title}"
        if (approximation := self._system.approximation) is not None:
            text += f" by {approximation.scheme!r} at step {self.step}"
        return f"<{text}>"

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        system, step = self._system, self._step
        if self._has_angles:
            x = within_periods(x, system.space)
        for stop in system.stops:
            stop.check(x, self._base.clock_ticks(omega) / SECOND)
        return short_call.moved(system, self._base, omega, x, to_ticks(step), step, steps)

    def _at_step(self, step: float, dt: float | None) -> Cocycle:
        return CompiledCocycle(self._system, step, dt)

    def _derivative(self, t: float, omega: Sample, x: Array, frames: Array) -> Array:
        if (reason := self.step_traits.why_no_derivative()) is not None:
            warn(reason)
        return super()._derivative(t, omega, x, frames)

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return CompiledRun(self, omega, x, frames, self._system, self._step)


class Float32Cocycle(WrappedCocycle):
    """Takes the steps of `inner` by a `system` in float32, unless they carry tangent vectors."""

    def __init__(self, inner: Cocycle, system: CompiledSystem) -> None:
        super().__init__(inner)
        self.system = system

    def with_step(self, step: float) -> Cocycle:
        return Float32Cocycle(self.inner.with_step(step), self.system)

    def in_float64(self) -> Cocycle:
        return self.inner

    def describe(self) -> Record:
        return {**self.inner.describe(), "dtype": "float32"}

    def source(self, *, tangent: bool = False) -> str:
        return self.system.kernel.source(self.space.names, tangent=tangent)

    def __repr__(self) -> str:
        return f"{repr(self.inner).removesuffix('>')} in float32>"

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        if frames is not None:
            return self.inner.start_run(omega, x, frames)
        run = CompiledRun(self, omega, x, None, self.system, self.step or 1.0)
        # A map has no step to be swallowed, and may part two orbits at once.
        if self.step is not None and len(x):
            trial = rounding.trial_starts(self, omega, run.states)
            rounded = CompiledRun(self, *trial, None, self.system, self.step)
            rounding.warn_if_swallowed(rounded, self.inner.start_run(*trial), self.step)
        return run
