"""Whether a pullback has been long enough, and the search for a time that is."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds.diagnostics.contraction import (
    Relaxation,
    measure_contraction,
    not_collapsed,
    relaxation,
    sign_in_doubt,
)
from rds.diagnostics.initial_box import TOO_SMALL, from_a_larger_box, missed_part
from rds.diagnostics.metastability import (
    cluster_doubts,
    collapsed_radius,
    find_clusters,
    metastable,
    stay_apart,
)
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import mean_and_error, significant
from rds.theory.cocycle import Cocycle
from rds.theory.distances import diameter, hausdorff_distance
from rds.theory.noise import Sample
from rds.theory.numerics.neighbours import nearest_distances
from rds.theory.sets import Box
from rds.theory.time import nearest_time
from rds.work.moves import move

#: The first time, unless that is fewer or more steps than these.
_FIRST_TIME, _FEWEST_FIRST_STEPS, _MOST_FIRST_STEPS = 8, 16, 1e5
#: The budget, and the larger one for a cloud whose exponent is negative.
_DOUBLINGS, _DOUBLINGS_IF_CONTRACTING = 8, 10
#: A cloud that has not collapsed in so many times the time that its exponent gives never will.
_AMPLE = 8
#: A cloud within so many times the radius of one point is not refused for being slow.
_NEARLY_A_POINT = 1e4
#: A few points are cheap, so they are followed for so many times longer than the pilot cloud.
_LOOK_AHEAD = 16
#: So many points, and one from each cluster, try the longer times at which clusters may merge.
_FEW_POINTS = 32
#: The mean distance between two samples of one cloud may be this many times that of another two.
_FLOOR_SLACK = 1.1
#: A part is missed if this quantile of the larger box's points is so many spacings from the cloud.
_FAR_QUANTILE, _FAR_SPACINGS = 0.995, 3
#: For a histogram, clusters may be so many times wider than points that count as one.
_VISIBLE = 1000
#: With more coordinates than this, the exponents nearest to 0 cost more than a usual pullback.
SMALL_SYSTEM = 16


class Settled(NamedTuple):
    """The time to pull back for, and whether a search for it succeeded: None if there was none."""

    time: float
    converged: bool | None
    doubts: tuple[Doubt, ...] = ()


@attrs.frozen(eq=False)
class _PilotCloud:
    """Two independent sets of `starts` in a box, which are pulled back for ever longer times."""

    phi: Cocycle
    omega: Sample
    box: Box
    starts: list[Array]
    seed: int
    thorough: bool

    @property
    def radii(self) -> Array:
        """The half axes within which points count as one."""
        return collapsed_radius(self.box, self.phi.space)

    @property
    def radius(self) -> float:
        """The same for points that are `evened`."""
        on_circles = self.radii[np.array(self.phi.space.periods) > 0]
        return float((on_circles if len(on_circles) else self.radii).max())

    def evened(self, points: Array) -> Array:
        """Return `points` in units that give the box one width in all coordinates but angles."""
        return np.asarray(points * np.where(self.phi.space.periods, 1, self.radius / self.radii))

    def gaps(self, points: Array, others: Array) -> Array:
        """Return the `evened` distance from each of `points` to the nearest of the `others`."""
        return nearest_distances(self.evened(points), self.evened(others), self.phi.space)

    def cloud(self, time: float) -> Array:
        return move.pull_back(self.phi, time, self.omega, self.starts[0])

    def compare(self, time: float, cloud: Array, earlier: Array) -> Doubt | None:
        """Return a doubt unless `cloud` is that of half the time, and that of a larger box.

        The larger box shows a system that is merely slow, and a part that is missed.
        """
        phi = self.phi
        other = move.pull_back(phi, time, self.omega, self.starts[1])
        spacing = self.gaps(cloud, other)
        floor = _FLOOR_SLACK * _mean(spacing, 1) + self.radius
        pairs = (earlier, other), (other, earlier)
        change = max(_mean(self.gaps(*pair), -1) for pair in pairs)
        if change > floor:
            return _still_moving(time, change, floor)
        if not self.thorough:
            return None
        far = from_a_larger_box(phi, self.omega, self.box, cloud, time, len(cloud), self.seed)
        gaps = self.gaps(np.vstack([far, other[:2]]), other)
        # A missed part may draw few points, so the farthest ones count. In many dimensions it may
        # be no farther than some neighbours are, so the mean counts too.
        is_far = np.quantile(gaps, _FAR_QUANTILE) > _FAR_SPACINGS * spacing.max() + self.radius
        return missed_part(gaps.max(), time) if is_far or _mean(gaps, -1) > floor else None

    def relaxation(self, time: float, cloud: Array) -> Relaxation | None:
        """Return what the exponents on `cloud` say of the time, if they can be measured."""
        if not self.thorough and self.phi.space.dim > SMALL_SYSTEM:
            top = measure_contraction(self.phi, self.omega, cloud, self.radii, time)
            if top is None or not top.perhaps_negative:
                return None
        return relaxation(self.phi, self.omega, cloud, self.radii, time)

    def is_worth_waiting(self, time: float, cloud: Array, slow: Relaxation, budget: float) -> bool:
        """Return whether to go on from `time`, which beyond the `budget` only exponents justify.

        Refuse a cloud that is far from settled and cannot get there.
        """
        if time >= _AMPLE * slow.time:
            return time < budget
        if (needed := max(slow.time, 2 * time)) <= max(slow.longest, budget):
            return True
        # At a bifurcation a cloud shrinks like a power of the time, and is soon nearly a point.
        if diameter(self.evened(cloud), self.phi.space) < _NEARLY_A_POINT * self.radius:
            return False
        raise ValueError(
            f"The cloud settles too slowly for the search: its top exponent is {slow.top}, and "
            f"those nearest to 0 need a pullback time of {needed:.2g} or more. Pass such a `time`, "
            "with few points or a larger step. A shorter `time` gives the cloud on its way."
        )

    def skip_ahead(self, time: float, cloud: Array, slow: Relaxation) -> tuple[float, Array]:
        """Return the last doubling of `time` that is too short for `slow`, and the cloud then."""
        if slow.time <= 2 * time:
            return time, cloud
        later = time * 2 ** math.floor(math.log2(slow.time / time) - 1e-9)
        return later, self.cloud(later)

    def time_of_change(self, time: float, last: float, cloud: Array, rows: Indices) -> float | None:
        """Double `time` up to `last`, until the clusters at `rows` of `cloud` merge or move.

        Longer ago the few points may fall into other basins and so miss a small one. Then the whole
        cloud is pulled back sooner than it need be, which does no harm.
        """
        few = np.vstack([self.starts[0][rows], self.starts[0][:_FEW_POINTS]])
        while (time := 2 * time) <= last:
            arrived = move.pull_back(self.phi, time, self.omega, few)
            pair = self.evened(arrived), self.evened(cloud[rows])
            if hausdorff_distance(*pair, self.phi.space) > 2 * self.radius:
                return time
        return None


def settling_time(
    phi: Cocycle,
    omega: Sample,
    box: Box,
    points: int,
    seed: int,
    *,
    first: float | None = None,
    thorough: bool = True,
) -> Settled:
    """Double the time until the cloud no longer changes, and the exponent says that it will not.

    A negative exponent means that the sample measure is a few points (Le Jan's theorem). A cloud
    that has not collapsed, or whose clusters nothing keeps apart, then has to go on. So has one
    that has had too little time for its exponent nearest to 0.

    The least result is twice the `first` time. A search that is not `thorough` does not ask whether
    the box misses a part of the attractor, and judges a large system by a rough top exponent.
    """
    starts = np.split(box.sample(phi.space, 2 * points, seed), 2)
    pilot = _PilotCloud(phi, omega, box, starts, seed, thorough)
    if first is None:
        first = min(_FIRST_TIME, _MOST_FIRST_STEPS * (phi.dt or phi.step or 1))
        first = max(first, _FEWEST_FIRST_STEPS * (phi.dt or 0))
    time = nearest_time(first, phi.dt)
    usual, longest = time * 2**_DOUBLINGS, time * 2**_DOUBLINGS_IF_CONTRACTING
    with progress.Task("Finding the time", None):
        cloud = pilot.cloud(time)
        while True:
            time, earlier = 2 * time, cloud
            cloud = pilot.cloud(time)
            if (doubt := pilot.compare(time, cloud, earlier)) is not None:
                if time < usual:
                    continue
                slow = pilot.relaxation(time, cloud)
                contracts = slow is not None and slow.collapses and doubt.cause != TOO_SMALL
                budget = longest if contracts else usual
                if slow is None or not pilot.is_worth_waiting(time, cloud, slow, budget):
                    return Settled(time, False, (doubt,))
                time, cloud = pilot.skip_ahead(time, cloud, slow)
                continue
            clusters = find_clusters(cloud, phi.space, pilot.radii)
            if clusters is None:
                if (slow := pilot.relaxation(time, cloud)) is None:
                    break
                if not slow.collapses and time >= slow.time:
                    if slow.undecided is None:
                        break
                    return Settled(time, False, (sign_in_doubt(slow.undecided),))
                if not pilot.is_worth_waiting(time, cloud, slow, longest):
                    return Settled(time, False, (not_collapsed(time, slow.top),))
                time, cloud = pilot.skip_ahead(time, cloud, slow)
                continue
            if len(clusters.rows) == 1:
                break
            apart = stay_apart(phi, omega, cloud[clusters.rows], time)
            # Even mirror images meet if the mirror attracts them, which may take a while to show.
            last = min(_LOOK_AHEAD * time, longest / 2) if apart else longest / 2
            later = pilot.time_of_change(time, last, cloud, clusters.rows)
            if later is not None:
                time, cloud = later, pilot.cloud(later)
            elif apart:
                break
            else:
                return Settled(time, False, (metastable(len(clusters.rows), max(time, last)),))
        return Settled(time, True)


def unsettled_doubts(
    phi: Cocycle, omega: Sample, box: Box, cloud: Array, time: float
) -> list[Doubt]:
    """Return what speaks against a given `time`, although half of it may give the same `cloud`."""
    radius = collapsed_radius(box, phi.space)
    if find_clusters(cloud, phi.space, _VISIBLE * radius) is not None:
        return cluster_doubts(phi, omega, cloud, _VISIBLE * radius, time)
    contraction = measure_contraction(phi, omega, cloud, radius, time)
    if contraction is None or not contraction.perhaps_negative:
        return []
    return [
        not_collapsed(time, contraction) if contraction.negative else sign_in_doubt(contraction)
    ]


def _mean(distances: Array, side: int) -> float:
    """Return the end on that `side`, ±1, of the range in which the mean of `distances` may lie."""
    mean, error = mean_and_error(distances)
    return float(mean + side * significant(error))


def _still_moving(time: float, change: float, floor: float) -> Doubt:
    return Doubt(
        "the cloud has not converged",
        f"The pullback has not converged by time={time:g}: the cloud still moves by {change:.2g} "
        f"when the time is doubled, and sampling explains {floor:.2g}. There may be no "
        "attractor, or a slow approach: pass a longer `time`.",
    )
