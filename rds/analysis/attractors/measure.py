"""The sample measure, as a histogram of any number of points."""

import contextlib
import hashlib
import math
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.files import PathLike
from rds._support.sizes import fewer
from rds.analysis.attractors.pullback import (
    Omitted,
    PullbackAttractor,
    call_of,
    check_pullback,
    finite_pullback,
    settle,
    starts_record,
    wants_omission,
    with_count,
)
from rds.analysis.binning import Bins, binning
from rds.analysis.observables import Observable, clock_for, observe, prepared
from rds.diagnostics.settling import unsettled_doubts
from rds.diagnostics.trials import system_may_fail, trial
from rds.estimation.doubts import announce
from rds.estimation.paths import noise_record
from rds.estimation.sampling import beyond_noise, significant
from rds.estimation.step_bias import Comparison, step_bias
from rds.plot.components import usual_axes
from rds.results.base import share_error
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.runs.diverged import has_diverged
from rds.theory.runs.provenance import provenance
from rds.theory.sets import sample_box
from rds.theory.time import nearest_time, whole_steps
from rds.work import dispatch, resources
from rds.work.families.analyses import for_each_member
from rds.work.moves import move, pieces
from rds.work.resources import using

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

#: The cells along each axis, by default.
_BINS = 400
#: How many numbers a batch of points holds.
_BATCH = 2**20
#: With a store or workers, a batch takes about so many seconds, but has at least so many points.
_TASKS_IN_A_BATCH, _SMALLEST_BATCH = 2, 256
#: Their number is then a multiple of this, so that a few workers finish together.
_EQUAL_BATCHES = 12
#: How many points set the limits of a histogram, and show the errors of its time and step.
_PILOT = 2**14
#: A large system has fewer of those, but at least so many.
_SMALLEST_PILOT = 128


@for_each_member
def sample_measure(
    attractor: PullbackAttractor,
    omega: Sample,
    observable: Observable | None = None,
    *,
    points: int | None = None,
    bins: int | Sequence[int] | None = None,
    limits: ArrayLike | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    trust_store: bool = False,
    executor: "Executor | None" = None,
    diverged: Omitted = "raise",
) -> Histogram:
    """Estimate the density of points on an attractor, under one noise path.

    The sample measure μ_ω is the distribution, at time 0, of points that were released long ago and
    have all felt the same noise ω. This pulls points back and counts them in a histogram of one or
    two values. They go in batches, so the memory does not depend on their number.

    Parameters
    ----------
    attractor : PullbackAttractor
        The attractor, which supplies the system, the box of starting points and the pullback time.
    omega : sample
        One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
    observable : str, sequence of str or callable, optional
        The names of one or two coordinates, or a function of the state with one or two values. A
        function is written like a drift, and may take the time `t`. By default the first angle
        and the coordinate after it, or else the first two coordinates.
    points : int, optional
        How many points to pull back. By default the attractor's own number.
    bins : int or pair of int, optional
        The number of cells along each axis of the histogram. By default 400, but values on a
        lattice, such as counts, get a cell for each site.
    limits : array_like, optional
        The ends of the grid: a (low, high) for each value of the observable. By default the first
        points set them, with a margin and without their outliers. Limits are cut to the walls of an
        `Interval`.
    whole_error : bool, optional
        Whether to pull the first 16,384 points (fewer of a large system) back again, for half the
        time and at other steps. What changes beyond sampling noise is the result's
        ``time_error`` and ``step_error``. If false, ``error`` is the sampling error alone.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result, which `rds.load` reads from there too. By default nothing is written.
    trust_store : bool, optional
        Whether to resume a `store` in spite of a change in the code that you know not to affect it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the batches among. They draw their own points, and send back only counts.
        By default the work is done by threads of this process.
    diverged : {"raise", "omit"}, optional
        What to do if points become infinite or NaN. With "omit" they count as ``outside``, and
        ``provenance["diverged"]`` has their number. That needs an attractor with a `time`.

    Returns
    -------
    Histogram
        ``value`` holds the density, shape (bins,) or (bins, bins), on the cells that ``edges`` and
        ``centres`` give. ``error`` is the whole error of each cell, and ``outside`` the share of
        the points that are beyond the grid or at an absorbing wall. ``plot()`` draws the density.

    Raises
    ------
    TypeError
        If `attractor` is not a `PullbackAttractor`.
    ValueError
        If the observable has more than two values, or `limits` are not rising pairs.
    DivergenceError
        If a point becomes infinite or NaN, unless such points are omitted.

    Warns
    -----
    AccuracyWarning
        If the attractor has no `time`, and the search for one ends in doubt. If it has one: when
        the top exponent may be negative and yet the points have not collapsed, or when they form
        clusters that may yet merge.

    See Also
    --------
    rds.PullbackAttractor : The points themselves.
    rds.stationary_density : The density over time and over all noise paths.

    Examples
    --------
    The pitchfork with multiplicative noise keeps the sign of x, so half of a symmetric box ends on
    each side of 0. In cells of width 5, that is a density of 0.1.

    >>> import rds
    >>> phi = rds.models.MultiplicativePitchfork().discretize(0.01)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-3, 3), points=2000, time=30)
    >>> density = rds.sample_measure(attractor, phi.base.sample(0), "x", bins=2, limits=(-5, 5))
    >>> density.value.round(2)
    array([0.1, 0.1])
    """
    record, phi = noise_record(omega), check_pullback(attractor).cocycle
    total = attractor.points if points is None else checks.whole("points", points)
    chosen = usual_axes(phi.space) if observable is None else prepared(observable, phi.space)
    omit = wants_omission(diverged, attractor.time)
    call = call_of(attractor, omega) | {"observable": observable, "points": total}
    call |= {"diverged": diverged, "bins": bins, "limits": limits}
    with using(store, executor, "sample_measure", call, trust=trust_store) as place:
        time, _, doubts = settle(attractor, omega)
        first = min(total, fewer(_PILOT, phi.space.dim, _SMALLEST_PILOT))
        repeated = first if whole_error else 0
        with progress.Task("Sample measure", (total + repeated) * time):
            starts = attractor.initial.sample(phi.space, first, attractor.seed)
            starts, states = finite_pullback(phi, time, omega, starts, omit=omit)
            values, space = observe(chosen, phi.space, states, clock_for(chosen, phi, omega))
            grid, of_grid = binning(values, space, bins, limits, _BINS)
            pilot = _FirstPoints(phi, omega, time, chosen, grid, starts, states, grid.cells(values))
            size = _batch_size(pilot, total)
            rest = _Batches(attractor, omega, time, chosen, grid, first, total, size, omit)
            counts = np.bincount(pilot.cells, minlength=grid.size + 1)
            counts = np.append(counts, first - len(states)) if omit else counts
            # Even a trusted store must not add counts that belong to another first cloud.
            cloud = hashlib.sha256(states.tobytes() + counts.tobytes()).hexdigest()
            name = f"counts of {total} by {rest.size} after {cloud}"
            counts += rest.counts(name)
            time_error = pilot.time_error() if whole_error else pilot.not_measured()
            step_error = pilot.step_error() if whole_error else pilot.not_measured()
            if attractor.time is not None and np.ptp(pilot.cells):
                doubts = tuple(unsettled_doubts(phi, omega, attractor.initial, states, time))
        record |= of_grid | announce(doubts)
        if omit:
            record = with_count(record, int(counts[-1]), total)
            counts = np.append(counts[:-2], counts[-2:].sum())
        shares = counts / total
        stderr = np.sqrt(shares * (1 - shares) / total)
        parts = share_error(shares, total), time_error, step_error
        error = np.sqrt(np.nansum([part**2 for part in parts if part is not None], axis=0))
        record = provenance(phi, time=time, **record, **starts_record(attractor, total))
        found = grid.histogram(
            shares, stderr, record, error=error, time_error=time_error, step_error=step_error
        )
        return place.keep(found)


@attrs.frozen(eq=False)
class _Batches:
    """The points from the `first` after the pilot's to the `total`, in batches of that `size`."""

    attractor: PullbackAttractor
    omega: Sample
    time: float
    observable: Observable
    grid: Bins
    first: int
    total: int
    size: int
    #: Whether points may diverge. Their number then follows the other counts.
    omit: bool

    def counts(self, name: str) -> Indices:
        """Return the sum of `count` over the batches, which a store keeps under that `name`."""
        checkpoints = resources.current().checkpoints
        batches = len(range(self.first, self.total, self.size))
        # This is replaced as a whole, so that Ctrl-C never finds it half changed.
        tally = {"total": np.zeros((), dtype=np.int64), "done": np.zeros(batches, dtype=bool)}
        if checkpoints is not None:
            tally = dict(checkpoints.load(name) or tally)
        progress.report(tally["done"].sum() * self.size * self.time)
        try:
            with contextlib.closing(self._each(np.flatnonzero(~tally["done"]))) as outcomes:
                for batch, counts in outcomes:
                    done = tally["done"].copy()
                    done[batch] = True
                    tally = {"total": tally["total"] + counts, "done": done}
                    if checkpoints is not None:
                        checkpoints.offer(name, tally.copy, finished=False)
        finally:
            if checkpoints is not None and batches:
                checkpoints.save(name, tally)
        return tally["total"]

    def _each(self, batches: Indices) -> Generator[tuple[int, Indices], None, None]:
        """Yield each of the `batches` with its counts, in the order in which they are done."""
        if (executor := resources.current().executor) is None:
            for batch in batches.tolist():
                with resources.at(resources.PLAIN):
                    counts = self.count(batch)
                yield batch, counts
            return
        tasks = {batch: batch for batch in batches.tolist()}
        for outcome in dispatch.each_outcome(self.count, tasks, executor):
            progress.report(self.size * self.time)
            yield outcome

    def count(self, batch: int) -> Indices:
        """Return how many points of a batch arrive in each cell, and last outside them."""
        phi, first = self.attractor.cocycle, self.first + batch * self.size
        points = min(self.size, self.total - first)
        starts = sample_box(self.attractor.initial, phi.space, first, points, self.attractor.seed)
        if not self.omit:
            return self._counts(phi.pullback(self.time, self.omega, starts))
        states = phi.pullback(self.time, self.omega, starts, diverged="nan")
        lost = has_diverged(states)
        return np.append(self._counts(states[~lost]), lost.sum())

    def _counts(self, states: Array) -> Indices:
        if not len(states):
            return np.zeros(self.grid.size + 1, dtype=np.int64)
        phi = self.attractor.cocycle
        now = clock_for(self.observable, phi, self.omega)
        values = observe(self.observable, phi.space, states, now)[0]
        return np.bincount(self.grid.cells(values), minlength=self.grid.size + 1)


def _batch_size(pilot: "_FirstPoints", total: int) -> int:
    """Return how many points go in a batch: what memory allows, or fewer if those take long."""
    largest = max(_BATCH // pilot.phi.space.dim, 1)
    if resources.current().is_plain:
        return largest
    work = pieces.tasks_for_a_row(pilot.phi.start_run(pilot.omega, pilot.starts[:1]), pilot.time)
    points = max(total - len(pilot.starts), 1)
    batches = _EQUAL_BATCHES * math.ceil(points * work / _TASKS_IN_A_BATCH / _EQUAL_BATCHES)
    return min(max(math.ceil(points / batches), _SMALLEST_BATCH), largest)


@attrs.frozen(eq=False)
class _FirstPoints:
    """The first points of a histogram: their `starts`, and their `states` and `cells` at `time`."""

    phi: Cocycle
    omega: Sample
    time: float
    observable: Observable
    grid: Bins
    starts: Array
    states: Array
    cells: Indices

    def time_error(self) -> Array:
        """Return how much each cell's share changes at half the time."""
        half = nearest_time(self.time / 2, self.phi.dt)
        change = self._change(self.phi, half) if half < self.time else None
        return self.not_measured() if change is None else change

    def step_error(self) -> Array | None:
        """Return the bias of each cell's share, or None if there is no step."""
        if self.phi.step is None:
            return None
        # A few points cannot confirm a cell's change at half the step, and all of them cost twice
        # their first pullback. So no bias counts as large, and the first companion that runs holds.
        accepted = np.full(self.grid.size + 1, np.inf)
        # Under one noise path it is the strong error that counts, which is of first order at best.
        return np.abs(step_bias(self._compare, 1, accepted).value)

    def _compare(self, factor: float, share: float) -> Comparison | None:
        """Compare all the points, whatever the `share`, with those at `factor` times the step."""
        assert self.phi.step is not None
        try:
            other = self.phi.with_step(factor * self.phi.step)
        except (TypeError, ValueError):
            return None
        fits = other.dt is None or whole_steps(self.time, other.dt)
        change = self._change(other, self.time) if fits else None
        return None if change is None else Comparison(change, np.zeros_like(change), 1.0)

    def not_measured(self) -> Array:
        """Return a part of the error that is unknown in every cell."""
        return np.full(self.grid.size + 1, np.nan)

    def _change(self, phi: Cocycle, time: float) -> Array | None:
        """Return the change of the shares under another pullback, or None if that fails."""
        try:
            states = move.pull_back(phi, time, self.omega, self.starts)
        except (ArithmeticError, ValueError):
            return None
        now = clock_for(self.observable, phi, self.omega)
        with trial():
            with system_may_fail():
                values = observe(self.observable, phi.space, states, now)[0]
            return _change_of_counts(self.cells, self.grid.cells(values), self.grid) / len(states)
        return None


def _change_of_counts(before: Indices, after: Indices, grid: Bins) -> Array:
    """Return the change in the count of each cell, less what sampling alone would give."""
    moved, size = before != after, grid.size + 1
    left, came = (np.bincount(cells[moved], minlength=size) for cells in (before, after))
    squares, variances = (came - left) ** 2.0, (came + left).astype(float)
    # If nothing has changed, a cell's square has its variance for a mean, and exceeds that in a
    # third of the cells. So unless the histogram as a whole has changed, a cell must stand out.
    scatter = np.sqrt(2 * np.sum(variances * (variances - 1)))
    if np.sum(squares - variances) <= significant(scatter):
        return beyond_noise(np.sqrt(squares), significant(np.sqrt(variances)))
    from scipy import ndimage

    excess = squares - variances
    # Filaments move, so a cell's own change may be small by chance where its neighbours' is not.
    nearby, on_grid = np.zeros(size), slice(math.prod(grid.shape))
    nearby[on_grid] = ndimage.uniform_filter(excess[on_grid].reshape(grid.shape), size=3).ravel()
    return np.asarray(np.sqrt(np.maximum(excess, nearby).clip(min=0)))
