"""Gauss's points in the cells of a mesh and on their faces, where curves may cut through both.

A rectangle that one curve crosses is a few strips, over each of which the curve is a graph. So the
parts on its two sides are integrated to full order. This is Saye's method.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rds._support.checks import Array, Indices
from rds.analysis.generator.domain import FREE, Domain
from rds.analysis.generator.mesh import OUTSIDE, Mesh, lattice
from rds.analysis.generator.roots import Gap, crossings, share_at_root, stretches
from rds.theory.coefficients import Level

#: A state is just beside a face if it is this share of a cell's width away.
_BESIDE = 1e-7
#: A rectangle is halved so often at most, until one curve at most crosses it as a graph.
_DEEPEST = 9
#: A curve is a graph if its level rises along the axis by this share of its steepest slope.
_STEEP = 0.25
#: Curves are looked for at so many points along each side.
_LOOKS = 7
#: A part with less than this share of its rectangle is left out.
_SLIVER = 1e-10
#: The slope of a level is taken over this share of a rectangle.
_DIFFERENCE = 1e-4


class Pieces(NamedTuple):
    """Parts of some `cells`, with `points` of shape (pieces, q, d) and their `weights`."""

    cells: Indices
    points: Array
    weights: Array


class Facets(NamedTuple):
    """Parts of the boundaries of the `inner` cells.

    Attributes
    ----------
    outer, fates
        The cell beyond each. If that is `OUTSIDE`, this says what becomes of a path.
    points, across
        Gauss's points, and the same in the coordinates of the outer cell.
    normals
        They point out of the inner cell. Their entry for the facet's `axes` is ±1, and the
        `weights` are those of the other axis.
    offsets
        A tiny step that leads out of the inner cell.
    """

    inner: Indices
    outer: Indices
    fates: Indices
    axes: Indices
    points: Array
    across: Array
    normals: Array
    weights: Array
    offsets: Array


_Parts = TypeVar("_Parts", Pieces, Facets)


def some_of(parts: _Parts, chosen: np.ndarray | slice) -> _Parts:
    """Return the `chosen` ones of some `parts`."""
    fields: list[Any] = [each[chosen] for each in parts]
    return type(parts)(*fields)


def _joined(parts: Sequence[_Parts]) -> _Parts:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return so many points between 0 and 1, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def whole(mesh: Mesh, cells: Indices, count: int) -> Pieces:
    """Return the rectangles of a `mesh` as pieces of some `cells`, with so many points a side."""
    points, weights = gauss(count)
    products = functools.reduce(np.outer, [weights] * mesh.low.shape[1]).ravel()
    volumes = np.prod(mesh.high - mesh.low, axis=1, keepdims=True)
    return Pieces(cells, lattice(mesh.low, mesh.high, points), volumes * products)


def parts_of(mesh: Mesh, domain: Domain, count: int) -> tuple[Pieces, Facets]:
    """Return the parts of the cells in which the process is free, and all their boundaries."""
    pieces, facets = pieces_of(mesh, domain, count)
    return pieces, _joined([*_between_cells(mesh, domain, count), *facets])


def pieces_of(mesh: Mesh, domain: Domain, count: int) -> tuple[Pieces, list[Facets]]:
    """Return those parts, and only their boundaries along curves."""
    pieces, facets = list[Pieces](), list[Facets]()
    rest, cells = mesh, np.arange(len(mesh))
    for depth in range(_DEEPEST + 1):
        crossed, curves, axes, is_graph = _crossed(rest, domain.curves)
        pieces.append(whole(rest.take(crossed == 0), cells[crossed == 0], count))
        is_cut = (crossed > 0) & (is_graph & (crossed == 1) | (depth == _DEEPEST))
        for curve, axis in np.unique([curves[is_cut], axes[is_cut]], axis=1).T.tolist():
            own = is_cut & (curves == curve) & (axes == axis)
            strips = _Strips(rest.take(own), cells[own], domain.curves[curve].gap, axis, count)
            pieces += strips.sides()
            facets.append(strips.curve(domain))
        if not (is_left := (crossed > 0) & ~is_cut).any():
            break
        rest, parents = rest.take(is_left).halved(np.ones(rest.low[is_left].shape, dtype=bool))
        cells = cells[is_left][parents]
    found = _joined(pieces)
    middles = found.points[:, count // 2 * (1 + count * (mesh.low.shape[1] - 1))]
    return some_of(found, domain.fates(middles) == FREE), facets


def _crossed(mesh: Mesh, curves: Sequence[Level]) -> tuple[Indices, Indices, Indices, np.ndarray]:
    """Return how many `curves` may cross each rectangle, one of them, and if it is a graph.

    Before that comes the axis along which its level changes most steadily.
    """
    if not curves:
        none = np.zeros(len(mesh), dtype=np.int64)
        return none, none, none, none > 0
    points = lattice(mesh.low, mesh.high, np.linspace(_BESIDE, 1 - _BESIDE, _LOOKS))
    gaps = np.array([curve.gap(points) for curve in curves]).reshape(-1, len(mesh), _LOOKS, _LOOKS)
    bends = np.maximum(*(abs(np.diff(gaps, 2, axis)).max(axis=(2, 3)) for axis in (2, 3)))
    # Between two looks, a level differs from a line by an eighth of its second difference.
    may_cross = (gaps.min(axis=(2, 3)) < bends / 4) & (gaps.max(axis=(2, 3)) > -bends / 4)
    first = may_cross.argmax(axis=0)
    steps = np.array(
        [np.diff(gaps[first, range(len(mesh))], axis=a).reshape(len(mesh), -1) for a in (1, 2)]
    )
    steady = np.maximum(steps.min(axis=2), -steps.max(axis=2))
    is_graph = steady.max(axis=0) > _STEEP * abs(steps).max(axis=(0, 2))
    return may_cross.sum(axis=0), first, steady.argmax(axis=0), is_graph


class _Strips:
    """Rectangles of `cells`, in which a `gap` is 0 once at most on each line along an `axis`."""

    def __init__(self, mesh: Mesh, cells: Indices, gap: Gap, axis: int, count: int) -> None:
        is_along, (shares, weights) = np.arange(2) == axis, gauss(count)
        sizes, self._gap, self._axis, self._count = mesh.high - mesh.low, gap, axis, count
        up, sideways = sizes * is_along, sizes * ~is_along
        sides = (
            crossings(gap, low, low + sideways, 4 * count) for low in (mesh.low, mesh.low + up)
        )
        rows, first, last = stretches(len(mesh), [*sides])
        places = first[:, None] + (last - first)[:, None] * shares
        self._feet = mesh.low[rows, None] + places[..., None] * sideways[rows, None]
        self._cells, self._sizes, self._up = cells[rows], sizes[rows], up[rows, None]
        self._weights = ((last - first) * sideways[rows, 1 - axis])[:, None] * weights
        self._heights = share_at_root(gap, self._feet, self._feet + self._up)

    def sides(self) -> Iterator[Pieces]:
        """Yield the pieces below the curve, and those above it."""
        (shares, weights), heights = gauss(self._count), self._heights[..., None]
        for start, length in (0 * heights, heights), (heights, 1 - heights):
            points = (
                self._feet[:, :, None] + (start + length * shares)[..., None] * self._up[:, None]
            )
            volumes = (self._weights * self._up[..., self._axis])[..., None] * length * weights
            found = Pieces(
                self._cells, points.reshape(len(points), -1, 2), volumes.reshape(len(points), -1)
            )
            yield some_of(found, length[:, self._count // 2, 0] > _SLIVER)

    def curve(self, domain: Domain) -> Facets:
        """Return the parts of the curve that have the free states on one side alone."""
        points, middle = self._feet + self._heights[..., None] * self._up, self._count // 2
        steps = _DIFFERENCE * self._sizes[:, None, None] * np.eye(2)
        changes = self._gap(points[:, :, None] + steps) - self._gap(points[:, :, None] - steps)
        slopes, offsets = changes / self._sizes[:, None], _BESIDE * self._up
        below, above = (domain.fates((points + each)[:, middle]) for each in (-offsets, offsets))
        signs = np.where(below == FREE, 1.0, -1.0)[:, None, None]
        normals, none = signs * slopes / slopes[..., [self._axis]], np.full(len(points), OUTSIDE)
        axes, fates = np.full(len(points), self._axis), np.maximum(below, above)
        found = Facets(
            self._cells, none, fates, axes, points, points, normals, self._weights, signs * offsets
        )
        is_inside = (self._heights[:, middle] > _SLIVER) & (self._heights[:, middle] < 1 - _SLIVER)
        return some_of(found, is_inside & ((below == FREE) != (above == FREE)))


def _between_cells(mesh: Mesh, domain: Domain, count: int) -> Iterator[Facets]:
    """Yield the parts of the faces that have free states on some side."""
    dim = mesh.low.shape[1]
    shares, weights = gauss(count if dim > 1 else 1)
    for axis, unit in enumerate(np.eye(dim)):
        faces = mesh.faces(axis, is_periodic=domain.is_periodic(axis))
        cuts = [crossings(each.gap, faces.start, faces.end, 4 * count) for each in domain.curves]
        rows, first, last = stretches(len(faces.below), cuts)
        below, above, lengths = (
            faces.below[rows],
            faces.above[rows],
            (faces.end - faces.start)[rows],
        )
        places = first[:, None] + (last - first)[:, None] * shares
        under = faces.start[rows, None] + places[..., None] * lengths[:, None]
        over = under.copy()
        over[above >= 0, :, axis] = mesh.low[above[above >= 0], axis, None]
        widths = np.append((mesh.high - mesh.low)[:, axis], np.inf)
        steps = _BESIDE * np.minimum(widths[below], widths[above])
        offsets = np.maximum(steps, 4 * np.spacing(abs(under[:, 0, axis])))[:, None, None] * unit
        fates = []
        for side, (cells, on, beside) in enumerate(
            [(below, under, -offsets), (above, over, offsets)]
        ):
            on, beside = on[:, len(shares) // 2], (on + beside)[:, len(shares) // 2]
            fates.append(domain.fates(beside))
            fates[side][cells < 0] = domain.fates_at_side(
                axis, side, on[cells < 0], beside[cells < 0]
            )
        # Each is seen from a side on which the process is free.
        is_up = fates[0] == FREE
        beyond, signs = (
            np.where(is_up, fates[1], fates[0]),
            np.where(is_up, 1.0, -1.0)[:, None, None],
        )
        found = Facets(
            np.where(is_up, below, above),
            np.where(beyond == FREE, above, OUTSIDE),
            beyond,
            np.full(len(rows), axis),
            np.where(signs > 0, under, over),
            over,
            np.broadcast_to(signs * unit, under.shape),
            ((last - first) * (lengths.sum(axis=1) if dim > 1 else 1))[:, None] * weights,
            signs * offsets,
        )
        yield some_of(found, is_up | (fates[1] == FREE))
