"""The polynomials of each cell, which are orthogonal on the part of it that is free."""

import functools
import itertools

import numpy as np
from numpy.polynomial import legendre

from rds._support.checks import Array, Indices
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.quadrature import Pieces

#: A cell is cut if its pieces fall short of its volume by this share.
_MISSING = 1e-9


@functools.cache
def modes(dim: int, degree: int) -> Indices:
    """Return each polynomial's degrees along the axes, up to a total `degree`, lowest first."""
    each = itertools.product(range(degree + 1), repeat=dim)
    return np.array(sorted((own for own in each if sum(own) <= degree), key=sum))


@functools.cache
def _derivatives(dim: int, degree: int) -> Array:
    """Return for each axis the matrix that takes the values of the modes to their slopes."""
    own, scales = modes(dim, degree), np.sqrt(2 * np.arange(degree + 1) + 1)
    slopes = np.vstack([legendre.legder(np.diag(scales)), np.zeros(degree + 1)]) / scales[:, None]
    is_same = own[:, None] == own
    others = (np.delete(is_same, axis, axis=2).all(axis=2) for axis in range(dim))
    return np.array([slopes[np.ix_(a, a)] * same for a, same in zip(own.T, others, strict=True)])


def summed(rows: Indices, values: Array, count: int) -> Array:
    """Return the sum of the `values` that belong to each of so many `rows`."""
    from scipy import sparse

    places = rows, np.arange(len(rows))
    adder = sparse.csr_array((np.ones(len(rows)), places), shape=(count, len(rows)))
    flat = values.reshape(len(rows), int(np.prod(values.shape[1:])))
    return np.asarray(adder @ flat).reshape(count, *values.shape[1:])


class Basis:
    """Those up to a `degree`, on the `pieces` of a `mesh`. The first is 1, and all have its norm.

    Attributes
    ----------
    volumes, widths
        The size of each cell's free part, and of the rectangle about that.
    is_cut
        Which cells are free only in part.
    """

    def __init__(self, mesh: Mesh, pieces: Pieces, degree: int) -> None:
        self.degree, self.modes = degree, modes(mesh.low.shape[1], degree)
        self.volumes = np.bincount(pieces.cells, pieces.weights.sum(axis=1), len(mesh))
        self.is_cut = self.volumes < (1 - _MISSING) * np.prod(mesh.high - mesh.low, axis=1)
        low, high = np.where(self.is_cut[:, None], [mesh.high, mesh.low], [mesh.low, mesh.high])
        np.minimum.at(low, pieces.cells, pieces.points.min(axis=1))
        np.maximum.at(high, pieces.cells, pieces.points.max(axis=1))
        self._centres, self.widths = (low + high) / 2, high - low
        self._changes = np.tile(np.eye(len(self.modes)), (len(mesh) * self.is_cut.any(), 1, 1))
        # Once is not enough where a cell is a triangle, on which these modes are nearly dependent.
        for _ in range(2 * self.is_cut.any()):
            cells, points, weights = (each[self.is_cut[pieces.cells]] for each in pieces)
            values = self.values(cells, points)
            products = values.mT @ (values * (weights / self.volumes[cells, None])[..., None])
            grams = summed(cells, products, len(mesh))[self.is_cut]
            grams[:, 1:, 1:] += 1e-14 * np.eye(len(self.modes) - 1)
            self._changes[self.is_cut] @= np.linalg.inv(np.linalg.cholesky(grams).mT)

    def values(self, cells: Indices, x: Array) -> Array:
        """Return the polynomials of `cells` at points of shape (cells, q, d), on a last axis."""
        return self.adapted(cells, self.plain(cells, x))

    def plain(self, cells: Indices, x: Array) -> Array:
        """Return the same for the modes of the rectangles, which have a `slope`."""
        local = 2 * (x - self._centres[cells, None]) / self.widths[cells, None]
        each = legendre.legvander(local, self.degree) * np.sqrt(2 * np.arange(self.degree + 1) + 1)
        factors = (each[:, :, axis, own] for axis, own in enumerate(self.modes.T))
        return np.asarray(functools.reduce(np.multiply, factors))

    def slope(self, cells: Indices, plain: Array, axis: int) -> Array:
        """Return the derivative along an `axis` of `plain` values, or of their own derivative."""
        matrix = _derivatives(self.modes.shape[1], self.degree)[axis]
        slopes = (plain.reshape(-1, len(matrix)) @ matrix).reshape(plain.shape)
        return np.asarray(slopes * (2 / self.widths[cells, axis, None, None]))

    def adapted(self, cells: Indices, plain: Array) -> Array:
        """Turn what is linear in the `plain` modes into the same for the polynomials themselves."""
        if not (is_cut := self.is_cut[cells]).any():
            return plain
        adapted = plain.copy()
        adapted[..., is_cut, :, :] = plain[..., is_cut, :, :] @ self._changes[cells[is_cut]]
        return adapted
