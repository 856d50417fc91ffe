"""Sets of states: boxes, and finite sets of points."""

import abc
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.labels import Labelled, assembled, labelled
from rds.theory.space import Space, clipped, interval_at


class ByName(NamedTuple):
    """A corner whose `values` belong to the coordinates or blocks with these `names`."""

    names: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]


Corner: TypeAlias = tuple[float, ...] | ByName


def _corner(value: ArrayLike | Mapping[str, ArrayLike] | ByName) -> Corner:
    if isinstance(value, ByName):
        return value
    if (found := labelled(value)) is None:
        return _numbers(cast("ArrayLike", value))
    names = cast("tuple[str, ...]", tuple(found.labels))
    return ByName(names, tuple(_numbers(np.ravel(each)) for each in found.values))


def _numbers(value: ArrayLike) -> tuple[float, ...]:
    corner = checks.reals("A box's corner", value)
    if corner.ndim > 1 or not corner.size:
        raise ValueError(f"A box's corner is a number or a list of them, not shape {corner.shape}.")
    return tuple(np.atleast_1d(corner).tolist())


@attrs.frozen
class Box:
    """A rectangular set of states: those between two corners.

    Analyses take a box as the region from which starting points are drawn, or over which a grid is
    laid. A box has no space of its own, so ``Box(-2, 2)`` fits any model. In a space with walls, it
    stands for the part of it that lies between them.

    Parameters
    ----------
    low, high
        The corners. Each may be:

        - one number, for all the coordinates;
        - a number for each coordinate;
        - a number for each block and each coordinate outside the blocks;
        - a dict from the names of all those to their values, in which a later name overrides an
          earlier one; or anything else with such labels, as a pandas Series.

        Where the corners are equal, the box fixes that coordinate.

    Raises
    ------
    ValueError
        If `low` exceeds `high`, or the corners differ in length. Corners with labels are checked
        only when the box is used with a space.

    See Also
    --------
    rds.Space : Names the coordinates.
    rds.PullbackAttractor : Releases points from a box.

    Examples
    --------
    >>> import rds
    >>> points = rds.Box([0, -1], [1, 1]).sample(rds.Space("q", "p"), 1000)
    >>> points.min(axis=0).round(1).tolist(), points.max(axis=0).round(1).tolist()
    ([0.0, -1.0], [1.0, 1.0])

    Corners by name, here for a box of one point:

    >>> corner = {"u": 0, "u[1]": 2, "z": 5}
    >>> rds.Box(corner, corner).sample(rds.Space(rds.Block("u", 3), "z"), 1)
    array([[0., 2., 0., 5.]])
    """

    low: Corner = attrs.field(converter=_corner)
    high: Corner = attrs.field(converter=_corner)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.low, ByName) or isinstance(self.high, ByName):
            # Only a space can tell whether these fit together.
            return
        if len({len(self.low), len(self.high)} - {1}) > 1:
            raise ValueError(
                f"The corners {self.low!r:.200} and {self.high!r:.200} differ in length."
            )
        if np.greater(self.low, self.high).any():
            raise ValueError(
                f"The box is empty: low={self.low!r:.200} exceeds high={self.high!r:.200}."
            )

    def sample(self, space: Space, n: int, seed: int = 0) -> Array:
        """Return `n` states that are uniformly distributed in the box.

        Parameters
        ----------
        space
            The space that the states belong to.
        n
            The number of states. The i-th does not depend on it.
        seed
            The same seed always gives the same states.

        Returns
        -------
        ndarray
            The states, of shape (n, d).

        Raises
        ------
        ValueError
            If the corners do not fit `space`, or the box lies wholly beyond one of its walls.
        """
        return sample_box(self, space, 0, checks.whole("n", n), seed)


def sample_box(box: Box, space: Space, first: int, n: int, seed: int) -> Array:
    """Return `n` of the points that ``box.sample`` gives for `seed`, from the `first` on."""
    low, high = corners(box, space)
    checks.fits_in_memory(f"{n:,} points", n * space.dim, "Draw them from several seeds.")
    stream = np.random.PCG64(checks.seed(seed)).advance(first * space.dim)
    points = np.random.Generator(stream).random((n, space.dim))
    points *= high - low
    points += low
    return clipped(space, points)


def corners(box: Box, space: Space) -> tuple[Array, Array]:
    """Return the corners of `box` as states of `space`, and so cut to its walls."""
    if not isinstance(box, Box):
        raise TypeError(f"Expected an rds.Box(low, high), not {box!r:.80}.")
    checks.instance(space, Space, "phi.space")
    low, high = _as_state(box.low, space), _as_state(box.high, space)
    if (low > high).any():
        name = space.names[int(np.argmax(low > high))]
        raise ValueError(f"The box is empty: low exceeds high in {name}.")
    walls = space.walls
    if walls is not None and (misses := (high < walls.low) | (low > walls.high)).any():
        axis = int(np.argmax(misses))
        raise ValueError(
            f"The box has {space.names[axis]} from {low[axis]} to {high[axis]}, which is outside "
            f"{interval_at(space, axis)}. Choose a box that reaches between the walls."
        )
    return clipped(space, low), clipped(space, high)


def _as_state(corner: Corner, space: Space) -> Array:
    if isinstance(corner, ByName):
        return _named_state(corner, space)
    if len(corner) in (1, space.dim):
        return np.full(space.dim, corner)
    parts = space.layout.parts
    if len(corner) != len(parts):
        hint = " Or give one number for each block and lone coordinate." if space.blocks else ""
        raise ValueError(
            f"The box has {len(corner)} coordinates, but {space!r:.80} has {space.dim}.{hint}"
        )
    return np.repeat(corner, [math.prod(place.shape) for place in parts.values()])


def _named_state(corner: ByName, space: Space) -> Array:
    values = [each[0] if len(each) == 1 else each for each in corner.values]
    state = np.asarray(assembled(space.layout, Labelled(corner.names, values), "The box"))
    if state.ndim > 1:
        raise ValueError("The box has several values for one coordinate. A corner is one state.")
    return state


def box_about_zero(space: Space, radius: float) -> Box:
    """Return the box of that `radius` on each line, and all the way round each circle.

    Between walls, it lies about the state that is nearest to zero.
    """
    periods = space.layout.period_array
    half = np.where(periods, periods / 2, radius)
    middle = clipped(space, np.zeros(space.dim))
    return Box(clipped(space, middle - half), clipped(space, middle + half))


class PointSet(abc.ABC):
    """A finite set of states that knows its space. NumPy reads it as its `points`."""

    points: Array
    space: Space

    def __len__(self) -> int:
        return len(self.points)

    @abc.abstractmethod
    def in_coordinates(self, points: Array, space: Space) -> ArrayLike:
        """Return this set in other coordinates, in which it has these `points`.

        :meta private:
        """
