"""The time scales of an observable, from a short pilot run at ever wider spacings."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support.checks import Array
from rds.analysis.observables import Observable, in_groups, observe_orbit, observe_run
from rds.estimation.paths import Paths
from rds.theory.run import Run
from rds.theory.space import Space
from rds.work.moves import move

#: The pilot has so many paths, whatever the analysis has, and a burst so many looks.
_PATHS, _LOOKS = 16, 1024
#: It has fewer paths if each look at each is a call.
_INTERPRETED_PATHS = 4
#: Each burst has its looks so many times further apart than the one before.
_WIDENING = 4
#: The past is forgotten from a lag on if the correlation stays below this up to thrice the lag.
_FORGOTTEN = 0.1
#: A burst shows that well only within so many looks.
_MOST_REMEMBERED = 32
#: An observable has hardly changed while its correlation has fallen by less than this.
_HARDLY = 0.02
#: A spectrum that rises by this factor, from the least at any lower frequency, has a peak there.
_RISE = 10
#: Below this share of its largest value, a spectrum may be rounding.
_ROUNDING = 1e-20
#: An angle that comes this far from its mean, in periods, is taken to go round.
_NEAR_THE_SEAM = 0.48


@attrs.frozen(eq=False)
class Signal:
    """One value of an `observable`, in its `space`, less a `centre` that is near its mean."""

    observable: Observable
    space: Space
    centre: float = 0.0

    @property
    def name(self) -> str:
        """What the value is called."""
        return self.space.names[0]

    def deviations(self, values: Array) -> Array:
        """Return `values` less the centre, which for an angle is the short way round."""
        if not (period := self.space.periods[0]):
            return values - self.centre
        found = (values - self.centre + period / 2) % period - period / 2
        if np.abs(found).max() > _NEAR_THE_SEAM * period:
            raise ValueError(
                f"The angle {self.name} goes round its circle, so it has no mean to vary about, "
                "and its jumps at the seam would pass for a signal. Use a function of it, such "
                "as its cosine, or its velocity. rds.rotation_number gives its mean speed."
            )
        return found

    def centred_on(self, values: Array) -> "Signal":
        """Return the signal whose centre is the mean of `values`."""
        if not (period := self.space.periods[0]):
            return attrs.evolve(self, centre=float(values.mean()))
        direction = np.angle(np.exp(2j * np.pi * values / period).mean())
        return attrs.evolve(self, centre=float(direction * period / (2 * np.pi)))


def looks_at(observables: Sequence[Observable], run: Run, times: Array) -> Array:
    """Move through `times`, and return the one value of each: shape (observables, paths, times)."""
    found = np.empty((len(observables), len(run.state.states), len(times)))
    first = 0
    for some in in_groups(run, times):
        for own, values in zip(found, observe_orbit(observables, run, some), strict=True):
            own[:, first : first + len(some)] = values[:, :, 0].T
        first += len(some)
    return found


class TimeScales(NamedTuple):
    """What a pilot has found of a `signal`. Times are in units of its finest spacing."""

    signal: Signal
    #: The lag up to which the signal hardly changes, and at least 1.
    fast: int
    #: The lag from which on it has forgotten its past. None if it never did, as under forcing.
    slow: int | None
    #: The highest frequency at which its spectrum has a peak, in radians for a unit, or 0.
    last_peak: float


def is_compiled(paths: Paths) -> bool:
    """Return whether the `paths` move in a kernel, where steps are cheap."""
    return paths.take(slice(1)).start_run().exact_derivative


def time_scales(
    observable: Observable,
    paths: Paths,
    unit: float,
    transient: int,
    least: float,
    most: float,
    label: int,
) -> TimeScales:
    """Look at `observable` after a `transient`, in bursts whose spacing widens from one `unit`.

    The last burst is at `least` so long, and goes up to the `most` while the past is remembered.
    All those are counted in units. The `label` tells its checkpoints from another observable's.
    """
    phi = paths.phi
    count = _PATHS if is_compiled(paths) else _INTERPRETED_PATHS
    starts = paths.starts[np.arange(count) % len(paths)]
    run = phi.start_run(phi.base.samples(count, paths.seed), starts)
    move.advance(run, transient * unit)
    space = observe_run(observable, run)[1]
    if space.dim != 1:
        raise ValueError(f"The observable has {space.dim} values. Give each an entry of its own.")
    signal, now = Signal(observable, space), transient
    bursts: list[Array] = []
    while True:
        spacing = _WIDENING ** len(bursts)
        times = (now + spacing * np.arange(1, _LOOKS + 1)) * unit
        bursts.append(
            move.move(run, [times], functools.partial(_burst, signal), f"pilot of {label}")
        )
        signal, length = signal.centred_on(bursts[-1]), spacing * _LOOKS
        now += length
        has_forgotten = _memory(signal.deviations(bursts[-1])) is not None
        if length >= least and (has_forgotten or _WIDENING * length > most):
            break
    bursts = [signal.deviations(burst) for burst in bursts]
    return TimeScales(signal, _fast(bursts), _slow(bursts), _last_peak(bursts[0]))


def _burst(signal: Signal, run: Run, times: Array) -> Array:
    return np.asarray(looks_at([signal.observable], run, times)[0])


def _memory(burst: Array) -> int | None:
    """Return after how many looks a `burst` has forgotten its past, if it shows that."""
    power = (np.abs(np.fft.rfft(burst, 2 * _LOOKS)) ** 2).mean(axis=0)
    sizes = np.abs(np.fft.irfft(power))
    for lag in range(1, _MOST_REMEMBERED + 1):
        if sizes[lag : 3 * lag + 1].max() <= _FORGOTTEN * sizes[0]:
            return lag
    return None


def _slow(bursts: list[Array]) -> int | None:
    """Return the memory by the last burst, made more precise by finer ones while they show it."""
    found = None
    for level in reversed(range(len(bursts))):
        if (lag := _memory(bursts[level])) is None:
            break
        found = lag * _WIDENING**level
        if lag * _WIDENING > _MOST_REMEMBERED:
            break
    return found


def _fast(bursts: list[Array]) -> int:
    """Return the longest lag, a power of two, up to which the signal hardly changes."""
    # Differences between paths that never mix are no change in time.
    variance, found = np.var(bursts[-1] - bursts[-1][:, :1], axis=1).mean(), 1
    for level, burst in enumerate(bursts):
        for lag in (1, 2, 4, 8, 16) if level == len(bursts) - 1 else (1, 2):
            if np.mean((burst[:, lag:] - burst[:, :-lag]) ** 2) / 2 >= _HARDLY * variance:
                return found
            found = lag * _WIDENING**level
    return found


def _last_peak(burst: Array) -> float:
    power = (np.abs(np.fft.rfft(burst * np.hanning(_LOOKS))) ** 2).mean(axis=0)
    lowest = np.maximum(np.minimum.accumulate(power), _ROUNDING * power.max())
    # Fewer paths give a more ragged periodogram.
    peaks = np.flatnonzero(power > _RISE * (_PATHS / len(burst)) ** 2 * lowest)
    return float(2 * np.pi * peaks[-1] / _LOOKS) if len(peaks) else 0.0
