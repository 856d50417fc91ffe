"""Random changes of coordinates."""

import abc
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array
from rds.theory.cocycle import Cocycle, check_cocycle_type, pair
from rds.theory.conjugated import ConjugatedCocycle, finite
from rds.theory.noise import Sample, Samples
from rds.theory.rows import central_differences, for_each_sample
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
        result = finite(self, self._apply(method, omega, states), states)
        return result[0] if single else result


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
