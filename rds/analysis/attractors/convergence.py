"""Evidence that clouds converge: in the step, in time, onto an invariant set and together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.analysis.attractors.pullback import (
    PullbackAttractor,
    check_pullback,
    pullback_time,
    starting_points,
)
from rds.analysis.observables import in_groups
from rds.analysis.statistics.steps import at_steps
from rds.estimation.paths import noise_record
from rds.estimation.sampling import mean_and_error
from rds.results.curves import Absorption, Distances, Synchronization
from rds.theory.attractor import RandomAttractor, cocycle_of, points_at
from rds.theory.cocycle import Cocycle, check_cocycle_type, for_measuring
from rds.theory.distances import semidistance
from rds.theory.noise import Sample, reference_step
from rds.theory.numerics.neighbours import greatest_distance, nearest_distances
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box, box_about_zero
from rds.theory.space import Space, as_states
from rds.theory.time import check_times, divide
from rds.work.families.analyses import for_each_member

#: A set with fewer points than this is taken as exact, with no sampling floor.
_FEWEST_FOR_A_FLOOR = 20


class _Gap(NamedTuple):
    """The mean distance to the nearest point of a reference, its error, and the semi-distance."""

    mean: float
    stderr: float
    semidistance: float


def _compare(cloud: Array, reference: Array, space: Space) -> _Gap:
    mean, error = mean_and_error(nearest_distances(cloud, reference, space))
    return _Gap(float(mean), float(error), semidistance(cloud, reference, space))


def _check_memory(points: int, space: Space) -> None:
    floats = points * (7 * space.dim + 2)
    checks.fits_in_memory(f"Comparing clouds of {points:,} points", floats, "Use fewer.")


def _distances(
    x: Array, x_name: str, gaps: Sequence[_Gap], floors: Sequence[_Gap], record: Record
) -> Distances:
    """Return the result, given one floor for each gap or one for all."""
    value, stderr, largest = np.transpose(gaps)
    floor, _, largest_floor = np.broadcast_to(floors, np.shape(gaps)).T
    names = x_name, "mean distance"
    return Distances(x, value, stderr, *names, largest, floor, largest_floor, provenance=record)


@for_each_member
def step_convergence(
    attractor: PullbackAttractor, omega: Sample, steps: ArrayLike, *, reference: float | None = None
) -> Distances:
    """Measure how an attractor's cloud converges as the step of the scheme shrinks.

    The points are pulled back at each of `steps`, all under one noise path. Each cloud is compared
    with a reference, which is computed at a finer step from other starting points.

    Two finite samples of one set differ by the spacing of their points, so even a perfect scheme
    would show a distance. That is the *floor*: the distance between two samples of the reference. A
    step is small enough if its distances are down to their floors.

    Parameters
    ----------
    attractor : PullbackAttractor
        The attractor, which supplies the system, the box of starting points and the pullback time.
    omega : sample
        One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
    steps : array_like
        The step sizes to try. The pullback time must be a whole number of each.
    reference : float, optional
        The step of the reference. By default half the smallest of `steps`.

    Returns
    -------
    Distances
        ``x`` holds the steps, from the largest down. For each, ``value`` is the mean distance from
        a point of the cloud to the nearest point of the reference, and ``semidistance`` the largest
        such distance. ``floor`` and ``semidistance_floor`` are their floors.

    Raises
    ------
    TypeError
        If `attractor` is not a `PullbackAttractor`.
    ValueError
        If the pullback time is not a whole number of each step.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the attractor has no `time`, and the search for one ends in doubt.

    See Also
    --------
    rds.pullback_convergence : The same test for the pullback time.
    rds.strong_error : The error of single paths against the step.

    Examples
    --------
    The attractor of the Ornstein–Uhlenbeck process is a single point, so the floor is next to zero,
    and the distance is the scheme's error in that point. For Euler's scheme it about halves with
    the step.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.1, "euler")
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-1, 1), points=100, time=20)
    >>> found = rds.step_convergence(attractor, phi.base.sample(0), steps=[0.2, 0.1, 0.05])
    >>> found.value.round(3)
    array([0.029, 0.013, 0.006])
    >>> bool(found.floor.max() < 1e-8)
    True
    """
    record, phi = noise_record(omega), check_pullback(attractor).cocycle
    _check_memory(attractor.points, phi.space)
    time, doubts = pullback_time(attractor, omega)
    sizes, cocycles = at_steps(phi, steps, time)
    finest = reference_step(phi.base, sizes[-1], 2) if reference is None else reference
    finest = checks.positive("reference", finest)
    (fine,) = at_steps(phi, finest, time)[1]
    with progress.Task("Attractors", (len(sizes) + 2) * attractor.points * time):
        target = fine.pullback(time, omega, starting_points(attractor, sample=1))
        *rows, floor = (
            _compare(each.pullback(time, omega, starting_points(attractor)), target, phi.space)
            for each in (*cocycles, fine)
        )
    record = provenance(fine, time=time, points=attractor.points, **record, **doubts)
    return _distances(sizes, "step", rows, [floor], record)


@for_each_member
def pullback_convergence(
    attractor: PullbackAttractor, omega: Sample, times: ArrayLike | None = None
) -> Distances:
    """Measure how an attractor's cloud converges as the pullback time grows.

    The points are pulled back for each of `times`, under one noise path. Each cloud is compared
    with a reference, which is pulled back for twice the longest time from other starting points.

    Two finite samples of one set differ by the spacing of their points, so the distances need not
    fall to zero. They fall to a *floor*: the distance between two samples of the reference. A time
    is long enough if the distances have come down to their floors by then.

    Parameters
    ----------
    attractor : PullbackAttractor
        The attractor, which supplies the system, the box of starting points and the pullback time.
    omega : sample
        One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
    times : array_like, optional
        The pullback times to try, in rising order and in whole steps. By default eight evenly
        spaced times, up to the attractor's own.

    Returns
    -------
    Distances
        ``x`` holds the times. For each, ``value`` is the mean distance from a point of the cloud to
        the nearest point of the reference, and ``semidistance`` the largest such distance.
        ``floor`` and ``semidistance_floor`` are their floors. The mean is the sharper test, since a
        few outliers set the largest.

    Raises
    ------
    TypeError
        If `attractor` is not a `PullbackAttractor`.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If neither `times` nor the attractor gives a time, and the search for one ends in doubt.

    See Also
    --------
    rds.step_convergence : The same test for the step of the scheme.
    rds.invariance_defect : Check that the dynamics carry an attractor onto itself.
    rds.semidistance : The largest distance from one set to another.

    Examples
    --------
    The Ornstein–Uhlenbeck process contracts at the rate 1, onto a single point. So a wide box comes
    closer to that by a factor of e in each unit of time.

    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-100, 100), points=100)
    >>> found = rds.pullback_convergence(attractor, phi.base.sample(0), times=[8, 9, 10])
    >>> np.diff(np.log(found.value)).round(1)
    array([-1., -1.])
    """
    record, phi = noise_record(omega), check_pullback(attractor).cocycle
    _check_memory(attractor.points, phi.space)
    if times is None:
        own, doubts = pullback_time(attractor, omega)
        times, record = divide(own, phi.dt, 8), record | doubts
    times = check_times(times, phi.dt)
    longer = 2 * float(times[-1])
    with progress.Task("Pullbacks", attractor.points * (times.sum() + 2 * longer)):
        target = phi.pullback(longer, omega, starting_points(attractor, sample=1))
        *rows, floor = (
            _compare(phi.pullback(time, omega, starting_points(attractor)), target, phi.space)
            for time in (*times.tolist(), longer)
        )
    record = provenance(phi, time=longer, points=attractor.points, **record)
    return _distances(times, "time", rows, [floor], record)


@for_each_member
def invariance_defect(attractor: RandomAttractor, omega: Sample, times: ArrayLike) -> Distances:
    r"""Measure how far an attractor is from being invariant.

    The dynamics carry a true attractor onto the attractor of the shifted noise:

    .. math:: \varphi(t, \omega, A(\omega)) = A(\theta_t \omega).

    This computes the two sides separately at each of `times`, and measures the distance from the
    left one to the right one. Finite samples of one set differ by the spacing of their points, so
    compare each distance with its *floor*, which sampling alone would give.

    Parameters
    ----------
    attractor : RandomAttractor
        Any attractor: a `PullbackAttractor`, a `BoxAttractor`, or one of your own.
    omega : sample
        One noise path ω, such as ``attractor.cocycle.base.sample(seed)``.
    times : array_like
        The times t, in rising order and in whole steps. The attractor is computed again for each.

    Returns
    -------
    Distances
        ``x`` holds the times. For each, ``value`` is the mean distance from a moved point to the
        nearest point of A(θₜω), and ``semidistance`` the largest such distance. ``floor`` and
        ``semidistance_floor`` are the same two between two halves of A(θₜω), or zero if that has
        under twenty points.

    Raises
    ------
    DivergenceError
        If a state becomes infinite or NaN.

    See Also
    --------
    rds.pullback_convergence : Check that the pullback time is long enough.
    rds.testing.check_attractor : Invariance and attraction as a test that passes or fails.

    Examples
    --------
    The Ornstein–Uhlenbeck process contracts at the rate 1. After a pullback time of 1 the cloud is
    far from invariant, and after 30 it is invariant almost to rounding.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> omega = phi.base.sample(0)
    >>> for time in (1, 30):
    ...     attractor = rds.PullbackAttractor(phi, rds.Box(9, 10), points=100, time=time)
    ...     print(rds.invariance_defect(attractor, omega, times=[2]).value[0] < 1e-9)
    False
    True
    """
    phi, record = cocycle_of(attractor), noise_record(omega)
    rows, floors = [], []
    times = check_times(times, phi.dt)
    with progress.Task("Invariance", len(times), manual=True) as task:
        run = phi.start_run(omega, points_at(attractor, omega))
        _check_memory(len(run.state.states), phi.space)
        for time in times.tolist():
            run.advance(time)
            later = points_at(attractor, phi.base.shift(time, omega))
            rows.append(_compare(run.states, later, phi.space))
            if len(later) >= _FEWEST_FOR_A_FLOOR:
                floors.append(_compare(later[::2], later[1::2], phi.space))
            else:
                floors.append(_Gap(0, 0, 0))
            task.add(1)
    return _distances(times, "time", rows, floors, provenance(phi, **record))


@for_each_member
def absorption(
    phi: Cocycle,
    omega: Sample,
    radii: ArrayLike,
    times: ArrayLike,
    *,
    points: int = 1000,
    seed: int = 0,
) -> Absorption:
    """Look for a random absorbing set, by pulling back ever larger boxes for ever longer times.

    For each radius and each time t, points are drawn from a box of that radius about zero, and
    moved from time −t to 0 under one noise path. Their *reach* is the largest distance from zero at
    which one of them ends.

    If there is a random absorbing set, every box ends within the same ball, the larger ones after a
    longer time. That is the usual first step in showing that an attractor exists. The result is
    evidence from finitely many points, not a proof.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    omega : sample
        One noise path ω, such as ``phi.base.sample(seed)``.
    radii : array_like
        The half-widths of the boxes. Each box goes all the way round any angle, and stays within
        any walls.
    times : array_like
        The pullback times, in rising order and in whole steps.
    points : int, optional
        How many points to draw from each box.
    seed : int, optional
        The seed of those points.

    Returns
    -------
    Absorption
        ``reach`` has the shape (radii, times), with the radii in rising order, and is infinite
        where a point diverged. ``ball`` is twice the reach of the smallest box after the longest
        time. ``absorbed_by``, shape (radii,), is the time from which on each box stays within that
        ball, or infinity.

    Raises
    ------
    ValueError
        If there is no radius, or one is not positive.

    See Also
    --------
    rds.PullbackAttractor : The attractor within the absorbing set.
    rds.second_moments : Whether the mean square stays bounded, over many noise paths.

    Examples
    --------
    The Ornstein–Uhlenbeck process contracts at the rate 1. So a box that is e⁵ ≈ 148 times larger
    takes 5 units of time longer to be absorbed.

    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> radii = np.exp([5, 10, 15])
    >>> found = rds.absorption(phi, phi.base.sample(0), radii, times=range(25), points=100)
    >>> np.diff(found.absorbed_by)
    array([5., 5.])
    """
    check_cocycle_type(phi)
    record, times = noise_record(omega), check_times(times, phi.dt)
    sizes = np.array(
        [checks.positive("A radius", r) for r in np.unique(checks.reals("radii", radii))]
    )
    if not sizes.size:
        raise ValueError("radii is empty. Give the half-width of at least one box.")
    count = len(sizes) * checks.whole("points", points)
    floats = count * (4 * phi.space.dim + 1)
    checks.fits_in_memory(f"{count:,} points in all", floats, "Use fewer points or radii.")
    starts = np.vstack(
        [box_about_zero(phi.space, r).sample(phi.space, points, seed) for r in sizes]
    )
    reach = []
    with progress.Task("Absorption", len(starts) * times.sum()), np.errstate(all="ignore"):
        for time in times.tolist():
            run = phi.start_run(phi.base.shift(-time, omega), starts).allow_divergence()
            run.advance(time)
            norms = phi.space.distance(run.states, 0).reshape(len(sizes), -1).max(axis=1)
            reach.append(np.where(np.isnan(norms), np.inf, norms))
    record = provenance(phi, points=points, points_seed=seed, **record)
    return Absorption(sizes, times, np.transpose(reach), provenance=record)


@for_each_member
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
    """Measure whether points come together when they all feel the same noise.

    A set of points moves forward under one noise path. At each of `times` this measures the
    diameter of the set, the mean distance within pairs of its points, and the share of those pairs
    that have met. The noise synchronises the system if the distances tend to zero.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    omega : sample
        One noise path ω, such as ``phi.base.sample(seed)``.
    x0 : array_like or Box
        The points at time 0, shape (n, d) with n ≥ 2, or a box from which they are drawn uniformly.
    times : array_like
        The times at which to measure: from 0 on, in rising order and in whole steps.
    points : int, optional
        How many points to draw, if `x0` is a box.
    tolerance : float, optional
        The distance within which a pair counts as together.
    seed : int, optional
        The seed of the points that are drawn from a box, and of their pairing.

    Returns
    -------
    Synchronization
        ``x`` holds the times. For each, ``value`` is the mean distance within a pair, with its
        ``stderr``, and ``diameter`` is the largest distance between any two points. ``together`` is
        the share of the pairs within `tolerance`, which tends to 1/k if the points collapse onto k
        equal clusters.

    Raises
    ------
    ValueError
        If there are fewer than two points.
    DivergenceError
        If a state becomes infinite or NaN.

    See Also
    --------
    rds.lyapunov_spectrum : A negative top exponent means that nearby points converge.
    rds.PullbackAttractor : The set onto which the points collapse.

    Notes
    -----
    The points are split at random into disjoint pairs. Those are independent, which gives the mean
    its standard error.

    Examples
    --------
    Without noise, the points of a double well end in two clusters, so half the pairs meet. Additive
    noise brings them all together.

    >>> import rds
    >>> for sigma in (0, 1):
    ...     phi = rds.models.AdditivePitchfork(sigma=sigma).discretize(0.01)
    ...     found = rds.synchronization(phi, phi.base.sample(0), rds.Box(-2, 2), times=[50])
    ...     print(f"diameter {found.diameter[0]:.1f}, together {found.together[0]:.1f}")
    diameter 2.0, together 0.5
    diameter 0.0, together 1.0
    """
    phi = for_measuring(phi)
    record, times, space = noise_record(omega), check_times(times, phi.dt), phi.space
    x = x0.sample(space, points, seed) if isinstance(x0, Box) else as_states(space, x0, "x0")[0]
    if len(x) < 2:
        raise ValueError("Synchronisation needs at least two points. Give more, or a Box.")
    checks.fits_in_memory(f"{len(x):,} points", 7 * (x.size + len(x)), "Use fewer.")
    tolerance, columns = checks.positive("tolerance", tolerance), []
    # Disjoint random pairs are independent, which gives the mean its error.
    pairs = np.random.default_rng(seed).permutation(len(x))[: len(x) // 2 * 2].reshape(2, -1)
    run = phi.start_run(omega, x)
    with progress.Task("Synchronisation", len(x) * times[-1]):
        for some in in_groups(run, times):
            orbit = run.record(some)
            gaps = space.distance(*(orbit.take(each, axis=1) for each in pairs))
            sizes = [greatest_distance(states, space) for states in orbit]
            met = np.mean(gaps <= tolerance, axis=1)
            columns.append(np.array([*mean_and_error(gaps.T), sizes, met]))
    value, stderr, largest, together = np.hstack(columns)
    record = provenance(phi, points=len(x), tolerance=tolerance, **record)
    return Synchronization(
        times, value, stderr, "time", "mean distance", largest, together, provenance=record
    )
