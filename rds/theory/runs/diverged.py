"""States that have diverged, as rows of NaN."""

import contextlib
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support.checks import Array, Indices
from rds.errors import DivergenceError
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run, Setting

#: What to do about a state that becomes infinite or NaN.
Diverged: TypeAlias = Literal["raise", "nan"]


def wants_nan(diverged: object) -> bool:
    """Return whether the argument `diverged` asks for NaN in the place of an error."""
    if not isinstance(diverged, str) or diverged not in ("raise", "nan"):
        raise ValueError(f'diverged must be "raise" or "nan", not {diverged!r:.80}.')
    return diverged == "nan"


def has_diverged(states: Array) -> NDArray[np.bool_]:
    """Return for each state whether any of its coordinates is infinite or NaN."""
    return np.asarray(~np.isfinite(states).all(axis=-1))


def without_nan(x: ArrayLike) -> tuple[ArrayLike, NDArray[np.bool_]]:
    """Return states with zeros for their NaN, and which of them had any."""
    if not (isinstance(x, np.ndarray) and x.dtype.kind == "f" and np.isnan(x).any()):
        return x, np.zeros(1, dtype=bool)
    return np.where(np.isnan(x), 0.0, x), np.isnan(np.atleast_2d(x)).any(axis=-1)


def orbit_or_nan(
    cocycle_for: Callable[[Indices], Setting],
    times: Array,
    omega: Sample,
    x: Array,
    were_nan: NDArray[np.bool_],
) -> Array:
    """Return the states at `times`. Those that `were_nan` stay so, as do those that diverge.

    A kernel lets NaN pass. A user's own code may not, so it runs as usual, and a group of states
    that fails there is split until the one that did is alone.
    """

    def run_of(rows: Indices) -> Run:
        own = omega[rows] if isinstance(omega, Samples) else omega
        run = cocycle_for(rows).start_run(own, x[rows])
        return run.allow_divergence() if run.exact_derivative else run

    orbit = np.full((len(times), *x.shape), np.nan)
    groups = [np.flatnonzero(~np.broadcast_to(were_nan, len(x)))]
    while groups:
        if not len(rows := groups.pop()):
            continue
        run = run_of(rows)
        try:
            with np.errstate(all="ignore"):
                orbit[:, rows] = _record(run, times)
        except (DivergenceError, OverflowError):
            if len(rows) > 1:
                groups += np.array_split(rows, len(rows) if isinstance(omega, Samples) else 2)
                continue
            again = rows
        else:
            # A bounded change of coordinates can hide that the states behind it are infinite.
            again = rows[has_diverged(run.state.states) & ~has_diverged(orbit[-1])[rows]]
        if len(again):
            orbit[:, again] = _record_with_care(run_of(again), times)
    orbit[np.logical_or.accumulate(has_diverged(orbit), axis=0)] = np.nan
    return orbit


def _record(run: Run, times: Array) -> Array:
    if len(times) > 1:
        return run.record(times)
    run.advance(float(times[0]))
    return run.states[None]


def _record_with_care(run: Run, times: Array) -> Array:
    """Return the states at `times`, with NaN for those that the run's own coordinates show lost."""
    orbit = np.full((len(times), *run.state.states.shape), np.nan)
    with np.errstate(all="ignore"), contextlib.suppress(DivergenceError, OverflowError):
        for states, time in zip(orbit, times.tolist(), strict=True):
            run.advance(time)
            if not (finite := ~has_diverged(run.state.states)).any():
                break
            states[finite] = run.states[finite]
    return orbit
