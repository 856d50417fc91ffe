"""What a kernel reads at each step, computed from the keys of the noise."""

import abc
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from rds.checks import Array, Indices
from rds.noise.bernoulli import BernoulliSequence, BernoulliShift, Law, draws
from rds.noise.keyed import KeyedSample, KeyedShift
from rds.noise.stationary import StationaryOU
from rds.noise.wiener import WienerPath, WienerShift
from rds.theory.noise import Sample
from rds.theory.time import SECOND

Keys = NDArray[np.uint64]


class Drive(abc.ABC):
    """Turns keys of shape (components, lanes) into a kernel's input channels."""

    kind: ClassVar[type[KeyedSample]]
    components: int

    @abc.abstractmethod
    def base(self, dt: float | None) -> KeyedShift:
        """Return the metric dynamical system of a cocycle of step `dt`."""

    @abc.abstractmethod
    def __call__(self, keys: Keys, start: int, step: int, count: int) -> Array:
        """Return shape (count, channels, lanes) for steps of `step` ticks from `start` on."""

    def passengers(self, omega: Sample, step: float) -> Array | None:
        """Return the functions of ω that a kernel carries beside the state, if there are any."""
        return None


@attrs.frozen
class WienerDrive(Drive):
    """Increments of W; then their time integrals, if `area`; then the time, if `clock`."""

    kind: ClassVar[type[KeyedSample]] = WienerPath

    components: int
    area: bool = False
    clock: bool = False

    def base(self, dt: float | None) -> KeyedShift:
        return WienerShift(self.components, dt)

    def __call__(self, keys: Keys, start: int, step: int, count: int) -> Array:
        from rds.noise import bridge

        parts = [bridge.increments(keys.ravel(), start, step, count).reshape(count, *keys.shape)]
        if self.area:
            parts.append(bridge.areas(keys.ravel(), start, step, count).reshape(parts[0].shape))
        if self.clock:
            parts.append(_clock(bridge.grid(start, step, count), keys.shape[1]))
        return np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]


@attrs.frozen
class StationaryDrive(WienerDrive):
    """A `WienerDrive` for a kernel that carries the Ornstein–Uhlenbeck variable along."""

    alpha: float = 1.0

    def passengers(self, omega: Sample, step: float) -> Array:
        return StationaryOU(self.components, self.alpha, step)(omega)


@attrs.frozen
class BernoulliDrive(Drive):
    """One draw from each law; then the time, if `clock`."""

    kind: ClassVar[type[KeyedSample]] = BernoulliSequence

    laws: tuple[Law, ...]
    clock: bool = False

    @property
    def components(self) -> int:  # type: ignore[override]
        return len(self.laws)

    def base(self, dt: float | None) -> KeyedShift:
        return BernoulliShift(*self.laws)

    def __call__(self, keys: Keys, start: int, step: int, count: int) -> Array:
        times = start // SECOND + np.arange(count)
        values = draws(self.laws, keys, times)
        if not self.clock:
            return values
        return np.concatenate([values, _clock(np.stack([times, 0 * times]), keys.shape[1])], axis=1)


def _clock(times: Indices, lanes: int) -> Array:
    """Return a row of seconds and a row of ticks as one channel of floats."""
    return np.repeat(times[0] + times[1] / 1e18, lanes).reshape(-1, 1, lanes)
