"""Averages along many independent paths: how they start, and what their errors are."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array
from rds.errors import warn
from rds.theory.cocycle import Cocycle, check_cocycle_type, pair
from rds.theory.noise import Samples
from rds.theory.sets import Box
from rds.theory.time import check_time, duration, nearest_time


def launch(phi: Cocycle, x0: ArrayLike | Box, paths: int, seed: int) -> tuple[Samples, Array]:
    """Return a sample of the noise and a start for each path."""
    check_cocycle_type(phi)
    omega = phi.base.samples(checks.whole("paths", paths), seed)
    starts = x0.sample(phi.space, len(omega), seed) if isinstance(x0, Box) else x0
    return omega, pair(phi.space, omega, starts, "x0")[0]


def spans(phi: Cocycle, time: float, transient: float | None) -> tuple[float, float]:
    """Return the measured time, and the transient before it: a tenth of it by default."""
    time = duration(time, phi.dt)
    if transient is None:
        return time, nearest_time(time / 10, phi.dt)
    return time, check_time(transient, phi.dt, "transient")


def mean_and_error(samples: Array) -> tuple[Any, Any]:
    """Return the mean over the first axis and its standard error, which is NaN for one sample."""
    mean = samples.mean(axis=0)
    if len(samples) == 1:
        return mean, np.full_like(mean, np.nan)
    with np.errstate(invalid="ignore"):
        error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return mean, np.where(np.isinf(mean), 0.0, error)


def rate_and_error(totals: Array, times: Array, ends: Array) -> tuple[Any, Any]:
    """Return the mean rate of `totals`, shape (times, paths, ...), and its standard error.

    The error comes from the spread between paths. That says nothing if there is one path, or if
    all are the same orbit, as without noise; it then comes from 16 stretches of time.
    """
    mean, error = mean_and_error(totals[-1] / times[-1])
    if (ends == ends[0]).all() and len(times) > 1:
        cuts = np.unique(np.linspace(-1, len(times) - 1, 17).round().astype(int)[1:].clip(0))
        with np.errstate(invalid="ignore"):
            gains = np.diff(totals[cuts].mean(axis=1), axis=0, prepend=0)
            in_time = mean_and_error((gains.T / np.diff(times[cuts], prepend=0)).T)[1]
            error = np.where((error > in_time / 3) | np.isinf(mean), error, in_time)
    return mean, error


def diagnose(totals: Array, times: Array, stderr: Array, name: str, least: float = 0) -> None:
    """Warn if `totals`, shape (times, paths, k), do not look like one stationary process.

    Differences in a total below `least` are ignored: bounded terms can make those, such as the
    wobble of a tangent vector's norm as it turns. Each test fires by chance once in 10⁶.
    """
    from scipy import special

    count, finite = totals.shape[1], np.isfinite(totals[-1]).all(axis=0)
    if len(times) < 8 or count < 2 or not finite.any():
        return
    totals, stderr, time = totals[:, :, finite], stderr[finite], times[-1]
    rates, least = totals[-1] / time, max(least, 1e-9 * np.abs(totals[-1]).max())
    middle, early = np.searchsorted(times, [time / 2, time / 8])
    # Were the halves of a path independent, their sum and their difference would spread alike.
    between = totals[-1].var(axis=0)
    within = (totals[middle] * (time / times[middle]) - totals[-1]).var(axis=0)
    apart = between > np.maximum(special.fdtri(count - 1, count - 1, 1 - 1e-6) * within, least**2)
    later = (totals[-1] - totals[early]) / (time - times[early])
    shift, error = mean_and_error(rates - later)
    chance = special.stdtrit(count - 1, 1 - 1e-6) * error
    if apart.any():
        low, high = np.sort(rates[:, np.argmax(apart)])[[0, -1]]
        warn(
            f"The paths disagree more than chance allows: the {name} ranges from {low:.3g} to "
            f"{high:.3g}. There may be several stationary measures, or a slow switch between "
            "states. Start in one of them, or use a longer time."
        )
    elif (np.abs(shift) > np.maximum(np.maximum(chance, stderr), least / 6 / time)).any():
        warn(
            f"The transient was too short: leaving out the first eighth of the time moves the "
            f"{name} by {np.abs(shift).max():.2g}, more than its error. Raise `transient`."
        )
