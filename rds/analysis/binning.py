"""The default cells of a density: so many equal ones, or one for each site of a lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
from numpy.typing import ArrayLike

from rds._support.bins import lattice_of
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.analysis.observables import Bins
from rds.results.grids import LATTICE
from rds.theory.space import Space

#: Each site of a lattice has a cell of its own up to so many on a line, and on a side of a plane.
_MOST_SITES = {1: 2000, 2: 200}


class Binning(NamedTuple):
    """The `cells` of a density, and what its provenance says of them."""

    cells: Bins
    record: Record


def binning(
    values: Array,
    space: Space,
    bins: int | Sequence[int] | None,
    limits: ArrayLike | None,
    usual: int,
) -> Binning:
    """Place cells around `values`. By default an axis has the `usual` number, or a lattice's."""
    cells = Bins.around(values, space, usual if bins is None else bins, limits)
    lattices = [lattice_of(column) for column in values.T] if bins is None else []
    if not any(lattices):
        return Binning(cells, {})
    low, high, shape = cells.low.copy(), cells.high.copy(), list(cells.shape)
    for axis, lattice in enumerate(lattices):
        if lattice is None:
            continue
        ends = low[axis], high[axis]
        if limits is None and lattice.origin >= 0:
            # Counts need no room below 0.
            ends = max(ends[0], 0), ends[1]
        if limits is None and not space.periods[axis]:
            # Nor does a lattice far from 0 need more room than its own range.
            first, last = values[:, axis].min(), values[:, axis].max()
            ends = max(ends[0], 2 * first - last), min(ends[1], 2 * last - first)
        if period := space.periods[axis]:
            # On a circle, the two ends are one site.
            ends = ends[0], min(ends[1], ends[0] + period - lattice.spacing / 2)
        edges = lattice.edges(*ends, max(_MOST_SITES[space.dim], usual))
        low[axis], high[axis], shape[axis] = edges[0], edges[-1], len(edges) - 1
    spacings = [0.0 if lattice is None else lattice.spacing for lattice in lattices]
    return Binning(attrs.evolve(cells, low=low, high=high, shape=tuple(shape)), {LATTICE: spacings})
