"""The verdict on a tangent map: does it tell how nearby states really move?

A guard against 0/0, cancellation and a jump each give a wrong exponent with a perfect error bar.
At states that a run has visited, `quotients` compares the tangent map with difference quotients,
and `jumps` looks for jumps that the tangent map leaves out, or on which the orbits stay. A result
that is found to be wrong is refused. A flaw that may do no harm earns a warning.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.derivative.jumps import (
    SMOOTH,
    Contacts,
    find_crossings,
    held_at_switches,
    irregular_resets,
    is_steep,
    may_be_steep,
    may_slide,
    points_at_jump,
    rates_at_a_finer_step,
    sliding_state,
)
from rds.diagnostics.derivative.quotients import Fault, find_fault, may_have_fault
from rds.diagnostics.trials import trial
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import Visit, by_member, mean_and_error, significant
from rds.estimation.series import Series, screened
from rds.estimation.watching import path_kinds
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.run import Run
from rds.theory.traits import NO_JUMPS

#: An exponent that a finer step changes by less than this share has the step's ordinary bias.
_GROSS = 1 / 4
#: A replay has at least so many steps, however soon paths leave their region.
_FEWEST_REPLAYED_STEPS = 32
_NO_DERIVATIVE = "no derivative through a reset"
_SERIES = (
    "Near that point use a series that has the right slope, as in "
    "np.where(abs(x) < 1e-4, 1 - x/2, x/np.expm1(x))"
)
_ABSORBS = "An absorbing wall is a jump too. To condition on not reaching it, pass `inside`."
_SLOPES = (
    "The tangent map sees only the slopes on either side, and leaves out what the jump "
    "does to nearby orbits."
)
_BY_DIFFERENCES = (
    'Differences, which backend="python" uses, cannot see it. A compiled back end differentiates '
    "through the jumps of a drift."
)
_ADVICE = {
    Fault.GUARD: (
        "The orbit sits on a guard against 0/0, such as np.where(x != 0, f(x)/x, 0), whose slope "
        f"is not that of the function around it. {_SERIES}."
    ),
    Fault.CANCELLATION: (
        "Cancellation has taken the derivative's digits, as it does where a formula nears 0/0. "
        f"{_SERIES}, or rewrite the formula without the difference."
    ),
    Fault.JUMP: f"The orbit sits on a jump. {_SLOPES} {SMOOTH}",
    Fault.LINEARIZE: (
        "`linearize` is not the derivative of `evolve`. Entry [n, i, j] must be that of output i "
        "by input j, over the whole time t. Correct it, or remove it to use differences."
    ),
    Fault.DIFFERENCES: (
        "The default differences are too coarse for the scale on which this cocycle varies. "
        "Define `linearize`, or choose units in which that scale is about 1."
    ),
}


class Flaw(NamedTuple):
    """A `doubt` about a tangent map, and whether the growth rates are known to be wrong."""

    doubt: Doubt
    is_wrong: bool


def _may_be_flawed(found: Average, series: Series[object]) -> Truths | bool:
    """Return for each member of a cohort whether the first stages of `_Checks` find anything."""
    run, visits, members = series.run, series.visits, series.paths.members
    phi = cast("Cocycle", run.cocycle)
    if not run.state.frames.size or (traits := phi.step_traits).is_polynomial:
        return False
    if traits.can_jump or traits.events or traits.jumps != NO_JUMPS:
        return True
    errors = by_member(np.where(np.isfinite(found.error), found.error, np.inf), members)
    allowed = np.nan_to_num(errors.min(axis=1), posinf=0)
    with trial():
        suspects = may_have_fault(phi, run, visits, allowed)
        if phi.step is not None:
            suspects |= may_slide(phi, run, visits, members)
            suspects |= may_be_steep(phi, run, visits, allowed)
        return suspects
    return True


@screened(_may_be_flawed)
def wrong_derivative(found: Average, series: Series[object]) -> list[Doubt]:
    """Refuse an average over tangent vectors whose derivative is wrong, or say why it may be."""
    if not series.run.state.frames.size:
        return []
    return derivative_doubts(series.run, series.visits, found.error)


def derivative_inside(found: Average, series: Series[object]) -> list[Doubt]:
    """Refuse tangent vectors whose derivative is wrong in the region, or say why it may be."""
    if not (run := series.run).state.frames.size:
        return []
    # The visits are put so close in time that a replay from the first is mostly inside.
    unit = series.paths.phi.dt or series.step or 1.0
    lifetime = series.size / max(float(found.value[-1]) * series.size, 1)
    spacing = math.ceil(max(lifetime / unit, _FEWEST_REPLAYED_STEPS) / len(series.visits)) * unit
    visits = [Visit(spacing * (i + 1), visit.states) for i, visit in enumerate(series.visits)]
    flaws = _find_flaws(run, visits, found.error[series.estimator.wanted(len(found.value))])
    others = [flaw for flaw in flaws if flaw.doubt.cause != Fault.JUMP.value]
    if len(others) == len(flaws):
        return _verdict(flaws)
    # An absorbing wall is a jump too, but not on any path that stays.
    with trial():
        if find_crossings(series.paths.phi, run, visits, 0.0) is None:
            flaws = others
    return _verdict(flaws)


def derivative_doubts(run: Run, visits: Sequence[Visit], error: Array | float) -> list[Doubt]:
    """Refuse growth rates from the tangent map of `run` that are off by over `error`.

    Return the reasons why they may be. The run is left as it is.
    """
    return _verdict(_find_flaws(run, visits, error))


def check_annihilation(phi: Cocycle) -> None:
    """Refuse an exponent of −∞ that comes from a reset with no derivative, however rare that is."""
    if (reason := phi.step_traits.why_no_derivative()) is not None and phi.space.walls is None:
        _verdict([Flaw(Doubt(_NO_DERIVATIVE, reason), is_wrong=True)])


def _verdict(flaws: Sequence[Flaw]) -> list[Doubt]:
    """Refuse a result that one of the `flaws` makes wrong, or else return their doubts."""
    for doubt, is_wrong in flaws:
        if is_wrong:
            raise ValueError(f"Growth rates cannot be computed on these orbits. {doubt.message}")
    return [Doubt(cause, f"The result may be wrong. {message}") for (cause, message), _ in flaws]


def _find_flaws(run: Run, visits: Sequence[Visit], error: Array | float) -> list[Flaw]:
    """Return what may put growth rates from the tangent map of `run` off by over `error`."""
    # A polynomial has no guard, no 0/0, and no layer that a step could leap over.
    if run.cocycle.step_traits.is_polynomial:
        return []
    known = np.asarray(error)[np.isfinite(error)]
    allowed = float(known.min()) if known.size else 0.0
    checks, flaws = _Checks(cast("Cocycle", run.cocycle), run, visits, allowed), []
    for check in checks.resets, checks.slopes, checks.jumps:
        with trial():
            flaws += check()
    return flaws


class _Checks(NamedTuple):
    """The searches for flaws that change growth rates by more than is `allowed`."""

    phi: Cocycle
    run: Run
    visits: Sequence[Visit]
    allowed: float

    def resets(self) -> list[Flaw]:
        return self._of_contacts(_NO_DERIVATIVE, irregular_resets(self.phi, self.run, self.visits))

    def slopes(self) -> list[Flaw]:
        phi, run, visits, allowed = self
        if (found := find_fault(phi.without_saltation(), run, visits, allowed)) is None:
            return []
        message = (
            f"At the state {_shown(found.state)} the tangent map disagrees with the motion of "
            f"nearby states. {_ADVICE[found.fault]}"
        )
        if found.fault is Fault.DIFFERENCES:
            # Differences are never exact, so only a gross gap rules them out.
            is_wrong = find_fault(phi.without_saltation(), run, visits, np.inf) is not None
        else:
            is_wrong = found.fault is not Fault.JUMP or points_at_jump(phi, run, visits)
        return [Flaw(Doubt(found.fault.value, message), is_wrong)]

    def jumps(self) -> list[Flaw]:
        if self.phi.step_traits.jumps.order is not None:
            held = held_at_switches(self.phi, self.run, self.visits)
            return self._of_contacts(Fault.JUMP.value, held)
        return self._crossed_jump() or self._sliding() or self._steep_layer()

    def _of_contacts(self, cause: str, contacts: Contacts | None) -> list[Flaw]:
        if contacts is None:
            return []
        # Each contact changes the logarithm of a path's growth by about 1.
        is_often = contacts.number > max(self.allowed * contacts.time, 1)
        is_wrong = is_often and points_at_jump(self.phi, self.run, self.visits)
        return [Flaw(Doubt(cause, contacts.reason), is_wrong)]

    def _crossed_jump(self) -> list[Flaw]:
        phi, run, visits, allowed = self
        obstacle = phi.step_traits.jumps.obstacle
        if not (phi.step_traits.can_jump or obstacle):
            return []
        if (crossed := find_crossings(phi, run, visits, allowed)) is None:
            return []
        seen = (
            f"The orbits cross a jump near {_shown(crossed.state)}, in at least {crossed.moves} of "
            f"the {crossed.looks} moves that were checked."
        )
        obstacle = _BY_DIFFERENCES if phi.step and not run.exact_derivative else obstacle
        walls = phi.space.walls
        can_absorb = walls is not None and (walls.absorbs_low | walls.absorbs_high).any()
        remedies = [SMOOTH, _ABSORBS] if can_absorb else [SMOOTH]
        message = " ".join(filter(None, [seen, _SLOPES, obstacle, *remedies]))
        # The exponents of a map are those of its slopes, whatever its jumps do to nearby orbits.
        is_wrong = phi.step is not None and crossed.is_often and points_at_jump(phi, run, visits)
        return [Flaw(Doubt(Fault.JUMP.value, message), is_wrong)]

    def _sliding(self) -> list[Flaw]:
        phi, run, visits, _ = self
        # A reset turns a velocity round too, unless nothing moves.
        is_at_rest = np.array_equal(visits[-1].states, visits[len(visits) // 2].states)
        if phi.step is None or (phi.step_traits.events and not is_at_rest):
            return []
        if (state := sliding_state(phi, run, visits)) is None:
            return []
        message = (
            f"Near {_shown(state)} the drift turns round within one step, so the orbits slide "
            f"along a jump, or a layer that the step leaps over, unseen by tangents. {SMOOTH}"
        )
        return [Flaw(Doubt(Fault.JUMP.value, message), is_wrong=True)]

    def _steep_layer(self) -> list[Flaw]:
        phi, run, visits, allowed = self
        # Resets and the rule at a wall have jumps of their own.
        has_jumps = phi.step_traits.events or phi.space.walls is not None
        if phi.step is None or has_jumps or not run.exact_derivative:
            return []
        # Sub-steps follow any layer, unless noise kicks the state across it.
        if phi.step_traits.substep_error and not path_kinds(phi):
            return []
        if not is_steep(phi, run, visits, allowed):
            return []
        flaws = self._thin_layer()
        return flaws if any(flaw.is_wrong for flaw in flaws) else self._wider_layer() or flaws

    def _wider_layer(self) -> list[Flaw]:
        """Find a layer that only a finer step resolves. Twice the step does not show its bias."""
        if not self.run.frames.shape[1]:
            return []
        coarse, fine = rates_at_a_finer_step(self.phi, self.run, self.visits)
        gap, noise = mean_and_error(coarse - fine)
        excess, size = abs(gap) - self.allowed, np.abs([coarse.mean(), fine.mean()]).max()
        if not (excess > significant(noise) and abs(gap) > _GROSS * size):
            return []
        message = (
            "The orbits cross a layer that is too steep for the step. In a short trial, the top "
            f"exponent is {coarse.mean():.2g} at this step and {fine.mean():.2g} at a far smaller "
            "one. Use a step that moves the state by less than the layer's width. Or write the "
            "layer as a jump, as in np.sign(x) for np.tanh(x/0.001)."
        )
        return [Flaw(Doubt(Fault.JUMP.value, message), is_wrong=True)]

    def _thin_layer(self) -> list[Flaw]:
        """Find a layer that is so thin that even a far finer step would leap over it."""
        phi, run, visits, allowed = self
        if (crossed := find_crossings(phi, run, visits, allowed, layers=True)) is None:
            return []
        message = (
            f"Near {_shown(crossed.state)} the orbits cross a layer that is too steep for the "
            "step, so the tangent map misses what it does to nearby orbits. Write it as a jump, "
            "as in np.sign(x) for np.tanh(x/1e-6), or use a wider layer or a smaller step."
        )
        is_wrong = crossed.is_often and points_at_jump(phi, run, visits, layers=True)
        return [Flaw(Doubt(Fault.JUMP.value, message), is_wrong)]


def _shown(state: Array) -> str:
    return np.array2string(state, precision=4, threshold=8)
