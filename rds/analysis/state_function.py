"""Compute a user's function of the state for many states, in the fastest way that is right.

The truth is its value for each state alone. Most functions give that for all the states at once, if
they get the coordinates as rows. The others are traced, or else called state by state. A trace
takes some milliseconds, and so the caller says when there are states enough to pay for it.
"""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rds._support import checks
from rds._support.checks import Array
from rds._support.introspection import takes_time
from rds._support.threads import cached_property
from rds.systems.transforms.state_functions import RecordedFunction, recorded_function
from rds.theory.space import Space

#: A function is tried on states of these sizes side by side, in units of the orbit's.
_SIZES = np.array([0.1, -0.1, 1, -1, 1, -1, 3, -3, 10, -10, 100, -100])
#: Two ways to compute a value agree if they are within this share of it, or of a typical one.
_ROUNDING = 1e-9
#: One in so many of the states is computed twice, and of few states up to so many.
_CHECKED_PART, _CHECKED_ROWS = 32, 1024

#: Gives a row of values for each of the states of shape (n, d), each at its own time.
_OnRows: TypeAlias = Callable[[Array, Array], Array]


class StateFunction:
    """A `function` of a state of `space`, and perhaps of the time, for rows of states."""

    def __init__(self, function: Callable[..., object], space: Space) -> None:
        self._function, self._space = function, space
        self.name = getattr(function, "__name__", "").replace("<lambda>", "") or "f"
        self.takes_time = takes_time(function, "The observable", "x[0] * np.cos(t)")
        self._way: _OnRows | None = None

    def __reduce__(self) -> tuple[object, ...]:
        # A deep graph does not pickle.
        return StateFunction, (self._function, self._space)

    def __call__(self, x: Array, t: Array) -> Array:
        """Return a row of values for each of the states `x`, each at its time in `t`."""
        with np.errstate(all="ignore"):
            way = self._way or (self._together if self._keeps_apart(x, t) else self._for_one())
            values = way(x, t)
            while not self._is_confirmed(way, values, x, t):
                way = self._for_one() if way == self._together else self._one_by_one
                values = way(x, t)
        values = checks.reals("The observable's value", values)
        self._way = way
        return values

    @cached_property
    def record(self) -> RecordedFunction | None:
        """The trace of the function, unless it has none or that has proved wrong."""
        return recorded_function(self._space, self._function, takes_time=self.takes_time)

    def by_record(self, x: Array, t: Array) -> Array:
        """Return the same as a call does, from the `record` if that is right at these states."""
        if self.record is not None:
            values = self.record.on_rows(x, t)
            rows = _telling_rows(values)
            # A first call refuses a function that is not one of a single state.
            truth = self if self._way is None else self._one_by_one
            with np.errstate(all="ignore"):
                expected = truth(x[rows], t[rows])
            if _agree(values[rows], expected):
                return checks.reals("The observable's value", values)
            self.record = None
        return self(x, t)

    def _for_one(self) -> _OnRows:
        return self._one_by_one if self.record is None else self.record.on_rows

    def _is_confirmed(self, way: _OnRows, values: Array, x: Array, t: Array) -> bool:
        """Return whether the last and the extreme `values` are those of their states alone."""
        if way == self._one_by_one:
            return True
        rows = _telling_rows(values)
        if way != self._together:
            return _agree(values[rows], self._one_by_one(x[rows], t[rows]))
        # A function that mixes states only in a rare branch gives other values in another group.
        some = slice(max(len(x) // _CHECKED_PART, min(len(x) // 2, _CHECKED_ROWS), 1))
        is_alike = _agree(values[some], way(x[some], t[some]))
        return is_alike and _agree(values[rows], self._in_columns(x[rows], t[rows]))

    def _keeps_apart(self, x: Array, t: Array) -> bool:
        """Return whether the function takes many states at once, and does not mix them."""
        own = [0, len(x) // 2, len(x) - 1]
        generic = 1 + np.cos(np.arange(len(_SIZES) * x.shape[1]) ** 2.0).reshape(len(_SIZES), -1)
        others = _SIZES[:, None] * (generic - 0.5) * (np.abs(x[own]).max() or 1.0)
        trials = [(np.vstack([x[own], others]), np.append(t[own], t[0] + np.abs(_SIZES)))]
        # The other states may lie outside the function's domain.
        for states, times in [*trials, (x[own], t[own])]:
            try:
                together = self._together(states, times)
            except Exception:
                # Code for one state fails on many in any way. A true slip shows again for one.
                continue
            with contextlib.suppress(Exception):
                if _agree(together, self._in_columns(states, times)):
                    return True
            self._check_is_for_one(together, states, times)
            break
        return False

    def _check_is_for_one(self, together: Array, x: Array, t: Array) -> None:
        """Refuse a function such as ``x[0] - x[0].mean()``, which is trivial for one state."""
        try:
            alone = self._one_by_one(x, t)
        except Exception:
            # The function may fail in any way at states that were made up.
            return
        if (alone == alone[0]).all() and len(np.unique(together, axis=0)) > len(x) / 2:
            raise ValueError(
                "The observable's value for one state depends on the others, and is constant for "
                "one alone. Write it for one state, like a drift, with any mean as a number."
            )

    def _call(self, x: Array, t: Array | float) -> object:
        return self._function(x, t) if self.takes_time else self._function(x)

    def _together(self, x: Array, t: Array) -> Array:
        """Return the values from one call, with the coordinates as rows."""
        count = len(x)
        # With as many states as coordinates, x[:, 0] would be mistaken for x[0].
        if count == x.shape[1]:
            x, t = np.vstack([x, x[:1]]), np.append(t, t[0])
        found = _numbers(self._call(x.copy().T, t.copy() if self.takes_time else t))
        if found.ndim not in (1, 2) or found.shape[-1] != len(x):
            raise ValueError(f"The observable returned shape {found.shape} for {len(x)} states.")
        return found.reshape(-1, len(x)).T[:count]

    def _in_columns(self, x: Array, t: Array) -> Array:
        return np.vstack([self._together(x[[row]], t[[row]]) for row in range(len(x))])

    def _one_by_one(self, x: Array, t: Array) -> Array:
        try:
            results = [*map(self._call, x.copy(), t.tolist())]
        except IndexError as error:
            raise ValueError(
                f"The observable fails on a state of {self._space!r:.80}: {error}. It gets one "
                "state, or many with the coordinates as rows, so x[0] is the first coordinate."
            ) from error
        try:
            found = _numbers(results)
        except ValueError:
            # One branch may return a number, and another an array of one.
            found = _numbers([_numbers(each).ravel() for each in results])
        if sum(side > 1 for side in found.shape[1:]) > 1 or not found.size:
            raise ValueError(
                f"The observable returned shape {found.shape[1:]} for one state. It must return a "
                "number, or a flat list of them."
            )
        return found.reshape(len(x), -1)


def _telling_rows(values: Array) -> list[int]:
    """Return the last row and the extreme ones. A NaN counts as an extreme."""
    return sorted({len(values) - 1, int(values[:, 0].argmin()), int(values[:, 0].argmax())})


def _numbers(result: object) -> Array:
    """Return a result as floats, which need not be finite."""
    array = np.asarray(result)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    return checks.reals("The observable's value", array)


def _agree(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    with np.errstate(invalid="ignore"):
        if (np.abs(first - second) <= _ROUNDING * np.minimum(abs(first), abs(second))).all():
            return True
    typical = np.median(np.abs(np.nan_to_num(first)))
    return bool(np.allclose(first, second, _ROUNDING, _ROUNDING * typical, equal_nan=True))
