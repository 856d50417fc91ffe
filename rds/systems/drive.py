"""What a kernel reads at each step, computed from the keys of the noise."""

import abc
import functools
import importlib
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import NDArray

from rds.checks import Array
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
    def __call__(self, keys: Keys, start: int, step: int, out: Array) -> None:
        """Fill `out`, shape (steps, channels, lanes), for steps of `step` ticks from `start` on."""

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

    def __call__(self, keys: Keys, start: int, step: int, out: Array) -> None:
        bridge, count, flat = _bridge(), len(out), keys.ravel()
        bridge.increments(flat, start, step, count, out.reshape(count, -1)[:, : len(flat)])
        if self.area:
            areas = bridge.areas(flat, start, step, count).reshape(count, *keys.shape)
            out[:, self.components : 2 * self.components] = areas
        if self.clock:
            seconds, ticks = bridge.grid(start, step, count)
            out[:, -1] = (seconds + ticks / 1e18)[:, None]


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

    def __call__(self, keys: Keys, start: int, step: int, out: Array) -> None:
        times = start // SECOND + np.arange(len(out))
        out[:, : self.components] = draws(self.laws, keys, times)
        if self.clock:
            out[:, -1] = times[:, None]


@functools.cache
def _bridge() -> Any:
    # It imports numba, which is slow, so it waits until noise is needed.
    return importlib.import_module("rds.noise.bridge")
