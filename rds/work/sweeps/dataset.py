"""The dataset that the outcomes of a sweep's cells make."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.checks import Indices
from rds.results.tables import unused
from rds.theory.runs.provenance import attributes
from rds.version import VERSION
from rds.work.sweeps.cells import Block, CellOutcome, Variables
from rds.work.sweeps.grid import FLOATS_PER_CELL

if TYPE_CHECKING:
    import xarray

_NOTES = ("status", "reason", "warning")


def check_size(block: Block, cells: int) -> None:
    """Refuse a grid whose results, if all like those of this `block`, would not fit in memory."""
    size = sum(array[0].size for _, array in block.outcome.variables.values())
    # Each array may be held twice: in its outcome, and in the dataset.
    floats = cells * (2 * size + FLOATS_PER_CELL / len(block.numbers))
    checks.fits_in_memory(
        f"The results of {cells:,} cells", floats, "Return less from each, or split the grid."
    )


def assemble(header: Mapping[str, Any], blocks: Sequence[Block]) -> "xarray.Dataset":
    """Return the dataset. What is missing, or shorter in one cell than in another, is NaN.

    The outcomes lose their variables on the way, so that a large grid is not held twice.
    """
    import xarray

    grid, blocks = header["grid"], sorted(blocks, key=lambda block: block.numbers[0])
    good = [outcome for _, outcome in blocks if outcome.status == "ok"]
    shape = tuple(map(len, grid.values()))
    coords, count = dict(grid), int(np.prod(shape))
    for dim in dict.fromkeys(dim for each in good for dim in each.labels):
        labelled = [each for each in good if dim in each.labels]
        if all(each.labels[dim] == labelled[0].labels[dim] for each in labelled):
            coords[unused(dim, grid)] = labelled[0].labels[dim]
        elif np.asarray(labelled[0].labels[dim]).dtype.kind in "fiu":
            for each in labelled:
                each.variables[f"{dim}_values"] = (dim,), np.array([each.labels[dim]])
    data: dict[str, tuple[object, ...]] = {}
    for name, (dims, values) in _stacked(blocks, count).items():
        long_name = next((each.names[name] for each in good if name in each.names), None)
        data[unused(name, [*coords, *_NOTES])] = (
            (*grid, *(unused(dim, grid) for dim in dims)),
            values.reshape(shape + values.shape[1:]),
            {"long_name": long_name} if long_name else {},
        )
    if not data:
        data["value"] = list(grid), np.full(shape, np.nan)
    for note in _NOTES:
        texts = np.empty(count, dtype=object)
        for numbers, outcome in blocks:
            texts[numbers] = getattr(outcome, note)
        data[unused(note, grid)] = list(grid), texts.reshape(shape)
    return xarray.Dataset(data, coords, attributes(_provenance(header, good)))


def _provenance(header: Mapping[str, Any], outcomes: Sequence[CellOutcome]) -> dict[str, object]:
    """Return the sweep's own record, with the entries on which all of `outcomes` agree."""
    first = outcomes[0].provenance if outcomes else {}
    record = {
        name: value
        for name, value in first.items()
        if name != "parameters"
        and all(outcome.provenance.get(name) == value for outcome in outcomes)
    }
    record |= {
        "model": header["model"],
        "parameters": header["fixed"],
        "varied": list(header["grid"]),
    }
    record.setdefault("version", VERSION)
    return record


def _stacked(blocks: Sequence[Block], count: int) -> Variables:
    """Stack each variable over the cells, padded to the longest that each dimension has been."""
    layouts: dict[tuple[str, tuple[str, ...]], list[Block]] = {}
    sizes: dict[str, int] = {}
    for block in blocks:
        for name, (dims, array) in block.outcome.variables.items():
            layouts.setdefault((name, dims), []).append(block)
            for dim, size in zip(dims, array.shape[1:], strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)
    stacked: Variables = {}
    for (name, dims), holders in layouts.items():
        values: NDArray[np.float64] = np.empty((count, *(sizes[dim] for dim in dims)))
        is_missing = np.ones(count, dtype=bool)
        for numbers, outcome in holders:
            _, array = outcome.variables.pop(name)
            if array.shape[1:] != values.shape[1:]:
                values[numbers] = np.nan
            place: tuple[Indices | slice, ...] = (numbers, *map(slice, array.shape[1:]))
            values[place] = array
            is_missing[numbers] = False
        values[is_missing] = np.nan
        stacked[unused(name, stacked)] = dims, values
    return stacked
