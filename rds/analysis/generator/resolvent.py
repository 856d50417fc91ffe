"""Solve with the generator, without losing a rate that is far below its rounding.

A well that is left at the rate 10⁻¹² makes the matrix singular to working precision. So paths are
also stopped at one *anchor* in each well, which leaves a matrix that is safe to factorise. The
chain that they form among the anchors is then solved without a subtraction, as by Grassmann, Taksar
and Heyman.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.errors import NoGridError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Vectors are complex if the shift is.
Vector = NDArray[Any]

#: Anchors are added while the chances of all fates miss 1 by over this, up to so many.
_DEFECT, _MOST_ANCHORS = 1e-10, 64
#: One is kept if it lowers that defect so many times.
_MENDED = 30
#: The rows are exchanged only if a pivot is below this share of its column, which keeps the order.
_PIVOT = 1e-3


class Resolvent:
    """Solves with K = `matrix` + `shift` · mass on a `grid`. The matrix times 1 is the `leak`.

    Any further `anchors` that it needs are added to that list of states.

    Attributes
    ----------
    rounding
        The relative error that rounding has left in the chances.
    """

    def __init__(
        self,
        grid: Discretization,
        anchors: list[Array],
        shift: complex = 0,
        matrix: "csr_array | None" = None,
        leak: Array | None = None,
    ) -> None:
        self._grid, self._masses = grid, grid.mass @ grid.one
        matrix = grid.matrix if matrix is None else matrix
        leak = grid.leak if leak is None else leak
        self._matrix = matrix + shift * grid.mass if shift else matrix
        self._leak = leak + shift * self._masses
        self._factorize(anchors)
        while self.rounding > _DEFECT and len(anchors) < _MOST_ANCHORS:
            lingering = abs(self._lu.solve(self._masses * self._defect, "T")).reshape(grid.shape)
            cell = lingering[..., 0].sum(axis=1).argmax()
            trial = [*anchors, (grid.mesh.low[cell] + grid.mesh.high[cell]) / 2]
            kept = dict(vars(self))
            self._factorize(trial)
            # A defect that an anchor does not mend where it lies comes from narrow cells.
            now, before = (own["_defect"].reshape(grid.shape)[cell] for own in (vars(self), kept))
            if not _MENDED * now.max() < before.max():
                vars(self).update(kept)
                break
            anchors[:] = trial

    def _factorize(self, anchors: list[Array]) -> None:
        from scipy import sparse
        from scipy.sparse import linalg

        grid, (_, regimes, size) = self._grid, self._grid.shape
        cells = np.unique([_nearest_cell(grid, anchor) for anchor in anchors])
        self._pins = pins = ((cells[:, None] * regimes + np.arange(regimes)) * size).ravel()
        rates = abs(self._matrix[pins, :]).max(axis=1).toarray()
        stopped = self._matrix + sparse.csr_array((rates, (pins, pins)), shape=self._matrix.shape)
        # Each equation is scaled to its own size, which may differ by any power of ten.
        scales = 1 / abs(stopped).max(axis=1).toarray()
        scaled = (sparse.diags_array(scales) @ stopped).tocsc()
        try:
            self._lu = _Scaled(linalg.splu(scaled, "NATURAL", _PIVOT), scales)
        except RuntimeError:
            raise NoGridError("the process does not mix, so its generator is singular") from None
        sources = np.zeros((grid.size, len(pins) + 1), dtype=stopped.dtype)
        sources[pins, range(len(pins))], sources[:, -1] = rates, self._leak
        chances = self._lu.solve(sources)
        missing = grid.one - chances.sum(axis=1)
        self._defect = abs(missing) * grid.one
        self.rounding = float(np.nan_to_num(self._defect.max(), nan=np.inf))
        # The likeliest fate follows from the others, whose slopes are known far better.
        likeliest = np.repeat(abs(chances[::size]).argmax(axis=1), size)
        rows = np.arange(grid.size)
        chances[rows, likeliest] = 0
        chances[rows, likeliest] = grid.one - chances.sum(axis=1)
        self._stops = chances[:, :-1]
        self._moves, self._ends = chances[pins, :-1], chances[pins, -1]

    def solve(self, source: Vector) -> Vector:
        """Return K⁻¹ times a `source`."""
        free = self._lu.solve(source)
        return np.asarray(free + self._stops @ (self._visits @ free[self._pins]))

    def solve_adjoint(self, source: Vector) -> Vector:
        """Return the transpose of K⁻¹ times a `source`."""
        weights = self._visits.T @ (self._stops.T @ source)
        source = source.astype(weights.dtype)
        source[self._pins] += weights
        return self._lu.solve(source, "T")

    def density(self) -> Array:
        """Return the stationary density, if all that leaks out comes back in the deepest well."""
        source = np.zeros(self._grid.size)
        source[self._pins] = self._moves[self._home] @ self._visits_until_home
        source[self._pins[self._home]] = 1
        density = self._lu.solve(source, "T")
        return np.asarray(density / (density @ self._masses))

    def solve_centred(self, source: Array) -> Array:
        """Solve for that process, with a `source` of mean 0. The solution is 0 in that well."""
        free = self._lu.solve(source)
        return np.asarray(free + self._stops @ (self._visits_until_home @ free[self._pins]))

    @property
    def _visits(self) -> Vector:
        return _visits(self._moves, self._ends)

    @property
    def _home(self) -> int:
        away = abs(self._moves - np.diag(self._moves.diagonal())).sum(axis=1) + abs(self._ends)
        return int(away.argmin())

    @property
    def _visits_until_home(self) -> Array:
        others = np.delete(np.arange(len(self._pins)), self._home)
        visits, among = np.zeros(self._moves.shape), np.ix_(others, others)
        visits[among] = _visits(
            self._moves[among], (self._ends + self._moves[:, self._home])[others]
        )
        return visits


class _Scaled:
    """The factors of a matrix whose rows have been multiplied by some `scales`."""

    def __init__(self, factors: Any, scales: Array) -> None:
        self._factors, self._scales = factors, scales

    def solve(self, source: Vector, trans: str = "N") -> Vector:
        if trans == "N":
            return np.asarray(self._factors.solve((source.T * self._scales).T))
        return np.asarray((self._factors.solve(source, trans).T * self._scales).T)


def _visits(moves: Vector, ends: Vector) -> Vector:
    """Return how often a chain with the chances of `moves` is in each state before it `ends`."""
    moves, ends, visits = moves.copy(), ends.copy(), np.eye(len(ends), dtype=moves.dtype)
    pivots = np.empty_like(ends)
    for state in range(len(ends)):
        later = slice(state + 1, None)
        pivots[state] = ends[state] + moves[state, later].sum()
        shares = moves[later, state] / pivots[state]
        moves[later, later] += np.outer(shares, moves[state, later])
        ends[later] += shares * ends[state]
        visits[later] += np.outer(shares, visits[state])
    for state in reversed(range(len(ends))):
        visits[state] += moves[state, state + 1 :] @ visits[state + 1 :]
        visits[state] /= pivots[state]
    return visits


def _nearest_cell(grid: Discretization, state: Array) -> int:
    gaps = np.maximum(np.maximum(grid.mesh.low - state, state - grid.mesh.high), 0)
    return int((gaps / np.ptp(grid.mesh.box, axis=0)).sum(axis=1).argmin())
