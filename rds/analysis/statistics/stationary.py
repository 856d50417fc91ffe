"""Means and densities under the stationary measure, from time averages along many paths."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds import progress
from rds.analysis.observables import Bins, Observable, observe
from rds.analysis.paths import diagnose, launch, mean_and_error, rate_and_error, spans
from rds.checks import Array
from rds.results.estimates import Estimate
from rds.results.grids import Histogram
from rds.theory.cocycle import Cocycle
from rds.theory.provenance import provenance
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.time import About

#: How often a path is looked at, at most, and in how many stretches.
_LOOKS, _STRETCHES = 20_000, 32
_GOLDEN = (5**0.5 - 1) / 2


class _Survey:
    """Paths after their transient, looked at in stretches of time."""

    def __init__(
        self, phi: Cocycle, x0: Any, time: float, paths: int, seed: int, transient: float | None
    ) -> None:
        omega, starts = launch(phi, x0, paths, seed)
        time, transient = spans(phi, time, transient)
        self.run, self.paths = phi._run(omega, starts, None), len(omega)
        self.task = progress.Task("Averaging", len(omega) * (transient + time))
        self.record = provenance(
            phi, time=time, transient=transient, paths=len(omega), seed=int(seed)
        )
        # Each look lies at its own place in its interval, so that no forcing can
        # keep time with them.
        unit = phi.dt or phi.step or 10.0 ** np.floor(np.log10(time / _LOOKS / 10))
        looks = min(_LOOKS if phi.dt or phi.step else 2000, max(round(time / unit), 1))
        places = (np.arange(looks) + np.arange(looks) * _GOLDEN % 1) * (time / unit / looks)
        self._times = transient + (np.floor(places) + 1) * unit

    def __call__(self, observable: Observable) -> Iterator[tuple[Array, Space]]:
        """Yield the values of each stretch, shape (looks, paths, values), and their space."""
        space = self.run.cocycle.space
        pieces = max(_STRETCHES, len(self._times) * self.paths * space.dim // 2**21)
        for times in np.array_split(self._times, min(pieces, len(self._times))):
            values, named = observe(
                observable, space, self.run.record(times).reshape(-1, space.dim)
            )
            yield values.reshape(len(times), self.paths, -1), named


def stationary_mean(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    time: float = About(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
) -> Estimate:
    """Estimate the stationary mean of a coordinate, or of a function of the state.

    The function is written like a drift, as in ``lambda x: x[0] ** 2``. The other arguments and
    the warnings are those of `lyapunov_spectrum`.
    """
    survey, sums, counts = _Survey(phi, x0, time, paths, seed, transient), [], []
    with survey.task:
        for values, space in survey(observable):
            if space.dim != 1:
                raise ValueError(f"The observable has {space.dim} values. Average one at a time.")
            sums.append(values.sum(axis=0))
            counts.append(len(values))
    totals, looks = np.cumsum(sums, axis=0), np.cumsum(counts, dtype=float)
    value, stderr = rate_and_error(totals, looks, survey.run.states)
    diagnose(totals, looks, stderr, "mean")
    return Estimate(value[0], stderr[0], f"mean of {space.names[0]}", provenance=survey.record)


def stationary_density(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    bins: int | Sequence[int] = 100,
    limits: ArrayLike | None = None,
    time: float = About(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
) -> Histogram:
    """Estimate the stationary density of one or two coordinates, or of a function of the state.

    `limits` is a (low, high) for each value. By default the first stretch of time sets them, with
    a margin. The other arguments are those of `stationary_mean`.
    """
    survey, grid, sums, looks = _Survey(phi, x0, time, paths, seed, transient), None, [], []
    with survey.task:
        for stretch, (values, space) in enumerate(survey(observable)):
            flat = values.reshape(-1, space.dim)
            if grid is None:
                grid = Bins.around(flat, space, bins, limits)
                counts = np.zeros((_STRETCHES, grid.size + 1))
            # The error comes from groups of paths, or of times if the paths are few or all alike.
            sums.append(values.sum(axis=0))
            looks.append(len(values))
            by_path = survey.paths >= 8 and (values != values[:, :1]).any()
            groups = np.arange(survey.paths) if by_path else np.full(survey.paths, stretch)
            cells = grid.cells(flat).reshape(values.shape[:2])
            np.add.at(counts, (np.broadcast_to(groups % _STRETCHES, cells.shape), cells), 1)
    assert grid is not None
    totals, counts = np.cumsum(sums, axis=0), counts[counts.any(axis=1)]
    ends = np.cumsum(looks, dtype=float)
    diagnose(totals, ends, rate_and_error(totals, ends, survey.run.states)[1], "mean")
    errors = mean_and_error(counts / counts.sum(axis=1, keepdims=True))[1]
    return grid.histogram(counts.sum(axis=0) / counts.sum(), errors, survey.record)
