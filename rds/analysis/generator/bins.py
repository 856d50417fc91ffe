"""The mass that a density has in each cell of some histograms."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from rds._support.checks import Array, Indices
from rds.analysis.binning import Bins
from rds.analysis.generator.discretization import Discretization
from rds.analysis.generator.domain import FREE
from rds.analysis.generator.long_run import Integrals
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.quadrature import Pieces, pieces_of, some_of, whole
from rds.analysis.generator.refinement import smoothed
from rds.analysis.generator.roots import crossings, stretches
from rds.analysis.observables import Observable, observe
from rds.theory.space import Space, axes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: On a line, each cell is searched for the edges of the bins at so many points.
_LOOKS = 512
#: In a plane, a function is binned on Fibonacci's lattice of so many points in each cell, which is
#: another for each degree.
_LATTICES = (610, 377), (987, 610)
#: So many points are integrated at once.
_AT_ONCE = 2**15


class Histograms(Integrals):
    """For each of some `observables` on a `space`, the mass in each of its `bins`."""

    is_curve = True

    def __init__(
        self, space: Space, observables: Sequence[Observable], bins: Sequence[Bins]
    ) -> None:
        self._space, self._each = space, [*zip(observables, bins, strict=True)]

    def split(self, values: Array) -> list[Array]:
        """Return the `values` of each observable: its bins, and last the outside."""
        return np.split(values, np.cumsum([bins.size + 1 for _, bins in self._each]))[:-1]

    def on(self, grid: Discretization) -> "csr_array":
        from scipy import sparse

        return sparse.hstack([self._columns(grid, *each) for each in self._each], format="csr")

    def scales(self, grid: Discretization, rho: Array, values: Array) -> Array:
        return np.concatenate([np.full_like(own, abs(own).max()) for own in self.split(values)])

    def changes(self, changes: Array) -> Array:
        for own, (_, bins) in zip(self.split(changes), self._each, strict=True):
            inside = own[: np.prod(bins.shape)].reshape(bins.shape)
            inside[:] = smoothed(inside)
        return changes

    def _columns(self, grid: Discretization, observable: Observable, bins: Bins) -> "csr_array":
        from scipy import sparse

        count, regimes, size = grid.shape
        found = sparse.csr_array((count * (bins.size + 1), size))
        for cells, points, weights in self._pieces(grid, observable, bins):
            places = bins.cells(self._observed(observable, points).reshape(weights.size, -1))
            rows = np.repeat(cells, weights.shape[1]) * (bins.size + 1) + places
            used, numbers = np.unique(rows, return_inverse=True)
            adder = sparse.csr_array((weights.ravel(), (numbers, np.arange(len(rows)))))
            sums = adder @ grid.basis.values(cells, points).reshape(-1, size)
            found += sparse.csr_array(
                (sums.ravel(), (used.repeat(size), np.resize(np.arange(size), sums.size))),
                found.shape,
            )
        entries = found.tocoo()
        cells, places = np.divmod(entries.row, bins.size + 1)
        rows = (cells * regimes + np.arange(regimes)[:, None]) * size + entries.col
        columns = np.tile(entries.data, regimes), (rows.ravel(), np.tile(places, regimes))
        return sparse.csr_array(columns, shape=(grid.size, bins.size + 1))

    def _observed(self, observable: Observable, points: Array) -> Array:
        values = observe(observable, self._space, points.reshape(-1, points.shape[-1]), 0.0)[0]
        return values.reshape(*points.shape[:-1], -1)

    def _pieces(self, grid: Discretization, observable: Observable, bins: Bins) -> Iterator[Pieces]:
        """Yield points that integrate each bin's part of each cell."""
        count = grid.basis.degree // 2 + 1
        if not callable(observable):
            mesh, cells = grid.mesh, np.arange(len(grid.mesh))
            chosen = axes(self._space, cast("Sequence[str]", observable))
            for axis, low, high, parts in zip(chosen, bins.low, bins.high, bins.shape, strict=True):
                places = np.linspace(low, high, parts + 1)
                if period := self._space.periods[axis]:
                    places = np.sort((places + period / 2) % period - period / 2)
                mesh, parents = mesh.cut(axis, np.unique(places))
                cells = cells[parents]
            found = pieces_of(mesh, grid.domain, count + bool(grid.domain.curves))[0]
            found = found._replace(cells=cells[found.cells])
        elif self._space.dim == 1:
            found = whole(*self._between_edges(grid.mesh, observable, bins), count)
        else:
            found = _on_lattice(grid, *_LATTICES[count % 2])
        at_once = max(_AT_ONCE // found.weights.shape[1], 1)
        for first in range(0, len(found.cells), at_once):
            yield some_of(found, slice(first, first + at_once))

    def _between_edges(
        self, mesh: Mesh, observable: Observable, bins: Bins
    ) -> tuple[Mesh, Indices]:
        """Return the cells of a line, cut where a function goes from one bin to another."""

        def gap(x: Array) -> Array:
            shares = (self._observed(observable, x) - bins.low) / (bins.high - bins.low)
            places = np.clip(shares * bins.shape, -0.5, np.add(bins.shape, 0.5))
            return np.asarray(np.prod(1 - 2 * (np.floor(places) % 2), axis=-1))

        cells, first, last = stretches(len(mesh), [crossings(gap, mesh.low, mesh.high, _LOOKS)])
        low, widths = mesh.low[cells], (mesh.high - mesh.low)[cells]
        return Mesh(low + first[:, None] * widths, low + last[:, None] * widths), cells


def _on_lattice(grid: Discretization, count: int, turn: int) -> Pieces:
    numbers, widths = np.arange(count), grid.mesh.high - grid.mesh.low
    shares = (np.column_stack([numbers, numbers * turn % count]) + 0.5) / count
    points = grid.mesh.low[:, None] + shares * widths[:, None]
    weights = (grid.domain.fates(points) == FREE) * widths.prod(axis=1, keepdims=True) / count
    return Pieces(np.arange(len(points)), points, weights)


def samples_of(grid: Discretization, rho: Array, count: int) -> Array:
    """Return so many states that are spread like a density."""
    cells, points, weights = grid.pieces
    densities = np.einsum("pqb,pb->pq", grid.values, rho.reshape(grid.shape).sum(axis=1)[cells])
    masses = np.cumsum(np.maximum(densities, 0) * weights)
    chosen = np.searchsorted(masses, (np.arange(count) + 0.5) / count * masses[-1])
    return np.asarray(points.reshape(-1, points.shape[2])[chosen])
