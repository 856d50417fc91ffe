"""Random changes of coordinates."""

import abc
import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.copying import same_instance
from rds.theory.attractor import RandomAttractor, cocycle_of
from rds.theory.cocycle import Cocycle, check_cocycle_type, pair
from rds.theory.conjugated import CarriedAttractor, ConjugatedCocycle
from rds.theory.labels import labelled
from rds.theory.maps import Composition, CoordinateMap, check_finite
from rds.theory.noise import Sample, Samples
from rds.theory.rows import central_differences, directional_differences, for_each_sample
from rds.theory.space import Space, euclidean, in_order, without_walls


class Conjugacy(abc.ABC):
    r"""The abstract class of changes of coordinates, which may depend on the noise.

    A conjugacy is an invertible continuous map y = h(ω, x) for each sample ω of the noise. It turns
    a cocycle φ into the same system in the new coordinates,

    .. math::

        \psi(t, \omega) = h(\theta_t\omega) \circ \varphi(t, \omega) \circ h(\omega)^{-1}.

    A subclass must define `forward` and `inverse`. The library calls them with a single ω and
    states of shape (n, d). It may also define:

    - `domain` and `codomain`, the spaces that `forward` maps from and to, if they are not that of
      the cocycle;
    - ``deterministic = True``, if the map ignores ω, which saves calls;
    - `jacobian`, to give exact derivatives in place of finite differences.

    ``h @ g`` is the composition that applies `g` first.

    See Also
    --------
    rds.TracedConjugacy : A conjugacy that is compiled, and has exact derivatives.
    rds.Cocycle : What a conjugacy acts on.
    rds.testing.check_conjugacy : Tests a conjugacy.

    Notes
    -----
    A conjugated cocycle runs the original one, and converts the states only at the start and where
    they are returned. So saving more times never changes an orbit.

    Examples
    --------
    Subtracting its stationary solution z(ω) from dX = −X dt + dW leaves y′ = −y, without noise. So
    y(1) = y(0)/e:

    >>> import rds
    >>> z = rds.StationaryOU(step=0.001)
    >>> class Centre(rds.Conjugacy):
    ...     def forward(self, omega, x):
    ...         return x - z(omega)
    ...
    ...     def inverse(self, omega, y):
    ...         return y + z(omega)
    >>> psi = Centre().conjugate(rds.models.OrnsteinUhlenbeck().discretize(0.001))
    >>> psi(1, psi.base.sample(1), [1]).round(3)
    array([0.368])
    """

    #: The spaces that `forward` maps from and to. None means that of the cocycle at hand.
    domain: Space | None = None
    codomain: Space | None = None
    #: True if ω is ignored. That spares a call for each path and for each saved time.
    deterministic: bool = False

    @abc.abstractmethod
    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x): the states `x` in the new coordinates.

        Parameters
        ----------
        omega
            One sample of the noise.
        x
            States in the `domain`. The library passes shape (n, d).

        Returns
        -------
        ndarray
            States in the `codomain`, in the shape of `x`.
        """

    @abc.abstractmethod
    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y: the states `y` in the old coordinates.

        Parameters
        ----------
        omega
            One sample of the noise.
        y
            States in the `codomain`. The library passes shape (n, d).

        Returns
        -------
        ndarray
            States in the `domain`, in the shape of `y`.
        """

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), the derivative of `forward`. By default it is by central differences.

        Parameters
        ----------
        omega
            One sample of the noise.
        x
            One state, of shape (d,), or n states, of shape (n, d).

        Returns
        -------
        ndarray
            The matrix at each state, of shape (d, d) or (n, d, d).
        """
        states = _read(self.domain, x)
        rows = np.atleast_2d(states)
        domain = self.domain or euclidean(rows.shape[1])
        matrices = central_differences(
            lambda p: self.forward(omega, p), rows, self.codomain, domain
        )
        return matrices if states.ndim == 2 else matrices[0]

    def inverted(self) -> "Conjugacy":
        """Return the change of coordinates in the other direction.

        Returns
        -------
        Conjugacy
            h⁻¹, whose `forward` is this one's `inverse`.
        """
        return _Inverted(self)

    def __matmul__(self, first: "Conjugacy") -> "Conjugacy":
        if not isinstance(first, Conjugacy):
            return NotImplemented
        _check_meets(first.codomain, self)
        return _Composed(self, first)

    def conjugate(self, phi: Cocycle) -> Cocycle:
        """Return the system `phi` in the new coordinates.

        Parameters
        ----------
        phi
            A cocycle on the `domain`.

        Returns
        -------
        Cocycle
            h(θₜω) ∘ φ(t, ω) ∘ h(ω)⁻¹, on the `codomain` and with the same noise. Conjugating that
            by h⁻¹ gives `phi` back.

        Raises
        ------
        ValueError
            If the coordinates of `phi` are not those of the `domain`.
        """
        check_cocycle_type(phi)
        _check_meets(phi.space, self)
        if isinstance(phi, ConjugatedCocycle) and phi.h == coordinate_map(self.inverted()):
            return phi.inner
        # Only a codomain can say where h takes the walls. The inner cocycle keeps to them anyway.
        space = self.codomain or without_walls(phi.space)
        return ConjugatedCocycle(coordinate_map(self), phi, space, self)

    def carry(self, attractor: RandomAttractor) -> RandomAttractor:
        """Return an attractor in the new coordinates.

        Parameters
        ----------
        attractor
            The attractor A of a cocycle on the `domain`.

        Returns
        -------
        RandomAttractor
            ω ↦ h(ω, A(ω)), the attractor of the conjugated cocycle.
        """
        phi = self.conjugate(cocycle_of(attractor))
        return CarriedAttractor(coordinate_map(self), attractor, phi)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _read(space: Space | None, x: ArrayLike) -> Array:
    """Return states of `space` as numbers. Labels can be read only if that is known."""
    if space is None and labelled(x) is not None:
        raise ValueError(
            "The states have labels, but the conjugacy does not name its coordinates. Give it a "
            "`domain` and a `codomain`, or pass a plain array."
        )
    return checks.reals("x", x if space is None else in_order(space, x))


def _check_meets(space: Space | None, h: Conjugacy) -> None:
    if space is not None and h.domain is not None and space.names != h.domain.names:
        raise ValueError(
            f"{h!r:.80} maps from {h.domain!r}, not from {space!r}. Is its .inverted() meant?"
        )


@functools.singledispatch
def coordinate_map(h: Conjugacy) -> CoordinateMap:
    """Return the formulas of `h` as runs use them. Each `DerivedConjugacy` registers its own."""
    return _OwnMethods(h)


@attrs.frozen
class _OwnMethods(CoordinateMap):
    """Calls the methods of a user's conjugacy, once for each sample of the noise."""

    h: Conjugacy = attrs.field(eq=attrs.cmp_using(eq=same_instance))

    @property
    def deterministic(self) -> bool:
        return self.h.deterministic

    def forward(self, omega: Sample, x: Array) -> Array:
        return for_each_sample(self.h.forward, self._needed(omega), x, (x.shape[1],))

    def inverse(self, omega: Sample, y: Array) -> Array:
        return for_each_sample(self.h.inverse, self._needed(omega), y, (y.shape[1],))

    def jacobian(self, omega: Sample, x: Array) -> Array:
        dim = x.shape[1]
        return for_each_sample(self.h.jacobian, self._needed(omega), x, (dim, dim))

    def push(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self._differences(self.forward, omega, x, frames, self.h.domain, self.h.codomain)

    def push_back(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self._differences(self.inverse, omega, y, frames, self.h.codomain, self.h.domain)

    def _differences(
        self,
        formula: Callable[[Sample, Array], Array],
        omega: Sample,
        x: Array,
        frames: Array,
        domain: Space | None,
        space: Space | None,
    ) -> Array:
        """Return the derivative along `frames` of a `formula` from `domain` to `space`."""
        if not frames.size:
            return frames
        if isinstance(omega := self._needed(omega), Samples):
            rows = zip(omega, x[:, None], frames[:, None], strict=True)
            return np.concatenate([self._differences(formula, *row, domain, space) for row in rows])
        values = functools.partial(formula, omega)
        flat = euclidean(x.shape[1])
        return directional_differences(values, x, frames, space or flat, domain or flat)

    def _needed(self, omega: Sample) -> Sample:
        return omega[0] if self.deterministic and isinstance(omega, Samples) else omega


class DerivedConjugacy(Conjugacy):
    """A conjugacy that is defined by its `coordinate_map`, and so takes batches of ω too."""

    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x)."""
        return self._checked(coordinate_map(self).forward, omega, x)

    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y."""
        return self._checked(coordinate_map(self).inverse, omega, y, self.codomain)

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), shape (d, d) or (n, d, d)."""
        return self._checked(coordinate_map(self).jacobian, omega, x)

    def _checked(
        self,
        formula: Callable[[Sample, Array], Array],
        omega: Sample,
        x: ArrayLike,
        own: Space | None = None,
    ) -> Array:
        """Return ``formula(omega, x)``, for states of their `own` space or else of the domain."""
        x = _read(own or self.domain or self.codomain, x)
        space = self.domain or self.codomain or euclidean(x.shape[-1] if x.ndim else 1)
        states, single = pair(space, omega, x)
        result = check_finite(self, formula(omega, states), states)
        return result[0] if single else result


class _Inverted(DerivedConjugacy):
    def __init__(self, original: Conjugacy) -> None:
        self.original, self.deterministic = original, original.deterministic
        self.domain, self.codomain = original.codomain, original.domain

    def inverted(self) -> Conjugacy:
        return self.original

    def __repr__(self) -> str:
        return f"{self.original!r}.inverted()"


class _Composed(DerivedConjugacy):
    def __init__(self, second: Conjugacy, first: Conjugacy) -> None:
        self.second, self.first = second, first
        self.domain = first.domain or (None if first.codomain else second.domain)
        self.codomain = second.codomain or first.codomain
        self.deterministic = first.deterministic and second.deterministic

    def __repr__(self) -> str:
        return f"({self.second!r} @ {self.first!r})"


@coordinate_map.register
def _inverted_map(h: _Inverted) -> CoordinateMap:
    return coordinate_map(h.original).inverted()


@coordinate_map.register
def _composed_map(h: _Composed) -> CoordinateMap:
    return Composition(coordinate_map(h.second), coordinate_map(h.first))
