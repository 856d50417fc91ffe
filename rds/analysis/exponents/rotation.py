"""Rotation numbers: the mean rate at which an angle turns."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rds import progress
from rds.analysis.exponents.tangents import Directions
from rds.analysis.paths import diagnose, launch, rate_and_error, spans
from rds.checks import Array
from rds.errors import warn
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.provenance import provenance
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.space import Space, axes
from rds.theory.time import About, divide, elapsed


def rotation_number(
    phi: Cocycle,
    x0: ArrayLike | Box,
    angle: str | Sequence[str] | None = None,
    *,
    time: float = About(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
) -> Estimate:
    """Estimate the mean rate of an angle, in its own units (not in turns) for each unit of time.

    `angle` is the name of a periodic coordinate; or two coordinates (x, y), for the angle of that
    point about the origin, counterclockwise; or None, for the angle of a tangent vector in a
    two-dimensional space. Each step counts as turning the short way round. The other arguments
    are those of `lyapunov_spectrum`.
    """
    omega, starts = launch(phi, x0, paths, seed)
    time, transient = spans(phi, time, transient)
    chosen, period = _choose(phi.space, angle)
    whole = Directions.of(phi.space, None, None)
    run = phi._run(omega, starts, None) if chosen else whole.start(phi, omega, starts, 1, seed)
    shortest = phi.dt or phi.step or time * 1e-7
    times, turns, interval, jumps = divide(time, phi.dt, 32), [], shortest, 0.0
    with progress.Task("Rotation", len(omega) * (transient + time)):
        if chosen:
            run.advance(transient)
        else:
            run.stretch(transient)
        for end in (transient + times).tolist():
            turns.append(np.zeros((len(omega), 1)))
            while (left := elapsed(run.time, end, phi.dt)) > 0:
                count = min(
                    math.ceil(left / interval - 1e-6), max(2**16 // starts.size, 1) if chosen else 1
                )
                stops = np.minimum(run.time + interval * np.arange(1, count + 1), end)
                trial = run.fork()
                moves = np.diff(_angles(trial, stops, chosen), axis=0) / period
                moves -= np.rint(moves)
                # The interval grows gradually, so a whole turn cannot slip between two looks.
                if (largest := np.abs(moves).max()) > 0.3 and interval > shortest:
                    interval = shortest * max(round(interval / shortest / 2), 1)
                    continue
                run, jumps = trial, jumps + np.mean(np.abs(moves) > 0.4, axis=1).sum()
                turns[-1][:, 0] += period * moves.sum(axis=0)
                if largest < 0.08 and interval < time / 200:
                    interval *= 2
    totals = np.cumsum(turns, axis=0)
    value, stderr = rate_and_error(totals, times, run.states)
    if jumps * period / time > stderr[0] + 1e-12 or (chosen and _laps(run, chosen, period)):
        warn(
            "The angle often turns by nearly half its period or more in one step, "
            "so turns may be miscounted. Use a smaller step."
        )
    diagnose(totals, times, stderr, "rotation number", least=3 * period)
    record = provenance(phi, time=time, transient=transient, paths=len(omega), seed=int(seed))
    return Estimate(value[0], stderr[0], "rotation number", provenance=record)


def _laps(run: Run, chosen: list[int], period: float) -> bool:
    """Return whether a finer step shows most paths going over half way round within one step."""
    phi = run.cocycle
    # A flow's step is fine already, and refining its functions of ω would be slow.
    if phi.step is None or phi.dt is None or phi.step < 1e-10:
        return False
    finer = phi.with_step(phi.step / 100)._run(
        phi.base.shift(run.time, run.omega), run.states, None
    )
    moves = np.diff(_angles(finer, np.linspace(0, phi.step, 101)[1:], chosen), axis=0) / period
    return bool(np.median(np.abs((moves - np.rint(moves)).sum(axis=0))) > 0.5)


def _choose(space: Space, angle: str | Sequence[str] | None) -> tuple[list[int], float]:
    chosen = [] if angle is None else axes(space, angle)
    if len(chosen) == 1 and space.periods[chosen[0]]:
        return chosen, space.periods[chosen[0]]
    if len(chosen) == 2 or (not chosen and space.dim == 2):
        return chosen, 2 * math.pi
    raise ValueError(
        f"angle={angle!r} names no angle in {space!r:.80}. Give a periodic coordinate, or two "
        "coordinates to wind in. None, for tangent vectors, needs two dimensions."
    )


def _angles(run: Run, stops: Array, chosen: list[int]) -> Array:
    """Return the angle now and at each of `stops`."""
    if chosen:
        points = np.concatenate([run.states[None], run.record(stops)])[:, :, chosen]
    else:
        before = run.frames[:, 0]
        run.stretch(float(stops[0]))
        points = np.stack([before, run.frames[:, 0]])
    if len(chosen) == 1:
        return points[:, :, 0]
    if not points.any(axis=2).all():
        raise ValueError("An orbit sits at the origin, where it has no angle. Pass angle=None.")
    return np.asarray(np.arctan2(points[:, :, 1], points[:, :, 0]))
