"""The generator L = b·∇ + ½ a:∇² as a sparse matrix.

With u for a polynomial that L acts on, and v for one that stands for a density, the form is

    Σ ∫ v L u  +  Σ ∫ [u] Ĵ(v) + {½ v a n}·[∇u],

over the cells and then over their faces, where [ ] is a jump and { } a mean. Ĵ is the flux
b v − ½ div(a v) across the face, taken upwind and with a penalty on the jump of a v. The form is
exact for the true u and for the true density, even where b or a jumps, so its error is a product of
two small ones. Where the noise does not reach a boundary, upwinding sets no value there that the
flow does not carry in.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.threads import cached_property
from rds.analysis.generator.basis import Basis, summed
from rds.analysis.generator.domain import FREE, REFLECTED, STUCK, Domain
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.processes import Process, shares_of_regimes
from rds.analysis.generator.quadrature import Facets, Pieces, parts_of, some_of
from rds.errors import NoGridError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The penalty on a jump, in units of (degree + 1)² times the diffusion across a cell's thickness.
_PENALTY = 0.8
#: A drift is confining if across the box it outweighs the noise so many times.
_CONFINING = 10


class Blocks(NamedTuple):
    """The `entries` between the cells of some `rows` and `columns`: (regimes, blocks, v, u)."""

    rows: Indices
    columns: Indices
    entries: Array


class Outflow(NamedTuple):
    """Some `facets`, and the `flux` of each polynomial through each of their points."""

    facets: Facets
    flux: Array


class _Side(NamedTuple):
    """The polynomials of some `cells` on their facets, and the process just inside those.

    Attributes
    ----------
    drift, variance, thickness
        Those across the facets. The drift is that of a density.
    slopes
        The gradients of the polynomials.
    push
        The covariance times the normal.
    """

    cells: Indices
    values: Array
    slopes: Array
    drift: Array
    variance: Array
    push: Array
    thickness: Array

    def pushed(self, push: Array) -> Array:
        """Return the slopes of the polynomials along a `push`."""
        return np.asarray(sum(push[..., [axis]] * each for axis, each in enumerate(self.slopes)))


class Discretization:
    """A `process` in its `domain`, on the cells of a `mesh` with polynomials of a `degree`.

    A vector has an entry for each cell, regime and polynomial, in that order.

    Attributes
    ----------
    cells
        The numbers in the mesh of the cells that are used, in an order that suits elimination.
    matrix, mass
        The forms of −L and of 1.
    leak
        The matrix times `one`, without the rounding of that sum.
    losses
        The flux of `exits` as it would be if no open side reflected.
    outflow
        For each fate, the vector whose product with a density is its flux to that fate.
    """

    def __init__(self, process: Process, domain: Domain, mesh: Mesh, degree: int) -> None:
        self.process, self.domain = process, domain
        pieces, facets = parts_of(mesh, domain, degree + 2)
        self.cells = _connected_cells(mesh, domain, pieces, facets)
        numbers = np.full(len(mesh) + 1, -1)
        numbers[self.cells] = np.arange(len(self.cells))
        self.mesh = mesh.take(self.cells)
        self.pieces = some_of(
            pieces._replace(cells=numbers[pieces.cells]), numbers[pieces.cells] >= 0
        )
        facets = facets._replace(inner=numbers[facets.inner], outer=numbers[facets.outer])
        self.facets = some_of(
            facets, (facets.inner >= 0) & ((facets.outer >= 0) | (facets.fates != FREE))
        )
        try:
            self.basis = Basis(self.mesh, self.pieces, degree)
        except np.linalg.LinAlgError:
            raise NoGridError("a target cuts a cell into slivers") from None
        self.shape = len(self.cells), len(process.switching), len(self.basis.modes)
        self.size = int(np.prod(self.shape))
        self.plain = self.basis.plain(self.pieces.cells, self.pieces.points)
        self.values = self.basis.adapted(self.pieces.cells, self.plain)
        self.local = process.at(self.pieces.points)
        self._assemble()

    @cached_property
    def one(self) -> Array:
        """The function that is 1 everywhere."""
        return np.asarray(np.arange(self.size) % self.shape[2] == 0, dtype=np.float64)

    def _assemble(self) -> None:
        cells, drift, covariance = self.pieces.cells, self.local.drift, self.local.covariance
        _check_finite(self.pieces.points, drift.sum(axis=-1) + covariance.sum(axis=(-1, -2)))
        generated = np.zeros((self.shape[1], *self.plain.shape))
        for axis in range(drift.shape[-1]):
            slope = self.basis.slope(cells, self.plain, axis)
            generated += drift[..., [axis]] * slope
            for other in range(axis + 1):
                if (own := covariance[..., axis, [other]]).any():
                    share = 1 / 2 if other == axis else 1
                    generated += share * own * self.basis.slope(cells, slope, other)
        blocks = [self.tested(self.basis.adapted(cells, generated)), *self._couplings()]
        blocks.append(self._boundaries())
        facets = self.exits.facets
        weighted = self.tested(np.asarray(self.local.weight)[..., None] * self.values[None])
        self.mass = self.assembled([weighted], np.eye(self.shape[1]))
        self.matrix = -self.assembled(blocks)
        if self.shape[1] > 1:
            self.matrix -= self.assembled([weighted], self.process.switching)
        self.outflow = {
            fate: self.through_exits(facets.fates[:, None] == fate)
            for fate in np.unique(facets.fates).tolist()
        }
        self.leak = np.zeros(self.size) + sum(self._after_resets().values())

    def tested(self, functions: Array) -> Blocks:
        """Return the integrals of each polynomial times `functions`: (regimes, pieces, q, u)."""
        cells, _, weights = self.pieces
        return Blocks(cells, cells, (self.values * weights[..., None]).mT @ functions)

    def integrals(self, functions: Array) -> Array:
        """Return the same for k functions of the whole domain, as k columns."""
        cells, _, entries = self.tested(functions)
        each = np.broadcast_to(entries, (self.shape[1], *entries.shape[1:])).swapaxes(0, 1)
        return summed(cells, each, self.shape[0]).reshape(self.size, -1)

    def through_exits(self, factors: Array) -> Array:
        """Return the vector of the flux through the `exits`, with `factors` for their points."""
        facets, flux = self.exits
        each = (flux * factors[..., None]).sum(axis=2).swapaxes(0, 1)
        return summed(facets.inner, each, self.shape[0]).ravel()

    def assembled(self, blocks: Sequence[Blocks], between: Array | None = None) -> "csr_array":
        """Return the sum of some `blocks`, or those of one regime times a matrix `between` all."""
        from scipy import sparse

        count, regimes, size = self.shape
        rows, columns = (np.concatenate([each[part] for each in blocks]) for part in (0, 1))
        entries = np.concatenate([each.entries for each in blocks], axis=1)
        first, second = np.nonzero(np.eye(regimes) if between is None else between)
        if between is not None:
            entries = entries * between[first, second, None, None, None]
        keys = (
            (rows * regimes + first[:, None]) * count * regimes
            + columns * regimes
            + second[:, None]
        )
        places, numbers = np.unique(keys, return_inverse=True)
        data = summed(numbers.ravel(), entries.reshape(-1, size, size), len(places))
        block_rows, block_columns = np.divmod(places, count * regimes)
        starts = np.searchsorted(block_rows, np.arange(count * regimes + 1))
        return sparse.bsr_array((data, block_columns, starts), shape=(self.size, self.size)).tocsr()

    def at_points(self, x: Array, shares: Array | None = None) -> "csr_array":
        """Return the matrix that gives a function at states `x`, in its mean over the regimes.

        Those have their stationary `shares` by default. On a face, it is the mean of both sides.
        """
        from scipy import sparse

        shares = shares_of_regimes(self.process.switching) if shares is None else shares
        points, cells = self.mesh.containing(x)
        values = self.basis.values(cells, x[points, None]) * shares[:, None]
        values *= (
            (self.domain.fates(x) == FREE) / np.maximum(np.bincount(points, minlength=len(x)), 1)
        )[points, None, None]
        each = self.shape[1] * self.shape[2]
        places = np.repeat(points, each), (cells[:, None] * each + np.arange(each)).ravel()
        return sparse.csr_array((values.ravel(), places), shape=(len(x), self.size))

    def side(self, facets: Facets, *, is_outer: bool = False) -> _Side:
        """Return the inner side of some `facets`, or the outer one."""
        cells, on = (facets.outer, facets.across) if is_outer else (facets.inner, facets.points)
        inside = on + facets.offsets if is_outer else on - facets.offsets
        drift, covariance, _ = self.process.at(inside)
        drift = np.sum((drift - self.process.divergence(inside) / 2) * facets.normals, axis=-1)
        _check_finite(on, drift)
        push, plain = (
            np.sum(covariance * facets.normals[..., None, :], axis=-1),
            self.basis.plain(cells, on),
        )
        slopes = [
            self.basis.adapted(cells, self.basis.slope(cells, plain, axis))
            for axis in range(on.shape[2])
        ]
        widths = self.basis.widths[cells]
        thickness = (
            self.basis.volumes[cells] / widths.prod(axis=1) * widths[range(len(cells)), facets.axes]
        )
        variance, values = np.sum(push * facets.normals, axis=-1), self.basis.adapted(cells, plain)
        return _Side(cells, values, np.array(slopes), drift, variance, push, thickness[:, None])

    def _penalty(self, variance: Array, thickness: Array) -> Array:
        return _PENALTY * (self.basis.degree + 1) ** 2 * variance / 2 / thickness

    def _couplings(self) -> list[Blocks]:
        facets = some_of(self.facets, self.facets.fates == FREE)
        sides, weights = (
            (self.side(facets), self.side(facets, is_outer=True)),
            facets.weights[..., None],
        )
        variance = (sides[0].variance + sides[1].variance) / 2
        damping = np.maximum(abs(sides[0].drift), abs(sides[1].drift)) / 2
        damping += self._penalty(variance, np.minimum(sides[0].thickness, sides[1].thickness))
        blocks = []
        for sign, test in zip((-1, 1), sides, strict=True):
            share = np.where(variance > 0, test.variance / variance, 1)
            flux = (test.drift / 2 - sign * damping * share)[..., None] * test.values
            flux = (flux - test.pushed(test.push) / 4) * weights
            for jump, trial in zip((-1, 1), sides, strict=True):
                entries = flux.mT @ trial.values + (test.values * weights / 4).mT @ trial.pushed(
                    test.push
                )
                blocks.append(Blocks(test.cells, trial.cells, jump * entries))
        return blocks

    def _boundaries(self) -> Blocks:
        """Set `exits` and `losses`, and return the terms of all the facets with no cell beyond."""
        side = self.side(facets := some_of(self.facets, self.facets.fates != FREE))
        weights, fates = facets.weights[..., None], facets.fates[:, None]
        rate = np.maximum(side.drift, 0) + 2 * self._penalty(side.variance, side.thickness)
        flux = (rate[..., None] * side.values - side.pushed(side.push) / 2) * weights
        # An open side that the drift leads well away from reflects, which spares a steep layer.
        reach = np.ptp(self.mesh.box, axis=0)[facets.axes, None]
        is_turned = (fates < STUCK) & (-side.drift * reach > _CONFINING * side.variance)
        reflects = (is_turned | (fates == REFLECTED))[..., None]
        self.exits = Outflow(facets, np.where(reflects, 0, flux))
        self.losses = np.where(reflects, -side.drift[..., None] * side.values * weights, flux)
        outward = side.pushed(side.variance[..., None] * facets.normals) * reflects
        entries = self.exits.flux.mT @ side.values + (side.values * weights / 2).mT @ outward
        return Blocks(side.cells, side.cells, -entries)

    def _after_resets(self) -> dict[int, Array]:
        """Lead what flows through each guard to its reset. Return the outflows that remain."""
        from scipy import sparse

        remaining, (facets, _) = dict(self.outflow), self.exits
        for number, guard in enumerate(self.domain.guards):
            assert guard.reset is not None
            for facet in np.flatnonzero(facets.fates == self.domain.fate_of_guard(number)):
                remaining.pop(facets.fates[facet], None)
                images = guard.reset(facets.points[facet])
                for regime, image in zip(np.eye(self.shape[1]), images, strict=True):
                    is_own = np.arange(len(facets.fates)) == facet
                    flux = self.through_exits(np.multiply.outer(regime, is_own)[..., None])
                    if not (arrival := self.at_points(image, regime)).count_nonzero():
                        raise NoGridError(f"the reset of {guard.event!r} leads out of the region")
                    self.matrix -= sparse.csr_array(flux[:, None]) @ arrival
        return remaining


def _check_finite(points: Array, values: Array) -> None:
    if not (is_finite := np.isfinite(values).all(axis=0)).all():
        state = np.array2string(points[~is_finite][0], precision=4)
        raise NoGridError(f"its equations are not finite at {state}, which may need a wall")


def _connected_cells(mesh: Mesh, domain: Domain, pieces: Pieces, facets: Facets) -> Indices:
    """Return the cells that the starts are connected with, in an order with little fill."""
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    is_free = np.bincount(pieces.cells, minlength=len(mesh)) > 0
    inner, outer = facets.inner[facets.outer >= 0], facets.outer[facets.outer >= 0]
    is_link = is_free[inner] & is_free[outer]
    links = sparse.csc_array(
        (np.ones(is_link.sum()), (inner[is_link], outer[is_link])), (len(mesh),) * 2
    )
    parts = csgraph.connected_components(links, directed=False)[1]
    is_used = is_free & np.isin(parts, parts[mesh.containing(domain.starts)[1]])
    if mesh.low.shape[1] == 1:
        order = np.argsort(mesh.low[:, 0])
    else:
        pattern = links + links.T + len(mesh) * sparse.eye_array(len(mesh), format="csc")
        options = {"SymmetricMode": True}
        order = np.argsort(linalg.splu(pattern, "MMD_AT_PLUS_A", 0, options=options).perm_c)
    return np.asarray(order[is_used[order]])
