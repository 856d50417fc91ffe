"""Geometric Brownian motion."""

import attrs
from numpy.typing import ArrayLike

import rds


@attrs.frozen
class GeometricBrownianMotion(rds.StratonovichSDE):
    r"""Linear growth at a noisy rate.

    .. math:: dX = aX\,dt + \sigma X \circ dW

    Exactly: X(t) = X(0) exp(at + σW(t)), the exponent is a, and the moment exponent is
    Λ(p) = pa + p²σ²/2. See Arnold, *Random Dynamical Systems*.
    """

    a: float = -0.5
    sigma: float = 0.5

    space = rds.Space("x")

    def drift(self, x: rds.Array) -> ArrayLike:
        return self.a * x

    def diffusion(self, x: rds.Array) -> ArrayLike:
        return [self.sigma * x]
