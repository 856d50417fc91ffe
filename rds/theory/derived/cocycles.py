"""The base classes of a cocycle that has its own kind of run, and of one that wraps another."""

import abc

from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.theory.cocycle import Cocycle
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run, as_frames, pair
from rds.theory.runs.diverged import Diverged
from rds.theory.space import Space
from rds.theory.time import whole_steps
from rds.theory.traits import StepTraits

#: The steps of one path cannot be shared out, and so many take even the fastest kernel a day.
_MOST_STEPS = 1e13


class DerivedCocycle(Cocycle):
    """A cocycle that is defined by its own kind of `Run`."""

    #: For up to so many steps it has a `short_call`, which is quicker than making a run.
    most_short_steps = 0

    @abc.abstractmethod
    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        """Return the run, for arguments that have been checked."""

    def start_run(self, omega: Sample, x: ArrayLike, frames: ArrayLike | None = None) -> Run:
        states = pair(self.space, omega, x)[0]
        return self._make_run(omega, states, as_frames(self.space, frames, states))

    def __call__(
        self, t: float, omega: Sample, x: ArrayLike, *, diverged: Diverged = "raise"
    ) -> Array:
        steps = whole_steps(t, self.dt) if self.dt and type(t) in (float, int) else None
        if steps and 0 < steps <= self.most_short_steps and diverged == "raise":
            states, single = pair(self.space, omega, x)
            if single and (moved := self.short_call(steps, omega, states)) is not None:
                return moved[0]  # type: ignore[no-any-return]
        return super().__call__(t, omega, x, diverged=diverged)

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        """Return one state, of shape (1, d), after a few `steps`, or None to leave it to a run."""
        return None

    def evolve(self, t: float, omega: Sample, x: Array) -> Array:
        return self(t, omega, x)

    def linearize(self, t: float, omega: Sample, x: Array) -> Array:
        return self.jacobian(t, omega, x)


class WrappedCocycle(DerivedCocycle):
    """A cocycle that is made of an `inner` one, and is like it unless it says otherwise."""

    def __init__(self, inner: Cocycle) -> None:
        self.inner, self.dt = inner, inner.dt

    @property
    def base(self) -> MetricDynamicalSystem:
        return self.inner.base

    @property
    def space(self) -> Space:
        return self.inner.space

    @property
    def step(self) -> float | None:
        return self.inner.step

    @property
    def step_traits(self) -> StepTraits:
        return self.inner.step_traits

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        return self.inner.admissible_starts(omega, x)

    def rate_stepped_over(self, omega: Sample, x: Array) -> float:
        return self.inner.rate_stepped_over(omega, x)

    def describe(self) -> Record:
        return self.inner.describe()

    def source(self, *, tangent: bool = False) -> str:
        return self.inner.source(tangent=tangent)


def check_can_finish(phi: Cocycle, time: float, name: str = "time") -> None:
    """Refuse a `time` of too many steps. A cocycle's own `evolve` may cross any time at once."""
    step = phi.dt or phi.step
    if isinstance(phi, DerivedCocycle) and step and time / step > _MOST_STEPS:
        raise ValueError(
            f"{name}={time:g} is too long to run: it is {time / step:.2g} steps of {step:g} for "
            "each path. Choose a shorter time, or a larger step if the system is slow."
        )
