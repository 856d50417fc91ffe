"""Apply a user's function of one ω to a batch, and differentiate it numerically."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds.theory.noise import Sample, Samples
from rds.theory.space import Space
from rds.theory.walls import Walls

#: Differences are taken over this much of a coordinate's size, or of 1 if that is larger.
DIFFERENCE_STEP = 1e-6
#: Coordinates whose sizes are within this factor share the differences along a vector.
_ONE_SCALE = 1000
#: The peak of memory while Jacobians are taken by differences, as a multiple of their size.
_COPIES = 8


def for_each_sample(
    function: Callable[[Sample, Array], ArrayLike], omega: Sample, x: Array, shape: tuple[int, ...]
) -> Array:
    """Return ``function(omega, x)``, whose rows have `shape`, pairing a batch of ω with rows."""
    if isinstance(omega, Samples):
        rows = zip(omega, x, strict=True)
        return np.concatenate([for_each_sample(function, w, row[None], shape) for w, row in rows])
    result = np.asarray(function(omega, x.copy()))
    name = getattr(getattr(function, "func", function), "__qualname__", "The function")
    if result.dtype.kind not in "fiu":
        raise TypeError(f"{name} must return real numbers, not {result.dtype} ones.")
    if result.shape != (len(x), *shape):
        raise ValueError(
            f"{name} returned shape {result.shape} for {len(x)} states. It receives an array of "
            f"shape {x.shape}, one state a row, and must return shape {(len(x), *shape)}."
        )
    return result.astype(np.float64)


def central_differences(
    function: Callable[[Array], ArrayLike],
    x: Array,
    space: Space | None,
    domain: Space | None = None,
) -> Array:
    """Return the Jacobians (n, d, d) at the rows of `x`, of a function with values in `space`.

    It is evaluated only between the walls of its `domain`, which by default is `space` too.
    """
    domain = domain or space
    sizes, ahead, behind = _neighbours(function, x, None if domain is None else domain.walls)
    change = ahead - behind if space is None else space.difference(ahead, behind)
    return np.asarray(change / (2 * sizes)).mT


def directional_differences(
    function: Callable[[Array], ArrayLike],
    x: Array,
    vectors: Array,
    space: Space,
    domain: Space | None = None,
) -> Array:
    """Return Df(x) v for the `vectors` (n, k, d) at the rows of `x`, from 2k values of f each.

    An offset that suits the small coordinates would be lost in the rounding of far larger ones.
    So each further scale among the coordinates takes its own part of v, and 2k values more.
    """
    walls = (domain or space).walls
    sizes = _sizes(x, walls)[:, None]
    scales = np.floor(np.log(sizes) / np.log(_ONE_SCALE))
    moved = np.zeros(vectors.shape)
    for scale in np.unique(scales):
        part = np.where(scales == scale, vectors, 0)
        lengths = np.abs(part / sizes).max(axis=2, keepdims=True)
        usable = np.isfinite(lengths) & (lengths > 0)
        offsets = DIFFERENCE_STEP * np.divide(part, lengths, out=np.zeros_like(part), where=usable)
        change = space.difference(*_either_side(function, x, offsets, walls))
        moved += change / (2 * DIFFERENCE_STEP) * lengths
    return moved


def one_sided_along(
    function: Callable[[Array], ArrayLike], x: Array, vectors: Array, space: Space
) -> tuple[Array, Array]:
    """Return Df(x) v by forward differences and by backward ones, for `vectors` of x's size."""
    ahead, behind = _either_side(function, x, DIFFERENCE_STEP * vectors)
    middle = np.asarray(function(x))[:, None]
    forward, backward = space.difference(ahead, middle), space.difference(middle, behind)
    return forward / DIFFERENCE_STEP, backward / DIFFERENCE_STEP


def check_jacobians_fit(count: int, dim: int) -> None:
    """Refuse `count` Jacobians that do not fit in memory, with what it takes to make them."""
    checks.fits_in_memory(
        f"Jacobians of {dim:,} × {dim:,} at {count:,} states",
        _COPIES * count * dim**2,
        "Use fewer states, or the cocycle's `tangent`, which moves a vector without the matrix.",
    )


def one_sided_differences(
    function: Callable[[Array], ArrayLike], x: Array, space: Space
) -> tuple[Array, Array]:
    """Return the Jacobians by forward differences, and by backward ones."""
    sizes, ahead, behind = _neighbours(function, x, None)
    middle = np.asarray(function(x))[:, None]
    forward, backward = space.difference(ahead, middle), space.difference(middle, behind)
    return (forward / sizes).mT, (backward / sizes).mT


def _sizes(x: Array, walls: Walls | None) -> Array:
    """Return the scale of each coordinate: its size or 1, but at most the room between walls."""
    sizes = np.maximum(np.abs(x), 1)
    return sizes if walls is None else np.minimum(sizes, walls.high - walls.low)


def _neighbours(
    function: Callable[[Array], ArrayLike], x: Array, walls: Walls | None
) -> tuple[Array, Array, Array]:
    """Return the offset along each axis, and the values ahead and behind: (n, axes, values)."""
    count, dim = x.shape
    check_jacobians_fit(count, dim)
    sizes = DIFFERENCE_STEP * _sizes(x, walls)[:, :, None]
    return sizes, *_either_side(function, x, sizes * np.eye(dim), walls)


def _either_side(
    function: Callable[[Array], ArrayLike], x: Array, offsets: Array, walls: Walls | None = None
) -> tuple[Array, Array]:
    """Return the values at x + offsets and at x − offsets, for `offsets` of shape (n, k, d).

    A pair that would reach beyond one of the `walls` moves inwards as a whole.
    """
    count, vectors, dim = offsets.shape
    middle = x[:, None]
    if walls is not None:
        middle = np.clip(middle, walls.low + np.abs(offsets), walls.high - np.abs(offsets))
    points = np.stack([middle + offsets, middle - offsets])
    if walls is not None:
        # Only rounding is left to remove.
        points = np.clip(points, walls.low, walls.high)
    ahead, behind = np.asarray(function(points.reshape(-1, dim))).reshape(2, count, vectors, -1)
    return ahead, behind
