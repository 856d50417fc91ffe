"""What functions, classes and modules are made of, with the names that messages give the parts."""

import builtins
import collections
import importlib
import importlib.util
import os
import queue
import sys
import types
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np

from rds._support.origin import is_installed, is_installed_package
from rds.work.fingerprint import bytecode
from rds.work.fingerprint.data import digest

Parts: TypeAlias = Iterator[tuple[str, object]]

#: Writing to one of these runs no code of the user's, and has no effect but on what it holds.
_LOGS = (
    *(list, dict, set, int, float, str, np.ndarray, queue.Queue, queue.SimpleQueue),
    *(collections.deque, collections.Counter, collections.defaultdict, collections.OrderedDict),
)
#: Through these, code reaches what its instructions do not name.
_BACK_DOORS = (
    *(eval, exec, globals, __import__, importlib.import_module),
    *(sys.modules, os.environ, os.getenv),
)
#: What Python and its libraries note in a class or a module, and some of it only on first use.
_BOOKKEEPING = {
    *("__doc__", "__module__", "__dict__", "__weakref__", "__slots__", "__slotnames__"),
    *("__firstlineno__", "__static_attributes__", "__abstractmethods__", "_abc_impl"),
    *("__annotations__", "__annotations_cache__", "__annotate__", "__annotate_func__"),
    *("__orig_bases__", "__parameters__", "__type_params__", "__match_args__"),
    *("__attrs_attrs__", "__attrs_props__", "__attrs_own_setattr__"),
    *("__dataclass_fields__", "__dataclass_params__"),
    *("__name__", "__file__", "__cached__", "__path__", "__package__", "__loader__", "__spec__"),
    *("__builtins__", "__warningregistry__"),
}
#: The methods that attrs compiles from text.
_BY_ATTRS = ("__init__", "__attrs_init__", "__eq__", "__hash__", "__repr__")


class Text(NamedTuple):
    """A part that is already described."""

    text: str


class Code(Text):
    """The description of instructions."""


class Unknown(NamedTuple):
    """A part that cannot be described, and what it is."""

    kind: str


def is_back_door(value: object) -> bool:
    """Return whether `value` leads to things that cannot be known before the code runs."""
    return any(value is door for door in _BACK_DOORS)


def of_function(name: str, function: types.FunctionType) -> Parts:
    """Yield a function's code, and all that it takes from outside."""
    code = function.__code__
    if is_installed(function):
        package = function.__globals__["__name__"].partition(".")[0]
        # It was made by a decorator or a factory, from what it encloses.
        yield name, Text(f"{package}.{code.co_qualname}")
        if code.co_qualname.startswith("singledispatch."):
            # The rest is a cache.
            yield name, vars(function)["registry"]
            return
        yield from ((name, value) for value in _enclosed(function).values())
    else:
        yield name, Text("a function")
        yield f"the constants in {name}", Text(f"({', '.join(bytecode.constants(code))})")
        yield f"the code of {name}", Code(digest(bytecode.listing(code)))
        yield from _outer_values(name, function)
        for statement in bytecode.imports(code):
            yield from _imported(name, statement, function)
    yield f"the defaults of {name}", function.__defaults__
    if function.__kwdefaults__:
        yield f"the keyword defaults of {name}", function.__kwdefaults__
    yield from ((f"{name}.{key}", value) for key, value in sorted(vars(function).items()))


def of_class(name: str, kind: type) -> Parts:
    """Yield the bases and the members of one of the user's classes."""
    own = kind.__name__
    yield name, Text(f"class {own}")
    yield from ((f"the bases of {own}", base) for base in kind.__bases__)
    if not is_installed(type(kind)):
        yield f"the metaclass of {own}", type(kind)
    for field in vars(kind).get("__attrs_attrs__", ()):
        yield f"the fields of {own}", field.name
        default = () if field.default is attrs.NOTHING else field.default
        yield f"the default of {own}.{field.name}", default
        if field.converter is not None:
            yield f"the converter of {own}.{field.name}", field.converter
        if field.validator is not None:
            yield f"the validator of {own}.{field.name}", field.validator
    for key, member in sorted(vars(kind).items()):
        is_slot = isinstance(member, types.MemberDescriptorType)
        if key not in _BOOKKEEPING and not is_slot and not _is_by_attrs(key, member):
            yield f"{own}.{key}", member


def of_module(name: str, module: types.ModuleType) -> Parts:
    """Yield all that one of the user's modules holds."""
    yield name, Text("a module")
    for key, value in sorted(vars(module).items()):
        if key not in _BOOKKEEPING:
            yield f"{module.__name__}.{key}", value


def _is_input(value: object) -> bool:
    """Return whether something in an installed module brings in values from outside."""
    return is_back_door(value) or value is sys.argv


def _is_by_attrs(key: str, member: object) -> bool:
    """Return whether attrs wrote a method from the fields. Its __getattr__ holds users' code."""
    if not isinstance(member, types.FunctionType) or key == "__getattr__":
        return False
    # cloudpickle forgets the file. Unlike a user's method, such a one was compiled in no class.
    code = member.__code__
    is_copy = code.co_filename == "<dynamic-code>" and code.co_qualname == key in _BY_ATTRS
    is_generated = is_copy or code.co_filename.startswith("<attrs")
    return is_generated or str(member.__globals__.get("__name__")).startswith("attr.")


def _enclosed(function: types.FunctionType) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[key] = cell.cell_contents
        except ValueError:
            found[key] = Text("undefined")
    return found


def _outer_values(name: str, function: types.FunctionType) -> Parts:
    """Yield the global and enclosed values that a function reads, each once."""
    enclosed = _enclosed(function)
    found: dict[tuple[str, bool], object] = {}
    for use in bytecode.uses(function.__code__):
        scope = function.__globals__ if use.is_global else enclosed
        if use.name not in scope:
            if is_back_door(builtin := vars(builtins).get(use.name)):
                found[use.name, True] = builtin
            continue
        value, taken = scope[use.name], 0
        while isinstance(value, types.ModuleType) and taken < len(use.attributes):
            inner = getattr(value, use.attributes[taken], Text("undefined"))
            if is_installed(value) and not _is_input(inner):
                break
            value, taken = inner, taken + 1
        if not (type(value) in _LOGS and use.only_writes(taken)):
            found[".".join([use.name, *use.attributes[:taken]]), use.is_global] = value
    yield from ((f"{key} in {name}", value) for (key, _), value in found.items())


def _imported(name: str, statement: bytecode.Import, function: types.FunctionType) -> Parts:
    """Yield what an import inside a function takes, apart from installed code."""
    label = f"{statement.module} in {name}"
    try:
        path = importlib.util.resolve_name(
            statement.module, function.__globals__.get("__package__")
        )
        if is_installed_package(top := path.partition(".")[0]):
            held = getattr(sys.modules.get(path), "__dict__", {})
            for key in filter(held.__contains__, bytecode.names(function.__code__)):
                if _is_input(held[key]):
                    yield f"{path}.{key} in {name}", held[key]
            return
        module = importlib.__import__(path, fromlist=statement.names)
    except Exception as error:
        yield label, Unknown(f"an import that raises {type(error).__name__}")
        return
    if not statement.names:
        yield f"{top} in {name}", module
    for key in statement.names:
        yield f"{key} in {name}", getattr(module, key, Text("undefined"))
