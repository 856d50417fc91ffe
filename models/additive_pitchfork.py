"""The pitchfork with additive noise."""

import attrs
from numpy.typing import ArrayLike

import rds


@attrs.frozen
class AdditivePitchfork(rds.ItoSDE):
    r"""A double well in which noise synchronises all orbits.

    .. math:: dX = (aX - X^3)\,dt + \sigma\,dW

    Exactly: for σ ≠ 0 the attractor is one point, whatever a. The stationary density is
    proportional to exp((ax² − x⁴/2)/σ²), and the exponent is a − 3 E[X²], which is −1.6803949087
    at the defaults. From Crauel and Flandoli, *Additive noise destroys a pitchfork bifurcation*.
    """

    a: float = 1.0
    sigma: float = 1.0

    space = rds.Space("x")

    def drift(self, x: rds.Array) -> ArrayLike:
        return self.a * x - x**3

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [[self.sigma]]
