"""Reach a given accuracy cheaply, by choosing the scheme, the step, the transient and the time.

Work is counted, never timed, so the same call makes the same choices on any machine.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import errors
from rds._support import checks, progress
from rds._support.checks import Array
from rds.diagnostics.mixing import NOT_MIXED, SHORT_TRANSIENT
from rds.errors import DivergenceError
from rds.estimation.accumulator import Start
from rds.estimation.doubts import Doubt
from rds.estimation.loop import (
    EXTENSION_MARGIN,
    TRANSIENT_SHARE,
    Average,
    Averaging,
    Settings,
    average,
)
from rds.estimation.paths import Paths
from rds.theory.cocycle import Cocycle, check_cocycle_type
from rds.theory.models import Method, Model, methods_of
from rds.theory.noise import shortest_step
from rds.theory.sets import Box
from rds.theory.time import DefaultTime, nearest_time
from rds.work import workplace

#: The most work that a tolerance may take, as paths × steps × coordinates × (1 + tangent vectors).
#: It is about a minute of one core for a small model.
BUDGET = 2e10
#: Work below this share of the budget is too cheap to improve on, or to give up before.
_CHEAP = 0.005
#: The first step that is tried, and the range of the others.
_FIRST_STEP, _SMALLEST_STEP, _LARGEST_STEP = 0.1, 1e-9, 100.0
#: A run has at least so many steps. A pilot also has this share of the time that sampling needs.
_FEWEST_STEPS, _PILOT_SHARE = 1000, 1 / 64
#: The shares of the tolerance that the step's error should have, and that it may.
_STEP_AIM, _STEP_LIMIT = 0.5, 0.8
#: The share of the tolerance that sampling aims at, which leaves room for the rest.
_SAMPLING_AIM = 0.95
#: One change of the step is by at most this factor, and one of the time by at most this one.
_STEP_CHANGE, _TIME_CHANGE = 10, 8
#: The last extension of the time is by at most this factor.
_LAST_STAGE = 2.5
#: Starting again at a larger step pays if that is so many times larger.
_WORTH_A_RESTART = 5
#: A pilot that diverges is tried again at a step so many times smaller.
_AFTER_DIVERGENCE = 4
#: A state beyond this has diverged, even if it is a function of it that overflowed first.
_HUGE = 1e30
#: A shorter time may not show that something drifts, so it is used only if the budget demands.
_LEAST_TIME = 100
#: How often the time is extended for paths that have not mixed, as they may never.
_PATIENCE = 2
#: A scheme is taken to solve another equation if it is off by so many errors.
_DISAGREEMENT = 5
#: A bias is bounded above at so many of its standard errors, and below at so many: a step that is
#: refined by mistake costs far more than one that is refined a stage late.
_CLEAR, _BEYOND_DOUBT = 2, 3.5
#: Pilots are noisy, so a scheme must promise so many times less work to displace one of its kind.
_HANDICAP = 5
#: A pilot's step is too large if its bias may be so many times its sampling error.
_WILD = 15


def check_system(system: Cocycle | Model, tolerance: float | None) -> None:
    """Refuse anything but a cocycle, or a model with a tolerance."""
    if not methods_of(system):
        check_cocycle_type(system)
    elif tolerance is None:
        raise TypeError(
            f"{system!r:.80} is a model, so its step is yet to be chosen. Give a `tolerance` to "
            "have that done, or pass a cocycle: model.discretize(dt) or model.flow() for an SDE, "
            "and model.cocycle() for a random map."
        )


def average_of_system(
    start: Start,
    system: Cocycle | Model,
    x0: ArrayLike | Box,
    paths: int,
    seed: int,
    settings: Settings,
    label: str,
) -> Average:
    """Average over a cocycle as `settings` say, or over a model to within their tolerance."""
    if isinstance(system, Cocycle):
        return average(start, Paths.of(system, x0, paths, seed), settings, label)
    if not settings.whole_error:
        raise ValueError(
            "Choosing a step for a model needs the whole error. Leave out whole_error=False, or "
            "pass a cocycle such as model.discretize(dt)."
        )
    search = _Search(settings.prepared(start), x0, paths, seed, settings)
    with progress.Task(label, None):
        return search.run(methods_of(system))


class _Pilot(NamedTuple):
    """A short run that found a step, and what the tolerance would take by its method."""

    paths: Paths
    method: Method
    found: Average
    #: The work for a unit of time, and the time. The time is about the same for every method.
    rate: float
    time: float
    #: The smallest step that diverged, or infinity.
    unstable_step: float


class _Search:
    """Keeps the account of the work, while pilot runs find a step and a long run uses it."""

    def __init__(
        self, start: Start, x0: ArrayLike | Box, paths: int, seed: int, settings: Settings
    ) -> None:
        self._start, self._x0, self._paths, self._seed = start, x0, paths, seed
        self._tolerance = checks.positive("tolerance", settings.tolerance)
        self._transient = settings.transient
        if self._transient is not None and checks.real("transient", self._transient) < 0:
            raise ValueError(f"transient={self._transient} is negative. Give 0 or more.")
        is_given = not isinstance(settings.time, DefaultTime)
        self._given_time = checks.positive("time", settings.time) if is_given else 0.0
        self._spent = 0.0
        #: With a store, the search meets the tolerances that were asked of it before, in turn.
        self._later_tolerances: list[float] = []
        if (checkpoints := workplace.current().checkpoints) is not None:
            asked = [each or 0.0 for _, each in checkpoints.requests((None, self._tolerance))]
            self._tolerance, *self._later_tolerances = asked

    def run(self, methods: list[Method]) -> Average:
        """Return the averages by the cheapest of `methods`."""
        try:
            pilot, *others = self._pilots(methods)
        except KeyboardInterrupt as interrupt:
            # A pilot may be at any step, so its numbers are no estimate.
            vars(interrupt).pop(errors.PARTIAL, None)
            raise
        paths, too_large = pilot.paths, pilot.unstable_step
        time = pilot.found.totals.times[-1]
        while True:
            step = paths.phi.step
            try:
                found, better = self._long_run(paths, pilot.method, time, too_large)
            except DivergenceError:
                # A pilot is too short to meet a rare excursion.
                if step is None or not self._can_refine(step):
                    raise
                better = _decimal_below(step / 2)
            else:
                if better is None:
                    record = found.record | {"chosen": True, "tolerance": self._tolerance}
                    return attrs.evolve(found, record=record)
                time = found.totals.times[-1]
            if step is not None and better < step:
                too_large = step
            paths = _at_step(paths, better)
            # The pilot may have flattered its scheme, and the next one is then the cheaper.
            rate = self._work_rate(paths, pilot.method)
            if others and rate > others[0].rate and rate * pilot.time > _CHEAP * BUDGET:
                pilot = others.pop(0)
                paths, too_large = pilot.paths, pilot.unstable_step

    def _pilots(self, methods: list[Method]) -> list[_Pilot]:
        """Return the pilots of the methods that will do, from the least promised work up."""
        pilots: list[_Pilot] = []
        failures = []
        for method in methods:
            best = min(pilots, key=lambda pilot: pilot.rate, default=None)
            if method.for_stiff and best and not _is_held_back(best):
                continue
            handicap = 1 if best is None or method.for_stiff else _HANDICAP
            try:
                pilot = self._pilot(method, math.inf if best is None else best.rate / handicap)
            except DivergenceError as error:
                failures.append(error)
            else:
                pilots.append(pilot._replace(rate=pilot.rate * handicap))
        if not pilots:
            raise failures[0]
        # A model's own scheme may be part of the model, as one that reflects at a wall is.
        own = [pilot.found for pilot in pilots if pilot.method.is_own]
        agreeing = [pilot for pilot in pilots if all(_agree(pilot.found, each) for each in own)]
        return sorted(agreeing, key=lambda pilot: pilot.rate)

    def _pilot(self, method: Method, rate_to_beat: float) -> _Pilot:
        """Return a short run at the largest step that is not seen to be too large."""
        paths = Paths.of(method.cocycle(_FIRST_STEP), self._x0, self._paths, self._seed)
        unstable_step, needed = math.inf, 0.0
        while True:
            step, rate = paths.phi.step, self._work_rate(paths, method)
            time = min(_PILOT_SHARE * needed, _CHEAP * BUDGET / rate)
            time = max(time, _FEWEST_STEPS * (step or 1))
            try:
                found = self._extend(self._begin(paths, time, None), rate, time)
            except DivergenceError:
                if step is None or not self._can_refine(step):
                    raise
                paths = _at_step(paths, _decimal_below(step / _AFTER_DIVERGENCE))
                unstable_step = step
                continue
            needed, (least, most) = self._sampling_time(found), _bias_bounds(found)
            finer = step
            # Where twice the step goes wild, the bias says nothing of that at smaller steps.
            is_wild = math.inf > most > _WILD * max(found.sampling_error.max(), self._tolerance)
            is_too_large = is_wild or least > _STEP_LIMIT * self._tolerance
            if step is not None and is_too_large and self._can_refine(step):
                finer = self._suited_step(found, step, max(least, most / _CLEAR * is_wild))
            # A bias that is lost in the noise may still call for a finer step later on.
            excess = max(least, most / _CLEAR) / (_STEP_AIM * self._tolerance)
            if finer is None or finer == step or rate >= rate_to_beat:
                rate *= max(excess, 1) ** (1 / found.accumulator.order)
                return _Pilot(paths, method, found, rate, max(needed, _LEAST_TIME), unstable_step)
            paths = _at_step(paths, finer)

    def _long_run(
        self, paths: Paths, method: Method, time: float, too_large: float
    ) -> tuple[Average, float | None]:
        """Run for about `time` or more until done; or until another step is better, and name it."""
        step, rate = paths.phi.step, self._work_rate(paths, method)
        affordable = min(time, BUDGET / _TIME_CHANGE / rate)
        least = max(min(_LEAST_TIME, _CHEAP * BUDGET / rate), _FEWEST_STEPS * (step or 1))
        time = max(affordable, least, self._given_time)
        averaging, patience = self._begin(paths, time, self._transient), _PATIENCE
        while True:
            found = self._extend(averaging, rate, time)
            time, causes = averaging.series.time, {doubt.cause for doubt in found.doubts}
            is_unsettled = patience > 0 and bool(causes & {NOT_MIXED, SHORT_TRANSIENT})
            if found.error.max() <= self._tolerance and not is_unsettled:
                if self._take_next_tolerance():
                    continue
                return averaging.scrutinize(found), None
            patience -= is_unsettled
            factor = math.inf if is_unsettled else self._time_factor(found)
            # The time that is needed is only an estimate, so a long way is gone in two stages.
            factor = min(factor / 2 if factor > _LAST_STAGE else factor, _TIME_CHANGE)
            work, better = rate * time * (factor - 1), None
            if step is not None:
                better = self._better_step(found, step, too_large if work > _CHEAP * BUDGET else 0)
                work = work if better is None else rate * time * step / better
            is_hopeless = rate * self._sampling_time(found) > BUDGET and (better or 0) <= (
                step or 0
            )
            if (is_hopeless and self._spent > _CHEAP * BUDGET) or self._spent + work > BUDGET:
                if self._take_next_tolerance():
                    continue
                found = averaging.scrutinize(found)
                doubts = self._out_of_reach(found, step, rate)
                return attrs.evolve(found, doubts=(*doubts, *found.doubts)), None
            if better is not None:
                return found, better
            time *= factor
            if self._transient is None and (is_unsettled or _is_still_settling(found)):
                averaging.series.lengthen_transient(TRANSIENT_SHARE * time)

    def _take_next_tolerance(self) -> bool:
        """Go on to the next tolerance with a fresh budget, and return whether there was one."""
        if not self._later_tolerances:
            return False
        self._tolerance, self._spent = self._later_tolerances.pop(0), 0.0
        return True

    def _begin(self, paths: Paths, time: float, transient: float | None) -> Averaging:
        if transient is None:
            transient = _round_time(TRANSIENT_SHARE * time, paths.phi)
        elif transient:
            transient = nearest_time(transient, paths.phi.dt or paths.phi.step)
        return Averaging(self._start, paths, transient, whole_error=True)

    def _extend(self, averaging: Averaging, rate: float, time: float) -> Average:
        series, before = averaging.series, averaging.series.end
        try:
            with errors.collected() as messages:
                if time > series.time:
                    averaging.extend(_round_time(time, averaging.paths.phi))
        except ValueError as error:
            if np.abs(series.accumulator.run.state.states).max() > _HUGE:
                raise DivergenceError(f"The states grow without bound. {error}") from error
            raise
        finally:
            self._spent += (series.end - before) * rate
        found = averaging.estimate()
        # They count only if this turns out to be the run whose result is returned.
        passed_on = [Doubt("see the warning", message) for message in messages]
        return attrs.evolve(found, doubts=(*found.doubts, *passed_on))

    def _work_rate(self, paths: Paths, method: Method) -> float:
        """Return the work for a unit of time."""
        state = self._start(paths).run.state
        return method.cost * (state.states.size + state.frames.size) / (paths.phi.step or 1)

    def _can_refine(self, step: float) -> bool:
        return step > _SMALLEST_STEP and self._spent < BUDGET

    def _sampling_time(self, found: Average) -> float:
        """Return the time that sampling alone needs."""
        error = np.nan_to_num(found.sampling_error).max()
        return float(found.totals.times[-1] * (error / (_SAMPLING_AIM * self._tolerance)) ** 2)

    def _time_factor(self, found: Average) -> float:
        """Return how many times longer the run should be.

        The other parts are noisy, and fall as sampling does. So they count only once that is met.
        """
        if (for_sampling := self._sampling_time(found) / found.totals.times[-1]) > EXTENSION_MARGIN:
            return float(for_sampling)
        by_step = np.minimum(_step_error(found), _STEP_LIMIT * self._tolerance)
        squares = _without_step(found) ** 2 / (self._tolerance**2 - by_step**2)
        return EXTENSION_MARGIN * max(float(np.nan_to_num(squares, nan=_TIME_CHANGE).max()), 1)

    def _better_step(self, found: Average, step: float, too_large: float) -> float | None:
        """Return a smaller step if this one is too large, or a much larger one if that will do."""
        least, most = _bias_bounds(found)
        # An uncertain bias is believed once nothing else keeps the error above the tolerance.
        if _without_step(found).max() <= self._tolerance * math.sqrt(1 - _STEP_LIMIT**2):
            least = max(least, _step_error(found).max())
        if least > _STEP_LIMIT * self._tolerance:
            return self._suited_step(found, step, least) if step > _SMALLEST_STEP else None
        larger = min(self._suited_step(found, step, most), _LARGEST_STEP, too_large / 2)
        return _decimal_below(larger) if larger >= _WORTH_A_RESTART * step else None

    def _suited_step(self, found: Average, step: float, bias: float) -> float:
        """Return the decimal step at which a `bias` would fall or rise to its share."""
        ratio = _STEP_AIM * self._tolerance / bias if bias else math.inf
        factor = ratio ** (1 / found.accumulator.order)
        return _decimal_below(step * float(np.clip(factor, 1 / _STEP_CHANGE, _STEP_CHANGE)))

    def _out_of_reach(self, found: Average, step: float | None, rate: float) -> list[Doubt]:
        """Return the doubt that says what the tolerance would take, unless it has been met."""
        if (error := found.error.max()) <= self._tolerance:
            return []
        time = found.totals.times[-1] * self._time_factor(found)
        needs, work = f"time={time:.1g}", rate * time
        if step is not None:
            excess = max(_step_error(found).max() / (_STEP_AIM * self._tolerance), 1)
            finer = _decimal_below(step / excess ** (1 / found.accumulator.order))
            needs, work = f"{needs} at a step of {finer:g} or less", work * step / finer
        message = (
            f"The error is {error:.2g}, and tolerance={self._tolerance:g} is out of reach: it "
            f"would take about {needs}, which is {work / BUDGET:.2g} times the budget of "
            f"{BUDGET:.0e} coordinate-steps, of which {self._spent / BUDGET:.0%} is spent. Raise "
            "the tolerance, or pass a cocycle of such a step with such a time."
        )
        return [Doubt("the tolerance was not reached", message)]


def _at_step(paths: Paths, step: float) -> Paths:
    """Return `paths` at `step`, but try the noise's resolution before a step that it refuses."""
    shortest = shortest_step(paths.phi.base)
    return paths.at_step(shortest if step < shortest < (paths.phi.step or 0) else step)


def _is_held_back(pilot: _Pilot) -> bool:
    """Return whether stability, not accuracy, keeps the step small, and that makes it costly."""
    step = pilot.paths.phi.step or 0
    # A pilot that was too short to mix has not seen how much work is needed.
    is_costly = pilot.rate * pilot.time > _CHEAP * BUDGET or bool(pilot.found.doubts)
    return pilot.unstable_step < _STEP_CHANGE**2 * step and is_costly


def _is_still_settling(found: Average) -> bool:
    return bool((found.time_error > _CLEAR * found.stderr).any())


def _step_error(found: Average) -> Array:
    return np.nan_to_num(found.step_error) if found.step_error is not None else np.zeros(1)


def _bias_bounds(found: Average) -> tuple[float, float]:
    """Return the least and the most that the step's largest bias can be. Unknown is infinite."""
    if found.step_bias is None:
        return 0.0, 0.0
    size = np.nan_to_num(np.abs(found.step_bias.value), nan=math.inf)
    noise = found.step_bias.noise
    with np.errstate(over="ignore"):
        return float((size - _BEYOND_DOUBT * noise).max()), float((size + _CLEAR * noise).max())


def _without_step(found: Average) -> Array:
    return np.hypot(found.sampling_error, found.time_error)


def _agree(first: Average, second: Average) -> bool:
    allowed = _DISAGREEMENT * np.hypot(first.error, second.error)
    with np.errstate(invalid="ignore"):
        return not (np.abs(first.value - second.value) > allowed).any()


def _decimal_below(step: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most `step`."""
    power = math.floor(math.log10(step * (1 + 1e-9)))
    steps = (float(f"{digit}e{power}") for digit in (5, 2, 1))
    return next(each for each in steps if each <= step * (1 + 1e-9))


def _round_time(time: float, phi: Cocycle) -> float:
    """Return a time of two digits, not below `time`, that is a whole number of steps."""
    unit = 10.0 ** (math.floor(math.log10(time)) - 1)
    rounded = nearest_time(math.ceil(time / unit - 1e-9) * unit, phi.dt or phi.step)
    return float(f"{rounded:.15g}")
