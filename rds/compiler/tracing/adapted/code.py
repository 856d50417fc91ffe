"""Copies of a model's functions and views of its objects, which adapt all that they reach."""

import builtins
import contextlib
import enum
import functools
import inspect
import numbers
import sys
import types
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from rds.compiler.tracing import branches, dtypes, tables
from rds.compiler.tracing.adapted import bytecode, libraries
from rds.compiler.tracing.adapted.libraries import LibraryCall, StandIns, TracedSpline
from rds.compiler.tracing.graph import Expr
from rds.compiler.tracing.values import Values, holds_traced, is_plain_record
from rds.errors import TraceError

_Adapt: TypeAlias = Callable[[Values], Values]

#: The special methods that a view hands on, if the object has them.
_SPECIAL = "call getitem len iter contains bool matmul rmatmul mul rmul add radd sub rsub neg float"


def jitted_methods(value: object) -> dict[str, Values]:
    """Return the methods of an instance of a numba jitclass, and none for anything else."""
    return getattr(getattr(type(value), "_numba_type_", None), "jit_methods", {})


class Parents:
    """What ``super()`` gives, with adapted methods."""

    def __init__(self, parents: object, adapter: _Adapt) -> None:
        self._rds_parents, self._rds_adapter = parents, adapter

    def __getattr__(self, name: str) -> Values:
        return self._rds_adapter(getattr(self._rds_parents, name))


class View:
    """Passes for an object, a class or a module, and adapts whatever is read from it."""

    __slots__ = ("_rds_adapter", "_rds_target")

    def __init__(self, target: object, adapter: _Adapt) -> None:
        object.__setattr__(self, "_rds_target", target)
        object.__setattr__(self, "_rds_adapter", adapter)

    def __getattribute__(self, name: str) -> Values:
        target, adapt = (object.__getattribute__(self, slot) for slot in _SLOTS)
        if name in ("__class__", "__dict__"):
            return getattr(target, name)
        found = inspect.getattr_static(type(target), name, None)
        compiled = jitted_methods(target)
        if isinstance(found, property) and found.fget is not None and not compiled:
            return adapt(adapt(found.fget)(self))
        value = (
            types.MethodType(compiled[name], target) if name in compiled else getattr(target, name)
        )
        if isinstance(value, types.MethodType) and value.__self__ is target:
            return types.MethodType(adapt(value.__func__), self)
        return adapt(value)

    def __setattr__(self, name: str, value: object) -> None:
        if holds_traced(value) and not isinstance(target_of(self), type | types.ModuleType):
            raise TraceError(
                f"It stores a value in the attribute {name!r}, but a model must keep no state. "
                "Return the value instead."
            )
        setattr(target_of(self), name, value)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, target_of(self))

    def __eq__(self, other: object) -> bool:
        return bool(target_of(self) == target_of(other))

    def __hash__(self) -> int:
        return hash(target_of(self))


_SLOTS = "_rds_target", "_rds_adapter"


def target_of(value: object) -> Values:
    """Return what a view passes for, and any other value as it is."""
    return object.__getattribute__(value, "_rds_target") if issubclass(type(value), View) else value


def view_type(kind: type) -> type[View]:
    """Return a class of views that has those special methods which `kind` has."""

    def handing_on(name: str) -> Callable[..., Values]:
        def method(view: View, *args: object, **options: object) -> Values:
            target, adapt = (object.__getattribute__(view, slot) for slot in _SLOTS)
            own = getattr(kind, name)
            if isinstance(own, types.FunctionType) and not isinstance(target, type):
                return adapt(own)(view, *args, **options)
            result = own(target, *args, **options)
            return map(adapt, result) if name == "__iter__" else adapt(result)

        return method

    names = [f"__{name}__" for name in _SPECIAL.split()]
    offered = [name for name in names if any(name in vars(base) for base in kind.__mro__)]
    return type("View", (View,), {"__slots__": (), **{name: handing_on(name) for name in offered}})


#: The packages whose code is never copied. The first two have replacements instead.
_REPLACED = {"numpy", "scipy"}
_LEFT_ALONE = {
    "rds",
    "numba",
    "attr",
    "attrs",
    "pandas",
    "xarray",
    "sympy",
    "mpmath",
    "jax",
    "torch",
}


def _package(value: object) -> str:
    """Return the package that defines a module, a function or a class, or else a value's class."""
    if isinstance(value, types.ModuleType):
        name = value.__name__
    elif isinstance(value, type) or (callable(value) and hasattr(value, "__name__")):
        name = getattr(value, "__module__", None) or type(value).__module__
        name = "" if isinstance(value, types.FunctionType) and name == "builtins" else name
    else:
        name = type(value).__module__
    return "" if name.startswith("rds.models") else name.partition(".")[0]


def is_adaptable(value: object) -> bool:
    """Return whether a module, a function, a class or an object may be a part of a model.

    Installed packages count too, since a model may call one that was written for numbers.
    """
    package = _package(value)
    return package not in _LEFT_ALONE | _REPLACED and package not in sys.stdlib_module_names


class Adapter:
    """Adapts values for one `tracer`. The same value always gives the same result.

    If it `joins`, the branches of a helper that takes single numbers are joined at that helper's
    end, so that they add no ways to those of its caller.
    """

    def __init__(self, tracer: StandIns, *, joins: bool) -> None:
        self._tracer, self._joins = tracer, joins
        self.has_joined = False
        #: How many helpers are being joined, one within another.
        self._depth = 0
        #: Each value is kept beside its result, so that its id stays its own.
        self._made: dict[int, tuple[object, object]] = {}
        self._builtins = libraries.BUILTINS | {"__import__": self._import, "super": self._super}

    def __call__(self, value: object) -> Values:
        if isinstance(value, numbers.Number | str | enum.Enum | View | None | Expr):
            return value
        if id(value) not in self._made:
            # A container that holds itself is met again as it is.
            self._made[id(value)] = value, value
            self._made[id(value)] = value, self._adapted(value)
        return self._made[id(value)][1]

    def view(self, owner: object) -> Values:
        """Return a view of `owner` whose attributes and methods are adapted, whoever wrote it."""
        return view_type(type(owner))(owner, self)

    def _adapted(self, value: Values) -> Values:
        package = _package(value)
        if isinstance(value, np.ndarray):
            return libraries.known_array(value)
        if libraries.is_frame(value):
            return libraries.known_frame(value)
        if type(value) in (list, tuple):
            entries = value if is_plain_record(value) else map(self, value)
            return (
                libraries.KnownList(entries)
                if type(value) is list
                else libraries.KnownTuple(entries)
            )
        if type(value) is dict:
            return libraries.KnownDict({key: self(entry) for key, entry in value.items()})
        if type(value) in (set, frozenset):
            return libraries.KnownSet(value)
        if isinstance(value, types.MethodType):
            return self._method(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, np.vectorize):
            return self._vectorized(value)
        if tables.is_interpolator(value):
            return TracedSpline(value)
        if type(value).__module__.startswith("numba."):
            return self._of_numba(value)
        if isinstance(value, types.ModuleType):
            return self.view(value) if package not in _LEFT_ALONE - {"rds"} else value
        if package == "math" and callable(value):
            return libraries.of_math(value)
        if package in _REPLACED and callable(value):
            return self._of_library(value)
        if isinstance(value, types.FunctionType):
            return self._function(value) if is_adaptable(value) else value
        if hasattr(value, "cache_info"):
            return self._cached(value)
        is_special_class = isinstance(value, type) and issubclass(value, BaseException | enum.Enum)
        is_viewed = is_adaptable(value) or isinstance(value, types.SimpleNamespace)
        return self.view(value) if is_viewed and not is_special_class else value

    def _of_library(self, value: Values) -> Values:
        if value is np.vectorize:
            return lambda *args, **options: self._vectorized(np.vectorize(*args, **options))
        if isinstance(value, type) and issubclass(value, np.floating | np.integer):
            kind: Values = value
            return kind if kind in (np.floating, np.integer) else libraries.number_type(kind)
        if isinstance(value, type) and _package(value) == "numpy":
            return value
        return LibraryCall(value, self._tracer) if hasattr(value, "__name__") else value

    def _of_numba(self, value: object) -> Values:
        """Return the Python that numba compiled."""
        if jitted_methods(value):
            return self.view(value)
        if hasattr(value, "py_func"):
            return self(value.py_func)
        inner = getattr(value, "__wrapped__", None)
        if inner is None:
            return value
        return self._entry_by_entry(self(inner)) if hasattr(value, "nin") else self(inner)

    def _method(self, method: types.MethodType) -> Values:
        owner = self(method.__self__)
        if isinstance(owner, TracedSpline):
            return getattr(owner, method.__name__)
        return types.MethodType(self(method.__func__), owner)

    def _function(self, function: types.FunctionType) -> Callable[..., Values]:
        """Return a function that is copied when it is first called, since it may call itself."""
        copy = functools.cache(lambda: self._copy(function))

        @functools.wraps(function)
        def adapted(*args: object, **options: object) -> Values:
            catches = bytecode.catches_errors(function.__code__)
            # A joined helper raises nothing, so a handler would miss its errors.
            self._joins &= not catches
            if catches or bytecode.may_have_effects(function.__code__):
                if self._depth:
                    # The effect would hold on every way through the helper that called this.
                    raise branches.CannotJoinError
            elif self._joins and _are_single_numbers([*args, *options.values()]):
                with contextlib.suppress(branches.CannotJoinError):
                    return self._joined(lambda: copy()(*args, **options))
            return copy()(*args, **options)

        return adapted

    def _joined(self, call: Callable[[], Values]) -> Values:
        self._depth += 1
        try:
            return branches.explore_helper(call, self._flat)
        finally:
            self._depth -= 1

    def _cached(self, function: Values) -> Callable[..., Values]:
        """Return a function that has a cache, which stand-ins pass by."""

        def call(*args: Values, **options: Values) -> Values:
            if holds_traced([*args, *options.values()]):
                return self(function.__wrapped__)(*args, **options)
            return self(function(*args, **options))

        return call

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        code, own = function.__code__, function.__globals__
        replaced = {name: self(own[name]) for name in bytecode.names(code) if name in own}
        cells = tuple(map(self._cell, code.co_freevars, function.__closure__ or ()))
        defaults = function.__defaults__ and tuple(map(self, function.__defaults__))
        namespace = own | replaced | {"__builtins__": self._builtins}
        copy = types.FunctionType(code, namespace, function.__name__, defaults, cells)
        copy.__kwdefaults__ = function.__kwdefaults__ and dict(self(function.__kwdefaults__))
        return copy

    def _cell(self, name: str, cell: types.CellType) -> types.CellType:
        try:
            contents = cell.cell_contents
        except ValueError:
            return cell
        is_kept = name == "__class__" or self(contents) is contents
        return cell if is_kept else types.CellType(self(contents))

    def _flat(self, result: Values) -> branches.Flattened[Values]:
        """Return the result of a helper, if it is a number or a list or tuple of numbers."""
        is_sequence = type(result) in (list, tuple)
        parts = [*result] if is_sequence else [result]
        # True and False would become numbers, on which `is`, `&` and `~` mean something else.
        if not all(_is_real_number(part) and not isinstance(part, bool) for part in parts):
            raise branches.CannotJoinError
        tracer, self.has_joined = self._tracer, True

        def rebuild(nodes: Sequence[Expr]) -> Values:
            joined = [dtypes.as_pythons(tracer.stand_in(node)) for node in nodes]
            return type(result)(joined) if is_sequence else joined[0]

        nodes = [node for part in parts for node in tracer.nodes(part)]
        return branches.Flattened(nodes, (is_sequence, len(parts)), rebuild)

    def _vectorized(self, function: Values) -> Callable[..., Values]:
        """Return what ``np.vectorize`` made."""
        apply = self._entry_by_entry(self(function.pyfunc))

        def call(*args: Values) -> Values:
            if not holds_traced(args):
                return function(*args)
            if function.excluded or function.signature:
                raise TraceError("np.vectorize cannot be compiled with such arguments. Use a loop.")
            result, types = apply(*args), function.otypes
            return self._tracer.array(result).astype(types[0])[()] if types else result

        return call

    def _entry_by_entry(self, function: Callable[..., Values]) -> Callable[..., Values]:
        def apply(*args: Values) -> Values:
            if not any(np.ndim(arg) for arg in args):
                return function(*args)
            shape = np.broadcast_shapes(*map(np.shape, args))
            columns = (np.broadcast_to(self._tracer.array(arg), shape).ravel() for arg in args)
            results = [function(*row) for row in zip(*columns, strict=True)]
            return self._tracer.array(results).reshape(shape)

        return apply

    def _import(self, *args: Values, **options: Values) -> Values:
        return self(builtins.__import__(*args, **options))

    def _super(self, *args: object) -> Values:
        if not args:
            caller = sys._getframe(1)  # noqa: SLF001
            args = caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]]
        return Parents(super(target_of(args[0]), *args[1:]), self)


def _is_real_number(value: Values) -> bool:
    if isinstance(value, numbers.Real | np.bool_ | Expr):
        return True
    return holds_traced(value) and getattr(value, "shape", None) == () and value.dtype.kind != "c"


def _are_single_numbers(arguments: list[Values]) -> bool:
    """Return whether some of a helper's `arguments` are traced, and none is a list or an array."""
    others = (each for each in arguments if not _is_real_number(each))
    return holds_traced(arguments) and all(isinstance(each, str | None | View) for each in others)
