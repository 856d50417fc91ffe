"""Densities under the stationary measure."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, TypeAlias, Unpack, cast, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.sizes import LARGE
from rds.analysis.binning import Binning, Bins, binning
from rds.analysis.generator import statistics
from rds.analysis.observables import (
    RECORDED_AT_ONCE,
    Observable,
    Observables,
    OneOrSeveral,
    in_groups,
    observe_orbit,
    observe_run,
)
from rds.analysis.statistics.looks import Looking, OfSurvivors, added, longest_visit
from rds.diagnostics.mixing import not_mixed
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Estimator
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.population import weighted_means
from rds.estimation.sampling import Sums
from rds.estimation.series import Series, Stream
from rds.results.base import UNSEEN
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.time import nearest_time
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output, Span

#: A density counts the paths in so many groups, or in fewer if it has more than so many cells.
_GROUPS, _FEWER_GROUPS, _MANY_CELLS = 32, 4, 10_000
#: The measured peak of memory for each of many cells: its sums by group, batch and companion.
_FLOATS_FOR_A_CELL = 250
#: The cells along each axis of a density, by default.
_BINS = 100
#: The pilot run that places the cells takes this share of the time, or this one if that is at most
#: so many steps.
_PILOT_SHARE, _CHEAP_PILOT_SHARE, _CHEAP_STEPS = 1 / 16, 1 / 8, 1000

_Histograms: TypeAlias = Histogram | list[Histogram] | dict[str, Histogram]


@attrs.frozen(eq=False)
class _Densities(Looking[_Histograms]):
    """For groups of paths: each observable's density in its cells, and its chance outside them.

    The observables' own values follow, since they show best whether the paths have mixed.
    """

    bins: int | Sequence[int] | None
    limits: ArrayLike | None
    #: The cells of each observable, once they are placed, and any that are to be taken.
    grids: Sequence[Binning] = ()
    given: Sequence[Binning] = ()

    checks = (not_mixed,)
    sums_by_path = False

    def conditioned(self, inside: object) -> Estimator[_Histograms]:
        return _DensitiesOfSurvivors(self, inside)

    def batches(self, paths: int) -> int:
        return 8 if paths > 1 else 32

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[None]:
        return stream.skip(spans)

    def tuned(self, run: Run, time: float) -> Self:
        phi, pilot = cast("Cocycle", run.cocycle), run.fork()
        cheap = min(_CHEAP_PILOT_SHARE * time, _CHEAP_STEPS * (phi.dt or phi.step or math.inf))
        length = nearest_time(max(_PILOT_SHARE * time, cheap), phi.dt or phi.step)
        # Only the values are kept, so a large system needs no fewer looks to place the cells.
        most = max(RECORDED_AT_ONCE // (self.paths * min(phi.space.dim, LARGE)), 1)
        times = self.times(phi, Span(run.time, run.time + length))[:most]
        keep = functools.partial(_all_values, self.observables.each)
        seen = [
            move.move(pilot, [some], keep, "first values") for some in pieces.grouped(run, times)
        ]
        return self.around(
            np.concatenate([each.reshape(-1, each.shape[2]) for each in seen]), pilot
        )

    def cells_about(self, values: Array, space: Space) -> Binning:
        """Return the cells for the `values` of one observable, which are of a `space`."""
        return binning(values, space, self.bins, self.limits, _BINS)

    def on_cells(self, grids: Sequence[Binning]) -> Self:
        """Return the same with cells that it need not place."""
        return attrs.evolve(self, given=grids)

    def around(self, values: Array, run: Run) -> Self:
        """Place the cells around `values`, which has the observables on `run` side by side."""
        spaces = [observe_run(each, run, slice(1))[1] for each in self.observables.each]
        columns = np.hsplit(values, np.cumsum([space.dim for space in spaces])[:-1])
        grids = self.given or [*map(self.cells_about, columns, spaces)]
        size = _FLOATS_FOR_A_CELL * sum(grid.cells.size for grid in grids)
        checks.fits_in_memory(f"A density on {grids[0].cells.shape} cells", size, "Use fewer bins.")
        return attrs.evolve(self, grids=grids)

    def output(self, looks: Iterable[list[Array]], rows: range) -> Output:
        size = sum(grid.cells.size + 1 for grid in self.grids)
        groups = min(self.paths, _GROUPS if size <= _MANY_CELLS + 1 else _FEWER_GROUPS)
        group = np.arange(rows.start, rows.stop) % groups
        totals = [np.zeros((len(rows), grid.space.dim)) for grid, _ in self.grids]
        counts, count = np.zeros((groups, size)), 0
        for values in looks:
            totals, count = [*map(added, totals, values)], count + len(values[0])
            counts += self._counts(values, group, groups)
        return Output(
            {"values": np.hstack(totals), "looks": np.full((len(rows), 1), count)}, counts
        )

    def _counts(
        self, values: list[Array], group: Indices, groups: int, weights: Array | None = None
    ) -> Array:
        """Return how many `values` each group has in each cell, given each path's `group`."""
        found = []
        for (grid, _), own in zip(self.grids, values, strict=True):
            size, cells = grid.size + 1, grid.cells(own.reshape(-1, own.shape[-1]))
            places = cells.reshape(-1, len(group))
            places += size * group
            found.append(np.bincount(places.ravel(), weights, groups * size).reshape(groups, size))
        return np.hstack(found)

    def sums(self, output: Output, length: float) -> Sums:
        by_path, looks = output.rows["values"], output.rows["looks"]
        group = np.arange(self.paths) % len(output.counts)
        by_group = np.zeros((len(output.counts), by_path.shape[1]))
        np.add.at(by_group, group, by_path)
        sums = np.hstack([output.counts / self._volumes(), by_group]) / np.bincount(group)[:, None]
        return Sums(sums * (length / looks[0]), length, {"looks": looks.sum(axis=0)})

    def of_populations(self, values: list[Array], weights: Array) -> Array:
        if not self.grids:
            return np.zeros((len(weights), 0))
        count, size = weights.shape
        counts = self._counts(values, np.arange(weights.size) // size, count, weights.ravel())
        return np.hstack(
            [counts / size / self._volumes(), weighted_means(weights, np.hstack(values))]
        )

    def _volumes(self) -> Array:
        """Return what each share is divided by: a cell's size, or 1 for a chance."""
        found = []
        for grid, _ in self.grids:
            cells = math.prod(grid.shape)
            found += [
                np.full(cells, np.prod(grid.high - grid.low) / cells),
                np.ones(grid.size + 1 - cells),
            ]
        return np.concatenate(found)

    def _columns(self) -> Iterator[tuple[Bins, Indices]]:
        """Yield the cells of each observable, and its quantities."""
        first = 0
        for grid, _ in self.grids:
            yield grid, np.arange(first, first := first + grid.size + 1)

    def wanted(self, count: int) -> Indices:
        return np.concatenate([own[: math.prod(grid.shape)] for grid, own in self._columns()])

    def diagnosed(self, count: int) -> Indices:
        return np.arange(len(self._volumes()), count)

    def scales(self, found: Average) -> Array:
        scales = np.abs(found.value)
        for grid, own in self._columns():
            scales[own] = scales[own[: math.prod(grid.shape)]].max()
        return scales

    def amended(self, found: Average, series: Series[object]) -> Average:
        """Give each cell, even an empty one, at least the error that two more visits would make."""
        sampling_error, volumes = found.sampling_error.copy(), self._volumes()
        is_free = series.options.inside is None
        shortest = 1 / series.notes("looks").sum() if is_free else longest_visit(series)
        for grid, own in self._columns():
            shares, stderr = found.value[own] * volumes[own], found.stderr[own] * volumes[own]
            seen = (shares > 0) & (shares < 1) & (stderr > 0)
            usual = np.median(stderr[seen] ** 2 / shares[seen]) if seen.any() else 0
            visits = np.full(len(own), max(usual or longest_visit(series), shortest))
            if is_free:
                # A visit to an absorbing wall lasts for ever.
                visits[math.prod(grid.shape) : -1] = 1 / self.paths
            sampling_error[own] = np.hypot(sampling_error[own], UNSEEN * visits / volumes[own])
        return attrs.evolve(found, sampling_error=sampling_error)

    def conclude(self, found: Average, series: Series[object]) -> _Histograms:
        record, volumes, results = found.announced(), self._volumes(), []
        for (grid, own), (_, notes) in zip(self._columns(), self.grids, strict=True):
            # A correction that cancels a cell's only visit may leave it below zero.
            shares = np.maximum(found.value[own], 0) * volumes[own]
            histogram = grid.histogram(
                shares,
                found.stderr[own] * volumes[own],
                record | notes,
                error=found.error[own] * volumes[own],
                time_error=found.time_error[own] * volumes[own],
                step_error=None
                if found.step_error is None
                else found.step_error[own] * volumes[own],
            )
            results.append(histogram)
        return self.observables.arranged(results)


def _all_values(observables: Sequence[Observable], run: Run, times: Array) -> Array:
    """Move through `times`, and return the values side by side: (paths, times, values)."""
    found = [np.dstack(observe_orbit(observables, run, some)) for some in in_groups(run, times)]
    return np.concatenate(found).swapaxes(0, 1)


class _DensitiesOfSurvivors(OfSurvivors[_Histograms]):
    """The same for populations, whose states place the cells."""

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[None]:
        return (None for _ in stream.through(spans))

    def tuned(self, run: Run, time: float) -> Self:
        assert self.paths is not None
        pilot, inner = Stream(self, self.paths, "first values"), cast("_Densities", self.inner)
        pilot.run.state, end = run.state, nearest_time(_PILOT_SHARE * time, self.population.unit)
        if end > run.time:
            # The paths may all be at one start still.
            list(pilot.through([Span(run.time, end)]))
        values = np.hstack([observe_run(each, pilot.run)[0] for each in inner.observables.each])
        placed = type(self)(
            inner.around(values, pilot.run), self.inside, self.population, self.paths
        )
        return placed.with_interval(run, time)


@overload
def stationary_density(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Mapping[str, Observable],
    *,
    bins: int | Sequence[int] | None = None,
    limits: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> dict[str, Histogram]: ...


@overload
def stationary_density(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    bins: int | Sequence[int] | None = None,
    limits: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Histogram: ...


@with_options
def stationary_density(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: OneOrSeveral,
    *,
    bins: int | Sequence[int] | None = None,
    limits: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Histogram | list[Histogram] | dict[str, Histogram]:
    """Estimate the stationary density of one or two coordinates, or of a function of the state.

    This is a histogram over time and over independent noise paths: the share of the time that is
    spent in each cell of a regular grid, divided by the size of the cell.

    Parameters
    ----------
    observable : str, sequence of str or callable, or a dict of those
        The names of one or two coordinates, or a function of the state with one or two values. A
        function is written like a drift, and may take the time `t`. The entries of a dict are
        measured in one run, and each gets a density of its own.
    bins : int or pair of int, optional
        The number of cells along each axis of the histogram. By default 100, but values on a
        lattice, such as counts, get a cell for each site.
    limits : array_like, optional
        The ends of the grid: a (low, high) for each value of the observable. By default the first
        stretch of time sets them, to hold nearly all of its mass.

    Returns
    -------
    Histogram
        ``value`` holds the density, shape (bins,) or (bins, bins), on the cells that ``edges`` and
        ``centres`` give. ``error`` is the whole error of each cell, which even in an empty one is
        that of two visits. ``outside`` is the probability of being beyond the grid or at an
        absorbing wall. ``plot()`` draws the density.
    dict of Histogram
        For a dict of observables.

    Raises
    ------
    ValueError
        If the observable has more than two values, or `limits` are not rising pairs.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted, as when the paths have not mixed or a well was not visited.

    See Also
    --------
    rds.stationary_mean : The long-run mean of an observable.
    rds.sample_measure : The density of many states at one time, under one noise path.

    Notes
    -----
    With `inside`, the density is the quasi-stationary one: that of the paths which have not left so
    far.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the stationary density exp(−x²)/√π. Its means
    over the three cells here are 0.22, 0.52 and 0.22.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> density = rds.stationary_density(phi, 0, "x", bins=3, limits=(-1.5, 1.5), time=200)
    >>> density.value.round(1)
    array([0.2, 0.5, 0.2])
    """
    call = Call("stationary_density", phi, x0, Options(**options))
    observables = Observables.of(observable, phi.space, jointly=True)
    densities = _Densities(observables, bins, limits)
    solver = functools.partial(
        statistics.densities, call, observables, densities.cells_about, densities.on_cells
    )
    return call.estimate(densities, solver, observable=observable, bins=bins, limits=limits)
