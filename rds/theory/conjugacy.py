"""Random changes of coordinates, and the cocycles that they carry."""

import abc
import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array, Indices
from rds.errors import DivergenceError
from rds.theory.cocycle import Cocycle, DerivedCocycle, check_cocycle_type, pair
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.rows import central_differences, for_each_sample
from rds.theory.run import Run
from rds.theory.space import Space, euclidean

if TYPE_CHECKING:
    from rds.theory.attractor import RandomAttractor


class Conjugacy(abc.ABC):
    """A random homeomorphism h(ω), which turns a cocycle φ into h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹.

    A subclass gives `forward` and `inverse`. The library calls them with a single ω and states
    of shape (n, d). ``h @ g`` is the composition that applies `g` first.
    """

    #: The spaces that `forward` maps from and to. None means that of the cocycle at hand.
    domain: Space | None = None
    codomain: Space | None = None
    #: True if ω is ignored. That spares a call for each path and for each saved time.
    deterministic: bool = False

    @abc.abstractmethod
    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x)."""

    @abc.abstractmethod
    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y."""

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), shape (d, d) or (n, d, d). By default, by differences."""
        states = checks.reals("x", x)
        rows = np.atleast_2d(states)
        matrices = central_differences(lambda p: self.forward(omega, p), rows, self.codomain)
        return matrices if states.ndim == 2 else matrices[0]

    def inverted(self) -> "Conjugacy":
        """Return h⁻¹."""
        return _Inverted(self)

    def __matmul__(self, first: "Conjugacy") -> "Conjugacy":
        if not isinstance(first, Conjugacy):
            return NotImplemented
        _check_meets(first.codomain, self)
        return _Composed(self, first)

    def conjugate(self, phi: Cocycle) -> Cocycle:
        """Return the cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹."""
        check_cocycle_type(phi)
        _check_meets(phi.space, self)
        if isinstance(phi, ConjugatedCocycle) and phi.conjugacy is self.inverted():
            return phi.inner
        return ConjugatedCocycle(self, phi)

    def carry(self, attractor: "RandomAttractor") -> "RandomAttractor":
        """Return ω ↦ h(ω, A(ω)), the attractor of the conjugated cocycle."""
        from rds.theory.attractor import CarriedAttractor

        return CarriedAttractor(self, attractor)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _on_grid(self, step: float) -> "Conjugacy":
        """Return this map with the functions of ω in it computed on a flow's grid of `step`."""
        return self

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        """Call `forward`, `inverse` or `jacobian` on rows, which may each have their own ω."""
        if self.deterministic and isinstance(omega, Samples):
            omega = omega[0]
        shape = (x.shape[1],) * (2 if method == "jacobian" else 1)
        return for_each_sample(getattr(self, method), omega, x, shape)


class DerivedConjugacy(Conjugacy):
    """A conjugacy that is defined on rows, for batches of ω too, by `_apply`."""

    @abc.abstractmethod
    def _apply(self, method: str, omega: Sample, x: Array) -> Array: ...

    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x)."""
        return self._checked("forward", omega, x)

    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y."""
        return self._checked("inverse", omega, y)

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), shape (d, d) or (n, d, d)."""
        return self._checked("jacobian", omega, x)

    def _checked(self, method: str, omega: Sample, x: ArrayLike) -> Array:
        x = checks.reals("x", x)
        space = self.domain or self.codomain or euclidean(x.shape[-1] if x.ndim else 1)
        states, single = pair(space, omega, x)
        result = _finite(self, self._apply(method, omega, states), states)
        return result[0] if single else result


def _finite(h: Conjugacy, result: Array, x: Array) -> Array:
    if not checks.all_finite(result):
        row = int(np.argmin(np.isfinite(result).reshape(len(x), -1).all(axis=1)))
        raise DivergenceError(
            f"{h!r:.80} is not finite at the point {x[row]}. Keep to where it is defined.",
            point=row,
        )
    return result


def _check_meets(space: Space | None, h: Conjugacy) -> None:
    if space is not None and h.domain is not None and space.names != h.domain.names:
        raise ValueError(
            f"{h!r:.80} maps from {h.domain!r}, not from {space!r}. Is its .inverted() meant?"
        )


class _Inverted(DerivedConjugacy):
    def __init__(self, original: Conjugacy) -> None:
        self.original, self.deterministic = original, original.deterministic
        self.domain, self.codomain = original.codomain, original.domain

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        if method == "inverse":
            return self.original._apply("forward", omega, x)
        image = self.original._apply("inverse", omega, x)
        if method == "forward":
            return image
        return np.asarray(np.linalg.inv(self.original._apply("jacobian", omega, image)))

    def inverted(self) -> Conjugacy:
        return self.original

    def _on_grid(self, step: float) -> Conjugacy:
        return self.original._on_grid(step).inverted()

    def __repr__(self) -> str:
        return f"{self.original!r}.inverted()"


class _Composed(DerivedConjugacy):
    def __init__(self, second: Conjugacy, first: Conjugacy) -> None:
        self.second, self.first = second, first
        self.domain = first.domain or (None if first.codomain else second.domain)
        self.codomain = second.codomain or first.codomain
        self.deterministic = first.deterministic and second.deterministic

    def _apply(self, method: str, omega: Sample, x: Array) -> Array:
        if method == "inverse":
            return self.first._apply(method, omega, self.second._apply(method, omega, x))
        result = self.second._apply(method, omega, self.first._apply("forward", omega, x))
        return result if method == "forward" else result @ self.first._apply(method, omega, x)

    def _on_grid(self, step: float) -> Conjugacy:
        return self.second._on_grid(step) @ self.first._on_grid(step)

    def __repr__(self) -> str:
        return f"({self.second!r} @ {self.first!r})"


class ConjugatedCocycle(DerivedCocycle):
    """The cocycle h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹, where h is `conjugacy` and φ is `inner`."""

    def __init__(self, conjugacy: Conjugacy, inner: Cocycle) -> None:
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
        start = _finite(self._h, self._h._apply("inverse", omega, x), x)
        if frames is not None:
            jacobians = self._h._apply("jacobian", omega, start)
            frames = np.linalg.solve(jacobians, frames.mT).mT.astype(np.float64)
        self._inner = phi.inner._run(omega, start, frames)

    def _image(self, method: str, time: float, x: Array) -> Array:
        omega = self.omega if self._h.deterministic else self.cocycle.base.shift(time, self.omega)
        finish = self.cocycle.space.wrap if method == "forward" else np.asarray
        if self.strict:
            return finish(_finite(self._h, self._h._apply(method, omega, x), x))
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
