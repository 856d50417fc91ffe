"""The schemes that come with the library."""

import functools
from collections.abc import Callable, Mapping
from typing import ClassVar, cast

import numpy as np

from rds._support.checks import Array
from rds.systems.bridge import TINY
from rds.systems.schemes.equation import Equation, is_steep, is_stratonovich, row_squares
from rds.systems.schemes.scheme import Increment, Scheme

_Orders = Mapping[str, float]

#: What splitting off the other noise leaves of any scheme's order, in the worst case.
SPLIT_ORDERS = {"jump": 1.0, "stable": 1.0, "fractional": 0.5, "own": 0.5, "value": 1.0}


class Euler(Scheme):
    """The Euler–Maruyama scheme: x + f dt + g ΔW."""

    name = "euler"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = {"additive": 1.0, "general": 0.5}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        drift, kick = _drift_and_kick(sde, x, h)
        return x + drift(x, h.t) * h.dt + kick


class Heun(Scheme):
    """The trapezoid rule with an Euler predictor, applied to the Stratonovich form.

    Where that form fails, at a kink or a root of an Itô diffusion, it would bias every mean. The
    noise is then taken as in Milstein's scheme, and the trapezoid rule is kept for the drift.
    """

    name = "heun"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = {"none": 2.0, "commutative": 1.0, "general": 0.5}
    weak_orders: ClassVar[_Orders] = {"additive": 2.0, "general": 1.0}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        half_dt, half_dW = h.dt / 2, h.dW * 0.5
        end = h.t + h.dt
        if sde.rough:
            guess = Euler().step(sde, x, h)
            change = sde.drift(guess, end) - sde.drift(x, h.t)
            return _for_rough_noise(sde).step(sde, x, h) + change * half_dt
        first_half = sde.stratonovich_drift(x, h.t) * half_dt + sde.diffusion(x, h.t) @ half_dW
        guess = x + 2 * first_half
        f, g = sde.stratonovich_drift(guess, end), sde.diffusion(guess, end)
        return x + (first_half + g @ half_dW + f * half_dt)


class Milstein(Scheme):
    """Euler's step with the second-order noise term, which needs commutative noise."""

    name = "milstein"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = {"commutative": 1.0}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        def kick(y: Array) -> Array:
            return sde.diffusion(y, h.t) @ h.dW

        if is_steep(sde) and is_stratonovich(sde):
            return Euler().step(sde, x, h)
        bend = sde.derivative(kick, x, kick(x))
        if not is_steep(sde):
            return x + sde.stratonovich_drift(x, h.t) * h.dt + kick(x) + bend / 2
        # Within a step's reach of an infinite slope, the second-order term would throw the state
        # arbitrarily far. It is scaled down to the size of the noise, and keeps its mean of 0.
        correction = (sde.drift(x, h.t) - sde.stratonovich_drift(x, h.t)) * h.dt
        spread = np.sqrt(row_squares(sde.diffusion(x, h.t)) * h.dt)
        share = np.where(abs(correction) > spread, spread / np.maximum(abs(correction), TINY), 1.0)
        return Euler().step(sde, x, h) + share * (bend / 2 - correction)


def _drift_and_kick(
    sde: Equation, x: Array, h: Increment
) -> tuple[Callable[[Array, float], Array], Array]:
    """Return the drift and the noise's term of a first-order step: as a rule, Itô's.

    Itô's drift has the slope of the diffusion, if it is made from Stratonovich's. Where that may be
    infinite, the noise takes the trapezoid rule instead, which adds as much on average.
    """
    kick = sde.diffusion(x, h.t) @ h.dW
    if not (is_steep(sde) and is_stratonovich(sde)):
        return sde.drift, kick
    return sde.stratonovich_drift, (kick + sde.diffusion(x + kick, h.t) @ h.dW) / 2


def _for_rough_noise(sde: Equation) -> Milstein | Euler:
    """Return Milstein's scheme, unless its term cannot be had or cannot be tamed."""
    is_unbounded = is_steep(sde) and sde.noise == "general"
    return Milstein() if sde.convertible and not is_unbounded else Euler()


def ito_kick(sde: Equation, x: Array, h: Increment) -> Array:
    """Return what the noise adds in a step of Milstein's scheme, or of Euler's if need be."""
    end = _for_rough_noise(sde).step(sde, x, h)
    return end - x - sde.drift(x, h.t) * h.dt


class TamedEuler(Scheme):
    """Euler's step with the drift divided by 1 + dt‖f‖, for a drift that grows superlinearly.

    From Hutzenthaler, Jentzen and Kloeden. The diffusion must still grow at most linearly.
    """

    name = "tamed"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = Euler.orders

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        drift, kick = _drift_and_kick(sde, x, h)
        f = drift(x, h.t)
        size = cast("float", np.linalg.norm(f))
        return x + f * (h.dt / (1 + h.dt * size)) + kick


class ImplicitEuler(Scheme):
    """Euler's step with the drift taken at its end, for a stiff drift."""

    name = "implicit"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = Euler.orders

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        drift, kick = _drift_and_kick(sde, x, h)
        kicked = x + kick
        return sde.solve(lambda y: y - kicked - drift(y, h.t + h.dt) * h.dt, kicked)


class Taylor(Scheme):
    """The Itô–Taylor scheme of strong order 1.5, for additive noise and a smooth drift."""

    name = "taylor"
    orders: ClassVar[_Orders] = {"none": 2.0, "additive": 1.5}
    weak_orders: ClassVar[_Orders] = {"additive": 2.0}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        f, g, half_square = sde.drift(x, h.t), sde.diffusion(x, h.t), h.dt * h.dt / 2

        def slope(y: Array, v: Array) -> Array:
            return sde.derivative(lambda z: sde.drift(z, h.t), y, v)

        ageing = sde.derivative(lambda t: sde.drift(x, t), h.t, half_square)
        ageing += sde.derivative(lambda t: sde.diffusion(x, t), h.t, 1) @ (h.dW * h.dt - h.dZ)
        curvature = sum(sde.derivative(functools.partial(slope, v=v), x, v) for v in g.T)
        corrections = slope(x, f * half_square + g @ h.dZ) + curvature * (half_square / 2) + ageing
        return x + (f * h.dt + g @ h.dW + corrections)


SCHEMES: dict[str, Scheme] = {
    kind.name: kind() for kind in (Euler, Milstein, Heun, TamedEuler, ImplicitEuler, Taylor)
}
