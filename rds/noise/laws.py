"""The distributions of single draws."""

from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array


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
