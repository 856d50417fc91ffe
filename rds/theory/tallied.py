"""A change of coordinates for states that have a tally after them."""

from collections.abc import Callable

import attrs
import numpy as np

from rds._support.checks import Array
from rds.theory.maps import CoordinateMap
from rds.theory.noise import Sample


@attrs.frozen
class TalliedMap(CoordinateMap):
    """Applies h to the `dim` coordinates from each of `starts` on, and leaves the others alone."""

    h: CoordinateMap
    dim: int
    starts: tuple[int, ...]

    @property
    def deterministic(self) -> bool:
        return self.h.deterministic

    def forward(self, omega: Sample, x: Array) -> Array:
        return self._replaced(x, lambda part: self.h.forward(omega, x[:, part]))

    def inverse(self, omega: Sample, y: Array) -> Array:
        return self._replaced(y, lambda part: self.h.inverse(omega, y[:, part]))

    def jacobian(self, omega: Sample, x: Array) -> Array:
        matrices = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        for part in self._parts():
            matrices[:, part, part] = self.h.jacobian(omega, x[:, part])
        return matrices

    def push(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self._replaced(frames, lambda at: self.h.push(omega, x[:, at], frames[..., at]))

    def push_back(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self._replaced(frames, lambda at: self.h.push_back(omega, y[:, at], frames[..., at]))

    def _parts(self) -> list[slice]:
        return [slice(start, start + self.dim) for start in self.starts]

    def _replaced(self, array: Array, new: Callable[[slice], Array]) -> Array:
        result = array.copy()
        for part in self._parts():
            result[..., part] = new(part)
        return result
