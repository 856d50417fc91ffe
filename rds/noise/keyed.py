"""Samples that are a key and a time offset, and the shift that moves the offset."""

import abc
import functools
from collections.abc import Hashable, Sequence
from typing import ClassVar, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks, console
from rds._support.checks import Array, Indices
from rds.noise import philox
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples, shared_components
from rds.theory.time import SECOND

Keys: TypeAlias = NDArray[np.uint64]
#: The indices of some of the samples of one seed.
SampleIndices: TypeAlias = range | Indices


@attrs.frozen(repr=False)
class KeyedSample(abc.ABC):
    """One ω. Nothing is stored: the noise at any time is computed from the key.

    Its `shared` components are those of the first sample of its seed.
    """

    family: ClassVar[str]

    seed: int
    index: int
    ticks: int
    shared: tuple[int, ...] = attrs.field(default=(), kw_only=True)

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
        return f"seed={self.seed}, index={self.index}, time={self.time}{shared}"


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
        keys = _keys_of_one(omega.family, omega.seed, components, int(indices[0]))
    else:
        keys = philox.keys(omega.family, omega.seed, components, _listed(indices))
    # A component that all the samples share is that of the first.
    if shared := [each for each in omega.shared if each < components]:
        keys = keys.copy()
        keys[shared] = _keys_of_one(omega.family, omega.seed, components, 0)[shared]
    return keys


@functools.lru_cache(maxsize=64)
def _keys_of_one(family: str, seed: int, components: int, index: int) -> Keys:
    return philox.keys(family, seed, components, np.array([index]))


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

    def path_key(self, omega: Sample) -> Hashable:
        return omega.seed, omega.index, omega.shared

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
