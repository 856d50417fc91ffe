"""The Ornstein–Uhlenbeck process."""

from typing import Any

import attrs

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

    def drift(self, x: Any) -> Any:
        return -self.a * x

    def diffusion(self, x: Any) -> Any:
        return [[self.sigma]]
