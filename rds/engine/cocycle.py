"""The cocycle of a compiled random map. Every traced model runs through it."""

import copy

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.engine.ahead import noise_of
from rds.engine.run import CompiledRun, within_periods
from rds.engine.segments import EqualSteps
from rds.engine.stiffness import fastest_mode
from rds.engine.system import CompiledSystem
from rds.errors import warn
from rds.theory.cocycle import Cocycle
from rds.theory.derived.cocycles import DerivedCocycle, WrappedCocycle
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.run import Run
from rds.theory.space import Space, clipped
from rds.theory.time import SECOND, check_step, to_ticks
from rds.theory.traits import StepTraits

#: A call is short if it takes at most so many operations, and reads so many numbers a step.
_MOST_OPERATIONS, _MOST_INPUTS = 100_000, 64

#: So many states are moved by so many steps in both precisions.
_STATES, _STEPS = 32, 16
#: Rounding swallows the step if it changes that motion by more than this share.
_SWALLOWED = 0.02
#: States at rest cannot show that, so each is tried again at this share of its size.
_DISPLACED = 0.75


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
        self.most_short_steps = most_steps(system)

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
            is_polynomial=system.is_polynomial,
            jumps=system.jumps,
            is_of_a_model=True,
            operations=system.kernel.cost,
            forcing_rate=system.forcing_rate,
            substep_error=system.approximation.substep_error if system.approximation else 0.0,
            damps_fast_modes=bool(system.approximation and system.approximation.damps_fast_modes),
            lanes=1 if system.kernel.width(lanes, 0) == 1 else lanes,
        )

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        """Also put another of the states in the place of one that is beyond a stop."""
        x, is_beyond = clipped(self.space, x), np.zeros(len(x), dtype=bool)
        for stop in self._system.stops:
            is_beyond[[*stop.beyond(x, self._base.clock_ticks(omega) / SECOND)]] = True
        return np.where(is_beyond[:, None], x[np.argmin(is_beyond)], x) if is_beyond.any() else x

    def rate_stepped_over(self, omega: Sample, x: Array) -> float:
        system, scheme = self._system, self._system.approximation
        if scheme is None or not scheme.damps_fast_modes:
            return 0.0
        start, ticks = self._base.clock_ticks(omega), to_ticks(self._step)
        noise = noise_of(system, self._base, omega, EqualSteps(start, ticks, self._step, 1))[
            0, :, 0
        ]
        own = () if system.parameters is None else system.parameters[0, : system.kernel.varied]
        rows = (np.concatenate([state, *system.parts.values(), own]) for state in x)
        return float(np.median([fastest_mode(system, row, noise, self._step).rate for row in rows]))

    def common_step(self) -> object | None:
        system = self._system
        if (code := system.kernel.code_and_constants()) is None:
            return None
        return code, system.approximation, system.events, system.jumps, system.stops

    def with_parameters(self, table: Array) -> Cocycle:
        phi = copy.copy(self)
        phi._system = attrs.evolve(self._system, parameters=table)  # noqa: SLF001, a copy of itself
        return phi

    def in_float32(self) -> Cocycle:
        check_suits_float32(self)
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
        return _after_few_steps(system, self._base, omega, x, to_ticks(step), step, steps)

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
            trial = trial_starts(self, omega, run.states)
            rounded = CompiledRun(self, *trial, None, self.system, self.step)
            warn_if_swallowed(rounded, self.inner.start_run(*trial), self.step)
        return run


def most_steps(system: CompiledSystem) -> int:
    """Return how many steps a short call of `system` may take. That may be none."""
    is_plain = system.moves_states_alone and system.readings is None
    if not is_plain or system.space.walls or system.inputs > _MOST_INPUTS:
        return 0
    kernel = system.kernel
    return _MOST_OPERATIONS // kernel.cost if kernel.is_compiled and not kernel.is_float32 else 0


def _after_few_steps(
    system: CompiledSystem,
    base: MetricDynamicalSystem,
    omega: Sample,
    x: Array,
    ticks: int,
    dt: float,
    steps: int,
) -> Array | None:
    """Return the state `x`, of shape (1, d), after some `steps`, or None if it diverges.

    This spares the planning that a run does, and gives the same bits. It leaves any error to the
    run that is then made.
    """
    ensemble = system.kernel.load(x, np.empty((1, 0, x.shape[1])), 1)
    start = base.clock_ticks(omega)
    ensemble.advance(noise_of(system, base, omega, EqualSteps(start, ticks, dt, steps)), dt)
    states = ensemble.states()
    time = start / SECOND
    return states if system.check.visit_ends(x, states, time, time + steps * dt) else None


def check_suits_float32(phi: Cocycle) -> None:
    """Refuse a cocycle that rounding would carry across a wall or a guard."""
    if any(event.changes for event in phi.step_traits.events.values()):
        raise ValueError(
            "float32 does not go with resets: rounding could carry a state through its guard "
            "without firing. Leave out `dtype`."
        )
    if (walls := phi.space.walls) is not None:
        levels = np.concatenate([walls.low, walls.high])
        if len(inexact := levels[levels.astype(np.float32) != levels]):
            raise ValueError(
                f"float32 has no number {inexact[0]}, so rounding would carry states across that "
                "wall. Leave out `dtype`, or put the wall at a number such as 0, 0.5 or 1."
            )


def warn_if_swallowed(rounded: Run, exact: Run, step: float) -> None:
    """Warn if the run in float32 does not move as the one in float64 does, from `trial_starts`."""
    space, start, time = exact.cocycle.space, exact.states, _STEPS * step
    for run in rounded, exact:
        run.allow_divergence().advance(time)
    with np.errstate(all="ignore"):
        lost = np.abs(space.difference(rounded.states, exact.states))
        is_swallowed = lost > _SWALLOWED * np.abs(space.difference(exact.states, start))
    # A coordinate that turns round hardly moves, so most of the states must agree.
    own, displaced = is_swallowed.reshape(2, -1, space.dim)
    if len(axes := np.flatnonzero((own & displaced).mean(axis=0) > 0.5)):
        warn(
            f"In float32, rounding swallows much of what a step of {step:g} adds to the coordinate "
            f"{space.names[axes[0]]!r}, so the result is unreliable. Use a larger step or float64, "
            "or measure that coordinate from a nearer origin."
        )


def trial_starts(phi: Cocycle, omega: Sample, x: Array) -> tuple[Sample, Array]:
    """Return one noise path and a few states like `x`, which float32 holds exactly."""
    some = x[:: -(-len(x) // _STATES)]
    with np.errstate(over="ignore"):
        starts = np.concatenate([some, _DISPLACED * some]).astype(np.float32).astype(np.float64)
    return omega[0] if isinstance(omega, Samples) else omega, clipped(phi.space, starts)
