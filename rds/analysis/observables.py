"""Functions of the state, and histograms of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.bins import bulk
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.analysis.state_function import StateFunction
from rds.results.grids import Histogram
from rds.theory.noise import Sample
from rds.theory.run import Run, Setting
from rds.theory.space import Space, axes, subspace
from rds.theory.time import SECOND
from rds.theory.walls import clipped, interval_at, is_absorbed

#: Coordinates by name, or a function of the state that is written like a model's drift.
Observable: TypeAlias = str | Sequence[str] | Sequence[int] | Callable[..., ArrayLike]
#: One observable, or several in a list or under their names.
OneOrSeveral: TypeAlias = Observable | Sequence[Observable] | Mapping[str, Observable]
_Result = TypeVar("_Result")

#: The room about default limits, as a share of their span, and at least of their size.
_MARGIN, _LEAST_MARGIN = 0.15, 1e-6
#: If every value is absorbed, the empty grid reaches so far from the wall.
_EMPTY_REACH = 1.0
#: A coordinate is free, absorbed at its low wall, or absorbed at its high one.
_FATES = 3
_ALL = slice(None)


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


def observe(
    observable: Observable, space: Space, states: Array, t: Array | float
) -> tuple[Array, Space]:
    """Return one row of values for each of `states`, and the space of those values.

    `t` is the time on ω's clock: one for all the states, or one for each.
    """
    function = prepared(observable, space)
    if not isinstance(function, StateFunction):
        chosen = axes(space, cast("Sequence[str]", function))
        shown = subspace(space, chosen)
        return shown.wrap(states[:, chosen]), shown
    values = function(states, np.broadcast_to(t, len(states)))
    name, count = function.name, values.shape[1]
    return values, Space(*([name] if count == 1 else [f"{name}{i + 1}" for i in range(count)]))


def observe_run(observable: Observable, run: Run, rows: slice = _ALL) -> tuple[Array, Space]:
    """Return `observe` of some `rows` of the states at which `run` stands."""
    phi = run.cocycle
    now = clock_for(observable, phi, run.omega) + run.time
    return observe(observable, phi.space, run.states[rows], now)


def observe_orbit(observables: Sequence[Observable], run: Run, times: Array) -> list[Array]:
    """Move `run` through `times`, and return each observable there: (times, states, values)."""
    phi, orbit, found = run.cocycle, run.record(times), []
    for observable in observables:
        clock, is_timed = clock_for(observable, phi, run.omega), _takes_time(observable, phi.space)
        t = np.repeat(clock + times, orbit.shape[1]) if is_timed else 0.0
        values = observe(observable, phi.space, orbit.reshape(-1, phi.space.dim), t)[0]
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


@attrs.frozen(eq=False)
class Bins:
    """A regular grid of `shape` between `low` and `high`.

    Absorbed values have no density. They are counted apart, in cells that follow the grid's: one
    for each combination of walls at which they can be held.
    """

    low: Array
    high: Array
    shape: tuple[int, ...]
    space: Space

    @classmethod
    def around(
        cls, values: Array, space: Space, bins: int | Sequence[int], limits: ArrayLike | None
    ) -> "Bins":
        """Return the grid within `limits`, or else one with room around the mass of `values`."""
        if space.dim > 2:
            raise ValueError(f"A histogram takes one or two values, not {space.dim}. Choose fewer.")
        if np.size(bins) not in (1, space.dim):
            raise ValueError(f"bins must be one number, or one for each of {space.names}.")
        shape = tuple(checks.whole("bins", count) for count in np.broadcast_to(bins, space.dim))
        checks.fits_in_memory(
            f"A grid of {shape}", 14 * np.prod(shape, dtype=float), "Use fewer bins."
        )
        if limits is None:
            return cls(*_usual_limits(values, space), shape, space)
        ends = checks.reals("limits", limits)
        if ends.size != 2 * space.dim or (np.diff(ends.reshape(-1, 2)) <= 0).any():
            raise ValueError(f"limits must be a rising (low, high) for each of {space.names}.")
        low, high = clipped(space, ends.reshape(-1, 2).T)
        if (low == high).any():
            interval = interval_at(space, int(np.argmax(low == high)))
            raise ValueError(f"limits={ends.tolist()} leave no room inside {interval}.")
        return cls(low, high, shape, space)

    @property
    def size(self) -> int:
        """The number of cells, with those for absorbed values."""
        return math.prod(self.shape) + (_FATES**self.space.dim - 1 if self._absorbs else 0)

    @property
    def _absorbs(self) -> bool:
        walls = self.space.walls
        return walls is not None and bool((walls.absorbs_low | walls.absorbs_high).any())

    def cells(self, values: Array) -> Indices:
        """Return the flat index of each row's cell, or `size` for a row outside the grid."""
        index, inside = np.zeros(len(values), dtype=np.int64), np.ones(len(values), dtype=bool)
        for axis, count in enumerate(self.shape):
            offset, period = values[:, axis] - self.low[axis], self.space.periods[axis]
            share = (offset % period if period else offset) / (self.high[axis] - self.low[axis])
            inside &= (share >= 0) & (share <= 1)
            index = index * count + np.clip(share * count, 0, count - 1).astype(np.int64)
        cells = np.where(inside, index, self.size)
        if (walls := self.space.walls) is None or not self._absorbs:
            return cells
        fates = walls.absorbed(values) @ [1, 2]
        combined = np.ravel_multi_index(tuple(fates.T), (_FATES,) * self.space.dim)
        return np.where(combined > 0, math.prod(self.shape) - 1 + combined, cells)

    def histogram(
        self,
        shares: Array,
        errors: Array,
        record: Record,
        *,
        error: Array | None = None,
        time_error: Array | None = None,
        step_error: Array | None = None,
    ) -> Histogram:
        """Return the result for the probability of each cell, and last of the outside.

        `errors` are the standard errors. The whole `error` and its parts are shares as they are.
        """
        whole = errors if error is None else error
        return Histogram(
            self._density(shares),
            self.low,
            self.high,
            self.space,
            self._density(errors),
            shares[math.prod(self.shape) :].sum(),
            absorbed=self._at_walls(shares),
            absorbed_error=self._at_walls(whole),
            error=self._density(whole),
            time_error=None if time_error is None else self._density(time_error),
            step_error=None if step_error is None else self._density(step_error),
            provenance=record,
        )

    def _density(self, shares: Array) -> Array:
        count = math.prod(self.shape)
        return shares[:count].reshape(self.shape) / (float(np.prod(self.high - self.low)) / count)

    def _at_walls(self, shares: Array) -> Array | None:
        """Return the sum of the `shares` at each coordinate's low and high absorbing wall."""
        if (walls := self.space.walls) is None or not self._absorbs:
            return None
        dim = self.space.dim
        table = np.append(0, shares[math.prod(self.shape) : -1]).reshape((_FATES,) * dim)
        sums = [table.swapaxes(0, axis).reshape(_FATES, -1).sum(axis=1)[1:] for axis in range(dim)]
        return np.where(np.column_stack([walls.absorbs_low, walls.absorbs_high]), sums, 0)


def _usual_limits(values: Array, space: Space) -> tuple[Array, Array]:
    """Return limits with room around the mass of `values`, as far as the walls allow."""
    absorbed, ranges = is_absorbed(space, values), []
    for column, stopped, period in zip(values.T, absorbed.T, space.periods, strict=True):
        if period:
            ranges.append((column.min(), column.max()))
        elif stopped.all():
            ranges.append((column.min() - _EMPTY_REACH, column.max() + _EMPTY_REACH))
        else:
            # However many are absorbed, the others are the mass that the cells must hold.
            held = np.append(column[stopped], bulk(column[~stopped]))
            ranges.append((held.min(), held.max()))
    (low, high), half = np.transpose(ranges), np.divide(space.periods, 2)
    least = _LEAST_MARGIN * np.maximum(np.abs(low), 1e-100)
    margin = np.maximum(_MARGIN * (high - low), least)
    whole = (half > 0) & (high - low > half)
    low, high = np.where(whole, -half, low - margin), np.where(whole, half, high + margin)
    return clipped(space, low), clipped(space, high)
