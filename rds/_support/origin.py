"""Tell the user's own code, which is described in full, from installed code, which is named."""

import importlib.util
import itertools
import os
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

_STANDARD_LIBRARY = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib"))
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
#: The flag of a class that was made while the program ran.
_HEAP_TYPE = 1 << 9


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
