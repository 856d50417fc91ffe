"""Let any analysis take a family, and give a result for each member."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from rds.theory.attractor import RandomAttractor
from rds.work.families.cocycle import FamilyCocycle
from rds.work.families.family import Family, members_of
from rds.work.families.members import Members
from rds.work.families.results import FamilyResults, one_by_one, outcomes_of

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def members_in(value: object) -> Members | None:
    """Return the members of a family, of its results, or of its cocycle or attractor."""
    if isinstance(value, Family):
        return members_of(value)
    if isinstance(value, FamilyResults):
        return outcomes_of(value).members
    return None if (phi := _cocycle_in(value)) is None else phi.members


def _cocycle_in(value: object) -> FamilyCocycle | None:
    phi = value.cocycle if isinstance(value, RandomAttractor) else value
    return phi if isinstance(phi, FamilyCocycle) else None


def for_each_member(
    analysis: Callable[_Arguments, _Result],
    takes_all: Callable[[Mapping[str, object]], bool] | None = None,
) -> Callable[_Arguments, _Result]:
    """Return an `analysis` that returns `FamilyResults` if any argument is of a family.

    With the keywords for which it `takes_all`, the analysis sees to a family's cocycle itself.
    """

    @functools.wraps(analysis)
    def for_any(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        given = [each for each in (*args, *options.values()) if members_in(each) is not None]
        if not given or (takes_all and takes_all(options) and _is_one_system(given)):
            return analysis(*args, **options)
        members, *others = (cast("Members", members_in(each)) for each in given)
        if odd := {len(each) for each in others} - {len(members)}:
            raise ValueError(
                f"The arguments are of families with {len(members):,} and {min(odd):,} members. "
                "Give all of them for the same family."
            )
        drawn = options.get("parameters")
        if isinstance(drawn, Mapping) and (both := members.values.keys() & drawn.keys()):
            raise ValueError(f"The family varies {min(both)}, so `parameters` cannot draw it too.")
        phi = next((own for own in map(_cocycle_in, given) if own is not None), None)
        call = functools.partial(_call_for_member, analysis, phi, args, options)
        return cast("_Result", one_by_one(members, call))

    return for_any


def _is_one_system(given: list[object]) -> bool:
    """Return whether all that is `given` of a family is a cocycle with one set of coordinates."""
    return len(given) == 1 and isinstance(given[0], FamilyCocycle) and given[0].has_one_space


def _call_for_member(
    analysis: Callable[..., object],
    phi: FamilyCocycle | None,
    args: tuple[object, ...],
    options: dict[str, Any],
    row: int,
) -> object:
    """Call an `analysis` with one member's part of each argument. It gets a store of its own."""

    def own(value: Any) -> object:
        if (cocycle := _cocycle_in(value)) is not None:
            return (
                cocycle.member(row) if value is cocycle else value.of_cocycle(cocycle.member(row))
            )
        if members_in(value) is not None:
            return value[row]
        return value if phi is None else phi.noise_of(row, value)

    options = {name: own(value) for name, value in options.items()}
    if options.get("store") is not None:
        options["store"] = Path(options["store"], f"member-{row}")
    return analysis(*map(own, args), **options)
