"""The eigenvalues of the generator that lie furthest to the right, with their functions."""

import math
from collections.abc import Callable

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.domain import lost_at, side_of
from rds.analysis.generator.propagator import Propagator
from rds.analysis.generator.refinement import CURVE_RTOL, Pair, Problem, Solved
from rds.analysis.generator.resolvent import Resolvent, Vector
from rds.errors import NoGridError

#: So many more eigenvalues are found than wanted, since the two degrees may order them otherwise.
_SPARE = 3
#: Arnoldi's method keeps so many vectors beyond twice the eigenvalues, and starts again so often.
_VECTORS, _RESTARTS = 24, 60
#: A step in time turns or shrinks the fastest mode that is wanted by about so much, and at most so.
_IN_A_STEP, _MOST_IN_A_STEP = 2.0, 3.0
#: An eigenvalue below this share of the system's rate is found apart, to its own accuracy.
_TINY = 1e-4
#: This share of the cells is near a side, whose error is so many times what they show.
_OUTER, _MARGIN = 0.08, 4
#: Those that should be real may have a larger imaginary share than this on so many grids.
_REAL, _MOST_COMPLEX_ROUNDS = 1e-3, 2
#: Eigenvalues count as level with each other if their real parts agree to so many digits.
_DIGITS = 3


def leading(
    apply: Callable[[Array], Array], size: int, count: int, tolerance: float
) -> tuple[Vector, Vector]:
    """Return so many eigenvalues of the largest modulus, with their vectors as columns."""
    from scipy.sparse import linalg

    operator = linalg.LinearOperator((size, size), apply, dtype=np.float64)
    start = apply(np.random.default_rng(0).standard_normal(size))
    kept = min(2 * count + _VECTORS, size)
    try:
        values, vectors = linalg.eigs(
            operator, min(count, size - 2), v0=start, ncv=kept, maxiter=_RESTARTS, tol=tolerance
        )
    except linalg.ArpackError:
        raise NoGridError("its leading eigenvalues lie too close to the others") from None
    return values, vectors


def in_order(decays: Array, turns: Array) -> Vector:
    """Return the order of modes by their rates of decay, and for equal ones by how they turn."""
    rounded = [float(f"{each:.{_DIGITS}e}") for each in decays]
    speeds = np.round(abs(turns) / (abs(turns).max() or 1), _DIGITS)
    return np.lexsort(np.array([-turns, speeds, rounded]))


class Modes(Problem):
    """So many of them after 0, for a process that turns at about some `frequency` at most.

    If it `is_reversible`, they are real.

    Attributes
    ----------
    functions, density
        Those of the last grid. The functions are columns.
    """

    unbounded = "its spectrum is continuous or too sensitive to rounding, or it has no density"
    rtol_in_plane = CURVE_RTOL
    functions: Vector
    density: Array

    def __init__(
        self, anchors: list[Array], count: int, frequency: float, *, is_reversible: bool
    ) -> None:
        self.anchors, self._count, self._rate = anchors, count, frequency
        self._step = None if is_reversible else _IN_A_STEP / frequency / math.ceil(count / 2)
        self._spare = np.zeros(0, dtype=np.complex128)
        #: The last box with its eigenvalues, and how far they moved as each side was last widened.
        self._before: tuple[Array, Vector] | None = None
        self._complex_rounds = 0
        self._moves: dict[int, Array] = {}

    def solve(self, grid: Discretization) -> Solved:
        resolvent = Resolvent(grid, self.anchors)
        rho = self.density = resolvent.density()
        values, functions = self._rightmost(grid)
        order = in_order(-values.real, values.imag)[1:]
        values, functions = values[order], functions[:, order]
        if tiny := int(np.sum(abs(values) < _TINY * self._rate)):
            values[:tiny], functions[:, :tiny] = _nearest_to_zero(grid, resolvent, rho, tiny)
        self._spare, self.functions = values[self._count :], functions[:, : self._count]
        values, own = values[: self._count], self.functions

        def pair(weights: Array) -> Pair:
            # That is the left eigenvector if the process is reversible, and else of the same size.
            left = _product(grid, rho, (u := own[:, weights.argmax()]).conj())
            return Pair(weights.max() * u / (left @ (grid.mass @ u)), left)

        return Solved(values, abs(values), pair, resolvent.rounding)

    def solve_both(self, coarse: Discretization, fine: Discretization) -> tuple[Solved, Solved]:
        first, spare, second = self.solve(coarse), self._spare, self.solve(fine)
        # Those of a continuous spectrum are so sensitive that rounding makes them complex.
        if self._step is None and (abs(second.values.imag) > _REAL * abs(second.values)).any():
            self._complex_rounds += bool(self._moves)
            if self._complex_rounds > _MOST_COMPLEX_ROUNDS:
                raise NoGridError(self.unbounded)
        if self._before is not None:
            box, values = self._before
            for side, axis in np.argwhere(box != fine.mesh.box).tolist():
                self._moves[lost_at(axis, side)] = self.changes(second.values, values)
        self._grid, self._sizes = fine, abs(second.values)
        self._before = fine.mesh.box, np.append(second.values, self._spare)
        return first._replace(values=np.append(first.values, spare)), second

    def changes(self, fine: Array, coarse: Array) -> Array:
        return np.asarray(abs(fine[:, None] - coarse).min(axis=1))

    def box_error(self, fate: int, weights: Array, estimate: float) -> float:
        # At a side that absorbs, ρ and u both vanish, and their product shows no flux.
        grid, (axis, side) = self._grid, side_of(fate)
        rho, u = (
            abs(each.reshape(grid.shape)[..., 0])
            for each in (self.density, self.functions[:, weights.argmax()])
        )
        squares, places = (rho * u**2).sum(axis=1) * grid.basis.volumes, grid.mesh.low[:, axis]
        edge = np.quantile(np.unique(places), (_OUTER, 1 - _OUTER)[side])
        share = squares[(2 * side - 1) * (places - edge) >= 0].sum() / squares.sum()
        estimate = max(estimate, _MARGIN * share * float(weights @ self._sizes))
        # The functions grow, so both are often noise. The last layer shows what a side matters.
        moves = self._moves.get(fate)
        return estimate if moves is None else min(estimate, _MARGIN * float(weights @ moves))

    def _rightmost(self, grid: Discretization) -> tuple[Vector, Vector]:
        count, tolerance = 1 + self._count + _SPARE, 1e-12 if grid.mesh.low.shape[1] == 1 else 1e-8
        if self._step is None:
            shifted = Resolvent(grid, self.anchors, self._rate)
            inverses, functions = leading(
                lambda u: shifted.solve(grid.mass @ u), grid.size, count, tolerance
            )
            return self._rate - 1 / inverses, functions
        while True:
            # The nearest to 0 need not be rightmost, but a step in time shrinks those least.
            step = Propagator(grid, self.anchors, self._step)
            multipliers, functions = leading(step, grid.size, count, tolerance)
            values = np.array([*map(step.eigenvalue, multipliers)])
            if not (fastest := abs(values).max()) * self._step > _MOST_IN_A_STEP:
                return values, functions
            self._step = _IN_A_STEP / fastest


def _nearest_to_zero(
    grid: Discretization, resolvent: Resolvent, rho: Array, count: int
) -> tuple[Vector, Vector]:
    mean = grid.mass.T @ rho

    def apply(u: Array) -> Array:
        found = resolvent.solve_centred(grid.mass @ (u - (mean @ u) * grid.one))
        return np.asarray(found - (mean @ found) * grid.one)

    inverses, functions = leading(apply, grid.size, count, 0)
    order = np.argsort(-abs(inverses))
    return -1 / inverses[order], np.column_stack(
        [apply(u.real) + 1j * apply(u.imag) for u in functions.T[order]]
    )


def _product(grid: Discretization, first: Array, second: Vector) -> Vector:
    cells = grid.pieces.cells
    a, b = (
        np.einsum("pqb,prb->rpq", grid.values, each.reshape(grid.shape)[cells])
        for each in (first, second)
    )
    return np.asarray(
        grid.integrals((a * b)[..., None])[:, 0]
        / np.repeat(grid.basis.volumes, grid.size // grid.shape[0])
    )
