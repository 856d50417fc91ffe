"""Tables as aligned text, which is how curves print."""

from collections.abc import Iterable
from typing import TypeAlias

from rds._support.console import readable

#: A heading, and the cells below it.
Column: TypeAlias = tuple[str, Iterable[str | float]]

#: A longer table shows only its first and last few rows.
_MAX_ROWS = 16
_ROWS_AT_EACH_END = 7


def table(*columns: Column) -> str:
    """Return columns, each a heading and its cells, as aligned text. A long middle is left out."""
    rows = zip(*map(_aligned, columns), strict=True)
    return "\n".join("   ".join(row).rstrip() for row in rows)


def _aligned(column: Column) -> list[str]:
    """Return the lines of a column, all of one width."""
    heading, cells = column
    shown = [cell if isinstance(cell, str) else f"{cell:.4g}" for cell in cells]
    if len(shown) > _MAX_ROWS:
        shown = [*shown[:_ROWS_AT_EACH_END], "…", *shown[-_ROWS_AT_EACH_END:]]
    lines = [readable(line) for line in (heading, *shown)]
    width = max(map(len, lines))
    return [line.ljust(width) for line in lines]
