"""Derivatives by finite differences, of functions that take rows of states."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array

#: Subtracts values of the function. On a circle it goes the short way round.
Subtraction: TypeAlias = Callable[[Array, Array], Array]
#: The lowest and the highest value of each coordinate, beyond which the function is not called.
Bounds: TypeAlias = tuple[Array, Array]

#: Differences are taken over this much of a coordinate's size, or of 1 if that is larger.
DIFFERENCE_STEP = 1e-6
#: Coordinates whose sizes are within this factor share the differences along a vector.
_ONE_SCALE = 1000
#: The peak of memory while Jacobians are taken by differences, as a multiple of their size.
_COPIES = 8


def central_differences(
    function: Callable[[Array], ArrayLike],
    x: Array,
    subtract: Subtraction = np.subtract,
    bounds: Bounds | None = None,
) -> Array:
    """Return the Jacobians (n, d, d) at the rows of `x`."""
    sizes, ahead, behind = _neighbours(function, x, bounds)
    return np.asarray(subtract(ahead, behind) / (2 * sizes)).mT


def directional_differences(
    function: Callable[[Array], ArrayLike],
    x: Array,
    vectors: Array,
    subtract: Subtraction = np.subtract,
    bounds: Bounds | None = None,
) -> Array:
    """Return Df(x) v for the `vectors` (n, k, d) at the rows of `x`, from 2k values of f each."""

    def changes(ahead: Array, behind: Array) -> Array:
        points = np.stack([ahead.T, behind.T])
        values = np.asarray(function(points.reshape(-1, x.shape[1]))).reshape(points.shape)
        return subtract(*values).T

    return np.ascontiguousarray(differences_in_columns(changes, x.T, vectors.T, bounds).T)


def differences_in_columns(
    changes: Subtraction, x: Array, vectors: Array, bounds: Bounds | None
) -> Array:
    """Return Df(x) v for the `vectors` (d, k, n) at the columns of `x`.

    ``changes(ahead, behind)`` is the difference of f between points in the shape of the vectors.

    An offset that suits the small coordinates would be lost in the rounding of far larger ones.
    So each further scale among the coordinates takes its own part of v, and 2k values more.
    """
    x = x[:, None]
    bounds = bounds and (bounds[0][:, None, None], bounds[1][:, None, None])
    sizes, parts = _sizes(x, bounds), [vectors]
    if bounds is not None or not sizes.max(initial=1) < _ONE_SCALE / 2:
        scales = np.floor(np.log(sizes) / np.log(_ONE_SCALE))
        parts = [np.where(scales == scale, vectors, 0) for scale in np.unique(scales)] or parts

    def along(part: Array) -> Array:
        lengths = np.abs(part / sizes).max(axis=0) / DIFFERENCE_STEP
        offsets = np.zeros(part.shape)
        np.divide(part, lengths, out=offsets, where=(lengths > 0) & (lengths < np.inf))
        return np.asarray(changes(*_ends(x, offsets, bounds)) * (lengths / 2))

    return functools.reduce(np.add, map(along, parts))


def one_sided_along(
    function: Callable[[Array], ArrayLike], x: Array, vectors: Array, subtract: Subtraction
) -> tuple[Array, Array]:
    """Return Df(x) v by forward differences and by backward ones, for `vectors` of x's size."""
    ahead, behind = _either_side(function, x, DIFFERENCE_STEP * vectors)
    middle = np.asarray(function(x))[:, None]
    forward, backward = subtract(ahead, middle), subtract(middle, behind)
    return forward / DIFFERENCE_STEP, backward / DIFFERENCE_STEP


def check_jacobians_fit(count: int, dim: int) -> None:
    """Refuse `count` Jacobians that do not fit in memory, with what it takes to make them."""
    checks.fits_in_memory(
        f"Jacobians of {dim:,} × {dim:,} at {count:,} states",
        _COPIES * count * dim**2,
        "Use fewer states, or the cocycle's `tangent`, which moves a vector without the matrix.",
    )


def one_sided_differences(
    function: Callable[[Array], ArrayLike], x: Array, subtract: Subtraction
) -> tuple[Array, Array]:
    """Return the Jacobians by forward differences, and by backward ones."""
    sizes, ahead, behind = _neighbours(function, x, None)
    middle = np.asarray(function(x))[:, None]
    forward, backward = subtract(ahead, middle), subtract(middle, behind)
    return (forward / sizes).mT, (backward / sizes).mT


def _sizes(x: Array, bounds: Bounds | None) -> Array:
    """Return the scale of each coordinate: its size or 1, but at most the room between bounds."""
    sizes = np.maximum(np.abs(x), 1)
    return sizes if bounds is None else np.minimum(sizes, bounds[1] - bounds[0])


def _neighbours(
    function: Callable[[Array], ArrayLike], x: Array, bounds: Bounds | None
) -> tuple[Array, Array, Array]:
    """Return the offset along each axis, and the values ahead and behind: (n, axes, values)."""
    count, dim = x.shape
    check_jacobians_fit(count, dim)
    sizes = DIFFERENCE_STEP * _sizes(x, bounds)[:, :, None]
    return sizes, *_either_side(function, x, sizes * np.eye(dim), bounds)


def _either_side(
    function: Callable[[Array], ArrayLike], x: Array, offsets: Array, bounds: Bounds | None = None
) -> tuple[Array, Array]:
    """Return the values at x + offsets and at x − offsets, for `offsets` of shape (n, k, d)."""
    count, vectors, dim = offsets.shape
    points = np.stack(_ends(x[:, None], offsets, bounds))
    ahead, behind = np.asarray(function(points.reshape(-1, dim))).reshape(2, count, vectors, -1)
    return ahead, behind


def _ends(x: Array, offsets: Array, bounds: Bounds | None) -> tuple[Array, Array]:
    """Return x ± offsets. A pair that would reach beyond the `bounds` moves inwards as a whole."""
    if bounds is None:
        return x + offsets, x - offsets
    (low, high), reach = bounds, np.abs(offsets)
    middle = np.minimum(np.maximum(x, low + reach), high - reach)
    # Only rounding is left to remove.
    ahead, behind = np.minimum(np.maximum([middle + offsets, middle - offsets], low), high)
    return ahead, behind
