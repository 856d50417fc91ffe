"""Observables: coordinates and functions of the state, and their values along a run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.analysis.state_function import StateFunction
from rds.systems.transforms.state_functions import RecordedFunction, recorded_coordinates
from rds.theory.noise import Sample
from rds.theory.run import Run, Setting
from rds.theory.space import Space, axes, subspace
from rds.theory.time import SECOND

#: Coordinates by name, or a function of the state that is written like a model's drift.
Observable: TypeAlias = str | Sequence[str] | Sequence[int] | Callable[..., ArrayLike]
#: One observable, or several in a list or under their names.
OneOrSeveral: TypeAlias = Observable | Sequence[Observable] | Mapping[str, Observable]
_Result = TypeVar("_Result")

_ALL = slice(None)
#: How many numbers of an orbit are held at once.
RECORDED_AT_ONCE = 2**21


def prepared(observable: Observable, space: Space) -> Observable:
    """Return `observable` in a form that keeps what is found out about it, for one analysis."""
    if isinstance(observable, StateFunction) or not callable(observable):
        return observable
    return StateFunction(observable, space)


def one_value(observable: Observable, space: Space) -> Observable:
    """Return `observable` `prepared`, or for the name of a block the mean over its coordinates."""
    if isinstance(observable, str) and observable in space.blocks:
        where = space.blocks[observable].slice
        observable = _BlockMean(observable, where.start, where.stop)
    return prepared(observable, space)


@attrs.frozen(eq=False)
class Observables:
    """The argument `observable` of an average: one, or a list of them, or a dict with `keys`."""

    each: Sequence[Observable]
    keys: Sequence[str] | None
    is_list: bool

    @classmethod
    def of(cls, given: OneOrSeveral, space: Space, *, jointly: bool = False) -> Self:
        """Read the argument. If it is taken `jointly`, a list names the values of one."""
        ready = prepared if jointly else one_value
        if isinstance(given, Mapping):
            found = cls([ready(each, space) for each in given.values()], [*map(str, given)], False)
        elif isinstance(given, list | tuple) and not jointly:
            listed = [[each] if isinstance(each, int) else each for each in given]
            found = cls([ready(each, space) for each in listed], None, True)
        else:
            found = cls([ready(cast("Observable", given), space)], None, False)
        if not found.each:
            raise ValueError("There is no observable. Name a coordinate, or give a function.")
        return found

    def names(self, run: Run) -> list[str]:
        """Return what each of their values is called."""
        spaces = [observe_run(each, run, slice(1))[1] for each in self.each]
        return list(self.keys or (name for space in spaces for name in space.names))

    def check_single(self, values: int) -> None:
        """Refuse so many `values` of one of several."""
        if values != 1 and (self.keys or self.is_list):
            raise ValueError(f"An observable has {values} values. Give each an entry of its own.")

    def arranged(self, results: list[_Result]) -> _Result | list[_Result] | dict[str, _Result]:
        """Return a result for each value, in the form in which the observables were given."""
        if self.keys is not None:
            return dict(zip(self.keys, results, strict=True))
        return results if self.is_list or len(results) > 1 else results[0]


def recorded(observable: Observable, space: Space) -> RecordedFunction | None:
    """Return the graph of a `prepared` observable, if it has one."""
    if isinstance(observable, StateFunction):
        return observable.record
    return recorded_coordinates(space, axes(space, cast("Sequence[str]", observable)))


def observe(
    observable: Observable, space: Space, states: Array, t: Array | float, *, traced: bool = False
) -> tuple[Array, Space]:
    """Return one row of values for each of `states`, and the space of those values.

    `t` is the time on ω's clock: one for all the states, or one for each. A function that is
    `traced` is faster for many states, and may round otherwise. The values may be a view.
    """
    function = prepared(observable, space)
    if not isinstance(function, StateFunction):
        chosen = axes(space, cast("Sequence[str]", function))
        shown = subspace(space, chosen)
        is_a_run = chosen == [*range(chosen[0], chosen[-1] + 1)]
        values = states[:, chosen[0] : chosen[-1] + 1] if is_a_run else states[:, chosen]
        return shown.wrap(values) if any(shown.periods) else values, shown
    values = (function.by_record if traced else function)(states, np.broadcast_to(t, len(states)))
    name, count = function.name, values.shape[1]
    return values, Space(*([name] if count == 1 else [f"{name}{i + 1}" for i in range(count)]))


def observe_run(
    observable: Observable, run: Run, rows: slice = _ALL, *, traced: bool = False
) -> tuple[Array, Space]:
    """Return `observe` of some `rows` of the states at which `run` stands."""
    phi = run.cocycle
    now = clock_for(observable, phi, run.omega) + run.time
    return observe(observable, phi.space, run.states[rows], now, traced=traced)


def in_groups(run: Run, times: Array, fewest: int = 1) -> list[Array]:
    """Split `times` into groups whose states take little memory, or else have the `fewest`."""
    at_once = max(RECORDED_AT_ONCE // run.state.states.size, fewest, 1)
    return [times[first : first + at_once] for first in range(0, len(times), at_once)]


def observe_orbit(
    observables: Sequence[Observable], run: Run, times: Array, *, traced: bool = False
) -> list[Array]:
    """Move `run` through `times`, and return each observable there: (times, states, values)."""
    return observe_recorded(observables, run, times, run.record(times), traced=traced)


def observe_recorded(
    observables: Sequence[Observable], run: Run, times: Array, orbit: Array, *, traced: bool = False
) -> list[Array]:
    """Return the same for an `orbit` at `times` on the clock of `run`."""
    phi, found = run.cocycle, []
    for observable in observables:
        clock, is_timed = clock_for(observable, phi, run.omega), _takes_time(observable, phi.space)
        t = np.repeat(clock + times, orbit.shape[1]) if is_timed else 0.0
        states = orbit.reshape(-1, phi.space.dim)
        values = observe(observable, phi.space, states, t, traced=traced)[0]
        found.append(values.reshape(*orbit.shape[:2], -1))
    return found


def clock_for(observable: Observable, phi: Setting, omega: Sample) -> float:
    """Return the time on the clock of ω, if `observable` takes it."""
    if not _takes_time(observable, phi.space):
        return 0.0
    if phi.base.has_clock():
        return phi.base.clock_ticks(omega) / SECOND
    raise ValueError(
        "The observable depends on the time, which is ω's clock, and your own base has none. "
        "Multiply it by rds.WienerShift(0), or make the time a coordinate."
    )


def _takes_time(observable: Observable, space: Space) -> bool:
    function = prepared(observable, space)
    return isinstance(function, StateFunction) and function.takes_time


@attrs.frozen
class _BlockMean:
    name: str
    start: int
    stop: int

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, x: Array) -> Array:
        # Along rows, a state's sum does not depend on the states beside it.
        return np.asarray(np.ascontiguousarray(x[self.start : self.stop].T).mean(axis=1))
