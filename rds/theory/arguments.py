"""What a user's function takes after the state. That goes by name, and never by position."""

import inspect
from collections.abc import Callable

from rds._support.signatures import TIME_NAMES, signature

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_COLLECTING = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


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
