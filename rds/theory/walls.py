"""Coordinates that end at a wall."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.checks import Array

BOUNDARIES = "reflect", "absorb"


def _name(value: str) -> str:
    if not isinstance(value, str):
        raise TypeError(
            f'An interval needs a name first, as in Interval("n", 0), not {value!r:.80}.'
        )
    return value


def _end(value: float | None, name: str, absent: float) -> float:
    is_absent = value is None or (isinstance(value, float) and value == absent)
    return absent if is_absent else checks.real(name, value)


def _low(value: float | None) -> float:
    return _end(value, "low", -math.inf)


def _high(value: float | None) -> float:
    return _end(value, "high", math.inf)


def _boundaries(value: str | Sequence[str]) -> tuple[str, str]:
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2:
        raise ValueError(f"boundary must be one word, or one for each end, not {value!r:.80}.")
    for each in pair:
        if each not in BOUNDARIES:
            raise checks.unknown("boundary", each, BOUNDARIES)
    return str(pair[0]), str(pair[1])


@attrs.frozen(repr=False)
class Interval:
    """A coordinate of a `Space` that stays between walls, such as a population or a queue.

    A model is never evaluated beyond the walls, so a square root of such a coordinate needs no
    guard against negative numbers.

    Parameters
    ----------
    name
        The name of the coordinate.
    low, high
        The positions of the walls. Leave one out for a half-line.
    boundary
        What a wall does. With ``"reflect"``, the coordinate is pushed back just enough to stay
        inside, or in a `RandomMap` it is mirrored. With ``"absorb"``, it stays on the wall for
        ever, while the other coordinates go on. A pair gives the low wall's and the high wall's.

    Raises
    ------
    ValueError
        If there is no wall, or `low` is not less than `high`.

    See Also
    --------
    rds.Block : Takes the same walls for a whole array of coordinates.
    rds.event : For an impact, since a wall does not turn a velocity round.
    rds.first_passage : Stops a path where it reaches a level.

    Notes
    -----
    A start beyond a wall is an error, and a `Box` is cut to the walls.

    Examples
    --------
    A tank that drains at the rate 1 is empty from time 1 on:

    >>> import rds
    >>> class Tank(rds.ItoSDE):
    ...     space = rds.Space(rds.Interval("level", low=0, boundary="absorb"))
    ...
    ...     def drift(self, x):
    ...         return [-1]
    >>> phi = Tank().discretize(0.01)
    >>> [phi(t, phi.base.sample(), [1]).round(6).item() for t in (0.5, 2)]
    [0.5, 0.0]
    """

    name: str = attrs.field(converter=_name)
    low: float = attrs.field(default=None, converter=_low)
    high: float = attrs.field(default=None, converter=_high)
    boundary: tuple[str, str] = attrs.field(default="reflect", converter=_boundaries)  # type: ignore[assignment]

    def __attrs_post_init__(self) -> None:
        self._wall.check(self)

    @property
    def _wall(self) -> "Wall":
        return Wall(self.low, self.high, self.boundary)

    def __repr__(self) -> str:
        return f"Interval({self.name!r}{self._wall.as_arguments()})"


class Wall(NamedTuple):
    """The walls of one coordinate: an `Interval` without its name."""

    low: float = -math.inf
    high: float = math.inf
    boundary: tuple[str, str] = "reflect", "reflect"

    @classmethod
    def of(cls, low: float | None, high: float | None, boundary: str | Sequence[str]) -> "Wall":
        """Read the arguments of an `Interval`."""
        return cls(_low(low), _high(high), _boundaries(boundary))

    def check(self, owner: object) -> None:
        """Refuse ends that leave their `owner` no room, or no wall."""
        if not self.low < self.high:
            raise ValueError(f"{owner!r} is empty: `low` must be less than `high`.")
        if math.isinf(self.low) and math.isinf(self.high):
            raise ValueError(f"{owner!r} has no wall. Give it a `low` or a `high`.")

    def as_arguments(self) -> str:
        """Return the end of a repr."""
        ends = {"low": self.low, "high": self.high}
        shown = "".join(f", {name}={end}" for name, end in ends.items() if math.isfinite(end))
        boundary = self.boundary[0] if self.boundary[0] == self.boundary[1] else self.boundary
        return f"{shown}, boundary={boundary!r}"


#: The ends of a whole line, or of a circle.
NO_WALL = Wall()


@attrs.frozen(eq=False)
class Walls:
    """The walls of all the coordinates of a space. An end without one is infinite."""

    low: Array
    high: Array
    absorbs_low: NDArray[np.bool_]
    absorbs_high: NDArray[np.bool_]

    @classmethod
    def of(cls, walls: Sequence[Wall]) -> "Walls":
        """Return the arrays of each coordinate's `walls`."""
        low, high, boundaries = (np.array(column) for column in zip(*walls, strict=True))
        absorbs = boundaries == "absorb"
        return cls(low, high, absorbs[:, 0] & np.isfinite(low), absorbs[:, 1] & np.isfinite(high))

    def beyond(self, x: Array) -> NDArray[np.bool_]:
        """Return which coordinates of the states `x` are beyond a wall."""
        return (x < self.low) | (x > self.high)

    def absorbed(self, x: Array) -> NDArray[np.bool_]:
        """Return which coordinates are absorbed at the low wall and at the high: (..., d, 2)."""
        at_low, at_high = self.absorbs_low & (x == self.low), self.absorbs_high & (x == self.high)
        return np.stack([at_low, at_high], axis=-1)
