"""The two-sided Bernoulli shift: independent draws at each whole time."""

import abc
import functools
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds import checks
from rds.checks import Array, Indices
from rds.kernels.vector import maths
from rds.kernels.vector.elementwise import Elementwise
from rds.noise import philox
from rds.noise.keyed import KeyedSample, KeyedShift, keys_of
from rds.theory.time import SECOND, whole_steps
from rds.tracing import graph


class Law(abc.ABC):
    """The distribution of one draw."""

    _is_normal: ClassVar[bool] = False

    @abc.abstractmethod
    def _shape(self, standard: Array) -> Any:
        """Return draws, given standard normal numbers or uniform ones in (0, 1)."""


@attrs.frozen
class Uniform(Law):
    """The uniform distribution between `low` and `high`."""

    low: float = 0.0
    high: float = 1.0

    def __attrs_post_init__(self) -> None:
        if checks.real("low", self.low) > checks.real("high", self.high):
            raise ValueError(f"low={self.low} exceeds high={self.high}. Swap them.")

    def _shape(self, standard: Array) -> Any:
        return self.low + (self.high - self.low) * standard


@attrs.frozen
class Normal(Law):
    """The normal distribution with a `mean` and a standard deviation `std`."""

    _is_normal: ClassVar[bool] = True

    mean: float = 0.0
    std: float = 1.0

    def __attrs_post_init__(self) -> None:
        checks.real("mean", self.mean)
        if checks.real("std", self.std) < 0:
            raise ValueError(f"std must be at least 0, not {self.std}.")

    def _shape(self, standard: Array) -> Any:
        return self.mean + self.std * standard


def _probabilities(values: ArrayLike) -> tuple[float, ...]:
    array = checks.reals("probabilities", values)
    if array.ndim != 1 or (array < 0).any() or abs(array.sum() - 1) > 1e-9:
        raise ValueError(f"probabilities must be a list that is ≥ 0 and sums to 1, not {array}.")
    return tuple(array.tolist())


@attrs.frozen
class Categorical(Law):
    """The numbers 0, 1, 2, … with the given `probabilities`."""

    probabilities: tuple[float, ...] = attrs.field(converter=_probabilities)

    def _shape(self, standard: Array) -> Any:
        bounds = np.cumsum(self.probabilities)
        return np.searchsorted(bounds / bounds[-1], standard)


@functools.cache
def _generator(normal: bool) -> Elementwise:
    key, time = leaves = graph.inputs("x", 2)
    a, b = philox.philox(maths.bits(key), maths.bits(time), graph.word(0))
    # Odd multiples of 2⁻⁵³ are never 0 or 1, so logarithms of them are safe.
    uniform = (philox.one_to_two(a) - 1) + 2.0**-53
    return Elementwise(leaves, [philox.normals(a, b)[0] if normal else uniform])


def draws(laws: tuple[Law, ...], keys: NDArray[np.uint64], times: Indices) -> Array:
    """Return shape (times, laws, samples), for keys of shape (laws, samples)."""
    result = np.empty((len(times), *keys.shape))
    counters = np.empty((2, len(times), keys.shape[1]), dtype=np.int64)
    counters[1] = times[:, None]
    for index, law in enumerate(laws):
        counters[0] = keys[index].view(np.int64)
        standard = _generator(law._is_normal)(counters.reshape(2, -1).T.view(np.float64))
        result[:, index] = law._shape(standard).reshape(counters.shape[1:])
    return result


@attrs.frozen(repr=False)
class BernoulliSequence(KeyedSample):
    """A two-sided sequence of draws. ``omega(k)`` drives the step from time k to k + 1."""

    family: ClassVar[str] = "bernoulli"

    laws: tuple[Law, ...]

    def _values(self, t: ArrayLike, indices: Any) -> Array:
        times = checks.reals("t", t)
        if (times != np.rint(times)).any() or (np.abs(times + self.time) >= 1e15).any():
            raise ValueError(f"Draws are made at whole times within ±1e15, not at {t!r:.80}.")
        absolute = times.ravel().astype(np.int64) + self.ticks // SECOND
        values = draws(self.laws, keys_of(self, indices, len(self.laws)), absolute)
        return values.swapaxes(1, 2).reshape(*times.shape, len(indices), len(self.laws))


@attrs.frozen(init=False)
class BernoulliShift(KeyedShift):
    """Sequences of independent draws, one from each of `laws` at each time in ℤ.

    Examples
    --------
    >>> base = BernoulliShift(Uniform(0, 1), Categorical([0.5, 0.5]))
    >>> omega = base.sample(seed=1)
    >>> np.array_equal(base.shift(-3, omega)(5), omega(2))
    True
    """

    _kind: ClassVar[type[KeyedSample]] = BernoulliSequence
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

    def _ticks(self, t: float) -> int:
        if (steps := whole_steps(t, 1.0)) is None:
            raise ValueError(f"A Bernoulli shift moves by whole steps, not by t={t}. Round it.")
        return steps * SECOND
