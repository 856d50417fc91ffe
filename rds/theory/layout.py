"""What follows from the names and periods of a space, worked out once however long they are."""

import collections
import functools
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices

#: The name of a coordinate of a block, with its stem and its indices.
_INDEXED = re.compile(r"(.+)\[([0-9]{1,18}(?:,[0-9]{1,18})*)\]")


class Place(NamedTuple):
    """Where a block lies in a state, and its shape. A lone coordinate has the shape ()."""

    slice: slice
    shape: tuple[int, ...]


def block_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of the coordinates of a block, in C order."""
    indices = itertools.product(*(map(str, range(side)) for side in shape))
    return tuple(f"{name}[{','.join(index)}]" for index in indices)


def stem(name: str) -> str:
    """Return what stands before the indices in `name`, or "" if it has none."""
    return name.rpartition("[")[0]


class Layout:
    """The positions, the blocks and the circles of the coordinates with these `names`."""

    def __init__(self, names: tuple[str, ...], periods: tuple[float, ...]) -> None:
        self.names, self.periods = names, periods

    @functools.cached_property
    def hash(self) -> int:
        """The hash of the names and the periods."""
        return hash((self.names, self.periods))

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        """The position of each coordinate."""
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @functools.cached_property
    def period_array(self) -> Array:
        """The periods, as an array that cannot be changed."""
        periods = np.array(self.periods)
        periods.flags.writeable = False
        return periods

    @functools.cached_property
    def circles(self) -> Indices:
        """The positions of the angles."""
        return np.flatnonzero(self.period_array)

    @functools.cached_property
    def circle_list(self) -> list[int]:
        """The same, for a loop in Python."""
        return list(self.circles.tolist())

    @functools.cached_property
    def parts(self) -> dict[str, Place]:
        """Each block and each lone coordinate, in order."""
        stems = list(map(stem, self.names))
        totals = collections.Counter(stems)
        parts: dict[str, Place] = {}
        start = 0
        for name, run in itertools.groupby(stems):
            stop = start + len(list(run))
            is_whole = stop - start == totals[name] and name not in self.positions
            if name and is_whole and (shape := self._shape(start, stop)):
                parts[name] = Place(slice(start, stop), shape)
            else:
                for axis in range(start, stop):
                    parts[self.names[axis]] = Place(slice(axis, axis + 1), ())
            start = stop
        return parts

    @functools.cached_property
    def blocks(self) -> dict[str, Place]:
        """The parts that are blocks."""
        return {name: place for name, place in self.parts.items() if place.shape}

    def _shape(self, start: int, stop: int) -> tuple[int, ...]:
        """Return the shape of the block that these coordinates make, or () if they make none."""
        last = _INDEXED.fullmatch(self.names[stop - 1])
        if last is None or len(set(self.periods[start:stop])) > 1:
            return ()
        shape = tuple(int(index) + 1 for index in last[2].split(","))
        if math.prod(shape) != stop - start:
            return ()
        return shape if self.names[start:stop] == block_names(last[1], shape) else ()
