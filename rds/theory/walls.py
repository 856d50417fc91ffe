"""Keep states between the walls: refuse a user's that are not, and move the library's own."""

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.theory.coordinates import Wall, coordinate_of
from rds.theory.space import Space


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
