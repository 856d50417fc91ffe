"""The two-sided Bernoulli shift: independent draws at each whole time, and their distributions."""

import functools
import itertools
from collections.abc import Iterator
from typing import ClassVar, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.compiler.kernels.vector import maths
from rds.compiler.kernels.vector.elementwise import Elementwise
from rds.compiler.tracing import graph
from rds.noise import philox
from rds.noise.keyed import (
    KeyedSample,
    KeyedShift,
    Keys,
    SampleIndices,
    keys_in_lanes,
    keys_of,
    unpack,
)
from rds.theory.noise import Sample
from rds.theory.numerics.channels import Channel, Component, NoiseReader
from rds.theory.time import LONGEST_TIME, SECOND, whole_steps


@attrs.frozen
class Uniform:
    """The uniform distribution on an interval, for the draws of a map or the sizes of jumps.

    It only describes the distribution. The noise that it is given to makes the draws.

    Parameters
    ----------
    low, high
        The ends of the interval.

    Raises
    ------
    ValueError
        If `low` exceeds `high`.

    See Also
    --------
    rds.Normal, rds.Categorical : The other distributions.
    rds.RandomMap, rds.BernoulliShift, rds.PoissonShift : What takes a distribution.

    Examples
    --------
    The mean is the middle of the interval:

    >>> import rds
    >>> draws = rds.BernoulliShift(rds.Uniform(2, 4)).sample(seed=1)(range(10_000))
    >>> print(draws.mean().round(1))
    3.0
    """

    low: float = 0.0
    high: float = 1.0

    def __attrs_post_init__(self) -> None:
        if checks.real("low", self.low) > checks.real("high", self.high):
            raise ValueError(f"low={self.low} exceeds high={self.high}. Swap them.")


@attrs.frozen
class Normal:
    """The normal distribution, for the draws of a map or the sizes of jumps.

    It only describes the distribution. The noise that it is given to makes the draws.

    Parameters
    ----------
    mean
        The mean.
    std
        The standard deviation, and not the variance.

    Raises
    ------
    ValueError
        If `std` is negative.

    See Also
    --------
    rds.Uniform, rds.Categorical : The other distributions.
    rds.RandomMap, rds.BernoulliShift, rds.PoissonShift : What takes a distribution.

    Examples
    --------
    >>> import rds
    >>> draws = rds.BernoulliShift(rds.Normal(1, 0.5)).sample(seed=1)(range(10_000))
    >>> print(draws.mean().round(1), draws.std().round(1))
    1.0 0.5
    """

    mean: float = 0.0
    std: float = 1.0

    def __attrs_post_init__(self) -> None:
        checks.real("mean", self.mean)
        if checks.real("std", self.std) < 0:
            raise ValueError(f"std must be at least 0, not {self.std}.")


def _probabilities(values: ArrayLike) -> tuple[float, ...]:
    array = checks.reals("probabilities", values)
    if array.ndim != 1 or (array < 0).any() or abs(array.sum() - 1) > 1e-9:
        raise ValueError(f"probabilities must be a list that is ≥ 0 and sums to 1, not {array}.")
    return tuple(array.tolist())


@attrs.frozen
class Categorical:
    """A random choice among the numbers 0, 1, 2, …, for the draws of a map or the sizes of jumps.

    The `step` of a `RandomMap` gets such a draw as an integer, with which it can index a list or
    choose a branch.

    Parameters
    ----------
    probabilities
        The probability of 0, of 1, and so on.

    Raises
    ------
    ValueError
        If a probability is negative, or they do not sum to 1.

    See Also
    --------
    rds.Uniform, rds.Normal : The other distributions.
    rds.RandomMap, rds.BernoulliShift, rds.PoissonShift : What takes a distribution.
    rds.MarkovShift : Choices that persist in time.

    Examples
    --------
    A coin that shows 1 four times in five:

    >>> import rds
    >>> draws = rds.BernoulliShift(rds.Categorical([0.2, 0.8])).sample(seed=1)(range(10_000))
    >>> print(draws.mean().round(1))
    0.8
    """

    probabilities: tuple[float, ...] = attrs.field(converter=_probabilities)


Law: TypeAlias = Uniform | Normal | Categorical


def from_standard(law: Law, standard: Array) -> Array:
    """Return draws from `law`, given standard normal numbers if it is `Normal`, else uniform."""
    match law:
        case Normal():
            return law.mean + law.std * standard
        case Uniform():
            return law.low + (law.high - law.low) * standard
        case Categorical():
            bounds = np.cumsum(law.probabilities)
            return np.searchsorted(bounds / bounds[-1], standard).astype(np.float64)


@functools.cache
def _generator(normal: bool) -> Elementwise:
    key, time = leaves = graph.inputs("x", 2)
    a, b = philox.philox(maths.bits(key), maths.bits(time), graph.word(0))
    # Odd multiples of 2⁻⁵³ are never 0 or 1, so logarithms of them are safe.
    uniform = (philox.one_to_two(a) - 1) + 2.0**-53
    return Elementwise(leaves, [philox.normals(a, b)[0] if normal else uniform])


def draws(laws: tuple[Law, ...], keys: Keys, times: Indices) -> Array:
    """Return shape (times, laws, samples), for keys of shape (laws, samples)."""
    result = np.empty((len(times), *keys.shape))
    for law, places in _runs(laws):
        counters = np.empty((2, len(times), *keys[places].shape), dtype=np.int64)
        counters[0], counters[1] = keys[places].view(np.int64), times[:, None, None]
        standard = _generator(isinstance(law, Normal))(counters.reshape(2, -1).T.view(np.float64))
        result[:, places] = from_standard(law, standard).reshape(counters.shape[1:])
    return result


def _runs(laws: tuple[Law, ...]) -> Iterator[tuple[Law, slice]]:
    """Yield each law with the neighbouring places that have it, as the sites of a lattice do."""
    start = 0
    for law, run in itertools.groupby(laws):
        stop = start + len(list(run))
        yield law, slice(start, stop)
        start = stop


@attrs.frozen(repr=False)
class BernoulliSequence(KeyedSample):
    """A two-sided sequence of draws. ``omega(k)`` drives the step from time k to k + 1."""

    family: ClassVar[str] = "bernoulli"

    laws: tuple[Law, ...]

    def values_of(self, indices: SampleIndices, t: ArrayLike) -> Array:
        times = checks.reals("t", t)
        if (times != np.rint(times)).any() or (np.abs(times + self.time) >= LONGEST_TIME).any():
            raise ValueError(f"Draws are made at whole times within ±1e15, not at {t!r:.80}.")
        absolute = times.ravel().astype(np.int64) + self.ticks // SECOND
        values = draws(self.laws, keys_of(self, indices, len(self.laws)), absolute)
        return values.swapaxes(1, 2).reshape(*times.shape, len(indices), len(self.laws))


@attrs.frozen(init=False)
class BernoulliShift(KeyedShift):
    """Noise in discrete time: independent draws at each whole time, past and future.

    A sample ω is a sequence of draws. ``omega(k)`` has one from each of `laws`, and drives the step
    from time k to k + 1. The shift moves along the sequence by whole steps: (θₙω)(k) = ω(n + k).

    This is the base of a `RandomMap`, whose cocycle makes it from the map's `noise`.

    Parameters
    ----------
    *laws
        A `Uniform`, `Normal` or `Categorical` distribution for each component.

    Raises
    ------
    TypeError
        If a law is none of those.

    See Also
    --------
    rds.RandomMap : The models that this drives.
    rds.MarkovShift : A sequence of states that depend on each other.
    rds.MetricDynamicalSystem : The methods of every noise.

    Examples
    --------
    >>> import rds
    >>> base = rds.BernoulliShift(rds.Uniform(0, 1), rds.Categorical([0.5, 0.5]))
    >>> omega = base.sample(seed=1)
    >>> np.array_equal(base.shift(-3, omega)(5), omega(2))
    True
    """

    dt: ClassVar[float] = 1.0

    laws: tuple[Law, ...]

    def __init__(self, *laws: Law) -> None:
        if not all(isinstance(law, Law) for law in laws):
            raise TypeError(
                f"The noise must be rds.Uniform(), rds.Normal() or rds.Categorical(...), or a "
                f"tuple of them, not {laws!r:.80}."
            )
        object.__setattr__(self, "laws", laws)

    def draw(self, seed: int, index: int) -> BernoulliSequence:
        """Return the sequence of a seed and an index."""
        return BernoulliSequence(seed, index, 0, self.laws)

    def noise_components(self) -> list[Component]:
        return [Component("value")] * len(self.laws)

    def shift_ticks(self, t: float) -> int:
        if (steps := whole_steps(t, 1.0)) is None:
            raise ValueError(f"A Bernoulli shift moves by whole steps, not by t={t}. Round it.")
        return steps * SECOND

    def clock_ticks(self, omega: Sample) -> int:
        sample = unpack(omega, BernoulliSequence)[0]
        if sample.laws != self.laws:
            raise ValueError(
                f"omega holds draws from {sample.laws!r:.200}, but this system's noise is "
                f"{self.laws!r:.200}. Get one from phi.base.sample(seed), or change the "
                "model's `noise`."
            )
        return sample.ticks

    def noise_reader(self, omega: Sample, lanes: int) -> NoiseReader:
        return _BernoulliReader(self.laws, keys_in_lanes(omega, len(self.laws), lanes))


@attrs.define(eq=False)
class _BernoulliReader(NoiseReader):
    laws: tuple[Law, ...]
    keys: Keys

    def fill(self, channel: Channel, start: int, step: int, out: Array) -> None:
        times = start // SECOND + np.arange(len(out))
        if channel is Channel.VALUES:
            out[:] = draws(self.laws, self.keys, times)
        else:
            out[:] = times[:, None, None]
