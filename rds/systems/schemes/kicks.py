"""What the noise alone does to a state in one step."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.values import Values
from rds.systems.schemes.scheme import Equation, Increment, row_squares
from rds.systems.transforms.bridge import TINY


class Split(NamedTuple):
    """An equation over the step `h`, taken apart into a drift and a kick.

    They are those of Stratonovich's form, unless the equation is `rough`.
    """

    sde: Equation
    h: Increment

    def drift(self, x: Array, t: float) -> Array:
        """Return the drift that goes with the kick."""
        return (self.sde.drift if self.sde.rough else self.sde.stratonovich_drift)(x, t)

    def noise(self, x: Array) -> Array:
        """Return the field g ΔW, at the middle of the step."""
        return self.sde.diffusion(x, self.h.t + self.h.dt / 2) @ self.h.dW

    def kick(self, x: Array) -> Array:
        """Return how far the noise moves `x`."""
        if self.sde.rough:
            return ito_kick(self.sde, x, self.h)
        return self.noise(x) if self.sde.terms.is_constant else runge_kutta(self.noise, x, 1)


def runge_kutta(field: Callable[[Array], Array], x: Array, length: Values) -> Array:
    """Return how far `x` flows along a `field` in a time of that `length`, by four stages."""
    first = field(x)
    second = field(x + first * (length / 2))
    third = field(x + second * (length / 2))
    fourth = field(x + third * length)
    return cast("Array", (first + 2 * (second + third) + fourth) * (length / 6))


def ito_kick(sde: Equation, x: Array, h: Increment) -> Array:
    """Return Milstein's kick, or Euler's if that cannot be had or cannot be tamed."""
    if not sde.convertible or (sde.terms.is_steep and sde.noise == "general"):
        return sde.diffusion(x, h.t) @ h.dW
    return milstein_kick(sde, x, h)


def milstein_kick(sde: Equation, x: Array, h: Increment) -> Array:
    """Return what Milstein's scheme adds to Itô's drift. Its mean is 0."""

    def kick(y: Array) -> Array:
        return sde.diffusion(y, h.t) @ h.dW

    correction = sde.terms.correction(x, h.t, sde.confine) * h.dt
    second_order = sde.derivative(kick, x, kick(x)) / 2 - correction
    if not sde.terms.is_steep:
        return kick(x) + second_order
    # Within a step's reach of an infinite slope, the second-order term would throw the state
    # arbitrarily far. It is scaled down to the size of the noise.
    spread = np.sqrt(row_squares(sde.diffusion(x, h.t)) * h.dt)
    share = np.where(abs(correction) > spread, spread / np.maximum(abs(correction), TINY), 1.0)
    return kick(x) + share * second_order
