"""What the instructions of a function show about it."""

import dis
import functools
import inspect
import itertools
import re
from collections.abc import Iterator
from types import CodeType

#: A function with one of these instructions, or names, may change something outside itself.
_STORES = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_GLOBAL", "STORE_DEREF"}
_CHANGES = {"append", "extend", "insert", "pop", "remove", "update", "fill", "next", "setattr"}
_LOADS_OF_NUMBERS = {"LOAD_CONST", "LOAD_SMALL_INT"}
_OF_TYPES = re.compile(r"isinstance|type|hasattr|isscalar|astype|u?int(\d*|_|p)")


def _parts(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and that of the functions and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _parts(constant)


def _instructions(code: CodeType) -> list[str]:
    return [each.opname for part in _parts(code) for each in dis.get_instructions(part)]


@functools.lru_cache(1024)
def names(code: CodeType) -> frozenset[str]:
    """Return the names of the globals and attributes that `code` uses."""
    return frozenset(name for part in _parts(code) for name in part.co_names)


@functools.lru_cache(1024)
def numbers(code: CodeType) -> tuple[float, ...]:
    """Return the numbers that are written in `code`."""
    instructions = (each for part in _parts(code) for each in dis.get_instructions(part))
    loaded = (each.argval for each in instructions if each.opname in _LOADS_OF_NUMBERS)
    return tuple(each for each in loaded if isinstance(each, int | float))


@functools.lru_cache(1024)
def minds_types(code: CodeType) -> bool:
    """Return whether `code` may ask for the type of a value, or make integers of its numbers."""
    return any(map(_OF_TYPES.fullmatch, names(code))) or "MATCH_CLASS" in _instructions(code)


@functools.lru_cache(1024)
def inverts(code: CodeType) -> bool:
    """Return whether `code` uses the operator ``~``."""
    return "UNARY_INVERT" in _instructions(code)


@functools.lru_cache(1024)
def may_have_effects(code: CodeType) -> bool:
    """Return whether `code` shows a sign of doing more than to return a value."""
    is_generator = code.co_flags & inspect.CO_GENERATOR
    return bool(is_generator or _STORES & {*_instructions(code)} or _CHANGES & names(code))


@functools.lru_cache(1024)
def catches_errors(code: CodeType) -> bool:
    """Return whether `code` has a handler of errors, other than that of a ``with``."""
    pairs = itertools.pairwise(_instructions(code))
    return any(a == "PUSH_EXC_INFO" and b != "WITH_EXCEPT_START" for a, b in pairs)
