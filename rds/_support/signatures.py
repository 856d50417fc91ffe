"""What a user's function takes. Its arguments after the state go by name, never by position."""

import inspect
import sys
from collections.abc import Callable

#: The names of an argument that gets the time. The last is how linters want an unused one.
TIME_NAMES = ("t", "time", "_t")

if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def signature(function: Callable[..., object]) -> inspect.Signature:
        """Return ``inspect.signature(function)``."""
        return inspect.signature(function, annotation_format=Format.FORWARDREF)

    def _annotations(kind: type) -> dict[str, object]:
        return get_annotations(kind, format=Format.FORWARDREF)

else:
    signature, _annotations = inspect.signature, inspect.get_annotations
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_COLLECTING = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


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
