"""The whole attractor, covered with boxes."""

import functools
import itertools
import math
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds.diagnostics.initial_box import cover_doubts
from rds.estimation.doubts import announce
from rds.estimation.paths import noise_record
from rds.results.sets import BoxCover
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.noise import Sample
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box, corners
from rds.theory.space import Space
from rds.theory.time import Intervals, duration, elapsed, nearest_time
from rds.work.families.analyses import for_each_member

#: How often a box may be halved to follow its image, and how many pieces it may cost on average.
_DEPTH, _PIECES = 7, 40
#: The grid starts this coarse, and is refined early whenever the cover is this small.
_COARSEST, _FEW = 16, 500
#: The first, the shortest and the longest interval, as shares of the whole time.
_FIRST_INTERVAL, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1 / 64, 1e-4, 1 / 8
#: The share of the time by which the grid has its full resolution.
_REFINED_BY = 0.75
#: A piece is small enough once its image is at most so many boxes wide.
_WIDEST_IMAGE = 1.5
#: What is within this share of a box from one of its faces lies on that face.
_ON_A_FACE = 1e-9
#: Cells are sorted by flags on their whole bounding box if it has at most so many for each.
_FLAGS_FOR_A_CELL = 16
_TOO_MANY = "Lower the resolution, unless the system expands and so has no attractor to cover."


class BoxAttractor(RandomAttractor):
    """A whole random attractor, covered with small boxes, in up to three dimensions.

    The cover holds all of A(ω), with its unstable orbits and what joins them, which a cloud of
    typical points misses. It is an outer approximation, some boxes thick, and not a proof.

    Making the attractor computes nothing. Call it with a noise path to get the `BoxCover` at that
    ω.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``, with at most three coordinates. It must have
        an attractor: the cover of a system that expands grows without bound.
    initial : Box
        A box that holds the attractor at time −T. It must have width in every coordinate.
    resolution : int, optional
        How many of the small boxes span each side of `initial`, or each circle. Between two walls
        they may be a little smaller, so that a whole number of them fits.
    time : float, optional
        The pullback time T: how long ago the cover starts. By default 50. If given, it must be a
        whole number of steps.

    Raises
    ------
    ValueError
        If the system has over three coordinates, if `initial` is flat, or if the boxes would not
        fit in memory.

    Warns
    -----
    AccuracyWarning
        When it is called: if a larger box than `initial` gives more than this cover, so that the
        box is too small or the time too short. Also if typical points form clusters that may yet
        merge.

    See Also
    --------
    rds.PullbackAttractor : Where typical points go, in any dimension.
    rds.invariance_defect : Check that the dynamics carry an attractor onto itself.

    Notes
    -----
    This is the random subdivision method of Keller and Ochs. A cover is carried from time −T to 0
    and put back on a grid at intervals, and the grid is refined on the way. Here each box is
    halved until the images of its pieces are about as small as a box, so stretching leaves no
    holes. The grid has no edge, so the cover follows the attractor wherever the noise takes it.

    References
    ----------
    Keller and Ochs, *Numerical approximation of random attractors*.

    Examples
    --------
    With multiplicative noise, the pitchfork's attractor is an interval [−d(ω), d(ω)], which the
    model knows exactly. The cover has its length, to within a few boxes.

    >>> import rds
    >>> model = rds.models.MultiplicativePitchfork()
    >>> phi = model.discretize(0.01)
    >>> omega = phi.base.sample(0)
    >>> cover = rds.BoxAttractor(phi, rds.Box(-3, 3), resolution=600, time=10)(omega)
    >>> exact = rds.diameter(model.attractor()(omega))
    >>> abs(cover.volume - exact) < 0.05
    True
    """

    def __init__(
        self, phi: Cocycle, initial: Box, resolution: int = 256, time: float | None = None
    ) -> None:
        phi = for_measuring(phi)
        if (dim := phi.space.dim) > 3:
            raise ValueError(
                f"Boxes are for up to 3 coordinates, not {dim}. Use PullbackAttractor."
            )
        if np.equal(*corners(initial, phi.space)).any():
            raise ValueError(f"{initial} is flat. Give it some width in every coordinate.")
        self._phi, self.initial = phi, initial
        self.resolution = checks.whole("resolution", resolution, least=2)
        self.time = nearest_time(50, phi.dt) if time is None else duration(time, phi.dt)
        # The attractor's size is not known yet, so this is for a curve, or a surface in space.
        _check_size(_PIECES * self.resolution ** max(dim - 1, 1), 0, dim)

    @property
    def cocycle(self) -> Cocycle:
        """The cocycle whose attractor this is."""
        return self._phi

    @for_each_member
    def __call__(self, omega: Sample) -> BoxCover:
        """Carry the cover along one noise path, and return it at time 0.

        Parameters
        ----------
        omega : sample
            One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.

        Returns
        -------
        BoxCover
            ``points`` holds the centres of the boxes, shape (boxes, d), and ``sides`` their size,
            shape (d,). It has a ``volume``, ``contains(x)`` tests states, and ``plot()`` draws it.

        Raises
        ------
        ValueError
            If the cover is found to run off to infinity, or to need more boxes than fit in memory.
        DivergenceError
            If a state becomes infinite or NaN.

        Warns
        -----
        AccuracyWarning
            If a larger box than `initial` gives more than this cover, or if typical points form
            clusters that may yet merge.

        Examples
        --------
        The cover holds the unstable fixed point 0, which typical points leave.

        >>> import rds
        >>> phi = rds.models.MultiplicativePitchfork().discretize(0.01)
        >>> cover = rds.BoxAttractor(phi, rds.Box(-3, 3), time=10)(phi.base.sample(0))
        >>> cover.contains(0), cover.contains(2.5)
        (True, False)
        """
        record, phi = noise_record(omega), self._phi
        cover = functools.partial(self._cover, omega)
        points, sides = found = cover(self.initial)
        record |= announce(cover_doubts(phi, omega, self.initial, self.time, found, cover))
        record = provenance(phi, time=self.time, resolution=self.resolution, **record)
        return BoxCover(points, phi.space, sides, provenance=record)

    def _cover(self, omega: Sample, box: Box) -> tuple[Array, Array]:
        """Return the centres and the sides of the boxes that cover the image of `box`."""
        phi = self._phi
        counts = [self.resolution]
        while counts[-1] > _COARSEST:
            counts.append(-(-counts[-1] // 2))
        levels, grid = len(counts), _BoxGrid.over(box, phi.space, counts.pop())
        cells = grid.covering(*(corner[None] for corner in corners(box, phi.space)))
        first = nearest_time(_FIRST_INTERVAL * self.time, phi.dt)
        shortest = nearest_time(_SHORTEST_INTERVAL * self.time, phi.dt)
        intervals = Intervals(first, phi.dt, shortest, _LONGEST_INTERVAL * self.time)
        with progress.Task("Covering", self.time, manual=True) as task:
            for trial in intervals.between(0, self.time):
                levels_to_spare = (levels - 1) * (1 - trial.start / self.time / _REFINED_BY)
                while counts and (len(cells) < _FEW or len(counts) >= levels_to_spare + 1):
                    grid, cells = self._refine(box, grid, cells, counts.pop())
                then = phi.base.shift(-elapsed(trial.start, self.time, phi.dt), omega)
                moved, cost = self._carry(grid, cells, trial.length, then, not trial.can_shorten)
                if not trial.fails(cost):
                    cells = moved
                    task.add(trial.length)
        while counts:
            grid, cells = self._refine(box, grid, cells, counts.pop())
        return grid.centres(cells), grid.sides

    def _refine(
        self, box: Box, grid: "_BoxGrid", cells: Indices, count: int
    ) -> tuple["_BoxGrid", Indices]:
        space, centres, half = self._phi.space, grid.centres(cells), grid.sides / 2
        boxes = len(cells) * 2**space.dim
        checks.fits_in_memory(f"{boxes:,} boxes", 10 * boxes * space.dim, _TOO_MANY)
        finer = _BoxGrid.over(box, space, count)
        return finer, finer.covering(centres - half, centres + half)

    def _carry(
        self, grid: "_BoxGrid", cells: Indices, t: float, omega: Sample, insist: bool
    ) -> tuple[Indices, float]:
        """Return the cells that cover φ(t, ω, `cells`), and the share of the budget that it took.

        If a shorter time would do better, give up with an infinite share, unless told to `insist`.
        """
        space, dim = self._phi.space, self._phi.space.dim
        probes, pieces, half = _Probes.of(dim), grid.centres(cells), grid.sides / 2

        def moved(centres: Array, offsets: Array) -> Array:
            points = np.stack([centres + offset for offset in offsets])
            starts = self._phi.admissible_starts(omega, points.reshape(-1, dim))
            return np.asarray(self._phi(t, omega, starts).reshape(points.shape))

        _check_size(len(pieces), 0, dim)
        images = moved(pieces, half * probes.own)
        found: list[Indices] = []
        budget, spent = _PIECES * max(len(cells), _FEW), len(pieces)
        for depth in range(_DEPTH + 1):
            spread = space.difference(images, images[0])
            low, high = images[0] + spread.min(axis=0), images[0] + spread.max(axis=0)
            small = functools.reduce(np.logical_and, (high - low <= _WIDEST_IMAGE * grid.sides).T)
            found.append(grid.covering(*(np.compress(small, each, axis=0) for each in (low, high))))
            if small.all():
                break
            if depth == _DEPTH:
                if not insist:
                    return cells, math.inf
                # What is still spread out lies across a jump of the map.
                found.append(grid.covering(*[images[:, ~small].reshape(-1, dim)] * 2))
                break
            pieces, images = (
                np.compress(~small, pieces, axis=0),
                np.compress(~small, images, axis=1),
            )
            if (spent := spent + (count := len(pieces) * 2**dim)) > budget and not insist:
                return cells, math.inf
            _check_size(count, sum(map(len, found)), dim)
            images = np.concatenate([images, moved(pieces, half * probes.further)])
            images, half = images[probes.of_parts].reshape(-1, count, dim), half / 2
            pieces = np.concatenate([pieces + half * corner for corner in probes.own[1:]])
        _check_size(0, sum(map(len, found)), dim)
        return _distinct(np.vstack(found)), spent / budget

    def __repr__(self) -> str:
        settings = f"resolution={self.resolution}, time={self.time}"
        return f"BoxAttractor({self._phi!r}, {self.initial!r}, {settings})"


class _Probes(NamedTuple):
    """The points at which a box from −1 to 1 is moved. Its parts share most of theirs."""

    #: The centre, and then the corners.
    own: Array
    #: The other points that its parts need, once each side is halved.
    further: Array
    #: Where in those two each part's own points are, with a column for each part.
    of_parts: Indices

    @classmethod
    def of(cls, dim: int) -> "_Probes":
        own = np.array([(0,) * dim, *itertools.product((-1.0, 1.0), repeat=dim)])
        needed = [*map(tuple, (own[:, None] + own[1:]).reshape(-1, dim) / 2)]
        points = [*dict.fromkeys([*map(tuple, own), *needed])]
        places = np.reshape([*map(points.index, needed)], (len(own), -1))
        return cls(own, np.array(points[len(own) :]), places)


def _check_size(moving: int, found: int, dim: int) -> None:
    """Refuse to move so many boxes while so many others are being sorted."""
    needed = moving * (2**dim + 1) * dim * 5 + found * _floats_to_sort(dim)
    checks.fits_in_memory(f"{moving + found:,} boxes", needed, _TOO_MANY)


def _floats_to_sort(dim: int) -> int:
    return 5 * dim + 2


def _distinct(cells: Indices) -> Indices:
    """Return each of the `cells` once, in the order of the last axis, and then of the others."""
    if not len(cells):
        return cells
    columns = cells.T[::-1]
    first = np.array([column.min() for column in columns])
    shape = [int(column.max() - low) + 1 for column, low in zip(columns, first, strict=True)]
    if math.prod(shape) <= _FLAGS_FOR_A_CELL * len(cells):
        is_met = np.zeros(shape, dtype=bool)
        is_met.put(np.ravel_multi_index(tuple(columns - first[:, None]), shape), True)
        return np.asarray((np.argwhere(is_met) + first)[:, ::-1])
    cells = cells[np.lexsort(cells.T)]
    return np.asarray(cells[np.append(True, (cells[1:] != cells[:-1]).any(axis=1))])


@attrs.frozen(eq=False)
class _BoxGrid:
    """Boxes of size `sides` with a corner at `origin`, `count` of them round each circle.

    A wall is a face of the boxes, whose indices go from `first` to `last`, which may be infinite.
    """

    origin: Array
    sides: Array
    periodic: NDArray[np.bool_]
    count: int
    first: Array | float = -math.inf
    last: Array | float = math.inf

    @classmethod
    def over(cls, box: Box, space: Space, count: int) -> "_BoxGrid":
        (low, high), periods = corners(box, space), np.array(space.periods)
        sides = np.where(periods, periods, high - low) / count
        origin = np.where(periods, -periods / 2, low)
        if (walls := space.walls) is None:
            return cls(origin, sides, periods > 0, count)
        has_low, has_high = np.isfinite(walls.low), np.isfinite(walls.high)
        origin = np.select([has_low, has_high], [walls.low, walls.high], origin)
        room = walls.high - walls.low
        between = np.ceil(room / sides - _ON_A_FACE)
        np.divide(room, between, out=sides, where=has_low & has_high)
        first = np.where(has_low, 0, -np.inf)
        last = np.select([has_low, has_high], [between - 1, -1], np.inf)
        return cls(origin, sides, periods > 0, count, first, last)

    def centres(self, cells: Indices) -> Array:
        return self.origin + (cells + 0.5) * self.sides

    def covering(self, low: Array, high: Array) -> Indices:
        """Return the cells that meet any of the boxes between rows of `low` and `high`."""
        # NumPy is slow along short rows, so here each axis has a row.
        ends = (np.array([low.T, high.T]) - self.origin[:, None]) / self.sides[:, None]
        if np.abs(ends).max(initial=0) > 1e15:
            raise ValueError("The cover runs off to infinity: the system has no attractor there.")
        first = np.floor(ends[0] + _ON_A_FACE).astype(np.int64)
        lengths = np.maximum(np.ceil(ends[1] - _ON_A_FACE).astype(np.int64) - first, 1)
        # The moved boxes that these are the images of are still in memory too.
        _check_size(len(low), int(lengths.prod(axis=0, dtype=float).sum()), len(first))
        boxes, columns = np.arange(len(low)), list[Indices]()
        for starts, counts in zip(first, lengths, strict=True):
            copies = counts[boxes]
            rows = np.repeat(np.arange(len(boxes)), copies)
            column = np.arange(len(rows)) + (starts[boxes] + copies - np.cumsum(copies))[rows]
            boxes, columns = boxes[rows], [*(each[rows] for each in columns), column]
        cells = np.clip(_distinct(np.array(columns).T), self.first, self.last).astype(np.int64)
        return _distinct(np.where(self.periodic, cells % self.count, cells))
