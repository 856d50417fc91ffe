"""What a picture shows of many coordinates: two of them, or the principal components."""

from collections.abc import Iterator

import attrs
import numpy as np

from rds._support.checks import Array
from rds.theory.space import Space

#: Beyond so many coordinates, two of them say little, and pictures show components by default.
MANY_COORDINATES = 16
#: Subspace iteration carries so many vectors more than are wanted, for so many rounds.
_SPARE_VECTORS, _ROUNDS = 10, 8
_NUMBERS_AT_ONCE = 2**20


@attrs.frozen(eq=False)
class Components:
    """Orthonormal `directions` through a `centre`, and the `shares` of the variance along them.

    An angle counts as a point on its circle in a plane, so that no seam cuts the set.
    """

    space: Space
    centre: Array
    directions: Array
    shares: Array

    @property
    def labelled(self) -> Space:
        """The space of the components, whose names state their shares."""
        shares = enumerate(self.shares, start=1)
        return Space(*(f"PC {number} ({share:.1%} of the variance)" for number, share in shares))

    def project(self, x: Array) -> Array:
        """Return the components of each row of `x`."""
        # Unlike a matrix product, this rounds a row alike in any batch.
        parts = _embedded(x, self.space, self.centre)
        return np.vstack([np.einsum("nd,kd->nk", part, self.directions) for part in parts])

    def __call__(self, x: Array) -> Array:
        """Return the same as an observable does, with the coordinates as rows."""
        return self.project(x.T).T


def principal_components(x: Array, space: Space, count: int) -> Components:
    """Return the `count` directions in which the rows of `x` vary most.

    They come from subspace iteration, which may mix directions of
    nearly equal variance. The shares are exact for the directions that are returned.
    """
    centre = np.sum([part.sum(axis=0) for part in _embedded(x, space, 0.0)], axis=0) / len(x)
    image = np.random.default_rng(0).standard_normal((len(centre), count + _SPARE_VECTORS))
    for _ in range(_ROUNDS):
        basis = np.linalg.qr(image)[0]
        image, total = np.zeros_like(basis), 0.0
        for part in _embedded(x, space, centre):
            image += part.T @ (part @ basis)
            total += float(np.vdot(part, part))
    variances, mixtures = np.linalg.eigh(basis.T @ image)
    directions = np.ascontiguousarray((basis @ mixtures[:, ::-1][:, :count]).T)
    largest = directions[range(count), np.abs(directions).argmax(axis=1)]
    shares = np.maximum(variances[::-1][:count], 0) / (total or 1.0)
    return Components(space, centre, directions * np.sign(largest)[:, None], shares)


def _embedded(x: Array, space: Space, centre: Array | float) -> Iterator[Array]:
    """Yield a few rows of `x` at a time, less `centre`, with each angle as a point on a circle."""
    layout, at_once = space.layout, _NUMBERS_AT_ONCE // space.dim + 1
    radii = layout.period_array[layout.circles] / (2 * np.pi)
    for first in range(0, len(x), at_once):
        rows = x[first : first + at_once]
        angles = rows[:, layout.circles] / radii
        part = np.empty((len(rows), space.dim + len(radii)))
        part[:, : space.dim] = rows
        part[:, layout.circles] = radii * np.cos(angles)
        part[:, space.dim :] = radii * np.sin(angles)
        part -= centre
        yield part


def usual_axes(space: Space) -> list[int]:
    """Return the coordinates to show by default: an angle and the next, else the first two."""
    circles = space.layout.circle_list
    first = circles[0] if circles and circles[0] < space.dim - 1 else 0
    return [first, first + 1] if space.dim > 1 else [first]
