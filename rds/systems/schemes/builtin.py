"""The schemes of a fixed step that have a name and no options."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import numpy as np

from rds._support.checks import Array
from rds.systems.schemes.kicks import Split, ito_kick, milstein_kick
from rds.systems.schemes.scheme import Equation, Increment, Scheme
from rds.systems.stand_ins import held
from rds.systems.transforms.bridge import TINY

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
            return x + (sde.drift(x, h.t) + sde.drift(guess, end)) * half_dt + ito_kick(sde, x, h)
        first_half = sde.stratonovich_drift(x, h.t) * half_dt + sde.diffusion(x, h.t) @ half_dW
        guess = x + 2 * first_half
        f, g = sde.stratonovich_drift(guess, end), sde.diffusion(guess, end)
        return x + (first_half + g @ half_dW + f * half_dt)


class RungeKutta(Scheme):
    """The classical four stages for the drift, with the noise's kick in the last two.

    The kick is the flow of the noise alone from the step's midpoint. That agrees with Strang's
    splitting in all the terms of weak order 2, and evaluates the drift half as often.
    """

    name = "rk4"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = {"none": 4.0, "commutative": 1.0, "general": 0.5}
    weak_orders: ClassVar[_Orders] = {"none": 4.0, "commutative": 2.0, "general": 1.0}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        split, half = Split(sde, h), h.dt / 2
        first = split.drift(x, h.t)
        middle = x + first * half
        second = split.drift(middle, h.t + half)
        # Milstein's term belongs to the start, and the midpoint may be beyond a root's domain.
        kicked = x + split.kick(x if sde.rough else middle)
        third = split.drift(kicked + second * half, h.t + half)
        fourth = split.drift(kicked + third * h.dt, h.t + h.dt)
        # Only one operation waits for the last stage.
        return (kicked + (first + 2 * (second + third)) * (h.dt / 6)) + fourth * (h.dt / 6)


class Gragg(Scheme):
    """Gragg's midpoint rule in 2, 4, 6 and 8 parts, extrapolated to order 8. It takes no noise."""

    name = "rk8"
    orders: ClassVar[_Orders] = {"none": 8.0}
    weak_orders: ClassVar[_Orders] = orders

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        drift, counts = Split(sde, h).drift, (2, 4, 6, 8)
        first, total = drift(x, h.t), []
        for count in counts:
            # The weights are large, so they act on the small moves rather than on the states.
            length = h.dt / count
            before, move = np.zeros(x.shape), first * length
            for part in range(1, count):
                before, move = move, before + drift(x + move, h.t + part * length) * (2 * length)
            weight = math.prod(count**2 / (count**2 - n**2) for n in counts if n != count)
            total.append(weight * move)
        return x + sum(total)


class Gauss(Scheme):
    """Strang's splitting between the drift and the noise, each by Gauss and Legendre's two stages.

    It keeps every quadratic invariant of the equation to rounding, such as the length of a spin.
    """

    name = "gauss"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = RungeKutta.orders
    weak_orders: ClassVar[_Orders] = RungeKutta.weak_orders

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        split, half = Split(sde, h), h.dt / 2

        def along_drift(y: Array, t: float, length: float) -> Array:
            return _collocated(sde, lambda y, share: split.drift(y, t + share * length) * length, y)

        if not sde.terms.processes:
            return along_drift(x, h.t, h.dt)
        y = along_drift(x, h.t, half)
        if sde.rough or sde.terms.is_constant:
            y = y + split.kick(y)
        else:
            y = _collocated(sde, lambda y, _: split.noise(y), y)
        return along_drift(y, h.t + half, half)


#: The stages are iterated so often. The fewest settle tangent vectors where the state is at rest.
_FEWEST_ROUNDS, _MOST_ROUNDS = 10, 200
#: They have settled once they change by this share, or after the last round by this one.
_SETTLED, _NEARLY_SETTLED = 1e-14, 1e-10


def _collocated(sde: Equation, field: Callable[[Array, float], Array], x: Array) -> Array:
    """Return y(1) for y′ = field(y, s) and y(0) = x, by collocation at Gauss's two points."""
    offset, dim = math.sqrt(3) / 6, len(x)

    def improved(stages: Array) -> Array:
        early, late = field(stages[:dim], 0.5 - offset), field(stages[dim:], 0.5 + offset)
        first = x + 0.25 * early + (0.25 - offset) * late
        second = x + (0.25 + offset) * early + 0.25 * late
        return np.concatenate([first, second])

    def update(unknowns: Array) -> tuple[Sequence[object], object]:
        stages, (rounds, change) = unknowns[:-2], unknowns[-2:]
        following = improved(stages)
        new = np.sum(abs(following - stages)) / (np.sum(abs(following)) + TINY)
        return [*following, rounds + 1, held(new)], (rounds >= _FEWEST_ROUNDS) & ~(
            change > _SETTLED
        )

    found = sde.terms.iterate(update, [*x, *x, 0, 1], is_differentiated=True, most=_MOST_ROUNDS)
    end = x + math.sqrt(3) * (found[dim:-2] - found[:dim])
    return np.where(found[-1] < _NEARLY_SETTLED, end, math.nan)


class Milstein(Scheme):
    """Euler's step with the second-order noise term, which needs commutative noise."""

    name = "milstein"
    orders_beyond_wiener: ClassVar[_Orders] = SPLIT_ORDERS
    orders: ClassVar[_Orders] = {"commutative": 1.0}

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        if sde.terms.is_steep and sde.terms.is_stratonovich:
            return Euler().step(sde, x, h)
        return x + sde.drift(x, h.t) * h.dt + milstein_kick(sde, x, h)


def _drift_and_kick(
    sde: Equation, x: Array, h: Increment
) -> tuple[Callable[[Array, float], Array], Array]:
    """Return the drift and the noise's term of a first-order step: as a rule, Itô's.

    Itô's drift has the slope of the diffusion, if it is made from Stratonovich's. Where that may be
    infinite, the noise takes the trapezoid rule instead, which adds as much on average.
    """
    kick = sde.diffusion(x, h.t) @ h.dW
    if not (sde.terms.is_steep and sde.terms.is_stratonovich):
        return sde.drift, kick
    return sde.stratonovich_drift, (kick + sde.diffusion(x + kick, h.t) @ h.dW) / 2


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
        size = cast("float", np.linalg.norm(f, axis=0))
        return x + f * (h.dt / (1 + h.dt * size)) + kick


class ImplicitEuler(Scheme):
    """Euler's step with the drift taken at its end, for a stiff drift."""

    name = "implicit"
    damps_fast_modes = True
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
