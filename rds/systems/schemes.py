"""The schemes that come with the library."""

from collections.abc import Mapping
from typing import Any, ClassVar

from rds.systems.equation import Equation
from rds.systems.scheme import Increment, Scheme

_Orders = Mapping[str, float]


class Euler(Scheme):
    """The Euler–Maruyama scheme: x + f dt + g ΔW."""

    name = "euler"
    orders: ClassVar[_Orders] = {"additive": 1.0, "general": 0.5}

    def step(self, sde: Equation, x: Any, h: Increment) -> Any:
        return x + sde.drift(x, h.t) * h.dt + sde.diffusion(x, h.t) @ h.dW


class Heun(Scheme):
    """The trapezoid rule with an Euler predictor, applied to the Stratonovich form."""

    name = "heun"
    orders: ClassVar[_Orders] = {"none": 2.0, "commutative": 1.0, "general": 0.5}
    weak_orders: ClassVar[_Orders] = {"additive": 2.0, "general": 1.0}

    def step(self, sde: Equation, x: Any, h: Increment) -> Any:
        dt, dW, end = h.dt / 2, h.dW / 2, h.t + h.dt
        half = sde.stratonovich_drift(x, h.t) * dt + sde.diffusion(x, h.t) @ dW
        guess = x + 2 * half
        return x + (half + sde.diffusion(guess, end) @ dW + sde.stratonovich_drift(guess, end) * dt)


SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Euler(), Heun())}
