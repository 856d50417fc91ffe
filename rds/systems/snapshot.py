"""A copy of a model, and of all that its code reads, which later changes do not reach."""

import abc
import collections
import contextlib
import copy
import functools
import inspect
import operator
import pickle
import sys
import types
from typing import TypeVar

import numpy as np

from rds._support.introspection import is_installed
from rds._support.parameters import CACHE_ATTRIBUTE, pickled, restore, stored
from rds.compiler.tracing.adapted import bytecode
from rds.compiler.tracing.values import Values

_Value = TypeVar("_Value")

_CONSTANTS = frozenset({bool, int, float, complex, str, bytes, type(None)})
#: The objects of these packages are data. Those of others may be files, locks or connections.
_DATA_PACKAGES = {"array", "builtins", "collections", "numpy", "pandas", "scipy", "xarray"}
#: The name of the first base of each subclass, which keeps its making from the user's class.
_QUIET = "_RdsQuiet"
#: The special methods that compute. The others are a class's bookkeeping.
_COMPUTING = {"__call__", "__getitem__", "__matmul__", "__mul__", "__rmul__", "__post_init__"}


def snapshot(owner: _Value) -> _Value:
    """Return a copy of `owner` that keeps its present attributes, class attributes and globals.

    The user's functions are copied with the values that they name, and the user's objects become
    instances of subclasses that have those functions. Installed packages are left as they are.
    """
    package = type(owner).__module__.partition(".")[0]
    copier = _Copier(None if package == "rds" or package in sys.stdlib_module_names else package)
    kept: _Value = copier(owner)
    copier.fill_modules()
    for original, clone in copier.made.values():
        is_whole = original is owner or hasattr(type(original), "_traces_parameters")
        if is_whole and type(clone) is not type(original):
            type(clone).__reduce_ex__ = _by_value  # type: ignore[assignment]
            type(clone).__copy__ = _shallow_copy
    return kept


class _Copier:
    """Copies each value once. The `package` is the user's even if it is installed."""

    def __init__(self, package: str | None) -> None:
        self._package = package
        #: Each value is kept beside its copy, so that its id stays its own.
        self.made: dict[int, tuple[object, Values]] = {}
        self._globals: dict[int, dict[str, object]] = {}
        self._modules: list[tuple[types.ModuleType, _Module]] = []
        #: The names of the globals and the attributes that the copied code uses.
        self._names: set[str] = set()

    def __call__(self, value: object) -> Values:
        if type(value) in _CONSTANTS:
            return value
        if id(value) not in self.made:
            self._note(value, self._copy(value))
        return self.made[id(value)][1]

    def fill_modules(self) -> None:
        """Copy what the code reads of the user's modules, which may lead to more code."""
        while missing := [
            (module, kept, name)
            for module, kept in self._modules
            for name in sorted((self._names & vars(module).keys()) - vars(kept).keys())
        ]:
            for module, kept, name in missing:
                vars(kept)[name] = self(vars(module)[name])

    def _note(self, value: object, kept: _Value) -> _Value:
        """Remember a copy. That must precede filling it, since what it holds may lead back."""
        self.made[id(value)] = value, kept
        return kept

    def _is_users(self, code: type | types.FunctionType | types.ModuleType) -> bool:
        """Return whether `code` is the user's own."""
        name = code.__name__ if isinstance(code, types.ModuleType) else str(code.__module__)
        return not is_installed(code) or name.partition(".")[0] == self._package

    def _is_users_class(self, kind: type) -> bool:
        """Return whether `kind` is the user's own, and plain enough to be subclassed."""
        is_plain = type(kind) in (type, abc.ABCMeta) and kind.__new__ is object.__new__  # type: ignore[comparison-overlap]
        return is_plain and self._is_users(kind)

    def _copy(self, value: object) -> Values:
        match value:
            case types.FunctionType():
                return self._function(value) if self._is_users(value) else value
            case type():
                return self._class(value) if self._is_users_class(value) else value
            case types.ModuleType() if self._is_users(value):
                self._modules.append((value, _Module(value)))
                return self._modules[-1][1]
            case types.CellType():
                cell = self._note(value, types.CellType())
                # A variable that was never assigned has an empty cell.
                with contextlib.suppress(ValueError):
                    cell.cell_contents = self(value.cell_contents)
                return cell
            case types.MethodType():
                return types.MethodType(self(value.__func__), self(value.__self__))
            case staticmethod() | classmethod():
                return type(value)(self(value.__func__))
            case property() if type(value) is property:
                return property(self(value.fget), self(value.fset), self(value.fdel))
            case functools.partial():
                return functools.partial(
                    self(value.func), *self(value.args), **self(value.keywords)
                )
            case functools._lru_cache_wrapper() if hasattr(value, "__wrapped__"):  # noqa: SLF001
                function = self(value.__wrapped__)
                if function is value.__wrapped__:
                    return value
                return functools.lru_cache(**value.cache_parameters())(function)
        return self._data(value)

    def _data(self, value: Values) -> Values:
        kind = type(value)
        if isinstance(value, tuple) and (kind is tuple or hasattr(value, "_fields")):
            return tuple.__new__(kind, map(self, value))
        if isinstance(value, list | collections.deque):
            entries = self._note(value, copy.copy(value))
            entries.clear()
            entries.extend(map(self, value))
            return entries
        if isinstance(value, dict):
            pairs = self._note(value, copy.copy(value))
            for key, entry in value.items():
                pairs[key] = self(entry)
            return pairs
        if isinstance(value, np.ndarray):
            return value if isinstance(value, np.memmap) else value.copy(order="K")
        if isinstance(value, types.SimpleNamespace | np.vectorize | functools.cached_property):
            return self._filled(value, copy.copy(value))
        if hasattr(kind, "_traces_parameters"):
            # One of the library's own models or conjugacies may hold one of the user's.
            return self._filled(value, object.__new__(self(kind)))
        # What an object gives up when it is deleted cannot be held twice.
        if self._is_users_class(kind) and not hasattr(kind, "__del__"):
            return self._filled(value, object.__new__(self(kind)))
        if kind.__module__.partition(".")[0] in _DATA_PACKAGES:
            # Some, such as a factorisation, cannot be copied, and cannot be changed either.
            with contextlib.suppress(TypeError, pickle.PicklingError):
                return copy.deepcopy(value)
        return value

    def _filled(self, value: object, kept: object) -> object:
        self._note(value, kept)
        for name, entry in stored(value).items():
            if name != CACHE_ATTRIBUTE:
                object.__setattr__(kept, name, self(entry))
        return kept

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, own = function.__code__, function.__globals__
        if id(own) not in self._globals:
            self._globals[id(own)] = dict(own)
        namespace = self._globals[id(own)]
        # `super()` must find the class in which the function was defined.
        pairs = zip(code.co_freevars, function.__closure__ or (), strict=True)
        cells = tuple(cell if name == "__class__" else self(cell) for name, cell in pairs)
        if id(function) in self.made:
            # It encloses itself.
            return self.made[id(function)][1]  # type: ignore[no-any-return]
        kept = self._note(function, types.FunctionType(code, namespace, closure=cells))
        for name in ("__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__"):
            setattr(kept, name, self(getattr(function, name)))
        vars(kept).update(self(vars(function)))
        self._names |= (names := bytecode.names(code))
        for name in sorted(names & own.keys()):
            namespace[name] = self(own[name])
        return kept

    def _class(self, kind: type) -> type:
        """Return a subclass that masks the members of `kind`, as other such ones do its bases'."""
        parents = [self(base) for base in kind.__bases__ if self._is_users_class(base)]
        if id(kind) in self.made:
            # The code of a base names it.
            return self.made[id(kind)][1]  # type: ignore[no-any-return]
        quiet = type(_QUIET, (), {"__slots__": (), "__init_subclass__": _tell_nobody})
        names = {"__slots__": (), "__module__": kind.__module__, "__qualname__": kind.__qualname__}
        kept = self._note(kind, type(kind)(kind.__name__, (quiet, kind, *parents), names))
        for base in filter(self._is_users_class, reversed(kind.__mro__)):
            for name, member in vars(base).items():
                is_special = name.startswith(("__", "_abc_")) and name not in _COMPUTING
                # An inherited value is masked too, or else `kind` could be given its own later.
                is_inherited_code = base is not kind and hasattr(member, "__get__")
                is_hidden = inspect.getattr_static(kind, name, None) is not member
                if not (is_special or is_inherited_code or is_hidden):
                    setattr(kept, name, self(member))
        return kept


def _tell_nobody(kind: type) -> None:
    """Stand for `__init_subclass__`, since the user's own is for the user's own subclasses."""


class _Module:
    """Holds copies of some of a module's values, and reads the others from the module."""

    def __init__(self, module: types.ModuleType) -> None:
        self.__rds_module__ = module

    def __getattr__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "__rds_module__"), name)


def _by_value(kept: object, protocol: int) -> tuple[object, ...]:
    """Pickle a snapshot whole, since no name leads to its classes and functions."""
    try:
        return pickle.loads, (pickled(kept, _recipe),)
    except (TypeError, ValueError, pickle.PicklingError):
        # The code holds a lock or a foreign library, which only an import can make again.
        return pickle.loads, (pickled(kept, _recipe_without_code),)


def _recipe(value: object) -> object:
    """Return how to pickle a part of a snapshot, if that is not done as usual."""
    if _is_mask(type(value)):
        return object.__new__, (type(value),), stored(value), None, None, restore
    if isinstance(value, functools.cached_property):
        # Up to Python 3.11 it has a lock.
        return type(value), (value.func,), {"attrname": value.attrname}
    return NotImplemented


def _recipe_without_code(value: object) -> object:
    original = _original(value)
    return _recipe(value) if original is value else (operator.getitem, ([original], 0))


def _is_mask(kind: type) -> bool:
    """Return whether `kind` is one of the subclasses that a snapshot makes."""
    return any(base.__name__ == _QUIET for base in kind.__bases__)


def _original(value: object) -> object:
    """Return the class or the module's function of which `value` is a copy, or else itself."""
    if isinstance(value, type):
        return value.__bases__[1] if _is_mask(value) else value
    if isinstance(value, types.FunctionType):
        named = getattr(sys.modules.get(value.__module__), value.__qualname__, None)
        return named if getattr(named, "__code__", None) is value.__code__ else value
    return value


def _shallow_copy(kept: object) -> object:
    restore(clone := object.__new__(type(kept)), stored(kept))
    return clone
