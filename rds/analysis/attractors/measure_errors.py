"""What the finite time and the step do to a histogram of the sample measure."""

import math

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.analysis.attractors.clusters import collapsed_radius, find_clusters
from rds.analysis.attractors.contraction import measure_contraction, sign_in_doubt
from rds.analysis.attractors.separation import cluster_doubts
from rds.analysis.attractors.settling import not_collapsed
from rds.analysis.attractors.surroundings import finite_pullback
from rds.analysis.observables import Bins, Observable, clock_for, observe
from rds.estimation.doubts import Doubt
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample
from rds.theory.sets import Box
from rds.theory.time import nearest_time, whole_steps

#: A difference is real if it is so many of its own standard errors.
_SIGNIFICANT = 3
#: Twice the step is tried first, and half of it if that diverges or does not divide the time.
_STEP_FACTORS = (2, 0.5)
#: For a histogram, clusters may be so many times wider than points that count as one.
_VISIBLE = 1000


@attrs.frozen(eq=False)
class PilotCloud:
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
        """Return the bias of each cell's share, taken as of first order. None without a step."""
        if self.phi.step is None:
            return None
        for factor in _STEP_FACTORS:
            try:
                other = self.phi.with_step(factor * self.phi.step)
            except (TypeError, ValueError):
                continue
            fits = other.dt is None or whole_steps(self.time, other.dt)
            if fits and (change := self._change(other, self.time)) is not None:
                return change / abs(factor - 1)
        return self.not_measured()

    def not_measured(self) -> Array:
        """Return a part of the error that is unknown in every cell."""
        return np.full(self.grid.size + 1, np.nan)

    def doubts(self, box: Box) -> list[Doubt]:
        """Return what speaks against `time`, although half of it may give the same histogram."""
        phi, omega, states = self.phi, self.omega, self.states
        radius = collapsed_radius(box, phi.space)
        if (self.cells == self.cells[0]).all():
            return []
        if find_clusters(states, phi.space, _VISIBLE * radius) is not None:
            return cluster_doubts(phi, omega, states, _VISIBLE * radius, self.time)
        contraction = measure_contraction(phi, omega, states, radius, self.time)
        if contraction is None or not contraction.perhaps_negative:
            return []
        if contraction.negative:
            return [not_collapsed(self.time, contraction)]
        return [sign_in_doubt(contraction)]

    def _change(self, phi: Cocycle, time: float) -> Array | None:
        """Return the change of the shares under another pullback, or None if that fails."""
        try:
            states = finite_pullback(phi, time, self.omega, self.starts)
            if len(states) < len(self.starts):
                return None
            now = clock_for(self.observable, phi, self.omega)
            cells = self.grid.cells(observe(self.observable, phi.space, states, now)[0])
        except (ArithmeticError, ValueError):
            # The points may have left the states on which the observable is defined.
            return None
        return _beyond_noise(self.cells, cells, self.grid) / len(cells)


def _beyond_noise(before: Indices, after: Indices, grid: Bins) -> Array:
    """Return the change in the count of each cell, less what sampling alone would give."""
    moved, size = before != after, grid.size + 1
    left, came = (np.bincount(cells[moved], minlength=size) for cells in (before, after))
    squares, variances = (came - left) ** 2.0, (came + left).astype(float)
    # If nothing has changed, a cell's square has its variance for a mean, and exceeds that in a
    # third of the cells. So unless the histogram as a whole has changed, a cell must stand out.
    scatter = np.sqrt(2 * np.sum(variances * (variances - 1)))
    if np.sum(squares - variances) <= _SIGNIFICANT * scatter:
        return np.asarray(np.sqrt(np.maximum(squares - _SIGNIFICANT**2 * variances, 0)))
    excess = squares - variances
    # Filaments move, so a cell's own change may be small by chance where its neighbours' is not.
    nearby, on_grid = np.zeros(size), slice(math.prod(grid.shape))
    nearby[on_grid] = _local_mean(excess[on_grid].reshape(grid.shape)).ravel()
    return np.asarray(np.sqrt(np.maximum(excess, nearby).clip(min=0)))


def _local_mean(values: Array) -> Array:
    """Return the mean over each cell and those next to it."""
    from scipy import ndimage

    return np.asarray(ndimage.uniform_filter(values, size=3))
