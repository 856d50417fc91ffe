"""Lay cells over a box so that they end at each straight kink and edge, and add layers to it."""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import Domain, Kind
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.roots import distinct, roots, scan

#: A level is heeded if it has at most so many roots, on a line and in a plane.
MOST_ROOTS = {1: 1000, 2: 24}
#: Roots are also looked for on every scale about so many centres.
_MOST_SCANS = 6
#: A layer is this share of the box's width, and of its distance from a place that is not reached.
_THICKNESS, _APPROACH = 0.3, 0.75
#: A new layer has up to so many cells across, which follow those beside it.
_ACROSS = 9
#: It is so many cells deep, on a line and in a plane.
_DEEP = {1: 4, 2: 1}
#: An edge gives way to a kink that is within this share of the next cell.
_NEAR = 0.2
#: The box stays so far from a place that is not reached, and this share of that place's size.
_NEAREST, _NEAREST_SHARE = 1e-120, 1e-9


def breaks(domain: Domain, axis: int, low: float, high: float) -> Array:
    """Return where between `low` and `high` the levels lie that depend on an `axis` alone."""
    state, most = domain.starts[0], MOST_ROOTS[domain.starts.shape[1]]
    if not (gaps := [level.gap for level in domain.levels if level.axes == (axis,)]):
        return np.zeros(0)
    places = scan([state[axis], *domain.centres[axis][:_MOST_SCANS]], low, high)
    return distinct(np.concatenate([roots(gap, state, axis, places, most) for gap in gaps]))


def with_breaks(edges: Array, places: Array) -> Array:
    """Return rising `edges` with some further `places`, which take the place of those near them."""
    ends, inner = edges[[0, -1]], edges[1:-1]
    margins = 1e-11 * abs(ends)
    if not len(places := places[(ends[0] + margins[0] < places) & (places < ends[1] - margins[1])]):
        return edges
    widths = np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:])
    is_far = abs(inner[:, None] - places).min(axis=1) > _NEAR * widths
    return np.unique(np.r_[ends, inner[is_far], places])


def laid_out(domain: Domain, edges: Sequence[Array]) -> Mesh:
    """Return the mesh with about these `edges` along each axis."""
    return Mesh.of([with_breaks(e, breaks(domain, a, e[0], e[-1])) for a, e in enumerate(edges)])


def widened(mesh: Mesh, domain: Domain, axis: int, side: int, layers: int) -> Mesh:
    """Return a `mesh` with so many more `layers` at a `side`, as far as its end allows."""
    box, (place, kind) = mesh.box, domain.ends[axis][side]
    outward, far, new = 2 * side - 1, box[1 - side, axis], [box[side, axis]]
    for _ in range(layers):
        room, step = abs(place - new[-1]), _THICKNESS * abs(new[-1] - far)
        if kind is not Kind.OPEN and room < 1.5 * step:
            new.append(place)
            break
        if kind is Kind.OPEN and room < max(_NEAREST, _NEAREST_SHARE * abs(new[-1])):
            break
        new.append(new[-1] + outward * (min(step, _APPROACH * room) if kind is Kind.OPEN else step))
    if len(new) == 1:
        return mesh
    beside = mesh.take((mesh.low, mesh.high)[side][:, axis] == new[0])
    edges = [np.union1d(low, high) for low, high in zip(beside.low.T, beside.high.T, strict=True)]
    edges = [np.append(own[: -1 : -(-len(own) // _ACROSS)], own[-1]) for own in edges]
    edges[axis] = np.unique(np.linspace(new[:-1], new[1:], _DEEP[len(edges)] + 1))
    return mesh.joined(laid_out(domain, edges))
