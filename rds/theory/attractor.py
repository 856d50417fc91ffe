"""Random attractors: compact random sets that are invariant and attract from the past."""

import abc
import copy
from typing import Self

from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.space import as_states


class RandomAttractor(abc.ABC):
    """The abstract class of random attractors: the sets on which a system settles.

    Under noise the attractor is not one fixed set, but a compact set A(ω) for each sample ω of the
    noise. It has two properties:

    - It is invariant, which means that it moves with the noise: φ(t, ω, A(ω)) = A(θₜω).
    - It attracts from the past: a bounded set B that was released a time t ago is now at φ(t, θ₋ₜω,
      B), and this approaches A(ω) as t grows.

    `PullbackAttractor` and `BoxAttractor` compute it for any cocycle. Subclass this class if you
    have a formula or a method of your own. A subclass must define `cocycle`, for which a class
    attribute will do, and ``__call__``.

    See Also
    --------
    rds.PullbackAttractor : Approximates the attractor by a cloud of points.
    rds.BoxAttractor : Covers the attractor with boxes.
    rds.invariance_defect : Measures how far a set is from being invariant.
    rds.testing.check_attractor : Tests both properties.

    References
    ----------
    L. Arnold, *Random Dynamical Systems*.

    Examples
    --------
    The attractor of dX = −X dt + dW is the one point z(ω). A pullback from far away finds it:

    >>> import rds
    >>> class Point(rds.RandomAttractor):
    ...     cocycle = rds.models.OrnsteinUhlenbeck().discretize(0.001)
    ...
    ...     def __call__(self, omega):
    ...         return [rds.StationaryOU(step=0.001)(omega)]
    >>> attractor = Point()
    >>> omega = attractor.cocycle.base.sample(1)
    >>> arrived = attractor.cocycle.pullback(20, omega, [[-50], [50]])
    >>> bool(rds.semidistance(arrived, attractor(omega)) < 1e-4)
    True
    """

    @property
    @abc.abstractmethod
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""

    @abc.abstractmethod
    def __call__(self, omega: Sample) -> ArrayLike:
        """Return A(ω), the attractor at time 0 under one sample of the noise.

        Parameters
        ----------
        omega
            One sample of the noise, as from ``cocycle.base.sample(seed)``.

        Returns
        -------
        Cloud or array
            Points that stand for the set, of shape (n, d).
        """

    def of_cocycle(self, phi: Cocycle) -> Self:
        """Return the same for the cocycle of one member, if its own is that of a family.

        :meta private:
        """
        member = copy.copy(self)
        vars(member).update({name: phi for name, own in vars(self).items() if own is self.cocycle})
        if member.cocycle is not phi:
            raise TypeError(
                f"{type(self).__name__} does not keep the cocycle of its family as an attribute. "
                "Make an attractor for each member, family[i]."
            )
        return member


def cocycle_of(attractor: object) -> Cocycle:
    """Return the cocycle of an attractor, and refuse anything else."""
    if not isinstance(attractor, RandomAttractor):
        raise TypeError(
            f"Expected an attractor, not {attractor!r:.80}. For that of a cocycle, pass "
            "rds.PullbackAttractor(phi, box)."
        )
    return attractor.cocycle


def points_at(attractor: RandomAttractor, omega: Sample) -> Array:
    """Return the points of A(ω), shape (n, d)."""
    return as_states(attractor.cocycle.space, attractor(omega), "The attractor's set")[0]
