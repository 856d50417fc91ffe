"""The cocycle and the attractor that a change of coordinates makes of others."""

from collections.abc import Callable
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle, DerivedCocycle
from rds.theory.confinement import admissible, check_start, clipped, first_beyond
from rds.theory.maps import FEW_COORDINATES, CoordinateMap, check_finite
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run
from rds.theory.sets import image_of
from rds.theory.space import Space, as_states
from rds.theory.state import RunState

#: The most that rounding moves a state on its way through h and back, as a share of its size.
_ROUND_TRIP = 1e-13


class ConjugatedCocycle(DerivedCocycle):
    """The cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹ on `space`, where φ is `inner`.

    Messages call h by the repr of `conjugacy`.
    """

    def __init__(self, h: CoordinateMap, inner: Cocycle, space: Space, conjugacy: object) -> None:
        self.h, self.inner, self.conjugacy = h, inner, conjugacy
        self._space = space
        self.dt = inner.dt
        if isinstance(inner, DerivedCocycle) and h.deterministic and space.walls is None:
            self.most_short_steps = inner.most_short_steps

    @property
    def base(self) -> MetricDynamicalSystem:
        return self.inner.base

    @property
    def space(self) -> Space:
        return self._space

    @property
    def step(self) -> float | None:
        return self.inner.step

    def with_step(self, step: float) -> Cocycle:
        inner = self.inner.with_step(step)
        h = self.h if self.dt else self.h.on_grid(step)
        return ConjugatedCocycle(h, inner, self.space, self.conjugacy)

    def describe(self) -> Record:
        return self.inner.describe() | {"coordinates": [*self.space.layout.parts]}

    def source(self, *, tangent: bool = False) -> str:
        return self.inner.source(tangent=tangent)

    def __repr__(self) -> str:
        return f"{self.conjugacy!r}.conjugate({self.inner!r})"

    def short_call(self, steps: int, omega: Sample, x: Array) -> Array | None:
        start = check_finite(self.conjugacy, self.h.inverse(omega, x), x)
        if (end := cast("DerivedCocycle", self.inner).short_call(steps, omega, start)) is None:
            return None
        return self.space.wrap(check_finite(self.conjugacy, self.h.forward(omega, end), end))

    def _make_run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        check_start(self.space, x)
        start = check_finite(self.conjugacy, self.h.inverse(omega, x), x)
        start = self._back_on_walls(omega, start, x)
        if (found := first_beyond(self.inner.space, start)) is not None:
            raise ValueError(
                f"{found}, once {self.conjugacy!r:.80} is undone. Start between the walls. With a "
                "`codomain` that has their images as its own walls, boxes are cut to them."
            )
        if frames is not None and x.shape[1] > FEW_COORDINATES:
            frames = self.h.push_back(omega, x, frames)
        elif frames is not None:
            frames = np.linalg.solve(self.h.jacobian(omega, start), frames.mT).mT.astype(np.float64)
        return ConjugatedRun(self, self.inner.start_run(omega, start, frames))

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
            is_image = (self.h.forward(omega, on_walls) == x).all(axis=1, keepdims=True)
        return np.where(is_image | walls.beyond(start), on_walls, start)


@admissible.register
def _admissible_image(phi: ConjugatedCocycle, omega: Sample, x: Array) -> Array:
    x, inner = clipped(phi.space, x), phi.inner
    if inner.space.walls is None and not isinstance(inner, ConjugatedCocycle):
        return x
    with np.errstate(all="ignore"):
        start = phi.h.inverse(omega, x)
        allowed = admissible(inner, omega, start)
        stays = (allowed == start).all(axis=1, keepdims=True)
        return x if stays.all() else np.where(stays, x, phi.h.forward(omega, allowed))


class ConjugatedRun(Run):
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
        if self.cocycle.space.dim > FEW_COORDINATES:
            frames, h = self.inner.frames, self.cocycle.h
            with np.errstate(all="ignore"):
                return h.push(self._omega_at(self.time), self.inner.states, frames)
        jacobians = self._apply(self.cocycle.h.jacobian, self.time, self.inner.states)
        with np.errstate(all="ignore"):
            return self.inner.frames @ jacobians.mT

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
        orbit = self.inner.record(times)
        if self.cocycle.h.deterministic:
            return self._forward(0, orbit.reshape(-1, orbit.shape[2])).reshape(orbit.shape)
        return np.stack([self._forward(t, x) for t, x in zip(times, orbit, strict=True)])

    def stretch(self, time: float) -> Array:
        return self.inner.stretch(time)

    def fork(self) -> Self:
        forked = type(self)(self.cocycle, self.inner.fork())
        forked.may_diverge = self.may_diverge
        return forked

    def allow_divergence(self) -> Self:
        self.inner.allow_divergence()
        return super().allow_divergence()

    def _forward(self, time: float, x: Array) -> Array:
        space, image = self.cocycle.space, self._apply(self.cocycle.h.forward, time, x)
        inside = clipped(space, image)
        if inside is not image:
            slack = _ROUND_TRIP * np.maximum(np.abs(image), np.abs(x)).max(axis=1, keepdims=True)
            beyond = np.where(np.abs(image - inside) > slack, image, inside)
            if (found := first_beyond(space, beyond)) is not None:
                raise ValueError(
                    f"{found}. The walls in the codomain of {self.cocycle.conjugacy!r:.80} must be "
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
            return check_finite(phi.conjugacy, formula(omega, x), x)
        with np.errstate(all="ignore"):
            return formula(omega, x)


class CarriedAttractor(RandomAttractor):
    """The attractor ω ↦ h(ω, A(ω)) of the conjugated `cocycle`, where A is `inner`."""

    def __init__(self, h: CoordinateMap, inner: RandomAttractor, cocycle: Cocycle) -> None:
        self.h, self.inner, self._cocycle = h, inner, cocycle

    @property
    def cocycle(self) -> Cocycle:
        return self._cocycle

    def __call__(self, omega: Sample) -> ArrayLike:
        found, space = self.inner(omega), self.cocycle.space
        points = as_states(self.inner.cocycle.space, found)[0]
        return image_of(found, space.wrap(self.h.forward(omega, points)), space)
