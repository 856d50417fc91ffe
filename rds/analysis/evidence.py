"""Evidence that a cloud has converged, in the step and in the time of the pullback."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rds import checks, progress
from rds.analysis.paths import mean_and_error
from rds.analysis.pullback import PullbackAttractor, noise_record
from rds.analysis.steps import at_steps
from rds.checks import Array
from rds.results.base import provenance
from rds.results.curves import Absorption, Distances
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.noise import Sample
from rds.theory.sets import box_about_zero, nearest_distances, semidistance
from rds.theory.space import Space
from rds.theory.time import check_times


def compare(cloud: Array, reference: Array, space: Space) -> tuple[float, float, float]:
    """Return the mean distance to the nearest point, its error, and the semi-distance."""
    mean, error = mean_and_error(nearest_distances(cloud, reference, space))
    return float(mean), float(error), semidistance(cloud, reference, space)


def distances(x: Array, x_name: str, rows: Iterable[Any], floors: Any, record: Any) -> Distances:
    """Return the result for `rows` and `floors` from `compare`."""
    value, stderr, largest = np.transpose(list(rows))
    floor, _, largest_floor = np.broadcast_to(floors, (len(x), 3)).T
    names = x_name, "mean distance"
    return Distances(x, value, stderr, *names, largest, floor, largest_floor, provenance=record)


def _points(
    attractor: PullbackAttractor, omega: Sample, phi: Cocycle, time: float, sample: int
) -> Array:
    """Pull back the `sample`-th independent set of starting points."""
    start = attractor.initial.sample(phi.space, attractor.points, (attractor.seed + sample) % 2**64)
    return phi.pullback(time, omega, start)


def step_convergence(
    attractor: PullbackAttractor, omega: Sample, steps: ArrayLike, *, reference: float | None = None
) -> Distances:
    """Measure the distance from the attractor at each of `steps` to that at a `reference` step.

    All are on the one path ω. The reference is half the smallest step by default, and starts
    from other points, so that the floor is what a perfect scheme would show.
    """
    record, phi, time = noise_record(omega), attractor.cocycle, attractor.time
    sizes, cocycles = at_steps(phi, steps, time)
    (fine,) = at_steps(phi, sizes[-1] / 2 if reference is None else reference, time)[1]
    with progress.Task("Attractors", (len(sizes) + 2) * attractor.points * time):
        target = _points(attractor, omega, fine, time, 1)
        *rows, floor = (
            compare(_points(attractor, omega, each, time, 0), target, phi.space)
            for each in (*cocycles, fine)
        )
    record = provenance(fine, time=time, points=attractor.points, **record)
    return distances(sizes, "step", rows, floor, record)


def absorption(
    phi: Cocycle,
    omega: Sample,
    radii: ArrayLike,
    times: ArrayLike,
    *,
    points: int = 1000,
    seed: int = 0,
) -> Absorption:
    """Pull back boxes of ever larger `radii` over ever longer `times`, and see how far they reach.

    If there is a random absorbing set, every box ends within the same ball, the larger ones later.
    """
    check_cocycle_type(phi)
    record, times = noise_record(omega), check_times(times, phi.dt)
    sizes = np.array(
        [checks.positive("A radius", r) for r in np.unique(checks.reals("radii", radii))]
    )
    if not sizes.size:
        raise ValueError("radii is empty. Give the half-width of at least one box.")
    starts = np.vstack(
        [box_about_zero(phi.space, r).sample(phi.space, points, seed) for r in sizes]
    )
    reach = []
    with progress.Task("Absorption", len(starts) * times.sum()), np.errstate(all="ignore"):
        for time in times.tolist():
            run = phi._run(phi.base.shift(-time, omega), starts, None).lenient()
            run.advance(time)
            norms = phi.space.distance(run.states, 0).reshape(len(sizes), -1).max(axis=1)
            reach.append(np.where(np.isnan(norms), np.inf, norms))
    record = provenance(phi, points=points, points_seed=seed, **record)
    return Absorption(sizes, times, np.transpose(reach), provenance=record)
