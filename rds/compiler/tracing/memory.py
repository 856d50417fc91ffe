"""Refuse a method whose result depends on its earlier calls.

A method may change its object, a global or a closure, as a cache, a log or a scratch array does. So
one that changes anything is tried further: on states that rise and fall again, and with all that
keeps changing set to what it would be after very many calls.
"""

import collections
import contextlib
import functools
import itertools
import numbers
import operator
import queue
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds._support.parameters import CACHE_ATTRIBUTE, is_sparse, stored
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.adapted.code import is_adaptable
from rds.compiler.tracing.comparison import agree
from rds.compiler.tracing.values import Values, is_plain_record
from rds.errors import TraceError

#: The search ends after so many values, since a model may refer to all of another library.
_MOST_VALUES = 2000
#: A larger array is taken for data. To copy it would cost more than to trace the model.
_LARGEST_ARRAY = 2**20
#: The attributes under which a wrapper has its function.
_WRAPPED = "__func__", "__self__", "fget", "func", "args", "keywords", "pyfunc", "__wrapped__"
_WRAPPERS = (
    *(types.MethodType, staticmethod, classmethod, property, np.vectorize),
    *(functools.partial, functools.cached_property),
)
#: The special methods that a model's own code is likely to call.
_CALLED = "__call__", "__getitem__", "__setitem__", "__next__"


class Holder(NamedTuple):
    """Something that holds values under keys: an object, a module, a closure or a container.

    The key of a list, a set or an array is None, and its value is a copy of all that it holds.
    """

    name: str
    read: Callable[[], Mapping[object, Values]]
    write: Callable[[Values, Values], object]


class Reach:
    """All that a `method` of a `model` can reach, through attributes, methods and their globals.

    Attributes
    ----------
    model, method
        The object, and the name of its method.
    codes
        The code of the user's functions.
    places
        Where that code could store a value.
    numbers
        The single numbers in the code and in those places.
    """

    def __init__(self, model: object, method: str) -> None:
        self.codes: list[types.CodeType] = []
        self.places: list[Holder] = []
        self.numbers: list[float] = []
        self.model, self.method = model, method
        #: The names that the code uses, and the members of classes that it has not yet named.
        self._names = {method, *_CALLED}
        self._members: list[tuple[str, str, Values]] = []
        waiting = collections.deque([("self", model)])
        seen: dict[int, object] = {}
        while waiting and len(seen) < _MOST_VALUES:
            name, value = waiting.popleft()
            if isinstance(value, numbers.Real):
                self.numbers.append(value)  # type: ignore[arg-type]
            elif value is not None and id(value) not in seen:
                seen[id(value)] = value
                waiting.extend(self._inside(name, value))
            if not waiting:
                waiting.extend(self._named_members())

    def _named_members(self) -> list[tuple[str, Values]]:
        """Return the members of classes whose names have turned up since this was last asked."""
        members, self._members, named = self._members, [], []
        for member in members:
            owner, name, value = member
            if name in self._names or "getattr" in self._names:
                named.append((f"{owner}.{name}", value))
            else:
                self._members.append(member)
        return named

    def _inside(self, name: str, value: object) -> Iterable[tuple[str, Values]]:
        """Note the code and the places of `value`, and return what it refers to."""
        if isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= _LARGEST_ARRAY:
                self.places.append(_whole(name, value, np.array, np.copyto))
            return []
        if isinstance(value, list | collections.deque | set):
            self.places.append(_whole(name, value, list, _refill))
        if isinstance(value, list | collections.deque | tuple):
            is_data = len(value) > _MOST_VALUES and is_plain_record(value)
            return [] if is_data else [(name, entry) for entry in value]
        if isinstance(value, dict):
            return self._noted(Holder(name, value.copy, functools.partial(operator.setitem, value)))
        if isinstance(value, _WRAPPERS) or hasattr(type(value), "cache_info"):
            return [(name, getattr(value, attribute, None)) for attribute in _WRAPPED]
        if isinstance(value, types.FunctionType):
            # The library's own methods call the user's by name, as `drift` calls `force`.
            self._names |= bytecode.names(value.__code__)
            return self._of_function(value) if is_adaptable(value) else []
        if isinstance(value, type):
            return self._of_class(value) if is_adaptable(value) or _is_model(value) else []
        is_holder = isinstance(value, types.SimpleNamespace | queue.Queue) or is_adaptable(value)
        is_model = value is self.model or _is_model(type(value))
        if isinstance(value, types.ModuleType) or not (is_holder or is_model):
            return []
        read = functools.partial(_attributes, value)
        inner = self._noted(Holder(f"{name}.", read, functools.partial(object.__setattr__, value)))
        return [*inner, (name, type(value))]

    def _of_class(self, kind: type) -> Iterable[tuple[str, Values]]:
        def read() -> dict[object, Values]:
            return {k: v for k, v in vars(kind).items() if k in _CALLED or not k.startswith("__")}

        self.places.append(Holder(f"{kind.__name__}.", read, functools.partial(setattr, kind)))
        self._members += [(kind.__name__, str(name), value) for name, value in read().items()]
        return [("", base) for base in kind.__bases__]

    def _of_function(self, function: types.FunctionType) -> Iterator[tuple[str, Values]]:
        code, name = function.__code__, function.__name__
        self.codes.append(code)
        self.numbers += bytecode.numbers(code)
        names, own = sorted(bytecode.names(code)), function.__globals__
        modules = [own[each] for each in names if isinstance(own.get(each), types.ModuleType)]
        for namespace in own, vars(function), *map(vars, filter(is_adaptable, modules)):
            read = functools.partial(_some_of, namespace, names)
            yield from self._noted(Holder("", read, functools.partial(operator.setitem, namespace)))
        if cells := dict(zip(code.co_freevars, function.__closure__ or (), strict=True)):
            yield from self._noted(_closure(cells))
        yield f"a default of {name}", function.__defaults__
        yield f"a default of {name}", function.__kwdefaults__

    def _noted(self, place: Holder) -> list[tuple[str, Values]]:
        self.places.append(place)
        return [(name_of(place, key), value) for key, value in place.read().items()]


def name_of(place: Holder, key: object) -> str:
    """Return what a message calls the value under a `key`."""
    return f"{place.name}{key}" if not place.name or place.name.endswith(".") else place.name


def _is_model(kind: type) -> bool:
    return hasattr(kind, "_traces_parameters")


def _whole(
    name: str, value: object, copy: Callable[..., Values], fill: Callable[..., object]
) -> Holder:
    return Holder(name, lambda: {None: copy(value)}, lambda key, entries: fill(value, entries))


def _refill(container: Values, entries: Values) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(entries)


def _attributes(owner: object) -> dict[object, Values]:
    # An object that is still being made may lack a field.
    try:
        found = stored(owner)
    except AttributeError:
        return {}
    return {name: value for name, value in found.items() if name != CACHE_ATTRIBUTE}


def _some_of(namespace: Mapping[str, object], names: Iterable[str]) -> dict[object, Values]:
    return {name: namespace[name] for name in names if name in namespace}


def _closure(cells: Mapping[str, types.CellType]) -> Holder:
    def read() -> dict[object, Values]:
        found: dict[object, Values] = {}
        for name, cell in cells.items():
            # A variable that was never assigned holds nothing.
            with contextlib.suppress(ValueError):
                found[name] = cell.cell_contents
        return found

    return Holder("", read, lambda name, value: setattr(cells[name], "cell_contents", value))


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
    place: Holder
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
