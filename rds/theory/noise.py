"""The model of the noise: a probability space Ω with a measure-preserving flow θ, and products."""

import abc
import functools
import hashlib
import math
import types
import weakref
from collections.abc import Hashable, MutableMapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.theory.numerics.channels import (
    Channel,
    Component,
    NoiseReader,
    OwnReader,
    OwnSignal,
    ProductReader,
    signal_names,
)
from rds.theory.time import SECOND, to_ticks

#: A point ω of Ω. Each metric dynamical system chooses its own immutable, picklable type.
Sample: TypeAlias = Any


class Samples(Sequence[Sample]):
    """A batch of samples of the noise, as ``base.samples(n)`` returns it.

    Pass a batch to a cocycle in place of one ω, and each row of the states moves under its own
    sample. ``base.shift`` shifts all the samples at once.

    A batch is a sequence. It has a length, an integer index gives one sample, and a slice or a list
    of indices gives a smaller batch. A batch of one of the library's noises can also be called with
    times, like one sample. It then returns shape (n, components), after the shape of the times.

    You need not subclass this: a noise of your own gets its batches from
    `MetricDynamicalSystem.samples`. A subclass must define ``__len__`` and ``__getitem__``.

    See Also
    --------
    rds.MetricDynamicalSystem : Makes and shifts batches.
    rds.Cocycle : Runs under them.

    Examples
    --------
    >>> import rds
    >>> base = rds.WienerShift(dim=2)
    >>> batch = base.samples(100, seed=1)
    >>> len(batch), len(batch[:10]), batch[0] == base.sample(seed=1)
    (100, 10, True)
    >>> batch([0.5, 1.0, 1.5]).shape
    (3, 100, 2)
    """

    @abc.abstractmethod
    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        """Return one sample, or the batch of several."""

    @property
    def shared(self) -> tuple[int, ...]:
        """The components that all the samples have in common. Independent samples have none.

        Examples
        --------
        >>> import rds
        >>> base = rds.WienerShift(dim=2)
        >>> base.samples(5).shared, base.samples(5, shared=[1])[:3].shared
        ((), (1,))
        """
        return ()

    def changes(self) -> Indices | None:
        """Return the rows at which the sample is not that of the row before, or None for all.

        :meta private:
        """
        return None


@attrs.frozen(eq=False)
class _Listed(Samples):
    items: tuple[Sample, ...]
    shared: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        if isinstance(key, int | np.integer):
            return self.items[key]
        return _Listed(tuple(self.items[index] for index in np.arange(len(self))[key]), self.shared)


#: The type of the samples of each class of a user's bases. To draw one for each call would be slow.
_sample_types: MutableMapping[type, type | types.UnionType] = weakref.WeakKeyDictionary()


class MetricDynamicalSystem(abc.ABC):
    """The abstract class of noises: all their possible histories, and the shift in time.

    A *sample* ω is one whole history of the noise, past and future. The *shift* θₜω is the same
    history as seen from time t. Shifts add up, θ₀ = id and θₜ₊ₛ = θₜ ∘ θₛ, and they preserve the
    probability ℙ, which says that the noise is stationary. The noise that drives a cocycle is
    called its *base*.

    Users call `sample`, `samples` and `shift`. ``first * second`` is the base of two independent
    noises, whose components are those of the first and then those of the second.

    A subclass must define `draw` and `translate`. Its samples may be of any immutable type that can
    be pickled. It may set ``white = True`` if the noise after time 0 is independent of that before
    it. To drive a compiled model, it must also have one of these two methods, which take one sample
    and an array of times, and return shape (times, components):

    - ``value(omega, times)`` is a stationary signal z(θₜω), which the model gets as its argument
      `z`.
    - ``path(omega, times)`` is a signal with stationary increments, which drive columns of the
      model's diffusion.

    See Also
    --------
    rds.WienerShift : White noise, the base of an SDE by default.
    rds.BernoulliShift : Independent draws, the base of a random map.
    rds.Samples : A batch of samples.
    rds.testing.check_shift : Tests the laws of a shift.

    References
    ----------
    L. Arnold, *Random Dynamical Systems*.

    Examples
    --------
    Periodic forcing with a random phase. A sample is the phase at time 0:

    >>> import numpy as np, rds
    >>> class Rotation(rds.MetricDynamicalSystem):
    ...     def draw(self, seed, index):
    ...         return np.random.default_rng([seed, index]).uniform(0, 2 * np.pi)
    ...
    ...     def translate(self, t, omega):
    ...         return (omega + t) % (2 * np.pi)
    ...
    ...     def value(self, omega, times):
    ...         return np.cos(omega + times)[:, None]
    >>> base = Rotation()
    >>> omega = base.sample(seed=1)
    >>> np.allclose(base.shift(2, base.shift(3, omega)), base.shift(5, omega))
    True
    """

    #: True if the noise after time 0 is independent of that before it, as white noise is.
    white: bool = False

    @abc.abstractmethod
    def draw(self, seed: int, index: int) -> Sample:
        """Make one sample. A subclass defines this, and users call `sample` or `samples`.

        Parameters
        ----------
        seed
            The seed of the batch.
        index
            The sample's position in the batch, from 0.

        Returns
        -------
        sample
            One ω, distributed as ℙ. It is the same whenever the arguments are, and independent of
            that of any other `seed` or `index`.
        """

    @abc.abstractmethod
    def translate(self, t: float, omega: Sample) -> Sample:
        """Shift one sample. A subclass defines this, and users call `shift`.

        Parameters
        ----------
        t
            The time, which may be negative.
        omega
            A single sample, never a batch.

        Returns
        -------
        sample
            θₜω.
        """

    def sample(self, seed: int = 0) -> Sample:
        """Return one sample ω of the noise: a whole history, past and future.

        Parameters
        ----------
        seed
            An integer from 0 to 2⁶⁴ − 1. The same seed always gives the same sample.

        Returns
        -------
        sample
            The ω of the seed, which is also the first of ``samples(n, seed)``. A sample of one of
            the library's noises is called with times, and has the attributes `seed`, `index` and
            `time`, which says how far it has been shifted.
        """
        return self.draw(checks.seed(seed), 0)

    def samples(self, n: int, seed: int = 0, *, shared: Sequence[int] = ()) -> Samples:
        """Return a batch of `n` independent samples of the noise.

        Parameters
        ----------
        n
            The number of samples. The i-th does not depend on it.
        seed
            An integer from 0 to 2⁶⁴ − 1. The same seed always gives the same samples.
        shared
            The components, counted from 0 over all the factors of a product, that every sample
            takes from the first one. That models a frozen input, with other noise that differs from
            trial to trial.

        Returns
        -------
        Samples
            The batch, which a cocycle takes in place of one ω.

        Raises
        ------
        ValueError
            If `shared` names a component that the noise lacks, or only some of the components of a
            noise of your own.

        Examples
        --------
        >>> import rds
        >>> ends = rds.WienerShift(dim=2).samples(5, shared=[0])(1.0)
        >>> len(set(ends[:, 0])), len(set(ends[:, 1]))
        (1, 5)
        """
        n, seed = checks.whole("n", n), checks.seed(seed)
        checks.fits_in_memory(f"{n:,} samples", 16 * n, "Work through several seeds instead.")
        if not (components := shared_components(self, shared)):
            return _Listed(tuple(self.draw(seed, index) for index in range(n)))
        if len(components) < len(self.noise_components()):
            raise ValueError(
                f"The components of {type(self).__name__} can be shared only all together. Make "
                "two bases of it, and multiply them."
            )
        return _Listed((self.draw(seed, 0),) * n, components)

    def __mul__(self, other: "MetricDynamicalSystem") -> "MetricDynamicalSystem":
        if not isinstance(other, MetricDynamicalSystem):
            return NotImplemented
        return ProductShift((*factors_of(self), *factors_of(other)))

    def shift(self, t: float, omega: Sample) -> Sample:
        """Return θₜω: the same noise, with its time `t` as the new time 0.

        Parameters
        ----------
        t
            The time. A negative one moves the origin into the past.
        omega
            One sample, or a batch.

        Returns
        -------
        sample or Samples
            The shifted sample or batch. `omega` itself does not change.
        """
        t = checks.real("t", t)
        if isinstance(omega, Samples):
            return self._translate_batch(t, omega)
        return self.translate(t, omega)

    def _translate_batch(self, t: float, batch: Samples) -> Samples:
        return _Listed(tuple(self.translate(t, omega) for omega in batch), batch.shared)

    # The rest is what the library asks of a base. The defaults serve a user's own, through its
    # `value` or `path`. Each name has two words, since one word may well be a user's parameter.

    def has_components(self) -> bool:
        """Return whether the noise has components, as it must to drive a compiled model.

        :meta private:
        """
        return len(signal_names(self)) == 1

    def noise_components(self) -> list[Component]:
        """Return the kind of each component. A base that has none raises a TypeError.

        :meta private:
        """
        signal = OwnSignal.of(self)
        count = signal.at(self.sample(), np.linspace(0, 1, 3)).shape[1]
        return [Component("own" if signal.is_path else "value")] * count

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        """Return the reader of one sample in one lane, or of a batch that is padded to `lanes`.

        :meta private:
        """
        return OwnReader(OwnSignal.of(self), omega if isinstance(omega, Samples) else [omega])

    def has_clock(self) -> bool:
        """Return whether ω has a clock, so that a model may depend on the time.

        :meta private:
        """
        return False

    def clock_ticks(self, omega: Sample) -> int:
        """Return the clock of a sample or a batch in ticks, or refuse a sample of another base.

        Without a clock, the time counts from 0 in each run.

        :meta private:
        """
        first = omega[0] if isinstance(omega, Samples) else omega
        if not isinstance(first, _sample_types.get(type(self), ())):
            example = self.sample()
            kind = float | int if isinstance(example, float | int) else type(example)
            _sample_types[type(self)] = kind
        if not isinstance(first, _sample_types[type(self)]):
            raise TypeError(
                f"omega is {first!r:.80}, which is no sample of {type(self).__name__}. Get "
                "one from phi.base.sample(seed)."
            )
        return 0

    def shift_ticks(self, t: float) -> int:
        """Return the ticks by which the shift θₜ moves the clock.

        :meta private:
        """
        return to_ticks(t)

    def resolution_ticks(self) -> int:
        """Return the ticks of which a step must be a multiple.

        :meta private:
        """
        return 1

    def for_cocycle(self, step: float, dt: float | None) -> "MetricDynamicalSystem":
        """Return the base of a cocycle with this `step` and `dt`, or refuse too fine a step.

        Its samples are the same at every step.

        :meta private:
        """
        return self

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        """If the noise of these steps, in ticks, is costly, return a sentence on a cheap way.

        :meta private:
        """
        return None

    def samples_in_unit(self, batch: Samples, unit: float) -> Samples:
        """Return a batch of the same law that is cheap at the decimal fractions of a `unit`.

        :meta private:
        """
        return batch

    def chosen_unit(self, omega: Sample) -> float:
        """Return the unit that `samples_in_unit` gave to a sample or a batch, or 1.

        :meta private:
        """
        return 1.0

    def path_key(self, omega: Sample) -> Hashable | None:
        """Return what all the shifts of one ω or batch share, and no other does, if that is known.

        :meta private:
        """
        return None

    def markov_state(self, omega: Samples) -> Indices | None:
        """Return all that the noise after time 0 knows of its past, with a row for each sample.

        Samples with equal rows have futures of one law. It is None if nothing is known of the
        base's memory, and a base whose memory has infinitely many states raises a ValueError.

        :meta private:
        """
        return np.empty((len(omega), 0), dtype=np.int64) if self.white else None

    def _seed_family(self) -> str | None:
        """Return the word that the library mixes into this noise's keys, if it makes them."""
        return None

    def _noise_at(self, omega: Sample, t: ArrayLike) -> Array:
        """Return ``omega(t)``, or what stands for that if the samples cannot be called."""
        if isinstance(omega, Samples):
            return np.stack([self._noise_at(each, t) for each in omega], axis=-2)
        signal, times = OwnSignal.of(self), checks.reals("t", t)
        found = signal.at(omega, np.append(0.0, times))
        return (found[1:] - found[0] if signal.is_path else found[1:]).reshape(*times.shape, -1)


def shared_components(base: MetricDynamicalSystem, shared: Sequence[int]) -> tuple[int, ...]:
    """Return the argument `shared` in order, if it names components of `base`."""
    if not np.size(shared):
        return ()
    count = len(base.noise_components())
    chosen = {checks.whole("shared", each, least=0) for each in np.ravel(shared).tolist()}
    if max(chosen) >= count:
        raise ValueError(
            f"shared={shared} names a component that {base!r:.200} lacks. It has {count}, which "
            "are counted from 0."
        )
    return tuple(sorted(chosen))


def shortest_step(base: MetricDynamicalSystem) -> float:
    """Return the shortest step at which `base` can be read."""
    return base.resolution_ticks() / SECOND


def refined_step(base: MetricDynamicalSystem, step: float, parts: int) -> float:
    """Return `step` divided into `parts`, or into the next number of them that `base` resolves.

    If the noise resolves no such step, that is its resolution, which may be `step` itself.
    """
    if (resolution := base.resolution_ticks()) == 1:
        return step / parts
    cells = to_ticks(step) // resolution
    return step / next((count for count in range(parts, cells) if cells % count == 0), cells)


def step_to_compare(base: MetricDynamicalSystem, step: float, parts: int) -> float:
    """Return the `refined_step`, or twice the step if that is the noise's resolution already."""
    finer = refined_step(base, step, parts)
    return finer if finer < step else 2 * step


def reference_step(base: MetricDynamicalSystem, step: float, parts: int) -> float:
    """Return the `refined_step` of a run that stands for the exact solution."""
    if (finer := refined_step(base, step, parts)) == step:
        raise ValueError(
            f"The step {step} is the noise's resolution, so no finer run can be the reference. Use "
            "larger steps, or give the base a finer `resolution`."
        )
    return finer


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
            count = len(factor.noise_components()) if shared else 0
            own = [component - first for component in shared if 0 <= component - first < count]
            # A user's own `samples` need not know of sharing.
            batches.append(factor.samples(n, own_seed, **({"shared": own} if own else {})))
            first += count
        return ProductSamples(self, seed, tuple(batches), shared)

    def parts_of(self, omega: Sample) -> tuple[Sample, ...]:
        """Return the sample or the batch of each factor, or refuse an ω of another base."""
        is_of_a_product = isinstance(omega, ProductSample | ProductSamples)
        if not is_of_a_product or len(omega.parts) != len(self.factors):
            raise TypeError(
                f"omega must be a sample of {self!r:.200}, not {omega!r:.80}. Get one from "
                "phi.base.sample(seed) or phi.base.samples(n, seed)."
            )
        return tuple(omega.parts)

    def has_components(self) -> bool:
        return all(factor.has_components() for factor in self.factors)

    def noise_components(self) -> list[Component]:
        return [each for factor in self.factors for each in factor.noise_components()]

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        pairs, clocks = zip(self.factors, omega.parts, strict=True), self._clocks(omega)
        readers = [factor.noise_reader(part, lanes) for factor, part in pairs]
        offsets = [clock - clocks[self._timekeeper] for clock in clocks]
        return ProductReader(self._sizes, readers, offsets, self._timekeeper)

    def has_clock(self) -> bool:
        return any(factor.has_clock() for factor in self.factors)

    def clock_ticks(self, omega: Sample) -> int:
        return self._clocks(omega)[self._timekeeper]

    def shift_ticks(self, t: float) -> int:
        return self.factors[self._timekeeper].shift_ticks(t)

    def resolution_ticks(self) -> int:
        return math.lcm(*(factor.resolution_ticks() for factor in self.factors))

    def for_cocycle(self, step: float, dt: float | None) -> "ProductShift":
        return ProductShift(tuple(factor.for_cocycle(step, dt) for factor in self.factors))

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        advice = (factor.cheaper_step(start, step, steps) for factor in self.factors)
        return " ".join(dict.fromkeys(filter(None, advice))) or None

    def samples_in_unit(self, batch: Samples, unit: float) -> Samples:
        assert isinstance(batch, ProductSamples)
        pairs = zip(self.factors, batch.parts, strict=True)
        parts = tuple(factor.samples_in_unit(part, unit) for factor, part in pairs)
        return attrs.evolve(batch, parts=parts)

    def chosen_unit(self, omega: Sample) -> float:
        pairs = zip(self.factors, self.parts_of(omega), strict=True)
        units = (factor.chosen_unit(part) for factor, part in pairs)
        return next((unit for unit in units if unit != 1), 1.0)

    def markov_state(self, omega: Samples) -> Indices | None:
        pairs = zip(self.factors, self.parts_of(omega), strict=True)
        states = [factor.markov_state(part) for factor, part in pairs]
        known = [state for state in states if state is not None]
        return np.hstack(known) if len(known) == len(states) else None

    def _translate_batch(self, t: float, batch: Samples) -> Samples:
        if not isinstance(batch, ProductSamples):
            return super()._translate_batch(t, batch)
        shifted: Samples = self.translate(t, batch)
        return shifted

    @functools.cached_property
    def _sizes(self) -> dict[Channel, list[int]]:
        """How many numbers each factor has of each channel. To ask a user's own base is slow."""
        components = [factor.noise_components() for factor in self.factors]
        return {channel: [*map(channel.size, components)] for channel in Channel}

    @functools.cached_property
    def _timekeeper(self) -> int:
        """The position of the factor whose clock is the product's."""
        return next((i for i, factor in enumerate(self.factors) if factor.has_clock()), 0)

    def _clocks(self, omega: Sample) -> list[int]:
        pairs = zip(self.factors, self.parts_of(omega), strict=True)
        return [factor.clock_ticks(part) for factor, part in pairs]

    def _seeds(self, seed: int) -> list[int]:
        """Return each factor's seed. The first of each of the library's families keeps `seed`."""
        seeds, families = [], []
        for position, factor in enumerate(self.factors):
            family = factor._seed_family()  # noqa: SLF001, a base like this one
            digest = hashlib.sha256(f"factor {seed} {position}".encode()).digest()
            is_first = family is not None and family not in families
            seeds.append(seed if is_first else int.from_bytes(digest[:8], "little"))
            families.append(family)
        return seeds

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))


def factors_of(base: MetricDynamicalSystem) -> tuple[MetricDynamicalSystem, ...]:
    """Return the factors of a product, or any other base alone."""
    return base.factors if isinstance(base, ProductShift) else (base,)


@attrs.frozen(repr=False)
class ProductSample:
    """A sample of each factor of a `base`. ``omega(t)`` has all their components."""

    base: ProductShift = attrs.field(eq=False)
    seed: int
    parts: tuple[Sample, ...]

    def __call__(self, t: ArrayLike) -> Array:
        pairs = zip(self.base.factors, self.parts, strict=True)
        noises = [factor._noise_at(part, t) for factor, part in pairs]  # noqa: SLF001, as above
        return np.concatenate(noises, axis=-1)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


@attrs.frozen(repr=False)
class ProductSamples(Samples):
    """A batch of each factor of a `base`."""

    base: ProductShift = attrs.field(eq=False)
    seed: int
    parts: tuple[Samples, ...]
    shared: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        parts = tuple(part[key] for part in self.parts)
        if isinstance(key, int | np.integer):
            return ProductSample(self.base, self.seed, parts)
        return ProductSamples(self.base, self.seed, parts, self.shared)

    def changes(self) -> Indices | None:
        known = [rows for part in self.parts if (rows := part.changes()) is not None]
        return np.unique(np.concatenate(known)) if len(known) == len(self.parts) else None

    __call__ = ProductSample.__call__
    __repr__ = ProductSample.__repr__
