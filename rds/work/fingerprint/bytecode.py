"""Read compiled code: what it does, whatever its layout, and what it takes from outside.

The source is of no use here, since it may be gone, or have been edited since it was run.
"""

import dis
import inspect
import itertools
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs

from rds.work.fingerprint.data import data_text

#: Operations that depend on the layout or on what else a file holds, and change no result.
_IDLE = {"NOP", "NOT_TAKEN", "EXTENDED_ARG", "RESUME", "PRECALL", "PUSH_NULL"}
_JUMPS = {"JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"}
_ENDS = {"RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE"}
_GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_CLOSURE_LOADS = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
#: What the body of a class notes of its own text.
_NOTES = {"__doc__", "__firstlineno__", "__qualname__"}
_SIGNATURE_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
#: Methods that put something into a container, and tell nothing of what it holds.
_WRITERS = {"append", "appendleft", "extend", "insert", "add", "update", "put", "put_nowait"}


class Use(NamedTuple):
    """One use of an outer name, with the attributes that follow it, as in ``name.a.b``."""

    name: str
    is_global: bool
    attributes: tuple[str, ...]
    #: Whether the last of these gets an item, or is added to in place, and is not read.
    is_assigned: bool

    def only_writes(self, taken: int) -> bool:
        """Return whether nothing is read from the container that `taken` attributes lead to."""
        rest = self.attributes[taken:]
        return rest[0] in _WRITERS if rest else self.is_assigned


class Import(NamedTuple):
    """An import statement. A relative `module` starts with dots."""

    module: str
    names: tuple[str, ...]


@attrs.define
class _Opcode:
    operation: str
    argument: Any
    #: The numbers of the steps that a jump and an exception lead to.
    target: int | None = None
    handler: int | None = None


def listing(code: types.CodeType) -> str:
    """Return the signature and the steps, numbered in the order in which control finds them."""
    steps = _steps(code)
    numbers = {_landing(steps, 0): 0}
    order = list(numbers)
    count = (
        code.co_argcount + code.co_kwonlyargcount + (code.co_flags & _SIGNATURE_FLAGS).bit_count()
    )
    kinds = code.co_posonlyargcount, code.co_argcount, code.co_flags & _SIGNATURE_FLAGS
    lines = [repr((code.co_varnames[:count], kinds))]
    for index in order:
        step = _threaded(steps, steps[index])
        following = None if step.operation in _ENDS else index + 1
        exits: list[int | None] = []
        for place in (following, step.target, step.handler):
            if place is not None and (place := _landing(steps, place)) not in numbers:
                numbers[place] = len(order)
                order.append(place)
            exits.append(None if place is None else numbers[place])
        is_code = isinstance(step.argument, types.CodeType)
        argument = listing(step.argument) if is_code else _text(step.argument)
        lines.append(repr((step.operation, argument, exits)))
    return "\n".join(lines)


def constants(code: types.CodeType) -> list[str]:
    """Return the constants and the keywords of calls, in their order."""
    return [
        _text(step.argument)
        for inner in _nested(code)
        for step in _steps(inner)
        if step.operation in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST", "KW_NAMES")
        and not isinstance(step.argument, types.CodeType | None)
    ]


def uses(code: types.CodeType) -> Iterator[Use]:
    """Yield each use of a global or an enclosed name, also by the functions inside."""
    for inner in _nested(code):
        found = [step for step in dis.get_instructions(inner) if step.opname != "NOP"]
        found = [step for step in found if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(found):
            is_enclosed = step.opname in _CLOSURE_LOADS and step.argval in code.co_freevars
            if is_enclosed or step.opname in _GLOBAL_LOADS:
                rest = found[index + 1 :]
                chain = itertools.takewhile(lambda each: each.opname in _ATTRIBUTE_LOADS, rest)
                path = tuple(each.argval for each in chain)
                is_assigned = _is_assigned(rest[len(path) :], None if path else step.argval)
                yield Use(step.argval, not is_enclosed, path, is_assigned)


def imports(code: types.CodeType) -> Iterator[Import]:
    """Yield the import statements, also those of the functions inside."""
    for inner in _nested(code):
        steps = [step for step in _steps(inner) if step.operation not in _IDLE]
        for level, taken, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.operation == "IMPORT_NAME":
                yield Import("." * level.argument + step.argument, taken.argument or ())


def names(code: types.CodeType) -> list[str]:
    """Return the names of all the globals and attributes that are mentioned."""
    return sorted({name for inner in _nested(code) for name in inner.co_names})


def updates(code: types.CodeType, attribute: str) -> bool:
    """Return whether `code` both looks at an attribute and sets it, as a cache's owner does."""
    operations = [step.operation for step in _steps(code) if step.argument == attribute]
    # The name is a constant in hasattr(self, "name") and in setattr(self, "name", value).
    named = operations.count("LOAD_CONST")
    sets = "STORE_ATTR" in operations or (named and {"setattr", "__setattr__"} & {*code.co_names})
    return bool(sets) and ("LOAD_ATTR" in operations or named + ("STORE_ATTR" in operations) > 1)


def _is_assigned(following: list[dis.Instruction], name: str | None) -> bool:
    """Return whether the value just loaded is the x of ``x[key] = …``, or of ``name += …``."""
    if not following or not following[0].opname.startswith(("LOAD_", "BUILD_", "PUSH_NULL")):
        return False
    height = 1
    for step, after in itertools.pairwise(following):
        if height == 2 and step.opname == "STORE_SUBSCR":
            return True
        if height == 2 and step.opname == "BINARY_OP":
            return after.opname in ("STORE_GLOBAL", "STORE_DEREF") and after.argval == name
        height += dis.stack_effect(step.opcode, step.arg)
        if height < 2 or step.opcode in dis.hasjrel or step.opname.startswith("STORE_"):
            return False
    return False


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _text(argument: object) -> str:
    return data_text(argument) or repr(argument)


def _steps(code: types.CodeType) -> list[_Opcode]:
    """Return the instructions, in spellings that do not depend on the layout."""
    instructions = list(dis.get_instructions(code))
    handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    steps: list[_Opcode] = []
    places = {}
    for each in instructions:
        places[each.offset] = len(steps)
        handler = next((h.target for h in handlers if h.start <= each.offset < h.end), None)
        name = each.opname.replace("LOAD_METHOD", "LOAD_ATTR").replace("_BORROW", "")
        if each.opcode in dis.hasjrel:
            name = name.replace("_FORWARD_IF", "_IF").replace("_BACKWARD_IF", "_IF")
            steps.append(_Opcode(name, None, each.argval, handler))
        elif each.opcode in dis.hasconst:
            steps.append(_Opcode(name, code.co_consts[each.arg or 0], None, handler))
        elif name.count("_FAST") == 2:
            # Two operations on locals become one if they are on the same line.
            for kind, local in zip(name.split("_")[::2], each.argval, strict=True):
                steps.append(_Opcode(f"{kind}_FAST", local, None, handler))
        elif name == "STORE_NAME" and each.argval in _NOTES and "LOAD" in steps[-1].operation:
            steps[-1:] = [_Opcode("NOP", None), _Opcode("NOP", None)]
        else:
            steps.append(_Opcode(name, each.argval, None, handler))
    for step in steps:
        step.target = None if step.target is None else places[step.target]
        step.handler = None if step.handler is None else places[step.handler]
    return steps


def _landing(steps: list[_Opcode], index: int) -> int:
    """Return the first step from `index` on that does something, or that loops for ever."""
    passed = set()
    while index not in passed and steps[index].operation in _IDLE | _JUMPS:
        passed.add(index)
        target = steps[index].target
        index = index + 1 if target is None else target
    return index


def _threaded(steps: list[_Opcode], step: _Opcode) -> _Opcode:
    """Shorten the jump of an ``and`` or ``or`` to another, as Python 3.11 does within a line."""
    while step.operation.endswith("_OR_POP") and step.target is not None:
        index = _landing(steps, step.target)
        truth = "TRUE" if "TRUE" in step.operation else "FALSE"
        then = steps[index]
        if not then.operation.endswith(("_OR_POP", "_IF_TRUE", "_IF_FALSE")):
            break
        if truth in then.operation:
            step = attrs.evolve(step, operation=then.operation, target=then.target)
        else:
            step = attrs.evolve(step, operation=f"POP_JUMP_IF_{truth}", target=index + 1)
    return step
