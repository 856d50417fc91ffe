"""What the library's bases other than Wiener's share. Each is a subclass of `Process`."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import (
    KeyedSample,
    KeyedShift,
    Keys,
    SampleIndices,
    fill_time,
    keys_in_lanes,
    keys_of,
    unpack,
)
from rds.theory.noise import Channel, Component, NoiseReader, Sample, Samples
from rds.theory.time import check_step, split_ticks, ticks_at_step

#: ``walker(start, step, out)`` writes a row for each step of so many ticks, and a column for each
#: key: a path's increment over the step, or a value at its start. It may remember where it was.
Walker: TypeAlias = Callable[[int, int, Array], None]


def _dim(value: int) -> int:
    return checks.whole("dim", value)


@attrs.frozen(repr=False)
class Process(KeyedShift):
    """A base that consists of `dim` independent copies of one stochastic process.

    A subclass gives its `_family`, and computes the process as a pure function of a key and the
    time. The bits for one key must depend on neither the other keys nor the other times asked for.
    """

    _family: ClassVar[str]
    white = False

    dim: int = attrs.field(default=1, kw_only=True, converter=_dim, repr=False)
    dt: float | None = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(check_step), repr=False
    )

    def __repr__(self) -> str:
        shown = [each.name for each in attrs.fields(type(self)) if each.repr]
        names = [*shown, "dim"] if self.dim > 1 else shown
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"

    def draw(self, seed: int, index: int) -> "ProcessSample":
        """Return the path of a seed and an index."""
        return ProcessSample(seed, index, 0, attrs.evolve(self, dt=None))

    def noise_components(self) -> list[Component]:
        return [self._component()] * self.dim

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        return WalkingReader(self._walker(keys_in_lanes(omega, self.dim, lanes).ravel()))

    def clock_ticks(self, omega: Sample) -> int:
        sample = unpack(omega, ProcessSample)[0]
        if sample.process.dim != self.dim:
            raise ValueError(
                f"omega is a sample of a noise with dim={sample.process.dim}, but this system's "
                f"has dim={self.dim}. Get one from phi.base.sample(seed)."
            )
        if sample.process != attrs.evolve(self, dt=None):
            raise ValueError(
                f"omega is a sample of {sample.process!r:.200}, but this system's noise is "
                f"{self!r:.200}. Get one from phi.base.sample(seed)."
            )
        return sample.ticks

    def shift_ticks(self, t: float) -> int:
        return ticks_at_step(t, self.dt)

    def for_cocycle(self, step: float, dt: float | None) -> Self:
        return attrs.evolve(self, dt=dt)

    def markov_state(self, omega: Samples) -> Indices | None:
        if not self.white:
            raise ValueError(
                f"Paths cannot be cloned under {self!r:.200}: a copy needs other noise with the "
                "same past, and no two samples remember the same. Make a coloured noise or a phase "
                "into a coordinate of the model, driven by Wiener noise, and measure `along` the "
                "others."
            )
        return super().markov_state(omega)

    @abc.abstractmethod
    def _component(self) -> Component:
        """Return what kind of noise it is."""

    @abc.abstractmethod
    def _at(self, keys: Keys, times: Indices) -> Array:
        """Return shape (times, keys), for a row of seconds and a row of ticks in any order.

        A path may be off by a constant for each key, since only its differences are used.
        """

    @abc.abstractmethod
    def _walker(self, keys: Keys) -> Walker:
        """Return what gives the noise of consecutive steps."""

    def _values_of(self, omega: KeyedSample, indices: SampleIndices, t: ArrayLike) -> Array:
        from rds.noise import bridge

        times, dim = checks.reals("t", t), self.dim
        checks.fits_in_memory(
            f"The noise at {times.size:,} times on {len(indices):,} paths",
            3 * times.size * len(indices) * dim,
            "Ask for fewer at once: the values do not depend on how they are grouped.",
        )
        bridge.check_range(omega.time + times.min(initial=0), omega.time + times.max(initial=0))
        keys = keys_of(omega, indices, dim).T.ravel()
        if self._component().is_path:
            path = self._at(keys, split_ticks(np.append(0, times), omega.ticks))
            found = path[1:] - path[0]
        else:
            found = self._at(keys, split_ticks(times.ravel(), omega.ticks))
        return np.reshape(found, (*times.shape, len(indices), dim))


class TreeProcess(Process):
    """A process that is built on the cells of the Brownian tree, which are decimal."""

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        from rds.noise import bridge

        return bridge.cheaper_step(start, step)


@attrs.frozen(repr=False)
class ProcessSample(KeyedSample):
    """One path of a `process`. ``omega(t)`` is its value, or its rise since time 0."""

    process: Process

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.process._family  # noqa: SLF001, as it is hidden from users only

    def values_of(self, indices: SampleIndices, t: ArrayLike) -> Array:
        return self.process._values_of(self, indices, t)  # noqa: SLF001, likewise

    def __repr__(self) -> str:
        return f"{self.process!r}({self._place()})"


@attrs.frozen(eq=False)
class WalkingReader(NoiseReader):
    """Reads a process by its `walker`."""

    walker: Walker

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            fill_time(start, step, out)
        else:
            self.walker(start, step, out.reshape(len(out), -1))
