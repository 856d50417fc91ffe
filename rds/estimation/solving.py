"""When an answer is solved for on a grid instead of sampled, and the simulation that checks it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import errors
from rds._support import progress
from rds._support.parameters import Record
from rds.errors import NoGridError
from rds.estimation.accuracy import Goal
from rds.estimation.doubts import Doubt, announce
from rds.estimation.estimator import Estimator
from rds.estimation.options import Options
from rds.estimation.sampling import ENOUGH_PATHS, significant
from rds.estimation.scales.pilot import Scales
from rds.estimation.series import TimeAverage
from rds.results.base import Result
from rds.results.estimates import Spectrum
from rds.theory.cocycle import Cocycle
from rds.theory.models import Method, Model, methods_of
from rds.theory.time import decimal_below

_Whole = TypeVar("_Whole")

#: The options that describe a simulation, and so ask for one.
_OF_SIMULATION = "time", "paths", "omega", "transient", "extrapolate"
#: What a result of a grid records of the simulation that has checked it.
_OF_THE_METHOD = "scheme", "step", "order", "weak_order", "noise"
_OF_THE_CHECK = *_OF_THE_METHOD, "transient", "time", "paths", "seed"
#: A check has this share of the usual paths and times, and of the longest step that resolves.
_PATHS_SHARE, _TIME_SHARE, _STEP_SHARE = 1 / 8, 1 / 8, 1 / 4
#: It has at least so many steps, and at most so many for all its paths together.
_FEWEST_STEPS, _MOST_WORK = 200, 3e6
#: A simulation disagrees if it is off by so many times a significant difference, and this share.
_MARGIN, _SHARE = 2, 1e-3
#: It cannot tell if the start is remembered for over this share of its time.
_LONG_MEMORY = 0.05


class Check(NamedTuple):
    """What a short simulation must agree with, where that is not the call itself.

    It has the `expected` result from `x0`. The `estimator` is made for the time of the check.
    """

    expected: object = None
    x0: ArrayLike | None = None
    estimator: Callable[[float], Estimator[Any]] | None = None


@attrs.frozen(eq=False)
class Solution(Generic[_Whole]):
    """The `result` of a grid, with `doubts` that are yet to be announced.

    Attributes
    ----------
    is_unique
        Whether the process has only one law that a grid can converge to.
    memory
        The time for which an average along a path remembers its start.
    """

    result: _Whole
    doubts: Sequence[Doubt] = ()
    is_unique: bool = True
    memory: float = 0.0
    check: Check = attrs.field(factory=Check)


@attrs.frozen(eq=False)
class Trial(Generic[_Whole]):
    """A short simulation that is yet to `run` for some `time`, and a `record` of its plan."""

    run: Callable[[], _Whole]
    time: float
    record: Record


#: Solves for a goal, which is empty by default, or raises a `NoGridError`.
Solver: TypeAlias = Callable[[Goal], Solution[_Whole]]


def _sizes_given(options: Options) -> list[str]:
    given = {name: getattr(options, name) for name in _OF_SIMULATION}
    return [name for name, value in given.items() if value is not None and value is not False]


def check_suits_grid(analysis: str, system: object, options: Options, solver: object) -> None:
    """Refuse a call that asks for the grid, unless it can be tried."""
    if solver is None:
        if analysis == "first_passage":
            raise NoGridError(
                "first_passage needs paths, unlike mean_exit_time and exit_probability"
            )
        raise NoGridError(f"{analysis} needs paths")
    if isinstance(system, Cocycle):
        raise TypeError('method="grid" solves the equation itself. Pass the model, not a cocycle.')
    if given := _sizes_given(options):
        raise ValueError(f'method="grid" simulates nothing. Leave out `{given[0]}`.')


def may_solve(system: object, options: Options) -> bool:
    """Return whether a call leaves room for the grid."""
    if not isinstance(system, Model) or options.method == "simulation" or _sizes_given(options):
        return False
    # A scheme that is written by hand may change the law by less than a short run shows.
    return options.method == "grid" or not any(each.is_by_hand for each in methods_of(system))


def paths_of_check(estimator: Estimator[object]) -> int:
    """Return how many paths a check has."""
    return max(round(_PATHS_SHARE * estimator.path_count(None)), ENOUGH_PATHS)


def size_of_check(
    estimator: Estimator[object], scales: Scales, method: Method
) -> tuple[float, float]:
    """Return the step and the time of a check."""
    step = max(decimal_below(_STEP_SHARE * scales.step), method.finest)
    average = estimator if isinstance(estimator, TimeAverage) else TimeAverage
    units = _TIME_SHARE * average.default_units
    steps = min(
        max(units * scales.unit, 2 * scales.settling) / step, _MOST_WORK / paths_of_check(estimator)
    )
    return step, float(f"{step * max(decimal_below(steps), _FEWEST_STEPS):.15g}")


def solved(
    solver: Solver[_Whole], options: Options, plan: Callable[[Check], Trial[_Whole]]
) -> _Whole | None:
    """Return the result of a grid. If that was not asked for, it is None unless it is confirmed."""
    goal = Goal.of(options.tolerance, options.rtol)
    if options.method == "grid":
        solution = solver(goal)
        return _amended(solution.result, goal.record() | announce(solution.doubts))
    try:
        solution = solver(goal)
    except NoGridError:
        return None
    record: Record = {"chosen": True, **goal.record()}
    try:
        with errors.collected() as doubts, progress.muted():
            trial = plan(solution.check)
            record |= _of_the_check(trial.record)
            simulated = trial.run()
    except (ArithmeticError, ValueError):
        # What is too rare or too stiff for a short run is the very case for a grid.
        if not solution.is_unique:
            return None
        return _amended(solution.result, record | announce(solution.doubts) | {"checked": False})
    expected = solution.result if solution.check.expected is None else solution.check.expected
    agrees = all(map(_agree, _each(expected), _each(simulated)))
    if not (
        agrees or solution.memory > _LONG_MEMORY * trial.time or (doubts and solution.is_unique)
    ):
        return None
    own, first = _each(simulated)[0].provenance, _each(expected)[0]
    can_tell = bool(np.max(_each(simulated)[0].error) < np.max(np.abs(first.value)) / 2)
    record |= _of_the_check(own)
    record["checked"] = agrees and can_tell
    result = _amended(solution.result, record | announce(solution.doubts))
    if isinstance(result, Spectrum):
        fields = "samples", "times", "running", "running_stderr"
        return cast(
            "_Whole", attrs.evolve(result, **{name: getattr(simulated, name) for name in fields})
        )
    return result


def _of_the_check(record: Mapping[str, object]) -> Record:
    return {name: record[name] for name in _OF_THE_CHECK if name in record}


def _each(whole: object) -> list[Any]:
    """Return the results that an analysis has returned."""
    if isinstance(whole, Result):
        return [whole]
    return [*cast("Any", whole.values() if isinstance(whole, Mapping) else whole)]


def _agree(solved: Any, simulated: Any) -> bool:
    value, error = np.asarray(solved.value), np.hypot(solved.error, simulated.error)
    allowed = _MARGIN * significant(error, value.size) + _SHARE * abs(value).max()
    return not (abs(value - simulated.value) > allowed).any()


def _amended(whole: _Whole, record: Record) -> _Whole:
    """Return the same results, with more in their provenance."""
    each = [
        attrs.evolve(result, provenance={**result.provenance, **record}) for result in _each(whole)
    ]
    if isinstance(whole, Mapping):
        return cast("_Whole", dict(zip(whole, each, strict=True)))
    return cast("_Whole", each[0] if isinstance(whole, Result) else each)
