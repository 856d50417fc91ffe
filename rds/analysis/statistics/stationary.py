"""Means and densities under the stationary measure, from time averages along many paths."""

import functools
from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import checks
from rds.analysis.accumulator import Accumulator, Sums
from rds.analysis.accuracy import average_of_system, check_system
from rds.analysis.loop import Settings, average
from rds.analysis.observables import Bins, Observable, observe
from rds.analysis.paths import Paths
from rds.checks import Array
from rds.results.estimates import Estimate
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.time import DefaultTime, elapsed

#: How often a path is looked at, at most: if the cocycle has a step, and if each look is a call.
_LOOKS, _LOOKS_WITHOUT_STEP = 20_000, 2000
#: A part of the transient gets this share of as many looks.
_TRANSIENT_LOOKS = 1 / 40
#: How many numbers are looked at in one go.
_LOOKED_AT_ONCE = 2**21
#: A density counts the paths in so many groups, or in fewer if it has more than so many cells.
_GROUPS, _FEWER_GROUPS, _MANY_CELLS = 32, 4, 10_000
#: The measured peak of memory for each of many cells: its sums by group, segment and companion.
_FLOATS_FOR_A_CELL = 250
_GOLDEN = (5**0.5 - 1) / 2


class _Mean(Accumulator):
    """The integral of an observable, from looks at the paths."""

    name = "mean"
    #: The space of the observable's values, once it has been looked at.
    space: Space

    def __init__(self, observable: Observable, paths: Paths) -> None:
        self.run = paths.phi.start_run(paths.omega, paths.starts)
        self._observable, self._unit = observable, paths.phi.dt or paths.phi.step
        self._most_looks = _LOOKS if self._unit else _LOOKS_WITHOUT_STEP
        self._looks, self._spacing = np.empty(0), 0.0

    def settle(self, end: float) -> Sums | None:
        run, before = self.run, self.run.state
        length = elapsed(run.time, end, run.cocycle.dt)
        self._place_looks(run.time, length, int(_TRANSIENT_LOOKS * self._most_looks))
        try:
            sums = self.integrate(end)
        except ValueError:
            # An observable need not be defined where the paths start.
            run.state, sums = before, None
        run.advance(end)
        return sums

    def plan(self, start: float, length: float) -> None:
        self._place_looks(start, length, self._most_looks)

    def integrate(self, end: float) -> Sums:
        run, space = self.run, self.run.cocycle.space
        due = np.searchsorted(self._looks, end + 1e-6 * self._spacing)
        looks, self._looks = self._looks[:due], self._looks[due:]
        at_once = max(_LOOKED_AT_ONCE // run.state.states.size, 1)
        total = np.zeros((len(run.state.states), 1))
        for first in range(0, len(looks), at_once):
            orbit = run.record(looks[first : first + at_once])
            values, self.space = observe(self._observable, space, orbit.reshape(-1, space.dim))
            sums = self._sums(values.reshape(*orbit.shape[:2], -1))
            total = total + sums if first else sums
        return Sums(self._spacing * total, self._spacing * len(looks))

    def _place_looks(self, start: float, length: float, most: int) -> None:
        unit = self._unit or 10.0 ** np.floor(np.log10(length / _LOOKS / 10))
        count = min(most, max(round(length / unit), 1))
        # Each look has its own place in its interval, so that no forcing can keep time with them.
        places = (np.arange(count) + np.arange(count) * _GOLDEN % 1) * (length / unit / count)
        self._looks = start + np.minimum((np.floor(places) + 1) * unit, length)
        self._spacing = length / count

    def _sums(self, values: Array) -> Array:
        """Return the sums over the looks of `values`, whose shape is (looks, paths, values)."""
        if self.space.dim != 1:
            raise ValueError(f"The observable has {self.space.dim} values. Average one at a time.")
        return np.asarray(values.sum(axis=0))


@attrs.define
class _SharedGrid:
    """The cells of a density. The first values that any run sees place them for all."""

    bins: int | Sequence[int]
    limits: ArrayLike | None
    cells: Bins | None = None

    def around(self, values: Array, space: Space) -> Bins:
        if self.cells is None:
            self.cells = Bins.around(values, space, self.bins, self.limits)
            size = _FLOATS_FOR_A_CELL * self.cells.size
            checks.fits_in_memory(f"A density on {self.cells.shape} cells", size, "Use fewer bins.")
        return self.cells


class _Density(_Mean):
    """The time that groups of paths spend in each cell, and last outside them.

    The observable's own integrals follow, since they show best whether the paths have mixed.
    """

    segments = 8
    unbounded = False
    sums_by_path = False

    def __init__(self, observable: Observable, grid: _SharedGrid, paths: Paths) -> None:
        super().__init__(observable, paths)
        self._grid = grid
        #: The looks in each cell, over all paths and times.
        self.counts: Array | float = 0.0
        if len(paths) == 1:
            self.segments = _Mean.segments

    def settle(self, end: float) -> None:
        self.run.advance(end)

    def _sums(self, values: Array) -> Array:
        looks, paths, dim = values.shape
        grid = self._grid.around(values.reshape(-1, dim), self.space)
        size, self.diagnosed = grid.size + 1, slice(grid.size + 1, None)
        groups = min(paths, _GROUPS if grid.size <= _MANY_CELLS else _FEWER_GROUPS)
        group = np.arange(paths) % groups
        cells = grid.cells(values.reshape(-1, dim)).reshape(looks, paths) + size * group
        sums = np.zeros((groups, size + dim))
        sums[:, :size] = np.bincount(cells.ravel(), minlength=groups * size).reshape(groups, size)
        np.add.at(sums[:, size:], group, values.sum(axis=0))
        self.counts = self.counts + sums[:, :size].sum(axis=0)
        return sums / np.bincount(group)[:, None]


def stationary_mean(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
) -> Estimate:
    """Estimate the stationary mean of a coordinate, or of a function of the state.

    It is the average over time and over independent paths. The arguments that are not described
    here, and the warnings, are those of `lyapunov_spectrum`.

    Parameters
    ----------
    phi
        A cocycle; or a model, for which the scheme, the step and the times are then chosen to
        bring the whole error under `tolerance`.
    observable
        The name of a coordinate, or a function that is written like a drift, as in
        ``lambda x: x[0] ** 2``.

    Returns
    -------
    Estimate
        The mean, with its whole ``error``.

    Examples
    --------
    >>> import rds
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> variance = rds.stationary_mean(model, 0, lambda x: x[0] ** 2, tolerance=0.005)
    >>> abs(variance.value - 0.5) < 2 * variance.error < 0.01
    True
    """
    check_system(phi, tolerance)
    settings = Settings(
        time=time, transient=transient, whole_error=whole_error, tolerance=tolerance
    )
    start = functools.partial(_Mean, observable)
    found = average_of_system(start, phi, x0, paths, seed, settings, "Averaging")
    name = f"mean of {cast('_Mean', found.accumulator).space.names[0]}"
    value, stderr = found.value[0], found.stderr[0]
    return Estimate(value, stderr, name, **found.errors_of_one(), provenance=found.conclude())


def stationary_density(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    bins: int | Sequence[int] = 100,
    limits: ArrayLike | None = None,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    whole_error: bool = True,
) -> Histogram:
    """Estimate the stationary density of one or two coordinates, or of a function of the state.

    `limits` is a (low, high) for each value. By default the first stretch of time sets them, to
    hold nearly all of its mass. The other arguments are those of `stationary_mean`. Each cell has
    its whole ``error``, which even in an empty one is that of a single visit.
    """
    grid = _SharedGrid(bins, limits)
    start = functools.partial(_Density, observable, grid)
    settings = Settings(time=time, transient=transient, whole_error=whole_error)
    found = average(start, Paths.of(phi, x0, paths, seed), settings, "Averaging")
    counts = np.asarray(cast("_Density", found.accumulator).counts)
    cells, shares = slice(len(counts)), counts / counts.sum()
    errors = found.error_fields(cells)
    if whole_error:
        errors["error"] = np.hypot(errors["error"], _one_visit(shares, found.stderr[cells], counts))
    assert grid.cells is not None
    return grid.cells.histogram(shares, found.stderr[cells], found.conclude(), **errors)


def _one_visit(shares: Array, stderr: Array, counts: Array) -> float:
    """Return the share of the time that one visit to a cell makes, as the cells' errors show it."""
    visited = (shares > 0) & (shares < 1) & (stderr > 0)
    typical = np.median(stderr[visited] ** 2 / shares[visited]) if visited.any() else 0
    return max(float(typical), 1 / counts.sum())
