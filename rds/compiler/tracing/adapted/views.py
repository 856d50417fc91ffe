"""Views of a model's objects, classes and modules, which adapt all that is read from them."""

import inspect
import types
from collections.abc import Callable
from typing import TypeAlias

from rds.compiler.tracing.values import Values, holds_traced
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


def target_of(value: Values) -> Values:
    """Return what a view passes for, and any other value as it is."""
    return object.__getattribute__(value, "_rds_target") if issubclass(type(value), View) else value


def view_type(kind: type) -> type[View]:
    """Return a class of views that has those special methods which `kind` has."""

    def handing_on(name: str) -> Callable[..., Values]:
        def method(view: View, *args: Values, **options: Values) -> Values:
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
