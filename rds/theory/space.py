"""State spaces: products of lines, circles and intervals, with named coordinates."""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.differences import Bounds
from rds._support.labels import BlockPlace, SpaceLayout, block_names, by_name, stem
from rds.theory.coordinates import (
    NO_WALL,
    Angle,
    Block,
    Coordinate,
    Wall,
    Walls,
    coordinate_of,
    wall_of,
)

#: Up to so many angles are handled one by one, which is faster for them.
FEW_ANGLES = 8
#: A repr lists at most so many blocks and lone coordinates, and else so many at each end.
_MOST_SHOWN, _SHOWN_AT_EACH_END = 1000, 3
#: The memory that the name and the position of one coordinate take, in floats.
_FLOATS_FOR_A_NAME = 30


@attrs.frozen(init=False, repr=False)
class Space:
    """A state space: the names of the coordinates, and which are periodic or have walls.

    A state is a flat array with a number for each coordinate, in the order given here. Analyses and
    pictures refer to coordinates by these names, and measure distances in this space. A state that
    has labels, such as a dict or a pandas Series, is read by those.

    Parameters
    ----------
    *coordinates
        Each is a name, for a coordinate on the whole real line; an `Angle`, for one on a circle; an
        `Interval`, for one that ends at a wall; or a `Block`, for a whole array of any of these.

    Attributes
    ----------
    names : tuple of str
        The name of each coordinate, with those of blocks written out.
    periods : tuple of float
        The period of each coordinate, or 0 if it is not an angle.

    Raises
    ------
    TypeError
        If there is no coordinate, or an argument is none of those kinds. For a list of names, write
        ``Space(*names)``.
    ValueError
        If a name is empty, or occurs twice.

    See Also
    --------
    rds.Angle, rds.Interval, rds.Block : The kinds of coordinate.
    rds.Box : A set of states.

    Examples
    --------
    >>> import rds
    >>> cylinder = rds.Space(rds.Angle("theta", period=360), "speed")
    >>> cylinder.dim, cylinder.names
    (2, ('theta', 'speed'))
    >>> cylinder.distance([350, 0], [10, 0]).item()
    20.0
    """

    names: tuple[str, ...]
    #: The period of each coordinate, or 0 for a line.
    periods: tuple[float, ...]
    # The walls of each coordinate, or nothing if none has any.
    _ends: tuple[Wall, ...]

    def __init__(self, *coordinates: Coordinate) -> None:
        if not coordinates or not all(isinstance(each, Coordinate) for each in coordinates):
            raise TypeError(
                f"A space needs one name or Angle for each coordinate, not {coordinates!r:.80}. "
                'Write Space("q", "p"), Space(*names) for a list, or Space(Block("u", 100)).'
            )
        layout = _checked_layout(*coordinates)
        object.__setattr__(self, "names", layout.names)
        object.__setattr__(self, "periods", layout.periods)
        object.__setattr__(self, "_layout", layout)
        ends: list[Wall] = []
        if any(wall_of(each) != NO_WALL for each in coordinates):
            for each in coordinates:
                ends += [wall_of(each)] * (math.prod(each.shape) if isinstance(each, Block) else 1)
        object.__setattr__(self, "_ends", tuple(ends))

    @functools.cached_property
    def _layout(self) -> SpaceLayout:
        return SpaceLayout(self.names, self.periods)

    @functools.cached_property
    def _walls(self) -> Walls | None:
        return Walls.of(self._ends) if self._ends else None

    @property
    def layout(self) -> SpaceLayout:
        """The positions of the coordinates, the blocks and the angles.

        :meta private:
        """
        return self._layout

    @property
    def ends(self) -> tuple[Wall, ...]:
        """The walls of each coordinate, which are `NO_WALL` for a line or a circle.

        :meta private:
        """
        return self._ends or (NO_WALL,) * self.dim

    @property
    def walls(self) -> Walls | None:
        """The same as arrays, or None if there is no wall.

        :meta private:
        """
        return self._walls

    @property
    def bounds(self) -> Bounds | None:
        """The places of the low walls and of the high ones, or None if there is no wall.

        :meta private:
        """
        return None if self._walls is None else (self._walls.low, self._walls.high)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    @property
    def blocks(self) -> Mapping[str, BlockPlace]:
        """The ``slice`` of the state and the ``shape`` of each block, by name.

        Blocks follow from the names: any complete run ``u[0]``, ``u[1]``, … with one period is one.

        Examples
        --------
        >>> import rds
        >>> where, shape = rds.Space("z", rds.Block("u", (2, 3))).blocks["u"]
        >>> where, shape
        (slice(1, 7, None), (2, 3))
        """
        return MappingProxyType(self._layout.blocks)

    def index(self, coordinate: str | int) -> int:
        """Return the position of one coordinate in a state.

        Parameters
        ----------
        coordinate
            Its name, or its position, which counts from the end if it is negative.

        Returns
        -------
        int
            The position, from 0 to d − 1.

        Raises
        ------
        ValueError
            If there is no such coordinate, or the name is that of a whole block.
        """
        if isinstance(coordinate, str) and coordinate in self._layout.positions:
            return self._layout.positions[coordinate]
        if isinstance(coordinate, int | np.integer) and -self.dim <= coordinate < self.dim:
            return int(coordinate) % self.dim
        for name in str(coordinate), stem(str(coordinate)):
            if name in self.blocks:
                where = self.blocks[name].slice
                raise ValueError(
                    f"{coordinate!r} is not one coordinate. Those of the block {name!r} are "
                    f"{self.names[where.start]!r} to {self.names[where.stop - 1]!r}."
                )
        raise checks.unknown("coordinate", coordinate, self._layout.parts)

    def unpack(self, x: Array, axis: int = -1) -> tuple[Array, ...]:
        """Return one array for each block of `x`, and for each coordinate outside the blocks.

        Each block has its own shape. This only slices and reshapes, so it can be used in a model's
        methods.

        Parameters
        ----------
        x
            One state, or an array of them.
        axis
            The axis of `x` that holds the coordinates, and that each block's axes replace. With
            ``axis=0`` an observable serves many states at once, which is faster.

        Returns
        -------
        tuple of arrays
            Views of `x`, in the order of the space.

        Examples
        --------
        >>> import numpy as np, rds
        >>> space = rds.Space(rds.Block("u", (2, 3)), "z")
        >>> u, z = space.unpack(np.arange(7.0))
        >>> u.tolist(), float(z)
        ([[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]], 6.0)
        >>> [part.shape for part in space.unpack(np.zeros((7, 50)), axis=0)]
        [(2, 3, 50), (50,)]
        """
        if (ordered := by_name(self._layout, x)) is not x:
            x = np.moveaxis(np.asarray(ordered), -1, axis)
        elif isinstance(x, list | tuple | int | float):
            x = np.asarray(x)
        shape, places = tuple(x.shape), self._layout.parts.values()
        if not -len(shape) <= axis < len(shape) or shape[axis] != self.dim:
            hint = " In an observable, pass axis=0." if shape[:1] == (self.dim,) else ""
            raise ValueError(
                f"x has shape {shape}, but its axis {axis} must hold the {self.dim} coordinates of "
                f"{self!r:.80}.{hint}"
            )
        if len(shape) == 1:
            return tuple(x[at].reshape(grid) if grid else x[at.start] for at, grid in places)
        axis %= len(shape)
        before, after, whole = shape[:axis], shape[axis + 1 :], (slice(None),) * axis
        return tuple(x[(*whole, at)].reshape((*before, *grid, *after)) for at, grid in places)

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return one array for each coordinate of `x`. To keep blocks whole, use `unpack`.

        Parameters
        ----------
        x
            States, of shape (..., d).

        Returns
        -------
        tuple of arrays
            d arrays, each in the shape of `x` without its last axis.
        """
        states = checks.reals("x", by_name(self._layout, x))
        if states.shape[-1:] != (self.dim,):
            raise ValueError(f"x has shape {states.shape}, but its last axis must be {self!r:.80}.")
        return tuple(np.moveaxis(states, -1, 0))

    def wrap(self, x: ArrayLike) -> Array:
        """Return a copy of `x` with each angle within half a period of zero.

        Parameters
        ----------
        x
            States, of shape (..., d).

        Returns
        -------
        ndarray
            The same states, in the same shape. Coordinates that are not angles are unchanged.
        """
        wrapped = np.array(by_name(self._layout, x), dtype=np.float64)
        # On a line, a plain array of numbers may stand for so many states.
        if wrapped.shape[-1:] != (len(self.periods),) and wrapped.ndim and self.periods != (0,):
            shape = wrapped.shape
            raise ValueError(f"x has shape {shape}, but its last axis must be {self!r:.80}.")
        circles = self._layout.circle_list
        if len(circles) > FEW_ANGLES:
            _wrap_many(wrapped, self._layout)
            return wrapped
        for axis in circles:
            period = self.periods[axis]
            # A remainder would round −1e-17 to 0 and put the point on an invariant plane.
            if not within(angles := wrapped[..., axis], period / 2):
                angles -= period * np.rint(angles / period)
        return wrapped

    def difference(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return x − y, going the short way round each circle.

        Parameters
        ----------
        x, y
            States, of shapes (..., d) that broadcast together.

        Returns
        -------
        ndarray
            The differences, with each angle within half a period of zero.
        """
        x, y = by_name(self._layout, x), by_name(self._layout, y, "y")
        return self.wrap(np.subtract(np.asarray(x), np.asarray(y)))

    def distance(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the Euclidean distance between states, going the short way round each circle.

        Parameters
        ----------
        x, y
            States, of shapes (..., d) that broadcast together.

        Returns
        -------
        ndarray
            The length of each `difference`, in that shape without its last axis.
        """
        gaps = self.difference(x, y)
        with np.errstate(all="ignore"):
            lengths = np.asarray(np.sqrt(np.einsum("...i,...i", gaps, gaps)))
        # Squares overflow and underflow where lengths do not.
        extreme = (lengths < 1e-150) | (lengths > 1e150)
        lengths[extreme] = np.hypot.reduce(gaps[extreme], axis=-1, initial=0)
        return lengths

    def __hash__(self) -> int:
        return self._layout.hash

    def __copy__(self) -> Self:
        return self

    def __repr__(self) -> str:
        names = list(self._layout.parts)
        if len(names) <= _MOST_SHOWN:
            return f"Space({self._arguments(names)})"
        first, last = names[:_SHOWN_AT_EACH_END], names[-_SHOWN_AT_EACH_END:]
        return f"Space({self._arguments(first)}, ..., {self._arguments(last)})"

    def _arguments(self, names: list[str]) -> str:
        """Return the arguments that make the blocks and lone coordinates with these `names`."""
        return ", ".join(map(self._argument, names))

    def _argument(self, name: str) -> str:
        where, shape = self._layout.parts[name]
        period = self.periods[where.start]
        walls = self._ends[where] or (NO_WALL,)
        if len(set(walls)) > 1:
            alone = map(coordinate_of, self.names[where], self.periods[where], walls)
            return listing([repr(each) for each in alone])
        if not shape:
            return repr(coordinate_of(name, period, walls[0]))
        if walls[0] == NO_WALL:
            return repr(Block(name, shape, period or None))
        return repr(Block(name, shape, **walls[0]._asdict()))


# A model's `space` may be a property, which makes the same space again at each use.
@functools.lru_cache(maxsize=16, typed=True)
def _checked_layout(*coordinates: Coordinate) -> SpaceLayout:
    """Return the layout of the arguments of a `Space`, if their names are distinct."""
    names: list[str] = []
    periods: list[float] = []
    for each in coordinates:
        if isinstance(each, Block):
            size = math.prod(each.shape)
            checks.fits_in_memory(repr(each), _FLOATS_FOR_A_NAME * size, "Use a smaller one.")
            names += block_names(each.name, each.shape)
            periods += [each.period or 0.0] * size
        else:
            names.append(each if isinstance(each, str) else each.name)
            periods.append(each.period if isinstance(each, Angle) else 0.0)
    layout = SpaceLayout(tuple(names), tuple(periods))
    if len(layout.positions) < len(names) or not all(names):
        name = collections.Counter(names).most_common(1)[0][0] if all(names) else ""
        problem = f"{name!r} is there twice" if name else "one is empty"
        raise ValueError(f"The coordinates need distinct names, but {problem}.")
    for each in coordinates:
        if isinstance(each, Block):
            found = layout.blocks.get(each.name)
            if found is None or found.shape != each.shape:
                raise ValueError(
                    f"The coordinates need distinct names, but others have that of {each!r}."
                )
    return layout


def _wrap_many(x: Array, layout: SpaceLayout) -> None:
    """Wrap all the angles of `x` at once, in place."""
    first, last = layout.circle_list[0], layout.circle_list[-1]
    is_one_run = last - first + 1 == len(layout.circles)
    where: slice | Indices = slice(first, last + 1) if is_one_run else layout.circles
    periods = layout.period_array[where]
    turns = x[..., where] / periods
    np.rint(turns, out=turns)
    turns *= periods
    x[..., where] -= turns


def within(angles: Array, bound: float) -> bool:
    """Return whether all of `angles` are within ±`bound`, quickly if there is just one."""
    return bool(abs(angles.item()) <= bound if angles.size == 1 else (abs(angles) <= bound).all())


def space_of(names: Iterable[str], periods: Iterable[float], ends: Sequence[Wall] = ()) -> Space:
    """Return the space with the `names`, `periods` and `ends` of another, which need no checks."""
    has_walls = any(wall != NO_WALL for wall in ends)
    space = object.__new__(Space)
    object.__setattr__(space, "_ends", tuple(ends) if has_walls else ())
    object.__setattr__(space, "names", tuple(names))
    object.__setattr__(space, "periods", tuple(periods))
    return space


def without_walls(space: Space) -> Space:
    """Return the space of the same coordinates on whole lines."""
    return space if space.walls is None else space_of(space.names, space.periods)


@functools.lru_cache(maxsize=16)
def euclidean(dim: int) -> Space:
    """Return ℝᵈ, for points that came without a space."""
    return Space(*(f"x{axis + 1}" for axis in range(dim)))


def axes(space: Space, chosen: str | int | Iterable[str | int]) -> list[int]:
    """Return the positions of one or several distinct coordinates, or whole blocks."""
    names = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else [*chosen]
    found = _positions(space, names)
    if not found or len(set(found)) < len(found):
        raise ValueError(f"Choose at least one coordinate, and none twice, not {names!r:.200}.")
    return found


def _positions(space: Space, names: list[str | int]) -> list[int]:
    kinds, positions = set(map(type, names)), space.layout.positions
    # Long lists are of one kind as a rule, and then need no loop in Python.
    if kinds == {str} and all(map(positions.__contains__, names)):
        return list(map(positions.__getitem__, map(str, names)))
    if kinds in ({int}, {np.int64}):
        numbers = np.array(names)
        if -space.dim <= numbers.min() and numbers.max() < space.dim:
            return list((numbers % space.dim).tolist())
    return list(itertools.chain.from_iterable(_positions_of_one(space, name) for name in names))


def _positions_of_one(space: Space, name: str | int) -> Iterable[int]:
    if isinstance(name, str) and name in space.blocks:
        return range(space.dim)[space.blocks[name].slice]
    return [space.index(name)]


def subspace(space: Space, chosen: Iterable[int]) -> Space:
    """Return the space of the coordinates at the distinct `chosen` positions."""
    positions = list(chosen)
    names, periods = space.names.__getitem__, space.periods.__getitem__
    ends = [] if space.walls is None else [space.ends[axis] for axis in positions]
    return space_of(map(names, positions), map(periods, positions), ends)


def listing(names: Sequence[str]) -> str:
    """Return `names` for a message, without the middle if they are many."""
    if len(names) <= 4 * _SHOWN_AT_EACH_END:
        return ", ".join(names)
    return ", ".join([*names[:_SHOWN_AT_EACH_END], "...", *names[-_SHOWN_AT_EACH_END:]])


def in_order(space: Space, x: ArrayLike, name: str = "x") -> ArrayLike:
    """Return `x` itself if it has no labels, and else with the coordinates of `space` last."""
    return by_name(space.layout, x, name)


def as_states(space: Space, x: ArrayLike, name: str = "x") -> tuple[Array, bool]:
    """Return `x` with shape (n, d), and whether it was given as a single state."""
    states, dim = checks.reals(name, by_name(space.layout, x, name)), len(space.names)
    if states.ndim == 2 and states.shape[1] == dim:
        return states, False
    if states.ndim == 0 and dim == 1:
        return states.reshape(1, 1), True
    if states.shape == (dim,):
        return states[None], True
    hint = ""
    if states.ndim == 2 and len(states) == dim:
        hint = f" It looks transposed: pass {name}.T."
    elif states.ndim == 1 and dim == 1:
        hint = f" For several points on a line, pass {name}[:, None]."
    raise ValueError(
        f"{name} has shape {states.shape}, but states of {space!r:.80} have shape ({dim},), or "
        f"(n, {dim}) for n of them.{hint}"
    )


def first_beyond(space: Space, x: Array) -> str | None:
    """Describe the first of the states `x` that is beyond a wall, if there is one."""
    if (walls := space.walls) is None or not (beyond := walls.beyond(x)).any():
        return None
    point, axis = np.argwhere(beyond)[0].tolist()
    value = float(x[point, axis])
    return f"Point {point} has {space.names[axis]} = {value}, outside {interval_at(space, axis)}"


def interval_at(space: Space, axis: int) -> str:
    """Return the repr of one coordinate, for a message."""
    return repr(coordinate_of(space.names[axis], space.periods[axis], space.ends[axis]))


def outer_walls(space: Space) -> Wall:
    """Return the ends between which all the coordinates lie, for an axis that they share."""
    ends = space.ends
    return Wall(min(wall.low for wall in ends), max(wall.high for wall in ends))


def check_start(space: Space, x: Array) -> None:
    """Refuse states of shape (n, d) unless all are between the walls, or on them."""
    if (found := first_beyond(space, x)) is not None:
        raise ValueError(f"{found}. Start between the walls or on one, or draw from an rds.Box.")


def clipped(space: Space, x: Array) -> Array:
    """Return the states `x`, with each coordinate that is beyond a wall put on it."""
    walls = space.walls
    return x if walls is None else np.clip(x, walls.low, walls.high)


def is_absorbed(space: Space, x: Array) -> NDArray[np.bool_]:
    """Return which coordinates of the states `x` are held at an absorbing wall."""
    walls = space.walls
    return np.zeros(x.shape, bool) if walls is None else np.asarray(walls.absorbed(x).any(axis=-1))
