"""Lyapunov exponents, by repeated QR factorisation of the tangent cocycle."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rds import progress
from rds.analysis.paths import launch, mean_and_error, rate_and_error, spans
from rds.analysis.tangents import Directions
from rds.results.base import provenance
from rds.results.estimates import Spectrum
from rds.theory.cocycle import Cocycle
from rds.theory.sets import Box
from rds.theory.time import divide

_CHECKPOINTS = 32


def lyapunov_spectrum(
    phi: Cocycle,
    x0: ArrayLike | Box,
    *,
    time: float = 1000,
    paths: int = 64,
    seed: int = 0,
    count: int | None = None,
    transient: float | None = None,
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
    along, across
        Coordinates that pick an invariant plane through `x0`, and the exponents wanted of it:
        either those that vary `along` it, or those that point `across` it and stay fixed on it.
    """
    omega, starts = launch(phi, x0, paths, seed)
    time, transient = spans(phi, time, transient)
    times = divide(time, phi.dt, _CHECKPOINTS)
    run = Directions.of(phi.space, along, across).start(phi, omega, starts, count, seed)
    with progress.Task("Exponents", len(omega) * (transient + time)):
        run.stretch(transient)
        totals = np.cumsum([run.stretch(transient + t) for t in times.tolist()], axis=0)
    totals = totals[:, :, np.argsort(-totals[-1].mean(axis=0), kind="stable")]
    value, stderr = rate_and_error(totals, times, run.states)
    running = mean_and_error((totals / times[:, None, None]).swapaxes(0, 1))
    record = provenance(phi, time=time, transient=transient, paths=len(omega), seed=int(seed))
    record |= {"along": along and list(along), "across": across and list(across)}
    return Spectrum(value, stderr, totals[-1] / time, times, *running, provenance=record)
