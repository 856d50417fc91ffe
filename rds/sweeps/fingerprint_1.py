"""The test by which a store of format 1 tells whether an analysis or a model has changed.

It misses some edits, and serves only to admit such a store for its upgrade. The stores keep these
texts, so a change to any of them stops those stores from resuming.
"""

import dis
import functools
import hashlib
import inspect
import itertools
import numbers
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from rds.parameters import fields
from rds.theory.cocycle import Cocycle

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
#: Operations that depend on where a function was defined, or that do nothing.
_UNSTABLE = {"PUSH_NULL", "PRECALL", "RESUME", "NOP", "EXTENDED_ARG", "COPY_FREE_VARS"}
#: Methods that write to an object.
_LOGGING = {"append", "extend", "add", "put", "write", "setdefault"}
_CONSTANT_LOADS = {"LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"}
_SPECIAL_METHODS = {"__init__", "__call__", "__attrs_post_init__", "__post_init__"}

#: A longer text is cut to its start and a digest.
_MAX_TEXT = 200
_KEPT_TEXT = 180
_DIGEST_LENGTH = 12

#: An operation of the interpreter, and its argument, whose type depends on the operation.
_Instruction: TypeAlias = tuple[str, Any]


def fingerprint(analysis: object, model: object) -> dict[str, str]:
    """Return a text for each thing that results depend on, apart from the model's numbers."""
    found = _Description()
    found.add("the analysis", analysis)
    found.add("the model", type(model))
    for name, value in fields(model).items():
        if not _is_plain(value):
            found.add(f"the model's {name}", value)
    return found.texts


class _Description:
    """The texts of the plain values that can be reached from what is added."""

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}
        # The objects are kept alive, so that no other can take their ids.
        self._seen: dict[int, object] = {}

    def add(self, name: str, value: object) -> None:
        if _is_plain(value):
            self.texts[name] = _shortened(_plain_text(value))
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for part, inner in self._parts(name, value):
                self.add(part, inner)

    def _parts(self, name: str, value: object) -> Iterator[tuple[str, object]]:
        """Yield what `value` is made of, each part with the name that a message calls it."""
        if isinstance(value, Mapping | list | tuple):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            yield from ((f"{name}[{key!r}]", item) for key, item in items)
        elif isinstance(value, functools.partial):
            yield name, value.func
            yield f"{name}'s arguments", (value.args, value.keywords)
        elif isinstance(value, types.MethodType):
            yield name, value.__func__
            yield f"{name}'s object", value.__self__
        elif isinstance(value, property):
            yield name, value.fget
        elif isinstance(value, functools.cached_property):
            yield name, value.func
        elif isinstance(value, staticmethod | classmethod):
            yield name, value.__func__
        elif isinstance(value, types.ModuleType):
            yield name, value.__name__
        elif isinstance(value, type):
            yield name, value.__name__
            for base in (base for base in value.__mro__ if _is_users(base)):
                yield f"the bases of {base.__name__}", [each.__name__ for each in base.__bases__]
                for key, member in vars(base).items():
                    if key in _SPECIAL_METHODS or not key.startswith(("__", "_abc")):
                        yield f"{base.__name__}.{key}", member
        elif isinstance(value, types.FunctionType) and _is_users(value):
            yield from self._function(name, value)
        elif hasattr(value, "__wrapped__"):
            yield name, value.__wrapped__
        elif inspect.isroutine(value) or isinstance(value, np.ufunc):
            yield name, value.__name__
        elif not inspect.isdatadescriptor(value):
            yield name, type(value)
            if isinstance(value, Cocycle):
                yield f"{name}'s settings", value.describe()
            if _is_users(type(value)) or type(value).__module__.startswith("rds."):
                yield from ((f"{name}.{key}", item) for key, item in fields(value).items())
            elif hasattr(value, "__array__"):
                yield f"{name}'s values", np.asarray(value)
            elif isinstance(value, types.SimpleNamespace) or type(value).__name__ == "Namespace":
                yield f"{name}'s values", vars(value)

    def _function(self, name: str, function: types.FunctionType) -> Iterator[tuple[str, object]]:
        """Yield the code of a user's function, and the outer values that it reads."""
        is_generated = function.__code__.co_filename.startswith(("<attrs", "<string>"))
        if is_generated and function.__name__ == "__init__":
            return
        steps = list(_instructions(function.__code__))
        constants = [arg for op, arg in steps if op in _CONSTANT_LOADS]
        shape = [(op, None if arg in constants and "CONST" in op else arg) for op, arg in steps]
        yield "Python", "{}.{}".format(*sys.version_info)
        yield f"the constants in {name}", _Text(", ".join(c for c in constants if c != "None"))
        yield f"the code of {name}", _Text(_digest(repr(shape)))
        yield f"the defaults of {name}", (function.__defaults__, function.__kwdefaults__)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        scope = function.__globals__ | {key: _contents(cell) for key, cell in cells}
        written = _written(steps)
        for (op, key), (_, attribute) in itertools.pairwise(steps):
            if op == "LOAD_OUTER" and key in scope and key not in written:
                outer = scope[key]
                yield f"{key} in {name}", outer
                if isinstance(outer, types.ModuleType) and _is_users(outer):
                    yield f"{key}.{attribute}", getattr(outer, str(attribute), None)


class _Text(str):
    """Text that is shown in brackets, where a string would be shown in quotes."""

    def __repr__(self) -> str:
        return f"({self})"


def _instructions(code: types.CodeType) -> Iterator[_Instruction]:
    """Yield instructions without the details that depend on where a function was defined."""
    for step in dis.get_instructions(code):
        op = step.opname.replace("LOAD_METHOD", "LOAD_ATTR")
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        elif step.opcode in dis.hasconst or op == "LOAD_SMALL_INT":
            yield op, _plain_text(step.argval)
        elif op not in _UNSTABLE:
            op = "LOAD_OUTER" if op in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME") else op
            yield op, None if step.opcode in dis.hasjrel else step.argval


def _written(steps: list[_Instruction]) -> set[str]:
    """Return the outer names that a function writes to: logs and counters, not settings."""
    names = {key for op, key in steps if op in ("STORE_GLOBAL", "STORE_DEREF")}
    triples = zip(steps, steps[1:], steps[2:], strict=False)
    for (op, key), (following, attribute), (after, _) in triples:
        is_log = following == "LOAD_ATTR" and attribute in _LOGGING
        if op == "LOAD_OUTER" and (is_log or after == "STORE_SUBSCR"):
            names.add(key)
    return names


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_users(thing: type | types.FunctionType | types.ModuleType) -> bool:
    """Return whether `thing` is the user's own code, and not part of an installed package."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__ or ""
    if name.partition(".")[0] in ("rds", *sys.stdlib_module_names) and name != "__main__":
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not file.startswith(_INSTALLED)


def _is_plain(value: object) -> bool:
    """Return whether `value` is data, which its text describes in full."""
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_plain, value))
    kinds = (numbers.Number, str, bytes, range, slice, np.ndarray, np.generic, os.PathLike)
    return value is None or isinstance(value, kinds)


def _plain_text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, set | frozenset):
        return f"{{{', '.join(sorted(map(_plain_text, value)))}}}"
    return repr(value)


def _shortened(text: str) -> str:
    if len(text) <= _MAX_TEXT:
        return text
    return f"{text[:_KEPT_TEXT]}… {_digest(text)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_LENGTH]
