"""Put the outcomes of cells together as one dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rds import checks
from rds.sweeps.cells import Outcome, Variables
from rds.theory.provenance import attributes
from rds.version import VERSION

if TYPE_CHECKING:
    import xarray

_NOTES = ("status", "reason", "warning")


def check_size(outcome: Outcome, cells: int) -> None:
    """Refuse a grid whose results, if all like this one, would not fit in memory."""
    floats = cells * (2 * sum(array.size for _, array in outcome.variables.values()) + 200)
    checks.fits_in_memory(
        f"The results of {cells:,} cells", floats, "Return less from each, or split the grid."
    )


def assemble(header: Mapping[str, Any], outcomes: Sequence[Outcome]) -> "xarray.Dataset":
    """Return the dataset. What is missing, or shorter in one cell than in another, is NaN."""
    import xarray

    grid, good = header["grid"], [each for each in outcomes if each.status == "ok"]
    shape, coords = tuple(map(len, grid.values())), dict(grid)
    cells = [dict(outcome.variables) for outcome in outcomes]
    for dim in dict.fromkeys(dim for each in good for dim in each.labels):
        labels = [each.labels[dim] for each in good if dim in each.labels]
        if all(each == labels[0] for each in labels):
            coords[_unlike(dim, grid)] = labels[0]
        elif np.asarray(labels[0]).dtype.kind in "fiu":
            for cell, outcome in zip(cells, outcomes, strict=True):
                if dim in outcome.labels:
                    cell[f"{dim}_values"] = (dim,), np.array(outcome.labels[dim])
    data: dict[str, Any] = {}
    for name, (dims, values) in _stacked(cells).items():
        long_name = next((each.names[name] for each in good if name in each.names), None)
        labelled = (*grid, *(_unlike(dim, grid) for dim in dims))
        described = {"long_name": long_name} if long_name else {}
        data[_unlike(name, [*coords, *_NOTES])] = (
            labelled,
            values.reshape(shape + values.shape[1:]),
            described,
        )
    data = data or {"value": (list(grid), np.full(shape, np.nan))}
    for note in _NOTES:
        texts = np.array([getattr(outcome, note) for outcome in outcomes], dtype=object)
        data[_unlike(note, grid)] = list(grid), texts.reshape(shape)
    records = [each.provenance for each in good] or [{}]
    record = {k: v for k, v in records[0].items() if all(other.get(k) == v for other in records)}
    record |= {"model": header["model"], "parameters": header["fixed"], "varied": list(grid)}
    return xarray.Dataset(
        data, coords, attributes({**record, "version": record.get("version", VERSION)})
    )


def _unlike(name: str, taken: Any) -> str:
    return name if name not in taken else _unlike(name + "_", taken)


def _stacked(cells: list[Variables]) -> Variables:
    """Stack each variable over the cells, padded to the longest that each dimension has been."""
    layouts: dict[tuple[str, tuple[str, ...]], list[tuple[int, Any]]] = {}
    sizes: dict[str, int] = {}
    for number, cell in enumerate(cells):
        for name, (dims, array) in cell.items():
            layouts.setdefault((name, dims), []).append((number, array))
            for dim, size in zip(dims, array.shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)
    stacked: Variables = {}
    for (name, dims), arrays in layouts.items():
        values = np.full((len(cells), *(sizes[dim] for dim in dims)), np.nan)
        for number, array in arrays:
            place: Any = number, *map(slice, array.shape)
            values[place] = array
        stacked[_unlike(name, stacked)] = dims, values
    return stacked
