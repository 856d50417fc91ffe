"""The trees of two stationary Gaussian Markov processes. Importing this imports numba.

Each is given by its transition: after a time t, a state x has become A(t)x plus a normal vector
of covariance Q(t). Both have a rate α ≥ 10⁻¹², so they forget everything between the tree's roots.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.graph import Expr, make
from rds.noise.splits import CELLS, MAX_POINTS, OUTER_ROOTS, SECOND, Exprs, Tree, parts_of

#: Returns A and Q for an array of αt, with the matrices' axes last.
_Transition: TypeAlias = Callable[[Array], tuple[Array, Array]]

#: Beyond this αt, exp(−αt) is far below rounding. It counts as 0, since subnormals are slow.
_FORGOTTEN = 64.0
#: Enough terms of the exponential series for arguments up to 2.
_TERMS = 25


@functools.lru_cache(maxsize=64)
def ornstein_uhlenbeck(alpha: float) -> Tree:
    """Return the tree of the stationary solution of dz = −αz dt + dW."""

    def transition(x: Array) -> tuple[Array, Array]:
        variance = -np.expm1(-2 * x) / (2 * alpha)
        return _decay(x)[..., None, None], variance[..., None, None]

    return _tree(transition, alpha)


@functools.cache
def critically_damped(alpha: float) -> Tree:
    """Return the tree of y, of covariance (1 + α|t|) exp(−α|t|), with state (y, y′/α)."""
    return _tree(_damped_transition, alpha)


def damped_variogram(x: Array) -> Array:
    """Return E (y(t) − y(0))² = 2 (1 − (1 + x) exp(−x)) for the critically damped y, at x = αt."""
    return 2 * _poisson_tail(2, x)


def _damped_transition(x: Array) -> tuple[Array, Array]:
    def matrices(rows: list[list[Array]]) -> Array:
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    decay, tail = _decay(x), _poisson_tail(3, 2 * x)
    a = matrices([[decay * (1 + x), decay * x], [-decay * x, decay * (1 - x)]])
    # This is I − AAᵀ, without its cancellation at small x.
    cross = 2 * (decay * x) ** 2
    return a, matrices([[tail, cross], [cross, tail + 4 * x * decay**2]])


def _decay(x: Array) -> Array:
    return np.where(x < _FORGOTTEN, np.exp(-np.minimum(x, _FORGOTTEN)), 0.0)


def _poisson_tail(first: int, x: Array) -> Array:
    """Return exp(−x) Σ xⁿ/n! over n ≥ `first`, to full relative accuracy."""
    small = np.minimum(x, 2.0)
    tail = sum(small**n / math.factorial(n) for n in range(_TERMS, first - 1, -1))
    head = sum(x**n / math.factorial(n) for n in range(first))
    return np.where(x < 2, _decay(x) * tail, 1 - _decay(x) * head)


def _tree(transition: _Transition, alpha: float) -> Tree:
    """Return the tree whose inner points are each drawn given the previous one and the right end.

    A point's coefficients are three matrices side by side, for those two states and the normals.
    """
    child = alpha * np.array([cell / SECOND for cell in CELLS[1:]])[:, None]
    parts = np.array([parts_of(level) for level in range(OUTER_ROOTS)])[:, None]
    # The points that a cell in two parts does not have repeat the one that it has.
    children_to_end = np.maximum(parts - 1 - np.arange(MAX_POINTS), 1)
    a_in, q_in = transition(child)
    a_out, _ = transition(child * children_to_end)
    a_across, q_across = transition(child * (children_to_end + 1))
    # The point is conditioned on the right end as in a Kalman filter.
    gain = np.linalg.solve(q_across, a_out @ q_in).mT
    spread = np.linalg.cholesky(q_in - gain @ a_out @ q_in)
    levels = np.concatenate([a_in - gain @ a_across, gain, spread], axis=-1)

    order = a_in.shape[-1]
    roots = np.zeros((2, *levels.shape[1:]))
    roots[..., -order:] = np.linalg.cholesky(transition(np.array(_FORGOTTEN))[1])
    coefficients = np.concatenate([levels, roots], dtype=np.float64)
    return Tree(_linear_bridge, order, coefficients.reshape(len(coefficients), -1))


def _linear_bridge(
    parts: int, coefficients: Exprs, left: Exprs, right: Exprs, draws: Exprs
) -> Exprs:
    order, unused = len(left), iter(coefficients)

    def combination(terms: Exprs) -> Expr:
        total = next(unused) * terms[0]
        for term in terms[1:]:
            total = make("fma", next(unused), term, total)
        return total

    path = [*left]
    for first in range(0, len(draws), order):
        given = [*path[-order:], *right, *draws[first : first + order]]
        path += [combination(given) for _ in range(order)]
    return path[order:]
