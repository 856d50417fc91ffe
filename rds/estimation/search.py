"""Choose the scheme, the step and the size of a model's run, so as to meet a goal with least work.

The system's scales give each method a first step. The one that promises the least work makes a
pilot run, and if that shows too large a bias it goes back into the queue at a smaller step. Work
is counted, never timed, so the same call makes the same choices on any machine.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.errors import StepTooLargeError
from rds.estimation.accuracy import (
    AT_MOST,
    SIZE_CHANGE,
    STEP_AIM,
    STEP_LIMIT,
    Goal,
    RelativeErrors,
    is_settling,
    next_stage,
    out_of_reach,
)
from rds.estimation.doubts import DIVERGED, DRIFTING, NOT_MIXED, RARE_NOISE, SHORT_TRANSIENT, Doubt
from rds.estimation.estimator import Average, Conclusion, Measurement
from rds.estimation.scales import pilot
from rds.estimation.scales.pilot import Scales
from rds.theory.cocycle import Cocycle
from rds.theory.models import Method
from rds.theory.time import (
    SMALLEST_STEP,
    decimal_above,
    decimal_below,
    step_that_divides,
    whole_steps,
)

#: The most work that a goal may take, as paths × steps × coordinates × (1 + tangent vectors). It is
#: about a minute of one core for a small model.
BUDGET = 2e10
#: Work below this share of the budget is too cheap to improve on, or to give up before.
_CHEAP = 0.005
#: By default, a small value gets its 1% if that takes this share, and if it is so many errors.
_MODERATE, _NONZERO = 0.05, 4
#: A pilot run has this share of the size that sampling needs, and takes at most this of the budget.
_PILOT_SHARE, _MOST_FOR_A_PILOT = 1 / 64, 1 / 64
#: The first step and the largest, as shares of the longest that resolves the system.
_FIRST_SHARE, _BEYOND_RESOLVING = 0.5, 2.5
#: A step of this share is safe, or of the second if the bias falls no faster than the step.
_SAFE_SHARE, _SAFE_AT_ORDER_1 = 0.2, 0.05
#: A system is tried with a scheme for stiff equations if its own time is so many explicit steps.
_MAY_BE_STIFF = 200
#: Its steps then cost so many times more, since they need more sub-steps.
_OVER_FAST_MODES = 5
#: They first run for so many steps, which show if the fast modes make this share of an average.
_GLANCE, _GROSS = 100, 0.2
#: One change of the step is by at most this factor.
_STEP_CHANGE = 10
#: Starting again at a larger step pays if that is so many times larger.
_WORTH_A_RESTART = 2
#: A pilot run that diverges is tried again at a step so many times smaller, and a long run so.
_AFTER_DIVERGENCE, _AFTER_RARE_DIVERGENCE = 4, 2
#: The solution itself blows up if so many steps diverge at times within this share of each other.
_SAME_BLOW_UPS, _SAME_TIME = 3, 0.05
#: How often paths that have not mixed get more time, or some that diverge a smaller step.
_PATIENCE = 2
#: A scheme is taken to solve another equation if it is off by so many errors.
_DISAGREEMENT = 5
#: A pilot's step is too large if its bias may be so many times its sampling error.
_WILD = 15

_Failure = errors.DivergenceError | StepTooLargeError


@attrs.define(eq=False)
class _Candidate:
    """A `method` on its way to a step."""

    method: Method
    step: float
    #: The longest step at which it resolves the system.
    resolving: float = 0.0
    #: The averages of the pilot run that has accepted the step, if one has, and its size.
    found: Average | None = None
    size: float = 0.0
    #: By what factor a bias that is lost in the noise may yet raise the work.
    risk: float = 1.0
    #: The smallest step that was too large.
    too_large: float = math.inf
    patience: int = _PATIENCE
    failures: list[_Failure] = attrs.field(factory=list)
    _latest: Cocycle | None = None

    @property
    def work(self) -> float:
        """What it promises to take, in a unit that all share."""
        return self.method.cost * self.risk / self.step

    @property
    def finest(self) -> float:
        """The smallest step that it can take, with room for a companion."""
        return max(self.method.finest, 10 * SMALLEST_STEP)

    def cocycle(self, step: float) -> Cocycle:
        """Return the cocycle at a `step`, made anew only if the last is meant for its own."""
        if self._latest is not None and not self._latest.step_traits.substep_error:
            try:
                return self._latest if self._latest.step is None else self._latest.with_step(step)
            except ValueError:
                pass
        self._latest = self.method.cocycle(step)
        return self._latest

    def begin_at(self, resolving: float) -> None:
        """Take a first step, given the longest that is `resolving`."""
        self.resolving = resolving
        self.step = max(decimal_below(_FIRST_SHARE * resolving), self.finest)

    def move_to(self, step: float) -> None:
        """Take another step, which has yet to be tried if it is smaller."""
        if step < self.step:
            self.too_large, self.found, self.risk = self.step, None, 1.0
        self.step = max(step, self.finest)

    def is_hopeless(self) -> bool:
        """Return whether no smaller step can mend its last failure."""
        times = [getattr(each, "time", math.nan) for each in self.failures[-_SAME_BLOW_UPS:]]
        is_steady = len(times) == _SAME_BLOW_UPS and np.ptp(times) <= _SAME_TIME * times[-1]
        return bool(is_steady) or self.step <= self.finest or self.cocycle(self.step).step is None


class Search(Generic[Conclusion]):
    """Keeps the account of the work, while pilot runs find a step and a long run uses it.

    ``measure(phi, is_pilot, is_long)`` begins a measurement, with few paths if each must be long,
    and `fitting_step` is the estimator's. The `goals` are met in turn, as a store was asked.
    """

    def __init__(
        self,
        measure: Callable[[Cocycle, bool, bool], Measurement[Conclusion]],
        fitting_step: Callable[[float], float],
        goals: Sequence[Goal],
    ) -> None:
        self._measure, self._fitting_step = measure, fitting_step
        self._goal, *self._later_goals = goals
        self._spent, self._needed = 0.0, 0.0
        self._scales = Scales(0.0, 0.0)
        #: Why the first method to be given up failed, unless a later one names a step.
        self._failure: _Failure | None = None

    def run(self, methods: Sequence[Method]) -> tuple[Measurement[Conclusion], Average]:
        """Return the measurement by the cheapest of `methods`, and its averages."""
        queue = self._candidates(methods)
        # A model's own scheme may be part of the model, as one that reflects at a wall is.
        own = [self._best([each]).found for each in queue if each.method.is_own]
        while True:
            best = self._best(queue)
            if not best.method.is_own and not all(_agree(best.found, each) for each in own):
                queue.remove(best)
                continue
            measurement = self._measurement(best, is_pilot=False)
            try:
                found, better = self._long_run(measurement, best)
            except (errors.DivergenceError, StepTooLargeError) as failure:
                # A pilot run is too short to meet a rare excursion.
                self._fail(best, queue, failure, _AFTER_RARE_DIVERGENCE)
                continue
            if better is None:
                goal = {} if self._fixed_size(measurement) else self._goal.record()
                chosen = {
                    "chosen": True,
                    "method": "simulation",
                    "grown": measurement.size_name,
                    **goal,
                }
                return measurement, attrs.evolve(found, record=found.record | chosen)
            best.move_to(better)
            best.found, best.size = found, measurement.size

    def _candidates(self, methods: Sequence[Method]) -> list[_Candidate]:
        """Measure the scales, and return each method with its first step."""
        first = max(pilot.FIRST_STEP, *(each.finest for each in methods))
        queue = [_Candidate(method, first) for method in methods]
        self._scales = self._scales_by(queue[0], None)
        for each in queue:
            each.begin_at(self._scales.step)
        explicit = self._scales
        for each in queue:
            is_slow = not explicit.settling or explicit.unit > _MAY_BE_STIFF * explicit.step
            if each.method.for_stiff and is_slow and explicit.end and not explicit.has_layers:
                each.step = max(decimal_below(explicit.elapsed / 100), each.step)
                each.method = each.method._replace(cost=_OVER_FAST_MODES * each.method.cost)
                found = self._scales_by(each, explicit)
                each.begin_at(max(found.step, explicit.step))
                if found.step > _STEP_CHANGE * explicit.step:
                    self._scales = found
        return queue

    def _scales_by(self, candidate: _Candidate, finer: Scales | None) -> Scales:
        @functools.cache
        def measurement_of(phi: Cocycle) -> Measurement[Conclusion]:
            return self._measure(phi, True, False)

        start = measurement_of(candidate.cocycle(self._fitting_step(candidate.step)))
        paths = start.estimator.piloted(start.paths)

        def anew(step: float) -> Cocycle:
            other = measurement_of(candidate.cocycle(step))
            return other.estimator.piloted(other.paths).phi

        at, has_tangents = pilot.at_any_step(paths.phi, anew), start.estimator.has_tangents
        if paths.phi.step is None:
            return pilot.of_cocycle(paths.phi, paths.starts, has_tangents=has_tangents)
        return pilot.of_model(
            at, candidate.step, paths.starts, has_tangents=has_tangents, finer=finer
        )

    def _measurement(self, candidate: _Candidate, *, is_pilot: bool) -> Measurement[Conclusion]:
        def at(step: float, *, is_long: bool = False) -> Measurement[Conclusion]:
            made = self._measure(candidate.cocycle(step), is_pilot, is_long)
            made.adopt(self._scales)
            return made

        measurement = at(step := self._fitting_step(candidate.step))
        if measurement.size_name != "time":
            return measurement
        if time := self._fixed_size(measurement):
            is_on_grid = is_pilot or measurement.step is None or whole_steps(time, step)
            return measurement if is_on_grid else at(step_that_divides(np.array([time]), step))
        work = candidate.method.cost * measurement.rate * measurement.least_size(is_pilot=False)
        return at(step, is_long=True) if work > _CHEAP * BUDGET else measurement

    def _best(self, queue: list[_Candidate]) -> _Candidate:
        """Make pilot runs until the candidate that promises the least work has passed one."""
        while (best := min(queue, key=lambda each: each.work)).found is None:
            try:
                self._pilot(best)
            except (errors.DivergenceError, StepTooLargeError) as failure:
                self._fail(best, queue, failure, _AFTER_DIVERGENCE)
        return best

    def _fail(
        self, candidate: _Candidate, queue: list[_Candidate], failure: _Failure, factor: float
    ) -> None:
        """Lower the step by that `factor`, or drop the `candidate`, or give up with the last."""
        candidate.failures.append(failure)
        if self._spent < BUDGET and not candidate.is_hopeless():
            candidate.move_to(decimal_below(candidate.step / factor))
            return
        queue.remove(candidate)
        if self._failure is None or isinstance(failure, StepTooLargeError):
            self._failure = failure
        if not queue or self._spent >= BUDGET:
            raise self._failure

    def _pilot(self, candidate: _Candidate) -> None:
        """Accept the candidate's step, unless a short run shows that it is too large."""
        measurement = self._measurement(candidate, is_pilot=True)
        budget, step = BUDGET / (candidate.method.cost * measurement.rate), measurement.step
        size = max(
            min(_PILOT_SHARE * self._needed, _CHEAP * budget), measurement.least_size(is_pilot=True)
        )
        size = min(size, _MOST_FOR_A_PILOT * budget)
        can_refine = step is not None and step > candidate.finest and self._spent < BUDGET / 2
        if can_refine and candidate.method.for_stiff and self._needs_fast_modes(candidate):
            candidate.move_to(decimal_below(candidate.step / _STEP_CHANGE))
            return
        found = self._extend(measurement, candidate, measurement.rounded(size))
        if can_refine and candidate.patience and DIVERGED in {each.cause for each in found.doubts}:
            candidate.patience -= 1
            candidate.move_to(decimal_below(candidate.step / _AFTER_DIVERGENCE))
            return
        relative = self._errors(found, measurement, candidate)
        self._needed = measurement.size * relative.for_sampling
        least, most = relative.least_bias, relative.most_bias
        # Where twice the step goes wild, the bias says nothing of that at smaller steps.
        is_wild = math.inf > most > _WILD * max(relative.sampling.max(), 1)
        if can_refine and (is_wild or least > STEP_LIMIT):
            candidate.move_to(_suited_step(measurement, max(least, most / AT_MOST * is_wild)))
            return
        excess = min(max(least, most / AT_MOST) / STEP_AIM, _WILD)
        if can_refine:
            self._play_safe(candidate, measurement, _CHEAP * budget)
        candidate.found, candidate.size = found, measurement.size
        candidate.risk = max(excess * (candidate.step / (step or 1)), 1) ** (1 / measurement.order)

    def _needs_fast_modes(self, candidate: _Candidate) -> bool:
        """Return whether a very short run shows a large bias from modes that it steps over."""
        measurement = self._measurement(candidate, is_pilot=True)
        if measurement.size_name != "time":
            return False
        with errors.collected(), np.errstate(all="ignore"):
            measurement.extend(_GLANCE * (measurement.step or 0))
            if (bias := measurement.unresolved_bias()) is None:
                return False
            return bool((bias.size() > np.abs(measurement.sampled().value) * _GROSS).any())

    def _play_safe(
        self, candidate: _Candidate, measurement: Measurement[object], cheap: float
    ) -> None:
        """Lower the step as far as a size that is `cheap` now stays so, but not below a safe one.

        At a coarse step, terms of the bias of different orders can cancel between the companions.
        """
        size = max(self._needed, measurement.least_size(is_pilot=False))
        size = self._fixed_size(measurement) or size
        safe = candidate.resolving * (_SAFE_SHARE if measurement.order > 1 else _SAFE_AT_ORDER_1)
        step = decimal_above(max(safe, candidate.step * size / cheap))
        candidate.step = max(min(step, candidate.step), candidate.finest)

    def _long_run(
        self, measurement: Measurement[object], candidate: _Candidate
    ) -> tuple[Average, float | None]:
        """Run until done; or until another step is better, and name that."""
        step, cost = measurement.step, candidate.method.cost
        fixed, patience = self._fixed_size(measurement), _PATIENCE
        size = max(candidate.size, measurement.least_size(is_pilot=False))
        size = min(size, BUDGET / (cost * measurement.rate) / SIZE_CHANGE)
        size = fixed or measurement.rounded(max(size, measurement.given_size or 0))
        while True:
            found = self._extend(measurement, candidate, size, is_given=bool(fixed))
            relative, rate = self._errors(found, measurement, candidate), cost * measurement.rate
            causes = {doubt.cause for doubt in found.doubts}
            is_unsettled = patience > 0 and bool(causes & {NOT_MIXED, SHORT_TRANSIENT})
            if self._spent * SIZE_CHANGE < _MODERATE * BUDGET:
                is_unsettled |= bool(causes & {DRIFTING, RARE_NOISE})
            is_unsettled &= not fixed
            if relative.whole.max() <= 1 and not is_unsettled:
                if self._take_next_goal():
                    continue
                return found, None
            patience -= is_unsettled
            is_finest = step is not None and step <= candidate.finest
            factor = math.inf if is_unsettled else relative.size_factor(is_step_fixed=is_finest)
            factor = next_stage(factor) if measurement.can_extend and not fixed else 0
            work = rate * measurement.size * max(factor - 1, 0)
            longest = min(candidate.too_large / 2, _BEYOND_RESOLVING * candidate.resolving)
            better = _better_step(measurement, relative, longest if work > _CHEAP * BUDGET else 0)
            if better is not None and is_finest and better < (step or 0):
                better = None
            is_stuck = not factor and better is None
            if is_stuck or not self._can_afford(
                measurement.size * rate, work, relative, step, better
            ):
                if self._take_next_goal():
                    continue
                return self._given_up(found, measurement, relative, is_stuck), None
            if better is not None:
                return found, better
            size = measurement.size * factor
            if is_unsettled or is_settling(found):
                measurement.burn_in_longer(size)

    def _fixed_size(self, measurement: Measurement[object]) -> float | None:
        """Return the size that the caller gave without a goal. Only the step is then chosen."""
        return measurement.given_size if self._goal.is_default else None

    def _can_afford(
        self,
        cost: float,
        more: float,
        relative: RelativeErrors,
        step: float | None,
        better: float | None,
    ) -> bool:
        """Return whether a run of that `cost` may take `more`, or restart at a `better` step."""
        if step is not None and better is not None:
            more = cost * step / better
        gets_cheaper = (better or 0) > (step or 0)
        is_hopeless = not gets_cheaper and cost * relative.for_sampling > BUDGET
        is_hopeless |= relative.method.max() > 1
        has_tried = self._spent > _CHEAP * BUDGET
        return self._spent + more <= BUDGET and not (is_hopeless and has_tried)

    def _given_up(
        self,
        found: Average,
        measurement: Measurement[object],
        relative: RelativeErrors,
        is_stuck: bool,
    ) -> Average:
        if relative.whole.max() <= 1:
            return found
        why = (
            f"That is beyond the budget of {BUDGET:.0e} coordinate-steps, of which "
            f"{self._spent / BUDGET:.0%} is spent. Ask for less, or pass a cocycle of such a step."
        )
        why = "" if is_stuck else why
        if is_stuck and relative.step.max() > STEP_LIMIT:
            why = "There is no finer step: give the noise a finer `resolution`, or rescale time."
        if not self._scales.settling and measurement.size_name == "time":
            why += " The system's time scale was not found either, so there may be no such average."
        return out_of_reach(found, measurement, self._goal, relative, why.strip())

    def _take_next_goal(self) -> bool:
        """Go on to the next goal with a fresh budget, and return whether there was one."""
        if not self._later_goals:
            return False
        self._goal, self._spent = self._later_goals.pop(0), 0.0
        return True

    def _errors(
        self, found: Average, measurement: Measurement[object], candidate: _Candidate
    ) -> RelativeErrors:
        least = self._by_default(found, measurement, candidate) if self._goal.is_default else 0.0
        return RelativeErrors.of(found, measurement, self._goal, least)

    def _by_default(
        self, found: Average, measurement: Measurement[object], candidate: _Candidate
    ) -> Array:
        """Return the errors that will do, however small the values are."""
        estimator, rtol = measurement.estimator, self._goal.rtol
        natural = rtol * estimator.natural_scales(found, measurement)
        if fixed := self._fixed_size(measurement):
            # The step's error may be as large as those that the size leaves.
            falling = np.hypot(found.sampling_error, found.time_error)
            others = np.hypot(falling * min(measurement.size / fixed, 1) ** 0.5, found.method_error)
            return np.asarray(np.maximum(np.nan_to_num(2 * others), natural / _STEP_CHANGE))
        sizes, work = estimator.scales(found), candidate.method.cost * measurement.rate
        with np.errstate(all="ignore"):
            falling = np.hypot(found.sampling_error, found.time_error)
            needed = self._spent + work * measurement.size * (falling / (rtol * sizes)) ** 2
        is_within_reach = (sizes > _NONZERO * found.error) & (needed <= _MODERATE * BUDGET)
        return np.where(is_within_reach, 0.0, natural)

    def _extend(
        self,
        measurement: Measurement[object],
        candidate: _Candidate,
        size: float,
        *,
        is_given: bool = False,
    ) -> Average:
        before = measurement.size
        try:
            with errors.collected() as messages:
                measurement.extend(size, is_given=is_given)
        finally:
            # A run that fails has cost something too.
            done = max(measurement.size - before, _PILOT_SHARE * (size - before))
            self._spent += done * candidate.method.cost * measurement.rate
        # They count only if this turns out to be the run whose result is returned.
        return measurement.estimate().with_doubts([Doubt("see the warning", m) for m in messages])


def _better_step(
    measurement: Measurement[object], relative: RelativeErrors, longest: float
) -> float | None:
    """Return a smaller step if this one is too large, or a larger one up to the `longest`."""
    if (step := measurement.step) is None:
        return None
    least = relative.least_bias
    # An uncertain bias is believed once nothing else keeps the error above the tolerance.
    if relative.falling.max() <= math.sqrt(1 - STEP_LIMIT**2):
        least = max(least, relative.step.max())
    if least > STEP_LIMIT:
        return _suited_step(measurement, least)
    larger = min(_suited_step(measurement, relative.most_bias), longest)
    if larger < _WORTH_A_RESTART * step:
        return None
    larger = measurement.estimator.fitting_step(decimal_below(larger))
    return larger if larger >= _WORTH_A_RESTART * step else None


def _suited_step(measurement: Measurement[object], bias: float) -> float:
    """Return the decimal step at which a relative `bias` would fall or rise to its share."""
    factor = (STEP_AIM / bias if bias else math.inf) ** (1 / measurement.order)
    change = float(np.clip(factor, 1 / _STEP_CHANGE, _STEP_CHANGE))
    return decimal_below((measurement.step or 0) * change)


def _agree(first: Average | None, second: Average | None) -> bool:
    assert first is not None and second is not None
    if first.value.shape != second.value.shape:
        return False
    allowed = _DISAGREEMENT * np.hypot(first.error, second.error)
    with np.errstate(invalid="ignore"):
        return not (np.abs(first.value - second.value) > allowed).any()
