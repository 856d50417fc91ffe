"""What the library's bases other than Wiener's share. Each is a subclass of `Process`."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import (
    KeyedSample,
    KeyedShift,
    KeyedSource,
    Keys,
    SampleIndices,
    fill_time,
    keys_in_lanes,
    keys_of,
    unpack,
)
from rds.theory.channels import Channel, Component, NoiseReader
from rds.theory.noise import Sample, Samples, memory_of, source_of
from rds.theory.time import check_step, split_ticks

#: ``walker(start, step, out)`` writes a row for each step of so many ticks, and a column for each
#: key: a path's increment over the step, or a value at its start. It may remember where it was.
Walker: TypeAlias = Callable[[int, int, Array], None]


def _dim(value: int) -> int:
    return checks.whole("dim", value)


@attrs.frozen(repr=False)
class Process(KeyedShift):
    """A base that consists of `dim` independent copies of one stochastic process.

    A subclass gives its `_family`, and registers its `Construction`.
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


class Construction(abc.ABC):
    """How a process is computed, as a pure function of a key and the time.

    The bits for one key must depend on neither the other keys nor the other times asked for.
    """

    @property
    @abc.abstractmethod
    def component(self) -> Component:
        """What kind of noise it is."""

    @abc.abstractmethod
    def at(self, keys: Keys, times: Indices) -> Array:
        """Return shape (times, keys), for a row of seconds and a row of ticks in any order.

        A path may be off by a constant for each key, since only its differences are used.
        """

    @abc.abstractmethod
    def walker(self, keys: Keys) -> Walker:
        """Return what gives the noise of consecutive steps."""

    def list_jumps(self, keys: Keys, start: int, step: int, out: Array) -> None:
        """Write the channel `JUMPS`, if there is one, in shape (steps, components, room, lanes)."""
        raise NotImplementedError

    def resolution(self) -> int:
        """Return the ticks of which a step must be a multiple."""
        return 1

    def check_step(self, step: float) -> None:  # noqa: B027, as few need it
        """Refuse a step that the noise does not resolve, for another reason than that."""

    def cheaper_step(self, start: int, step: int) -> str | None:
        """If the noise of these steps is costly, return a sentence that names a cheap way."""
        return None


class TreeConstruction(Construction):
    """A construction on the cells of the Brownian tree, which are decimal."""

    def cheaper_step(self, start: int, step: int) -> str | None:
        from rds.noise import bridge

        return bridge.cheaper_step(start, step)


@functools.singledispatch
def construction_of(process: Process) -> Construction:
    """Return the construction of a `process`, which its module registers."""
    raise NotImplementedError


@attrs.frozen(repr=False)
class ProcessSample(KeyedSample):
    """One path of a `process`. ``omega(t)`` is its value, or its rise since time 0."""

    process: Process
    shared: tuple[int, ...] = ()

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.process._family  # noqa: SLF001, as it is hidden from users only

    def values_of(self, indices: SampleIndices, t: ArrayLike) -> Array:
        from rds.noise import bridge

        times, dim = checks.reals("t", t), self.process.dim
        checks.fits_in_memory(
            f"The noise at {times.size:,} times on {len(indices):,} paths",
            3 * times.size * len(indices) * dim,
            "Ask for fewer at once: the values do not depend on how they are grouped.",
        )
        bridge.check_range(self.time + times.min(initial=0), self.time + times.max(initial=0))
        construction, keys = construction_of(self.process), keys_of(self, indices, dim).T.ravel()
        if construction.component.is_path:
            path = construction.at(keys, split_ticks(np.append(0, times), self.ticks))
            found = path[1:] - path[0]
        else:
            found = construction.at(keys, split_ticks(times.ravel(), self.ticks))
        return np.reshape(found, (*times.shape, len(indices), dim))

    def __repr__(self) -> str:
        shared = f", shared={[*self.shared]}" if self.shared else ""
        return f"{self.process!r}(seed={self.seed}, index={self.index}, time={self.time}{shared})"


@memory_of.register
def _endless_memory(base: Process, omega: Samples) -> Indices:
    if not base.white:
        raise ValueError(
            f"Paths cannot be cloned under {base!r:.200}: a copy needs other noise with the same "
            "past, and no two samples remember the same. Make a coloured noise or a phase into a "
            "coordinate of the model, driven by Wiener noise, and measure `along` the others."
        )
    return np.empty((len(omega), 0), dtype=np.int64)


@source_of.register(Process)
@attrs.frozen
class _ProcessSource(KeyedSource):
    base: Process

    def kinds(self) -> list[Component]:
        return [construction_of(self.base).component] * self.base.dim

    def resolution(self) -> int:
        return construction_of(self.base).resolution()

    def check_step(self, step: float) -> None:
        construction_of(self.base).check_step(step)

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        return construction_of(self.base).cheaper_step(start, step)

    def clock(self, omega: Sample) -> int:
        sample = unpack(omega, ProcessSample)[0]
        if sample.process.dim != self.base.dim:
            raise ValueError(
                f"omega is a sample of a noise with dim={sample.process.dim}, but this system's "
                f"has dim={self.base.dim}. Get one from phi.base.sample(seed)."
            )
        if sample.process != attrs.evolve(self.base, dt=None):
            raise ValueError(
                f"omega is a sample of {sample.process!r:.200}, but this system's noise is "
                f"{self.base!r:.200}. Get one from phi.base.sample(seed)."
            )
        return sample.ticks

    def reader(self, omega: Sample, lanes: int) -> NoiseReader:
        keys = keys_in_lanes(omega, self.base.dim, lanes).ravel()
        construction = construction_of(self.base)
        return _ProcessReader(construction, keys, construction.walker(keys))


@attrs.frozen(eq=False)
class _ProcessReader(NoiseReader):
    construction: Construction
    keys: Keys
    walker: Walker

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            fill_time(start, step, out)
        elif channel is Channel.JUMPS:
            steps, _, lanes = out.shape
            by_component = out.reshape(steps, len(self.keys) // lanes, -1, lanes)
            self.construction.list_jumps(self.keys, start, step, by_component)
        else:
            self.walker(start, step, out.reshape(len(out), -1))
