"""Averages that are conditioned on never leaving a region, from populations of paths.

A population estimates the chance Z of survival without bias, and so too Z times any mean over its
survivors. What is wanted is the ratio of the two. So a finite population's mean is off by its
covariance with ln Z, to first order in 1/size, and ln Z itself by half its variance. Independent
populations show those covariances, and they are added back.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array
from rds.analysis.exits.following import Watch
from rds.diagnostics.survivors import drift_bias, size_bias, spreading
from rds.estimation.accumulator import Accumulator
from rds.estimation.confined import Confined, Inside
from rds.estimation.doubts import Doubt
from rds.estimation.loop import Average, Settings, average, first_time
from rds.estimation.paths import DefaultPaths, Paths
from rds.estimation.populations import POPULATIONS, Generation, PopulationRun
from rds.estimation.sampling import Sums, Visit
from rds.results.whole_error import UNSEEN
from rds.theory.cocycle import Cocycle, for_measuring
from rds.theory.conditions import as_condition, check_resolved
from rds.theory.models import Model, methods_of
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.time import DefaultTime, duration, elapsed, nearest_time
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output

#: The default number of paths in all the populations together, and the fewest.
PATHS, _FEWEST_PATHS = 4096, 4 * POPULATIONS
#: The default time. At a large step it is as many more steps, up to the longest.
TIME, _FEWEST_STEPS, _LONGEST_TIME = 100, 1000, 1000
#: Covariances reach back over this share of the time, and no further than gives ln Z this variance.
_MEMORY_SHARE, _MOST_VARIANCE = 1 / 32, 0.2
#: The correction for a finite population is uncertain by this share of itself.
_BIAS_UNCERTAINTY = 1 / 2
#: A population is too small if that uncertainty is so many standard errors.
_TOO_BIASED = 2
#: There is no result if the finite time may make the bias of the escape rate this share of it.
_MOST_DRIFT = 1 / 3
#: Nor if the populations' size may make this share of it, and so many over that size.
_MOST_SIZE_BIAS, _VERY_FEW_ANCESTORS = 1 / 4, 9
#: A step is coarse if more than this share of the paths leave in it.
_COARSE_LOSS = 0.004
#: A correction below this share of its value is rounding.
_ROUNDING = 1e-12
#: So many paths are followed on their own, to see how they leave.
_PILOTS = 128


class Conditioned(Accumulator):
    """Integrals for each population. The last quantity is the escape rate.

    A subclass puts its own quantities before that.
    """

    #: The measure that the averages are under, for the provenance.
    measure: str
    #: Into how many intervals the measured time is cut at least, however few paths leave.
    fewest_generations: int = 64
    unbounded = sums_by_path = scouted = False
    wanted = slice(-1)

    run: PopulationRun

    def __init__(self, time: float, paths: Paths, inner: Run | None = None) -> None:
        phi = cast("Confined", paths.phi)
        inner = inner or phi.free.start_run(paths.omega, paths.starts)
        self.run = PopulationRun(phi, inner, time / self.fewest_generations, paths.seed)
        self._start: Array = np.median(paths.starts, axis=0)
        self._memory = _MEMORY_SHARE * time
        #: How far ln Z, and the mean along the lines, of each population have lately been above
        #: those of the others.
        self._luck: Array = np.zeros((POPULATIONS, 1))
        self._lead: Array = np.zeros((POPULATIONS, inner.state.frames.shape[1]))
        #: The start of each segment, with the integrals of the corrections that it contains.
        self._corrections: list[tuple[float, Array]] = []

    @abc.abstractmethod
    def integrals(self, generation: Generation) -> tuple[Array, Array]:
        """Return each population's own integrals over a `generation`, and their corrections."""

    def needs_finer_step(self) -> bool:
        # The boundary adds a bias of order 3/2, which at coarse steps can cancel that of order 1.
        return self.order == 1 and self.run.pace.loss > _COARSE_LOSS * self.run.pace.steps

    def settle(self, end: float) -> Sums | None:
        return self.integrate(end)

    def integrate(self, end: float) -> Sums:
        start = self.run.time
        stops = pieces.stops_until(self.run, end)
        moved = move.move(self.run, stops, self._gather, self.label, memory=self)
        plain, corrections = moved.counts
        self._corrections.append((start, corrections.mean(axis=0)))
        return Sums(plain + corrections, elapsed(start, end, self.run.cocycle.dt))

    def doubts(self, visits: Sequence[Visit], error: Array) -> list[Doubt]:
        if (name := spreading(self.run.cocycle, self.run.omega, self._start, visits)) is not None:
            raise _unsettled(f"they are still spreading in {name}")
        return []

    @property
    def label(self) -> str:
        """What tells the moves that are made now from the others of the analysis."""
        return self.name

    def correction(self, transient: float) -> Array:
        """Return what was added to the averages after the `transient`, for the finite size."""
        measured = [each for start, each in self._corrections if start >= transient * (1 - 1e-12)]
        return np.asarray(np.sum(measured, axis=0) / (self.run.time - transient))

    def forget_corrections(self) -> None:
        """Leave the segments so far out of the `correction`."""
        self._corrections = []

    def remembered(self) -> object:
        return [attrs.astuple(self.run.pace), self._luck.tolist(), self._lead.tolist()]

    def recall(self, remembered: object) -> None:
        pace, luck, lead = cast("list[Any]", remembered)
        self.run.pace = type(self.run.pace)(*pace)
        self._luck, self._lead = np.array(luck), np.array(lead)

    def of_survivors(self, generation: Generation, means: Array) -> tuple[Array, Array]:
        """Return the integrals of the populations' `means` of the moment, and the corrections."""
        # As weights, the corrections cannot make a density negative.
        weights = np.exp(self._luck + _deviations(generation.log_survival))
        corrections = (weights / weights.mean() - 1) * _deviations(means)
        return generation.length * means, generation.length * corrections

    def along_lines(self, generation: Generation) -> tuple[Array, Array]:
        """Return the gains of the means along the ancestral lines, and their corrections."""
        luck, gains = _deviations(generation.log_survival), _deviations(generation.gains)
        return generation.gains, (self._luck + luck) * gains + luck * self._lead

    def _gather(self, run: Run, times: Array, first: int) -> Output:
        total = np.zeros(())
        for generation in self.run.generations(float(times[0])):
            own, corrections = self.integrals(generation)
            luck = _deviations(generation.log_survival)
            plain = np.hstack([own, -generation.log_survival])
            corrections = np.hstack([corrections, -luck * (self._luck + luck / 2)])
            total = total + np.stack([plain, corrections])
            variance = -generation.log_survival.mean() / generation.weights.shape[1]
            kept = np.exp(-generation.length / self._memory - variance / _MOST_VARIANCE)
            self._luck = kept * (self._luck + luck)
            self._lead = kept * (self._lead + _deviations(generation.gains))
        return Output(np.zeros((len(run.state.states), 0)), total)


def _deviations(values: Array) -> Array:
    """Return each population's `values` less the mean of all. An exponent of −∞ has none."""
    values = np.where(np.isfinite(values).all(axis=0), values, 0.0)
    return np.asarray(values - values.mean(axis=0))


#: Makes an accumulator from the time that is planned, and the paths of a `Confined` cocycle.
StartConditioned = Callable[[float, Paths], Conditioned]


def check_conditioned(
    phi: Cocycle | Model, inside: object, executor: object = None, extrapolate: bool = False
) -> None:
    """Refuse what does not go with `inside`, if that is given."""
    if inside is None:
        return
    as_condition(inside, "inside")
    if methods_of(phi):
        raise TypeError(
            f"{phi!r:.80} is a model, and with `inside` no step is chosen for a `tolerance`, since "
            "the size of the populations limits the error too. Pass a cocycle: "
            "model.discretize(dt) for an SDE, and model.cocycle() for a random map."
        )
    phi = for_measuring(phi)
    if executor is not None:
        raise ValueError(
            "`executor` does not go with `inside`: paths replace one another every few steps, so "
            "they stay in one process. Leave it out, or give it to a sweep over seeds."
        )
    if extrapolate:
        raise ValueError(
            "`extrapolate` does not go with `inside`: runs at two steps lose different paths, so "
            "their difference is mostly noise. Use a smaller step."
        )


def conditioned_average(
    start: StartConditioned,
    inside: Inside,
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    paths: int,
    seed: int,
    settings: Settings,
) -> Average:
    """Average over time and populations. The finite population's part is in the errors."""
    phi, paths = cast("Cocycle", system), _total(paths)
    if isinstance(settings.time, DefaultTime):
        time = np.clip(_FEWEST_STEPS * (phi.dt or 0), TIME, _LONGEST_TIME)
        settings = attrs.evolve(settings, time=DefaultTime(time))
    planned = first_time(duration(settings.time, phi.dt))
    confined = Confined.of(phi, inside)
    launched = Paths.of(confined, x0, paths, seed)
    confined.check_inside(launched.omega, launched.starts)
    found = average(functools.partial(start, planned), launched, settings, "Conditioning")
    _check_resolved(confined, launched, found)
    found = _with_drift(found, whole_error=settings.whole_error)
    return _with_population_error(found, paths, whole_error=settings.whole_error)


def _check_resolved(confined: Confined, paths: Paths, found: Average) -> None:
    """Refuse a region that has a hole which is too small for the step."""
    rate, phi, whole = float(found.value[-1]), confined.free, found.record["time"]
    time = nearest_time(found.record["transient"] + whole / max(rate * whole, 1), phi.dt)
    exits = Watch(phi, [confined.exit]).follow(paths.omega[:_PILOTS], paths.starts[:_PILOTS], time)
    check_resolved(confined.step, exits.tallies, ["What `inside` leaves out"])


def _total(paths: int) -> int:
    """Read the argument `paths`, as the number in all the equal populations."""
    if isinstance(paths, DefaultPaths):
        return PATHS
    return checks.whole("With `inside`, paths", paths, _FEWEST_PATHS) // POPULATIONS * POPULATIONS


def _with_drift(found: Average, *, whole_error: bool) -> Average:
    """Add the bias of averages that are still drifting, or refuse those that show no limit."""
    with np.errstate(all="ignore"):
        bias = drift_bias(found.totals, found.record["transient"])
    if cast("Conditioned", found.accumulator).measure != "quasi-stationary":
        # Tangent vectors settle in their own way, which their time error allows for.
        bias[:-1] = 0
    if np.isinf(bias).any() or bias[-1] > _MOST_DRIFT * abs(found.value[-1]):
        name = found.accumulator.name if np.isinf(bias[:-1]).any() else "escape rate"
        raise _unsettled(f"the {name} is still drifting, too much for its limit to be told")
    if not whole_error:
        return found
    return attrs.evolve(found, time_error=np.maximum(found.time_error, bias))


def _unsettled(sign: str) -> ValueError:
    return ValueError(
        f"The survivors have not settled: {sign}. If they can spread for ever, as where nothing "
        "pulls them back, there is no quasi-stationary law: bound the region, or use "
        "rds.first_passage for the survival up to a given time. Or else give a much longer `time`."
    )


def _with_population_error(found: Average, paths: int, *, whole_error: bool) -> Average:
    accumulator = cast("Conditioned", found.accumulator)
    correction = accumulator.correction(found.record["transient"])
    uncertainty = _BIAS_UNCERTAINTY * np.abs(correction)
    limit = _TOO_BIASED * found.stderr + _ROUNDING * np.abs(found.value)
    doubts = list(found.doubts)
    # The cells of a density that are seldom visited would raise false alarms.
    if (uncertainty > limit)[accumulator.diagnosed].any() or uncertainty[-1] > limit[-1]:
        message = (
            f"Populations of {paths // POPULATIONS} paths are too small: the correction for their "
            "size is far above the sampling error, and may itself be off. Raise `paths`."
        )
        doubts.insert(0, Doubt("the populations are too small", message))
    with np.errstate(invalid="ignore"):
        bias = np.nan_to_num(size_bias(found.totals, paths // POPULATIONS))
    if bias[-1] > max(_MOST_SIZE_BIAS, _VERY_FEW_ANCESTORS * POPULATIONS / paths) * abs(
        found.value[-1]
    ):
        raise ValueError(
            f"Populations of {paths // POPULATIONS} paths are too small: a few of them are the "
            "ancestors of all the later survivors, so the result has a large bias that cannot be "
            "measured. Raise `paths` tenfold or more, or bound the region."
        )
    uncertainty = np.maximum(uncertainty, bias) if whole_error else np.zeros_like(bias)
    # Even a rate of 0 is known only to within a few escapes.
    uncertainty[-1] = np.hypot(uncertainty[-1], UNSEEN / (paths * found.record["time"]))
    sampling_error = np.hypot(found.sampling_error, uncertainty)
    return attrs.evolve(found, sampling_error=sampling_error, doubts=tuple(doubts))


def conditioning_record(found: Average) -> dict[str, object]:
    """Return the measure of conditioned averages and their escape rate, for the provenance."""
    if not isinstance(found.accumulator, Conditioned):
        return {}
    return {
        "conditioned": found.accumulator.measure,
        "populations": POPULATIONS,
        "escape_rate": float(found.value[-1]) + 0.0,
        "escape_rate_error": float(found.error[-1]),
    }
