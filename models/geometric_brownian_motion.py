"""Geometric Brownian motion."""

from typing import Any

import attrs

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

    def drift(self, x: Any) -> Any:
        return self.a * x

    def diffusion(self, x: Any) -> Any:
        return [self.sigma * x]
