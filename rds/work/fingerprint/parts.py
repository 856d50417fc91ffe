"""What functions, classes, modules and instances are made of, with the parts' names in messages.

At the last resort it is what pickle would keep.
"""

import builtins
import collections
import copyreg
import functools
import importlib
import importlib.util
import inspect
import io
import logging
import os
import queue
import random
import sys
import threading
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from rds._support.introspection import (
    is_installed,
    is_installed_module,
    is_installed_package,
    is_of_rds,
    public_name,
)
from rds._support.parameters import (
    CACHE_ATTRIBUTE,
    cache_slots,
    cached_in_slots,
    is_sparse,
    sparse_entries,
    stored,
)
from rds.work.fingerprint import bytecode
from rds.work.fingerprint.data import as_argument, as_parameter, data_text, digest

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

#: The entries of a larger container do not get a name each.
_MAX_NAMED = 50
_PROTOCOL = 4
#: These hold nothing that a result could depend on.
_INERT = (type(threading.Lock()), type(threading.RLock()), logging.Logger)
#: What numba's and NumPy's wrappers of a function add to it.
_WRAPPER_OPTIONS = ("targetoptions", "otypes", "excluded", "signature")
#: Bases that give an instance no state beyond its attributes.
_STATELESS_PACKAGES = ("rds", "abc", "typing")
#: What rds and attrs note on an instance for themselves.
_NOTES = (CACHE_ATTRIBUTE, "_attrs_cached_hash")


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


def of_object(name: str, value: Any) -> Parts:
    """Yield the parts of anything but plain data, a set, a function, a class or a module.

    The values of its cached properties are not among them.
    """
    kind = type(value)
    if kind in (list, tuple):
        yield name, Text(f"{kind.__name__} of {len(value)}")
        is_small = len(value) <= _MAX_NAMED
        yield from ((f"{name}[{i}]" if is_small else name, item) for i, item in enumerate(value))
    elif kind in (dict, types.MappingProxyType):
        yield from _of_mapping(name, value)
    elif kind is functools.partial:
        yield name, value.func
        yield f"{name}'s arguments", value.args
        yield f"{name}'s keywords", value.keywords
    elif kind is types.MethodType:
        yield name, value.__func__
        yield f"{name}'s object", value.__self__
    elif kind is property:
        yield from ((name, part) for part in (value.fget, value.fset, value.fdel))
    elif kind is functools.cached_property:
        yield name, value.func
    elif kind in (staticmethod, classmethod):
        yield name, kind
        yield name, value.__func__
    elif is_installed(kind) and is_inert(value):
        yield name, Text("no input")
    elif (
        isinstance(value, io.IOBase)
        and is_installed(kind)
        and kind not in (io.StringIO, io.BytesIO)
    ):
        yield name, Unknown("an open file")
    elif _has_only_attributes(kind):
        yield name, kind
        yield from _of_attributes(name, value)
    elif is_installed(kind) and "__wrapped__" in getattr(value, "__dict__", {}):
        yield name, kind
        yield name, value.__wrapped__
        yield f"the options of {name}", [vars(value).get(key) for key in _WRAPPER_OPTIONS]
    elif (content := _content_in_scipy(value)) is not None:
        yield from ((name, part) for part in (kind, *content))
    else:
        yield from _of_pickle(name, value)
        if not is_installed(kind):
            yield name, kind
            yield from _of_attributes(name, value)


def _content_in_scipy(value: Any) -> tuple[object, ...] | None:
    """Return what defines one of SciPy's objects, if its pickle holds more that is arbitrary."""
    if is_sparse(value):
        # A sparse matrix notes facts about itself, and sorts its entries, when it is used.
        return sparse_entries(value)
    kind = type(value)
    if kind.__module__.startswith("scipy.interpolate.") and "UnivariateSpline" in kind.__name__:
        # It keeps FITPACK's working memory, part of which was never written.
        return value.get_knots(), value.get_coeffs(), value.ext
    return None


def _of_mapping(name: str, value: Mapping[object, object]) -> Parts:
    keys = list(value)
    yield f"the keys of {name}", keys
    for key, item in value.items():
        text = data_text(key) if len(keys) <= _MAX_NAMED else None
        yield f"{name}[{text}]" if text else name, item


def _of_attributes(name: str, value: object) -> Parts:
    state = _spelled(value, stored(value))
    yield from ((f"{name}.{key}", state[key]) for key in sorted(state))


def _spelled(owner: object, state: Mapping[str, object]) -> Mapping[str, object]:
    """Return the attributes that are no caches, with the numbers of models in one spelling."""
    state = {key: value for key, value in state.items() if not is_cache(owner, key)}
    kind = type(owner)
    if is_of_rds(kind):
        return {key: as_argument(value) for key, value in state.items()}
    if any(map(is_of_rds, kind.__mro__)):
        return {key: as_parameter(value) for key, value in state.items()}
    return state


def _has_only_attributes(kind: type) -> bool:
    if attrs.has(kind) and is_of_rds(kind):
        return True
    bases = [base for base in kind.__mro__[:-1] if is_installed(base)]
    is_stateless = all(base.__module__.partition(".")[0] in _STATELESS_PACKAGES for base in bases)
    return is_stateless and not is_installed(kind)


def is_inert(value: object) -> bool:
    """Return whether `value` is a lock, words or an outlet for them, or a shared generator.

    Those random generators start anew in each process, and SciPy's distributions refer to one.
    """
    generators = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
    if any(value is each for each in (sys.stdout, sys.stderr, *generators)):
        return True
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable()
    # No computation reads a cocycle's description, and the reprs in it vary with the spelling.
    if is_of_rds(type(value)) and type(value).__name__ == "Description":
        return True
    return isinstance(value, _INERT) or type(value).__module__.startswith("tqdm.")


def _of_pickle(name: str, value: Any) -> Parts:
    """Yield the recipe by which pickle would make `value` again, all under one name."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe: Any = reducer(value) if reducer else value.__reduce_ex__(_PROTOCOL)
    if isinstance(recipe, str):
        # Only a name is kept, which says enough if the code is installed.
        module = getattr(value, "__module__", None) or "builtins"
        is_own = recipe.endswith("(vectorized)") or not is_installed_module(module)
        is_hidden = is_own and is_installed(type(value))
        yield name, Unknown("compiled code") if is_hidden else Text(public_name(value) or recipe)
        return
    maker, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if type(state) is dict:
        state = sorted(_spelled(value, state).items(), key=lambda item: str(item[0]))
    for part in (maker, arguments, state, list(items or ()), list(pairs or ())):
        yield name, Folded(part)


@attrs.frozen
class Folded:
    """A part whose own parts are private, so that a message names only the whole."""

    value: object


def is_cache(owner: object, attribute: str) -> bool:
    """Return whether an attribute is a library's note, or the place of a cached property."""
    kind: type = type(owner)
    member = inspect.getattr_static(kind, str(attribute), None)
    is_slot = any(member is slot for slot in cache_slots(kind))
    return attribute in _NOTES or is_slot or isinstance(member, functools.cached_property)


def cached(owner: object) -> dict[str, object]:
    """Return the values that the cached properties of a user's `owner` have, computed or set."""
    kind = type(owner)
    if is_of_rds(kind):
        return {}
    given = getattr(owner, "__dict__", {})
    found = {name: value for name, value in given.items() if is_cache(owner, name)}
    found |= cached_in_slots(owner)
    return {name: value for name, value in found.items() if name not in _NOTES}


def recomputed(owner: object, attribute: str) -> tuple[object, object]:
    """Return a copy of `owner`, and what a cached property gives there."""
    clone = object.__new__(type(owner))
    for name, value in stored(owner).items():
        if name != attribute:
            object.__setattr__(clone, name, value)
    # A property that draws at random must not change what the user's code draws next.
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        return clone, getattr(clone, attribute)
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
