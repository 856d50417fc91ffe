"""Lyapunov exponents, by repeated QR factorisation of the tangent cocycle."""

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.paths import launch, mean_and_error, random_frames, rate_and_error, spans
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
    """
    omega, starts = launch(phi, x0, paths, seed)
    time, transient = spans(phi, time, transient)
    dim = phi.space.dim
    count = dim if count is None else checks.whole("count", count)
    if count > dim:
        raise ValueError(f"count={count} is more than the {dim} exponents that there are.")
    times = divide(time, phi.dt, _CHECKPOINTS)
    run = phi._run(omega, starts, random_frames(len(omega), count, dim, checks.seed(seed)))
    with progress.Task("Exponents", len(omega) * (transient + time)):
        run.stretch(transient)
        totals = np.cumsum([run.stretch(transient + t) for t in times.tolist()], axis=0)
    totals = totals[:, :, np.argsort(-totals[-1].mean(axis=0), kind="stable")]
    value, stderr = rate_and_error(totals, times, run.states)
    running = mean_and_error((totals / times[:, None, None]).swapaxes(0, 1))
    record = provenance(phi, time=time, transient=transient, paths=len(omega), seed=int(seed))
    return Spectrum(value, stderr, totals[-1] / time, times, *running, provenance=record)
