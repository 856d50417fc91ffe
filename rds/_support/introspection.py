"""What a user's code is like: which arguments it takes, and whether it is installed or their own.

A function's arguments after the state go by name, never by position. A user's own code is described
in full, and installed code is named.
"""

import importlib.util
import inspect
import itertools
import os
import sys
import sysconfig
import types
from collections.abc import Callable, Mapping
from typing import Any

#: The names of an argument that gets the time. The last is how linters want an unused one.
TIME_NAMES = ("t", "time", "_t")
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_COLLECTING = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD

_STANDARD_LIBRARY = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib"))
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
#: The flag of a class that was made while the program ran.
_HEAP_TYPE = 1 << 9


if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def signature(function: Callable[..., object]) -> inspect.Signature:
        """Return ``inspect.signature(function)``."""
        return inspect.signature(function, annotation_format=Format.FORWARDREF)

    def _annotations(kind: type) -> dict[str, object]:
        return get_annotations(kind, format=Format.FORWARDREF)

else:
    signature, _annotations = inspect.signature, inspect.get_annotations


def declared_types(owner: object) -> dict[str, object]:
    """Return the annotations of an object's class and of its bases."""
    bases = reversed(type(owner).__mro__)
    return {name: kind for base in bases for name, kind in _annotations(base).items()}


def arguments_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the arguments of a function that have names of their own."""
    try:
        declared = signature(function).parameters.values()
    except ValueError:
        # Some functions that are written in C do not tell.
        return []
    return [each for each in declared if each.kind not in _COLLECTING]


def is_positional(argument: inspect.Parameter) -> bool:
    """Return whether an argument can be given by its position."""
    return argument.kind in _POSITIONAL


def is_required(argument: inspect.Parameter) -> bool:
    """Return whether an argument has no default."""
    return argument.default is argument.empty


def takes_time(function: Callable[..., object], name: str, example: str) -> bool:
    """Return whether a function of the state takes the time too, or refuse other arguments.

    The message calls it by its `name`, and shows the `example` of an expression in x and t.
    """
    declared = arguments_of(function)
    is_second = len(declared) > 1 and declared[1].name in TIME_NAMES and is_positional(declared[1])
    others = declared[1 + is_second :]
    is_first = bool(declared) and declared[0].name in TIME_NAMES
    if is_first or any(is_required(each) or each.name in TIME_NAMES for each in others):
        raise TypeError(
            f"{name} takes ({', '.join(each.name for each in declared)}). It gets the whole state "
            "as one array, and then the time if its second argument is called t, as in "
            f"`lambda x, t: {example}`."
        )
    return is_second


def is_installed(thing: type | types.FunctionType | types.ModuleType) -> bool:
    """Return whether `thing` is part of Python, of rds, or of an installed package."""
    if isinstance(thing, types.FunctionType):
        # A decorator may have replaced the function's __module__.
        return _is_installed(thing.__globals__)
    if isinstance(thing, types.ModuleType):
        return _is_installed(vars(thing))
    if not thing.__flags__ & _HEAP_TYPE:
        return True
    # A class that a library's factory made, such as types.new_class, bears the library's name.
    return has_installed_name(thing) or (
        is_installed_module(thing.__module__) and not _has_own_members(thing)
    )


def is_of_rds(kind: type) -> bool:
    """Return whether `kind` is one of this library's own classes."""
    return str(kind.__module__).startswith("rds.")


def _has_own_members(kind: type) -> bool:
    """Return whether `kind` was made by Python code, and not by a compiled extension."""
    return any(name in vars(kind) for name in ("__dict__", "__slots__", "__abstractmethods__"))


def has_installed_name(thing: object) -> bool:
    """Return whether an installed module holds `thing` under the name that it bears."""
    module = getattr(thing, "__module__", None)
    name = getattr(thing, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_installed_module(module)):
        return False
    found: object = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return found is thing


def is_installed_package(name: str) -> bool:
    """Return whether importing the top-level `name` gives installed code, without importing it."""
    if name in sys.modules:
        return is_installed_module(name)
    if (spec := importlib.util.find_spec(name)) is None:
        return False
    file = spec.origin if spec.has_location else None
    paths = spec.submodule_search_locations
    return _is_installed({"__name__": name, "__file__": file, "__path__": paths})


def public_name(thing: object) -> str:
    """Return the name of installed code, without the private modules that it may move between."""
    parts = (getattr(thing, "__module__", None) or "").split(".")
    inner = itertools.takewhile(lambda part: not part.startswith("_"), parts[1:])
    path = parts[:1] if parts[0] == "rds" else [parts[0], *inner]
    name = getattr(thing, "__qualname__", None) or getattr(thing, "__name__", "")
    return ".".join(filter(None, [*path, name]))


def is_installed_module(name: str) -> bool:
    """Return whether the imported module of this name is installed."""
    return _is_installed(getattr(sys.modules.get(name), "__dict__", {"__name__": name}))


def _is_installed(namespace: Mapping[str, Any]) -> bool:
    """Return whether the module with these globals is installed."""
    package = str(namespace.get("__name__")).partition(".")[0]
    if package in ("rds", "__main__"):
        return package == "rds"
    place = namespace.get("__file__") or next(iter(namespace.get("__path__") or ()), None)
    if not isinstance(place, str):
        return package in sys.stdlib_module_names
    return place.startswith(_STANDARD_LIBRARY) or bool(_PACKAGE_FOLDERS & set(place.split(os.sep)))
