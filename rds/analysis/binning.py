"""The cells of a histogram: by default so many equal ones, or one for each site of a lattice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.bins import bulk, lattice_of
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.results.grids import LATTICE, Histogram
from rds.theory.space import Space, clipped, interval_at, is_absorbed

#: Each site of a lattice has a cell of its own up to so many on a line, and on a side of a plane.
_MOST_SITES = {1: 2000, 2: 200}
#: The room about default limits, as a share of their span, and at least of their size.
_MARGIN, _LEAST_MARGIN = 0.15, 1e-6
#: If every value is absorbed, the empty grid reaches so far from the wall.
_EMPTY_REACH = 1.0
#: A coordinate is free, absorbed at its low wall, or absorbed at its high one.
_FATES = 3


@attrs.frozen(eq=False)
class Bins:
    """A regular grid of `shape` between `low` and `high`.

    Absorbed values have no density. They are counted apart, in cells that follow the grid's: one
    for each combination of walls at which they can be held.
    """

    low: Array
    high: Array
    shape: tuple[int, ...]
    space: Space

    @classmethod
    def around(
        cls, values: Array, space: Space, bins: int | Sequence[int], limits: ArrayLike | None
    ) -> "Bins":
        """Return the grid within `limits`, or else one with room around the mass of `values`."""
        if space.dim > 2:
            raise ValueError(f"A histogram takes one or two values, not {space.dim}. Choose fewer.")
        if np.size(bins) not in (1, space.dim):
            raise ValueError(f"bins must be one number, or one for each of {space.names}.")
        shape = tuple(checks.whole("bins", count) for count in np.broadcast_to(bins, space.dim))
        checks.fits_in_memory(
            f"A grid of {shape}", 14 * np.prod(shape, dtype=float), "Use fewer bins."
        )
        if limits is None:
            return cls(*_usual_limits(values, space), shape, space)
        ends = checks.reals("limits", limits)
        if ends.size != 2 * space.dim or (np.diff(ends.reshape(-1, 2)) <= 0).any():
            raise ValueError(f"limits must be a rising (low, high) for each of {space.names}.")
        low, high = clipped(space, ends.reshape(-1, 2).T)
        if (low == high).any():
            interval = interval_at(space, int(np.argmax(low == high)))
            raise ValueError(f"limits={ends.tolist()} leave no room inside {interval}.")
        return cls(low, high, shape, space)

    @property
    def size(self) -> int:
        """The number of cells, with those for absorbed values."""
        return math.prod(self.shape) + (_FATES**self.space.dim - 1 if self._absorbs else 0)

    @property
    def _absorbs(self) -> bool:
        walls = self.space.walls
        return walls is not None and bool((walls.absorbs_low | walls.absorbs_high).any())

    def cells(self, values: Array) -> Indices:
        """Return the flat index of each row's cell, or `size` for a row outside the grid."""
        from rds.analysis import loops

        cells = np.zeros(len(values), dtype=np.int64)
        for axis in zip(values.T, self.low, self.high, self.space.periods, self.shape, strict=True):
            loops.add_axis(*axis, cells)
        cells[cells < 0] = self.size
        if (walls := self.space.walls) is None or not self._absorbs:
            return cells
        fates = walls.absorbed(values) @ [1, 2]
        combined = np.ravel_multi_index(tuple(fates.T), (_FATES,) * self.space.dim)
        return np.where(combined > 0, math.prod(self.shape) - 1 + combined, cells)

    def histogram(
        self,
        shares: Array,
        errors: Array,
        record: Record,
        *,
        error: Array | None = None,
        time_error: Array | None = None,
        step_error: Array | None = None,
    ) -> Histogram:
        """Return the result for the probability of each cell, and last of the outside.

        `errors` are the standard errors. The whole `error` and its parts are shares as they are.
        """
        whole = errors if error is None else error
        return Histogram(
            self._density(shares),
            self.low,
            self.high,
            self.space,
            self._density(errors),
            shares[math.prod(self.shape) :].sum(),
            absorbed=self._at_walls(shares),
            absorbed_error=self._at_walls(whole),
            error=self._density(whole),
            time_error=None if time_error is None else self._density(time_error),
            step_error=None if step_error is None else self._density(step_error),
            provenance=record,
        )

    def _density(self, shares: Array) -> Array:
        count = math.prod(self.shape)
        return shares[:count].reshape(self.shape) / (float(np.prod(self.high - self.low)) / count)

    def _at_walls(self, shares: Array) -> Array | None:
        """Return the sum of the `shares` at each coordinate's low and high absorbing wall."""
        if (walls := self.space.walls) is None or not self._absorbs:
            return None
        dim = self.space.dim
        table = np.append(0, shares[math.prod(self.shape) : -1]).reshape((_FATES,) * dim)
        sums = [table.swapaxes(0, axis).reshape(_FATES, -1).sum(axis=1)[1:] for axis in range(dim)]
        return np.where(np.column_stack([walls.absorbs_low, walls.absorbs_high]), sums, 0)


def _usual_limits(values: Array, space: Space) -> tuple[Array, Array]:
    """Return limits with room around the mass of `values`, as far as the walls allow."""
    absorbed, ranges = is_absorbed(space, values), []
    for column, stopped, period in zip(values.T, absorbed.T, space.periods, strict=True):
        if period:
            ranges.append((column.min(), column.max()))
        elif stopped.all():
            ranges.append((column.min() - _EMPTY_REACH, column.max() + _EMPTY_REACH))
        else:
            # However many are absorbed, the others are the mass that the cells must hold.
            held = np.append(column[stopped], bulk(column[~stopped]))
            ranges.append((held.min(), held.max()))
    (low, high), half = np.transpose(ranges), np.divide(space.periods, 2)
    least = _LEAST_MARGIN * np.maximum(np.abs(low), 1e-100)
    margin = np.maximum(_MARGIN * (high - low), least)
    whole = (half > 0) & (high - low > half)
    low, high = np.where(whole, -half, low - margin), np.where(whole, half, high + margin)
    return clipped(space, low), clipped(space, high)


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
