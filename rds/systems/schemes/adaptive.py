"""The scheme that follows the drift through each step in sub-steps of its own choosing."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, cast

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.compiler.tracing.values import Values
from rds.errors import TraceError
from rds.systems.schemes.builtin import SPLIT_ORDERS, RungeKutta
from rds.systems.schemes.kicks import Split
from rds.systems.schemes.rosenbrock import Rosenbrock
from rds.systems.schemes.scheme import Equation, Increment, Scheme
from rds.systems.stand_ins import held, is_nowhere
from rds.systems.transforms.bridge import TINY
from rds.systems.transforms.events.findings import generic_direction

#: A step fails after so many attempts at a sub-step.
MOST_SUBSTEPS = 100_000
#: Rounding leaves no room for a smaller `rtol`.
_LEAST_RTOL = 1e-13
#: A sub-step aims at this share of the longest that would do, and changes by at most these factors.
_SAFETY, _SHRINKING, _GROWTH = 0.9, 0.1, 6.0
#: The estimated error of a small displacement may be so many times `rtol`, which is far above the
#: true one. For what is left of a fast mode it is the true one, and so counts so many times.
_DISPLACEMENT_ERROR, _LEFT_OVER = 100, 20
#: The sub-step that meets a guard may go this share of its length beyond it.
_OVERSHOOT = 1e-3
#: The tolerances follow a change of the step by up to this factor.
_FOLLOWED = 2.0


@attrs.frozen
class Adaptive(Scheme):
    """The scheme that follows the drift through each step in as many sub-steps as it needs.

    Use it for a stiff drift, a fast upstroke, a start far away or large jumps. The step itself
    stays fixed, and is a function of the state and the noise alone, so the cocycle law is exact.
    The name ``"adaptive"`` stands for this scheme with its default tolerances.

    Without noise, the step only says at which times the state can be read. With noise it must
    still resolve what the noise does, since that acts once in each step.

    Parameters
    ----------
    rtol, atol
        The error that a sub-step may make in a coordinate x is ``atol + rtol * abs(x)``. `atol`
        counts for no more than `rtol` times the largest coordinate, so a state that is tiny as a
        whole keeps its digits.

    Raises
    ------
    ValueError
        Unless `atol` is positive, and `rtol` between 1e-13 and 0.1.

    See Also
    --------
    rds.Scheme : The base class of schemes.
    rds.LinearlyImplicit : For a stiff field or network, which is too large for this scheme.

    Notes
    -----
    The state flows along the drift for half the step, is kicked by the noise, and flows for the
    other half. The sub-steps are those of RODAS, an L-stable Rosenbrock method of order 4, with the
    exact Jacobian. Their length also keeps a small displacement accurate, so that tangent vectors
    are right where the state is at rest. They stop at the guard of a reset, and go on from there.

    In a cocycle from `with_step`, the tolerances change as the error of the step itself would, for
    steps from half to twice the first. So a comparison of steps shows the error of the sub-steps.

    A step that needs over 100,000 sub-steps ends the run with a `DivergenceError`. That happens if
    the solution blows up, or slides along a jump of the drift.

    References
    ----------
    Hairer and Wanner, *Solving Ordinary Differential Equations II* (1996).

    Examples
    --------
    Van der Pol's oscillator creeps for some 800 units of time, and then jumps within 0.01:

    >>> import rds
    >>> class VanDerPol(rds.ItoSDE):
    ...     space = rds.Space("x", "v")
    ...
    ...     def drift(self, x):
    ...         return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]
    >>> phi = VanDerPol().discretize(10, rds.Adaptive(rtol=1e-6, atol=1e-9))
    >>> print(phi(3000, phi.base.sample(), [2, 0])[0].round(3))
    -1.511
    """

    rtol: float = 1e-6
    atol: float = 1e-9
    #: The step for which the tolerances are meant, once the scheme is applied.
    _own_step: float | None = attrs.field(default=None, repr=False, init=False)

    name = "adaptive"
    damps_fast_modes = True
    orders: ClassVar[Mapping[str, float]] = RungeKutta.orders
    weak_orders: ClassVar[Mapping[str, float]] = {"commutative": 2.0, "general": 1.0}
    orders_beyond_wiener: ClassVar[Mapping[str, float]] = SPLIT_ORDERS

    def __attrs_post_init__(self) -> None:
        checks.positive("atol", self.atol)
        if not _LEAST_RTOL <= checks.real("rtol", self.rtol) <= 0.1:
            raise ValueError(f"rtol={self.rtol} must be between {_LEAST_RTOL} and 0.1. Try 1e-6.")

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        """Return the state one step after `x`."""
        if not sde.terms.can_iterate:
            raise TraceError(
                "The scheme 'adaptive' needs the whole Jacobian, so it is for small models alone. "
                "For a stiff field or network, use the scheme rds.LinearlyImplicit(linear_part)."
            )
        change = 1.0 if self._own_step is None else held(h.dt) / self._own_step
        slack = np.minimum(np.maximum(change, 1 / _FOLLOWED), _FOLLOWED)
        slack = slack**2 if sde.terms.processes else slack**4
        flow = _Flow(Split(sde, h), slack * self.rtol, slack * self.atol)
        displacement = held(self.atol + self.rtol * abs(x)) * generic_direction(len(x))
        before_kick = 1.0 if sde.terms.processes else 0.0
        first = _Progress(x, displacement, 0.0, math.inf, before_kick, 0.0, 0.0)

        def update(unknowns: Array) -> tuple[Sequence[object], object]:
            now = _Progress.of(unknowns)
            is_over = now.has_ended + now.at_guard > 0.5
            goes_on = ~is_over & (now.length > 0) & (np.sum(abs(now.y)) < math.inf)
            if is_nowhere(goes_on):
                return (), np.True_
            return flow.attempt(now, displacement).flat(), ~goes_on

        last = _Progress.of(
            sde.terms.iterate(update, first.flat(), is_differentiated=True, most=MOST_SUBSTEPS)
        )
        end = np.where(last.has_ended > 0.5, last.y, math.nan)
        if sde.guards is None:
            return end
        return np.where(last.at_guard > 0.5, flow.through_guard(x, last), end)


def applied_at(scheme: Adaptive, step: float) -> Adaptive:
    """Return a copy of the `scheme` whose tolerances are meant for this `step`."""
    applied = copy.copy(scheme)
    object.__setattr__(applied, "_own_step", step)
    return applied


class _Progress(NamedTuple):
    """How far a step has come: to `y`, in the time `elapsed`. The last three are 0 or 1.

    `length` is that of the next sub-step, or of the one that met a guard.
    """

    y: Array
    displacement: Array
    elapsed: Values
    length: Values
    before_kick: Values
    has_ended: Values
    at_guard: Values

    @classmethod
    def of(cls, unknowns: Array) -> Self:
        dim = (len(unknowns) - len(cls._fields[2:])) // 2
        return cls(unknowns[:dim], unknowns[dim : 2 * dim], *unknowns[2 * dim :])

    def flat(self) -> list[Values]:
        return [*self.y, *self.displacement, *self[2:]]


class _Flow(NamedTuple):
    """The motion within one step. Derivatives take the lengths of its sub-steps as given."""

    split: Split
    rtol: Values
    atol: Values

    def attempt(self, now: _Progress, first_displacement: Array) -> _Progress:
        """Try the next sub-step."""
        sde, h = self.split
        t = h.t + now.elapsed
        left = np.where(now.before_kick > 0.5, h.dt / 2, h.dt) - now.elapsed
        is_last = now.length >= held(left)
        length = np.where(is_last, left, now.length)
        is_final = is_last & (now.before_kick < 0.5)
        y, displacement, excess = self._substep(now, length, is_final, first_displacement)
        is_good = excess <= 1
        factor = np.where(excess < math.inf, _SAFETY / np.sqrt(np.sqrt(excess + TINY)), 0)
        following = length * np.minimum(np.maximum(factor, _SHRINKING), _GROWTH)
        # A short remainder says nothing against a longer sub-step.
        following = np.where(is_good & is_last, np.maximum(following, now.length), following)
        is_kicked = is_last & (now.before_kick > 0.5)
        kicked, at_guard = y + self.split.kick(y), np.False_
        if sde.guards is not None:
            before, after = sde.guards(now.y, t), sde.guards(y, t + length)
            crosses = (before < 0) & (after > 0)
            overshoot = np.max(np.where(crosses, after / (after - before), 0))
            is_close = (overshoot <= _OVERSHOOT) | (self._excess(y - now.y, now.y, y) <= 1)
            aimed = length * np.maximum(1 - overshoot, _OVERSHOOT**2) * (1 + _OVERSHOOT / 2)
            following = np.where(is_good & ~is_close, aimed, following)
            is_good, is_kicked = is_good & is_close, is_kicked & ~np.any(crosses)
            is_thrown = is_kicked & np.any((after < 0) & (sde.guards(kicked, t + length) > 0))
            at_guard = is_good & (np.any(crosses) | is_thrown)
            following = np.where(at_guard, np.where(is_thrown, 0, length), following)
        return _Progress(
            np.where(is_good, np.where(is_kicked, kicked, y), now.y),
            held(np.where(is_good, displacement, now.displacement)),
            now.elapsed + np.where(is_good, length, 0),
            held(following),
            np.where(is_good & is_kicked, 0.0, now.before_kick),
            np.where(is_good & is_final, 1.0, 0.0),
            np.where(at_guard, 1.0, 0.0),
        )

    def _substep(
        self, now: _Progress, length: Values, is_final: Values, first_displacement: Array
    ) -> tuple[Array, Array, Values]:
        """Return the state and the displacement after it, and its error over what is allowed."""
        sde, drift, y, t = self.split.sde, self.split.drift, now.y, self.split.h.t + now.elapsed
        slopes = [sde.derivative(lambda z: drift(z, t), y, axis) for axis in np.eye(len(y))]
        jacobian = np.stack(slopes, axis=1)
        method = Rosenbrock.of(jacobian, length)
        moved, error = method.step(drift, y, t, sde.derivative(lambda s: drift(y, s), t, 1.0))
        displaced, slip = method.step(lambda v, _: jacobian @ v, now.displacement, t, 0.0)
        # A mode that later sub-steps will wipe out need not be followed.
        slow = method.solve(method.solve(slip))
        slip = slow + np.where(is_final, _LEFT_OVER * (slip - slow), 0)
        sizes = np.maximum(first_displacement, np.maximum(abs(now.displacement), abs(displaced)))
        of_displacement = np.max(abs(slip) / sizes) / (_DISPLACEMENT_ERROR * self.rtol)
        excess = self._excess(error, y, moved) + of_displacement
        return moved, displaced, held(np.where(method.outruns_growth, math.inf, excess))

    def _excess(self, error: Array, before: Array, after: Array) -> Values:
        """Return an `error` in units of what is allowed between two states. NaN stays."""
        allowed = self.rtol * np.maximum(abs(before), abs(after))
        least = np.minimum(self.atol, np.max(allowed)) + TINY
        return np.sqrt(np.sum((error / (allowed + least)) ** 2))

    def through_guard(self, x: Array, last: _Progress) -> Array:
        """Return the end of the chord from `x` that meets a guard where and when the flow did."""
        (sde, h), y = self.split, last.y
        guards, t = sde.guards, h.t + last.elapsed
        assert guards is not None
        f, excess = self.split.drift(y, t), guards(y, t)
        rise = sde.derivative(lambda z: guards(z, t), y, f)
        rise = rise + sde.derivative(lambda s: guards(y, s), t, 1.0)
        # One step of Newton's method goes back to the guard, and carries the derivative of that.
        is_crossed = (excess > 0) & (excess < 2 * rise * last.length)
        back = np.max(np.where(is_crossed, excess / rise, 0))
        kick = self.split.kick(x)
        by_drift = y - f * back - x - np.where(last.before_kick > 0.5, 0, kick)
        return cast("Array", x + kick + by_drift * (h.dt / np.maximum(last.elapsed - back, TINY)))
