"""Refuse a method whose result depends on its earlier calls.

A method may change its object, a global or a closure, as a cache, a log or a scratch array does. So
one that changes anything is tried further: on states that rise and fall again, and with all that
keeps changing set to what it would be after very many calls.
"""

import collections
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import is_sparse
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.comparison import agree
from rds.compiler.tracing.reach import Place, Reach, name_of
from rds.compiler.tracing.values import Values
from rds.errors import TraceError

MEMORY_REMEDY = (
    "A delay, or any other memory, must be coordinates of the state: in a map, one for each past "
    "value; in an SDE, a chain of them that relax to one another, or a switch that an event resets."
)
#: A value for all the coordinates, and a time.
_Point: TypeAlias = tuple[float, float]

#: The points that are tried first, and how far those are for code that stores something.
_USUAL, _FAR = ((0.6, 0.3), (5.0, 2.9), (-0.7, 7.1)), 1e4
#: States rise through at most so many of the model's own numbers, of either sign.
_MOST_LEVELS = 24
#: So many calls count as very many.
_MANY_CALLS = 100_000

#: Calls the method at a point. It returns None if the method fails there.
_Call: TypeAlias = Callable[[_Point], Array | None]
_Contents: TypeAlias = list[Mapping[object, Values]]


class KeepsStateError(TraceError):
    """A method has memory, so no way to trace it or to run it is of use."""


class _Change(NamedTuple):
    place: Place
    key: object
    before: Values
    after: Values


def check_has_none(label: str, reach: Reach, method: Callable[[float, float], object]) -> None:
    """Refuse a method with memory. ``method(x, t)`` calls it with each coordinate at x."""

    def call(point: _Point) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                return _flat(method(*point))
        except Exception:
            # The model's own code may raise anything outside its domain.
            return None

    before = _contents(reach)
    results: dict[_Point, Array | None] = {}
    changes: list[_Change] = []
    stores = any(map(bytecode.may_have_effects, reach.codes))
    for point in *_USUAL, (_FAR, _FAR), (-_FAR, 2 * _FAR):
        results[point] = call(point)
        changes = changes or _changes(reach, before)
        # Code that shows no sign of storing can only work in place, as it does in any call.
        if not (changes or stores) and (results[point] is not None or point == _USUAL[-1]):
            return
    if not changes:
        return
    rising = {(x, abs(x)): call((x, abs(x))) for x in _levels(reach.numbers)}
    if _differ(call, dict(reversed(rising.items()))) or _differ(call, results):
        raise _refusal(label, changes)
    _check_aged(label, Reach(reach.model, reach.method), call)


def _check_aged(label: str, reach: Reach, call: _Call) -> None:
    """Refuse a method whose results change when a counter or a history of its own has run on."""
    results = {point: call(point) for point in _USUAL}
    if not (valid := [point for point, result in results.items() if result is not None]):
        return
    # A cache or a scratch array does not change when a call is repeated.
    for _ in range(3):
        before = _contents(reach)
        call(valid[-1])
    pairs = ((each, _aged(each.before, each.after)) for each in _changes(reach, before))
    aged = [(change, value) for change, value in pairs if value is not None]
    # The index of a ring must stay within it, while times and values must age together.
    for group in *([each] for each in aged), aged:
        present = [change.place.read()[change.key] for change, _ in group]
        for change, value in group:
            change.place.write(change.key, value)
        try:
            if _differ(call, results):
                raise _refusal(label, [change for change, _ in group])
        finally:
            for (change, _), value in zip(group, present, strict=True):
                change.place.write(change.key, value)


def _refusal(label: str, changes: Iterable[_Change]) -> KeepsStateError:
    names = [*dict.fromkeys(name_of(change.place, change.key) for change in changes)]
    return KeepsStateError(
        f"{label} changes {', '.join(names[:3])}, and its result depends on earlier calls. A model "
        "must not keep state or draw random numbers, since its methods are called for many paths "
        f"and stages, in any order. {MEMORY_REMEDY}"
    )


def _differ(call: _Call, results: Mapping[_Point, Array | None]) -> bool:
    """Return whether the method now gives other results than these."""
    pairs = ((call(point), earlier) for point, earlier in results.items() if earlier is not None)
    return any(
        now is not None and (now.shape != earlier.shape or not agree(now, earlier))
        for now, earlier in pairs
    )


def _flat(result: Values) -> Array:
    """Return a copy of the numbers in a result. That of an event may hold a function, or None."""
    if isinstance(result, tuple):
        parts = (_flat(part) for part in result if part is not None and not callable(part))
        return np.concatenate([[], *parts])
    return np.array(result.tocoo().data if is_sparse(result) else result, dtype=float).ravel()


def _levels(numbers: Sequence[float]) -> list[float]:
    """Return rising sizes, at and between the `numbers` at which a switch could be thrown."""
    sizes = [*dict.fromkeys(float(abs(each)) for each in numbers if abs(each) < _FAR**3)]
    marks = sorted({0.0, *(sign * size for size in sizes[:_MOST_LEVELS] for sign in (1, -1))})
    far = max(_FAR, 2 * marks[-1])
    return sorted({-far, far, *marks, *((a + b) / 2 for a, b in itertools.pairwise(marks))})


def _contents(reach: Reach) -> _Contents:
    return [place.read() for place in reach.places]


def _changes(reach: Reach, before: _Contents) -> list[_Change]:
    return [
        _Change(place, key, old.get(key), value)
        for place, old in zip(reach.places, before, strict=True)
        for key, value in place.read().items()
        if key not in old or not _is_same(old[key], value, is_copy=key is None)
    ]


def _is_same(old: Values, new: Values, *, is_copy: bool) -> bool:
    if is_copy and isinstance(new, np.ndarray):
        return bool(old.tobytes() == new.tobytes())
    if is_copy and isinstance(new, list):
        return len(old) == len(new) and all(map(operator.is_, old, new))
    return old is new or (isinstance(new, int | float) and type(old) is type(new) and old == new)


def _aged(before: Values, after: Values) -> Values:
    """Return what a value that one call has so changed is after very many, or None if unknown."""
    if type(before) is not type(after) or isinstance(after, bool):
        return None
    if isinstance(after, int | float | np.number):
        return after + _MANY_CALLS * (after - before)
    if isinstance(after, np.ndarray) and after.ndim and after.dtype.kind in "fiu":
        if after.shape != before.shape:
            return np.resize(after, (_MANY_CALLS // max(after[:1].size, 1), *after.shape[1:]))
        written = after[(after != before) & ~np.isnan(after)]
        return np.full_like(after, written[0]) if written.size else None
    if type(after) in (list, tuple, collections.deque):
        old = collections.Counter(map(id, before))
        grown = collections.Counter(map(id, after)) - old
        newest = [entry for entry in after if id(entry) in grown] or [*after]
        return type(after)(newest[-1:] * (len(after) if len(after) <= len(before) else _MANY_CALLS))
    return None
