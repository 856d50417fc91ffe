"""Moment exponents, by cloning."""

import functools
from collections.abc import Iterator, Sequence
from typing import Self, Unpack

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.analysis.conditioned import POPULATIONS, AlongLines
from rds.analysis.exponents.planes import Chosen
from rds.analysis.exponents.tangents import Directions
from rds.analysis.generator import exponents
from rds.diagnostics.derivative.flaws import wrong_derivative
from rds.diagnostics.populations import check_weights, tail_and_spread, uncertain_correction
from rds.diagnostics.sign import sign_doubts
from rds.estimation.doubts import Doubt
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Estimator, Measurement
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths
from rds.estimation.population import Generation, Population, Potential, can_clone, covariances
from rds.estimation.sampling import Sums
from rds.estimation.series import Series, Stream, TimeAverage
from rds.results.base import ERROR_FIELDS
from rds.results.curves import MomentExponents
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.work.moves.blocks import Output, Piece, Span

#: The number of independent populations, whose spread gives the error.
_POPULATIONS = 8
#: The longest generation, as a share of the measured time.
_LONGEST_GENERATION = 1 / 32


@attrs.frozen(eq=False)
class _Moment(TimeAverage[Estimate], Potential):
    """The logarithm of the mean of ‖v‖ᵖ in each population."""

    directions: Directions
    p: float
    is_on_a_plane: bool
    population: Population = attrs.field(factory=lambda: Population(_POPULATIONS))

    last_checks = (wrong_derivative,)
    burn_in_stops = ()
    sums_by_path = False
    default_units, least_settlings = 200, 2

    @property
    def name(self) -> str:
        return f"Λ({self.p:g})"

    @property
    def label(self) -> str:
        return f"Λ({self.p!r})"

    @property
    def together(self) -> int:
        return 2 * self.population.size

    @property
    def method_remedy(self) -> str:
        return "The size of the populations limits the error. Raise `paths`."

    def conditioned(self, inside: object) -> Estimator[Estimate]:
        return _ConditionedMoment(_LogWeights(self.directions, self.p, self.is_on_a_plane), inside)

    def path_count(self, given: int | None) -> int:
        count = checks.whole("paths", 4000 if given is None else given, 2 * _POPULATIONS)
        return count // _POPULATIONS * _POPULATIONS

    @property
    def has_tangents(self) -> bool:
        return True

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array | float:
        return abs(self.p) / measurement.scales.slow

    def batches(self, paths: int) -> int:
        return 8

    def on(self, paths: Paths) -> Self:
        size, unit = len(paths) // _POPULATIONS, paths.phi.dt or paths.phi.step
        population = attrs.evolve(self.population, size=size, seed=paths.seed, unit=unit)
        return attrs.evolve(self, population=population)

    def start(self, paths: Paths) -> Run:
        run = self.directions.start(paths.phi, paths.omega, paths.starts, 1, paths.seed)
        can_clone(run)
        return run

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        return self.tuned(self.start(paths), time), time

    def tuned(self, run: Run, time: float) -> Self:
        population = self.population.tuned(run, self, _LONGEST_GENERATION * time)
        return attrs.evolve(self, population=population)

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[None]:
        return (None for _ in stream.through(spans))

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        return Output(self.population.advance(run, piece, first, self))

    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        logs = self.p * _finite(run.stretch(piece.end))[:, 0]
        tail = np.repeat(tail_and_spread(logs.reshape(-1, self.together)), 2, axis=0)
        return Generation(logs, np.zeros((len(paths), 0)), {"tail": tail})

    def sums(self, output: Output, length: float) -> Sums:
        gains = output.rows["ln Z"]
        correction = covariances(gains, gains) / 2
        # The correction is the same for all, so that their spread stays that of the gains.
        mean = correction.mean(axis=0)
        return Sums(gains + mean, length, {**output.rows, "correction": mean})

    def amended(self, found: Average, series: Series[object]) -> Average:
        uncertain = uncertain_correction(series, self.population.size)
        return attrs.evolve(found, method_error=np.array([uncertain]))

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        check_weights(series, self.population.size, self.name)
        return []

    def conclude(self, found: Average, series: Series[object]) -> Estimate:
        found = attrs.evolve(found, stderr=np.hypot(found.stderr, found.method_error))
        doubts = sign_doubts(found.estimate(self.name, {}), found.clear_bias[:1], [self.name])
        plane = self.directions.plane.record() if self.is_on_a_plane else {}
        return found.estimate(self.name, found.announced(*doubts) | {"p": self.p} | plane)


def _finite(growth: Array) -> Array:
    if not np.isfinite(growth).all():
        raise ValueError(
            "A step sent a tangent vector to zero, as a wall does, so Λ(p) cannot be sampled."
        )
    return growth


class _LogWeights(_Moment):
    """p times the logarithmic growth of each path's own vector, for other populations to weigh."""

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        return Output({"value": self.p * _finite(run.stretch(piece.end))})

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        return self, time

    def amended(self, found: Average, series: Series[object]) -> Average:
        size = len(series.paths) // POPULATIONS
        method_error = np.maximum(found.method_error, [uncertain_correction(series, size), 0])
        return attrs.evolve(found, method_error=method_error)

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        size = len(series.paths) // POPULATIONS
        check_weights(series, size, self.name)
        return []


class _ConditionedMoment(AlongLines[Estimate]):
    """ln E[‖v‖ᵖ; no exit yet] from the first population of each pair, less ln P(no exit yet)."""

    checks = ()

    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        found, size = super().weigh(run, piece, paths), self.population.size
        logs = np.where(paths // size % 2, 0, found.gains[:, 0])
        tail = np.repeat(tail_and_spread(logs.reshape(-1, size)[::2]), 2, axis=0)
        gains = np.zeros((len(paths), 0))
        notes = {**found.notes, "tail": tail}
        return Generation(found.log_weights + logs, gains, notes, found.is_too_long)

    def sums(self, output: Output, length: float) -> Sums:
        gains = output.rows["ln Z"].reshape(-1, 2)
        correction = covariances(gains, gains).mean(axis=0) / 2
        moment, survival = (gains + correction).T
        notes = {**output.rows, "correction": correction * [1, -1]}
        return Sums(np.column_stack([moment - survival, -survival]), length, notes)


@with_options
def moment_exponent(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    p: ArrayLike,
    *,
    along: Chosen | None = None,
    across: Chosen | None = None,
    **options: Unpack[Keywords],
) -> Estimate | MomentExponents:
    r"""Estimate the moment Lyapunov exponent: the growth rate of a perturbation's p-th moment.

    For a small perturbation v of the state, it is

    .. math:: \Lambda(p) = \lim_{t \to \infty} \frac{1}{t} \ln E \|D\varphi(t, \omega, x) v\|^p.

    The p-th moment is stable if Λ(p) < 0. The slope of Λ at p = 0 is the top Lyapunov exponent.
    Λ(p) can be positive although that exponent is negative, because rare paths with large growth
    dominate the mean.

    Parameters
    ----------
    p : float or sequence of float
        The order of the moment, or several orders. Each takes a run of its own.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps. By default about 100 of the system's own times.
    paths : int, optional
        The number of paths in all eight populations together: at least 16, and rounded down to a
        multiple of 8. By default 4,000, and with `inside` as for `escape_rate`.
    along : str or sequence, optional
        Keep the perturbation within an invariant plane through `x0`. Name the coordinates or blocks
        that vary on the plane, or give a list of independent vectors that span it.
    across : str or sequence, optional
        Measure the perturbation transverse to an invariant plane through `x0`. Name the coordinates
        or blocks that stay fixed on the plane, or give a list of independent vectors that are
        normal to it.

    Returns
    -------
    Estimate
        For one `p`. ``value`` is Λ(p), in inverse units of time. ``error`` is the whole error,
        whose parts are ``stderr`` from sampling, ``time_error`` from the finite time and
        ``step_error`` from the scheme.
    MomentExponents
        For a sequence. ``x`` holds the orders, and ``value`` and the errors have an entry for each.
        ``rate_function()`` gives the large deviations of the finite-time exponents.

    Raises
    ------
    ValueError
        If the noise does not allow paths to be copied, or if a step sends a tangent vector to zero,
        as a wall does. Also if the moment is decided by paths that are too rare for the populations
        to hold, as it is where Λ(p) is infinite.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the sign of the value is in doubt, or the derivative is wrong on the orbit.

    See Also
    --------
    rds.lyapunov_spectrum : The growth rates along typical paths.
    rds.second_moments : The mean square of the state itself, against time.

    Notes
    -----
    A plain average misses the rare paths, so the method is cloning. The paths form eight
    independent populations, and each path has the weight ‖Dφ v‖ᵖ. When the weights have drifted
    apart, heavy paths are copied and light ones are dropped. The spread between the populations
    gives the standard error. The logarithm of a finite population's mean is too low by half its
    variance, which is added back. The error includes a quarter of that correction, all of it if
    a population descends from a few paths, and four times it if the weights have a heavy tail.

    A copy goes on under noise of its own. That needs a cocycle that reads only the future, and
    noise that has no memory (``base.white``) or is a Markov chain. The library's other noises are
    refused. Under a base of your own with memory, the paths are averaged plainly.

    With `inside`, the moment is that of the paths which have not left. Its exponent is the rate of
    E[‖Dφ v‖ᵖ; no exit yet] plus the escape rate, and half of the populations measure each.

    References
    ----------
    Arnold, *Random Dynamical Systems*.

    Examples
    --------
    For geometric Brownian motion Λ(p) = pa + p²σ²/2. Here almost every path decays, at the rate
    a = −0.1, and yet the second moment grows, at the rate 0.3.

    >>> import rds
    >>> phi = rds.models.GeometricBrownianMotion(a=-0.1, sigma=0.5).discretize(0.02)
    >>> growth = rds.moment_exponent(phi, 0, p=2, time=20, paths=1600)
    >>> print(f"{growth.value:.1f}")
    0.3
    """
    call, powers = Call("moment_exponent", phi, x0, Options(**options)), checks.reals("p", p)
    if powers.ndim > 1 or not powers.size:
        raise ValueError(f"p must be a number or a list of them, not shape {powers.shape}.")
    directions = Directions.of(phi.space, along, across)
    is_on_a_plane = along is not None or across is not None
    moments = [_Moment(directions, float(each), is_on_a_plane) for each in powers.flat]
    join = functools.partial(_joined, powers)
    solver = functools.partial(
        exponents.moments, call, directions.plane, powers.ravel().tolist(), join
    )
    return call.estimate_each(moments, join, solver, along=along, across=across)


def _joined(powers: Array, found: list[Estimate]) -> Estimate | MomentExponents:
    """Return the one estimate, or a curve through those at several `powers`."""
    if not powers.ndim:
        return found[0]
    columns = {
        field: np.array([getattr(each, field) for each in found])
        for field in ("value", "stderr", *ERROR_FIELDS)
        if getattr(found[0], field) is not None
    }
    record = {name: entry for name, entry in found[0].provenance.items() if name != "p"}
    if doubts := [cause for each in found for cause in each.provenance.get("doubts", ())]:
        record["doubts"] = list(dict.fromkeys(doubts))
    return MomentExponents(powers, x_name="p", name="moment exponent", provenance=record, **columns)
