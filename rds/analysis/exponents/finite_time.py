"""Finite-time exponents: (1/t) ln ‖Dφ(t, ω, x)‖, in the spectral norm."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds._support.files import PathLike
from rds._support.parameters import Record, recorded
from rds.analysis.exponents.tangents import Directions
from rds.analysis.grid import Cells
from rds.diagnostics.derivative.flaws import derivative_doubts
from rds.errors import DivergenceError
from rds.estimation.doubts import announce
from rds.estimation.paths import Paths, noise_record
from rds.estimation.sampling import Visit, mean_and_error
from rds.results.estimates import Distribution
from rds.results.grids import Field
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.derived.cocycles import check_can_finish
from rds.theory.noise import Sample, step_to_compare
from rds.theory.run import Run
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box
from rds.theory.time import Intervals, check_time, duration, nearest_time
from rds.work.moves import move, pieces
from rds.work.resources import using

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

_NAME = "finite-time exponent"
#: How many doublings or halvings a Jacobian may go through in one interval, if it is exact, and
#: if it is by differences, which need a short interval to stay linear.
_EXACT_DOUBLINGS, _DIFFERENCE_DOUBLINGS = 200, 10
_FIRST_INTERVAL = 0.1
#: On how many of a field's points the step is checked.
_CHECKED_POINTS = 100


class _Growth(NamedTuple):
    """The exponent of each state, the run that gave them, and its first and last states."""

    exponents: Array
    run: Run
    visits: list[Visit]


def _check_memory(what: str, points: int, vectors: int, dim: int, remedy: str) -> None:
    checks.fits_in_memory(
        f"{what}, with {vectors:,} tangent vectors at each point,",
        4 * points * (vectors * dim + dim + 1),
        f"{remedy}, or pass a small `count`.",
    )


def _count_record(count: int | None) -> Record:
    return {} if count is None else {"count": count}


def _carry(run: Run, times: Array) -> Array:
    """Carry the frames on, and count the halvings that keep them in range and change no digit."""
    paths, vectors, _ = run.state.frames.shape
    doublings, dt = np.zeros(paths), run.cocycle.dt
    limit = _EXACT_DOUBLINGS if run.exact_derivative else _DIFFERENCE_DOUBLINGS
    intervals = Intervals(nearest_time(_FIRST_INTERVAL, dt), dt)
    for trial in intervals.between(run.time, float(times[0])):
        before = run.state
        run.advance(trial.end)
        sizes = np.abs(run.frames).max(axis=(1, 2))
        powers = np.frexp(sizes)[1]
        underflowed = before.frames.any(axis=(1, 2)) & (sizes == 0)
        in_range = np.isfinite(sizes).all() and not underflowed.any()
        if trial.fails(np.abs(powers).max() / limit if in_range else math.inf):
            run.state = before
            continue
        if not np.isfinite(sizes).all():
            raise DivergenceError(f"The derivative is not finite at t={trial.end:g}.", trial.end)
        run.combine(np.ldexp(np.eye(vectors), -powers[:, None, None]))
        doublings += powers
    return doublings[:, None]


def _growth(phi: Cocycle, omega: Sample, x: Array, frames: Array, time: float) -> _Growth:
    """Return how much orthonormal `frames` grow at most."""
    run = phi.start_run(omega, x, frames)
    # The paths of a block stop together, which some cocycles feel in their last digits.
    coupled = not (run.exact_derivative and run.stops_freely)
    stops = pieces.stops_until(run, time)
    doublings = move.move(run, stops, _carry, "carry", coupled=coupled)[:, 0]
    with np.errstate(divide="ignore"):
        logs = np.log(np.linalg.norm(run.frames, 2, axis=(1, 2)))
    visits = [Visit(0.0, x), Visit(run.time, run.states)]
    return _Growth((logs + doublings * math.log(2)) / time, run, visits)


def _turned(paths: Paths, vectors: int, transient: float) -> tuple[Array, Array]:
    """Return the states after `transient`, and frames that have turned to where growth is fast."""
    phi = paths.phi
    earlier = phi.base.shift(-transient, paths.omega)
    run = Directions.of(phi.space).start(phi, earlier, paths.starts, vectors, paths.seed)
    move.stretch(run, transient)
    return run.states, factorize(run.frames)[0]


def _field_frame(dim: int, free: Indices, vectors: int) -> Array:
    """Return orthonormal vectors: all the axes, or else the `free` ones and then random others."""
    if vectors == dim:
        return np.eye(dim)
    frame = np.random.default_rng(0).standard_normal((vectors, dim))
    for row, axis in zip(frame, free, strict=False):
        row[:] = np.arange(dim) == axis
    return np.asarray(factorize(frame[None])[0][0])


def _mean_change(values: Array, compared: Array) -> float:
    """Return how much the rates change, without those of −∞, which a wall gives."""
    finite = np.isfinite(values) & np.isfinite(compared)
    return float(np.abs(compared[finite] - values[finite]).mean()) if finite.any() else math.nan


def finite_time_exponents(
    phi: Cocycle,
    x0: ArrayLike | Box,
    *,
    time: float,
    paths: int = 1000,
    seed: int = 0,
    transient: float = 0,
    count: int | None = None,
    store: PathLike | None = None,
    trust_store: bool = False,
    executor: "Executor | None" = None,
) -> Distribution:
    r"""Sample the largest growth rate within a finite time, over many noise paths.

    For each noise path ω this is the rate at which the most stretched perturbation grows,

    .. math:: \lambda(t, \omega, x) = \frac{1}{t} \ln \|D\varphi(t, \omega, x)\|,

    where the norm is the largest singular value. It tends to the top Lyapunov exponent as t grows.
    Its distribution shows how often a stable system is unstable for a while. Unlike the limit, it
    depends on the coordinates, which are those of `phi`.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    time : float
        The time t over which the growth is measured: a whole number of steps.
    paths : int, optional
        The number of independent noise paths, each of which gives one rate.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        How long the states move before the measurement begins. By default not at all. Make it long
        to sample the rates under the stationary distribution.
    count : int, optional
        How many tangent vectors each path carries. By default one for each coordinate, which is too
        many for a large system. With fewer, the rate is the largest in their span, and so a lower
        bound. They turn towards the leading directions during `transient`.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. By default nothing is written.
    trust_store : bool, optional
        Whether to resume although the store was made by other code or arguments, which you know not
        to affect the result.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.

    Returns
    -------
    Distribution
        ``samples`` holds the rate of each path, shape (paths,). ``value`` is their mean and
        ``stderr`` its standard error; the step's error is not measured. ``plot()`` draws their
        histogram.

    Raises
    ------
    DivergenceError
        If a state or its derivative becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the tangent map disagrees with the motion of nearby states.

    See Also
    --------
    rds.finite_time_field : The same rate over a grid of starts, under one noise path.
    rds.lyapunov_spectrum : The limit for long times.

    Examples
    --------
    For geometric Brownian motion the rate is a + σW(t)/t. At t = 4 it is normal, with the mean
    a = −0.5 and the standard deviation σ/2 = 0.3.

    >>> import rds
    >>> phi = rds.models.GeometricBrownianMotion(a=-0.5, sigma=0.6).discretize(0.01)
    >>> rates = rds.finite_time_exponents(phi, 1, time=4)
    >>> print(f"{rates.value:.1f} {rates.samples.std():.1f}")
    -0.5 0.3
    """
    launched = Paths.of(phi, x0, paths, seed)
    phi, omega, starts = launched.phi, launched.omega, launched.starts
    time, transient = duration(time, phi.dt), check_time(transient, phi.dt, "transient")
    check_can_finish(phi, time)
    check_can_finish(phi, transient, "transient")
    dim, vectors = phi.space.dim, Directions.of(phi.space).vectors(count)
    _check_memory(f"{len(starts):,} paths", len(starts), vectors, dim, "Use fewer")
    record = launched.record(time=time, transient=transient, **_count_record(count))
    call = {"phi": phi, "x0": x0, "paths": paths, "seed": seed, "count": count}
    call["transient"] = transient
    with (
        using(store, executor, "finite_time_exponents", call, trust=trust_store) as place,
        progress.Task("Finite-time exponents", len(starts) * (transient + time)),
    ):
        if vectors == dim:
            x, frames = move.pull_back(phi, transient, omega, starts), np.eye(dim)
        else:
            x, frames = _turned(launched, vectors, transient)
        samples, run, visits = _growth(phi, omega, x, frames, time)
        mean, stderr = map(float, mean_and_error(samples))
        record |= announce(derivative_doubts(run, visits, stderr))
        return place.keep(Distribution(mean, stderr, _NAME, samples=samples, provenance=record))


def finite_time_field(
    phi: Cocycle,
    omega: Sample,
    box: Box,
    *,
    time: float,
    resolution: int = 200,
    count: int | None = None,
) -> Field:
    r"""Map the largest finite-time growth rate over a grid of starts, under one noise path.

    At the centre x of each cell of the grid, this is the finite-time Lyapunov exponent

    .. math:: \lambda(t, \omega, x) = \frac{1}{t} \ln \|D\varphi(t, \omega, x)\|,

    where the norm is the largest singular value. The ridges of this field mark the stable manifolds
    that separate orbits. Where a wall has merged neighbouring orbits, the rate is −∞.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``.
    omega : sample
        One noise path ω, such as ``phi.base.sample(seed)``.
    box : Box
        The region that the grid spans. It must have width in one or two coordinates. Give the
        others equal low and high ends, which choose the slice.
    time : float
        The time t over which the growth is measured: a whole number of steps.
    resolution : int, optional
        The number of cells along each side of the grid.
    count : int, optional
        How many tangent vectors each start carries. By default one for each coordinate, which is
        too many for a large system. With fewer, the rate is the largest in their span, and so a
        lower bound. They are the directions of the grid, and then random ones.

    Returns
    -------
    Field
        ``value`` holds the rates, shape (resolution,) or (resolution, resolution), and ``centres``
        the grid. ``step_error`` is the mean change of up to 100 of the rates at half the step.
        ``plot()`` draws the field.

    Raises
    ------
    ValueError
        If the box has width in no coordinate, or in more than two.
    DivergenceError
        If a state or its derivative becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the tangent map disagrees with the motion of nearby states.

    See Also
    --------
    rds.finite_time_exponents : The same rate over many noise paths.
    rds.first_passage : The basins of several targets, on the same kind of grid.

    Examples
    --------
    Without noise, x′ = x − x³ has fixed points at −1, 0 and 1, with the rates −2, 1 and −2. The
    ridge at 0 separates the two wells.

    >>> import rds
    >>> phi = rds.models.AdditivePitchfork(sigma=0).discretize(0.01)
    >>> omega, box = phi.base.sample(0), rds.Box(-1.5, 1.5)
    >>> field = rds.finite_time_field(phi, omega, box, time=2, resolution=3)
    >>> field.centres[0]
    array([-1.,  0.,  1.])
    >>> field.value.round(1)
    array([-2.,  1., -2.])
    """
    phi = for_measuring(phi)
    record, time = noise_record(omega), duration(time, phi.dt)
    check_can_finish(phi, time)
    grid = Cells(box, phi.space, resolution)
    dim, vectors = phi.space.dim, Directions.of(phi.space).vectors(count)
    _check_memory(
        f"A grid of {grid.shape}", math.prod(grid.shape), vectors, dim, "Lower the resolution"
    )
    frame, x = _field_frame(dim, grid.axes, vectors), grid.centres()
    some = np.random.default_rng(0).permutation(len(x))[:_CHECKED_POINTS]
    error = math.nan
    with progress.Task("Finite-time field", (len(x) + len(some)) * time):
        values, run, visits = _growth(phi, omega, x, frame, time)
        if phi.step:
            other = phi.with_step(step_to_compare(phi.base, phi.step, 2))
            compared = _growth(other, omega, x[some], frame, time).exponents
            error = _mean_change(values[some], compared)
    record = provenance(
        phi, time=time, through=recorded(grid.corner), **_count_record(count), **record
    )
    record |= announce(derivative_doubts(run, visits, error))
    values = values.reshape(grid.shape)
    return Field(values, grid.low, grid.high, grid.space, _NAME, error, provenance=record)
