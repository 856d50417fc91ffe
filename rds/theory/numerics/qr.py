"""Keep tangent vectors orthonormal as they move, by Householder's QR factorisation."""

import math
from collections.abc import Iterator
from typing import Protocol

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.blas import factorize
from rds._support.checks import Array
from rds.errors import DivergenceError, StepTooLargeError
from rds.theory.state import RunState
from rds.theory.time import Intervals, TrialInterval

#: The logarithm of the largest distortion of a frame between two factorisations.
MAX_DISTORTION = 7.0
#: The digits to which a derivative is trusted if it is exact, and if it is by differences.
EXACT_DIGITS, DIFFERENCE_DIGITS = 14, 7
#: Directions below the derivative's accuracy matter beyond this share of the time.
_UNRESOLVED_SHARE = 0.1
#: A step is taken again with its numbers changed by this share, so that they round otherwise.
_NUDGE = 1e-12
#: Its growth is not made by rounding if the logarithm changes by less than this.
_REPEATABLE = 1e-3
#: The whole derivative of a step is looked at if it is at most so many times the frame's size.
_MOST_DERIVATIVE = 32


class Moving(Protocol):
    """The part of a run that the factorisation needs."""

    state: RunState

    def advance(self, time: float) -> None: ...


def log_diagonal(r: Array) -> Array:
    """Return ln Rⱼⱼ, shape (n, k): how much each vector grew beyond the span of those before it."""
    with np.errstate(all="ignore"):
        return np.log(np.diagonal(r, axis1=1, axis2=2))


def distortion(r: Array) -> float:
    """Return the logarithm of the largest stretching over the largest contraction, or of 1."""
    return math.log(np.abs(r).max(initial=1)) - float(log_diagonal(r).min(initial=0))


def factorizations(
    run: Moving, time: float, intervals: Intervals
) -> Iterator[tuple[TrialInterval, Array]]:
    """Move on to `time`, and yield each R, at intervals short enough to lose no direction."""
    for trial in intervals.between(run.state.time, time):
        before = run.state
        run.advance(trial.end)
        frames, r = factorize(run.state.frames)
        if trial.fails(distortion(r) / MAX_DISTORTION):
            run.state = before
            continue
        if not np.isfinite(r).all():
            raise DivergenceError(
                f"The derivative became infinite or NaN at t={trial.end:.6g}. Exponents "
                "need a cocycle that is differentiable along its orbits.",
                trial.end,
            )
        run.state = attrs.evolve(run.state, frames=frames)
        yield trial, r


def stretch(run: Moving, time: float, intervals: Intervals, digits: int) -> Array:
    """Move on to `time`, and return Σ ln Rⱼⱼ. The derivative is trusted to so many `digits`."""
    growth = np.zeros(run.state.frames.shape[:2])
    span, unresolved_time, before = time - run.state.time, 0.0, run.state
    for trial, r in factorizations(run, time, intervals):
        logs = log_diagonal(r)
        floor = logs.max(axis=1, initial=-math.inf, keepdims=True) - digits * math.log(10)
        if (unresolved := (logs > -math.inf) & (logs < floor)).any():
            unresolved &= _is_rounding(run, before, logs)
        if unresolved.any():
            is_singular = _is_singular(run, before)
            logs[unresolved & is_singular[:, None]] = -math.inf
            unresolved_time += trial.length * (unresolved.any(axis=1) & ~is_singular).mean()
        growth += logs
        if unresolved_time > _UNRESOLVED_SHARE * span > 0:
            raise StepTooLargeError(
                f"One step contracts some direction over 1e{digits} times more than another, "
                "which is below the derivative's accuracy, so the lowest exponents cannot be "
                "computed. They are −∞ if the step is singular. Ask for fewer with `count`, or "
                "use a smaller step."
            )
        before = run.state
    return growth


def _is_rounding(run: Moving, before: RunState, logs: Array) -> NDArray[np.bool_]:
    """Return which `logs` of the growth since `before` change with the last digits.

    That of a direction which no other mixes with does not, however small it is.
    """
    states, frames = before.states * (1 - _NUDGE), before.frames * (1 - _NUDGE)
    again = factorize(_moved_again(run, attrs.evolve(before, states=states, frames=frames)))[1]
    return ~np.isclose(log_diagonal(again), logs, rtol=0, atol=_REPEATABLE)


def _is_singular(run: Moving, before: RunState) -> NDArray[np.bool_]:
    """Return the rows whose derivative since `before` is singular by the places of its zeros."""
    count, vectors, dim = before.frames.shape
    if dim > _MOST_DERIVATIVE * vectors:
        return np.zeros(count, dtype=bool)
    from scipy import sparse
    from scipy.sparse import csgraph

    derivatives = _moved_again(
        run, attrs.evolve(before, frames=np.tile(np.eye(dim), (count, 1, 1)))
    )
    patterns, rows = np.unique(derivatives != 0, axis=0, return_inverse=True)
    ranks = np.array([csgraph.structural_rank(sparse.csr_array(each)) for each in patterns])
    return np.asarray(ranks[rows.ravel()] < dim)


def _moved_again(run: Moving, start: RunState) -> Array:
    """Return the frames that `start` leads to by the time of `run`, which is left as it is."""
    after, run.state = run.state, start
    run.advance(after.time)
    frames, run.state = run.state.frames, after
    return frames
