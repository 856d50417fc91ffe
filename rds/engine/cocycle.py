"""The cocycle of a compiled random map. Every traced model runs through it."""

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.engine import rounding, short_call
from rds.engine.run import CompiledRun, within_periods
from rds.engine.system import CompiledSystem
from rds.errors import warn
from rds.theory.cocycle import Cocycle, DerivedCocycle, in_float64
from rds.theory.confinement import admissible, clipped
from rds.theory.cost import StepCost, step_cost
from rds.theory.events import without_derivative
from rds.theory.jumps import can_jump
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.precision import in_float32
from rds.theory.run import Run
from rds.theory.space import Space
from rds.theory.time import SECOND, check_step, to_ticks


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
        self.can_jump, self._has_angles = system.can_jump, any(system.space.periods)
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
        return CompiledCocycle(self._system, step, None if self.dt is None else step)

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

    def _derivative(self, t: float, omega: Sample, x: Array, frames: Array) -> Array:
        if (reason := without_derivative(self)) is not None:
            warn(reason)
        return super()._derivative(t, omega, x, frames)

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return CompiledRun(self, omega, x, frames, self._system, self._base, self._step)


class Float32Cocycle(CompiledCocycle):
    """Takes the steps of `exact` in float32, unless they carry tangent vectors."""

    def __init__(self, exact: CompiledCocycle, system: CompiledSystem) -> None:
        super().__init__(system, exact.step or 1.0, exact.dt)
        self.exact = exact

    def with_step(self, step: float) -> Cocycle:
        exact = self.exact.with_step(step)
        assert isinstance(exact, CompiledCocycle)
        return Float32Cocycle(exact, self._system)

    def describe(self) -> Record:
        return {**super().describe(), "dtype": "float32"}

    def __repr__(self) -> str:
        return f"{super().__repr__().removesuffix('>')} in float32>"

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        if frames is not None:
            return self.exact.start_run(omega, x, frames)
        run = super()._make_run(omega, x, None)
        # A map has no step to be swallowed, and may part two orbits at once.
        if self.step is not None and len(x):
            trial = rounding.trial_starts(self, omega, run.states)
            runs = super()._make_run(*trial, None), self.exact.start_run(*trial)
            rounding.warn_if_swallowed(*runs, self._step)
        return run


@in_float32.register
def _compiled_in_float32(phi: CompiledCocycle) -> Cocycle:
    rounding.check_suits_float32(phi)
    return Float32Cocycle(phi, attrs.evolve(phi.system, kernel=phi.system.kernel.in_float32()))


@in_float64.register
def _exact(phi: Float32Cocycle) -> Cocycle:
    return phi.exact


@admissible.register
def _before_the_stops(phi: CompiledCocycle, omega: Sample, x: Array) -> Array:
    """Put another of the states in the place of one that is beyond a stop."""
    x, is_beyond = clipped(phi.space, x), np.zeros(len(x), dtype=bool)
    for stop in phi.system.stops:
        is_beyond[[*stop.beyond(x, phi.base.clock_ticks(omega) / SECOND)]] = True
    return np.where(is_beyond[:, None], x[np.argmin(is_beyond)], x) if is_beyond.any() else x


@can_jump.register
def _step_can_jump(phi: CompiledCocycle) -> bool:
    return phi.can_jump


@step_cost.register
def _cost_of_kernel(phi: CompiledCocycle) -> StepCost:
    kernel, lanes = phi.system.kernel, StepCost().lanes
    return StepCost(kernel.cost, 1 if kernel.width(lanes, 0) == 1 else lanes)
