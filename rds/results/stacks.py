"""Results of one kind for many members of a family, kept as arrays until one is asked for."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from rds._support.checks import Array
from rds.results.base import Result


class Stack(NamedTuple):
    """Results like `first`, but for the fields that have `rows`. `result` makes any one of them."""

    first: Result
    rows: Mapping[str, Array]
    result: Callable[[int], Result]


#: What an analysis returns, with a `Stack` in the place of each result.
Stacked: TypeAlias = Stack | list[Stack] | dict[str, Stack]


def stacked(
    first: Any, rows: Sequence[Mapping[str, Array]], whole: Callable[[int], Any]
) -> Stacked:
    """Return a stack for each result in `first`. `whole` gives the like for any member."""

    def stack(key: str | int, own: Mapping[str, Array]) -> Stack:
        return Stack(first[key], own, functools.partial(_part_of, whole, key))

    if isinstance(first, dict):
        return {key: stack(key, own) for key, own in zip(first, rows, strict=True)}
    if isinstance(first, list):
        return [stack(key, own) for key, own in enumerate(rows)]
    return Stack(first, rows[0], whole)


def _part_of(whole: Callable[[int], Any], key: str | int, row: int) -> Any:
    return whole(row)[key]


def row_of(stacks: Stacked, row: int) -> Any:
    """Return what the analysis returns for one member."""
    if isinstance(stacks, dict):
        return {key: stack.result(row) for key, stack in stacks.items()}
    if isinstance(stacks, list):
        return [stack.result(row) for stack in stacks]
    return stacks.result(row)
