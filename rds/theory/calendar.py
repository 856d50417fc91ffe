"""Calendar time: a run that starts at a date, which is then the time that its model reads."""

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds.theory.noise import MetricDynamicalSystem, Sample
from rds.theory.time import LONGEST_TIME, SECOND, are_whole_steps, check_times, to_ticks

#: A date may be off by so many roundings, and by one more for each date before it, as in an arange.
_ROUNDINGS = 4
#: Where time is continuous, a time within that of so many decimals is taken to have no more.
_DECIMALS = 6


def check_date(start: object) -> float | None:
    """Return the argument `start` as a date, if one is given."""
    if start is None:
        return None
    if not abs(date := checks.real("start", start)) < LONGEST_TIME:
        raise ValueError(f"start={date:g} is beyond ±{LONGEST_TIME:g}. Use a longer unit of time.")
    return date


def at_date(base: MetricDynamicalSystem, omega: Sample, start: float | None) -> Sample:
    """Return `omega`, shifted so that its clock shows the date `start`, if there is one."""
    if start is None:
        return omega
    omega = base.shift((to_ticks(start) - base.clock_ticks(omega)) / SECOND, omega)
    # Whole steps of 1/12 fall just short of a year, and so of the first entry of recorded data.
    rest = to_ticks(start) - base.clock_ticks(omega) if base.has_clock() else 0
    return base.shift(rest / SECOND, omega) if rest else omega


def check_not_before(start: float, dates: Array) -> None:
    """Refuse `dates` before the `start`, which are most likely times since then."""
    if (first := dates.min(initial=start)) < start:
        raise ValueError(
            f"times holds {first:.15g}, which is before start={start:.15g}. With a start, the "
            "times are dates: add it to them."
        )


def times_since(start: float | None, dates: ArrayLike, dt: float | None) -> Array:
    """Return the times from `start` to `dates`, if a cocycle of step `dt` can stop at each."""
    if start is None:
        return check_times(dates, dt)
    days = checks.reals("times", dates)
    if days.ndim != 1 or not days.size:
        return check_times(days, dt)
    # The subtraction leaves the rounding of a large date in a short time.
    times, size = days - start, max(abs(start), np.abs(days).max())
    nearest = np.round(times, _DECIMALS) if dt is None else np.rint(times / dt) * dt
    slack = np.spacing(size) * (_ROUNDINGS + np.arange(len(days)))
    times = np.where(np.abs(nearest - times) <= slack, nearest, times)
    check_not_before(start, days[times < 0])
    if dt is not None and not (is_whole := are_whole_steps(times, dt)).all():
        raise ValueError(
            f"The date {days[~is_whole][0]:.15g} is not a whole number of steps of {dt} after "
            f"start={start:.15g}. Use dates that are, or model.flow() for arbitrary ones."
        )
    return check_times(times, dt)
