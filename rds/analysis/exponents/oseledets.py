"""Oseledets vectors, by the method of Ginelli and others."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds.analysis.exponents.tangents import Directions
from rds.diagnostics.derivative.flaws import derivative_doubts
from rds.diagnostics.trials import spaced
from rds.estimation.doubts import Doubt, announce
from rds.estimation.paths import noise_record
from rds.estimation.sampling import Visit
from rds.results.estimates import OseledetsVectors
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.noise import Sample
from rds.theory.numerics import qr
from rds.theory.run import Run
from rds.theory.runs.provenance import provenance
from rds.theory.space import as_states
from rds.theory.time import Intervals, check_times, duration, nearest_time, whole_steps
from rds.work.families.analyses import for_each_member

#: A frame that one step distorts by e to this power is singular to rounding.
_SINGULAR_DISTORTION = 30
#: The angle between two computations of a vector that earns a warning.
_MOST_ANGLE = 0.01
#: The first time between two factorisations, and the shortest if the cocycle has no step.
_FIRST_INTERVAL, _SHORTEST_INTERVAL = 0.01, 1e-6
#: One move of the run has so many such intervals, and more if a small kernel takes them all.
_INTERVALS_OF_A_LEG, _INTERVALS_OF_A_QUICK_LEG, _FEW_COORDINATES = 2, 1024, 12
#: The peak of memory, as a multiple of the frames and the states at all the times.
_COPIES = 8
#: The derivative is checked at so many of the times.
_VISITS = 256


@for_each_member
def oseledets_vectors(
    phi: Cocycle,
    omega: Sample,
    x0: ArrayLike,
    times: ArrayLike = (0,),
    *,
    transient: float | None = None,
    count: int | None = None,
) -> OseledetsVectors:
    r"""Compute the Oseledets vectors, or covariant Lyapunov vectors, along one orbit.

    The i-th vector spans the direction Eᵢ in which a perturbation grows at the i-th Lyapunov
    exponent. The derivative of the cocycle carries these directions into each other:

    .. math:: D\varphi(t, \omega, x) E_i(\omega, x) = E_i(\theta_t \omega, \varphi(t, \omega, x)).

    They are not orthogonal in general. They depend on the past and on the future, so the orbit
    starts from `x0` at time −`transient`, and runs on for `transient` beyond the last of `times`.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    omega : sample
        One noise path ω, such as ``phi.base.sample(seed)``.
    x0 : array_like
        One state, which the orbit has at time −`transient`, not at time 0.
    times : array_like, optional
        The times at which the vectors are wanted: from 0 on, in rising order and in whole steps. By
        default only time 0.
    transient : float, optional
        How long the vectors settle, both before and after `times`. Their error falls like exp(−gap
        · transient), where the gap is that between neighbouring exponents. By default 200.
    count : int, optional
        How many vectors to compute, from the fastest growing down. By default all, but if there are
        over 2,048 a count must be given.

    Returns
    -------
    OseledetsVectors
        ``vectors`` holds unit vectors of arbitrary sign, shape (times, count, d), and ``states``
        the orbit, shape (times, d). ``error``, shape (times, count), is the sine of the angle
        between two computations of each vector from different random tangent vectors.

    Raises
    ------
    ValueError
        If `x0` is several states, or if a step annihilates one of the directions, as a wall does.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the two computations differ by over 0.01 rad. With equal exponents they always will,
        since the vectors are then not unique. Also if the tangent map disagrees with the motion of
        nearby states.

    See Also
    --------
    rds.lyapunov_spectrum : The rates at which the vectors grow.

    Notes
    -----
    This is the method of Ginelli and others. A forward pass carries orthonormal tangent vectors,
    and keeps the triangular factor R of each QR factorisation. A backward pass applies the inverses
    of those factors to random triangular coefficients, which converge to those of the Oseledets
    vectors.

    References
    ----------
    Ginelli, Poggi, Turchi, Chaté, Livi and Politi, *Characterizing dynamics with covariant Lyapunov
    vectors*.

    Examples
    --------
    Without noise, the sheared cycle is θ′ = 1 + by, y′ = −y. The direction (1, 0) has the exponent
    0, and (b, −1) has the exponent −1.

    >>> import rds
    >>> phi = rds.models.ShearedCycle(b=0.75, sigma=0).discretize(0.02)
    >>> found = rds.oseledets_vectors(phi, phi.base.sample(0), [0, 0], transient=20)
    >>> abs(found.vectors[0]).round(3)
    array([[1. , 0. ],
           [0.6, 0.8]])
    """
    phi = for_measuring(phi)
    record, times = noise_record(omega), check_times(times, phi.dt)
    transient = nearest_time(200, phi.dt) if transient is None else transient
    transient = duration(transient, phi.dt, "transient")
    x, _ = as_states(phi.space, x0, "x0")
    if len(x) != 1:
        raise ValueError(f"x0 must be one state, not {len(x)}. Call this for each orbit.")
    whole = Directions.of(phi.space)
    run = whole.start(phi, phi.base.shift(-transient, omega), np.vstack([x, x]), count, seed=0)
    size = _COPIES * (run.frames.size + run.states.size)
    checks.fits_in_memory(f"Vectors at {len(times):,} times", len(times) * size, "Ask for fewer.")
    end = 2 * transient + float(times[-1])
    with progress.Task("Oseledets vectors", 2 * end):
        legs = [*_forward(phi, run, transient + times, end)]
    from rds.analysis.exponents.backward import go_back

    # Backwards in time, any triangular start turns towards the covariant directions.
    weights = np.triu(np.random.default_rng(0).normal(size=legs[0].triangles.shape[1:]))
    for leg in reversed(legs):
        go_back(leg.triangles, leg.outputs, leg.frames, weights)
    states = np.concatenate([leg.states for leg in legs])
    first, second = (np.concatenate([leg.frames[:, row] for leg in legs]) for row in range(2))
    across = first - np.einsum("tkd,tkd->tk", first, second)[..., None] * second
    error = np.sqrt(np.einsum("tkd,tkd->tk", across, across))
    visits = [Visit(transient + times[i], states[i]) for i in spaced(len(times), _VISITS)]
    # An error in the rates turns the vectors for as long as they take to settle.
    doubts = derivative_doubts(run, [*visits, Visit(end, run.states)], _MOST_ANGLE / transient)
    if error.max() > _MOST_ANGLE:
        message = (
            f"Oseledets vector {np.argmax(error.max(axis=0)) + 1} is uncertain by "
            f"{error.max():.2g} rad. Raise `transient`. If its exponent equals a neighbour's, it "
            "is not unique."
        )
        doubts.append(Doubt("the vectors have not converged", message))
    record = provenance(phi, transient=transient, **record) | announce(doubts)
    return OseledetsVectors(times, first, states[:, 0].copy(), error, phi.space, provenance=record)


class _Leg(NamedTuple):
    """The R of some consecutive intervals, and the ends of those that are `outputs`."""

    triangles: Array
    outputs: Indices
    states: Array
    frames: Array


def _forward(phi: Cocycle, run: Run, times: Array, end: float) -> Iterator[_Leg]:
    """Move on to `end` with QR at `times` and between them. Yield the legs from the first on."""
    unit, done = phi.dt or phi.step or _SHORTEST_INTERVAL, 0
    # A leg that distorts a frame too much is taken again, which must not waste much.
    is_quick = run.exact_derivative and phi.space.dim <= _FEW_COORDINATES
    parts = _INTERVALS_OF_A_QUICK_LEG if is_quick else _INTERVALS_OF_A_LEG
    legs = Intervals(parts * max(round(_FIRST_INTERVAL / unit), 1), dt=1, shortest=parts)
    # These count in units, so that a flow stops on its grid.
    for trial in legs.between(0, whole_steps(end, unit) or math.ceil(end / unit)):
        spacing = max(trial.length // parts, 1)
        grid = np.append(np.arange(trial.start + spacing, trial.end, spacing), trial.end) * unit
        grid = np.minimum(grid, end)
        wanted = times[done : np.searchsorted(times, grid[-1], side="right")]
        # Outputs that are as close together need no stop between them.
        gaps = np.diff(wanted, prepend=trial.start * unit, append=grid[-1])
        is_needed = gaps[np.searchsorted(wanted, grid[:-1])] > (spacing + 0.5) * unit
        grid = grid[np.append(is_needed, True)]
        outputs = np.searchsorted(grid, wanted) + np.arange(len(wanted))
        stops, before = np.sort(np.concatenate([wanted, grid]), kind="stable"), run.state
        states, frames, triangles = run.record_factors(stops)
        distortion = qr.distortion(triangles.reshape(-1, *triangles.shape[2:]))
        if trial.fails(distortion / qr.MAX_DISTORTION):
            run.state = before
            continue
        if len(wanted) > parts:
            # The intervals were shorter than the spacing, and say nothing for a longer one.
            trial.factor = min(trial.factor, 1)
        if not distortion < _SINGULAR_DISTORTION:
            _check_is_regular(triangles)
        if done := done + len(wanted):
            yield _Leg(triangles, outputs, states[outputs], frames[outputs])


def _check_is_regular(triangles: Array) -> None:
    if not all(qr.distortion(each) < _SINGULAR_DISTORTION for each in triangles):
        raise ValueError(
            "A step is singular to rounding, so there are no such vectors. Lower `count`, to "
            "leave out the directions that it annihilates, as a wall does."
        )
