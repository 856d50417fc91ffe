"""Keep apart the parts of a plane that a curved target separates, which one cell would join."""

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import FREE, Domain
from rds.analysis.generator.mesh import Mesh
from rds.analysis.generator.roots import share_at_root
from rds.errors import NoGridError
from rds.theory.conditions import Truths

#: The parts are found on a lattice with so many points along a side.
_POINTS = 160
#: A cell that holds two parts is split up to so often.
_SPLITS = 5
#: A target is looked for at this share of a link on either side of a level.
_BESIDE = 1e-6


class Parts:
    """The points of a lattice in a `box` that the starts of a `domain` reach, and the others."""

    def __init__(self, domain: Domain, box: Array) -> None:
        from scipy import sparse
        from scipy.sparse import csgraph

        self.box, self._own, self._others = box, box[:0], box[:0]
        if not (domain.curves and domain.targets):
            return
        axes = box[0] + np.outer((np.arange(_POINTS) + 0.5) / _POINTS, np.ptp(box, axis=0))
        points = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1).reshape(-1, 2)
        is_free, numbers = domain.fates(points) == FREE, np.arange(len(points)).reshape(_POINTS, -1)
        links, seams = [], []
        for axis, own in enumerate((numbers, numbers.T)):
            links.append([own[:-1].ravel(), own[1:].ravel()])
            seams.append(own[[0, -1], : _POINTS * domain.is_periodic(axis)])
        first, second = (each := np.hstack(links))[:, is_free[each].all(axis=0)]
        is_open = _is_open(domain, points[first], points[second])
        pairs = np.hstack([[first[is_open], second[is_open]], *seams])
        pairs = pairs[:, is_free[pairs].all(axis=0)]
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(points),) * 2)
        labels = csgraph.connected_components(graph, directed=False)[1]
        near = ((domain.starts - box[0]) / np.ptp(box, axis=0) * _POINTS).astype(int)
        is_own = np.isin(labels, labels[numbers[tuple(near.clip(0, _POINTS - 1).T)]])
        # A few points may be cut off in a sharp corner, and a start may lie between free points.
        if (is_own & is_free).any():
            is_large = np.bincount(labels)[labels] > _POINTS / 4
            self._own, self._others = points[is_own & is_free], points[~is_own & is_large]

    def separated(self, mesh: Mesh) -> Mesh:
        """Return a `mesh` whose cells are split where they hold points of both kinds."""
        for _ in range(_SPLITS if len(self._others) else 0):
            marks = np.zeros(mesh.low.shape, dtype=bool)
            own, others = mesh.containing(self._own)[1], mesh.containing(self._others)[1]
            marks[np.intersect1d(own, others)] = True
            if not marks.any():
                break
            mesh, _ = mesh.halved(marks & mesh.can_split)
        return mesh

    def check(self, used: Mesh) -> None:
        """Refuse cells that are `used` together, if they reach into another part."""
        if len(self._others) and len(used.containing(self._others)[1]):
            raise NoGridError("its region falls into parts that lie too close together")


def _is_open(domain: Domain, first: Array, second: Array) -> Truths:
    """Return whether no target lies between each two free states."""
    is_open = np.ones(len(first), dtype=bool)
    for level in (edge for target in domain.targets for edge in target.edges):
        if len(across := np.flatnonzero((level.gap(first) > 0) != (level.gap(second) > 0))):
            start, end = first[across], second[across]
            shares = share_at_root(level.gap, start, end)[:, None] + [-_BESIDE, _BESIDE]
            beside = start[:, None] + shares[..., None] * (end - start)[:, None]
            is_open[across] &= (domain.fates(beside) == FREE).all(axis=1)
    return is_open
