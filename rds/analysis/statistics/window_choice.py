"""Choose the windows, the looks and the time of a spectrum or a correlation."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds.analysis.observables import Observable
from rds.analysis.statistics.products import LaggedProducts, Periodogram, Products
from rds.analysis.statistics.time_scales import Signal, is_compiled, time_scales
from rds.estimation.paths import Paths
from rds.estimation.series import TRANSIENT_SHARE
from rds.theory.time import (
    SECOND,
    check_times,
    to_ticks,
    whole_steps,
)

#: A cocycle with no step is looked at about so often, since each look is a call.
_LOOKS_WITHOUT_STEP = 10_000
#: The pilot's last burst covers at least this share of the time.
_PILOT_SHARE = 1 / 16
#: The default time grows for a slow system, up to so many steps of one coordinate.
_MOST_DEFAULT_WORK = 8e6
#: The time should hold so many halves of windows, has at least so many, and must hold so many.
_AMPLE_HALVES, _USUAL_HALVES, _FEWEST_HALVES = 20, 10, 4
#: Half a window, and the longest lag, in times for which the signal remembers its past.
_HALF_IN_MEMORIES, _LAGS_IN_MEMORIES = 12, 3
#: The highest frequency, times the lag over which the signal hardly changes.
_HIGHEST_BY_FAST = 1.5
#: The highest frequency is also so many times that of the last peak.
_BEYOND_A_PEAK = 1.25
#: The highest frequency that the looks could show is so many times the highest that is shown: by
#: default at least, and at least if steps are skipped.
LEAST_OVERSAMPLING, _OVERSAMPLING = 4, 12
#: The steps from look to look. Runs at twice the step, and mostly at five times, keep to these.
_STRIDES = (100, 50, 20, 10, 4, 2)
#: The looks in half a window are a multiple of this, for the same runs.
_ROUND_LOOKS = 10
#: The fewest and the most frequencies and lags by default.
_FEWEST_FREQUENCIES, _MOST_FREQUENCIES, _FEWEST_LAGS, _MOST_LAGS = 32, 2048, 16, 512
#: So many frequencies beyond the highest are computed, to see what leaks from there.
_GUARD = 16


class TimeAllowed(NamedTuple):
    """The `time` of a run, which may grow unless it `is_given`, and its `transient` if that is."""

    time: float
    transient: float | None
    is_given: bool


class Windows(NamedTuple):
    """The `products` of some `signals`, of which so many are `shown`, and their `time`."""

    signals: Sequence[Signal]
    products: Products
    shown: int
    time: float


class _Scales(NamedTuple):
    """The `TimeScales` of all the `signals` in a `unit` of time, and what time there is."""

    signals: Sequence[Signal]
    fast: int
    slow: int | None
    last_peak: float
    unit: float
    #: The time that was first asked for, and what it may grow to.
    time: float
    most_time: float

    @classmethod
    def of(
        cls, observables: Sequence[Observable], paths: Paths, allowed: TimeAllowed, unit: float
    ) -> Self:
        """Make the pilot runs."""
        most = time = allowed.time / unit
        if not allowed.is_given and is_compiled(paths):
            most = max(time, _MOST_DEFAULT_WORK / paths.phi.space.dim)
        transient = (
            TRANSIENT_SHARE * time if allowed.transient is None else allowed.transient / unit
        )
        each = [
            time_scales(
                one, paths, unit, math.ceil(transient), _PILOT_SHARE * time, most / 2, number
            )
            for number, one in enumerate(observables)
        ]
        signals, fast, slow, peaks = zip(*each, strict=True)
        return cls(
            signals, min(fast), None if None in slow else max(slow), max(peaks), unit, time, most
        )

    def longest_half(self, memories: float) -> float:
        """Return so many `memories` of the signal, or as much as the time allows."""
        if self.slow is None:
            return self.time / _AMPLE_HALVES
        return min(memories * self.slow, self.most_time / _USUAL_HALVES)


def _unit_of(paths: Paths, allowed: TimeAllowed, largest: float = math.inf) -> float:
    """Return the step, or for a cocycle with none a decimal time that is at most `largest`."""
    if unit := paths.phi.dt or paths.phi.step:
        return unit
    return 10.0 ** math.floor(math.log10(min(allowed.time / _LOOKS_WITHOUT_STEP, largest)) + 1e-9)


def choose_periodogram(
    observables: Sequence[Observable],
    paths: Paths,
    allowed: TimeAllowed,
    resolution: float | None,
    highest: float | None,
) -> Windows:
    """Return the windows of a spectrum."""
    phi = paths.phi
    unit = _unit_of(paths, allowed, np.pi / LEAST_OVERSAMPLING / highest if highest else math.inf)
    if highest is not None and highest * unit > np.pi * (1 + 1e-9):
        raise ValueError(
            f"highest={highest:g} is beyond π/{unit:g} = {np.pi / unit:.6g}, the highest angular "
            "frequency that steps of that length can show. Lower it, or use a smaller step."
        )
    pilot = _Scales.of(observables, paths, allowed, unit)
    is_map = phi.dt is not None and phi.step is None
    # From here on, the unit of time is `unit`.
    natural = _HIGHEST_BY_FAST / pilot.fast
    needed = max(_OVERSAMPLING * natural, pilot.last_peak)
    natural = max(natural, _BEYOND_A_PEAK * pilot.last_peak)
    if natural > np.pi / LEAST_OVERSAMPLING:
        natural = np.pi if is_map else np.pi / LEAST_OVERSAMPLING
    top = natural if highest is None else highest * unit
    if resolution is not None:
        half = np.pi / (resolution * unit)
    else:
        half = pilot.longest_half(_HALF_IN_MEMORIES)
        half = max(half, min(_FEWEST_FREQUENCIES * np.pi / top, pilot.most_time / _USUAL_HALVES))
        if pilot.slow is None:
            half = min(half, _MOST_FREQUENCIES * np.pi / top)
        if highest is None:
            top = min(top, _MOST_FREQUENCIES * np.pi / half)
    needed = max(needed, _OVERSAMPLING * top)
    fitting = [each for each in _STRIDES if each <= min(np.pi / needed, half / _ROUND_LOOKS)]
    stride = fitting[0] if fitting and not is_map else 1
    looks = _round_looks(half / stride, up=resolution is not None)
    shown = min(max(math.ceil(top * looks * stride / np.pi - 1e-9), 2), looks) + 1
    interval = None if stride == 1 and (phi.dt or phi.step) else stride * unit
    count = min(shown + _GUARD, looks + 1)
    periodogram = Periodogram(looks * stride * unit, interval, count)
    time = _time_for(looks * stride, allowed, pilot, "a coarser `resolution`")
    return Windows(pilot.signals, periodogram, shown, time)


def choose_lags(
    observables: Sequence[Observable], paths: Paths, allowed: TimeAllowed, lags: ArrayLike | None
) -> Windows:
    """Return the windows of a correlation."""
    phi, unit = paths.phi, _unit_of(paths, allowed)
    if lags is not None:
        lags = _checked_lags(lags, phi.dt or phi.step)
        if not (phi.dt or phi.step):
            unit = _common_unit(lags.tolist(), unit)
    pilot = _Scales.of(observables, paths, allowed, unit)
    fast = pilot.fast
    if lags is None:
        # A run at twice the step has to stop at each lag too.
        spacing = max(fast, 2) if phi.step else fast
        longest = pilot.longest_half(_LAGS_IN_MEMORIES)
        if pilot.slow is None:
            longest = min(longest, _MOST_LAGS * spacing)
        longest = max(longest, min(_FEWEST_LAGS * spacing, pilot.most_time / _USUAL_HALVES))
        spacing *= math.ceil(longest / spacing / _MOST_LAGS)
        lags = np.arange(max(int(longest / spacing), 1) + 1, dtype=np.float64) * spacing * unit
    steps = np.rint(lags / unit).astype(np.int64)
    common = int(np.gcd.reduce(steps)) or 1
    # Looks as far apart as the lags could keep time with a forcing.
    widest = min(fast, common)
    if pilot.last_peak:
        widest = min(widest, max(int(1 / pilot.last_peak), 1))
    stride = max(each for each in range(1, widest + 1) if common % each == 0)
    looks = _round_looks(steps[-1] / stride, up=True)
    products = LaggedProducts(looks * stride * unit, stride * unit, lags)
    time = _time_for(looks * stride, allowed, pilot, "shorter `lags`")
    return Windows(pilot.signals, products, len(lags), time)


def _checked_lags(lags: ArrayLike, step: float | None) -> checks.Array:
    times = checks.reals("lags", lags)
    if (times < 0).any():
        raise ValueError("lags must not be negative. The autocorrelation is even in the lag.")
    times = check_times(times, None, "lags")
    for lag in times.tolist():
        if step is not None and whole_steps(lag, step) is None:
            raise ValueError(
                f"The lag {lag} is not a whole number of steps of {step}. Use multiples of the "
                f"step, such as {round(lag / step) * step:.15g}."
            )
    return times


def _common_unit(lags: list[float], usual: float) -> float:
    """Return a time of at most the `usual` unit, of which all `lags` are multiples."""
    common = math.gcd(*map(to_ticks, lags)) / SECOND or usual
    if lags[-1] > _LOOKS_WITHOUT_STEP * common:
        raise ValueError("lags must be multiples of one time, such as 0.1 * np.arange(50).")
    return common / math.ceil(common / usual - 1e-9)


def _round_looks(looks: float, *, up: bool) -> int:
    """Return a number near `looks` that is round, and quick to transform."""
    from scipy import fft

    tens = looks / _ROUND_LOOKS
    above = int(fft.next_fast_len(max(math.ceil(tens - 1e-9), 1), real=True))
    if up or tens < 1:
        return _ROUND_LOOKS * above
    quick = (each for each in range(int(tens), 0, -1) if fft.next_fast_len(each, real=True) == each)
    return _ROUND_LOOKS * next(quick)


def _time_for(half: int, allowed: TimeAllowed, pilot: _Scales, remedy: str) -> float:
    """Return a time that suits windows of twice `half`, in units."""
    if not allowed.is_given:
        halves = max(min(_AMPLE_HALVES, int(pilot.most_time / half)), _USUAL_HALVES)
        return max(allowed.time, float(f"{halves * half * pilot.unit:.15g}"))
    if pilot.time < _FEWEST_HALVES * half * (1 - 1e-9):
        otherwise = f", or ask for {remedy}" if half > _ROUND_LOOKS else ""
        raise ValueError(
            f"time={pilot.time * pilot.unit:g} is too short for windows of length "
            f"{2 * half * pilot.unit:g}. Give a time of {_FEWEST_HALVES * half * pilot.unit:g} or "
            f"more, or leave it out{otherwise}."
        )
    return allowed.time
