"""Lyapunov exponents, by repeated QR factorisation of the tangent cocycle."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.exponents.tangents import Directions
from rds.analysis.paths import diagnose, launch, mean_and_error, rate_and_error, spans
from rds.checks import Array
from rds.errors import warn
from rds.results.estimates import Spectrum
from rds.theory.cocycle import Cocycle
from rds.theory.provenance import provenance
from rds.theory.sets import Box
from rds.theory.time import About, divide, elapsed, nearest_time

_CHECKPOINTS = 32
#: How many times `time` a tolerance may cost before it counts as a slip.
_MOST_EXTENSION = 1e5


def lyapunov_spectrum(
    phi: Cocycle,
    x0: ArrayLike | Box,
    *,
    time: float = About(1000),
    paths: int = 64,
    seed: int = 0,
    count: int | None = None,
    transient: float | None = None,
    tolerance: float | None = None,
    extrapolate: bool = False,
    along: Sequence[str] | None = None,
    across: Sequence[str] | None = None,
) -> Spectrum:
    """Estimate the Lyapunov exponents of `phi`, largest first, with their standard errors.

    Parameters
    ----------
    x0
        The start: one state, one for each path, or a `Box` to draw them from. A start on an
        invariant set gives the exponents of that set.
    time
        How long each path is measured.
    paths
        The number of independent noise paths. The error comes from their spread.
    count
        How many exponents, from the top. All by default.
    transient
        How long the state and the tangent vectors settle first. A tenth of `time` by default.
    tolerance
        If given, the paths run on beyond `time` until every standard error is this small.
    extrapolate
        Also run the same paths at half the step, and extrapolate to step zero. The result then
        states the step's error too. It costs three times as much.
    along, across
        Coordinates that pick an invariant plane through `x0`, and the exponents wanted of it:
        either those that vary `along` it, or those that point `across` it and stay fixed on it.

    Warns
    -----
    AccuracyWarning
        If the paths disagree more than chance allows, or the transient was too short.
    """
    omega, starts = launch(phi, x0, paths, seed)
    time, transient = spans(phi, time, transient)
    tolerance = math.inf if tolerance is None else checks.positive("tolerance", tolerance)
    directions = Directions.of(phi.space, along, across)
    cocycles = [phi, phi.with_step((phi.step or 0) / 2)] if extrapolate else [phi]
    runs = [directions.start(each, omega, starts, count, seed) for each in cocycles]
    gain = 1 / (2 ** phi.describe().get("weak_order", 1) - 1)
    times, goal = np.zeros(1), time
    growth: list[list[Array]] = []
    while True:
        more = times[-1] + divide(elapsed(times[-1], goal, phi.dt), phi.dt, _CHECKPOINTS)
        with progress.Task("Exponents", len(runs) * len(omega) * (transient + goal - runs[0].time)):
            if not growth:
                for run in runs:
                    run.stretch(transient)
            growth += [[run.stretch(transient + t) for run in runs] for t in more.tolist()]
        times, totals = np.append(times, more), np.cumsum(growth, axis=0).swapaxes(0, 1)
        # With one run this is that run, and so it is for an exponent of −∞.
        change = np.subtract(
            totals[-1], totals[0], where=np.isfinite(totals).all(0), out=np.zeros_like(totals[0])
        )
        best = totals[-1] + gain * change
        value, stderr = rate_and_error(best, times[1:], runs[0].states)
        if not (needed := (stderr.max() / tolerance) ** 2) > 1:
            break
        if goal * needed > _MOST_EXTENSION * time:
            warn(
                f"The standard error is {stderr.max():.2g}, and tolerance={tolerance:g} would take "
                f"a time of about {goal * needed:.2g}. Pass such a `time` to insist."
            )
            break
        goal = max(nearest_time(goal * min(1.2 * needed, 30), phi.dt), goal + (phi.dt or 0))
    order = np.argsort(-value, kind="stable")
    best, times = best[:, :, order], times[1:]
    diagnose(best, times, stderr[order], "exponent", least=3)
    record = provenance(phi, time=goal, transient=transient, paths=len(omega), seed=int(seed))
    record |= {"directions": [phi.space.names[axis] for axis in directions.measured]}
    return Spectrum(
        value[order],
        stderr[order],
        best[-1] / goal,
        times,
        *mean_and_error((best / times[:, None, None]).swapaxes(0, 1)),
        -gain * change[-1].mean(axis=0)[order] / goal if extrapolate else None,
        provenance=record,
    )
