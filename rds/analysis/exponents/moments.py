"""Moment exponents, by cloning."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.files import PathLike
from rds.analysis.exponents.planes import Chosen
from rds.analysis.exponents.tangents import Directions
from rds.diagnostics.sign import sign_doubts
from rds.diagnostics.witness import witness
from rds.estimation import cloning
from rds.estimation.accumulator import Accumulator
from rds.estimation.doubts import Doubt
from rds.estimation.loop import TRANSIENT_SHARE, WHOLE_ERROR_TIME, Settings, average, first_time
from rds.estimation.paths import Paths
from rds.estimation.sampling import Sums, Visit, mean_and_error
from rds.results.base import ERROR_FIELDS
from rds.results.curves import Curve
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.time import DefaultTime, Intervals, duration, elapsed, nearest_time
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output
from rds.work.workplace import working

#: The number of independent populations, whose spread gives the error.
_POPULATIONS = 8
#: A population is resampled once its effective size falls below this share of its size.
_RESAMPLE_BELOW = 0.7
#: Below this effective share, or this effective size, a few paths carry all the weight.
_DEGENERATE_SHARE, _DEGENERATE_SIZE = 0.02, 1.5
#: The spread of the logarithms of the weights that one interval should add.
_SPREAD = 0.7
#: The first and the longest interval, as shares of the measured time.
_FIRST_INTERVAL, _LONGEST_INTERVAL = 1e-4, 1 / 32
#: The correction for a finite population is uncertain by at least this share of itself.
_BIAS_UNCERTAINTY = 1 / 4
#: The variance that one interval adds to the logarithm of a population's mean is about the inverse
#: of the number of its ancestors. From the first value on, the whole correction is uncertain, and
#: beyond the second the paths that matter are not in the population at all.
_FEW_ANCESTORS, _TOO_FEW_ANCESTORS = 0.1, 0.2
#: The tail of an interval's growth is this share of the paths, and at least so many.
_TAIL_SHARE, _SMALLEST_TAIL = 0.01, 4
#: It is heavy if its mean excess is over so many standard deviations, where a normal law has 0.34
#: and an exponential one 1.
_HEAVY = 0.6
#: The bias then falls more slowly than the variance, and may be so many times the correction.
#: Beyond this variance in an interval, Λ(p) cannot be told from infinity.
_HEAVY_UNCERTAINTY, _HEAVY_TOO_FEW_ANCESTORS = 4, 0.025
#: A population in which over this share are ancestors is merely small, which the error covers.
_MANY_ANCESTORS = 1 / 2


class _Cloning(Accumulator):
    """The logarithm of the mean of ‖v‖ᵖ in each population, whose paths are copied or dropped."""

    name = "moment exponent"
    segments = 8
    diagnosed = None
    sums_by_path = False
    transient_stops = ()

    def __init__(self, directions: Directions, p: float, time: float, paths: Paths) -> None:
        dt = paths.phi.dt
        self.run = directions.start(paths.phi, paths.omega, paths.starts, 1, paths.seed)
        self._p, self._can_clone = p, cloning.can_clone(self.run)
        self._generator = np.random.default_rng([paths.seed, 2**32])
        self._log_weights: Array = np.zeros((_POPULATIONS, len(paths) // _POPULATIONS))
        first = nearest_time(_FIRST_INTERVAL * time, dt)
        self._intervals = Intervals(first, dt, longest=_LONGEST_INTERVAL * time)
        #: How often the weights were looked at, and how often a few paths carried most of them.
        self._looks = self._degenerate_looks = 0
        #: The sums over the looks of the tail's mean excess, and of the standard deviation.
        self._tail: Array = np.zeros(2)

    def settle(self, end: float) -> None:
        self.integrate(end)

    def integrate(self, end: float) -> Sums:
        length = elapsed(self.run.time, end, self.run.cocycle.dt)
        stops = pieces.stops_until(self.run, end)
        moved = move.move(self.run, stops, self._clone, f"cloning {self._p!r}", memory=self)
        return Sums(moved.rows[:_POPULATIONS], length)

    def remembered(self) -> object:
        generator, weights = self._generator.bit_generator.state, self._log_weights.tolist()
        looks = self._looks, self._degenerate_looks
        return [generator, weights, self._intervals.length, *looks, *self._tail.tolist()]

    def recall(self, remembered: object) -> None:
        generator, weights, *numbers = cast("list[Any]", remembered)
        self._generator.bit_generator.state, self._log_weights = generator, np.array(weights)
        self._intervals.length, self._looks, self._degenerate_looks, *tail = numbers
        self._tail = np.array(tail)

    def _clone(self, run: Run, times: Array, first: int) -> Output:
        """Move on, and return the gain of each population in the first rows."""
        gains = np.zeros((len(run.state.states), 1))
        for trial in self._intervals.between(run.time, float(times[0])):
            growth = run.stretch(trial.end)
            if not np.isfinite(growth).all():
                raise ValueError(
                    "A step sent a tangent vector to zero, as a wall does, so Λ(p) cannot be "
                    "sampled."
                )
            steps = self._p * growth.reshape(_POPULATIONS, -1)
            gains[:_POPULATIONS] += self._reweigh(steps)
            spread = steps.std()
            self._tail += _mean_excess(steps), spread
            trial.factor = float(np.clip(_SPREAD / max(spread, 1e-9), 0.5, 2))
        return Output(gains)

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        return witness(self.run, visits, error)

    def is_degenerate(self) -> bool:
        """Return whether a few paths have carried most of the weight, most of the time."""
        return 2 * self._degenerate_looks > self._looks

    def uncertain_share(self, rate: float, name: str) -> float:
        """Return the share of the correction for the size that is uncertain, or else refuse.

        The correction holds if many paths are ancestors, and their weights have a variance. The
        logarithm of a population's mean gains variance at the given `rate`.
        """
        excess, spread = self._tail / self._looks
        # A short `time` cuts the intervals short of their usual spread.
        interval = self.run.time / self._looks * max(_SPREAD / max(spread, 1e-9), 1)
        variance, size = rate * interval, self._log_weights.shape[1]
        is_heavy = excess > _HEAVY * spread
        most = _HEAVY_TOO_FEW_ANCESTORS if is_heavy else _TOO_FEW_ANCESTORS
        if variance > max(most, 1 / (_MANY_ANCESTORS * size)):
            raise ValueError(
                f"A few paths carry most of the weight, so {name} is decided by paths that are too "
                f"rare for {self._log_weights.size:,} to hold, and may be infinite. Take p nearer "
                "to 0, or raise `paths` tenfold or more."
            )
        if is_heavy:
            return _HEAVY_UNCERTAINTY
        # Independent paths give a variance of up to 1 / size, for which the correction holds.
        return float(np.clip((variance - 1 / size) / _FEW_ANCESTORS, _BIAS_UNCERTAINTY, 1))

    def _reweigh(self, steps: Array) -> Array:
        """Add `steps` to the log weights, and return the logarithm of each population's gain."""
        logs = self._log_weights + steps
        top = logs.max(axis=1, keepdims=True)
        gain: Array = top + np.log(np.exp(logs - top).mean(axis=1, keepdims=True))
        self._log_weights = logs - gain
        weights, size = np.exp(self._log_weights), logs.shape[1]
        effective_size = float(np.mean(size / np.mean(weights**2, axis=1)))
        self._looks += 1
        self._degenerate_looks += effective_size < max(_DEGENERATE_SHARE * size, _DEGENERATE_SIZE)
        if self._can_clone and effective_size < _RESAMPLE_BELOW * size:
            groups = cloning.exchangeable(self.run, _POPULATIONS)
            rows, shared = cloning.resample(weights.ravel(), groups, self._generator)
            self.run.select(rows)
            self._log_weights = np.log(shared).reshape(logs.shape)
        return gain


def _mean_excess(steps: Array) -> float:
    """Return by how much the largest `steps` exceed the next one on average: Hill's estimator."""
    count = max(int(_TAIL_SHARE * steps.size), _SMALLEST_TAIL) + 1
    threshold, *tail = np.partition(steps.ravel(), -count)[-count:]
    return float(np.mean(tail) - threshold)


def moment_exponent(
    phi: Cocycle,
    x0: ArrayLike | Box,
    p: ArrayLike,
    *,
    time: float = DefaultTime(200),
    paths: int = 4000,
    seed: int = 0,
    transient: float | None = None,
    along: Chosen | None = None,
    across: Chosen | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
) -> Estimate | Curve:
    r"""Estimate the moment Lyapunov exponent: the growth rate of a perturbation's p-th moment.

    For a small perturbation v of the state, it is

    .. math:: \Lambda(p) = \lim_{t \to \infty} \frac{1}{t} \ln E \|D\varphi(t, \omega, x) v\|^p.

    The p-th moment is stable if Λ(p) < 0. The slope of Λ at p = 0 is the top Lyapunov exponent.
    Λ(p) can be positive although that exponent is negative, because rare paths with large growth
    dominate the mean.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``. See the notes for the noises that it may have.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    p : float or sequence of float
        The order of the moment, or several orders. Each takes a run of its own.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. If given,
        it must be a whole number of steps.
    paths : int, optional
        The number of paths in all eight populations together: at least 16, and rounded down to a
        multiple of 8.
    seed : int, optional
        The seed of the noise paths, of starts in a box, and of the choice of paths to copy.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    along : str or sequence, optional
        Keep the perturbation within an invariant plane through `x0`. Name the coordinates or blocks
        that vary on the plane, or give a list of independent vectors that span it.
    across : str or sequence, optional
        Measure the perturbation transverse to an invariant plane through `x0`. Name the coordinates
        or blocks that stay fixed on the plane, or give a list of independent vectors that are
        normal to it.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. A call with a longer `time` extends the run. By default nothing is written.

    Returns
    -------
    Estimate
        For one `p`. ``value`` is Λ(p), in inverse units of time. ``error`` is the whole error,
        whose parts are ``stderr`` from sampling, ``time_error`` from the finite time and
        ``step_error`` from the scheme.
    Curve
        For a sequence. ``x`` holds the orders, and ``value`` and the errors have an entry for each.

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
        If a few paths carry nearly all the weight, so that the value may be too low. Also if the
        sign of the value is in doubt, or the derivative is wrong on the orbit.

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
    powers = checks.reals("p", p)
    if powers.ndim > 1 or not powers.size:
        raise ValueError(f"p must be a number or a list of them, not shape {powers.shape}.")
    paths = checks.whole("paths", paths, 2 * _POPULATIONS) // _POPULATIONS * _POPULATIONS
    launched = Paths.of(phi, x0, paths, seed)
    directions, time = Directions.of(phi.space, along, across), duration(time, phi.dt)
    settings = Settings(time=time, transient=transient, whole_error=whole_error)
    work = powers.size * paths * time * (1 + TRANSIENT_SHARE)
    call = settings.call(phi, x0, paths, seed, along=along, across=across)
    with (
        working(store, None, "moment_exponent", call),
        progress.Task("Moment exponents", work * (WHOLE_ERROR_TIME if whole_error else 1)),
    ):
        found = [_one_moment(launched, directions, float(p), settings) for p in powers.flat]
    if along is not None or across is not None:
        measured = directions.plane.record()
        found = [attrs.evolve(each, provenance={**each.provenance, **measured}) for each in found]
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
    return Curve(powers, x_name="p", name="moment exponent", provenance=record, **columns)


def _one_moment(paths: Paths, directions: Directions, p: float, settings: Settings) -> Estimate:
    time, name = settings.time, f"Λ({p:g})"
    start = functools.partial(_Cloning, directions, p, first_time(time))
    found = average(start, paths, settings, name)
    # Time segments give the variance more degrees of freedom than whole populations would.
    gains = np.diff(found.totals.sums[:, :, 0], axis=0, prepend=0)
    variances = gains.var(axis=1, ddof=1)
    bias = variances.sum() / (2 * time)
    mean, spread = (each.item() for each in mean_and_error(found.totals.rates()[-1]))
    populations = cast("_Cloning", found.accumulator)
    # One rare path can make a segment's variance, so the typical segment is judged.
    rate = float(np.median(variances)) * len(variances) / time
    uncertainty = populations.uncertain_share(rate, name) * bias
    stderr = math.hypot(spread, uncertainty)
    sampling_error = np.hypot(found.sampling_error, uncertainty)
    sampling_error = np.maximum(sampling_error, stderr) if settings.whole_error else stderr
    found = attrs.evolve(found, sampling_error=np.reshape(sampling_error, 1))
    estimate = Estimate(mean + bias, stderr, name, **found.errors_of_one())
    doubts = sign_doubts(estimate, found.clear_bias, [name])
    is_biased = _BIAS_UNCERTAINTY * bias > spread + 1e-12
    if is_biased or populations.is_degenerate():
        message = f"A few paths carry most of the weight, so {name} may be too low. Raise `paths`."
        doubts.insert(0, Doubt("a few paths carry the weight", message))
    return attrs.evolve(estimate, provenance=found.conclude(*doubts) | {"p": p})
