"""A diffusion that gives each coordinate a Wiener process of its own."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds.compiler.tracing.arrays import traced
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, holds_traced
from rds.compiler.tracing.whole.real import real
from rds.compiler.tracing.whole.sparse import diagonal_matrix
from rds.compiler.tracing.whole.stand_in import StandIn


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
