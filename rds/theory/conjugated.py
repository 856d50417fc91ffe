"""The cocycle that a conjugacy makes of another."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rds import checks
from rds.checks import Array, Indices
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle, DerivedCocycle
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.run import Run
from rds.theory.space import Space

if TYPE_CHECKING:
    from rds.theory.conjugacy import Conjugacy


def finite(h: "Conjugacy", result: Array, x: Array) -> Array:
    """Return `result`, which `h` made of `x`, unless some of it is infinite or NaN."""
    if not checks.all_finite(result):
        row = int(np.argmin(np.isfinite(result).reshape(len(x), -1).all(axis=1)))
        raise DivergenceError(
            f"{h!r:.80} is not finite at the point {x[row]}. Keep to where it is defined.",
            point=row,
        )
    return result


class ConjugatedCocycle(DerivedCocycle):
    """The cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹, where h is `conjugacy` and φ is `inner`."""

    def __init__(self, conjugacy: "Conjugacy", inner: Cocycle) -> None:
        self.conjugacy, self.inner, self.dt = conjugacy, inner, inner.dt

    @property
    def base(self) -> MetricDynamicalSystem:
        return self.inner.base

    @property
    def space(self) -> Space:
        return self.conjugacy.codomain or self.inner.space

    @property
    def step(self) -> float | None:
        return self.inner.step

    def with_step(self, step: float) -> Cocycle:
        inner = self.inner.with_step(step)
        return ConjugatedCocycle(
            self.conjugacy if self.dt else self.conjugacy._on_grid(step), inner
        )

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | {"coordinates": list(self.space.names)}

    def source(self, *, tangent: bool = False) -> str:
        return self.inner.source(tangent=tangent)

    def __repr__(self) -> str:
        return f"{self.conjugacy!r}.conjugate({self.inner!r})"

    def _run(self, omega: Sample, x: Array, frames: Array | None) -> Run:
        return _ConjugatedRun(self, omega, x, frames)


class _ConjugatedRun(Run):
    """Converts at the start and at outputs only.

    A round trip through h changes the last bit, which chaos would raise to order 1. Exponents do
    not depend on the coordinates, so `stretch` is the inner run's.
    """

    def __init__(
        self, phi: ConjugatedCocycle, omega: Sample, x: Array, frames: Array | None
    ) -> None:
        self.cocycle, self.omega, self.time, self._h = phi, omega, 0.0, phi.conjugacy
        start = finite(self._h, self._h._apply("inverse", omega, x), x)
        if frames is not None:
            jacobians = self._h._apply("jacobian", omega, start)
            frames = np.linalg.solve(jacobians, frames.mT).mT.astype(np.float64)
        self._inner = phi.inner._run(omega, start, frames)

    def _image(self, method: str, time: float, x: Array) -> Array:
        omega = self.omega if self._h.deterministic else self.cocycle.base.shift(time, self.omega)
        finish = self.cocycle.space.wrap if method == "forward" else np.asarray
        if self.strict:
            return finish(finite(self._h, self._h._apply(method, omega, x), x))
        with np.errstate(all="ignore"):
            return finish(self._h._apply(method, omega, x))

    def lenient(self) -> Self:
        self._inner.lenient()
        return super().lenient()

    @property
    def states(self) -> Array:
        return self._image("forward", self.time, self._inner.states)

    @property
    def frames(self) -> Array:
        jacobians = self._image("jacobian", self.time, self._inner.states)
        with np.errstate(all="ignore"):
            return self._inner.frames @ jacobians.swapaxes(1, 2)

    def fork(self) -> Self:
        forked = copy.copy(self)
        forked._inner = self._inner.fork()
        return forked

    def combine(self, weights: Array) -> None:
        self._inner.combine(weights)

    @property
    def markov(self) -> bool:
        return self._inner.markov and self._h.deterministic

    def select(self, rows: Indices) -> None:
        self._inner.select(rows)

    def advance(self, time: float) -> None:
        self._inner.advance(time)
        self.time = time

    def record(self, times: Array) -> Array:
        orbit, self.time = self._inner.record(times), float(times[-1])
        if self._h.deterministic:
            return self._image("forward", 0, orbit.reshape(-1, orbit.shape[2])).reshape(orbit.shape)
        return np.stack([self._image("forward", t, x) for t, x in zip(times, orbit, strict=True)])

    def stretch(self, time: float) -> Array:
        growth, self.time = self._inner.stretch(time), time
        return growth
