"""The driver: it takes any estimator and the options of a call, and returns the result."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds import errors
from rds.estimation import solving
from rds.estimation.accuracy import Goal, reach
from rds.estimation.cohorts import in_cohorts
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import USUAL_PATHS, Conclusion, Estimator, Measurement
from rds.estimation.options import Options
from rds.estimation.paths import Paths
from rds.estimation.sampling import ENOUGH_PATHS
from rds.estimation.scales import pilot
from rds.estimation.scales.pilot import Scales
from rds.estimation.search import Search
from rds.estimation.series import TimeAverage
from rds.estimation.solving import Solver
from rds.theory.cocycle import Cocycle, check_cocycle_type, for_measuring
from rds.theory.models import Model, methods_of
from rds.theory.noise import Samples
from rds.theory.sets import Box
from rds.theory.space import as_states
from rds.work import resources
from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.groups import Group

if TYPE_CHECKING:
    from rds.work.checkpoints import Results

_Whole = TypeVar("_Whole", bound="Results")


def check_system(system: Cocycle | Model, options: Options) -> None:
    """Refuse anything but a cocycle, or a model with the whole error, which chooses its step."""
    if not methods_of(system):
        check_cocycle_type(system)
    elif not options.whole_error:
        raise ValueError(
            "Choosing a step for a model needs the whole error. Leave out whole_error=False, or "
            "pass a cocycle such as model.discretize(dt)."
        )


@attrs.frozen(eq=False)
class Call:
    """A call of the `analysis` of that name, with a system, a start and the shared `options`."""

    analysis: str
    system: Cocycle | Model
    x0: ArrayLike | Box
    options: Options

    def __attrs_post_init__(self) -> None:
        check_system(self.system, self.options)

    def estimate(
        self,
        estimator: Estimator[_Whole],
        solver: Solver[_Whole] | None = None,
        /,
        **arguments: object,
    ) -> _Whole:
        """Return the result of `estimator`, or of a `solver` on a grid where that is wanted.

        A store is held to the analysis's own `arguments`.
        """
        if isinstance(family := self.system, FamilyCocycle):
            assert isinstance(estimator, TimeAverage)
            paths = functools.partial(self._paths_of, family)
            alone = functools.partial(self._for_member, family, estimator, arguments)
            return cast("_Whole", in_cohorts(estimator, family, self.options, paths, alone))
        return self.estimate_each([estimator], lambda results: results[0], solver, **arguments)

    def _paths_of(self, family: FamilyCocycle, group: Group) -> Paths:
        count, seed = _given_paths(self), self.options.seed
        omega = family.noise_of(group.rows[0], self.options.omega)
        return Paths.of(group.phi, self.x0, USUAL_PATHS if count is None else count, seed, omega)

    def _for_member(
        self,
        family: FamilyCocycle,
        estimator: Estimator[_Whole],
        arguments: Mapping[str, object],
        row: int,
    ) -> _Whole:
        options = attrs.evolve(self.options, omega=family.noise_of(row, self.options.omega))
        call = attrs.evolve(self, system=family.member(row), options=options)
        return call.estimate(estimator, **arguments)

    def estimate_each(
        self,
        estimators: Sequence[Estimator[Conclusion]],
        join: Callable[[list[Conclusion]], _Whole],
        solver: Solver[_Whole] | None = None,
        /,
        **arguments: object,
    ) -> _Whole:
        """Run several `estimators` in turn, and return what `join` makes of their results."""
        if self.options.method == "grid":
            solving.check_suits_grid(self.analysis, self.system, self.options, solver)
        inside, results = self.options.inside, []
        own = [each if inside is None else each.conditioned(inside) for each in estimators]
        runs = [_Estimation(self, each) for each in own]
        with self.using(runs[0].paths, **arguments) as place, own[0].progress(self.analysis):
            if solver is not None and solving.may_solve(self.system, self.options):
                plan = functools.partial(self._briefly, estimators, join)
                if (solved := solving.solved(solver, self.options, plan)) is not None:
                    return place.keep(solved)
            while runs:
                results.append(runs.pop(0).finish())
            return place.keep(join(results))

    def _briefly(
        self,
        estimators: Sequence[Estimator[Conclusion]],
        join: Callable[[list[Conclusion]], _Whole],
        check: solving.Check,
    ) -> solving.Trial[_Whole]:
        """Return the short simulation of the model for a `check`."""
        x0, inside = self.x0 if check.x0 is None else check.x0, self.options.inside
        first = estimators[0] if check.estimator is None else check.estimator(0.0)
        first = first if inside is None else first.conditioned(inside)
        method = max(methods_of(self.system), key=lambda each: each.is_own)
        count = _given_paths(attrs.evolve(self, x0=x0)) or solving.paths_of_check(first)

        def piloted(step: float) -> Paths:
            paths = Paths.of(first.cocycle(method.cocycle(step)), x0, count, self.options.seed)
            return first.on(paths).piloted(paths)

        starts = piloted(max(pilot.FIRST_STEP, method.finest)).starts
        scales = pilot.of_method(
            lambda step: piloted(step).phi, method.finest, starts, has_tangents=first.has_tangents
        )
        step, time = solving.size_of_check(first, scales, method)
        options = Options(time=time, paths=count, seed=self.options.seed, inside=inside)
        own = estimators if check.estimator is None else [check.estimator(time)]
        call = Call(self.analysis, phi := method.cocycle(step), x0, options)
        record = phi.describe() | {"transient": 0.0, "time": time, "paths": count}
        return solving.Trial(functools.partial(call.estimate_each, own, join), time, record)

    def using(self, paths: int, **arguments: object) -> AbstractContextManager[resources.Resources]:
        """Open the store and the executor, for so many `paths` and the analysis's `arguments`."""
        options = self.options
        # A longer time and a tighter tolerance extend a store, and the rest cannot change a result.
        names = ["seed", "omega", "transient", "extrapolate", "inside"]
        if not isinstance(self.system, Cocycle):
            names.append("time")
        fixed = {name: getattr(options, name) for name in names}
        call = {"phi": self.system, "x0": self.x0, "paths": paths, **fixed, **arguments}
        return resources.using(
            options.store, options.executor, self.analysis, call, trust=options.trust_store
        )


class _Estimation(Generic[Conclusion]):
    """One estimator on its way through a `call`. Making it refuses a call that cannot be met."""

    def __init__(self, call: Call, estimator: Estimator[Conclusion]) -> None:
        self._call, self._estimator, options = call, estimator, call.options
        self.paths, self._x0 = estimator.path_count(given := _given_paths(call)), call.x0
        if given is not None and self.paths < given and not isinstance(call.x0, Box):
            # Equal populations leave out the last few paths, with their starts.
            starts = as_states(call.system.space, call.x0, "x0")[0]
            self._x0 = starts[: self.paths] if len(starts) == given else starts
        #: The measurement whose averages so far would make a result, once there is one.
        self._measurement: Measurement[Conclusion] | None = None
        size = 0.0
        if isinstance(call.system, Cocycle):
            measurement = self._measure(call.system, is_pilot=False)
            if options.time is None:
                measurement.adopt(scales_of(measurement.estimator, measurement.paths))
            size = measurement.first_size()
        goal = Goal.of(options.tolerance, options.rtol)
        if not goal and not isinstance(call.system, Cocycle):
            goal = Goal.by_default()
        self._request = _Request(size, options.time is not None, goal)

    def finish(self) -> Conclusion:
        """Measure, with all that a store was asked before, as it did then. Return the result."""
        history = _History(self._request, self._estimator.longest_extension)
        with self._interruptible():
            if (measurement := self._measurement) is not None:
                for size, is_given, goal in history.requests:
                    measurement.extend(size, is_given=is_given or bool(measurement.size))
                    if goal or (size, is_given, goal) == self._request:
                        found = reach(measurement, goal, size)
            else:
                goals = [request.goal for request in history.requests]
                search = Search(self._measure, self._estimator.fitting_step, goals)
                measurement, found = search.run(methods_of(self._call.system))
            found = measurement.scrutinized(found)
        history.finish(measurement.size)
        return measurement.conclude(found)

    def _measure(
        self, phi: Cocycle, is_pilot: bool, is_long: bool = False
    ) -> Measurement[Conclusion]:
        options, count = self._call.options, self.paths
        if is_long and _given_paths(self._call) is None and count == USUAL_PATHS:
            count = ENOUGH_PATHS
        phi = self._estimator.cocycle(for_measuring(phi))
        paths = Paths.of(phi, self._x0, count, options.seed, options.omega)
        if is_pilot and options.transient:
            # The time of a pilot run follows its step, and so must its transient.
            options = attrs.evolve(options, transient=None)
        measurement = self._estimator.measurement(paths, options)
        # A pilot run may be at any step, so its numbers are no estimate.
        self._measurement = None if is_pilot else measurement
        return measurement

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Attach the result so far, if there is one, to a Ctrl-C inside."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            with errors.collected(), np.errstate(all="ignore"):
                if self._measurement and (so_far := self._measurement.partial()):
                    doubt = Doubt("the run was interrupted, so this is partial", "")
                    result = self._measurement.conclude(so_far.with_doubts([doubt]))
                    setattr(interrupt, errors.PARTIAL, result)
            raise


def scales_of(estimator: Estimator[object], paths: Paths) -> Scales:
    """Return the scales of the cocycle of some `paths`, as they matter to an `estimator`."""
    piloted = estimator.piloted(paths)
    return pilot.of_cocycle(piloted.phi, piloted.starts, has_tangents=estimator.has_tangents)


def _given_paths(call: Call) -> int | None:
    """Return the number of paths, if the call says so by `paths`, its noise or its starts."""
    options = call.options
    if isinstance(options.omega, Samples):
        return len(options.omega)
    if options.paths is not None or isinstance(call.x0, Box):
        return options.paths
    starts = len(as_states(call.system.space, call.x0, "x0")[0])
    return starts if starts > 1 else None


class _Request(NamedTuple):
    """The size and the goal of a call. The size is 0 for a model, and a default unless given."""

    size: float
    is_given: bool
    goal: Goal


class _History:
    """The `requests` that lead up to the `latest`, of those that a store has been asked for.

    A run that is extended keeps its transient and its batches, so it must go the same way again.
    """

    def __init__(self, latest: _Request, longest_extension: float) -> None:
        self._checkpoints = resources.current().checkpoints
        note: Sequence[Any] = (self._checkpoints and self._checkpoints.note) or []
        #: Each chain of requests, with the size that it came to if it finished.
        self._chains: Mapping[tuple[_Request, ...], float | None] = {
            tuple(_Request(size, given, Goal(*goal)) for size, given, goal in requests): reached
            for requests, reached in note
        }
        same = [chain for chain in self._chains if chain[-1] == latest]
        earlier = [c for c, reached in self._chains.items() if _extends(latest, c[-1], reached)]
        earlier = [
            chain for chain in earlier if not latest.size > longest_extension * chain[0].size
        ]
        furthest = max(reversed(earlier), key=lambda c: self._chains[c] or c[-1].size, default=())
        self.requests = same[0] if same else (*furthest, latest)
        if not same:
            self.finish(None)

    def finish(self, size: float | None) -> None:
        """Note the `size` that the latest request has come to."""
        # Several estimators of one call each finish it.
        furthest = max(size or 0, self._chains.get(self.requests) or 0) or None
        self._chains = {**self._chains, self.requests: furthest}
        if self._checkpoints is not None:
            self._checkpoints.write_note([*self._chains.items()])


def _extends(new: _Request, old: _Request, reached: float | None) -> bool:
    """Return whether a `new` request asks for no less than an `old` one, which `reached` a size."""
    if bool(new.size) != bool(old.size):
        return False
    if reached is not None and new.size and reached <= new.size:
        return True
    if not new.goal:
        return reached is None and not old.goal and old.size <= new.size
    is_as_tight = not old.goal or all(a <= b for a, b in zip(new.goal, old.goal, strict=True))
    return is_as_tight and old.size <= new.size
