"""A witness for the derivative: does the tangent map tell how nearby states really move?

A guard against 0/0, cancellation and a jump each give a wrong exponent with a perfect error bar.
At states that a run has visited, `quotients` compares the tangent map with difference quotients,
and `crossings` looks for jumps that the tangent map leaves out, or on which the orbits slide.
`layers` looks for sliding where the code shows no jump.
A result that is found to be wrong is refused. A flaw that may do no harm earns a warning.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds.diagnostics.crossings import (
    LAYER_ZOOMS,
    Stall,
    find_crossings,
    find_stall,
    may_cross_layer,
    points_at_jump,
)
from rds.diagnostics.layers import find_layer
from rds.diagnostics.quotients import Fault, find_fault, shortest_move
from rds.diagnostics.resets import find_irregular
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import Visit
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run

#: A jump that is crossed in a smaller share of the moves may do no harm.
_RARE = 0.01
_NO_DERIVATIVE = "no derivative through a reset"
_SERIES = (
    "Near that point use a series that has the right slope, as in "
    "np.where(abs(x) < 1e-4, 1 - x/2, x/np.expm1(x))"
)
_SMOOTH = (
    "Smooth the jump over a width w, as in np.tanh(x/w) for np.sign(x), with a step that moves the "
    "state by well under w, and check that halving w changes little."
)
_SLOPES = (
    "The tangent map sees only the slopes on either side, and leaves out what the jump "
    "does to nearby orbits."
)
_BY_DIFFERENCES = (
    'Differences, which backend="python" uses, cannot see it. A compiled back end differentiates '
    "through the jumps of a drift."
)
_STALLS = {
    Stall.SLIDING: (
        "The orbits slide along a jump of the drift, or stick to it as under dry friction, since "
        "the drift points at it from both sides. Nearby orbits merge there, so one exponent is −∞, "
        f"and the tangent map gives none of them rightly. {_SMOOTH}"
    ),
    Stall.WEAK_NOISE: (
        "The drift points at a jump from both sides, and over one step the noise is too weak to "
        "carry the orbits through. Use a step well below (σ/Δ)², "
        f"where σ is the noise across the jump and Δ its size. Or: {_SMOOTH}"
    ),
    Stall.CHATTER: (
        "The orbits cross a jump of the drift too often for the step. "
        f"Use a smaller step. If that does not help, they chatter into the jump. {_SMOOTH}"
    ),
}
_ADVICE = {
    Fault.GUARD: (
        "The orbit sits on a guard against 0/0, such as np.where(x != 0, f(x)/x, 0), whose slope "
        f"is not that of the function around it. {_SERIES}."
    ),
    Fault.CANCELLATION: (
        "Cancellation has taken the derivative's digits, as it does where a formula nears 0/0. "
        f"{_SERIES}, or rewrite the formula without the difference."
    ),
    Fault.JUMP: f"The orbit sits on a jump. {_SLOPES} {_SMOOTH}",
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


def witness(run: Run, visits: Sequence[Visit], error: Array | float) -> list[Doubt]:
    """Refuse growth rates from the tangent map of `run` that are off by over `error`.

    Return the reasons why they may be. The run is left as it is.
    """
    return verdict(find_flaws(run, visits, error))


def check_annihilation(phi: Cocycle) -> None:
    """Refuse an exponent of −∞ that comes from a reset with no derivative, however rare that is."""
    if (reason := phi.step_traits.why_no_derivative()) is not None and phi.space.walls is None:
        verdict([Flaw(Doubt(_NO_DERIVATIVE, reason), is_wrong=True)])


def verdict(flaws: Sequence[Flaw]) -> list[Doubt]:
    """Refuse a result that one of the `flaws` makes wrong, or else return their doubts."""
    for doubt, is_wrong in flaws:
        if is_wrong:
            raise ValueError(f"Growth rates cannot be computed on these orbits. {doubt.message}")
    return [Doubt(cause, f"The result may be wrong. {message}") for (cause, message), _ in flaws]


def find_flaws(run: Run, visits: Sequence[Visit], error: Array | float) -> list[Flaw]:
    """Return what may put growth rates from the tangent map of `run` off by over `error`."""
    known = np.asarray(error)[np.isfinite(error)]
    allowed = float(known.min()) if known.size else 0.0
    flaws: list[Flaw] = []
    # A user's cocycle may refuse states beside its orbits. That must cost neither the result nor
    # the flaws that were found before.
    tolerant = contextlib.suppress(Exception)
    with progress.muted(), errors.collected(), np.errstate(all="ignore"), tolerant:
        flaws.extend(_flaws(run, visits, allowed))
    return flaws


def _flaws(run: Run, visits: Sequence[Visit], allowed: float) -> Iterator[Flaw]:
    phi = cast("Cocycle", run.cocycle)

    def matters(count: float, time: float) -> bool:
        """Return whether so many contacts of a path do, if each changes its growth by about 1."""
        return count > max(allowed * time, 1) and points_at_jump(phi, run, visits)

    if (irregular := find_irregular(phi, run, visits)) is not None:
        reason, firings, time = irregular
        yield Flaw(Doubt(_NO_DERIVATIVE, reason), matters(firings, time))
    slopes = phi.without_saltation()
    if (found := find_fault(slopes, run, visits, allowed)) is not None:
        message = (
            f"At the state {_shown(found.state)} the tangent map disagrees with the motion of "
            f"nearby states. {_ADVICE[found.fault]}"
        )
        if found.fault is Fault.DIFFERENCES:
            # Differences are never exact, so only a gross gap rules them out.
            is_wrong = find_fault(slopes, run, visits, np.inf) is not None
        else:
            is_wrong = found.fault is not Fault.JUMP or points_at_jump(phi, run, visits)
        yield Flaw(Doubt(found.fault.value, message), is_wrong)
    jumps = phi.step_traits.jumps
    if jumps.order is not None:
        if (stalling := find_stall(phi, run, visits)) is not None:
            stall, share, steps = stalling
            is_wrong = matters(share * steps, steps * shortest_move(phi, run))
            yield Flaw(Doubt(Fault.JUMP.value, _STALLS[stall]), is_wrong)
    elif (phi.step_traits.can_jump or jumps.obstacle) and (
        crossed := find_crossings(phi, run, visits, allowed)
    ):
        state, moves, looks = crossed
        seen = f"The orbit has stalled at a jump near {_shown(state)}."
        if moves:
            seen = (
                f"The orbits cross a jump near {_shown(state)}, in at least {moves} of the "
                f"{looks} moves that were checked."
            )
        obstacle = _BY_DIFFERENCES if phi.step and not run.exact_derivative else jumps.obstacle
        message = " ".join(filter(None, [seen, _SLOPES, obstacle, _SMOOTH]))
        # The exponents of a map are those of its slopes, whatever its jumps do to nearby orbits.
        is_often = not moves or moves > _RARE * looks
        is_wrong = phi.step is not None and is_often and points_at_jump(phi, run, visits)
        yield Flaw(Doubt(Fault.JUMP.value, message), is_wrong)
        return
    # A reset turns a velocity round too.
    if jumps.order is None and phi.step is not None and not phi.step_traits.events:
        yield from _thin_layers(phi, run, visits, allowed)


def _thin_layers(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float) -> Iterator[Flaw]:
    if (place := find_layer(phi, run, visits)) is not None:
        message = (
            f"Near {_shown(place)} the drift turns round within one step, so the orbits slide "
            f"along a jump, or a layer that the step leaps over, unseen by tangents. {_SMOOTH}"
        )
        yield Flaw(Doubt(Fault.JUMP.value, message), is_wrong=True)
    # The rule at a wall has jumps of its own.
    if not run.exact_derivative or phi.space.walls is not None:
        return
    if may_cross_layer(phi, run, visits, allowed) and (
        crossed := find_crossings(phi, run, visits, allowed, LAYER_ZOOMS)
    ):
        message = (
            f"Near {_shown(crossed.state)} the orbits cross a layer that is too steep for the "
            "step, so the tangent map misses what it does to nearby orbits. Write it as a jump, "
            "as in np.sign(x) for np.tanh(x/1e-6), or use a wider layer or a smaller step."
        )
        is_often = crossed.moves > _RARE * crossed.looks
        is_wrong = is_often and points_at_jump(phi, run, visits, LAYER_ZOOMS)
        yield Flaw(Doubt(Fault.JUMP.value, message), is_wrong)


def _shown(state: Array) -> str:
    return np.array2string(state, precision=4, threshold=8)
