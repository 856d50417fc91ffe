"""Samples that are a key and a time offset, and the shift that moves the offset."""

import abc
import functools
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import checks
from rds.checks import Array
from rds.noise import philox
from rds.theory.noise import MetricDynamicalSystem, Sample, Samples
from rds.theory.time import SECOND


@attrs.frozen(repr=False)
class KeyedSample(abc.ABC):
    """One ω. Nothing is stored: the noise at any time is computed from the key."""

    family: ClassVar[str]

    seed: int
    index: int
    ticks: int

    @property
    def time(self) -> float:
        """How far this sample has been shifted. It is the clock that forcing terms read."""
        return self.ticks / SECOND

    def __call__(self, t: ArrayLike) -> Array:
        """Return the noise at time `t`, or at an array of times, with the components last."""
        return self._values(t, range(self.index, self.index + 1))[..., 0, :]

    @abc.abstractmethod
    def _values(self, t: ArrayLike, indices: Any) -> Array:
        """Return the noise of the samples `indices`, shape (*t.shape, samples, components)."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(seed={self.seed}, index={self.index}, time={self.time})"


@attrs.frozen(repr=False, eq=False)
class KeyedSamples(Samples):
    """The samples that differ from `template` in their index alone."""

    template: KeyedSample
    indices: range | NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer):
            return attrs.evolve(self.template, index=int(self.indices[key]))
        indices = self.indices[key] if isinstance(key, slice) else _listed(self.indices)[key]
        return KeyedSamples(self.template, indices)

    def __call__(self, t: ArrayLike) -> Array:
        """Return the noise of each sample: shape (n, m), after the shape of `t`."""
        return self.template._values(t, self.indices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, KeyedSamples) or self.template != other.template:
            return False
        return np.array_equal(_listed(self.indices), _listed(other.indices))

    def __hash__(self) -> int:
        return hash((self.template, len(self)))

    def _shifted(self, base: MetricDynamicalSystem, t: float) -> Samples:
        return KeyedSamples(base.translate(t, self.template), self.indices)

    def __repr__(self) -> str:
        first = self.template
        return f"<{len(self)} × {type(first).__name__}(seed={first.seed}, time={first.time})>"


def _listed(indices: Any) -> NDArray[np.int64]:
    if isinstance(indices, range):
        return np.arange(indices.start, indices.stop, indices.step)
    return np.asarray(indices)


def keys_of(omega: KeyedSample, indices: Any, components: int) -> NDArray[np.uint64]:
    """Return the keys of the samples `indices` of ω's seed, shape (components, samples)."""
    if len(indices) == 1:
        return _keys_of_one(omega.family, omega.seed, components, int(indices[0]))
    return philox.keys(omega.family, omega.seed, components, _listed(indices))


@functools.lru_cache(maxsize=64)
def _keys_of_one(family: str, seed: int, components: int, index: int) -> NDArray[np.uint64]:
    return philox.keys(family, seed, components, [index])


def unpack(omega: Sample, kind: type[KeyedSample]) -> tuple[KeyedSample, Any]:
    """Return a sample of `kind` that has ω's seed and offset, and the indices of all of ω."""
    first = omega.template if isinstance(omega, KeyedSamples) else omega
    if not isinstance(first, kind):
        raise TypeError(
            f"omega must be a {kind.__name__} or a batch of them, not {omega!r:.80}. Get one from "
            "phi.base.sample(seed) or phi.base.samples(n, seed)."
        )
    return first, omega.indices if first is not omega else (first.index,)


class KeyedShift(MetricDynamicalSystem):
    """A metric dynamical system whose shift adds to an offset, so it is exact and costs O(1)."""

    _kind: ClassVar[type[KeyedSample]]
    white = True

    @abc.abstractmethod
    def _ticks(self, t: float) -> int:
        """Return the time `t` in ticks."""

    def translate(self, t: float, omega: Sample) -> Sample:
        """Return θₜω."""
        return attrs.evolve(omega, ticks=unpack(omega, self._kind)[0].ticks + self._ticks(t))

    def samples(self, n: int, seed: int = 0) -> KeyedSamples:
        """Return `n` independent samples. The i-th does not depend on `n`."""
        return KeyedSamples(self.sample(seed), range(checks.whole("n", n)))
