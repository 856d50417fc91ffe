"""Time as whole ticks of 10⁻¹⁸, as whole steps, and as intervals whose length adapts.

An error of 1e-16 in a time moves a Wiener path by 1e-8, so times must add exactly. A float is
therefore read as a decimal of 15 significant digits: 0.1 + 0.2 is three steps of 0.1.
"""

import functools
import math
from collections.abc import Iterator
from typing import TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks
from rds._support.checks import Array, Indices

SECOND = 10**18
#: The default step of continuous cocycles, and of the functions of ω that they use.
FINE_STEP = 1e-4
#: Times lie within this of zero, and steps between the next two.
LONGEST_TIME, SMALLEST_STEP, LARGEST_STEP = 1e15, 1e-12, 1e12
_MOST_STEPS = 2**62
#: So few times are quicker to compute with Python's integers than with arrays.
_FEW_TIMES = 16
#: So many times are checked together. Longer arrays would need fresh memory, which costs more.
_TIMES_AT_ONCE = 2**13
#: A time from each of these decades on has 15 digits before the point, once it is scaled so.
_DECADES, _SCALES = 10.0 ** np.arange(-4, 15), 10 ** np.arange(18, -1, -1)
_SPLITTER = 2.0**27 + 1
#: How far a sum of many steps may drift from a whole number of them: for each step, at the
#: least, and at the most.
_DRIFT, _DRIFT_AT_ZERO, _MOST_DRIFT = 1e-11, 1e-14, 1e-3

_Numbers = TypeVar("_Numbers", float, Array)
#: An interval that used less than this share of what it may is followed by one twice as long.
_EASY = 0.3
#: Where time is continuous, no interval is shorter than this unless the caller says so.
_SHORTEST_INTERVAL = 1e-6
#: A decimal step that divides some times is sought down to this share of the one that would do.
_FINEST_SHARE = 1 / 120


@functools.lru_cache(maxsize=256)
def to_ticks(t: float) -> int:
    """Return the time `t` in ticks."""
    digits, _, exponent = f"{t:.14e}".partition("e")
    whole, power = int(digits.replace(".", "")), int(exponent) + 4
    ticks: int = whole * 10**power if power >= 0 else round(whole, power) // 10**-power
    return ticks


def split_ticks(times: Array, offset: int) -> Indices:
    """Return `offset` plus each of `times` in ticks, as a row of seconds and a row of the rest."""
    if len(times) <= _FEW_TIMES:
        few = [divmod(offset + to_ticks(time), SECOND) for time in times.tolist()]
        return np.array(few, dtype=np.int64).reshape(-1, 2).T.copy()
    # The 15 digits of most times need no text.
    places = np.searchsorted(_DECADES, np.abs(times), side="right").clip(1, len(_SCALES)) - 1
    scales = _SCALES[places]
    product = times * scales
    digits = np.rint(product)
    # Only a product that was rounded to a half can be nearer to another whole number.
    ties = np.flatnonzero(np.abs(product - digits) == 0.5)
    lost = _rounding_of_product(times[ties], scales[ties].astype(np.float64))
    digits[ties] = np.rint(product[ties] + np.sign(lost) / 2)
    is_clear = (np.abs(product) >= 1e14) & (np.abs(product) < 1e15)
    pairs = np.array(np.divmod(np.where(is_clear, digits, 0).astype(np.int64), scales))
    pairs[1] *= _SCALES[::-1][places]
    doubtful = np.flatnonzero(~is_clear & (times != 0))
    found = [divmod(to_ticks(time), SECOND) for time in times[doubtful].tolist()]
    pairs[:, doubtful] = np.array(found, dtype=np.int64).reshape(-1, 2).T
    return later_by(pairs, offset)


def later_by(times: Indices, ticks: int | Indices) -> Indices:
    """Return a row of seconds and a row of ticks, with so many `ticks` added."""
    carry, rest = np.divmod(times[1] + ticks % SECOND, SECOND)
    return np.stack([times[0] + carry + ticks // SECOND, rest])


def on_grid(times: Indices, origin: int, step: int) -> tuple[Indices, Indices]:
    """Return the whole steps from the tick `origin` to each of `times`, and where those end.

    The times and the ends are a row of seconds and a row of ticks.
    """
    if step > SECOND:
        steps = [(tick - origin) // step for tick in joined_ticks(times)]
        ends = [divmod(origin + count * step, SECOND) for count in steps]
        return np.array(steps, dtype=np.int64), np.array(ends, dtype=np.int64).T
    seconds, ticks = later_by(times, -origin)
    guess = (seconds * (SECOND / step) + ticks / step).astype(np.int64)
    # The products may wrap round, but what is left after about the right steps is exact.
    more, rests = np.divmod(seconds * SECOND + ticks - guess * step, step)
    return guess + more, later_by(times, -rests)


def joined_ticks(times: Indices) -> list[int]:
    """Return a row of seconds and a row of ticks as whole ticks."""
    return [seconds * SECOND + ticks for seconds, ticks in times.T.tolist()]


def _rounding_of_product(a: Array, b: Array) -> Array:
    """Return the exact product less ``a * b``, by Dekker's splitting into halves."""
    high_a, high_b = (each * _SPLITTER - (each * _SPLITTER - each) for each in (a, b))
    low_a, low_b = a - high_a, b - high_b
    return np.asarray(high_a * high_b - a * b + high_a * low_b + low_a * high_b + low_a * low_b)


def evenly_spaced(start: int, step: int, count: int) -> Array:
    """Return `count` times that lie `step` ticks apart, each as a function of its ticks alone."""
    if count <= _FEW_TIMES:
        pairs = (divmod(start + index * step, SECOND) for index in range(count))
        return np.array([seconds + rest / float(SECOND) for seconds, rest in pairs])
    (first, offset), (seconds, rests) = divmod(start, SECOND), _multiples(step, count)
    rests = rests + offset
    carries = rests >= SECOND
    np.subtract(rests, SECOND, out=rests, where=carries)
    times = rests / float(SECOND)
    # Fresh memory costs more than the arithmetic.
    whole = np.add(seconds, first, out=rests.view(np.float64))
    whole += carries
    times += whole
    return times


@functools.lru_cache(maxsize=4)
def _multiples(step: int, count: int) -> tuple[Array, Indices]:
    """Return the seconds and the other ticks of so many multiples of a `step`, from 0 on."""
    (whole, part), index = divmod(step, SECOND), np.arange(count)
    # The products may wrap round, but what is left of them after about the right seconds is exact.
    seconds = (index * (part / SECOND)).astype(np.int64)
    carries, rests = np.divmod(index * part - seconds * SECOND, SECOND)
    return (seconds + carries + index * whole).astype(np.float64), rests


def check_step(dt: object, name: str = "dt") -> float:
    """Return `dt` as a valid step size. Within rounding of a short decimal, it is that."""
    step = checks.positive(name, dt)
    if not SMALLEST_STEP <= step <= LARGEST_STEP:
        raise ValueError(f"{name}={step} is outside [1e-12, 1e12]. Choose another unit of time.")
    return short_decimal(step) or step


def short_decimal(step: float) -> float | None:
    """Return the decimal of at most three digits that `step` is up to rounding, if there is one."""
    decimal = float(f"{step:.3g}")
    return decimal if abs(step - decimal) <= _DRIFT / 2 * step else None


def _is_off_grid(ratio: _Numbers, nearest: _Numbers) -> bool | NDArray[np.bool_]:
    """Return whether a number of steps is further from the `nearest` whole one than rounding."""
    error = abs(ratio - nearest)
    return (error > _DRIFT_AT_ZERO + _DRIFT * abs(nearest)) | (error > _MOST_DRIFT)


@functools.lru_cache(maxsize=256)
def whole_steps(t: float, dt: float) -> int | None:
    """Return `t` / `dt` if that is a whole number up to rounding, else None."""
    ratio = t / dt
    if not abs(ratio) < _MOST_STEPS or _is_off_grid(ratio, round(ratio)):
        return None
    return round(ratio)


def are_whole_steps(times: Array, dt: float) -> NDArray[np.bool_]:
    """Return which of `times` are whole multiples of `dt`, up to rounding."""
    ratios = times / dt
    return ~np.asarray(_is_off_grid(ratios, np.rint(ratios)))


def ticks_at_step(t: float, dt: float | None) -> int:
    """Return `t` in ticks. Within rounding of n steps of `dt`, it is exactly n of them."""
    if dt is not None and (steps := whole_steps(t, dt)) is not None:
        return steps * to_ticks(dt)
    return to_ticks(t)


def check_time(t: object, dt: float | None, name: str = "t") -> float:
    """Return `t` if a cocycle of step `dt` can run for that long."""
    time = checks.real(name, t)
    if (
        dt is not None
        and (steps := whole_steps(time, dt)) is not None
        and steps >= 0
        and time < LONGEST_TIME
    ):
        return time if steps else 0.0
    if time < 0:
        raise ValueError(
            f"{name}={time} is negative, and a cocycle runs forward only. For a start in the "
            f"past, use pullback({-time}, omega, x)."
        )
    if time >= LONGEST_TIME or (dt is not None and time / dt >= _MOST_STEPS):
        raise ValueError(f"{name}={time} is too long to run. Choose a shorter time.")
    if dt is not None:
        below = math.floor(time / dt)
        raise ValueError(
            f"{name}={time} is not a whole number of steps of {dt}. Use {name}={below * dt:.15g} "
            f"or {name}={(below + 1) * dt:.15g}, or model.flow() for arbitrary times."
        )
    return time


def check_later(t: object, now: float, dt: float | None) -> float:
    """Return `t` if a run of step `dt` that has reached the time `now` can stop there."""
    time = check_time(t, dt, "time")
    if time < now and elapsed(time, now, dt) > 0:
        raise ValueError(
            f"time={time} is before the run's time, {now}. Times count from the start of the run. "
            "To go back, keep its `state` and assign that later."
        )
    return time


def check_times(times: ArrayLike, dt: float | None, name: str = "times") -> Array:
    """Return `times` if they are in order and a cocycle of step `dt` can stop at each."""
    array = checks.reals(name, times)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a list of at least one time, not shape {array.shape}.")
    if (array[1:] < array[:-1]).any():
        raise ValueError(f"{name} must not decrease. Sort them.")
    check_time(array.item(0), dt)
    check_time(array.item(-1), dt)
    if dt is not None:
        for first in range(0, len(array), _TIMES_AT_ONCE):
            some = array[first : first + _TIMES_AT_ONCE]
            ratios = some / dt
            ratios -= np.rint(ratios)
            # The first of these times may drift least.
            allowed = min(_DRIFT_AT_ZERO + _DRIFT * round(some.item(0) / dt), _MOST_DRIFT)
            if np.abs(ratios, out=ratios).max() <= allowed:
                continue
            if len(off := some[~are_whole_steps(some, dt)]):
                check_time(off[0], dt)
    return np.maximum(array, 0)


def duration(t: object, dt: float | None, name: str = "time") -> float:
    """Return `t` if it is positive and a cocycle of step `dt` can run for that long."""
    return check_time(checks.positive(name, t), dt, name)


def nearest_time(t: float, dt: float | None) -> float:
    """Return a positive time near `t` at which a cocycle of step `dt` can stop cheaply."""
    return float(f"{t:.2g}") if dt is None else max(round(t / dt), 1) * dt


def nearest_stop(t: float, dt: float | None) -> float:
    """Return `t` itself if a cocycle of step `dt` can stop there, or else the nearest such time."""
    return nearest_time(t, dt) if t and dt else t


def divide(t: float, dt: float | None, parts: int) -> Array:
    """Return at most `parts` about evenly spaced stopping times, of which `t` is the last."""
    unit = dt or 10.0 ** math.floor(math.log10(t / parts / 10))
    inner = np.unique(np.rint(np.arange(1, parts) * (t / parts / unit))) * unit
    return np.append(inner[(inner > 0) & (inner < t - unit / 2)], t)


def decimal_below(step: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most `step`."""
    power = math.floor(math.log10(step * (1 + 1e-9)))
    steps = (float(f"{digit}e{power}") for digit in (5, 2, 1))
    return next(each for each in steps if each <= step * (1 + 1e-9))


def decimal_above(step: float) -> float:
    """Return the smallest such number that is at least `step`."""
    return float(f"{1 / decimal_below(1 / step):.1g}")


def power_of_ten_above(time: float) -> float:
    """Return the smallest power of ten that is at least `time`."""
    return float(f"1e{math.ceil(math.log10(time) - 1e-9)}")


def step_that_divides(times: Array, step: float) -> float:
    """Return a step of at most `step` that divides all the `times`, and is decimal if it can be."""
    decimal = step
    while decimal > _FINEST_SHARE * step:
        if all(whole_steps(time, decimal) is not None for time in times.flat):
            return decimal
        decimal = decimal_below(0.9 * decimal)
    # A run at twice the step has to stop at each time too.
    gap = np.diff(np.unique(np.append(0, times))).min()
    return float(f"{gap / (2 * math.ceil(gap / (2 * step))):.15g}")


def elapsed(start: float, end: float, dt: float | None) -> float:
    """Return `end` − `start`, free of the rounding of a subtraction."""
    if dt is None:
        return (to_ticks(end) - to_ticks(start)) / SECOND
    return (round(end / dt) - round(start / dt)) * dt


@attrs.define
class TrialInterval:
    """An attempt to move from `start` to `end`. It counts as done unless it `fails`."""

    start: float
    end: float
    length: float
    #: False if the interval is as short as it can be, so that its outcome must be accepted.
    can_shorten: bool
    #: The length of the next interval, as a multiple of this one's.
    factor: float = 1.0
    failed: bool = False

    def fails(self, strain: float) -> bool:
        """Return whether to undo the move and try a shorter one, given its `strain`.

        The strain is what the move used, as a share of what one interval may use: of the
        distortion of tangent vectors, say. NaN counts as too much.
        """
        if not strain <= 1:
            self.failed, self.factor = self.can_shorten, 0.5
        elif strain < _EASY:
            self.factor = 2.0
        return self.failed


@attrs.define
class Intervals:
    """Intervals that start at `length`, and are multiples of `dt` unless that is None.

    Examples
    --------
    >>> trials = Intervals(1.0, dt=0.25).between(0.0, 2.0)
    >>> [trial.end for trial in trials if not trial.fails(strain=trial.length / 0.6)]
    [0.5, 1.0, 1.5, 2.0]
    """

    length: float
    dt: float | None
    shortest: float = attrs.field(
        default=attrs.Factory(lambda self: self.dt or _SHORTEST_INTERVAL, takes_self=True)
    )
    longest: float = math.inf

    def between(self, start: float, end: float) -> Iterator[TrialInterval]:
        """Yield trials until those that did not fail have led from `start` to `end`."""
        while (left := elapsed(start, end, self.dt)) > 0:
            length = min(self.length, left)
            stop = end if left <= self.length else start + length
            trial = TrialInterval(
                start, stop, length, can_shorten=length > self.shortest * (1 + 1e-9)
            )
            yield trial
            # A remainder that was easy says nothing about a whole interval.
            if trial.failed or length == self.length:
                wanted = min(length * trial.factor, self.longest)
                self.length = max(nearest_time(wanted, self.dt), self.shortest)
            if not trial.failed:
                start = stop
