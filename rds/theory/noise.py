"""The model of the noise: a probability space Ω with a measure-preserving flow θ."""

import abc
import functools
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Indices
from rds.theory.channels import Channel, Component, NoiseReader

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


@attrs.frozen(eq=False)
class _Listed(Samples):
    items: tuple[Sample, ...]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, key: int | slice | Sequence[int] | Indices) -> Sample:
        if isinstance(key, int | np.integer):
            return self.items[key]
        return _Listed(tuple(self.items[index] for index in np.arange(len(self))[key]))


class NoiseSource(abc.ABC):
    """What a base supplies to compiled steps. It is all that the engine knows of any noise."""

    #: Whether ω has a clock, so that a model may depend on the time.
    has_clock: bool = True

    @abc.abstractmethod
    def kinds(self) -> list[Component]:
        """Return what each component of the base is."""

    def components(self, channel: Channel) -> int:
        """Return how many numbers a step gets from `channel`: 0 if the base has none such."""
        kinds = [component.kind for component in self.kinds()]
        return {
            Channel.INCREMENTS: len(kinds) - kinds.count("value"),
            Channel.AREAS: kinds.count("brownian"),
            Channel.JUMPS: kinds.count("jump"),
            Channel.VALUES: kinds.count("value"),
            Channel.TIME: 1,
        }[channel]

    def resolution(self) -> int:
        """Return the ticks of which a step must be a multiple."""
        return 1

    def check_step(self, step: float) -> None:  # noqa: B027, as few need it
        """Refuse a step that the noise does not resolve, for another reason than that."""

    def cheaper_step(self, start: int, step: int, steps: int) -> str | None:
        """If the noise of these steps is costly, return a sentence that names a cheap way."""
        return None

    @abc.abstractmethod
    def base_at_step(self, dt: float | None) -> "MetricDynamicalSystem":
        """Return the base of a cocycle of step `dt`. Its samples are the same at every step."""

    @abc.abstractmethod
    def ticks(self, t: float) -> int:
        """Return the ticks by which the shift θₜ moves the clock."""

    @abc.abstractmethod
    def clock(self, omega: Sample) -> int:
        """Return the clock of a sample or a batch in ticks, or refuse a sample of another base."""

    def path_of(self, omega: Sample) -> Hashable | None:
        """Return what all the shifts of one ω share, and no other ω does, if that is known."""
        return None

    @abc.abstractmethod
    def reader(self, omega: Sample, lanes: int) -> NoiseReader:
        """Return the reader of one sample in one lane, or of a batch that is padded to `lanes`."""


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
        if len(components) < len(source_of(self).kinds()):
            raise ValueError(
                f"The components of {type(self).__name__} can be shared only all together. Make "
                "two bases of it, and multiply them."
            )
        return _Listed((self.draw(seed, 0),) * n)

    def __mul__(self, other: "MetricDynamicalSystem") -> "MetricDynamicalSystem":
        if not isinstance(other, MetricDynamicalSystem):
            return NotImplemented
        return multiplied(self, other)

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
            return shift_batch(omega, self, t)
        return self.translate(t, omega)


def shared_components(base: MetricDynamicalSystem, shared: Sequence[int]) -> tuple[int, ...]:
    """Return the argument `shared` in order, if it names components of `base`."""
    if not np.size(shared):
        return ()
    count = len(source_of(base).kinds())
    chosen = {checks.whole("shared", each, least=0) for each in np.ravel(shared).tolist()}
    if max(chosen) >= count:
        raise ValueError(
            f"shared={shared} names a component that {base!r:.200} lacks. It has {count}, which "
            "are counted from 0."
        )
    return tuple(sorted(chosen))


@functools.singledispatch
def multiplied(first: object, second: MetricDynamicalSystem) -> MetricDynamicalSystem:
    """Return ``first * second``. The package of the noises registers this."""
    raise NotImplementedError


@functools.singledispatch
def shift_batch(batch: Samples, base: MetricDynamicalSystem, t: float) -> Samples:
    """Return θₜ of each sample. A kind of batch that has a faster way registers it."""
    return _Listed(tuple(base.translate(t, omega) for omega in batch))


@functools.singledispatch
def source_of(base: object) -> NoiseSource:
    """Return what `base` supplies to compiled steps. A base registers this beside its class.

    Going by type takes no name from the users' subclasses.
    """
    raise TypeError(f"{base!r:.80} cannot drive a compiled model. Subclass rds.Cocycle to use it.")


@functools.singledispatch
def memory_of(base: MetricDynamicalSystem, omega: Samples) -> Indices | None:
    """Return all that the noise after time 0 knows of its past, with a row for each sample.

    Samples with equal rows have futures of one law. It is None if nothing is known of the base's
    memory, and a base whose memory has infinitely many states raises a ValueError.
    """
    return np.empty((len(omega), 0), dtype=np.int64) if base.white else None
