"""Distances between sets of states."""

from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.labels import labelled
from rds.theory.numerics.neighbours import farthest_reach, greatest_distance
from rds.theory.sets import PointSet
from rds.theory.space import Space, as_states, euclidean, in_order


def common_space(a: ArrayLike, b: ArrayLike, space: Space | None) -> tuple[Array, Array, Space]:
    """Return two non-empty sets as arrays of shape (n, d), and the space that they share."""
    known = [each.space for each in (a, b) if isinstance(each, PointSet)]
    if space:
        known.append(space)
    if len({each.periods for each in known}) > 1:
        raise ValueError(f"The sets lie in different spaces: {' and '.join(map(repr, known))}.")
    # Without a space, the labels of one set give the order of the other's.
    labels = [found.labels for each in (a, b) if not known and (found := labelled(each))]
    for own in known[:1] or [Space(*map(str, each)) for each in labels[:1]]:
        a, b = in_order(own, a, "The first set"), in_order(own, b, "The second set")
    a, b = checks.reals("The first set", a), checks.reals("The second set", b)
    if not a.size or not b.size:
        raise ValueError("A set is empty, so its distance is undefined. Give at least one point.")
    if not known and a.ndim == b.ndim == 1 and max(a.size, b.size) > 1:
        raise ValueError(
            "Flat lists are ambiguous as sets. Write x[:, None] for several points on a line, "
            "and [x] for one point with several coordinates."
        )
    if known:
        space = known[0]
    else:
        shape = a.shape if a.ndim >= b.ndim else b.shape
        space = euclidean(shape[-1] if shape else 1)
    return as_states(space, a, "The first set")[0], as_states(space, b, "The second set")[0], space


def semidistance(a: ArrayLike, b: ArrayLike, space: Space | None = None) -> float:
    r"""Return the Hausdorff semi-distance: how far one set reaches out from another.

    It is the largest distance from a point of `a` to the nearest point of `b`:

    .. math:: \operatorname{dist}(A, B) = \max_{x \in A} \min_{y \in B} d(x, y).

    It is not symmetric, and is zero when `a` lies within `b`. An attractor attracts in this sense.
    The distance d is Euclidean, with each angle measured the short way round.

    Parameters
    ----------
    a : Cloud or array_like
        The set from which the distance is measured, shape (n, d).
    b : Cloud or array_like
        The set to which it is measured, shape (m, d).
    space : Space, optional
        The space that the points lie in, which says which coordinates are angles. By default it is
        that of a `Cloud`, and Euclidean space for plain arrays.

    Returns
    -------
    float
        The semi-distance from `a` to `b`.

    Raises
    ------
    ValueError
        If a set is empty, or the sets lie in different spaces. Also if both are flat lists and
        there is no `space`, since a flat list may be one point or several.

    See Also
    --------
    rds.hausdorff_distance : The symmetric distance.
    rds.diameter : The size of one set.

    Notes
    -----
    The result is exact. A k-d tree alone is slow for points far from a set that has collapsed to a
    curve or a point. So each distance is first bounded through ever larger subsets of `b`, and a
    point is dropped once its bound is below a distance that some other point attains.

    Examples
    --------
    The point 3 is at a distance of 2 from the set {1}, but 1 is only 1 from the set {0, 3}.

    >>> import rds
    >>> rds.semidistance([[0], [3]], [[1]])
    2.0
    >>> rds.semidistance([[1]], [[0], [3]])
    1.0
    """
    x, y, space = common_space(a, b, space)
    return farthest_reach(x, y, space)


def hausdorff_distance(a: ArrayLike, b: ArrayLike, space: Space | None = None) -> float:
    """Return the Hausdorff distance between two sets of points.

    It is the largest distance from a point of either set to the nearest point of the other, which
    is the larger of the two semi-distances. It is zero only if the sets are equal. Distances are
    Euclidean, with each angle measured the short way round.

    Parameters
    ----------
    a, b : Cloud or array_like
        The two sets, of shapes (n, d) and (m, d).
    space : Space, optional
        The space that the points lie in, which says which coordinates are angles. By default it is
        that of a `Cloud`, and Euclidean space for plain arrays.

    Returns
    -------
    float
        The distance, which is exact.

    Raises
    ------
    ValueError
        If a set is empty, or the sets lie in different spaces. Also if both are flat lists and
        there is no `space`, since a flat list may be one point or several.

    See Also
    --------
    rds.semidistance : The distance in one direction.
    rds.diameter : The size of one set.

    Examples
    --------
    >>> import rds
    >>> rds.hausdorff_distance([[1]], [[0], [3]])
    2.0

    On a circle, the angles −3 and 3 are only 2π − 6 apart.

    >>> circle = rds.Space(rds.Angle("theta"))
    >>> round(rds.hausdorff_distance([[-3]], [[3]], circle), 4)
    0.2832
    """
    return max(semidistance(a, b, space), semidistance(b, a, space))


def diameter(points: ArrayLike, space: Space | None = None) -> float:
    """Return the largest distance between two points of a set.

    Distances are Euclidean, with each angle measured the short way round.

    Parameters
    ----------
    points : Cloud or array_like
        The set, shape (n, d).
    space : Space, optional
        The space that the points lie in, which says which coordinates are angles. By default it is
        that of a `Cloud`, and Euclidean space for plain arrays.

    Returns
    -------
    float
        The diameter. It is exact for up to 5,000 points, and at most 0.01% low for more.

    Raises
    ------
    ValueError
        If the set is empty. Also if it is a flat list and there is no `space`, since a flat list
        may be one point or several.

    See Also
    --------
    rds.hausdorff_distance : The distance between two sets.
    rds.synchronization : The diameter of a moving set, against time.

    Notes
    -----
    The points are grouped into nested balls, and a pair of balls is opened only if it may hold two
    points that are farther apart than the best pair so far. Beyond 64 coordinates that rules out
    few pairs, so as a rule all are measured, by matrix products.

    Examples
    --------
    The diameter of a right triangle is its hypotenuse.

    >>> import rds
    >>> rds.diameter([[0, 0], [3, 0], [0, 4]])
    5.0
    """
    x, _, space = common_space(points, points, space)
    return greatest_distance(x, space)
