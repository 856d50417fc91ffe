"""Operations that work alike on numbers and on stand-ins of either kind."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds.compiler.tracing import graph
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, each_node, holds_traced
from rds.compiler.tracing.whole.dense import RealArray, entrywise, real
from rds.compiler.tracing.whole.sparse import diagonal_matrix
from rds.compiler.tracing.whole.stand_in import StandIn
from rds.theory.space import Space

#: On numbers, a slope along a kick is a difference over this share of it.
_SHARE_OF_KICK = 2.0**-8


def diagonal(g: ArrayLike, *, cell_volume: float = 1.0) -> ArrayLike:
    """Return the diffusion in which each coordinate has its own Wiener process, of strength `g`.

    Use it as the result of a model's `diffusion`, for the equation dXᵢ = fᵢ(X) dt + gᵢ(X) dWᵢ. It
    means ``np.diag(g)``, but a large model never builds that matrix.

    Parameters
    ----------
    g
        A strength for each coordinate, which may depend on the state. A grid is read row by row.
    cell_volume
        For space–time white noise on a grid: the length, area or volume of one cell. The strengths
        are divided by its root, so that the field's law converges as the grid is refined.

    Returns
    -------
    matrix
        What `diffusion` should return. For plain numbers it is a matrix of ``scipy.sparse``.

    Raises
    ------
    ValueError
        If `g` is a single number, or `cell_volume` is not positive. For equal strengths, pass
        ``sigma * np.ones_like(x)``.

    See Also
    --------
    rds.ItoSDE : How to write a model.
    rds.Block : An array of coordinates.

    Examples
    --------
    >>> import numpy as np, rds
    >>> class Cells(rds.ItoSDE):
    ...     space = rds.Space(rds.Block("v", 3))
    ...
    ...     def drift(self, v):
    ...         return -v
    ...
    ...     def diffusion(self, v):
    ...         return rds.diagonal(0.3 * np.ones_like(v))
    >>> Cells().discretize(0.01).base.dim
    3
    >>> rds.diagonal([1, 2], cell_volume=0.25).toarray()
    array([[2., 0.],
           [0., 4.]])
    """
    strengths: Values = real(g) if holds_traced(g, StandIn) else np.asarray(g)
    if not strengths.ndim:
        raise ValueError(
            "rds.diagonal needs a strength for each coordinate, not one number. Pass "
            "sigma * np.ones_like(x)."
        )
    if isinstance(cell_volume, Expr):
        strengths = traced(strengths) / np.sqrt(cell_volume)
    elif checks.positive("cell_volume", cell_volume) != 1:
        strengths = strengths * (1 / math.sqrt(cell_volume))
    if isinstance(strengths, StandIn):
        return cast("ArrayLike", diagonal_matrix(strengths.ravel()))
    if strengths.dtype == object:
        return np.diag(traced(strengths).ravel())
    from scipy import sparse

    numbers = strengths.ravel().astype(np.float64, casting="same_kind")
    return cast("ArrayLike", sparse.diags_array(numbers))


def nodes_of(values: object) -> list[Expr]:
    """Return the nodes of a stand-in: one for a whole array, and else one for each entry."""
    return [values.node] if isinstance(values, RealArray) else [*traced(values).flat]


def with_nodes(like: Values, nodes: Sequence[Expr]) -> Values:
    """Return the stand-in of the kind and the shape of `like` that has these `nodes`."""
    if isinstance(like, RealArray):
        return RealArray.of(nodes[0], like.shape)
    return traced(nodes).reshape(np.shape(like))


def is_zero(values: object) -> bool:
    """Return whether a stand-in is 0 by its construction."""
    return all(node is graph.ZERO for node in nodes_of(values))


def is_nowhere(mask: Values) -> bool:
    """Return whether `mask` is of numbers and all false, so that what it guards can be skipped."""
    if isinstance(mask, np.bool_):
        return not mask
    return not (holds_traced(mask) or np.any(mask))


def derivative(function: Callable[[Values], Values], x: Values, kick: Values) -> Values:
    """Return the derivative of a `function` of the state at `x`, along a `kick` of one step."""
    if not holds_traced(x):
        ahead, behind = (function(x + sign * _SHARE_OF_KICK * kick) for sign in (1, -1))
        return (ahead - behind) / (2 * _SHARE_OF_KICK)
    whole = [Expr("input", value="y", length=len(x))]
    leaves = whole if isinstance(x, RealArray) else graph.inputs("y", len(x))
    value = function(with_nodes(x, leaves))
    rates = differentiate(nodes_of(value), dict(zip(leaves, nodes_of(kick), strict=True)))
    return with_nodes(value, graph.substitute(rates, dict(zip(leaves, nodes_of(x), strict=True))))


def held(values: object) -> Values:
    """Return `values`, as constants in derivatives. A tie with them is the same on all sides."""
    return each_node(values, graph.held) if holds_traced(values) else values


def rarely(condition: Values, rare: Values, usual: Values) -> Values:
    """Return ``np.where``, of which a kernel skips the first choice unless some state needs it."""
    if isinstance(usual, RealArray):
        return entrywise("rarely", real(condition), real(rare), usual)
    if not holds_traced([condition, rare, usual]):
        return np.where(condition, rare, usual)
    choose = np.frompyfunc(functools.partial(graph.make, "rarely"), 3, 1)
    chosen = choose(*(np.asarray(each, dtype=object) for each in (condition, rare, usual)))
    return chosen if isinstance(chosen, Expr) else traced(chosen)


def clipped(x: Values, space: Space) -> Values:
    """Return the state `x`, with each coordinate that is beyond a wall put on it."""
    if (walls := space.walls) is None:
        return x
    return np.minimum(np.maximum(x, walls.low), walls.high)


def wrapped(x: Values, space: Space) -> Values:
    """Return the state `x`, with its angles within half a period of 0."""
    if not any(space.periods):
        return x
    periods = np.array(space.periods)
    inverses = np.divide(1, periods, out=np.zeros(len(periods)), where=periods > 0)
    return x - periods * np.rint(x * inverses)
