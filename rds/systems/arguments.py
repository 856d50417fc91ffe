"""Refuse the methods of a model whose arguments would get something that they do not name."""

from collections.abc import Sequence

from rds._support.signatures import TIME_NAMES, arguments_of, is_positional, is_required
from rds.compiler.tracing.places import place_of_function
from rds.errors import TraceError
from rds.systems.transforms.events.declaration import events_of

#: The arguments that the library fills by their names: the time, and the values of the noise.
NAMED = (*TIME_NAMES, "z")


def check_arguments(
    model: object,
    method: str,
    leading: Sequence[str],
    *,
    has_values: bool,
    by_keyword: bool = False,
) -> None:
    """Refuse a method that needs more than its `leading` arguments, the time, and any values z.

    Unless they are passed `by_keyword`, the time and the values must follow the others directly.
    """
    function = getattr(model, method)
    declared = arguments_of(function)
    offered = NAMED if has_values else TIME_NAMES
    further = declared[len(leading) :]
    named = [each for each in further if each.name in offered]
    unknown = [each.name for each in further if is_required(each) and each not in named]
    is_in_place = named == further[: len(named)] and all(map(is_positional, named))
    if any(each.name in TIME_NAMES for each in declared[: len(leading)]) or not (
        is_in_place or by_keyword
    ):
        problem = "The state comes first and the time last, as an ordinary argument"
        if has_values:
            problem = "The time and the values come directly after the state, as ordinary arguments"
    elif unknown[:1] == ["z"]:
        problem = "It takes values z, but no `base` has any. If the argument is the time, call it t"
    elif unknown:
        values = ", and all the values of the base come in one argument z" if has_values else ""
        problem = (
            f"Nothing is known by the name {unknown[0]}. Make a parameter an attribute of the "
            f"model. The time is called t{values}"
        )
    else:
        return
    usual = ", ".join([*leading, *(["z"] if has_values else []), "t"])
    raise TraceError(
        f"{type(model).__name__}.{method} takes ({', '.join(each.name for each in declared)}). "
        f"{problem}: {method}(self, {usual}).{place_of_function(function)}"
    )


def check_events(model: object, *, has_values: bool) -> None:
    """Check the arguments of each event of a model."""
    for name in events_of(model):
        check_arguments(model, name, ["x"], has_values=has_values)
