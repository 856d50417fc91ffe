"""Moment exponents, by cloning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.exponents.tangents import Directions
from rds.analysis.paths import launch, mean_and_error, spans
from rds.checks import Array, Indices
from rds.errors import warn
from rds.results.curves import Curve
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.provenance import provenance
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.time import About, divide, elapsed, nearest_time

#: Independent populations, whose spread gives the error, and stretches of time in each.
_POPULATIONS, _STRETCHES = 8, 8


def moment_exponent(
    phi: Cocycle,
    x0: ArrayLike | Box,
    p: ArrayLike,
    *,
    time: float = About(200),
    paths: int = 4000,
    seed: int = 0,
    transient: float | None = None,
    along: Sequence[str] | None = None,
    across: Sequence[str] | None = None,
) -> Any:
    """Estimate Λ(p) = lim (1/t) ln E‖Dφ(t, ω, x) v‖ᵖ: an `Estimate`, or a curve for several p.

    Rare paths dominate that mean, so a plain average misses it. Here the `paths` form eight
    populations, in each of which paths are copied or dropped as their weights drift apart. A
    finite population is biased low by half the variance of its logarithm, which is added back.
    The other arguments are those of `lyapunov_spectrum`.

    Copies need noise whose future is independent of its past (``base.white``), and a cocycle that
    reads only the future. Without such noise, the paths are averaged plainly.

    Warns
    -----
    AccuracyWarning
        If a few paths carry nearly all the weight.
    """
    powers = checks.reals("p", p)
    if powers.ndim > 1 or not powers.size:
        raise ValueError(f"p must be a number or a list of them, not shape {powers.shape}.")
    paths = checks.whole("paths", paths, 2 * _POPULATIONS) // _POPULATIONS * _POPULATIONS
    omega, starts = launch(phi, x0, paths, seed)
    time, transient = spans(phi, time, transient)
    run = Directions.of(phi.space, along, across).start(phi, omega, starts, 1, seed)
    with progress.Task("Moment exponents", powers.size * paths * (transient + time)):
        found = [_clone(run.fork(), power, time, transient, seed) for power in powers.flat]
    value, stderr = np.transpose(found)
    record = provenance(phi, time=time, transient=transient, paths=paths, seed=int(seed))
    if powers.ndim:
        return Curve(powers, value, stderr, "p", "moment exponent", provenance=record)
    return Estimate(value[0], stderr[0], f"Λ({powers:g})", provenance=record | {"p": float(powers)})


def _clone(run: Run, p: float, time: float, transient: float, seed: int) -> tuple[float, float]:
    dt, generator = run.cocycle.dt, np.random.default_rng([int(seed), 2**32])
    ends = transient + np.append(0, divide(time, dt, _STRETCHES))
    gains, logs = np.zeros((len(ends), _POPULATIONS)), np.zeros((_POPULATIONS, 1))
    interval, clonable, effective = nearest_time(time / 1e4, dt), run.clonable, []
    for stretch, end in enumerate(ends.tolist()):
        while (left := elapsed(run.time, end, dt)) > 0:
            growth = run.stretch(end if left <= interval else run.time + interval)
            if not np.isfinite(growth).all():
                raise ValueError("A step sent a tangent vector to zero, so Λ(p) cannot be sampled.")
            logs = logs + (steps := p * growth.reshape(_POPULATIONS, -1))
            top = logs.max(axis=1, keepdims=True)
            gain = top + np.log(np.exp(logs - top).mean(axis=1, keepdims=True))
            gains[stretch], logs = gains[stretch] + gain[:, 0], logs - gain
            weights = np.exp(logs)
            effective.append(np.mean(weights.shape[1] / np.mean(weights**2, axis=1)))
            if clonable and effective[-1] < 0.7 * weights.shape[1]:
                run.select(_resample(weights, generator))
                logs = np.zeros_like(logs)
            if left >= interval:
                factor = np.clip(0.7 / max(steps.std(), 1e-9), 0.5, 2)
                interval = nearest_time(min(interval * factor, time / 32), dt)
    rates = gains[1:].sum(axis=0) / time
    # Stretches give the variance more degrees of freedom than whole populations would.
    bias = gains[1:].var(axis=1, ddof=1).sum() / (2 * time)
    mean, error = mean_and_error(rates)
    if np.median(effective) < max(0.02 * weights.shape[1], 1.5) or bias > 4 * error + 1e-12:
        warn(f"A few paths carry most of the weight, so Λ({p:g}) may be too low. Raise `paths`.")
    return float(mean + bias), float(np.hypot(error, bias / 4))


def _resample(weights: Array, generator: np.random.Generator) -> Indices:
    """Return rows chosen in proportion to `weights`, systematically within each population."""
    count, size = weights.shape
    bounds = np.cumsum(weights, axis=1)
    bounds = bounds / bounds[:, -1:] + np.arange(count)[:, None]
    marks = (np.arange(size) + generator.uniform(1e-6, 1 - 1e-6, (count, 1))) / size
    return np.asarray(np.searchsorted(bounds.flat, (marks + np.arange(count)[:, None]).ravel()))
