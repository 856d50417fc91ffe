"""Oseledets vectors, by the method of Ginelli and others."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.attractors.pullback import noise_record
from rds.analysis.exponents.tangents import Directions
from rds.checks import Array
from rds.errors import warn
from rds.results.estimates import OseledetsVectors
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import Sample
from rds.theory.provenance import provenance
from rds.theory.run import Run
from rds.theory.space import as_states
from rds.theory.time import About, check_times, duration, elapsed, nearest_time


def oseledets_vectors(
    phi: Cocycle,
    omega: Sample,
    x0: ArrayLike,
    times: ArrayLike = (0,),
    *,
    transient: float = About(200),
    count: int | None = None,
) -> OseledetsVectors:
    """Return the directions Eᵢ with Dφ(t, ω, x) Eᵢ(ω, x) = Eᵢ(θₜω, φ(t, ω, x)), along one orbit.

    Eᵢ grows at the i-th exponent. It depends on the past and on the future, so the orbit starts
    from `x0` at time −`transient` and runs on for `transient` beyond the last of `times`. The
    error falls like exp(−gap · transient), with the gap between neighbouring exponents.

    Warns
    -----
    AccuracyWarning
        If two computations differ by over 0.01 rad. With equal exponents they always will.
    """
    check_cocycle_type(phi)
    record, times = noise_record(omega), check_times(times, phi.dt)
    transient, (x, _) = duration(transient, phi.dt, "transient"), as_states(phi.space, x0, "x0")
    if len(x) != 1:
        raise ValueError(f"x0 must be one state, not {len(x)}. Call this for each orbit.")
    whole = Directions.of(phi.space, None, None)
    run = whole.start(phi, phi.base.shift(-transient, omega), np.vstack([x, x]), count, seed=0)
    size = run.frames.size
    checks.fits_in_memory(
        f"Vectors at {len(times):,} times", 4 * len(times) * size, "Ask for fewer."
    )
    states, bases, factors, interval = [], [], [], nearest_time(0.01, phi.dt)
    with progress.Task("Oseledets vectors", 2 * (2 * transient + times[-1])):
        for end in [*(transient + times).tolist(), 2 * transient + float(times[-1])]:
            run, interval, uppers = _factorise(run, end, interval)
            states.append(run.states[0])
            bases.append(run.frames)
            factors.append(uppers)
    # Backwards in time, any triangular start turns towards the covariant directions.
    weights: Any = np.triu(np.random.default_rng(0).normal(size=(2, *[bases[0].shape[1]] * 2)))
    vectors = np.empty((len(times), *bases[0].shape))
    for index in reversed(range(len(times))):
        for upper in reversed(factors[index + 1]):
            weights = np.linalg.solve(upper, weights)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        vectors[index] = weights.mT @ bases[index]
    first, second = np.moveaxis(vectors / np.linalg.norm(vectors, axis=3, keepdims=True), 1, 0)
    error = np.linalg.norm(first - np.sum(first * second, axis=2, keepdims=True) * second, axis=2)
    if error.max() > 0.01:
        warn(
            f"Oseledets vector {np.argmax(error.max(axis=0)) + 1} is uncertain by "
            f"{error.max():.2g} "
            "rad. Raise `transient`. If its exponent equals a neighbour's, it is not unique."
        )
    record = provenance(phi, transient=transient, **record)
    return OseledetsVectors(
        times, first, np.array(states[:-1]), error, phi.space, provenance=record
    )


def _factorise(run: Run, end: float, interval: float) -> tuple[Run, float, list[Array]]:
    """Move on to `end` with orthonormal frames, and return each R on the way."""
    dt, factors = run.cocycle.dt, []
    while (left := elapsed(run.time, end, dt)) > 0:
        trial = run.fork()
        trial.advance(end if left <= interval else run.time + interval)
        with np.errstate(all="ignore"):
            upper: Any = np.linalg.qr(trial.frames.mT, "r")
            logs = np.log(np.abs(np.diagonal(upper, axis1=1, axis2=2)))
            distortion = max(np.log(np.abs(upper).max()), 0) - min(logs.min(), 0)
        if not distortion < 6 and interval > 1.5 * (dt or 1e-6):
            interval = nearest_time(interval / 4, dt)
            continue
        if not distortion < 30:
            raise ValueError(
                "A step is singular to rounding, so there are no such vectors. Lower `count`."
            )
        trial.combine(np.linalg.inv(upper).mT)
        run = trial
        factors.append(upper)
        if distortion < 2 and left > interval:
            interval = nearest_time(2 * interval, dt)
    return run, interval, factors
