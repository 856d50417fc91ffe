"""Random changes of coordinates, and the cocycles and attractors that they make of others."""

import abc
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.differences import (
    Bounds,
    Subtraction,
    central_differences,
    directional_differences,
)
from rds._support.labels import labelled
from rds._support.parameters import same_instance
from rds.theory.attractor import RandomAttractor, cocycle_of
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.conditions import MapFormula
from rds.theory.derived.conjugated import ConjugatedCocycle, finite_image
from rds.theory.noise import Sample, Samples
from rds.theory.run import pair
from rds.theory.runs.plain import for_each_sample
from rds.theory.sets import PointSet
from rds.theory.space import (
    Space,
    as_states,
    euclidean,
    in_order,
    without_walls,
)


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
        forward = functools.partial(self.forward, omega)
        matrices = central_differences(forward, rows, *_geometry(self.domain, self.codomain))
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
        return phi.map_members(self._conjugated)

    def _conjugated(self, phi: Cocycle) -> Cocycle:
        _check_meets(phi.space, self)
        if isinstance(phi, ConjugatedCocycle) and self.inverted().for_runs().is_same_map(phi.h):
            return phi.inner
        # Only a codomain can say where h takes the walls. The inner cocycle keeps to them anyway.
        space = self.codomain or without_walls(phi.space)
        return ConjugatedCocycle(self.for_runs(), phi, space)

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
        return _CarriedAttractor(self.for_runs(), attractor, phi)

    # The members from here on are for runs. They take states of shape (n, d), and one ω or a batch
    # with one for each, and check nothing. By default they call the methods above for each ω.

    def for_runs(self) -> "Conjugacy":
        """Return the same map, in the form on which the methods below are to be called.

        :meta private:
        """
        return self

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        """Return h(ω, x).

        :meta private:
        """
        return for_each_sample(self.forward, _needed(self, omega), x, (x.shape[1],))

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        """Return the x for which h(ω, x) = y.

        :meta private:
        """
        return for_each_sample(self.inverse, _needed(self, omega), y, (y.shape[1],))

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return Dh(ω, x), shape (n, d, d).

        :meta private:
        """
        return for_each_sample(self.jacobian, _needed(self, omega), x, (x.shape[1], x.shape[1]))

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        """Return Dh(ω, x) v for each vector v of `frames` (n, k, d), without the matrix.

        :meta private:
        """
        omega = _needed(self, omega)
        return _pushed(self.forward_rows, omega, x, frames, self.domain, self.codomain)

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        """Return the same for the inverse of h, at `y`.

        :meta private:
        """
        omega = _needed(self, omega)
        return _pushed(self.inverse_rows, omega, y, frames, self.codomain, self.domain)

    def on_noise_grid(self, step: float) -> "Conjugacy":
        """Return this map with the functions of ω in it computed on a flow's grid of `step`.

        :meta private:
        """
        return self

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        """Return the formulas that make up h or its inverse in turn, if a step can include them.

        :meta private:
        """
        return None

    def is_same_map(self, other: object) -> bool:
        """Return whether `other` is certain to be this map.

        :meta private:
        """
        return same_instance(self, other)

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


def _needed(h: Conjugacy, omega: Sample) -> Sample:
    """Return one sample for a whole batch, if `h` ignores it."""
    return omega[0] if h.deterministic and isinstance(omega, Samples) else omega


def _geometry(domain: Space | None, codomain: Space | None) -> tuple[Subtraction, Bounds | None]:
    """Return what differences need to know of a map between two spaces."""
    subtract = np.subtract if codomain is None else codomain.difference
    return subtract, None if domain is None else domain.bounds


def _pushed(
    formula: Callable[[Sample, Array], Array],
    omega: Sample,
    x: Array,
    frames: Array,
    domain: Space | None,
    codomain: Space | None,
) -> Array:
    """Return the derivative of a `formula` along `frames`, by differences."""
    if not frames.size:
        return frames
    if isinstance(omega, Samples):
        rows = zip(omega, x[:, None], frames[:, None], strict=True)
        return np.concatenate([_pushed(formula, *row, domain, codomain) for row in rows])
    values = functools.partial(formula, omega)
    return directional_differences(values, x, frames, *_geometry(domain, codomain))


class DerivedConjugacy(Conjugacy):
    """A conjugacy that is defined by the methods for runs, and so takes batches of ω too."""

    def forward(self, omega: Sample, x: ArrayLike) -> Array:
        """Return h(ω, x)."""
        return self._checked(self.for_runs().forward_rows, omega, x)

    def inverse(self, omega: Sample, y: ArrayLike) -> Array:
        """Return the x for which h(ω, x) = y."""
        return self._checked(self.for_runs().inverse_rows, omega, y, self.codomain)

    def jacobian(self, omega: Sample, x: ArrayLike) -> Array:
        """Return Dh(ω, x), shape (d, d) or (n, d, d)."""
        return self._checked(self.for_runs().jacobian_rows, omega, x)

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
        result = finite_image(self, formula(omega, states), states)
        return result[0] if single else result


class _Inverted(DerivedConjugacy):
    """The map h⁻¹."""

    def __init__(self, h: Conjugacy) -> None:
        self.h, self.deterministic = h, h.deterministic
        self.domain, self.codomain = h.codomain, h.domain

    def inverted(self) -> Conjugacy:
        return self.h

    def for_runs(self) -> Conjugacy:
        return _Inverted(self.h.for_runs())

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        return self.h.inverse_rows(omega, x)

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        return self.h.forward_rows(omega, y)

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return D(h⁻¹)(x) = Dh(h⁻¹(x))⁻¹."""
        return np.asarray(np.linalg.inv(self.h.jacobian_rows(omega, self.h.inverse_rows(omega, x))))

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self.h.pull_frames(omega, x, frames)

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self.h.push_frames(omega, y, frames)

    def on_noise_grid(self, step: float) -> Conjugacy:
        return _Inverted(self.h.on_noise_grid(step))

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        return self.h.traceable_formulas(inverted=not inverted)

    def is_same_map(self, other: object) -> bool:
        return isinstance(other, _Inverted) and self.h.is_same_map(other.h)

    def __repr__(self) -> str:
        return f"{self.h!r}.inverted()"


class _Composed(DerivedConjugacy):
    """The map h ∘ g."""

    def __init__(self, h: Conjugacy, g: Conjugacy) -> None:
        self.h, self.g, self.deterministic = h, g, h.deterministic and g.deterministic
        self.domain = g.domain or (None if g.codomain else h.domain)
        self.codomain = h.codomain or g.codomain

    def for_runs(self) -> Conjugacy:
        return _Composed(self.h.for_runs(), self.g.for_runs())

    def forward_rows(self, omega: Sample, x: Array) -> Array:
        return self.h.forward_rows(omega, self.g.forward_rows(omega, x))

    def inverse_rows(self, omega: Sample, y: Array) -> Array:
        return self.g.inverse_rows(omega, self.h.inverse_rows(omega, y))

    def jacobian_rows(self, omega: Sample, x: Array) -> Array:
        """Return D(h ∘ g)(x) = Dh(g(x)) Dg(x)."""
        between = self.g.forward_rows(omega, x)
        return self.h.jacobian_rows(omega, between) @ self.g.jacobian_rows(omega, x)

    def push_frames(self, omega: Sample, x: Array, frames: Array) -> Array:
        between = self.g.forward_rows(omega, x)
        return self.h.push_frames(omega, between, self.g.push_frames(omega, x, frames))

    def pull_frames(self, omega: Sample, y: Array, frames: Array) -> Array:
        between = self.h.inverse_rows(omega, y)
        return self.g.pull_frames(omega, between, self.h.pull_frames(omega, y, frames))

    def on_noise_grid(self, step: float) -> Conjugacy:
        return _Composed(self.h.on_noise_grid(step), self.g.on_noise_grid(step))

    def traceable_formulas(self, *, inverted: bool = False) -> list[MapFormula] | None:
        first, second = (each.traceable_formulas(inverted=inverted) for each in (self.g, self.h))
        if first is None or second is None:
            return None
        return second + first if inverted else first + second

    def is_same_map(self, other: object) -> bool:
        if not isinstance(other, _Composed):
            return False
        return self.h.is_same_map(other.h) and self.g.is_same_map(other.g)

    def __repr__(self) -> str:
        return f"({self.h!r} @ {self.g!r})"


class _CarriedAttractor(RandomAttractor):
    """The attractor ω ↦ h(ω, A(ω)) of the conjugated `cocycle`, where A is `inner`."""

    def __init__(self, h: Conjugacy, inner: RandomAttractor, cocycle: Cocycle) -> None:
        self.h, self.inner, self._cocycle = h, inner, cocycle

    @property
    def cocycle(self) -> Cocycle:
        return self._cocycle

    def __call__(self, omega: Sample) -> ArrayLike:
        found, space = self.inner(omega), self.cocycle.space
        points = as_states(self.inner.cocycle.space, found)[0]
        image = space.wrap(self.h.forward_rows(omega, points))
        return found.in_coordinates(image, space) if isinstance(found, PointSet) else image
