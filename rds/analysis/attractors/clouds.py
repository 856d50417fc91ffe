"""What a cloud shows: the sample measure, its motion, and whether its points meet."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.attractors.measure_errors import PilotCloud
from rds.analysis.attractors.pullback import (
    PullbackAttractor,
    check_pullback,
    settle,
    starts_record,
)
from rds.analysis.doubts import announce
from rds.analysis.loop import visit
from rds.analysis.observables import Bins, Observable, observe
from rds.analysis.paths import noise_record
from rds.analysis.sampling import mean_and_error
from rds.checks import Array
from rds.results.curves import Synchronization
from rds.results.grids import Histogram
from rds.results.sets import Film
from rds.theory.attractor import RandomAttractor, points_at
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.distances import diameter
from rds.theory.noise import Sample
from rds.theory.provenance import provenance
from rds.theory.sets import Box, sample_box
from rds.theory.space import as_states, usual_axes
from rds.theory.time import check_times

#: How many numbers a batch of points holds.
_BATCH = 2**20
#: How many points set the limits of a histogram, and show the errors of its time and step.
_PILOT = 2**14


def sample_measure(
    attractor: PullbackAttractor,
    omega: Sample,
    observable: Observable | None = None,
    *,
    points: int | None = None,
    bins: int | Sequence[int] = 400,
    limits: ArrayLike | None = None,
    whole_error: bool = True,
) -> Histogram:
    """Estimate the density of the sample measure μ_ω on a projection, in constant memory.

    Parameters
    ----------
    observable
        One or two coordinates by name, or a function of the state with one or two values.
    points
        How many points to pull back, if not the attractor's own number. They go in batches.
    limits
        A (low, high) for each value. By default the first points set them, with a margin and
        without their outliers.
    whole_error
        Whether to pull the first 16,384 points back again, for half the time and at twice the
        step. What changes beyond sampling noise is the result's `time_error` and `step_error`.

    Warns
    -----
    AccuracyWarning
        As the attractor does. Even if that has a `time`: if the top exponent may be negative and
        the points have not collapsed, or form clusters that are perhaps metastable.
    """
    record, phi = noise_record(omega), check_pullback(attractor).cocycle
    total = attractor.points if points is None else checks.whole("points", points)
    chosen = usual_axes(phi.space) if observable is None else observable
    time, _, doubts = settle(attractor, omega)
    batch = max(_BATCH // phi.space.dim, 1)

    def starts(first: int, count: int) -> Array:
        count = min(count, total - first)
        return sample_box(attractor.initial, phi.space, first, count, attractor.seed)

    repeated = min(total, _PILOT) if whole_error else 0
    with progress.Task("Sample measure", (total + repeated) * time):
        first_starts = starts(0, _PILOT)
        states = phi.pullback(time, omega, first_starts)
        values, space = observe(chosen, phi.space, states)
        grid = Bins.around(values, space, bins, limits)
        pilot = PilotCloud(phi, omega, time, chosen, grid, first_starts, states, grid.cells(values))
        counts = np.bincount(pilot.cells, minlength=grid.size + 1)
        for first in range(_PILOT, total, batch):
            values = observe(chosen, phi.space, phi.pullback(time, omega, starts(first, batch)))[0]
            counts += np.bincount(grid.cells(values), minlength=len(counts))
        time_error = pilot.time_error() if whole_error else pilot.not_measured()
        step_error = pilot.step_error() if whole_error else pilot.not_measured()
        record |= announce(doubts if attractor.time is None else pilot.doubts(attractor.initial))
    shares = counts / total
    stderr = np.sqrt(shares * (1 - shares) / total)
    parts = [part for part in (stderr, time_error, step_error) if part is not None]
    error = np.sqrt(np.nansum(np.square(parts), axis=0))
    record = provenance(phi, time=time, **record, **starts_record(attractor, total))
    return grid.histogram(
        shares, stderr, record, error=error, time_error=time_error, step_error=step_error
    )


def film(
    attractor: RandomAttractor,
    omega: Sample,
    times: ArrayLike,
    observable: Observable | None = None,
) -> Film:
    """Follow A(θₜω) = φ(t, ω, A(ω)) through `times`, at the cost of one forward run.

    `observable` picks the one or two values that are kept. Write the result with ``write``.
    """
    record, phi = noise_record(omega), attractor.cocycle
    times = check_times(times, phi.dt)
    chosen = usual_axes(phi.space) if observable is None else observable
    points = points_at(attractor, omega)
    if (space := observe(chosen, phi.space, points)[1]).dim > 2:
        raise ValueError(f"A film shows one or two values, not {space.dim}. Choose fewer.")
    what = f"A film of {len(times):,} frames of {len(points):,} points"
    # The frames are in single precision.
    floats = len(times) * len(points) * space.dim / 2 + 4 * points.size
    checks.fits_in_memory(what, floats, "Use fewer frames or points.")
    frames = np.empty((len(times), len(points), space.dim), dtype=np.float32)
    with visit(phi.start_run(omega, points), times, "Filming") as orbit:
        for frame, states in zip(frames, orbit, strict=True):
            frame[:] = observe(chosen, phi.space, states)[0]
    return Film(times, frames, space, provenance=provenance(phi, **record))


def synchronization(
    phi: Cocycle,
    omega: Sample,
    x0: ArrayLike | Box,
    times: ArrayLike,
    *,
    points: int = 1000,
    tolerance: float = 1e-6,
    seed: int = 0,
) -> Synchronization:
    """Follow the diameter of a set of points under one ω, and the distances between its pairs.

    `x0` is the points, or a `Box` to draw `points` of them from. Pairs within `tolerance` count
    as together: their share tends to 1/k if the points collapse onto k equal clusters.
    """
    check_cocycle_type(phi)
    record, times, space = noise_record(omega), check_times(times, phi.dt), phi.space
    x = x0.sample(space, points, seed) if isinstance(x0, Box) else as_states(space, x0, "x0")[0]
    if len(x) < 2:
        raise ValueError("Synchronisation needs at least two points. Give more, or a Box.")
    checks.fits_in_memory(f"{len(x):,} points", 7 * (x.size + len(x)), "Use fewer.")
    tolerance, rows = checks.positive("tolerance", tolerance), []
    # Disjoint random pairs are independent, which gives the mean its error.
    pairs = np.random.default_rng(seed).permutation(len(x))[: len(x) // 2 * 2].reshape(2, -1)
    with visit(phi.start_run(omega, x), times, "Synchronisation") as orbit:
        for states in orbit:
            gaps = space.distance(*states[pairs])
            rows.append(
                (*mean_and_error(gaps), diameter(states, space), np.mean(gaps <= tolerance))
            )
    value, stderr, largest, together = np.array(rows).T
    record = provenance(phi, points=len(x), tolerance=tolerance, **record)
    return Synchronization(
        times, value, stderr, "time", "mean distance", largest, together, provenance=record
    )
