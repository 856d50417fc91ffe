"""Independent noises side by side, as ``first * second`` makes them."""

import hashlib
import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.noise.keyed import KeyedShift
from rds.noise.own import OwnSource
from rds.theory.channels import Channel, Component, NoiseReader
from rds.theory.noise import (
    MetricDynamicalSystem,
    NoiseSource,
    Sample,
    Samples,
    memory_of,
    multiplied,
    shared_components,
    shift_batch,
    source_of,
)


@attrs.frozen(repr=False)
class ProductShift(MetricDynamicalSystem):
    """The product of some `factors`, whose components follow one another in that order."""

    factors: tuple[MetricDynamicalSystem, ...]

    @property
    def white(self) -> bool:  # type: ignore[override]
        """Whether every factor is."""
        return all(factor.white for factor in self.factors)

    @property
    def dt(self) -> float | None:
        """The step that the factors know of, if any."""
        return next(filter(None, (getattr(factor, "dt", None) for factor in self.factors)), None)

    def draw(self, seed: int, index: int) -> "ProductSample":
        """Return a sample of each factor."""
        pairs = zip(self.factors, self._seeds(seed), strict=True)
        return ProductSample(self, seed, tuple(factor.draw(own, index) for factor, own in pairs))

    def translate(self, t: float, omega: Sample) -> Sample:
        """Return θₜω. It also takes a batch."""
        pairs = zip(self.factors, self.parts_of(omega), strict=True)
        return attrs.evolve(omega, parts=tuple(factor.shift(t, part) for factor, part in pairs))

    def samples(self, n: int, seed: int = 0, *, shared: Sequence[int] = ()) -> "ProductSamples":
        """Return `n` samples, which are independent apart from the `shared` components."""
        n, seed, batches, first = checks.whole("n", n), checks.seed(seed), [], 0
        shared = shared_components(self, shared)
        for factor, own_seed in zip(self.factors, self._seeds(seed), strict=True):
            count = len(source_of(factor).kinds()) if shared else 0
            own = [component - first for component in shared if 0 <= component - first < count]
            # A user's own `samples` need not know of sharing.
            batches.append(factor.samples(n, own_seed, **({"shared": own} if own else {})))
            first += count
        return ProductSamples(self, seed, tuple(batches))

    def parts_of(self, omega: Sample) -> tuple[Sample, ...]:
        """Return the sample or the batch of each factor, or refuse an ω of another base."""
        is_of_a_product = isinstance(omega, ProductSample | ProductSamples)
        if not is_of_a_product or len(omega.parts) != len(self.factors):
            raise TypeError(
                f"omega must be a sample of {self!r:.200}, not {omega!r:.80}. Get one from "
                "phi.base.sample(seed) or phi.base.samples(n, seed)."
            )
        return tuple(omega.parts)

    def _seeds(self, seed: int) -> list[int]:
        """Return each factor's seed. The first of each of the library's families keeps `seed`."""
        seeds, families = [], []
        for position, factor in enumerate(self.factors):
            family = factor.draw(0, 0).family if isinstance(factor, KeyedShift) else None
            digest = hashlib.sha256(f"factor {seed} {position}".encode()).digest()
            is_first = family is not None and family not in families
            seeds.append(seed if is_first else int.from_bytes(digest[:8], "little"))
            families.append(family)
        return seeds

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))


@multiplied.register
def _product(first: MetricDynamicalSystem, second: MetricDynamicalSystem) -> ProductShift:
    parts = (each.factors if isinstance(each, ProductShift) else [each] for each in (first, second))
    return ProductShift(tuple(factor for part in parts for factor in part))


@attrs.frozen(repr=False)
class ProductSample:
    """A sample of each factor of a `base`. ``omega(t)`` has all their components."""

    base: ProductShift = attrs.field(eq=False)
    seed: int
    parts: tuple[Sample, ...]

    def __call__(self, t: ArrayLike) -> Array:
        pairs = zip(self.base.factors, self.parts, strict=True)
        return np.concatenate([_noise_of(factor, part, t) for factor, part in pairs], axis=-1)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


@attrs.frozen(repr=False)
class ProductSamples(Samples):
    """A batch of each factor of a `base`."""

    base: ProductShift = attrs.field(eq=False)
    seed: int
    parts: tuple[Samples, ...]

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        kind = ProductSample if isinstance(key, int | np.integer) else ProductSamples
        return kind(self.base, self.seed, tuple(part[key] for part in self.parts))

    __call__ = ProductSample.__call__
    __repr__ = ProductSample.__repr__


@shift_batch.register
def _shift_parts(batch: ProductSamples, base: MetricDynamicalSystem, t: float) -> Samples:
    return base.translate(t, batch)  # type: ignore[no-any-return]


@memory_of.register
def _memories(base: ProductShift, omega: Samples) -> Indices | None:
    memories = list(map(memory_of, base.factors, base.parts_of(omega)))
    known = [memory for memory in memories if memory is not None]
    return np.hstack(known) if len(known) == len(memories) else None


def _noise_of(factor: MetricDynamicalSystem, omega: Sample, t: ArrayLike) -> Array:
    """Return ``omega(t)``, or what stands for that in a user's own base."""
    if not isinstance(source := source_of(factor), OwnSource):
        return np.asarray(omega(t))
    if isinstance(omega, Samples):
        return np.stack([_noise_of(factor, each, t) for each in omega], axis=-2)
    times = checks.reals("t", t)
    found = source.read(omega, np.append(0.0, times))
    rises = found[1:] - found[0] if source.kinds()[0].is_path else found[1:]
    return rises.reshape(*times.shape, -1)


@source_of.register(ProductShift)
class _ProductSource(NoiseSource):
    def __init__(self, base: ProductShift) -> None:
        self._base, self._sources = base, [source_of(factor) for factor in base.factors]
        clocked = [place for place, source in enumerate(self._sources) if source.has_clock]
        #: The factor whose clock is the product's.
        self.has_clock, self._leader = bool(clocked), min(clocked, default=0)

    def kinds(self) -> list[Component]:
        return [component for source in self._sources for component in source.kinds()]

    def resolution(self) -> int:
        return math.lcm(*(source.resolution() for source in self._sources))

    def check_step(self, step: float) -> None:
        for source in self._sources:
            source.check_step(step)

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        advice = (source.cheaper_step(start, step, steps) for source in self._sources)
        return " ".join(dict.fromkeys(filter(None, advice))) or None

    def base_at_step(self, dt: float | None) -> ProductShift:
        return ProductShift(tuple(source.base_at_step(dt) for source in self._sources))

    def ticks(self, t: float) -> int:
        return self._sources[self._leader].ticks(t)

    def clock(self, omega: Sample) -> int:
        return self._clocks(omega)[self._leader]

    def reader(self, omega: Sample, lanes: int) -> NoiseReader:
        pairs, clocks = zip(self._sources, omega.parts, strict=True), self._clocks(omega)
        readers = [source.reader(part, lanes) for source, part in pairs]
        leads = [clock - clocks[self._leader] for clock in clocks]
        return _ProductReader(self._sources, readers, leads, self._leader)

    def _clocks(self, omega: Sample) -> list[int]:
        pairs = zip(self._sources, self._base.parts_of(omega), strict=True)
        return [source.clock(part) for source, part in pairs]


@attrs.frozen
class _ProductReader(NoiseReader):
    """The `readers` of the factors, whose clocks are ahead of the `leader`'s by their `leads`."""

    sources: list[NoiseSource]
    readers: list[NoiseReader]
    leads: list[int]
    leader: int

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        if channel is Channel.TIME:
            self.readers[self.leader].fill(channel, start, step, out)
            return
        counts, first = [source.components(channel) for source in self.sources], 0
        for count, reader, lead in zip(counts, self.readers, self.leads, strict=True):
            # A component may have several numbers, as it has of its jumps.
            if count := count * (out.shape[1] // sum(counts)):
                reader.fill(channel, start + lead, step, out[:, first : first + count])
                first += count
