"""Whether points under one noise path meet."""

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds.estimation.paths import noise_record, visit
from rds.estimation.sampling import mean_and_error
from rds.results.curves import Synchronization
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.distances import diameter
from rds.theory.noise import Sample
from rds.theory.provenance import provenance
from rds.theory.sets import Box
from rds.theory.space import as_states
from rds.theory.time import check_times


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
