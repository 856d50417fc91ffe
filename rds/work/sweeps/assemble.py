"""Put the outcomes of cells together as one dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds.results.tables import unused
from rds.theory.provenance import attributes
from rds.version import VERSION
from rds.work.sweeps.cells import CellOutcome, Variables

if TYPE_CHECKING:
    import xarray

_NOTES = ("status", "reason", "warning")
#: The memory that a cell takes apart from its arrays, counted in floats.
FLOATS_PER_CELL = 200


def check_size(outcome: CellOutcome, cells: int) -> None:
    """Refuse a grid whose results, if all like this one, would not fit in memory."""
    size = sum(array.size for _, array in outcome.variables.values())
    # Each array is held twice: in its outcome, and in the dataset.
    floats = cells * (2 * size + FLOATS_PER_CELL)
    checks.fits_in_memory(
        f"The results of {cells:,} cells", floats, "Return less from each, or split the grid."
    )


def assemble(header: Mapping[str, Any], outcomes: Sequence[CellOutcome]) -> "xarray.Dataset":
    """Return the dataset. What is missing, or shorter in one cell than in another, is NaN."""
    import xarray

    grid = header["grid"]
    good = [each for each in outcomes if each.status == "ok"]
    shape = tuple(map(len, grid.values()))
    coords = dict(grid)
    cells = [dict(outcome.variables) for outcome in outcomes]
    for dim in dict.fromkeys(dim for each in good for dim in each.labels):
        labels = [each.labels[dim] for each in good if dim in each.labels]
        if all(each == labels[0] for each in labels):
            coords[unused(dim, grid)] = labels[0]
        elif np.asarray(labels[0]).dtype.kind in "fiu":
            for cell, outcome in zip(cells, outcomes, strict=True):
                if dim in outcome.labels:
                    cell[f"{dim}_values"] = (dim,), np.array(outcome.labels[dim])
    data: dict[str, tuple[object, ...]] = {}
    for name, (dims, values) in _stacked(cells).items():
        long_name = next((each.names[name] for each in good if name in each.names), None)
        labelled = (*grid, *(unused(dim, grid) for dim in dims))
        described = {"long_name": long_name} if long_name else {}
        data[unused(name, [*coords, *_NOTES])] = (
            labelled,
            values.reshape(shape + values.shape[1:]),
            described,
        )
    if not data:
        data["value"] = list(grid), np.full(shape, np.nan)
    for note in _NOTES:
        texts = np.array([getattr(outcome, note) for outcome in outcomes], dtype=object)
        data[unused(note, grid)] = list(grid), texts.reshape(shape)
    return xarray.Dataset(data, coords, attributes(_provenance(header, good)))


def _provenance(header: Mapping[str, Any], outcomes: Sequence[CellOutcome]) -> dict[str, object]:
    """Return the sweep's own record, with the entries on which all of `outcomes` agree."""
    first = outcomes[0].provenance if outcomes else {}
    record = {
        name: value
        for name, value in first.items()
        if all(outcome.provenance.get(name) == value for outcome in outcomes)
    }
    record |= {
        "model": header["model"],
        "parameters": header["fixed"],
        "varied": list(header["grid"]),
    }
    record.setdefault("version", VERSION)
    return record


def _stacked(cells: list[Variables]) -> Variables:
    """Stack each variable over the cells, padded to the longest that each dimension has been."""
    layouts: dict[tuple[str, tuple[str, ...]], list[tuple[int, NDArray[np.generic]]]] = {}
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
            place: tuple[int | slice, ...] = (number, *(slice(size) for size in array.shape))
            values[place] = array
        stacked[unused(name, stacked)] = dims, values
    return stacked
