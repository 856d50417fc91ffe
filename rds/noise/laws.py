"""The distributions of single draws."""

from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.checks import Array


@attrs.frozen
class Uniform:
    """The uniform distribution between `low` and `high`."""

    low: float = 0.0
    high: float = 1.0

    def __attrs_post_init__(self) -> None:
        if checks.real("low", self.low) > checks.real("high", self.high):
            raise ValueError(f"low={self.low} exceeds high={self.high}. Swap them.")


@attrs.frozen
class Normal:
    """The normal distribution with a `mean` and a standard deviation `std`."""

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
    """The numbers 0, 1, 2, … with the given `probabilities`."""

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
