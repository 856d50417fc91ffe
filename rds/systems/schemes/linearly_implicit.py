"""The scheme for a large equation whose stiffness lies in a linear part."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing import arrays
from rds.compiler.tracing.arrays import TracedArray, traced
from rds.compiler.tracing.values import Values
from rds.compiler.tracing.whole.dense import RealArray, real
from rds.compiler.tracing.whole.operators import Resolvent, Sparse
from rds.systems.schemes.builtin import Heun
from rds.systems.schemes.kicks import ito_kick
from rds.systems.schemes.scheme import Equation, Increment, Scheme

#: The one share of the step for which the scheme damps infinitely stiff modes completely, and also
#: has a small error. The other is 1 + 1/√2.
_GAMMA = 1 - math.sqrt(0.5)


class LinearlyImplicit(Scheme):
    """Heun's scheme with a linear part L of the drift taken implicitly, for a stiff equation.

    An equation is stiff if some of its modes decay far faster than the motion of interest, as a
    grid's short waves do under diffusion. An explicit scheme needs a step that resolves that decay,
    and this one does not. Pass it as the `scheme` of `discretize` or `flow`, or make it a model's
    `default_scheme`. It works for models of any size.

    The model's drift is still the whole drift, L included. The scheme converges to it for any L,
    and is stable at large steps if L holds all that is stiff.

    Parameters
    ----------
    matrix
        L as a d × d matrix, dense or of ``scipy.sparse``. It is factorised once for each step size.
    fourier
        Or L as the factor by which it multiplies each Fourier mode of a periodic grid, laid out
        like the result of ``np.fft.fftn`` or ``np.fft.rfftn`` of the state in the grid's shape.
    axes
        The axes of `fourier` that are transformed, if not all. They must include the last. Two
        fields on a ring of n points have a `fourier` of shape (2, n), and ``axes=[1]``.

    Raises
    ------
    TypeError
        Unless exactly one of `matrix` and `fourier` is given, or if `axes` comes without `fourier`.
    ValueError
        If `matrix` is not square, or `axes` lacks the last axis.

    See Also
    --------
    rds.Scheme : The base class of schemes.
    rds.models.AllenCahn : A model that uses a `matrix`.
    rds.models.KuramotoSivashinsky : A model that uses `fourier`.

    Notes
    -----
    It is the L-stable Rosenbrock method ROS2 of Verwer, Spee, Blom and Hundsdorfer, with
    γ = 1 − 1/√2. With F(y) = f(y) dt + g(y) ΔW, in Stratonovich's form, it solves
    (I − γ dt L) k₁ = F(x) and (I − γ dt L) k₂ = F(x + k₁) − 2k₁, and steps to x + (3k₁ + k₂)/2.
    Its strong orders are those of Heun's scheme, which it is for L = 0, and under noise its weak
    order counts as 1. Modes that decay within a step
    are damped, and follow the slow ones to first order in the step. Their own rates and variances
    are not resolved.

    Examples
    --------
    The slow coordinate decays like exp(−t), and the fast one follows its square. The step is a
    thousand times the fast one's relaxation time:

    >>> import numpy as np, rds
    >>> class Stiff(rds.ItoSDE):
    ...     space = rds.Space("slow", "fast")
    ...
    ...     def drift(self, x):
    ...         return [-x[0], 1e6 * (x[0] ** 2 - x[1])]
    >>> phi = Stiff().discretize(0.001, rds.LinearlyImplicit(np.diag([0, -1e6])))
    >>> phi(1, phi.base.sample(), [1, 0]).round(2)
    array([0.37, 0.14])
    """

    name = "linearly-implicit"
    damps_fast_modes = True
    orders: ClassVar[Mapping[str, float]] = Heun.orders
    #: The fast modes of a stiff field, which noise keeps exciting, cost it one of Heun's orders.
    weak_orders: ClassVar[Mapping[str, float]] = {"none": 2.0, "general": 1.0}
    orders_beyond_wiener: ClassVar[Mapping[str, float]] = Heun.orders_beyond_wiener

    def __init__(
        self,
        matrix: ArrayLike | Sparse | None = None,
        *,
        fourier: ArrayLike | None = None,
        axes: Sequence[int] | None = None,
    ) -> None:
        if (matrix is None) == (fourier is None) or (fourier is None and axes is not None):
            raise TypeError(
                "Give the linear part either as a `matrix`, or as `fourier` with `axes`."
            )
        self._part = _MatrixPart(matrix) if fourier is None else _FourierPart(fourier, axes)

    def step(self, sde: Equation, x: Array, h: Increment) -> Array:
        """Return the state one step after `x`."""

        def change(y: Array, t: float) -> Array:
            if sde.rough:
                return sde.drift(y, t) * h.dt + ito_kick(sde, x, h)
            return sde.stratonovich_drift(y, t) * h.dt + sde.diffusion(y, t) @ h.dW

        solve, s = self._part.solver(len(x)), _GAMMA * h.dt
        first = solve(change(x, h.t), s)
        second = solve(change(x + first, h.t + h.dt) - 2 * first, s)
        return cast("Array", x + (1.5 * first + 0.5 * second))

    def __repr__(self) -> str:
        return f"LinearlyImplicit({self._part!r})"


class _MatrixPart:
    """A linear part that is given by its matrix."""

    def __init__(self, matrix: Values) -> None:
        from scipy import sparse

        if not is_sparse(matrix):
            matrix = checks.reals("matrix", matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(
                f"The linear part must be a square matrix, not of shape {matrix.shape}. For a rate "
                "for each coordinate, pass scipy.sparse.diags_array(rates). For Fourier modes, "
                "pass fourier=."
            )
        self._rows = sparse.csr_array(matrix, copy=True)
        self._rows.data = checks.reals("matrix", self._rows.data)

    def solver(self, dim: int) -> Values:
        """Return the function (b, s) ↦ (I − sL)⁻¹ b, for `dim` coordinates."""
        if self._rows.shape[0] != dim:
            raise ValueError(f"The linear part is {self!r}, but there are {dim:,} coordinates.")
        resolvent = Resolvent(self._rows)
        factors = functools.cache(resolvent.factors)

        def solve(b: Values, s: Values) -> Values:
            if isinstance(b, TracedArray):
                system = traced(np.eye(dim)) - s * traced(self._rows.toarray())
                return traced(arrays.solve(system, b, pivot=False))
            if isinstance(b, np.ndarray):
                return factors(s).solve(b)
            return RealArray.of(resolvent(real(b).node, real(s).node), [dim])

        return solve

    def __repr__(self) -> str:
        return f"<matrix of shape {self._rows.shape}>"


class _FourierPart:
    """A linear part that multiplies each Fourier mode by a factor."""

    def __init__(self, factors: ArrayLike, axes: Sequence[int] | None) -> None:
        self._factors = np.array(factors)
        checks.reals("fourier", [self._factors.real, self._factors.imag])
        ndim = self._factors.ndim
        self._axes = sorted(range(ndim) if axes is None else normalize_axis_tuple(axes, ndim))
        if not self._factors.size or self._axes[-1:] != [ndim - 1]:
            raise ValueError("fourier must be an array, and `axes` must include its last axis.")

    def solver(self, dim: int) -> Values:
        """Return the function (b, s) ↦ (I − sL)⁻¹ b, for `dim` coordinates."""
        *outer, given = self._factors.shape
        points, rest = divmod(dim, math.prod(outer))
        if rest or given not in (points, points // 2 + 1):
            raise ValueError(
                f"The linear part is {self!r}, which fits no grid of {dim:,} coordinates. Lay it "
                "out like np.fft.fftn or np.fft.rfftn of the state in the grid's shape."
            )
        grid, axes, factors = (*outer, points), self._axes, self._factors[..., : points // 2 + 1]

        def solve(b: Values, s: Values) -> Values:
            modes = np.fft.rfftn(b.reshape(grid), axes=axes) * (1 / (1 - s * factors))
            return np.fft.irfftn(modes, [grid[axis] for axis in axes], axes).reshape(dim)

        return solve

    def __repr__(self) -> str:
        return f"<factors of shape {self._factors.shape}>"
