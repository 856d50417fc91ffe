"""The first cells for any other process, from where a cloud of simulated paths goes."""

from collections.abc import Iterator, Sequence

import numpy as np

from rds import errors
from rds._support import progress
from rds._support.checks import Array
from rds.analysis.generator.domain import FREE, Domain, Kind
from rds.analysis.generator.layout import breaks
from rds.analysis.generator.mesh import lattice
from rds.analysis.generator.roots import Gap
from rds.errors import NoGridError
from rds.estimation.scales import pilot
from rds.estimation.watching import watched
from rds.systems.transforms.state_functions import region_of
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Condition
from rds.theory.models import Model
from rds.theory.space import Space, clipped
from rds.theory.time import decimal_below

#: So many paths are looked at so often, within so many of the system's times or so many steps.
_PATHS, _LOOKS, _UNITS, _MOST_STEPS = 1024, 16, 20, 4000
#: The first box has a margin of this share of the cloud's width on each side, and so many cells.
_MARGIN, _CELLS = 0.45, {1: 12, 2: 7}
#: The cloud's width leaves out this share of it at each end.
_OUTLIERS = 1e-3
#: So many further paths start far away, between so many widths of the cloud.
_FAR_PATHS, _FAR = 256, (0.7, 300)
#: They have found a well if their distance has changed by this factor, and then by less.
_MOVED = 1.3
#: A cloud runs off if its distance from the start grows so much in the second half of its time.
_RUNS_OFF = 100
#: A cloud lies on a curve if so many neighbours are mostly thinner than this share of their length.
_NEIGHBOURS, _THIN = 8, 0.02
#: Newton's method looks for a curve with so many steps, from so many starts along each side.
_NEWTON_STEPS, _NEWTON_STARTS = 60, 6
#: A state is on a curve if a step of this share of the box leads across it.
_ACROSS = 1e-7


class Cloud:
    """The paths of a `model` from some `starts`, until they meet one of some `conditions`.

    Attributes
    ----------
    visited
        The states that they were seen at, in the order of time: (looks, paths, d). NaN is gone.
    """

    def __init__(
        self, model: Model, starts: Array, conditions: Sequence[Condition], time: float
    ) -> None:
        method = model.cocycle_methods()[0]
        self._starts = starts

        def at(step: float) -> Cocycle:
            return watched(method.cocycle(step), conditions) if conditions else method.cocycle(step)

        scales = pilot.of_method(at, method.finest, starts, has_tangents=False)
        step = max(decimal_below(min(scales.step, time / _LOOKS) / 2), method.finest)
        length = min(max(2 * scales.settling, _UNITS * scales.unit), time, _MOST_STEPS * step)
        self._phi = method.cocycle(step)
        self._times = step * np.ceil(length / step / _LOOKS) * np.arange(1, _LOOKS + 1)
        if conditions:
            # Paths may leave long before the last look.
            self._times = (
                np.unique(np.ceil(np.geomspace(step, self._times[-1], 2 * _LOOKS) / step)) * step
            )
        self.visited = self._follow(np.resize(starts, (_PATHS, starts.shape[1])))
        for condition in conditions:
            is_met = region_of(condition, starts.shape[1]).holds(self.visited)
            self.visited[np.logical_or.accumulate(is_met)] = np.nan

    @property
    def space(self) -> Space:
        """The state space."""
        return self._phi.space

    @property
    def points(self) -> Array:
        """The starts and all the visited states, of shape (n, d)."""
        return np.vstack([self._starts, self.visited[np.isfinite(self.visited).all(axis=2)]])

    def samples(self, count: int) -> Array:
        """Return about so many of the `points`."""
        return self.points[:: max(len(self.points) // count, 1)]

    def _follow(self, starts: Array, repeats: int = 1) -> Array:
        times = np.concatenate([self._times + turn * self._times[-1] for turn in range(repeats)])
        with errors.collected(), progress.muted():
            run = self._phi.start_run(self._phi.base.samples(len(starts)), starts)
            return np.array(run.allow_divergence().record(times))

    def check_has_density(self) -> None:
        """Refuse a cloud that runs off, or that lies on a point or a curve."""
        from scipy.spatial import KDTree

        last = self.visited[-1][np.isfinite(self.visited[-1]).all(axis=1)]
        reach = np.median(np.nan_to_num(abs(self.visited - self._starts[0]), nan=np.inf), axis=1)
        if len(last) < _PATHS / 2 or (reach[-1] > _RUNS_OFF * reach[len(reach) // 2]).any():
            raise NoGridError("there is no stationary density, since its paths go to infinity")
        spreads = last.std(axis=0)
        is_thin = (spreads <= 1e-12 * abs(self.points).max(axis=0)).any()
        if not is_thin and self.space.dim > 1:
            scaled = last / spreads
            groups = scaled[KDTree(scaled).query(scaled[::8], _NEIGHBOURS)[1]]
            long, short = np.linalg.svd(
                groups - groups.mean(axis=1, keepdims=True), compute_uv=False
            ).T
            is_thin = np.median(short / long.clip(1e-300)) < _THIN
        if is_thin:
            raise NoGridError(f"its mass lies on a {'point' if self.space.dim == 1 else 'curve'}")

    def other_wells(self, domain: Domain, box: Array) -> Array:
        """Return states outside a `box` at which paths from far away come to stay."""
        generator, centre, widths = np.random.default_rng(0), box.mean(axis=0), np.ptp(box, axis=0)
        directions = generator.standard_normal((_FAR_PATHS, len(centre)))
        radii = np.geomspace(*_FAR, _FAR_PATHS) / abs(directions).max(axis=1)
        # Wells often come as mirror images about the origin.
        starts = np.vstack(
            [centre + radii[:, None] * directions * widths, -self.points[-32:] * 1.5]
        )
        low, high = np.array([[end.place for end in ends] for ends in domain.ends]).T
        wrapped = self.space.wrap(starts)
        within: Array = wrapped[((low < wrapped) & (wrapped < high)).all(axis=1)]
        if not len(starts := within):
            return within
        try:
            orbits = self._follow(clipped(self.space, starts), repeats=2)
        except (ArithmeticError, ValueError):
            # The model need not be defined so far out.
            return within[:0]
        distances = (abs(self.space.difference([starts, *orbits], centre)) / widths).max(axis=2)
        first, second = (each[len(each) // 2 :].max(axis=0) for each in np.split(distances[1:], 2))
        has_come = abs(np.log(first / distances[0])) > np.log(_MOVED)
        stays = has_come & (abs(np.log(second / first)) < np.log(_MOVED) / 2) & (second > 0.5)
        stays &= (domain.fates(orbits) == FREE).all(axis=0) & (second < _FAR[1])
        return np.asarray(orbits[-_LOOKS // 2 :, stays].reshape(-1, len(centre)))


def first_edges(cloud: Cloud, domain: Domain, *, is_long: bool) -> tuple[list[Array], Array]:
    """Return the edges of the cells along each axis, and a likely state.

    In a question that `is_long`, wells count that the cloud has not found.
    """
    points = cloud.points
    core = np.quantile(points, [_OUTLIERS, 1 - _OUTLIERS], axis=0)
    core += np.outer(
        [-1, 1], np.where(np.ptp(core, axis=0) > 0, 0, np.maximum(1e-3 * abs(core[0]), 1e-3))
    )
    held, marks = [core, domain.starts], [np.quantile(points, [0.02, 0.5, 0.98], axis=0)]
    if is_long and len(wells := cloud.other_wells(domain, core)):
        held.append(np.quantile(wells, [0.01, 0.99], axis=0))
    hull = _hull(held)
    for edge in _edges_of_targets(domain, points, hull):
        held.append(
            edge[[(abs(edge - hull.mean(axis=0)) / np.ptp(hull, axis=0)).max(axis=1).argmin()]]
        )
        sizes = np.ptp(edge, axis=0)
        if sizes.all() and (sizes < np.ptp(_hull(held), axis=0) / 3).all():
            # A small target gets cells of its own size.
            marks.append(edge.mean(axis=0) + np.outer([-0.7, 0.1, 0.7], sizes))
    edges = [
        _along(domain, axis, low, high, np.vstack(marks)[:, axis])
        for axis, (low, high) in enumerate(_hull(held).T)
    ]
    counts, cells = np.histogramdd(points, edges)
    likeliest = np.unravel_index(counts.argmax(), counts.shape)
    return edges, np.array(
        [own[place : place + 2].mean() for own, place in zip(cells, likeliest, strict=True)]
    )


def _hull(points: Sequence[Array]) -> Array:
    return np.array([np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)])


def _along(domain: Domain, axis: int, low: float, high: float, marks: Array) -> Array:
    """Return the edges along an `axis`, with those `marks` that lie closer than the others."""
    margin, box = _MARGIN * (high - low), []
    for outward, side, (place, kind) in zip((-1, 1), (low, high), domain.ends[axis], strict=True):
        room = outward * (place - side)
        if kind is Kind.SEAM or (kind is not Kind.OPEN and room < 2 * margin):
            box.append(place)
        else:
            box.append(side + outward * min(margin, 0.9 * room))
    edges = np.linspace(box[0], box[1], _CELLS[len(domain.ends)] + 1)
    for group in marks.reshape(-1, 3):
        if 0 < np.ptp(group) < edges[1] - edges[0]:
            edges = np.union1d(edges, group[(box[0] < group) & (group < box[1])])
    return edges


def _edges_of_targets(domain: Domain, points: Array, hull: Array) -> Iterator[Array]:
    """Yield for each level some states on it that are between a target and the free states."""
    if not (domain.targets or domain.guards):
        return
    dim, widths = points.shape[1], np.ptp(hull, axis=0)
    ends = np.array([[end.place for end in own] for own in domain.ends])
    places = [
        np.r_[breaks(domain, axis, *own), own[np.isfinite(own)]] for axis, own in enumerate(ends)
    ]
    found = []
    for axis, own in enumerate(places):
        others = points[:: max(len(points) // 16, 1), -1 - axis]
        others = np.r_[
            others,
            np.add.outer(places[-1 - axis], np.array([-0.01, 0.01]) * widths[-1 - axis]).ravel(),
        ]
        on = np.array(np.meshgrid(own, others)).reshape(2, -1).T
        found.append((on[:, :: 1 - 2 * axis])[:, :dim] if dim > 1 else own[:, None])
    grid = lattice(hull[:1], hull[1:], np.linspace(-1, 2, _NEWTON_STARTS))[0]
    found += [_onto(curve.gap, grid, widths) for curve in domain.curves]
    steps = _ACROSS * widths * np.vstack([np.eye(dim), -np.eye(dim), np.zeros(dim)])
    for on in found:
        on = on[((ends[:, 0] <= on) & (on <= ends[:, 1])).all(axis=1)]
        fates = domain.fates((on[:, None] + steps).clip(ends[:, 0], ends[:, 1]))
        is_edge = (fates == FREE).any(axis=1)
        for fate in np.unique(fates[is_edge]):
            if fate != FREE:
                yield on[is_edge & (fates == fate).any(axis=1)]


def _onto(gap: Gap, x: Array, widths: Array) -> Array:
    """Return where Newton's method leads from the states `x`, in a box of these `widths`."""
    steps = 1e-6 * np.diag(widths)
    for _ in range(_NEWTON_STEPS):
        gaps = gap(x[:, None] + np.vstack([np.zeros(len(widths)), steps, -steps]))
        slopes = (gaps[:, 1:3] - gaps[:, 3:]) / 2e-6
        moves = gaps[:, :1] * slopes / np.sum(slopes**2, axis=1, keepdims=True)
        x = x - moves * widths
        if not (abs(moves) > 1e-10).any():
            break
    return x[np.isfinite(x).all(axis=1)]
