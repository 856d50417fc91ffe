"""Exponents that are too close to tell apart in the time at hand.

QR sorts the growth that it finds, so it drives equal exponents apart, by about the scatter of their
gap between paths. Half of such a gap is a bias that all the paths share.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rds import errors
from rds._support.checks import Array
from rds.theory.run import Run
from rds.theory.time import nearest_time
from rds.work.moves import move

#: Two exponents are told apart if their gap times the time exceeds this, and if it is so many
#: times the scatter of the gap between paths.
_RESOLVED_GAP, _RESOLVED_SCATTER = 10, 1.5
#: The shares of the time after which the gap to an exponent that was not asked for is looked at.
_FIRST_LOOK, _LOOKS = 1 / 128, (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)
#: A gap that has still not opened by this share of the time is followed no further.
_PATIENCE = 1 / 4


def repulsion(rates: Array, time: float) -> Array:
    """Return the bias of each exponent from its neighbours, given each path's `rates`."""
    gaps, unresolved = _gaps(rates, time)
    halves = np.pad(np.where(unresolved, gaps / 2, 0), 1)
    from_above, from_below = halves[:-1], halves[1:]
    return np.where(from_above > from_below, -from_above, from_below)


def repulsion_from_the_next(run: Run, time: float, unit: float | None) -> float:
    """Return the bias of the last exponent wanted, from a new `run` with one vector more.

    That runs only until the gap is clear, which as a rule takes a small part of `time`. It
    stops at multiples of `unit`.
    """
    growth = np.zeros(run.state.frames.shape[:2])
    try:
        with errors.collected():
            move.stretch(run, start := nearest_time(_FIRST_LOOK * time, unit))
            for share in _LOOKS:
                growth += move.stretch(run, end := start + nearest_time(share * time, unit))
                (gap,), (unresolved,) = _gaps(growth[:, -2:] / (end - start), end)
                if not unresolved:
                    return 0.0
                if share >= _PATIENCE and gap * end < _RESOLVED_GAP:
                    break
    except (ArithmeticError, ValueError):
        # Nobody asked for the next exponent, so it need not exist.
        return 0.0
    return float(gap / 2 * math.sqrt(share))


def _gaps(rates: Array, time: float) -> tuple[Array, NDArray[np.bool_]]:
    """Return the gaps between neighbouring exponents, and which are not told from zero."""
    with np.errstate(invalid="ignore"):
        differences = np.diff(rates, axis=1)
        gaps, scatter = np.abs(differences.mean(axis=0)), differences.std(axis=0)
    return gaps, gaps < np.maximum(_RESOLVED_GAP / time, _RESOLVED_SCATTER * scatter)
