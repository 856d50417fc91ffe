"""Random attractors: compact random sets that are invariant and attract from the past."""

import abc
from typing import Any

from rds.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import Conjugacy
from rds.theory.noise import Sample
from rds.theory.sets import image_of
from rds.theory.space import as_states


class RandomAttractor(abc.ABC):
    """A random set with φ(t, ω, A(ω)) = A(θₜω), to which φ(t, θ₋ₜω, B) converges for bounded B.

    A subclass gives `cocycle` and ``__call__``.
    """

    @property
    @abc.abstractmethod
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""

    @abc.abstractmethod
    def __call__(self, omega: Sample) -> Any:
        """Return A(ω), as a `Cloud` or an array of points of shape (n, d)."""


def points_at(attractor: RandomAttractor, omega: Sample) -> Array:
    """Return the points of A(ω), shape (n, d)."""
    return as_states(attractor.cocycle.space, attractor(omega), "The attractor's set")[0]


class CarriedAttractor(RandomAttractor):
    """The attractor ω ↦ h(ω, A(ω)) of a conjugated cocycle."""

    def __init__(self, conjugacy: Conjugacy, inner: RandomAttractor) -> None:
        self.conjugacy, self.inner = conjugacy, inner
        self._cocycle = conjugacy.conjugate(inner.cocycle)

    @property
    def cocycle(self) -> Cocycle:
        return self._cocycle

    def __call__(self, omega: Sample) -> Any:
        found, space = self.inner(omega), self.cocycle.space
        points = as_states(self.inner.cocycle.space, found)[0]
        image = space.wrap(self.conjugacy._apply("forward", omega, points))
        return image_of(found, image, space)
