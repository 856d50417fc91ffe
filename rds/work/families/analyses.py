"""Let any analysis take a family, and give a result for each member."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.family import Family, members_of
from rds.work.families.members import Members
from rds.work.families.results import FamilyResults, one_by_one, outcomes_of

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def members_in(value: object) -> Members | None:
    """Return the members of a family, of its cocycle or of its results."""
    if isinstance(value, Family):
        return members_of(value)
    if isinstance(value, FamilyResults):
        return outcomes_of(value).members
    return value.members if isinstance(value, FamilyCocycle) else None


def for_each_member(
    analysis: Callable[_Arguments, _Result],
    takes_all: Callable[[Mapping[str, object]], bool] | None = None,
) -> Callable[_Arguments, _Result]:
    """Return an `analysis` that returns `FamilyResults` if its first argument is of a family.

    With the keywords for which it `takes_all`, the analysis sees to a family's cocycle itself.
    """
    first = next(iter(inspect.signature(analysis).parameters))

    @functools.wraps(analysis)
    def for_any(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        system = args[0] if args else options.get(first)
        if (members := members_in(system)) is None:
            return analysis(*args, **options)
        if takes_all and takes_all(options) and _is_one_system(system, [*args, *options.values()]):
            return analysis(*args, **options)
        call = functools.partial(_call_for_member, analysis, system, args, options)
        return cast("_Result", one_by_one(members, call))

    return for_any


def _is_one_system(system: object, arguments: list[object]) -> bool:
    """Return whether the members share their coordinates, and all the other `arguments`."""
    families = [each for each in arguments if members_in(each) is not None]
    return isinstance(system, FamilyCocycle) and len(families) == 1 and system.has_one_space


def _call_for_member(
    analysis: Callable[..., object],
    system: object,
    args: tuple[object, ...],
    options: dict[str, Any],
    row: int,
) -> object:
    """Call an `analysis` with one member's part of each argument. It gets a store of its own."""

    def own(value: Any) -> object:
        if isinstance(value, FamilyCocycle):
            return value.member(row)
        if members_in(value) is not None:
            return value[row]
        return system.noise_of(row, value) if isinstance(system, FamilyCocycle) else value

    options = {name: own(value) for name, value in options.items()}
    if options.get("store") is not None:
        options["store"] = Path(options["store"], f"member-{row}")
    return analysis(*map(own, args), **options)
