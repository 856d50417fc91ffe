"""The main table of a dataset, for a spreadsheet."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from rds.files import PathLike, atomic

if TYPE_CHECKING:
    import pandas
    import xarray


def main_table(dataset: "xarray.Dataset") -> "pandas.DataFrame":
    """Return a pandas frame of the first variable, and of those that fit beside it."""
    dims = next(iter(dataset.data_vars.values())).dims
    # The coordinates of a state go side by side, and every other dimension goes down the rows.
    wide = [dim for dim in dims if str(dim).endswith("coordinate") and dim in dataset.coords]
    rows = [dim for dim in dims if dim not in wide]
    columns: dict[Hashable, xarray.DataArray] = {}
    for name, variable in dataset.data_vars.items():
        if wide and variable.dims == dims:
            prefix = f"{name}_" if columns else ""
            for label in dataset[wide[0]].values:
                columns[f"{prefix}{label}"] = variable.sel({wide[0]: label}, drop=True)
        elif set(variable.dims) <= set(rows):
            columns[name] = variable
    table = type(dataset)(columns)
    return table.to_dataframe(rows) if rows else table.expand_dims("row").to_dataframe()


def write_csv(dataset: "xarray.Dataset", path: PathLike) -> None:
    """Write the main table with all its digits."""
    table = main_table(dataset)
    with atomic(path) as temporary:
        table.to_csv(temporary, index=table.index.name != "row")
