"""Exponents that are too close to tell apart in the time at hand.

QR sorts the growth that it finds, so it drives equal exponents apart, by about the scatter of their
gap between paths. Half of such a gap is a bias that all the paths share.

Among many exponents that are nearly equal, a vector's length is for a long time a mean over all
their directions. It then grows at the rate of a moment, and no gap or drift gives that away. But an
exponent does not depend on the norm, while this rate does. If the directions grow independently,
the rate in the 1-norm lies halfway between that in the 2-norm and the exponent.
"""

import contextlib
import math

import numpy as np
from numpy.typing import NDArray

from rds import errors
from rds._support.checks import Array
from rds.diagnostics.trials import UndefinedError
from rds.estimation.sampling import BiasEstimate, mean_and_error
from rds.theory.run import Run
from rds.theory.time import nearest_time
from rds.work.moves import move

#: Two exponents are told apart if their gap times the time exceeds this, and if it is so many
#: times the scatter of the gap between paths.
_RESOLVED_GAP, _RESOLVED_SCATTER = 10, 1.5
#: The shares of the time for a further vector to turn, and after which its gap is judged.
_BURN_IN, _SHARES = 1 / 128, (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
#: A gap that has still not opened by this share of the time is followed no further.
_PATIENCE = 1 / 4
#: A width that falls by less than this has settled, but for the last of its transient.
_SETTLED = 0.01


def repulsion(rates: Array, time: float) -> Array:
    """Return the bias of each exponent from its neighbours, given each path's `rates`."""
    gaps, unresolved = _gaps(rates, time)
    halves = np.zeros((*gaps.shape[:-1], gaps.shape[-1] + 2))
    halves[..., 1:-1] = np.where(unresolved, gaps / 2, 0)
    from_above, from_below = halves[..., :-1], halves[..., 1:]
    return np.where(from_above > from_below, -from_above, from_below)


def repulsion_from_the_next(run: Run, time: float, unit: float | None, members: int) -> Array:
    """Return each member's bias of the last exponent wanted, from a `run` with one vector more.

    That runs only until the gap is clear, which as a rule takes a small part of `time`. It
    stops at multiples of `unit`.
    """
    growth = np.zeros(run.state.frames.shape[:2])
    bias, is_open = np.zeros(members), np.ones(members, dtype=bool)
    # Nobody asked for the next exponent, so it need not exist. But only a member alone shows that.
    with errors.collected(), contextlib.suppress(*[UndefinedError] if members == 1 else []):
        start = nearest_time(_BURN_IN * time, unit)
        _stretch(run, start)
        for share in _SHARES:
            growth += _stretch(run, end := start + nearest_time(share * time, unit))
            rates = growth[:, -2:].reshape(-1, members, 2) / (end - start)
            gaps, are_unresolved = _gaps(rates, end)
            gap, unresolved = gaps[:, 0], are_unresolved[:, 0]
            bias = np.where(is_open, np.where(unresolved, gap / 2 * math.sqrt(share), 0), bias)
            is_open &= unresolved & ~((share >= _PATIENCE) & (gap * end < _RESOLVED_GAP))
            if not is_open.any():
                break
        return bias
    return np.zeros(members)


def _stretch(run: Run, end: float) -> Array:
    """Move the run's own paths, on its workers, whose failure must not pass for the vector's."""
    try:
        return move.stretch(run, end)
    except (ArithmeticError, ValueError) as error:
        raise UndefinedError from error


def _gaps(rates: Array, time: float) -> tuple[Array, NDArray[np.bool_]]:
    """Return the gaps between neighbouring exponents, and which are not told from zero."""
    with np.errstate(invalid="ignore"):
        differences = np.diff(rates)
        gaps, scatter = np.abs(differences.mean(axis=0)), differences.std(axis=0)
    return gaps, gaps < np.maximum(_RESOLVED_GAP / time, _RESOLVED_SCATTER * scatter)


def widths(frames: Array) -> Array:
    """Return ln ‖v‖₁ for each path and unit vector."""
    return np.asarray(np.log(np.maximum(np.abs(frames).sum(axis=2), 1)))


def gathering_bias(falls: Array, time: float) -> Array:
    """Return the size of the bias in each vector's mean rate of growth over a `time`.

    `falls` says how far the `widths` fell in each of its batches: (batches, paths, vectors).
    """
    # A vector that only turns gets as wide again as it was.
    fall, noise = mean_and_error(falls.cumsum(axis=0)[len(falls) // 2 :].swapaxes(0, 1))
    has_gathered = (BiasEstimate(fall, np.nan_to_num(noise)).clear() > _SETTLED).all(axis=0)
    return np.where(has_gathered, 2 * fall[-1] / time, 0.0)
