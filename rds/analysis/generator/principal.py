"""The leading eigenvalue of a generator that loses mass or gains it, with its two vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.resolvent import Resolvent

#: Arnoldi's method keeps so many vectors, and starts again at most so often.
_VECTORS, _RESTARTS = 16, 40
#: Inverse iteration has converged at this relative change. It is tried so often first.
_CONVERGED, _TRIES = 1e-13, 8
#: Vectors are right if they miss their equations by less than this share.
_RESIDUAL = 1e-10


class Principal(NamedTuple):
    """The `rate` of decay, the function `u` that decays at it, and the density `rho` that does.

    The density has the mass 1, and under it the function has the mean 1. They miss their equations
    by the share `rounding`.
    """

    rate: float
    u: Array
    rho: Array
    rounding: float


def principal(grid: Discretization, resolvent: Resolvent) -> Principal:
    """Return the mode that decays most slowly under the operator of a `resolvent`."""
    mass, masses = grid.mass, grid.mass @ grid.one

    def forward(x: Array) -> Array:
        return resolvent.solve(mass @ x)

    def backward(x: Array) -> Array:
        return resolvent.solve_adjoint(mass.T @ x)

    def in_units(scales: Array) -> Principal:
        u = _in_units(forward, grid.one * scales, scales)
        rho = _in_units(backward, grid.one / masses.clip(1e-300) / scales, 1 / scales)
        rho = rho / (rho @ masses)
        u = u / (rho @ (mass @ u))
        rate = float(1 / (rho @ (mass @ (following := forward(u)))))
        misses, own = rate * following - u, rate * backward(rho) - rho
        residual = abs(rho) @ abs(mass @ misses) + abs(own) @ (abs(mass @ u) + abs(masses))
        if residual < max(_RESIDUAL, 100 * resolvent.rounding):
            return Principal(rate, u, rho, resolvent.rounding)
        return Principal(rate, u, rho, float(np.nan_to_num(residual, nan=np.inf)))

    found = in_units(np.ones(grid.size))
    if found.rounding == resolvent.rounding:
        return found
    # Under a strong drift the two lie far apart, and rounding drowns the little that they share.
    # The responses to one source give the units in which a reversible process is symmetric.
    source = np.zeros(grid.shape)
    source[grid.shape[0] // 2, :, 0] = 1
    there, back = resolvent.solve(source.ravel()), mass.T @ resolvent.solve_adjoint(source.ravel())
    there, back = (abs(each).reshape(grid.shape).max(axis=2).clip(1e-300) for each in (there, back))
    scales = np.repeat(np.sqrt(there) / np.sqrt(back), grid.shape[2])
    return min(found, in_units(scales), key=lambda each: each.rounding)


def _in_units(apply: Callable[[Array], Array], start: Array, scales: Array) -> Array:
    return scales * _leading(lambda x: apply(scales * x) / scales, start / scales)


def _leading(apply: Callable[[Array], Array], start: Array) -> Array:
    """Return the leading eigenvector. Its tiny entries are right too, since it ends with steps."""
    from scipy.sparse import linalg

    def step(x: Array) -> Array:
        following = apply(x)
        return np.asarray(following / following[abs(following).argmax()])

    x = step(start)
    for _ in range(_TRIES):
        if abs(x - (x := step(x))).max() < _CONVERGED:
            return step(x)
    if not np.isfinite(x).all():
        return x
    operator = linalg.LinearOperator((len(x), len(x)), apply, dtype=np.float64)
    try:
        x = linalg.eigs(
            operator, 1, v0=x, ncv=min(_VECTORS, len(x)), maxiter=_RESTARTS, tol=_CONVERGED
        )[1][:, 0]
    except linalg.ArpackError:
        # On this grid the answer is unknown, which a finer one may mend.
        return step(x)
    return step(step(np.real(x / x[abs(x).argmax()])))
