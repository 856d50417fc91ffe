"""Why a state became infinite or NaN, and what to do about it."""

from collections.abc import Callable

import numpy as np

from rds._support.checks import Array
from rds.engine.stiffness import fastest_mode
from rds.engine.system import CompiledSystem
from rds.errors import DivergenceError
from rds.theory.time import decimal_below

#: A state that was beyond this had blown up, rather than left the domain of a function.
_HUGE = 1e10
#: A coordinate that keeps its sign for so many steps runs away, where an unstable step would swing.
_STEADY_STEPS = 3

#: No explicit scheme is unstable on a mode whose rate times the step is below this.
_STABLE = 2.0


def explain_divergence(
    system: CompiledSystem,
    point: int,
    time: float,
    past: Array,
    kick: Callable[[Array], Array],
    noise: Array,
    dt: float,
) -> DivergenceError:
    """Return the error for a `point` that failed at `time`, in a step of `dt` under some `noise`.

    `past` has a row for some of its earlier states, ending with each of its last steps, and `noise`
    has one for each of those. `kick` gives the change that the noise alone makes to a state.
    """
    names, readings, scheme = system.space.names, system.readings, system.approximation
    last = past[-1, : len(names)]
    is_explicit = scheme is not None and not scheme.damps_fast_modes
    too_fast = _too_fast(system, past, noise, dt) if is_explicit else None
    axis = _crossed_axis(past, len(names), kick)
    if axis is None and too_fast is not None:
        remedy = too_fast
    elif np.abs(last).max() <= _HUGE:
        remedy = (
            "It has probably left the domain of a root, a logarithm or a division: give the "
            "coordinate a wall, as in rds.Space(rds.Interval('x', low=0)), or try a smaller dt. Or "
            "it has met a `raise` or an `assert` of the model's."
        )
        if scheme is not None and scheme.substep_error:
            remedy = (
                "If its sub-steps ran out, the solution blows up within this step, or slides along "
                f"a jump of the drift, for which scheme='heun' will do. If not: {remedy}"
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
    elif axis is not None:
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
            "scheme='adaptive'."
        )
    shown = np.array2string(last, precision=4, threshold=8)
    return DivergenceError(
        f"Point {point} became infinite or NaN at t={time:.6g}, one step after it was at "
        f"{shown}. {remedy}",
        time,
        point,
    )


def _too_fast(system: CompiledSystem, past: Array, noise: Array, dt: float) -> str | None:
    """Return the remedy for the first mode along the `past` that was too fast for the step."""
    late = len(past) - 2 ** np.arange(int(np.log2(len(past))) + 1)
    for row in np.unique([0, 1, *late]):
        x = past[row]
        rate, decays = fastest_mode(system, x, noise[max(row - 1, 0)], dt)
        if rate * dt <= _STABLE:
            continue
        place = np.array2string(x[: system.space.dim], precision=4, threshold=8)
        if not decays:
            return (
                f"At {place} the state changes within {1 / rate:.2g}, which steps of {dt:g} cannot "
                "follow. Either the solution blows up, or it needs a smaller dt. For a fast "
                "upstroke, use scheme='adaptive'."
            )
        return (
            f"The drift is stiff: at {place} a mode decays at the rate {rate:.2g}, which makes "
            f"steps of {dt:g} unstable. Use scheme='adaptive', or rds.LinearlyImplicit if the "
            f"model is large, or a smaller dt of at most {decimal_below(1 / rate):g}."
        )
    return None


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
