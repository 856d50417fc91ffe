"""The accumulators of means and densities over the paths that have stayed in a region so far."""

import numpy as np

from rds._support.checks import Array
from rds.analysis.conditioning import Conditioned
from rds.analysis.observables import Observable, clock_for, observe
from rds.analysis.statistics.looks import Density, SharedGrid
from rds.estimation.paths import Paths
from rds.estimation.populations import POPULATIONS, Generation
from rds.estimation.sampling import Sums
from rds.theory.space import Space


class SurvivorMean(Conditioned):
    """The integral of E[f(Xₜ) | no exit yet] over t."""

    name = "mean"
    measure = "quasi-stationary"
    # Each generation is one look at the paths.
    fewest_generations = 256

    def __init__(self, observable: Observable, time: float, paths: Paths) -> None:
        super().__init__(time, paths)
        self._observable = observable

    @property
    def space(self) -> Space:
        """The space of the observable's values."""
        return self._observe(self.run.states[:1])[1]

    def integrals(self, generation: Generation) -> tuple[Array, Array]:
        values = self._observe(generation.states)[0]
        if (dim := values.shape[1]) != 1:
            raise ValueError(f"The observable has {dim} values. Average one at a time.")
        return self.of_survivors(generation, generation.mean(values))

    def _observe(self, states: Array) -> tuple[Array, Space]:
        phi = self.run.cocycle
        now = clock_for(self._observable, phi, self.run.omega) + self.run.time
        return observe(self._observable, phi.space, states, now)


class SurvivorDensity(SurvivorMean):
    """The share of the survivors in each cell, and last outside them.

    The observable's own integrals follow, since they show best whether the paths have mixed.
    """

    segments = Density.segments

    def __init__(self, observable: Observable, grid: SharedGrid, time: float, paths: Paths) -> None:
        super().__init__(observable, time, paths)
        self._grid, self._is_counting = grid, False

    @property
    def label(self) -> str:
        return "density" if self._is_counting else "settling"

    def settle(self, end: float) -> None:
        super().integrate(end)

    def integrate(self, end: float) -> Sums:
        if (grid := self._grid.cells) is None:
            # The paths may all be at one start, so the cells are placed by a look ahead.
            state, remembered = self.run.state, self.remembered()
            self.settle(end)
            grid = self._grid.around(*self._observe(self.run.states))
            self.run.state = state
            self.recall(remembered)
        if not self._is_counting:
            self.forget_corrections()
        self._is_counting, self.diagnosed = True, slice(grid.size + 1, -1)
        return super().integrate(end)

    def shares(self, averages: Array) -> tuple[Array, float]:
        """Return the shares among the `averages`, and about how many looks at paths gave them."""
        assert self._grid.cells is not None
        looks = self.run.pace.generations * len(self.run.state.states)
        # A correction that cancels a cell's only visit may leave rounding below zero.
        return np.maximum(averages[: self._grid.cells.size + 1], 0.0), looks

    def integrals(self, generation: Generation) -> tuple[Array, Array]:
        if not self._is_counting:
            return np.zeros((POPULATIONS, 0)), np.zeros((POPULATIONS, 0))
        grid, values = self._grid.cells, self._observe(generation.states)[0]
        assert grid is not None
        size = grid.size + 1
        cells = grid.cells(values).reshape(POPULATIONS, -1) + size * np.arange(POPULATIONS)[:, None]
        counts = np.bincount(cells.ravel(), generation.weights.ravel(), POPULATIONS * size)
        shares = counts.reshape(POPULATIONS, size) / generation.weights.shape[1]
        return self.of_survivors(generation, np.hstack([shares, generation.mean(values)]))
