"""A user's own metric dynamical system drives compiled steps, through its `value` or its `path`."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds.noise.keyed import grid_in_seconds
from rds.theory.channels import Channel, Component, NoiseReader
from rds.theory.noise import MetricDynamicalSystem, NoiseSource, Sample, Samples, source_of
from rds.theory.time import to_ticks


@source_of.register(MetricDynamicalSystem)
class OwnSource(NoiseSource):
    """Calls the method of a `base` once for each sample and slice of time.

    Such a sample has no clock, so its time counts from 0 in each run.
    """

    has_clock = False

    def __init__(self, base: MetricDynamicalSystem) -> None:
        offered = [name for name in ("value", "path") if callable(getattr(base, name, None))]
        if len(offered) != 1:
            raise TypeError(
                f"To drive a compiled model, {type(base).__name__} needs exactly one of "
                "the methods value(self, omega, times) and path(self, omega, times), which "
                "returns shape (times, components). For both kinds of noise, multiply two bases."
            )
        self._base, (self._name,) = base, offered
        self._method: Callable[[Sample, Array], ArrayLike] = getattr(base, self._name)
        self._example = base.sample()
        self._count = -1
        self._count = self.read(self._example, np.linspace(0, 1, 3)).shape[1]

    def read(self, omega: Sample, times: Array) -> Array:
        """Return the method's result, with shape (times, components)."""
        label = f"{type(self._base).__name__}.{self._name}"
        found = checks.reals(f"What {label} returned", self._method(omega, times.copy()))
        found = found[:, None] if found.ndim == 1 else found
        if found.ndim != 2 or len(found) != len(times) or self._count not in (-1, found.shape[1]):
            raise ValueError(
                f"{label} returned shape {found.shape} for {len(times)} times. It must return a "
                "row for each time, and always the same number of components."
            )
        return found

    def kinds(self) -> list[Component]:
        return [Component("value" if self._name == "value" else "own")] * self._count

    def base_at_step(self, dt: float | None) -> MetricDynamicalSystem:
        return self._base

    def ticks(self, t: float) -> int:
        return to_ticks(t)

    def clock(self, omega: Sample) -> int:
        first = omega[0] if isinstance(omega, Samples) else omega
        is_number = all(isinstance(each, float | int) for each in (first, self._example))
        if not is_number and not isinstance(first, type(self._example)):
            raise TypeError(
                f"omega is {first!r:.80}, which is no sample of {type(self._base).__name__}. Get "
                "one from phi.base.sample(seed)."
            )
        return 0

    def reader(self, omega: Sample, lanes: int) -> NoiseReader:
        return _OwnReader(self, omega if isinstance(omega, Samples) else [omega])


@attrs.frozen
class _OwnReader(NoiseReader):
    source: OwnSource
    samples: Sequence[Sample]

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            out[:] = math.nan
            return
        is_path = channel is Channel.INCREMENTS
        times = grid_in_seconds(start, step, len(out) + is_path)
        for lane, omega in enumerate(self.samples):
            found = self.source.read(omega, times)
            out[:, :, lane] = np.diff(found, axis=0) if is_path else found
        out[:, :, len(self.samples) :] = out[:, :, len(self.samples) - 1, None]
