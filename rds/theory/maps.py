"""Changes of coordinates as runs use them: on rows of states, and with no checks."""

import abc

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds.errors import DivergenceError
from rds.theory.noise import Sample

#: Up to so many coordinates, tangent vectors change coordinates by the Jacobian matrix.
FEW_COORDINATES = 64


class CoordinateMap(abc.ABC):
    """A conjugacy's formulas, for states of shape (n, d) and one ω or a batch with one for each.

    Maps that compare equal are the same map.
    """

    @property
    @abc.abstractmethod
    def deterministic(self) -> bool:
        """Whether ω is ignored."""

    @abc.abstractmethod
    def forward(self, omega: Sample, x: Array) -> Array:
        """Return h(ω, x)."""

    @abc.abstractmethod
    def inverse(self, omega: Sample, y: Array) -> Array:
        """Return the x for which h(ω, x) = y."""

    @abc.abstractmethod
    def jacobian(self, omega: Sample, x: Array) -> Array:
        """Return Dh(ω, x), shape (n, d, d)."""

    @abc.abstractmethod
    def push(self, omega: Sample, x: Array, frames: Array) -> Array:
        """Return Dh(ω, x) v for each vector v of `frames` (n, k, d), without the matrix."""

    @abc.abstractmethod
    def push_back(self, omega: Sample, y: Array, frames: Array) -> Array:
        """Return the same for the inverse of h, at `y`."""

    def on_grid(self, step: float) -> "CoordinateMap":
        """Return this map with the functions of ω in it computed on a flow's grid of `step`."""
        return self

    def inverted(self) -> "CoordinateMap":
        """Return h⁻¹."""
        return Inverse(self)


@attrs.frozen
class Inverse(CoordinateMap):
    """The map h⁻¹."""

    h: CoordinateMap

    @property
    def deterministic(self) -> bool:
        return self.h.deterministic

    def forward(self, omega: Sample, x: Array) -> Array:
        return self.h.inverse(omega, x)

    def inverse(self, omega: Sample, y: Array) -> Array:
        return self.h.forward(omega, y)

    def jacobian(self, omega: Sample, x: Array) -> Array:
        """Return D(h⁻¹)(x) = Dh(h⁻¹(x))⁻¹."""
        return np.asarray(np.linalg.inv(self.h.jacobian(omega, self.h.inverse(omega, x))))

    def push(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self.h.push_back(omega, x, frames)

    def push_back(self, omega: Sample, y: Array, frames: Array) -> Array:
        return self.h.push(omega, y, frames)

    def on_grid(self, step: float) -> CoordinateMap:
        return Inverse(self.h.on_grid(step))

    def inverted(self) -> CoordinateMap:
        return self.h


@attrs.frozen
class Composition(CoordinateMap):
    """The map h ∘ g."""

    h: CoordinateMap
    g: CoordinateMap

    @property
    def deterministic(self) -> bool:
        return self.h.deterministic and self.g.deterministic

    def forward(self, omega: Sample, x: Array) -> Array:
        return self.h.forward(omega, self.g.forward(omega, x))

    def inverse(self, omega: Sample, y: Array) -> Array:
        return self.g.inverse(omega, self.h.inverse(omega, y))

    def jacobian(self, omega: Sample, x: Array) -> Array:
        """Return D(h ∘ g)(x) = Dh(g(x)) Dg(x)."""
        return self.h.jacobian(omega, self.g.forward(omega, x)) @ self.g.jacobian(omega, x)

    def push(self, omega: Sample, x: Array, frames: Array) -> Array:
        return self.h.push(omega, self.g.forward(omega, x), self.g.push(omega, x, frames))

    def push_back(self, omega: Sample, y: Array, frames: Array) -> Array:
        between = self.h.push_back(omega, y, frames)
        return self.g.push_back(omega, self.h.inverse(omega, y), between)

    def on_grid(self, step: float) -> CoordinateMap:
        return Composition(self.h.on_grid(step), self.g.on_grid(step))


def check_finite(name: object, result: Array, x: Array) -> Array:
    """Return `result`, which the map called `name` made of `x`, unless some is infinite or NaN."""
    if not checks.all_finite(result):
        row = int(np.argmin(np.isfinite(result).reshape(len(x), -1).all(axis=1)))
        raise DivergenceError(
            f"{name!r:.80} is not finite at the point {x[row]}. Keep to where it is defined.",
            point=row,
        )
    return result
