"""Reach a given accuracy: by more samples, and for a model by choosing the scheme and the step.

Work is counted, never timed, so the same call makes the same choices on any machine.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self

import attrs
import numpy as np

from rds import errors
from rds._support.checks import Array
from rds.estimation.doubts import DIVERGED, NOT_MIXED, SHORT_TRANSIENT, Doubt
from rds.estimation.estimator import Average, Conclusion, Measurement, StepTooLargeError
from rds.theory.cocycle import Cocycle
from rds.theory.models import Method
from rds.theory.noise import shortest_step
from rds.theory.time import whole_steps

#: The most work that a model's tolerance may take, as paths × steps × coordinates × (1 + tangent
#: vectors). It is about a minute of one core for a small model.
BUDGET = 2e10
#: Work below this share of the budget is too cheap to improve on, or to give up before.
_CHEAP = 0.005
#: With a cocycle, sampling may take so many times the size that was asked for before the tolerance
#: counts as a slip. The other errors may take so many times what sampling needs.
_MOST_EXTENSION, _MOST_FOR_BIAS = 1e5, 30
#: It may take only so many times that size if there are signs that it is in vain.
_MOST_IN_VAIN = 100
#: An error that is unknown, for lack of samples, counts as so many times what is allowed.
_UNKNOWN = 4
#: An infinite one counts as so many times, whose square is still a number.
_BEYOND_ALL = 1e50
#: The first step that is tried, and the range of the others.
_FIRST_STEP, _SMALLEST_STEP, _LARGEST_STEP = 0.1, 1e-9, 100.0
#: A pilot run has this share of the size that sampling needs.
_PILOT_SHARE = 1 / 64
#: The shares of the tolerance that the step's error should have, and that it may.
_STEP_AIM, _STEP_LIMIT = 0.5, 0.8
#: The share of the tolerance that sampling aims at, which leaves room for the rest.
_SAMPLING_AIM = 0.95
#: An extension aims so many times beyond what seems needed, and the last is by at most this factor.
_MARGIN, _LAST_STAGE = 1.2, 2.5
#: One change of the step is by at most this factor, and one of the size by at most this one.
_STEP_CHANGE, _SIZE_CHANGE = 10, 8
#: Starting again at a larger step pays if that is so many times larger.
_WORTH_A_RESTART = 5
#: A pilot run that diverges is tried again at a step so many times smaller.
_AFTER_DIVERGENCE = 4
#: How often paths that have not mixed get more time, or some that diverge a smaller step.
_PATIENCE = 2
#: A scheme is taken to solve another equation if it is off by so many errors.
_DISAGREEMENT = 5
#: A bias is bounded above at so many of its standard errors, and below at so many: a step that is
#: refined by mistake costs far more than one that is refined a stage late.
_AT_MOST, _AT_LEAST = 2, 3.5
#: Pilots are noisy, so a scheme must promise so many times less work to displace one of its kind.
_HANDICAP = 5
#: A pilot's step is too large if its bias may be so many times its sampling error.
_WILD = 15
#: A decimal step that divides some times is sought down to this share of the one that would do.
_FINEST_SHARE = 1 / 120


class Goal(NamedTuple):
    """The whole error that is wanted: `tolerance`, or `rtol` times the value. 0 stands for none."""

    tolerance: float
    rtol: float

    def __bool__(self) -> bool:
        return bool(self.tolerance or self.rtol)

    def __str__(self) -> str:
        return " or ".join(f"{name}={value:g}" for name, value in self._asdict().items() if value)


@attrs.frozen(eq=False)
class _Errors:
    """The errors of the quantities that are wanted, in units of what a goal allows them."""

    whole: Array
    sampling: Array
    time: Array
    step: Array
    method: Array
    #: The least and the most that the step's largest bias can be. Unknown is infinite.
    least_bias: float
    most_bias: float
    #: Whether some value has too few samples for an error, or for the size that `rtol` needs.
    is_unknown: bool
    may_be_zero: bool

    @classmethod
    def of(cls, found: Average, measurement: Measurement[object], goal: Goal) -> Self:
        estimator = measurement.estimator
        wanted = estimator.wanted(len(found.value))
        scales = np.nan_to_num(estimator.scales(found)[wanted])
        allowed = np.maximum(goal.tolerance, goal.rtol * scales)

        def relative(error: Array | None) -> Array:
            if error is None:
                return np.zeros(len(wanted))
            with np.errstate(all="ignore"):
                return np.asarray(np.minimum(np.nan_to_num(error[wanted] / allowed), _BEYOND_ALL))

        least = most = 0.0
        if (bias := found.step_bias) is not None:
            size = np.nan_to_num(np.abs(bias.value), nan=math.inf)
            least = float(relative(np.maximum(size - _AT_LEAST * bias.noise, 0)).max())
            most = float(relative(size + _AT_MOST * bias.noise).max())
            most = math.inf if np.isnan(bias.value).any() else most
        parts = found.sampling_error, found.time_error, found.step_error, found.method_error
        whole, sampling, time, step, method = map(relative, (found.error, *parts))
        unknown = np.isnan(found.sampling_error[wanted])
        whole, sampling = (np.where(unknown, _UNKNOWN, each) for each in (whole, sampling))
        may_be_zero = goal.rtol * scales > goal.tolerance
        may_be_zero &= scales < _AT_LEAST * found.sampling_error[wanted]
        return cls(
            whole,
            sampling,
            time,
            step,
            method,
            least,
            most,
            bool(unknown.any()),
            bool(may_be_zero.any()),
        )

    @property
    def falling(self) -> Array:
        """The parts that fall as the size grows."""
        return np.asarray(np.hypot(self.sampling, self.time))

    @property
    def for_sampling(self) -> float:
        """How many times the size sampling alone needs."""
        return float((self.sampling.max() / _SAMPLING_AIM) ** 2)

    def size_factor(self, *, is_step_fixed: bool) -> float:
        """Return how many times the size is needed, or 0 if more would not meet the goal.

        The other parts are noisy, and fall as sampling does. So they count only once that is met.
        """
        if self.for_sampling > _MARGIN:
            return self.for_sampling
        fixed = np.hypot(self.step if is_step_fixed else 0, self.method)
        lasting = np.where(fixed > 1, 0, np.minimum(np.hypot(self.step, self.method), _STEP_LIMIT))
        factor = float((self.falling**2 / (1 - lasting**2)).max())
        return 0.0 if factor <= 1 and fixed.max() > _STEP_LIMIT else _MARGIN * max(factor, 1)


def reach(measurement: Measurement[object], goal: Goal, size: float) -> Average:
    """Extend a cocycle's `measurement`, which was asked for that `size`, until it meets `goal`."""
    found = measurement.estimate()
    while goal and (relative := _Errors.of(found, measurement, goal)).whole.max() > 1:
        if _is_settling(found) and measurement.burn_in_longer(measurement.size):
            found = measurement.estimate()
            continue
        factor = relative.size_factor(is_step_fixed=True)
        for_sampling = max(measurement.size * relative.for_sampling, size)
        is_in_vain = relative.least_bias > 1 or relative.method.max() > 1 or relative.is_unknown
        most = (_MOST_IN_VAIN if is_in_vain else _MOST_EXTENSION) * size
        if relative.may_be_zero and measurement.size >= _MOST_IN_VAIN * size:
            most = size
        is_hopeless = for_sampling > most or measurement.size >= _MOST_FOR_BIAS * for_sampling
        if not factor or is_hopeless or not measurement.can_extend:
            return _out_of_reach(found, measurement, goal, "")
        measurement.extend(measurement.size * _next_stage(factor))
        found = measurement.estimate()
    return found


def _is_settling(found: Average) -> bool:
    return bool((found.time_error > _AT_MOST * found.stderr).any())


def _next_stage(factor: float) -> float:
    """Return by what factor to extend now. What is needed is an estimate, so far is two stages."""
    return min(factor / 2 if factor > _LAST_STAGE else factor, _SIZE_CHANGE)


def _out_of_reach(
    found: Average, measurement: Measurement[object], goal: Goal, why: str
) -> Average:
    """Return `found` with the doubt that says what `goal` would take."""
    relative, step, needs = _Errors.of(found, measurement, goal), measurement.step, []
    if _BEYOND_ALL > (factor := relative.size_factor(is_step_fixed=True)) > _MARGIN:
        needs.append(f"about {measurement.size_name}={measurement.size * factor:.1g}")
    if step is not None and (excess := relative.step.max() / _STEP_AIM) > 1:
        finer = max(step / excess ** (1 / measurement.order), _SMALLEST_STEP)
        needs.append(f"a step of {decimal_below(finer):g} or less")
    wanted = measurement.estimator.wanted(len(found.value))
    worst = wanted[np.argmax(relative.whole)]
    sentences = [
        f"The error is {found.error[worst]:.2g}, and {goal} is out of reach"
        + (f": it would take {' and '.join(needs)}." if needs else "."),
        why,
    ]
    if relative.method.max() > _STEP_AIM:
        sentences.append(measurement.estimator.method_remedy)
    if not measurement.can_extend and relative.sampling.max() > _STEP_AIM:
        sentences.append("No more paths are drawn if their noise or their starts are given.")
    if relative.may_be_zero:
        sentences.append("The value may be 0, of which no share can be met. Give a `tolerance`.")
    doubt = Doubt("the tolerance was not reached", " ".join(filter(None, sentences)))
    return attrs.evolve(found, doubts=(doubt, *found.doubts))


class _Trial(NamedTuple):
    """A pilot run that found a step, and what the goal would take by its method."""

    phi: Cocycle
    method: Method
    found: Average
    size: float
    #: The work for a unit of the size, and the size, which is about the same for every method.
    rate: float
    needed: float
    #: The smallest step that diverged, or infinity.
    unstable_step: float


class Search(Generic[Conclusion]):
    """Keeps the account of the work, while pilot runs find a step and a long run uses it.

    ``measure(phi, is_pilot)`` begins a measurement, and `fitting_step` is the estimator's. The
    `goals` are met in turn, as a store was asked for them.
    """

    def __init__(
        self,
        measure: Callable[[Cocycle, bool], Measurement[Conclusion]],
        fitting_step: Callable[[float], float],
        goals: Sequence[Goal],
    ) -> None:
        self._measure, self._fitting_step = measure, fitting_step
        self._goal, *self._later_goals = goals
        self._spent = 0.0

    def run(self, methods: Sequence[Method]) -> tuple[Measurement[Conclusion], Average]:
        """Return the measurement by the cheapest of `methods`, and its averages."""
        pilot, *others = self._pilots(methods)
        phi, too_large, size = pilot.phi, pilot.unstable_step, pilot.size
        while True:
            measurement, step = self._measure(phi, False), phi.step
            try:
                found, better = self._long_run(measurement, pilot.method, size, too_large)
            except (errors.DivergenceError, StepTooLargeError):
                # A pilot run is too short to meet a rare excursion.
                if step is None or not self._can_refine(step):
                    raise
                better = decimal_below(step / 2)
            else:
                if better is None:
                    return measurement, found
                size = measurement.size
            assert step is not None
            too_large = step if better < step else too_large
            phi = self._at_step(phi, better)
            # The pilot run may have flattered its scheme, and the next one is then the cheaper.
            rate = pilot.method.cost * measurement.rate * step / better
            if others and rate > others[0].rate and rate * pilot.needed > _CHEAP * BUDGET:
                pilot = others.pop(0)
                phi, too_large = pilot.phi, pilot.unstable_step

    def _pilots(self, methods: Sequence[Method]) -> list[_Trial]:
        """Return the pilot runs of the methods that will do, from the least promised work up."""
        pilots: list[_Trial] = []
        failures = []
        for method in methods:
            best = min(pilots, key=lambda pilot: pilot.rate, default=None)
            if method.for_stiff and best and not _is_held_back(best):
                continue
            handicap = 1 if best is None or method.for_stiff else _HANDICAP
            try:
                pilot = self._pilot(method, math.inf if best is None else best.rate / handicap)
            except (errors.DivergenceError, StepTooLargeError) as error:
                failures.append(error)
            else:
                pilots.append(pilot._replace(rate=pilot.rate * handicap))
        if not pilots:
            raise failures[0]
        # A model's own scheme may be part of the model, as one that reflects at a wall is.
        own = [pilot.found for pilot in pilots if pilot.method.is_own]
        agreeing = [pilot for pilot in pilots if all(_agree(pilot.found, each) for each in own)]
        return sorted(agreeing, key=lambda pilot: pilot.rate)

    def _pilot(self, method: Method, rate_to_beat: float) -> _Trial:
        """Return a short run at the largest step that is not seen to be too large."""
        phi = method.cocycle(self._fitting_step(_FIRST_STEP))
        unstable_step, needed, patience = math.inf, 0.0, _PATIENCE
        while True:
            measurement, step = self._measure(phi, True), phi.step
            cheap = _CHEAP * BUDGET / (method.cost * measurement.rate)
            size = measurement.chosen_size(min(_PILOT_SHARE * needed, cheap), 0)
            try:
                found = self._extend(measurement, method, size)
            except (errors.DivergenceError, StepTooLargeError):
                if step is None or not self._can_refine(step):
                    raise
                found = None
            some_diverged = found is not None and DIVERGED in {each.cause for each in found.doubts}
            if step is not None and (found is None or (some_diverged and patience)):
                phi = self._at_step(phi, decimal_below(step / _AFTER_DIVERGENCE))
                unstable_step, patience = step, patience - some_diverged
                continue
            assert found is not None
            relative, rate = self._errors(found, measurement), method.cost * measurement.rate
            needed = measurement.size * relative.for_sampling
            least, most, finer = relative.least_bias, relative.most_bias, step
            # Where twice the step goes wild, the bias says nothing of that at smaller steps.
            is_wild = math.inf > most > _WILD * max(relative.sampling.max(), 1)
            if step is not None and (is_wild or least > _STEP_LIMIT) and self._can_refine(step):
                finer = _suited_step(measurement, max(least, most / _AT_MOST * is_wild))
            if finer is None or finer == step or rate >= rate_to_beat:
                # A bias that is lost in the noise may still call for a finer step later on.
                excess = max(least, most / _AT_MOST) / _STEP_AIM
                rate *= max(excess, 1) ** (1 / measurement.order)
                needed = measurement.chosen_size(needed, math.inf)
                return _Trial(phi, method, found, measurement.size, rate, needed, unstable_step)
            phi = self._at_step(phi, finer)

    def _long_run(
        self, measurement: Measurement[object], method: Method, size: float, too_large: float
    ) -> tuple[Average, float | None]:
        """Run for about `size` or more until done; or until another step is better, and name it."""
        step, budget = measurement.step, BUDGET / (method.cost * measurement.rate)
        size = measurement.chosen_size(min(size, budget / _SIZE_CHANGE), _CHEAP * budget)
        patience = _PATIENCE
        while True:
            found = self._extend(measurement, method, size)
            relative, rate = self._errors(found, measurement), method.cost * measurement.rate
            causes = {doubt.cause for doubt in found.doubts}
            is_unsettled = patience > 0 and bool(causes & {NOT_MIXED, SHORT_TRANSIENT})
            if relative.whole.max() <= 1 and not is_unsettled:
                if self._take_next_goal():
                    continue
                return found, None
            patience -= is_unsettled
            factor = math.inf if is_unsettled else relative.size_factor(is_step_fixed=False)
            factor = _next_stage(factor) if measurement.can_extend else 0
            work = rate * measurement.size * max(factor - 1, 0)
            better = _better_step(measurement, relative, too_large if work > _CHEAP * BUDGET else 0)
            is_stuck = not factor and better is None
            if is_stuck or not self._can_afford(
                measurement.size * rate, work, relative, step, better
            ):
                if self._take_next_goal():
                    continue
                return self._given_up(found, measurement, is_stuck), None
            if better is not None:
                return found, better
            size = measurement.size * factor
            if is_unsettled or _is_settling(found):
                measurement.burn_in_longer(size)

    def _can_afford(
        self, cost: float, more: float, relative: _Errors, step: float | None, better: float | None
    ) -> bool:
        """Return whether a run of that `cost` may take `more`, or restart at a `better` step."""
        if step is not None and better is not None:
            more = cost * step / better
        gets_cheaper = (better or 0) > (step or 0)
        is_hopeless = not gets_cheaper and cost * relative.for_sampling > BUDGET
        has_tried = self._spent > _CHEAP * BUDGET
        return self._spent + more <= BUDGET and not (is_hopeless and has_tried)

    def _given_up(
        self, found: Average, measurement: Measurement[object], is_stuck: bool
    ) -> Average:
        if self._errors(found, measurement).whole.max() <= 1:
            return found
        why = (
            f"That is beyond the budget of {BUDGET:.0e} coordinate-steps, of which "
            f"{self._spent / BUDGET:.0%} is spent. Ask for less, or pass a cocycle of such a step."
        )
        return _out_of_reach(found, measurement, self._goal, "" if is_stuck else why)

    def _take_next_goal(self) -> bool:
        """Go on to the next goal with a fresh budget, and return whether there was one."""
        if not self._later_goals:
            return False
        self._goal, self._spent = self._later_goals.pop(0), 0.0
        return True

    def _errors(self, found: Average, measurement: Measurement[object]) -> _Errors:
        return _Errors.of(found, measurement, self._goal)

    def _extend(self, measurement: Measurement[object], method: Method, size: float) -> Average:
        before = measurement.size
        try:
            with errors.collected() as messages:
                measurement.extend(size)
        finally:
            # A run that fails has cost something too.
            done = max(measurement.size - before, _PILOT_SHARE * (size - before))
            self._spent += done * method.cost * measurement.rate
        # They count only if this turns out to be the run whose result is returned.
        return measurement.estimate().with_doubts([Doubt("see the warning", m) for m in messages])

    def _can_refine(self, step: float) -> bool:
        return step > _SMALLEST_STEP and self._spent < BUDGET

    def _at_step(self, phi: Cocycle, step: float) -> Cocycle:
        """Return `phi` at `step`, but try the noise's resolution before a step that it refuses."""
        shortest, step = shortest_step(phi.base), self._fitting_step(step)
        return phi.with_step(shortest if step < shortest < (phi.step or 0) else step)


def _better_step(
    measurement: Measurement[object], relative: _Errors, too_large: float
) -> float | None:
    """Return a smaller step if this one is too large, or a much larger one if that will do."""
    if (step := measurement.step) is None:
        return None
    least = relative.least_bias
    # An uncertain bias is believed once nothing else keeps the error above the tolerance.
    if relative.falling.max() <= math.sqrt(1 - _STEP_LIMIT**2):
        least = max(least, relative.step.max())
    if least > _STEP_LIMIT:
        return _suited_step(measurement, least) if step > _SMALLEST_STEP else None
    larger = min(_suited_step(measurement, relative.most_bias), _LARGEST_STEP, too_large / 2)
    if larger < _WORTH_A_RESTART * step:
        return None
    larger = measurement.estimator.fitting_step(decimal_below(larger))
    return larger if larger > 2 * step else None


def _suited_step(measurement: Measurement[object], bias: float) -> float:
    """Return the decimal step at which a relative `bias` would fall or rise to its share."""
    factor = (_STEP_AIM / bias if bias else math.inf) ** (1 / measurement.order)
    change = float(np.clip(factor, 1 / _STEP_CHANGE, _STEP_CHANGE))
    return decimal_below((measurement.step or 0) * change)


def _is_held_back(pilot: _Trial) -> bool:
    """Return whether stability, not accuracy, keeps the step small, and that makes it costly."""
    # A pilot run that was too short to mix has not seen how much work is needed.
    is_costly = pilot.rate * pilot.needed > _CHEAP * BUDGET or bool(pilot.found.doubts)
    return pilot.unstable_step < _STEP_CHANGE**2 * (pilot.phi.step or 0) and is_costly


def _agree(first: Average, second: Average) -> bool:
    if first.value.shape != second.value.shape:
        return False
    allowed = _DISAGREEMENT * np.hypot(first.error, second.error)
    with np.errstate(invalid="ignore"):
        return not (np.abs(first.value - second.value) > allowed).any()


def decimal_below(step: float) -> float:
    """Return the largest of 1, 2 and 5 times a power of ten that is at most `step`."""
    power = math.floor(math.log10(step * (1 + 1e-9)))
    steps = (float(f"{digit}e{power}") for digit in (5, 2, 1))
    return next(each for each in steps if each <= step * (1 + 1e-9))


def step_that_divides(times: Array, step: float) -> float:
    """Return a step of at most `step` that divides all the `times`, and is decimal if it can be."""
    decimal = step
    while decimal > _FINEST_SHARE * step:
        if all(whole_steps(time, decimal) is not None for time in times.flat):
            return decimal
        decimal = decimal_below(0.9 * decimal)
    # A run at twice the step has to stop at each time too.
    gap = np.diff(np.unique(np.append(0, times))).min()
    return float(f"{gap / (2 * math.ceil(gap / (2 * step))):.15g}")
