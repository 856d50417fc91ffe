"""Mean times and chances of exits, as the analyses ask for them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator import answers
from rds.analysis.generator.exits import Chance, MeanTime, Within
from rds.analysis.generator.refinement import Found, converge, default_rtol
from rds.analysis.generator.survey import Setting, starts_of, survey
from rds.analysis.grid import Cells
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.estimation.driver import Call
from rds.estimation.estimator import Estimator
from rds.estimation.solving import Check, Solution
from rds.results.estimates import Estimate
from rds.results.grids import ExitMap
from rds.systems.transforms.state_functions import region_of
from rds.theory.conditions import Condition
from rds.theory.models import Model
from rds.theory.sets import Box

#: The steps in time leave at most this relative error.
_LOOSEST = 1e-3


def exits(
    call: Call,
    name: str,
    conditions: Sequence[Condition],
    cells: Cells | None,
    within: float | None,
    estimator: Callable[[float], Estimator[object]],
    goal: Goal,
) -> Solution[Estimate | ExitMap]:
    """Solve for the quantity of that `name`, from one start or from `cells`.

    It is the mean time if `within` is None, and else the chance of meeting the first of the
    `conditions` within that time. An `estimator` simulates it from one start.
    """
    model, options = call.system, call.options
    assert isinstance(model, Model)
    if options.inside is not None:
        raise NoGridError("it takes no `inside` for an exit")
    if isinstance(call.x0, Box) and cells is None:
        raise NoGridError("it takes a box of starts only with a `resolution`")
    coefficients, shape = model.equation_coefficients(), None if cells is None else cells.shape
    starts = starts_of(model.space, call.x0 if cells is None else cells.centres())
    met = np.array([region_of(each, model.space.dim).holds(starts) for each in conditions])
    found, is_unique = list[Found](), True
    if met.any(axis=0).all():
        values = met[0] * float(within is not None)
        values = values if shape else values.mean(keepdims=True)
        errors = 0 * values
    else:
        setting = survey(model, coefficients, starts, conditions, time=within or math.inf)
        found, is_unique = [_solved(setting, starts, shape, within, goal)], setting.is_elliptic
        values, errors = found[0].values.clip(0, None if within is None else 1), found[0].errors
    record, doubts = answers.record_of(coefficients, found), answers.doubts_of(found, goal)
    record |= {"within": within} if within and within < math.inf else {}
    if cells is None:
        result = answers.estimate(name, values.item(), errors.item(), record)
        return Solution(result, doubts, is_unique, check=Check(estimator=estimator))
    value, error = values.reshape(cells.shape), errors.reshape(cells.shape)
    shown = ExitMap(value, cells.low, cells.high, cells.space, name, error, provenance=record)
    place = np.where(met.any(axis=0), np.inf, abs(values - values.mean())).argmin()
    expected = answers.estimate(name, values[place], errors[place], record)
    return Solution(shown, doubts, is_unique, check=Check(expected, starts[place], estimator))


def _solved(
    setting: Setting, starts: Array, shape: tuple[int, ...] | None, within: float | None, goal: Goal
) -> Found:
    process, domain, mesh, _, _ = setting
    if within is None or within == math.inf:
        return converge(
            (Chance if within else MeanTime)(setting, starts, shape), process, domain, mesh, goal
        )
    problem = Within(setting, starts, shape, within)
    # A chance is at most 1, so a relative error is no larger than an absolute one.
    problem.rtol = min(max(goal.rtol, goal.tolerance), _LOOSEST) or default_rtol(
        problem, starts.shape[1]
    )
    mesh = converge(problem, process, domain, mesh, Goal(0.0, problem.rtol, is_default=True)).mesh
    problem.is_fitting = False
    return converge(problem, process, domain, mesh, goal)
