"""A regular grid of starts."""

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.theory.sets import Box, corners
from rds.theory.space import Space, subspace


class Cells:
    """Equal cells across the coordinates in which a box has width."""

    def __init__(self, box: object, space: Space, resolution: int) -> None:
        if not isinstance(box, Box):
            raise TypeError(f"A grid needs the rds.Box that it spans, not {box!r:.80}.")
        self.corner, high = corners(box, space)
        self.axes = np.flatnonzero(high > self.corner)
        if len(self.axes) not in (1, 2):
            raise ValueError(
                f"The box has width in {len(self.axes)} coordinates. Leave it in one or two, and "
                "set low = high in the others to choose a slice."
            )
        self.shape = (checks.whole("resolution", resolution),) * len(self.axes)
        self.low, self.high = self.corner[self.axes], high[self.axes]
        self.space = subspace(space, self.axes)

    def centres(self) -> Array:
        """Return the state at the centre of each cell."""
        shares = (np.indices(self.shape).reshape(len(self.shape), -1).T + 0.5) / self.shape
        states = np.tile(self.corner, (len(shares), 1))
        states[:, self.axes] += shares * (self.high - self.low)
        return states
