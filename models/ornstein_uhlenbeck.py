"""The Ornstein–Uhlenbeck process."""

import attrs
from numpy.typing import ArrayLike

import rds


@attrs.frozen
class OrnsteinUhlenbeck(rds.ItoSDE):
    r"""Linear relaxation with additive noise.

    .. math:: dX = -aX\,dt + \sigma\,dW

    Exactly: the exponent is −a, the stationary variance is σ²/(2a), and the attractor is the one
    point σz(ω), where z is ``rds.StationaryOU(alpha=a)``. From Uhlenbeck and Ornstein, *On the
    theory of the Brownian motion*.
    """

    a: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))
    sigma: float = 1.0

    space = rds.Space("x")

    def drift(self, x: rds.Array) -> ArrayLike:
        return -self.a * x

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [[self.sigma]]
