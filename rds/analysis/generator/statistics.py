"""Means, densities and rates in the long run, as the analyses ask for them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.analysis.binning import Binning
from rds.analysis.generator import answers
from rds.analysis.generator.bins import Histograms, samples_of
from rds.analysis.generator.long_run import Firings, Integrals, LongRun, Means
from rds.analysis.generator.refinement import Found, converge
from rds.analysis.generator.survey import Setting, starts_of, survey
from rds.analysis.observables import Observable, Observables, observe, recorded
from rds.analysis.state_function import StateFunction
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.estimation.driver import Call
from rds.estimation.estimator import Estimator
from rds.estimation.solving import Check, Solution
from rds.results.estimates import Estimate
from rds.results.grids import Histogram
from rds.theory.coefficients import Coefficients, Profile
from rds.theory.conditions import leaving
from rds.theory.models import Model
from rds.theory.space import Space

_Whole = TypeVar("_Whole")
_Arranged: TypeAlias = _Whole | list[_Whole] | dict[str, _Whole]

#: The limits of a histogram are set by so many states of a density with this absolute error.
_SAMPLES, _ROUGH = 20_000, 1e-3


class Question(NamedTuple):
    """The `coefficients` of a call's model, and its `setting` in the long run."""

    coefficients: Coefficients
    setting: Setting

    @classmethod
    def of(
        cls,
        call: Call,
        observables: Sequence[Observable] = (),
        coefficients: Coefficients | None = None,
    ) -> "Question":
        """Survey a `call`, whose cells end at the kinks of some `observables`."""
        model, inside = call.system, call.options.inside
        assert isinstance(model, Model)
        coefficients, profiles = coefficients or model.equation_coefficients(), list[Profile]()
        for each in observables:
            if isinstance(each, StateFunction) and each.takes_time:
                raise NoGridError("the observable depends on the time")
            if callable(each) and (record := recorded(each, model.space)):
                profiles.append(record.profile())
        conditions = [] if inside is None else [leaving(inside)]
        starts = starts_of(model.space, call.x0)
        return cls(coefficients, survey(model, coefficients, starts, conditions, profiles))

    def solve(self, integrals: Integrals | None, goal: Goal) -> tuple[Found, LongRun]:
        """Return some `integrals` in the long run."""
        process, domain, mesh, _, _ = self.setting
        problem = LongRun(self.setting, integrals)
        return converge(problem, process, domain, mesh, goal), problem

    def rough_density(self) -> tuple[Found, LongRun]:
        """Solve for the density well enough to know where its mass lies."""
        centre, widths = self.setting.anchor, np.ptp(self.setting.mesh.box, axis=0) / 4
        return self.solve(
            Means(lambda x: np.arctan((x - centre) / widths)), Goal(_ROUGH, 0.0, is_default=True)
        )

    def solution(
        self, found: Found, problem: LongRun, goal: Goal, result: _Whole
    ) -> Solution[_Whole]:
        """Return the solution whose `result` has been made of what was `found`."""
        return Solution(
            result, answers.doubts_of([found], goal), self.setting.is_elliptic, problem.memory
        )

    def record(self, found: Found) -> dict[str, object]:
        """Return the provenance of a mean or a density."""
        measure = "quasi-stationary" if self.setting.domain.targets else ""
        return answers.record_of(self.coefficients, [found], measure)


def means(call: Call, observables: Observables, goal: Goal) -> Solution[_Arranged[Estimate]]:
    """Solve for `stationary_mean`."""
    question, space = Question.of(call, observables.each), call.system.space
    spaces = [
        observe(each, space, question.setting.typical[None], 0.0)[1] for each in observables.each
    ]
    for own in spaces:
        observables.check_single(own.dim)

    def values(x: Array) -> Array:
        try:
            return np.hstack([observe(each, space, x, 0.0)[0] for each in observables.each])
        except (ArithmeticError, ValueError) as error:
            raise NoGridError(
                f"the observable fails where paths rarely go: {error}".rstrip(".")
            ) from error

    found, problem = question.solve(Means(values), goal)
    if not found.scales.all():
        raise NoGridError("an observable is 0 as far as the grid reaches")
    names = observables.keys or [name for own in spaces for name in own.names]
    record = question.record(found)
    each = zip(names, found.values.tolist(), found.errors.tolist(), strict=False)
    results = [
        answers.estimate(f"mean of {name}", value, error, record) for name, value, error in each
    ]
    return question.solution(found, problem, goal, observables.arranged(results))


def escape_rate(call: Call, goal: Goal) -> Solution[Estimate]:
    """Solve for `escape_rate`."""
    found, problem = (question := Question.of(call)).solve(None, goal)
    record = answers.record_of(question.coefficients, [found])
    result = answers.estimate("escape rate", found.values.item(), found.errors.item(), record)
    return question.solution(found, problem, goal, result)


def event_rate(
    call: Call, event: str, chosen: Callable[[int], Indices], goal: Goal
) -> Solution[Estimate]:
    """Solve for `event_rate`. Given how many guards the `event` has, `chosen` picks some."""
    if call.options.inside is not None:
        raise NoGridError("it has no rate of events for the survivors of a region")
    question = Question.of(call)
    own = [
        number
        for number, guard in enumerate(question.setting.domain.guards)
        if guard.event == event
    ]
    if not own:
        raise NoGridError(f"it has no event {event!r} with a reset")
    found, problem = question.solve(Firings([own[place] for place in chosen(len(own))]), goal)
    result = answers.estimate(
        f"rate of {event}", found.values.item(), found.errors.item(), question.record(found)
    )
    return question.solution(found, problem, goal, result)


def densities(
    call: Call,
    observables: Observables,
    place: Callable[[Array, Space], Binning],
    estimator: Callable[[Sequence[Binning]], Estimator[object]],
    goal: Goal,
) -> Solution[_Arranged[Histogram]]:
    """Solve for `stationary_density`, in the cells that `place` lays for an `estimator` too."""
    question, space = Question.of(call, observables.each), call.system.space
    rough, problem = question.rough_density()
    states = samples_of(rough.grid, problem.density, _SAMPLES)
    grids = [place(*observe(each, space, states, 0.0)) for each in observables.each]
    histograms = Histograms(space, observables.each, [each.cells for each in grids])
    volumes = [np.prod((own.high - own.low) / own.shape) for own, _ in grids]
    question = question._replace(setting=question.setting._replace(mesh=rough.mesh))
    found, problem = question.solve(
        histograms, goal._replace(tolerance=goal.tolerance * min(volumes))
    )
    results: list[Histogram] = []
    for (cells, notes), shares, errors in zip(
        grids, *map(histograms.split, (found.values, found.errors)), strict=True
    ):
        record = question.record(found) | notes
        results.append(
            cells.histogram(
                np.maximum(shares, 0), errors, record, time_error=0 * errors, step_error=0 * errors
            )
        )
    solution = question.solution(found, problem, goal, observables.arranged(results))
    return attrs.evolve(solution, check=Check(estimator=lambda time: estimator(grids)))
