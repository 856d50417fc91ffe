"""Say why a state became infinite or NaN, and what to do about it."""

from collections.abc import Callable, Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.kernels.backend import Readings
from rds.errors import DivergenceError

#: A state that was beyond this had blown up, rather than left the domain of a function.
_HUGE = 1e10
#: A coordinate that keeps its sign for so many steps runs away, where an unstable step would swing.
_STEADY_STEPS = 3


def explain_divergence(
    point: int,
    time: float,
    past: Array,
    names: Sequence[str],
    kick: Callable[[Array], Array],
    readings: Readings | None,
) -> DivergenceError:
    """Return the error for a `point` that failed at `time`.

    `past` has a row for some of its earlier states, ending with each of its last steps. `kick`
    gives the change that the noise alone makes to a state.
    """
    last = past[-1, : len(names)]
    if np.abs(last).max() <= _HUGE:
        remedy = (
            "It has probably left the domain of a root, a logarithm or a division: give the "
            "coordinate a wall, as in rds.Space(rds.Interval('x', low=0)), or try a smaller dt. Or "
            "it has met a `raise` or an `assert` of the model's."
        )
        if readings is not None and readings.has_gaps:
            remedy = (
                "The model's recorded data contain NaN. If the run has reached that gap, fill it, "
                "or drop those rows, as pandas's dropna() does. If not, it may have read outside "
                f"its recorded data. Otherwise: {remedy}"
            )
        elif readings is not None:
            remedy = (
                "The model may have read outside its recorded data, where NumPy or SciPy would "
                f"raise an error: shorten the run, or extend the record. If not: {remedy}"
            )
    elif (axis := _crossed_axis(past, len(names), kick)) is not None:
        name = names[axis]
        side, end = ("below", "low") if last[axis] < 0 else ("above", "high")
        remedy = (
            f"{name} had gone {side} 0, where its noise vanishes, and the drift carried it away. "
            "If the exact solution cannot pass 0, a step overshot, and another scheme would only "
            f"hide that. Give it a wall: put rds.Interval({name!r}, {end}=0) in the space, with "
            "boundary='absorb' if it stays at 0 once it is there."
        )
    else:
        remedy = (
            "Either the solution blows up, or the step is too large: try a smaller dt, or "
            "scheme='tamed' for a superlinear drift and scheme='implicit' for a stiff one, or "
            "rds.LinearlyImplicit if the model is large."
        )
    shown = np.array2string(last, precision=4, threshold=8)
    return DivergenceError(
        f"Point {point} became infinite or NaN at t={time:.6g}, one step after it was at "
        f"{shown}. {remedy}",
        time,
        point,
    )


def _crossed_axis(past: Array, dim: int, kick: Callable[[Array], Array]) -> int | None:
    """Return a coordinate that ran away beyond a zero of its noise, if there is one."""

    def is_noisy(axis: int, value: float) -> bool:
        state = past[0].copy()
        state[axis] = value
        return bool(abs(kick(state)[axis]) > 0)

    for axis in np.flatnonzero(np.abs(past[-1, :dim]) > _HUGE).tolist():
        signs = np.sign(past[:, axis])
        side = float(signs[-1])
        if (signs[-_STEADY_STEPS:] != side).any() or is_noisy(axis, 0):
            continue
        # The crossing may be older than `past`, but noise that is off on this side tells of it.
        has_crossed = (signs == -side).any() or not is_noisy(axis, side)
        if has_crossed and is_noisy(axis, -side):
            return int(axis)
    return None
