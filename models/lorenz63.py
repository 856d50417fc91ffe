"""Lorenz's convection model with multiplicative noise."""

import attrs
from numpy.typing import ArrayLike

import rds


@attrs.frozen
class Lorenz63(rds.StratonovichSDE):
    r"""Lorenz's three equations, all multiplied by one noise, in Stratonovich's sense.

    .. math::

        dx &= s(y - x)\,dt + \sigma x \circ dW \\
        dy &= (rx - y - xz)\,dt + \sigma y \circ dW \\
        dz &= (xy - bz)\,dt + \sigma z \circ dW

    Exactly: the exponents sum to −(s + 1 + b). By Monte Carlo they are 0.906, 0 and −14.572 at
    σ = 0, and 0.71, −0.94 and −13.43 at σ = 0.5.

    Read in Itô's sense, the same equations are another system: its exponents sum to 3σ²/2 less,
    and are 0.69, −0.96 and −13.77 at σ = 0.5. After Chekroun, Simonnet and Ghil, *Stochastic
    climate dynamics: random attractors and time-dependent invariant measures*, whose noise may be
    meant in that sense.
    """

    s: float = 10.0
    r: float = 28.0
    b: float = 8 / 3
    sigma: float = 0.5

    space = rds.Space("x", "y", "z")
    box = rds.Box([-25, -30, 0], [25, 30, 55])

    def drift(self, state: rds.Array) -> ArrayLike:
        x, y, z = state
        return [self.s * (y - x), x * (self.r - z) - y, x * y - self.b * z]

    def diffusion(self, state: rds.Array) -> ArrayLike:
        return self.sigma * state[:, None]
