"""Lyapunov exponents, by repeated QR factorisation of the tangent cocycle."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds._support.files import PathLike
from rds._support.parameters import Record
from rds.analysis.conditioning import check_conditioned, conditioned_average, conditioning_record
from rds.analysis.exponents.lines import ConditionedGrowth
from rds.analysis.exponents.planes import Chosen
from rds.analysis.exponents.tangents import Directions
from rds.diagnostics.gaps import repulsion, repulsion_from_the_next
from rds.diagnostics.gathering import Gathering
from rds.diagnostics.sign import sign_doubts
from rds.diagnostics.witness import check_annihilation, witness
from rds.estimation.accumulator import Accumulator
from rds.estimation.accuracy import average_of_system, check_system
from rds.estimation.confined import Inside
from rds.estimation.doubts import Doubt
from rds.estimation.extrapolation import Extrapolation
from rds.estimation.loop import Average, Settings, partial_result
from rds.estimation.paths import DefaultPaths, Paths
from rds.estimation.sampling import Sums, Visit, mean_and_error
from rds.results.estimates import Spectrum, exponent_names
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.time import DefaultTime, elapsed
from rds.work.moves import move
from rds.work.moves.foresight import Foresight
from rds.work.workplace import working

if TYPE_CHECKING:
    from rds.work.dispatch import Executor


class Growth(Accumulator):
    """The logarithmic growth of `count` tangent vectors."""

    name = "exponent"
    bounded_part = 3.0

    def __init__(self, directions: Directions, count: int | None, paths: Paths) -> None:
        self.run = directions.start(paths.phi, paths.omega, paths.starts, count, paths.seed)
        self._directions, self._paths = directions, paths
        self._foresight, self._gathering = Foresight(), Gathering(self.run.state)

    def foresee(self, ends: Sequence[float]) -> None:
        self._foresight = Foresight([np.array([end]) for end in ends])

    def settle(self, end: float) -> Sums:
        sums = self._grow(end)
        self._gathering = Gathering(self.run.state)
        return sums

    def integrate(self, end: float) -> Sums:
        sums = self._grow(end)
        if np.isneginf(sums.values).any():
            check_annihilation(self._paths.phi)
        return sums

    def _grow(self, end: float) -> Sums:
        length = elapsed(self.run.time, end, self.run.cocycle.dt)
        growth = move.stretch(self.run, end, self._foresight)
        self._gathering.look(self.run.state)
        return Sums(growth, length)

    def known_time_bias(self, rates: Array, time: float) -> Array:
        bias, count, paths = repulsion(rates, time), rates.shape[1], self._paths
        if count < self._directions.plane.measured:
            run = self._directions.start(
                paths.phi, paths.omega, paths.starts, count + 1, paths.seed
            )
            from_below = repulsion_from_the_next(run, time, paths.phi.dt or paths.phi.step)
            bias[-1] = max(bias[-1], from_below, key=abs)
        # Exponents in the upper half of the spectrum seem too large, and the others too small.
        is_upper = 2 * np.arange(count) < self._directions.plane.measured
        gathering = np.where(is_upper, 1, -1) * self._gathering.bias()
        return np.where(np.abs(gathering) > np.abs(bias), gathering, bias)

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        return witness(self.run, visits, error)


def lyapunov_spectrum(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    *,
    time: float = DefaultTime(1000),
    paths: int = DefaultPaths(64),
    seed: int = 0,
    count: int | None = None,
    transient: float | None = None,
    tolerance: float | None = None,
    extrapolate: bool = False,
    along: Chosen | None = None,
    across: Chosen | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
    inside: Inside | None = None,
) -> Spectrum:
    r"""Estimate the Lyapunov exponents, largest first, with their whole errors.

    The exponents are the long-run rates at which nearby states separate, or approach each other,
    under the same noise. With sᵢ for the i-th largest singular value,

    .. math:: \lambda_i = \lim_{t \to \infty} \frac{1}{t} \ln s_i(D\varphi(t, \omega, x)).

    A negative top exponent means that nearby orbits converge, and a positive one on a bounded
    attractor means chaos. The exponents belong to the stationary measure that the start leads to,
    so a start on an invariant set, such as a fixed point, gives the exponents of that set.

    Parameters
    ----------
    phi : Cocycle or model
        The system, such as ``model.discretize(dt)``. Or the model itself, together with a
        `tolerance`: the scheme, the step and the times are then chosen to bring the whole error
        under that.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, of the first tangent vectors, and of starts in a box.
    count : int, optional
        How many exponents to compute, from the top. By default all, but if there are over 2,048 a
        count must be given.
    transient : float, optional
        The burn-in: how long the states and the tangent vectors settle before the measurement
        begins. By default a tenth of `time`.
    tolerance : float, optional
        The absolute accuracy that is wanted. With a cocycle, the paths run on beyond `time` until
        every standard error is this small. With a model it is required and bounds the whole error,
        and a `time` that you give is the least that is run.
    extrapolate : bool, optional
        Whether to run the same paths at half the step too, and extrapolate the exponents to step
        zero. The result then states the correction as ``bias``. It costs three times as much.
    along : str or sequence, optional
        Measure only the exponents within an invariant plane through `x0`. Name the coordinates that
        vary on the plane, where the name of a block stands for all its coordinates. Or give a list
        of independent vectors that span the plane.
    across : str or sequence, optional
        Measure only the exponents transverse to an invariant plane through `x0`, which say whether
        the plane attracts. Name the coordinates or blocks that stay fixed on the plane. Or give a
        list of independent vectors that are normal to it: ``across=[[1, -1]]`` is across the
        diagonal x = y.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` or a tighter `tolerance` extends the run. By
        default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.
    inside : callable, optional
        A region, such as ``lambda x: abs(x[0]) < 1``. The exponents are then conditioned on never
        leaving it. The defaults become those of `escape_rate`: 4,096 paths and, as a rule, a time
        of 100. It needs a cocycle, and goes with neither `extrapolate` nor `executor`.

    Returns
    -------
    Spectrum
        ``value`` holds the exponents, shape (count,), in inverse units of time. ``error`` is the
        whole error, whose parts are ``stderr`` from sampling, ``time_error`` from the finite time
        and ``step_error`` from the scheme. ``samples`` holds each path's own estimates, shape
        (paths, count), and ``plot()`` shows how the estimates settle in time.

    Raises
    ------
    TypeError
        If `phi` is a model and there is no `tolerance`.
    ValueError
        If the plane of `along` or `across` is not invariant, or `store` belongs to another call.
        Also if the derivative is wrong or missing on the orbit, as under dry friction, or if an
        exponent is too far below the others for one step to resolve it.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted: the paths have not mixed, a well was not visited, or the
        tails are heavy. Also if the step or the finite time leaves a sign in doubt, and if
        `tolerance` is out of reach.

    See Also
    --------
    rds.finite_time_exponents : The distribution of the top rate over a finite time.
    rds.moment_exponent : The growth rate of the moments of a perturbation.
    rds.kaplan_yorke_dimension : The dimension that the exponents imply.
    rds.threshold : The parameter at which the top exponent changes sign.

    Notes
    -----
    Each path carries `count` tangent vectors, which are moved by the derivative of the step and
    made orthonormal again at intervals, by QR factorisation. The exponents are the mean growth
    rates of the logarithms of the diagonal of R.

    With `inside`, the exponents are those of Engel, Lamb and Rasmussen: averages under the
    quasi-ergodic measure, which says where a long-lived path has spent its time. They are taken
    along the ancestral lines of the populations that `escape_rate` describes, and ``samples`` has a
    row for each population.

    References
    ----------
    Arnold, *Random Dynamical Systems*.

    Engel, Lamb and Rasmussen, for conditioned exponents.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the exponent −1. Euler's scheme at a step of
    0.1 gives ln(0.9)/0.1 = −1.054 instead, and the error says that the step is to blame.

    >>> import rds
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> print(rds.lyapunov_spectrum(model.discretize(0.1, "euler"), 0, time=100))
    λ₁ = -1.05 ± 0.05 (step)

    Pass the model and a tolerance to have the scheme and the step chosen for you.

    >>> rds.lyapunov_spectrum(model, 0, tolerance=1e-4).value.round(3)
    array([-1.])
    """
    check_conditioned(phi, inside, executor, extrapolate)
    check_system(phi, tolerance)
    directions = Directions.of(phi.space, along, across)
    settings = Settings(
        time=time,
        transient=transient,
        whole_error=whole_error,
        tolerance=tolerance,
        extrapolate=extrapolate,
    )
    directions.vectors(count)
    measured = directions.plane.record()
    call = settings.call(phi, x0, paths, seed, count=count, along=along, across=across)
    if inside is not None:
        call["inside"] = inside
    with (
        working(store, executor, "lyapunov_spectrum", call),
        partial_result(lambda found: _spectrum(found, measured)),
    ):
        if inside is None:
            start = functools.partial(Growth, directions, count)
            found = average_of_system(start, phi, x0, paths, seed, settings, "Exponents")
        else:
            lines = functools.partial(ConditionedGrowth, directions, count)
            found = conditioned_average(lines, inside, phi, x0, paths, seed, settings)
    return _spectrum(found, measured)


def _spectrum(found: Average, measured: Record) -> Spectrum:
    order = np.argsort(-found.value[found.accumulator.wanted], kind="stable")
    rates, accumulator = found.totals.rates()[:, :, order], found.accumulator
    spectrum = Spectrum(
        found.value[order],
        found.stderr[order],
        rates[-1],
        found.totals.times,
        *mean_and_error(rates.swapaxes(0, 1)),
        accumulator.bias()[order] if isinstance(accumulator, Extrapolation) else None,
        **found.error_fields(order),
    )
    bias = np.broadcast_to(found.clear_bias, found.value.shape)[order]
    record = found.conclude(*sign_doubts(spectrum, bias, exponent_names(len(order))))
    return attrs.evolve(spectrum, provenance=record | measured | conditioning_record(found))
