"""Tables: aligned text for printing, and the main table of a dataset for a spreadsheet."""

from collections.abc import Container, Hashable, Iterable
from typing import TYPE_CHECKING, TypeAlias

from rds._support.console import readable
from rds._support.files import PathLike, atomic

if TYPE_CHECKING:
    import pandas
    import xarray

#: A spreadsheet reads a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: pandas visits every column for each chunk that it writes, so a wide table needs several rows.
_CELLS_AT_ONCE, _FEWEST_ROWS_AT_ONCE = 100_000, 32
#: A heading, and the cells below it.
Column: TypeAlias = tuple[str, Iterable[str | float]]
#: A longer table shows only its first and last few rows.
_MAX_ROWS = 16
_ROWS_AT_EACH_END = 7


def main_table(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """Return a pandas frame of the first variable, and of those that fit beside it.

    The coordinates of a state keep their names. Any other heading gives way, by an underscore.
    """
    import pandas

    first, main = next(iter(dataset.data_vars.items()))
    # The coordinates of a state go side by side, and every other dimension goes down the rows.
    wide = [dim for dim in main.dims if _holds_coordinates(dataset, dim)]
    rows = [dim for dim in main.dims if dim not in wide]
    labels = [str(label) for label in dataset[wide[0]].values] if wide else []
    taken = set(labels)

    def heading(name: Hashable) -> str:
        found = unused(str(name), taken)
        taken.add(found)
        return found

    row_headings = [heading(dim) for dim in rows]
    columns: dict[str, xarray.DataArray] = {}
    # A state's first coordinate holds the place of all, since xarray is slow for many columns.
    states: dict[int, tuple[list[str], xarray.DataArray]] = {}
    for name, variable in dataset.data_vars.items():
        if wide and variable.dims == main.dims:
            keys = labels if name == first else [heading(f"{name}_{label}") for label in labels]
            states[len(columns)] = keys, variable
            columns[keys[0]] = variable.isel({wide[0]: 0}, drop=True)
        elif set(variable.dims) <= set(rows):
            columns[heading(name)] = variable
    # Until the frame is made the columns go by number, since a name may be that of a dimension.
    numbered = type(dataset)(dict(enumerate(columns.values())))
    if rows:
        table = numbered.to_dataframe(rows).rename_axis(index=row_headings)
    else:
        table = (
            numbered.expand_dims(unused("row", numbered.coords))
            .to_dataframe()
            .rename_axis(index=None)
        )
    headings, parts = list(columns), []
    for key in table:
        if key in states:
            keys, variable = states[key]
            values = variable.transpose(*rows, wide[0]).values.reshape(len(table), -1)
            parts.append(pandas.DataFrame(values, table.index, keys))
        else:
            parts.append(table[key].rename(headings[key] if isinstance(key, int) else heading(key)))
    return pandas.concat(parts, axis=1)


def _holds_coordinates(dataset: "xarray.Dataset", dim: Hashable) -> bool:
    return str(dim).endswith("coordinate") and dataset[dim].dtype.kind not in "fiu"


def write_csv(dataset: "xarray.Dataset", path: PathLike) -> None:
    """Write the main table with all its digits."""
    table = main_table(dataset)
    table = table.reset_index(drop=table.index.names == [None])
    header = [_as_text(name) for name in table]
    texts = set(map(str, header))
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_as_text)
        texts.update(map(str, table[name]))
    # Readers end a row at a bare CR, which is quoted only if the rows end in one too.
    ending = "\r\n" if any("\r" in text for text in texts) else None
    rows = max(_CELLS_AT_ONCE // len(header), _FEWEST_ROWS_AT_ONCE)
    with atomic(path) as temporary:
        table.to_csv(
            temporary,
            index=False,
            header=header,
            errors="backslashreplace",
            chunksize=rows,
            lineterminator=ending,
        )


def _as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would compute."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def unused(name: str, taken: Container[object]) -> str:
    """Return `name`, with as many underscores after it as keep it out of `taken`."""
    while name in taken:
        name += "_"
    return name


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
