"""A cocycle in other coordinates. It runs the original, and converts only at the ends."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, Self, cast

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle, EventLog
from rds.theory.conditions import MapFormula, WatchRequest
from rds.theory.derived.cocycles import DerivedCocycle, WrappedCocycle
from rds.theory.noise import Sample
from rds.theory.run import Run, Starter
from rds.theory.space import (
    Space,
    check_start,
    clipped,
    first_beyond,
)
from rds.theory.state import NamedParts, RunState
from rds.theory.traits import StepTraits, SwitchCounts

#: The most that rounding moves a state on its way through h and back, as a share of its size.
_ROUND_TRIP = 1e-13


#: Up to so many coordinates, tangent vectors change coordinates by the Jacobian matrix.
FEW_COORDINATES = 64


class RowMap(Protocol):
    """What a run needs of a `Conjugacy`, which says what each member means."""

    @property
    def deterministic(self) -> bool: ...
    def forward_rows(self, omega: Sample, x: Array) -> Array: ...
    def inverse_rows(self, omega: Sample, y: Array) -> Array: ...
    def jacobian_rows(self, omega: Sample, x: Array) -> Array: ...
    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array: ...
    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array: ...
    def on_noise_grid(self, step: float) -> "RowMap": ...
    def traceable_formulas(self) -> list[MapFormula] | None: ...


def finite_image(h: RowMap, result: Array, x: Array) -> Array:
    """Return `result`, which `h` made of `x`, unless some is infinite or NaN."""
    if not checks.all_finite(result):
        row = int(np.argmin(np.isfinite(result).reshape(len(x), -1).all(axis=1)))
        raise DivergenceError(
            f"{h!r:.80} is not finite at the point {x[row]}. Keep to where it is defined.",
            point=row,
        )
    return result


class ConjugatedCocycle(WrappedCocycle):
    """The cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹ on `space`, where φ is `inner`."""

    def __init__(self, h: RowMap, inner: Cocycle, space: Space) -> None:
        super().__init__(inner)
        self.h, self._space = h, space
        if isinstance(inner, DerivedCocycle) and h.deterministic and space.walls is None:
            self.most_short_steps = inner.most_short_steps

    @property
    def space(self) -> Space:
        return self._space

    @property
    def step_traits(self) -> StepTraits:
        return attrs.evolve(self.inner.step_traits, is_polynomial=False)

    def around(self, inner: Cocycle) -> Cocycle:
        """Return the same change of coordinates of another `inner` cocycle."""
        return self if inner is self.inner else ConjugatedCocycle(self.h, inner, self.space)

    def with_step(self, step: float) -> Cocycle:
        inner = self.inner.with_step(step)
        return ConjugatedCocycle(
            self.h if self.dt else self.h.on_noise_grid(step), inner, self.space
        )

    def in_float64(self) -> Cocycle:
        return self.around(self.inner.in_float64())

    def in_float32(self) -> Cocycle:
        return self.around(self.inner.in_float32())

    def common_step(self) -> object | None:
        return None if (inner := self.inner.common_step()) is None else (inner, self.h)

    def with_parameters(self, table: Array) -> Cocycle:
        return self.around(self.inner.with_parameters(table))

    def without_saltation(self) -> Cocycle:
        return self.around(self.inner.without_saltation())

    def count_switches(self, omega: Sample, x: Array, steps: int) -> SwitchCounts:
        return self.inner.count_switches(omega, self.h.inverse_rows(omega, x), steps)

    def rate_stepped_over(self, omega: Sample, x: Array) -> float:
        return self.inner.rate_stepped_over(omega, self.h.inverse_rows(omega, x))

    def with_event_counts(self, guards: Indices) -> Cocycle:
        return self.around(self.inner.with_event_counts(guards))

    def with_event_log(self, guards: Indices, *, places: bool) -> EventLog:
        raise TypeError(
            f"The events of {self!r:.200} happen in other coordinates. Use the cocycle that was "
            "conjugated."
        )

    def with_watch(self, request: WatchRequest) -> Cocycle | None:
        if (formulas := self.h.traceable_formulas()) is None:
            return None
        watch = self.inner.with_watch(request._replace(formulas=[*formulas, *request.formulas]))
        return None if watch is None else self.around(watch)

    def resume_run(self, omega: Sample, state: RunState) -> Run:
        return _ConjugatedRun(self, self.inner.resume_run(omega, state))

    def admissible_starts(self, omega: Sample, x: Array) -> Array:
        x, inner = clipped(self.space, x), self.inner
        if inner.space.walls is None and not isinstance(inner, ConjugatedCocycle):
            return x
        with np.errstate(all="ignore"):
            start = self.h.inverse_rows(omega, x)
            allowed = inner.admissible_starts(omega, start)
            stays = (allowed == start).all(axis=1, keepdims=True)
            return x if stays.all() else np.where(stays, x, self.h.forward_rows(omega, allowed))

    def describe(self) -> Record:
        return self.inner.describe() | {"coordinates": [*self.space.layout.parts]}

    def __repr__(self) -> str:
        return f"{self.h!r}.conjugate({self.inner!r})"

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        start = finite_image(self.h, self.h.inverse_rows(omega, x), x)
        if (end := cast("DerivedCocycle", self.inner).short_call(steps, omega, start)) is None:
            return None
        return self.space.wrap(finite_image(self.h, self.h.forward_rows(omega, end), end))

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        check_start(self.space, x)
        start = finite_image(self.h, self.h.inverse_rows(omega, x), x)
        start = self._back_on_walls(omega, start, x)
        if (found := first_beyond(self.inner.space, start)) is not None:
            raise ValueError(
                f"{found}, once {self.h!r:.80} is undone. Start between the walls. With a "
                "`codomain` that has their images as its own walls, boxes are cut to them."
            )
        if frames is not None and x.shape[1] > FEW_COORDINATES:
            frames = self.h.pull_frames(omega, x, frames)
        elif frames is not None:
            frames = np.linalg.solve(self.h.jacobian_rows(omega, start), frames.mT).mT.astype(
                np.float64
            )
        return _ConjugatedRun(self, self.inner.start_run(omega, start, frames))

    def _back_on_walls(self, omega: Sample, start: Array, x: Array) -> Array:
        """Return `start` = h⁻¹(`x`), on the walls that only a round trip's rounding took it off."""
        if (walls := self.inner.space.walls) is None:
            return start
        slack = _ROUND_TRIP * np.maximum(np.abs(start), np.abs(x)).max(axis=1, keepdims=True)
        nearest = np.where(start - walls.low < walls.high - start, walls.low, walls.high)
        on_walls = np.where(np.abs(start - nearest) <= slack, nearest, start)
        if np.array_equal(on_walls, start):
            return start
        with np.errstate(all="ignore"):
            is_image = (self.h.forward_rows(omega, on_walls) == x).all(axis=1, keepdims=True)
        return np.where(is_image | walls.beyond(start), on_walls, start)


class _ConjugatedRun(Run):
    """Moves the `inner` run, whose state is its own, and converts at outputs only.

    A round trip through h changes the last bit, which chaos would raise to order 1.
    """

    cocycle: ConjugatedCocycle

    def __init__(self, cocycle: ConjugatedCocycle, inner: Run) -> None:
        start = inner.state
        self.inner = inner
        super().__init__(cocycle, inner.omega, start.states, start.frames)
        self.state = start
        self.exact_derivative, self.weak_order = inner.exact_derivative, inner.weak_order
        self.stretches_rows_apart = inner.stretches_rows_apart

    @property
    def state(self) -> RunState:
        return self.inner.state

    @state.setter
    def state(self, state: RunState) -> None:
        self.inner.state = state

    @property
    def states(self) -> Array:
        return self._forward(self.time, self.inner.states)

    @property
    def frames(self) -> Array:
        return self._pushed(self.time, self.inner.states, self.inner.frames)

    @property
    def carries_noise(self) -> bool:
        return self.inner.carries_noise or not self.cocycle.h.deterministic

    @property
    def clonable(self) -> bool:
        return self.inner.clonable

    @property
    def stops_freely(self) -> bool:
        return self.inner.stops_freely

    def advance(self, time: float) -> None:
        self.inner.advance(time)

    def record(self, times: Array) -> Array:
        return self._forward_orbit(times, self.inner.record(times))

    def record_parts(self, times: Array, names: Sequence[str]) -> tuple[Array, NamedParts]:
        orbit, parts = self.inner.record_parts(times, names)
        return self._forward_orbit(times, orbit), parts

    def record_factors(self, times: Array) -> tuple[Array, Array, Array]:
        orbit, frames, triangles = self.inner.record_factors(times)
        if self.cocycle.h.deterministic:
            rows = orbit.reshape(-1, orbit.shape[2]), frames.reshape(-1, *frames.shape[2:])
            frames = self._pushed(0, *rows).reshape(frames.shape)
        else:
            frames = np.stack([*map(self._pushed, times, orbit, frames)])
        return self._forward_orbit(times, orbit), frames, triangles

    def stretch(self, time: float) -> Array:
        return self.inner.stretch(time)

    def fork(self) -> Self:
        forked = type(self)(self.cocycle, self.inner.fork())
        forked.may_diverge = self.may_diverge
        return forked

    def allow_divergence(self) -> Self:
        self.inner.allow_divergence()
        return super().allow_divergence()

    def run_starter(self) -> Starter:
        # Its states need not be in the conjugacy's domain at the time of the start.
        return functools.partial(_start_conjugated, self.cocycle, self.inner.run_starter())

    def _pushed(self, time: float, x: Array, frames: Array) -> Array:
        """Return the inner run's `frames` at its states `x`, in the outer coordinates."""
        h = self.cocycle.h
        if self.cocycle.space.dim > FEW_COORDINATES:
            with np.errstate(all="ignore"):
                return h.push_frames(self._omega_at(time), x, frames)
        jacobians = self._apply(h.jacobian_rows, time, x)
        with np.errstate(all="ignore"):
            return frames @ jacobians.mT

    def _forward_orbit(self, times: Array, orbit: Array) -> Array:
        if self.cocycle.h.deterministic:
            return self._forward(0, orbit.reshape(-1, orbit.shape[2])).reshape(orbit.shape)
        return np.stack([self._forward(t, x) for t, x in zip(times, orbit, strict=True)])

    def _forward(self, time: float, x: Array) -> Array:
        space, image = self.cocycle.space, self._apply(self.cocycle.h.forward_rows, time, x)
        inside = clipped(space, image)
        if inside is not image:
            slack = _ROUND_TRIP * np.maximum(np.abs(image), np.abs(x)).max(axis=1, keepdims=True)
            beyond = np.where(np.abs(image - inside) > slack, image, inside)
            if (found := first_beyond(space, beyond)) is not None:
                raise ValueError(
                    f"{found}. The walls in the codomain of {self.cocycle.h!r:.80} must be "
                    "the images of the cocycle's own."
                )
        return space.wrap(inside)

    def _omega_at(self, time: float) -> Sample:
        phi = self.cocycle
        return self.omega if phi.h.deterministic else phi.base.shift(time, self.omega)

    def _apply(self, formula: Callable[[Sample, Array], Array], time: float, x: Array) -> Array:
        """Return ``formula(θₜω, x)``, for one of the methods of h."""
        phi, omega = self.cocycle, self._omega_at(time)
        if not self.may_diverge:
            return finite_image(phi.h, formula(omega, x), x)
        with np.errstate(all="ignore"):
            return formula(omega, x)


def _start_conjugated(phi: ConjugatedCocycle, inner: Starter, omega: Sample, x: Array) -> Run:
    return _ConjugatedRun(phi, inner(omega, x))
