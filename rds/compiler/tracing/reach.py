"""The code that a model's method may run, and the places in which it could keep something."""

import collections
import contextlib
import functools
import numbers
import operator
import queue
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from rds._support.parameters import CACHE_ATTRIBUTE, stored
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.adapted.code import is_users
from rds.compiler.tracing.values import Values, is_plain_record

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


class Place(NamedTuple):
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
        self.places: list[Place] = []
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

    def _inside(self, name: str, value: Values) -> Iterable[tuple[str, Values]]:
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
            return self._noted(Place(name, value.copy, functools.partial(operator.setitem, value)))
        if isinstance(value, _WRAPPERS) or hasattr(type(value), "cache_info"):
            return [(name, getattr(value, attribute, None)) for attribute in _WRAPPED]
        if isinstance(value, types.FunctionType):
            # The library's own methods call the user's by name, as `drift` calls `force`.
            self._names |= bytecode.names(value.__code__)
            return self._of_function(value) if is_users(value) else []
        if isinstance(value, type):
            return self._of_class(value) if is_users(value) or _is_model(value) else []
        is_holder = isinstance(value, types.SimpleNamespace | queue.Queue) or is_users(value)
        is_model = value is self.model or _is_model(type(value))
        if isinstance(value, types.ModuleType) or not (is_holder or is_model):
            return []
        read = functools.partial(_attributes, value)
        inner = self._noted(Place(f"{name}.", read, functools.partial(object.__setattr__, value)))
        return [*inner, (name, type(value))]

    def _of_class(self, kind: type) -> Iterable[tuple[str, Values]]:
        def read() -> dict[object, Values]:
            return {k: v for k, v in vars(kind).items() if k in _CALLED or not k.startswith("__")}

        self.places.append(Place(f"{kind.__name__}.", read, functools.partial(setattr, kind)))
        self._members += [(kind.__name__, str(name), value) for name, value in read().items()]
        return [("", base) for base in kind.__bases__]

    def _of_function(self, function: types.FunctionType) -> Iterator[tuple[str, Values]]:
        code, name = function.__code__, function.__name__
        self.codes.append(code)
        self.numbers += bytecode.numbers(code)
        names, own = sorted(bytecode.names(code)), function.__globals__
        modules = [own[each] for each in names if isinstance(own.get(each), types.ModuleType)]
        for namespace in own, vars(function), *map(vars, filter(is_users, modules)):
            read = functools.partial(_some_of, namespace, names)
            yield from self._noted(Place("", read, functools.partial(operator.setitem, namespace)))
        if cells := dict(zip(code.co_freevars, function.__closure__ or (), strict=True)):
            yield from self._noted(_closure(cells))
        yield f"a default of {name}", function.__defaults__
        yield f"a default of {name}", function.__kwdefaults__

    def _noted(self, place: Place) -> list[tuple[str, Values]]:
        self.places.append(place)
        return [(name_of(place, key), value) for key, value in place.read().items()]


def name_of(place: Place, key: object) -> str:
    """Return what a message calls the value under a `key`."""
    return f"{place.name}{key}" if not place.name or place.name.endswith(".") else place.name


def _is_model(kind: type) -> bool:
    return hasattr(kind, "_traces_parameters")


def _whole(
    name: str, value: Values, copy: Callable[..., Values], fill: Callable[..., object]
) -> Place:
    return Place(name, lambda: {None: copy(value)}, lambda key, entries: fill(value, entries))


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


def _some_of(namespace: Mapping[str, Values], names: Iterable[str]) -> dict[object, Values]:
    return {name: namespace[name] for name in names if name in namespace}


def _closure(cells: Mapping[str, types.CellType]) -> Place:
    def read() -> dict[object, Values]:
        found: dict[object, Values] = {}
        for name, cell in cells.items():
            # A variable that was never assigned holds nothing.
            with contextlib.suppress(ValueError):
                found[name] = cell.cell_contents
        return found

    return Place("", read, lambda name, value: setattr(cells[name], "cell_contents", value))
