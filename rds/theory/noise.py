"""The model of the noise: a probability space Ω with a measure-preserving flow θ."""

import abc
from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from rds import checks

#: A point ω of Ω. Each metric dynamical system chooses its own immutable, picklable type.
Sample: TypeAlias = Any


class Samples(Sequence[Sample]):
    """A batch of samples. It shifts, indexes, and pairs row by row with a batch of states."""

    @abc.abstractmethod
    def _shifted(self, base: "MetricDynamicalSystem", t: float) -> "Samples":
        """Return θₜ of each sample."""


@attrs.frozen(eq=False)
class _Listed(Samples):
    items: tuple[Sample, ...]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | np.integer):
            return self.items[key]
        return _Listed(tuple(self.items[index] for index in np.arange(len(self))[key]))

    def _shifted(self, base: "MetricDynamicalSystem", t: float) -> Samples:
        return _Listed(tuple(base.translate(t, omega) for omega in self.items))


class MetricDynamicalSystem(abc.ABC):
    """A probability space with shifts θₜ that preserve ℙ: θ₀ = id and θₜ₊ₛ = θₜ ∘ θₛ.

    A subclass defines `draw` and `translate`. Users call `sample`, `samples` and `shift`.
    """

    #: True if the noise after time 0 is independent of that before it, as white noise is.
    white: bool = False

    @abc.abstractmethod
    def draw(self, seed: int, index: int) -> Sample:
        """Return one ω distributed as ℙ, independent of that of any other `seed` or `index`."""

    @abc.abstractmethod
    def translate(self, t: float, omega: Sample) -> Sample:
        """Return θₜω for a single ω. The time may be negative."""

    def sample(self, seed: int = 0) -> Sample:
        """Return the ω of a seed. It is also the first of ``samples(n, seed)``."""
        return self.draw(checks.seed(seed), 0)

    def samples(self, n: int, seed: int = 0) -> Samples:
        """Return `n` independent samples. The i-th does not depend on `n`."""
        n, seed = checks.whole("n", n), checks.seed(seed)
        checks.fits_in_memory(f"{n:,} samples", 16 * n, "Work through several seeds instead.")
        return _Listed(tuple(self.draw(seed, index) for index in range(n)))

    def shift(self, t: float, omega: Sample) -> Sample:
        """Return θₜω, for one sample or for a batch."""
        t = checks.real("t", t)
        return omega._shifted(self, t) if isinstance(omega, Samples) else self.translate(t, omega)
