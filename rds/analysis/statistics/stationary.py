"""Means and densities under the stationary measure, from time averages along many paths."""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from rds.analysis.accumulator import Accumulator, Sums
from rds.analysis.loop import average
from rds.analysis.observables import Bins, Observable, observe
from rds.analysis.paths import Paths
from rds.analysis.sampling import mean_and_error
from rds.checks import Array
from rds.results.estimates import Estimate
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.time import DefaultTime

#: How often a path is looked at, at most: if the cocycle has a step, and if each look is a call.
_LOOKS, _LOOKS_WITHOUT_STEP = 20_000, 2000
#: How many numbers are looked at in one go.
_LOOKED_AT_ONCE = 2**21
#: The error of a density comes from so many groups, which are of paths if there are enough.
_GROUPS, _ENOUGH_PATHS = 32, 8
_GOLDEN = (5**0.5 - 1) / 2


class _Mean(Accumulator):
    """The integral of an observable, from looks at the paths."""

    name = "mean"
    #: The space of the observable's values, once it has been looked at.
    space: Space

    def __init__(self, observable: Observable, paths: Paths) -> None:
        self.run = paths.phi.start_run(paths.omega, paths.starts)
        self._observable, self._unit = observable, paths.phi.dt or paths.phi.step
        self._looks, self._spacing = np.empty(0), 0.0

    def plan(self, start: float, length: float) -> None:
        unit = self._unit or 10.0 ** np.floor(np.log10(length / _LOOKS / 10))
        count = min(_LOOKS if self._unit else _LOOKS_WITHOUT_STEP, max(round(length / unit), 1))
        # Each look has its own place in its interval, so that no forcing can keep time with them.
        places = (np.arange(count) + np.arange(count) * _GOLDEN % 1) * (length / unit / count)
        self._looks = start + np.minimum((np.floor(places) + 1) * unit, length)
        self._spacing = length / count

    def integrate(self, end: float) -> Sums:
        run, space = self.run, self.run.cocycle.space
        due = np.searchsorted(self._looks, end + 1e-6 * self._spacing)
        looks, self._looks = self._looks[:due], self._looks[due:]
        at_once = max(_LOOKED_AT_ONCE // run.state.states.size, 1)
        sums = []
        for first in range(0, len(looks), at_once):
            orbit = run.record(looks[first : first + at_once])
            values, self.space = observe(self._observable, space, orbit.reshape(-1, space.dim))
            sums.append(self._keep(values.reshape(*orbit.shape[:2], -1)))
        return Sums(self._spacing * np.sum(sums, axis=0), self._spacing * len(looks))

    def _keep(self, values: Array) -> Array:
        """Return the sums over the looks of `values`, whose shape is (looks, paths, values)."""
        if self.space.dim != 1:
            raise ValueError(f"The observable has {self.space.dim} values. Average one at a time.")
        return np.asarray(values.sum(axis=0))


class _Density(_Mean):
    """Counts the values of an observable in cells too, for groups that are about independent."""

    def __init__(
        self,
        observable: Observable,
        bins: int | Sequence[int],
        limits: ArrayLike | None,
        paths: Paths,
    ) -> None:
        super().__init__(observable, paths)
        self._bins, self._limits = bins, limits
        self._calls = 0

    def _keep(self, values: Array) -> Array:
        flat, paths = values.reshape(-1, self.space.dim), values.shape[1]
        if not self._calls:
            self.grid = Bins.around(flat, self.space, self._bins, self._limits)
            self.counts = np.zeros((_GROUPS, self.grid.size + 1))
        by_path = paths >= _ENOUGH_PATHS and (values != values[:, :1]).any()
        groups = np.arange(paths) if by_path else np.full(paths, self._calls)
        cells = self.grid.cells(flat).reshape(values.shape[:2])
        np.add.at(self.counts, (np.broadcast_to(groups % _GROUPS, cells.shape), cells), 1)
        self._calls += 1
        return np.asarray(values.sum(axis=0))


def stationary_mean(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
) -> Estimate:
    """Estimate the stationary mean of a coordinate, or of a function of the state.

    The function is written like a drift, as in ``lambda x: x[0] ** 2``. The other arguments and
    the warnings are those of `lyapunov_spectrum`.
    """
    start = functools.partial(_Mean, observable)
    found = average(start, Paths.of(phi, x0, paths, seed), "Averaging", time, transient)
    name = f"mean of {cast('_Mean', found.accumulator).space.names[0]}"
    return Estimate(found.value[0], found.stderr[0], name, provenance=found.record)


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
) -> Histogram:
    """Estimate the stationary density of one or two coordinates, or of a function of the state.

    `limits` is a (low, high) for each value. By default the first stretch of time sets them, with
    a margin. The other arguments are those of `stationary_mean`.
    """
    start = functools.partial(_Density, observable, bins, limits)
    found = average(start, Paths.of(phi, x0, paths, seed), "Averaging", time, transient)
    density = cast("_Density", found.accumulator)
    counts = density.counts[density.counts.any(axis=1)]
    errors = mean_and_error(counts / counts.sum(axis=1, keepdims=True))[1]
    return density.grid.histogram(counts.sum(axis=0) / counts.sum(), errors, found.record)
