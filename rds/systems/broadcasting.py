"""Call a method that is written for one state on many, which are the columns of an array.

The truth is its value for each state alone. Most methods give that for all the columns at once. One
is trusted to if it reduces no array over its columns, and passes trials at states of many sizes.
A run then goes on comparing.
"""

import dis
import itertools
from collections.abc import Iterable, Sequence
from types import CodeType
from typing import TypeAlias

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.compiler.kernels.python import or_nan
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.comparison import agree
from rds.errors import TraceError
from rds.systems.interpreter import Interpreter, PlainMethod

#: An argument after the state: the time, an array with a last axis of columns, or a tuple of such.
Extra: TypeAlias = float | Array | Indices | tuple["Extra", ...]

#: These make one number of all the columns. Trials would miss that where it matters only in a small
#: region, as in ``norm(x - centre) < radius``.
_REDUCTIONS = frozenset(
    "all allclose amax amin any argmax argmin array_equal average count_nonzero dot einsum flat "  # noqa: SIM905
    "flatten inner max mean median min nanmax nanmean nanmin nansum norm prod ptp ravel reduce std "
    "sum var vdot vector_norm".split()
)
_JOINS = frozenset({"concatenate", "roll", "stack"})
#: Trial states have these sizes, and those of so many of the numbers in the model, which may be
#: thresholds.
_SIZES, _MOST_THRESHOLDS = (0.01, 0.1, 0.5, 1, 3, 10, 100, 1e4), 16
_TIMES = 0.7, 0.0
#: So many columns are tried at once, which fills no whole number of vectors.
_TRIAL_COLUMNS = 53
#: One call in so many is compared with the method on one of its states.
_CHECKED_CALLS = 32
#: They may differ by so many times what it does to change the state by these shares.
_MARGIN, _NUDGES = 10, (-1e-12, -1e-14, 1e-14, 1e-12)


@attrs.define(eq=False)
class ColumnMethod:
    """A `plain` method as a function of (x, *extra, t), on arrays with a last axis of columns."""

    plain: PlainMethod
    label: str
    _calls: int = 0

    @classmethod
    def of(
        cls, tracer: Interpreter, name: str, shape: tuple[int, ...], extras: Sequence[Extra]
    ) -> "ColumnMethod | None":
        """Return the method, if it broadcasts. Its `extras` before the time are `trial_values`."""
        method = cls(tracer.method(name, shape), f"{tracer.name}.{name}")
        reach = tracer.reach(name)
        # Single draws are Python's numbers, whose comparisons add up where NumPy's do not.
        has_draws = any(isinstance(each, tuple) or np.ndim(each) == 1 for each in extras)
        if any(_reduces(code) or (has_draws and _compares(code)) for code in reach.codes):
            return None
        has_passed = False
        for x, t in itertools.product(_trial_states(tracer.dim, reach.numbers), _TIMES):
            with np.errstate(all="ignore"):
                verdict = method._verdict(x, *extras, t)
            if verdict is False:
                return None
            has_passed |= bool(verdict)
        return method if has_passed else None

    def __call__(self, x: Array, *rest: Extra) -> Array:
        try:
            found = self._together(x, rest)
        except Exception:
            # One state may be outside the method's domain. It then fails alone too.
            return self._one_by_one(x, rest)
        self._calls += 1
        if self._calls % _CHECKED_CALLS == 1:
            self._check(found, x, rest, self._calls // _CHECKED_CALLS % x.shape[1])
        return found

    def _together(self, x: Array, rest: Sequence[Extra]) -> Array:
        found = np.empty((*self.plain.shape, x.shape[1]))
        given = rest if self.plain.takes_time else rest[:-1]
        result = self.plain.function(x.copy(), *map(_copy, given))
        if found.size:
            _fill(found, result)
        return found

    def _one_by_one(self, x: Array, rest: Sequence[Extra]) -> Array:
        found = np.empty((*self.plain.shape, x.shape[1]))
        for column in range(x.shape[1]):
            found[..., column] = self._alone(x, rest, column)
        return found

    def _alone(self, x: Array, rest: Sequence[Extra], column: int) -> Array:
        own = [_columns(each, column) for each in rest]
        return or_nan(self.plain.shape, self.plain, x[:, column], *own)

    def _check(self, found: Array, x: Array, rest: Sequence[Extra], column: int) -> None:
        own, alone = found[..., column], self._alone(x, rest, column)
        if agree(own, alone):
            return
        # NumPy rounds arrays otherwise than numbers, which a jump or a cancellation magnifies.
        nearby = [self._alone(x * (1 + nudge), rest, column) for nudge in _NUDGES]
        if not agree(own, alone, _MARGIN * np.abs(nearby - alone).max(axis=0)):
            raise TraceError(
                f"{self.label} gives another value for the state {x[:, column]} when it gets many "
                "states as columns, although it did not in trials. Begin it with x = x.ravel(), so "
                "that it gets one state at a time."
            )

    def _verdict(self, x: Array, *rest: Extra) -> bool | None:
        """Return whether the columns are each as if alone, or None if the method fails on some."""
        try:
            alone = self._one_by_one(x, rest)
        except Exception:
            # The user's code may raise anything outside its domain.
            return None
        try:
            found = self._together(x, rest)
            # Even the last bits of a state must not depend on how many others there are.
            pair = self._together(x[:, -2:], [_columns(each, slice(-2, None)) for each in rest])
        except Exception:
            # Code for one state fails on many in any way.
            return False
        is_right = all(map(agree, np.moveaxis(found, -1, 0), np.moveaxis(alone, -1, 0)))
        return is_right and np.array_equal(pair, found[..., -2:], equal_nan=True)


def trial_values(count: int) -> Array:
    """Return so many values of a base for trials. Any Markov chain has the states 0 and 1."""
    return np.asarray(_generic(count) > 1, dtype=np.float64)


def _generic(rows: int) -> Array:
    """Return irregular numbers between 0.5 and 1.5."""
    return np.reshape(
        1 + np.cos(np.arange(rows * _TRIAL_COLUMNS) ** 2.0) / 2, (rows, _TRIAL_COLUMNS)
    )


def _trial_states(dim: int, numbers: Iterable[float]) -> list[Array]:
    """Return states of all sizes and signs side by side, and two sets for a narrow domain."""
    thresholds = sorted({2 * abs(float(each)) for each in numbers if 1 < abs(each) < 1e100})
    sizes = np.resize([*_SIZES, *thresholds[-_MOST_THRESHOLDS:]], _TRIAL_COLUMNS)
    generic = _generic(dim)
    signs = np.where(np.cos(1e3 * generic) > 0, 1, -1)
    return [generic * sizes * signs, generic * sizes, generic / 2, generic * 4]


def _reduces(code: CodeType) -> bool:
    """Return whether `code` names a reduction, unless each is given ``axis=0``."""
    if not bytecode.names(code) & _REDUCTIONS:
        return False
    if any(isinstance(constant, CodeType) for constant in code.co_consts):
        return True
    # Python 3.11 does not show the names of keywords as a value.
    values = [
        code.co_consts[each.arg or 0] if each.opname == "KW_NAMES" else each.argval
        for each in dis.get_instructions(code)
    ]
    with_axis = sum(pair == (0, ("axis",)) for pair in itertools.pairwise(values))
    return with_axis < sum(each in _REDUCTIONS | _JOINS for each in values if isinstance(each, str))


def _compares(code: CodeType) -> bool:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    is_here = any(each.opname == "COMPARE_OP" for each in dis.get_instructions(code))
    return is_here or any(map(_compares, inner))


def _fill(out: Array, result: object) -> None:
    """Write a method's `result`, in which any entry may be one number for all the columns."""
    if type(result) is np.ndarray and result.shape == out.shape and result.dtype == out.dtype:
        out[...] = result
    elif isinstance(result, (list, tuple)):
        if len(result) != len(out) or out.ndim == 1:
            raise ValueError("The result has another shape than for one state.")
        for row, entry in enumerate(result):
            _fill(out[row], entry)
    elif isinstance(result, (int, float)):
        out.fill(result)
    else:
        array = np.asarray(result)
        is_constant = array.shape == out.shape[:-1]
        np.copyto(out, array[..., None] if is_constant else array)


def _copy(extra: Extra) -> Extra:
    if isinstance(extra, tuple):
        return tuple(map(_copy, extra))
    return extra.copy() if isinstance(extra, np.ndarray) else float(extra)


def _columns(extra: Extra, which: int | slice) -> Extra:
    """Return an argument for some columns, or as it is for one state."""
    if isinstance(extra, tuple):
        return tuple(_columns(each, which) for each in extra)
    if not isinstance(extra, np.ndarray):
        return extra
    own = extra[..., which]
    return own.copy() if own.ndim else own.item()
