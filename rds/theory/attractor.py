"""Random attractors: compact random sets that are invariant and attract from the past."""

import abc

from numpy.typing import ArrayLike

from rds.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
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
    def __call__(self, omega: Sample) -> ArrayLike:
        """Return A(ω), as a `Cloud` or an array of points of shape (n, d)."""


def points_at(attractor: RandomAttractor, omega: Sample) -> Array:
    """Return the points of A(ω), shape (n, d)."""
    return as_states(attractor.cocycle.space, attractor(omega), "The attractor's set")[0]
