"""The kinds of coordinate: a line, a circle, an interval between walls, and a block of those."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.checks import Array

BOUNDARIES = "reflect", "absorb"


def _angle_name(value: str) -> str:
    if not isinstance(value, str):
        raise TypeError(f'An angle needs a name first, as in Angle("theta"), not {value!r:.80}.')
    return value


def _period(value: float) -> float:
    return checks.positive("period", value)


@attrs.frozen(repr=False)
class Angle:
    """A periodic coordinate of a `Space`, such as the angle of a pendulum.

    Its values are kept within half a `period` of zero, and distances go the short way round.

    Parameters
    ----------
    name
        The name of the coordinate.
    period
        The length of the circle, 2π by default.

    See Also
    --------
    rds.Space : Takes angles among its coordinates.
    rds.Block : With a `period`, a whole array of angles.
    rds.rotation_number : The mean rate at which an angle turns.

    Examples
    --------
    >>> import rds
    >>> compass = rds.Space(rds.Angle("heading", period=360))
    >>> compass.wrap([350])
    array([-10.])
    """

    name: str = attrs.field(converter=_angle_name)
    period: float = attrs.field(default=2 * math.pi, converter=_period)

    def __repr__(self) -> str:
        period = "" if self.period == 2 * math.pi else f", period={self.period}"
        return f"Angle({self.name!r}{period})"


def _interval_name(value: str) -> str:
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

    name: str = attrs.field(converter=_interval_name)
    low: float = attrs.field(default=None, converter=_low)
    high: float = attrs.field(default=None, converter=_high)
    boundary: tuple[str, str] = attrs.field(default="reflect", converter=_boundaries)  # type: ignore[assignment]

    def __attrs_post_init__(self) -> None:
        wall_of(self).check(self)

    def __repr__(self) -> str:
        return f"Interval({self.name!r}{wall_of(self).as_arguments()})"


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


def _block_name(value: str) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f'A block needs a name first, as in Block("u", 100), not {value!r:.80}.')
    return value


def _shape(value: int | Sequence[int]) -> tuple[int, ...]:
    sides = value if isinstance(value, Sequence) else np.atleast_1d(value).tolist()
    if not sides:
        raise ValueError(
            "A block needs a shape such as 100 or (20, 20). For one number, use a name."
        )
    return tuple(checks.whole("A block's size", side) for side in sides)


@attrs.frozen(init=False, repr=False)
class Block:
    """An array of coordinates under one name, such as a field on a grid or a network's cells.

    Its coordinates are called ``u[0]``, ``u[1]``, … or ``u[0,0]``, ``u[0,1]``, …, and lie in the
    state in that order. Wherever several coordinates can be named, ``"u"`` stands for all of them.
    A state is still a flat array, and `Space.unpack` gives each block in its own shape.

    Parameters
    ----------
    name
        The name of the whole block.
    shape
        The number of coordinates, or the shape of their grid.
    period
        If it is given, each coordinate is an `Angle` with this period.
    low, high
        If either is given, each coordinate is an `Interval` with these walls.
    boundary
        What the walls do: ``"reflect"``, ``"absorb"``, or a pair for the low and the high one.

    Raises
    ------
    ValueError
        If the block has both a period and walls, or ``"absorb"`` without a wall.

    See Also
    --------
    rds.Space : Takes blocks among its coordinates.
    rds.diagonal : Independent noise for each coordinate.

    Examples
    --------
    >>> import rds
    >>> space = rds.Space(rds.Block("u", (2, 3)), "z")
    >>> space.dim, space.names[:2]
    (7, ('u[0,0]', 'u[0,1]'))
    """

    name: str
    shape: tuple[int, ...]
    period: float | None
    low: float
    high: float
    boundary: tuple[str, str]

    def __init__(
        self,
        name: str,
        shape: int | Sequence[int],
        period: float | None = None,
        *,
        low: float | None = None,
        high: float | None = None,
        boundary: str | Sequence[str] = "reflect",
    ) -> None:
        object.__setattr__(self, "name", _block_name(name))
        object.__setattr__(self, "shape", _shape(shape))
        object.__setattr__(self, "period", None if period is None else _period(period))
        wall = Wall.of(low, high, boundary)
        for field, value in wall._asdict().items():
            object.__setattr__(self, field, value)
        if wall != NO_WALL:
            wall.check(self)
            if period is not None:
                raise ValueError(f"{self!r} has a period and walls. An angle has no ends.")

    def __repr__(self) -> str:
        shape = self.shape[0] if len(self.shape) == 1 else self.shape
        period = "" if self.period is None else f", period={self.period}"
        walls = "" if (wall := wall_of(self)) == NO_WALL else wall.as_arguments()
        return f"Block({self.name!r}, {shape}{period}{walls})"


Coordinate: TypeAlias = str | Angle | Interval | Block


def wall_of(coordinate: Coordinate) -> Wall:
    if isinstance(coordinate, Interval | Block):
        return Wall(coordinate.low, coordinate.high, coordinate.boundary)
    return NO_WALL


def coordinate_of(name: str, period: float, wall: Wall) -> Coordinate:
    """Return the argument of `Space` that makes one coordinate."""
    if wall != NO_WALL:
        return Interval(name, *wall)
    return Angle(name, period) if period else name
