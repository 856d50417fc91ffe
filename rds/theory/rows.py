"""Apply a user's function of one ω to a batch, and differentiate it numerically."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rds.checks import Array
from rds.theory.noise import Sample, Samples
from rds.theory.space import Space

#: Differences are taken over this much of a coordinate's size, or of 1 if that is larger.
DIFFERENCE_STEP = 1e-6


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
    function: Callable[[Array], ArrayLike], x: Array, space: Space | None
) -> Array:
    """Return the Jacobians (n, d, d) at the rows of `x`, of a function with values in `space`."""
    sizes, ahead, behind = _neighbours(function, x)
    change = ahead - behind if space is None else space.difference(ahead, behind)
    return np.asarray(change / (2 * sizes)).mT


def one_sided_differences(
    function: Callable[[Array], ArrayLike], x: Array, space: Space
) -> tuple[Array, Array]:
    """Return the Jacobians by forward differences, and by backward ones."""
    sizes, ahead, behind = _neighbours(function, x)
    middle = np.asarray(function(x))[:, None]
    forward, backward = space.difference(ahead, middle), space.difference(middle, behind)
    return (forward / sizes).mT, (backward / sizes).mT


def _neighbours(function: Callable[[Array], ArrayLike], x: Array) -> tuple[Array, Array, Array]:
    """Return the offset along each axis, and the values ahead and behind: (n, axes, values)."""
    count, dim = x.shape
    sizes = DIFFERENCE_STEP * np.maximum(np.abs(x), 1)[:, :, None]
    offsets = sizes * np.eye(dim)
    points = np.stack([x[:, None] + offsets, x[:, None] - offsets])
    ahead, behind = np.asarray(function(points.reshape(-1, dim))).reshape(2, count, dim, -1)
    return sizes, ahead, behind
