"""Samples that are a key and a time offset, and the shifts that move the offset.

Each of the library's bases but Wiener's and Bernoulli's is a subclass of `Process`.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, Self, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks, console
from rds._support.checks import Array, Indices
from rds.noise import philox
from rds.noise.units import Unit
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples, shared_components
from rds.theory.numerics.channels import Channel, Component, NoiseReader
from rds.theory.time import SECOND, check_step, split_ticks, ticks_at_step

Keys: TypeAlias = NDArray[np.uint64]
#: The indices of some of the samples of one seed.
SampleIndices: TypeAlias = range | Indices
#: The keys of up to so many samples are kept, since each short move of a run needs them again.
_REMEMBERED_SAMPLES = 64


@attrs.frozen(repr=False)
class KeyedSample(abc.ABC):
    """One ω. Nothing is stored: the noise at any time is computed from the key.

    Its `shared` components are those of the first sample of its seed. A noise that is built on the
    Brownian tree reads that in the `chosen_unit` of time, which changes the path but not its law.
    """

    family: ClassVar[str]

    seed: int
    index: int
    ticks: int
    shared: tuple[int, ...] = attrs.field(default=(), kw_only=True)
    chosen_unit: float = attrs.field(default=1.0, kw_only=True)

    @property
    def tree_unit(self) -> Unit:
        """The unit of time in which it reads the Brownian tree."""
        return Unit(self.chosen_unit, is_exact=True)

    @property
    def time(self) -> float:
        """How far this sample has been shifted. It is the clock that forcing terms read."""
        return self.ticks / SECOND

    def __call__(self, t: ArrayLike) -> Array:
        """Return the noise at time `t`, or at an array of times, with the components last."""
        return self.values_of(range(self.index, self.index + 1), t)[..., 0, :]

    @abc.abstractmethod
    def values_of(self, indices: SampleIndices, t: ArrayLike) -> Array:
        """Return the noise of the samples `indices`, shape (*t.shape, samples, components)."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._place()})"

    def _place(self) -> str:
        shared = f", shared={[*self.shared]}" if self.shared else ""
        unit = "" if self.chosen_unit == 1 else f", chosen_unit={self.chosen_unit}"
        return f"seed={self.seed}, index={self.index}, time={self.time}{shared}{unit}"


@attrs.frozen(repr=False, eq=False)
class KeyedSamples(Samples):
    """The samples that differ from `template` in their index alone."""

    template: KeyedSample
    indices: SampleIndices

    @property
    def shared(self) -> tuple[int, ...]:
        return self.template.shared

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        if isinstance(key, int | np.integer):
            return attrs.evolve(self.template, index=int(self.indices[key]))
        indices = self.indices[key] if isinstance(key, slice) else _listed(self.indices)[key]
        return KeyedSamples(self.template, indices)

    def changes(self) -> Indices | None:
        indices = self.indices
        return None if isinstance(indices, range) else np.flatnonzero(np.diff(indices, prepend=-1))

    def __call__(self, t: ArrayLike) -> Array:
        """Return the noise of each sample: shape (n, m), after the shape of `t`."""
        return self.template.values_of(self.indices, t)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, KeyedSamples) or self.template != other.template:
            return False
        return np.array_equal(_listed(self.indices), _listed(other.indices))

    def __hash__(self) -> int:
        return hash((self.template, len(self)))

    def __repr__(self) -> str:
        first = self.template
        kind = repr(first).replace(f" index={first.index},", "")
        text = f"<{len(self)} × {kind}>"
        return console.readable(text)


def _listed(indices: SampleIndices) -> Indices:
    if isinstance(indices, range):
        return np.arange(indices.start, indices.stop, indices.step)
    return indices


def keys_of(omega: KeyedSample, indices: SampleIndices, components: int) -> Keys:
    """Return the keys of the samples `indices` of ω's seed, shape (components, samples)."""
    if len(indices) == 1:
        indices = range(indices[0], indices[0] + 1)
    if isinstance(indices, range) and len(indices) <= _REMEMBERED_SAMPLES:
        keys = _remembered_keys(omega.family, omega.seed, components, indices)
    else:
        keys = philox.keys(omega.family, omega.seed, components, _listed(indices))
    # A component that all the samples share is that of the first.
    if shared := [each for each in omega.shared if each < components]:
        keys = keys.copy()
        keys[shared] = _remembered_keys(omega.family, omega.seed, components, range(1))[shared]
    return keys


@functools.lru_cache(maxsize=64)
def _remembered_keys(family: str, seed: int, components: int, indices: range) -> Keys:
    return philox.keys(family, seed, components, _listed(indices))


def keys_in_lanes(omega: Sample, components: int, lanes: int) -> Keys:
    """Return keys of shape (components, lanes), with the last sample's in the spare lanes."""
    first, indices = unpack(omega, KeyedSample)  # type: ignore[type-abstract]
    keys = keys_of(first, indices, components)
    return keys if len(indices) == lanes else keys.take(np.arange(lanes), axis=1, mode="clip")


_Kind = TypeVar("_Kind", bound=KeyedSample)


def unpack(omega: Sample, kind: type[_Kind]) -> tuple[_Kind, SampleIndices]:
    """Return a sample of `kind` that has ω's seed and offset, and the indices of all of ω."""
    is_batch = type(omega) is KeyedSamples
    first = omega.template if is_batch else omega
    if not isinstance(first, kind):
        raise TypeError(
            f"omega must be a {kind.__name__} or a batch of them, not {omega!r:.80}. Get one from "
            "phi.base.sample(seed) or phi.base.samples(n, seed)."
        )
    return first, omega.indices if is_batch else range(first.index, first.index + 1)


def with_unit(batch: Samples, unit: float) -> Samples:
    """Return the samples of a `batch` with that chosen `unit`, if they are the library's own."""
    if not isinstance(batch, KeyedSamples):
        return batch
    return KeyedSamples(attrs.evolve(batch.template, chosen_unit=unit), batch.indices)


class KeyedShift(MetricDynamicalSystem):
    """A metric dynamical system whose shift adds to an offset, so it is exact and costs O(1)."""

    white = True

    def translate(self, t: float, omega: Sample) -> Sample:
        """Return θₜω."""
        return attrs.evolve(omega, ticks=self.clock_ticks(omega) + self.shift_ticks(t))

    def samples(self, n: int, seed: int = 0, *, shared: Sequence[int] = ()) -> KeyedSamples:
        """Return `n` samples, which are independent apart from the `shared` components."""
        first = self.sample(seed)
        if components := shared_components(self, shared):
            first = attrs.evolve(first, shared=components)
        return KeyedSamples(first, range(checks.whole("n", n)))

    def has_components(self) -> bool:
        return True

    def has_clock(self) -> bool:
        return True

    def chosen_unit(self, omega: Sample) -> float:
        first = omega.template if isinstance(omega, KeyedSamples) else omega
        return first.chosen_unit if isinstance(first, KeyedSample) else 1.0

    def path_key(self, omega: Sample) -> Hashable | None:
        if isinstance(omega, KeyedSample):
            return omega.seed, omega.index, omega.shared, omega.chosen_unit
        if not isinstance(omega, KeyedSamples):
            return None
        indices = omega.indices if isinstance(omega.indices, range) else omega.indices.tobytes()
        return self.path_key(omega.template), indices

    def _translate_batch(self, t: float, batch: Samples) -> Samples:
        if not isinstance(batch, KeyedSamples):
            return super()._translate_batch(t, batch)
        return KeyedSamples(self.translate(t, batch.template), batch.indices)

    def _seed_family(self) -> str:
        first: KeyedSample = self.draw(0, 0)
        return first.family

    def _noise_at(self, omega: Sample, t: ArrayLike) -> Array:
        return np.asarray(omega(t))


def fill_time(start: int, step: int, out: Array) -> None:
    """Write the channel `TIME`."""
    out[:] = grid_in_seconds(start, step, len(out))[:, None, None]


def grid_in_seconds(start: int, step: int, count: int) -> Array:
    """Return `count` times that lie `step` ticks apart, as floats."""
    from rds.noise import bridge

    return in_seconds(bridge.grid(start, step, count))


def in_seconds(times: Indices) -> Array:
    """Return a row of seconds and a row of ticks as floats. They keep their order."""
    return np.asarray(times[0] + times[1] / float(SECOND))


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
        keys = keys_in_lanes(omega, self.dim, lanes).ravel()
        # A path that is not on the tree adds up all its past.
        at = None if self._component().is_path else functools.partial(self._at, keys)
        return WalkingReader(self._walker(keys), at=at)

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
                "into a coordinate of the model, driven by Wiener noise. To leave out its own "
                "growth rate, start the other coordinates at a fixed point, and name them in "
                "`across`."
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

    def _sample_at(self, omega: KeyedSample, keys: Keys, times: Indices) -> Array:
        """Return `_at` for the `keys` of samples like ω."""
        return self._at(keys, times)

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
            path = self._sample_at(omega, keys, split_ticks(np.append(0, times), omega.ticks))
            found = path[1:] - path[0]
        else:
            found = self._sample_at(omega, keys, split_ticks(times.ravel(), omega.ticks))
        return np.reshape(found, (*times.shape, len(indices), dim))


class TreeProcess(Process):
    """A process that is built on the cells of the Brownian tree, which are decimal."""

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        from rds.noise import bridge

        return bridge.cheaper_step(start, step)

    def samples_in_unit(self, batch: Samples, unit: float) -> Samples:
        try:
            self._in_unit(unit)
        except ValueError:
            # A rate at the end of its range would leave that.
            return batch
        return with_unit(batch, unit)

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        sample = unpack(omega, ProcessSample)[0]
        keys = keys_in_lanes(omega, self.dim, lanes).ravel()
        at = functools.partial(self._sample_at, sample, keys)
        if (unit := sample.tree_unit).length == 1:
            return WalkingReader(self._walker(keys), at=at)
        from rds.noise import bridge

        process, scale = self._in_unit(unit.length)
        walker = process._walker(keys)  # noqa: SLF001, a process like this one

        def walk(start: int, step: int, out: Array) -> None:
            if (even := unit.steps(start, step, len(out))) is None:
                path = at(bridge.grid(start, step, len(out) + 1))
                out[:] = np.diff(path, axis=0) if self._component().is_path else path[:-1]
            else:
                walker(*even, out)
                out *= scale

        return WalkingReader(walk, at=at)

    @abc.abstractmethod
    def _in_unit(self, unit: float) -> tuple[Self, float]:
        """Return the process y and the number c for which c y(t / `unit`) has this one's law."""

    def _sample_at(self, omega: KeyedSample, keys: Keys, times: Indices) -> Array:
        if (unit := omega.tree_unit).length == 1:
            return self._at(keys, times)
        process, scale = self._in_unit(unit.length)
        return scale * process._at(keys, unit.times(times))  # noqa: SLF001, as above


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
    """Reads a process by its `walker`, and by what gives it `at` any times if that is cheap."""

    walker: Walker
    at: Callable[[Indices], Array] | None = attrs.field(default=None, kw_only=True)

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            fill_time(start, step, out)
        else:
            self.walker(start, step, out.reshape(len(out), -1))

    def fill_between(self, channel: Channel, starts: Indices, ends: Indices, out: Array) -> None:
        if channel is Channel.TIME:
            out[:] = in_seconds(starts)[:, None, None]
        elif self.at is None or channel not in (Channel.VALUES, Channel.INCREMENTS):
            super().fill_between(channel, starts, ends, out)
        elif channel is Channel.VALUES:
            out[:] = self.at(starts).reshape(out.shape)
        else:
            # A step that starts where the last one ended shares that value.
            times = np.stack([starts, ends], axis=2).reshape(2, -1)
            is_new = np.append(True, (times[:, 1:] != times[:, :-1]).any(axis=0))
            path = self.at(times[:, is_new])[np.cumsum(is_new) - 1]
            out[:] = (path[1::2] - path[::2]).reshape(out.shape)
