"""Finite-time exponents: (1/t) ln ‖Dφ(t, ω, x)‖, in the spectral norm."""

import math
from typing import NamedTuple, Self, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.blas import factorize
from rds._support.checks import Array, Indices
from rds._support.parameters import Record, recorded
from rds._support.sizes import fewer
from rds.analysis.exits.following import Watch
from rds.analysis.exponents.tangents import Directions
from rds.analysis.grid import Cells
from rds.diagnostics.derivative.flaws import derivative_doubts
from rds.diagnostics.trials import spaced
from rds.errors import DivergenceError
from rds.estimation.doubts import announce
from rds.estimation.driver import Call
from rds.estimation.ensemble import EnsembleAverage, Outcomes, Replicates
from rds.estimation.estimator import Average, Estimator, Measurement
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths, noise_record
from rds.estimation.sampling import Visit
from rds.results.estimates import Distribution
from rds.results.grids import Field
from rds.results.passages import UNFINISHED
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.conditions import Condition, leaving
from rds.theory.derived.cocycles import check_can_finish
from rds.theory.models import Model
from rds.theory.noise import Sample, step_to_compare
from rds.theory.run import Run
from rds.theory.runs.provenance import provenance
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.time import (
    Intervals,
    check_time,
    duration,
    nearest_stop,
    nearest_time,
    step_that_divides,
)
from rds.work.families.analyses import for_each_member
from rds.work.moves import move, pieces

_NAME = "finite-time exponent"
#: How many doublings or halvings a Jacobian may go through in one interval, if it is exact, and
#: if it is by differences, which need a short interval to stay linear.
_EXACT_DOUBLINGS, _DIFFERENCE_DOUBLINGS = 200, 10
_FIRST_INTERVAL = 0.1
#: On how many of a field's points the step is checked.
_CHECKED_POINTS = 100
#: The default number of paths, the least that show the step's bias, and those whose derivative is
#: checked. A large system has fewer of the last two.
_PATHS, _FEWEST_PATHS, _CHECKED_PATHS = 1000, 64, 16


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


@attrs.frozen(eq=False)
class _FiniteTime(EnsembleAverage[Distribution]):
    """The exponent of each path. One that meets the `exit` from a region does not count."""

    space: Space
    time: float
    transient: float
    count: int | None
    exit: Condition | None = None
    watch: Watch | None = None

    name = _NAME

    @property
    def _vectors(self) -> int:
        return Directions.of(self.space).vectors(self.count)

    @property
    def fewest(self) -> int:
        return fewer(_FEWEST_PATHS, self.space.dim, 2)

    def conditioned(self, inside: object) -> Estimator[Distribution]:
        return attrs.evolve(self, exit=leaving(inside))

    def path_count(self, given: int | None) -> int:
        self.check_size(count := _PATHS if given is None else checks.whole("paths", given))
        return count

    def check_size(self, paths: int) -> None:
        _check_memory(f"{paths:,} paths", paths, self._vectors, self.space.dim, "Use fewer")

    def fitting_step(self, step: float) -> float:
        return step_that_divides(np.array([self.time]), step)

    def on(self, paths: Paths) -> Self:
        check_can_finish(paths.phi, self.time)
        check_can_finish(paths.phi, self.transient, "transient")
        # The step that is chosen for a model need not divide the transient.
        transient = nearest_stop(self.transient, paths.phi.dt)
        watch = None if self.exit is None else Watch(paths.phi, [self.exit])
        return attrs.evolve(self, transient=transient, watch=watch)

    def step(self, paths: Paths) -> float | None:
        return (self.watch or paths.phi).step

    def order(self, paths: Paths, outcomes: Outcomes) -> float:
        first = paths.take(slice(1))
        if self.watch is None:
            return first.start_run().weak_order
        return min(self.watch.weak_order(first.omega, first.starts), 1.0)

    def work(self, paths: Paths, outcomes: Outcomes) -> float:
        steps = (self.time + self.transient) / (self.step(paths) or 1)
        return steps * self.space.dim * (1 + self._vectors)

    def follow(self, paths: Paths, step: float | None) -> Outcomes:
        stepped = paths.at_step(step) if step and paths.phi.step else paths
        # A step that cannot stop at these times is refused, and a finer one is then compared.
        time = duration(self.time, stepped.phi.dt) + check_time(self.transient, stepped.phi.dt)
        exponents, stays = np.full(len(paths), np.nan), np.arange(len(paths))
        if self.watch is not None:
            earlier = paths.shifted(-self.transient)
            exits = self.watch.follow(earlier.omega, paths.starts, time, step)
            exits.check_resolved(self.watch.step, ["What `inside` leaves out"])
            stays = np.flatnonzero(exits.reached == UNFINISHED)
            stepped = stepped.take(stays) if len(stays) else stepped
        if len(stays):
            with progress.Task("Finite-time exponents", len(stays) * time):
                exponents[stays] = self._growth(stepped).exponents
        return {"exponents": exponents}

    def _growth(self, paths: Paths) -> _Growth:
        phi, dim = paths.phi, self.space.dim
        if self._vectors == dim:
            x = move.pull_back(phi, self.transient, paths.omega, paths.starts)
            frames = np.eye(dim)
        else:
            x, frames = _turned(paths, self._vectors, self.transient)
        return _growth(phi, paths.omega, x, frames, self.time)

    @property
    def has_tangents(self) -> bool:
        return True

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array | float:
        return 1 / max(self.time, measurement.scales.slow)

    def values(self, outcomes: Outcomes) -> Array:
        return outcomes["exponents"][:, None]

    def amended(self, found: Average, ensemble: Replicates[object]) -> Average:
        # One path that a wall has merged with its neighbours makes the mean −∞ exactly.
        stderr = np.where(np.isinf(found.value), 0.0, found.stderr)
        return attrs.evolve(found, stderr=stderr, sampling_error=stderr)

    def check(self, ensemble: Replicates[object]) -> None:
        if np.isnan(ensemble.outcomes[1]["exponents"] + self._samples(ensemble)).all():
            raise ValueError(
                f"All {ensemble.size:,} paths left the region, so there is none to condition on. "
                "Start inside it, shorten `time` and `transient`, or raise `paths`."
            )

    def _samples(self, ensemble: Replicates[object]) -> Array:
        return ensemble.outcomes[ensemble.finest]["exponents"]

    def conclude(self, found: Average, ensemble: Replicates[object]) -> Distribution:
        samples = self._samples(ensemble)
        stays = np.flatnonzero(~np.isnan(ensemble.outcomes[1]["exponents"]))
        checked = stays[spaced(len(stays), fewer(_CHECKED_PATHS, self.space.dim, 1))]
        with progress.muted():
            _, run, visits = self._growth(ensemble.paths.take(checked))
        record = found.announced(*derivative_doubts(run, visits, found.stderr))
        record |= {"time": self.time, "transient": self.transient}
        record |= _count_record(self.count)
        if self.exit is not None:
            record |= {"conditioned": "conditional", "left": int(np.isnan(samples).sum())}
        mean = found.estimate(_NAME, record)
        return Distribution(
            mean.value,
            mean.stderr,
            _NAME,
            error=mean.error,
            step_error=mean.step_error,
            samples=samples[~np.isnan(samples)],
            provenance=record,
        )


@with_options
def finite_time_exponents(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    *,
    count: int | None = None,
    **options: Unpack[Keywords],
) -> Distribution:
    r"""Sample the largest growth rate within a finite time, over many noise paths.

    For each noise path ω this is the rate at which the most stretched perturbation grows,

    .. math:: \lambda(t, \omega, x) = \frac{1}{t} \ln \|D\varphi(t, \omega, x)\|,

    where the norm is the largest singular value. It tends to the top Lyapunov exponent as t grows.
    Its distribution shows how often a stable system is unstable for a while. Unlike the limit, it
    depends on the coordinates, which are those of `phi`.

    Parameters
    ----------
    phi : Cocycle or model
        The system, such as ``model.discretize(dt)``. Or the model itself, together with `tolerance`
        or `rtol`: the scheme, the step and the number of paths are then chosen to meet that.
    time : float
        The time t over which the growth is measured. With a cocycle it must be a whole number of
        steps.
    paths : int, optional
        The number of independent noise paths, each of which gives one rate. By default 1,000, or
        one for each start if `x0` is several.
    omega : sample or Samples, optional
        The noise itself, in place of `paths`: one noise path under which all the starts move, or a
        batch of them.
    transient : float, optional
        How long the states move before the measurement begins. By default not at all. Make it long
        to sample the rates under the stationary distribution.
    count : int, optional
        How many tangent vectors each path carries. By default one for each coordinate, which is too
        many for a large system. With fewer, the rate is the largest in their span, and so a lower
        bound. They turn towards the leading directions during `transient`.
    tolerance : float, optional
        The whole error that is wanted of the mean rate. Further paths are drawn until that is met.
        If it cannot be, as when a cocycle's step is too large, a warning says what it would take.
    whole_error : bool, optional
        Whether to measure the step's error of the mean, by running some paths again at other steps.
    extrapolate : bool, optional
        Whether to run the same paths at half the step too, and extrapolate the mean to step zero.
        The single rates of the result are those at half the step.
    inside : callable, optional
        A region, such as ``lambda x: x[0] > -1``. The result is then conditioned on not leaving it,
        during the transient or after: the paths that do are left out.

    Returns
    -------
    Distribution
        ``samples`` holds the rate of each path, shape (paths,). ``value`` is their mean, and
        ``error`` its whole error, from sampling and the step. ``plot()`` draws their histogram.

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
    call = Call("finite_time_exponents", phi, x0, given := Options(**options))
    if given.time is None:
        raise TypeError("finite_time_exponents needs the `time` over which to measure the growth.")
    dt = phi.dt if isinstance(phi, Cocycle) else None
    time, transient = duration(given.time, dt), check_time(given.transient or 0, dt, "transient")
    return call.estimate(_FiniteTime(phi.space, time, transient, count), count=count)


@for_each_member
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
