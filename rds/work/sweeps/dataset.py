"""The dataset that the outcomes of a sweep's cells make."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.results.tables import unused
from rds.theory.runs.provenance import attributes
from rds.version import VERSION
from rds.work.sweeps.cells import Block, CellOutcome
from rds.work.sweeps.grid import FLOATS_PER_CELL

if TYPE_CHECKING:
    import xarray

_NOTES = ("status", "reason", "warning")
#: A name, with the names of its dimensions.
_Variable: TypeAlias = tuple[str, tuple[str, ...]]


class Assembly:
    """Takes the cells of a sweep with some `header` as they come, and makes the dataset of them.

    Their numbers go straight to their places, so that a large grid is not held twice.
    """

    def __init__(self, header: Mapping[str, Any]) -> None:
        self._header, self._shape = header, tuple(map(len, header["grid"].values()))
        self._count = math.prod(self._shape)
        #: The cells so far, without their variables.
        self.blocks: list[Block] = []
        self._arrays: dict[_Variable, Array] = {}
        #: The first cell that has each variable and its position there, which give their order.
        self._ranks: dict[_Variable, tuple[int, float]] = {}
        #: The longest that each dimension has been.
        self._sizes: dict[str, int] = {}

    def add(self, blocks: Iterable[Block]) -> None:
        """Take in some finished cells."""
        for numbers, outcome in blocks:
            for position, (name, (dims, array)) in enumerate(outcome.variables.items()):
                self._put((name, dims), numbers, array, position)
            self.blocks.append(Block(numbers, attrs.evolve(outcome, variables={})))

    def _put(self, key: _Variable, numbers: Indices, array: NDArray[Any], position: float) -> None:
        shape, rank = array.shape[1:], (int(numbers[0]), position)
        if (held := self._arrays.get(key)) is None:
            self._arrays[key] = held = np.full((self._count, *shape), np.nan)
        if any(map(operator.gt, shape, held.shape[1:])):
            # Results that keep getting longer are not copied each time.
            pairs = zip(shape, held.shape[1:], strict=True)
            room = [max(new, 2 * old) if new > old else old for new, old in pairs]
            self._arrays[key] = held = self._resized(held, room)
        place: tuple[Indices | slice, ...] = (numbers, *map(slice, shape))
        held[place] = array
        self._ranks[key] = min(self._ranks.get(key, rank), rank)
        for dim, size in zip(key[1], shape, strict=True):
            self._sizes[dim] = max(self._sizes.get(dim, 0), size)

    def _resized(self, held: Array, sizes: list[int]) -> Array:
        """Return an array with those `sizes` for each cell, and NaN beyond what was `held`."""
        if [*held.shape[1:]] == sizes:
            return held
        resized = np.full((self._count, *sizes), np.nan)
        common = tuple(map(slice, map(min, held.shape, resized.shape)))
        resized[common] = held[common]
        return resized

    def check_size(self, block: Block) -> None:
        """Refuse a grid whose results, if all like those of this `block`, would not fit."""
        size = sum(array[0].size for _, array in block.outcome.variables.values())
        # A file that is written of the dataset may hold it a second time.
        floats = self._count * (2 * size + FLOATS_PER_CELL / len(block.numbers))
        remedy = "Return less from each, or split the grid."
        checks.fits_in_memory(f"The results of {self._count:,} cells", floats, remedy)

    def dataset(self) -> "xarray.Dataset":
        """Return the dataset. What is missing, or shorter in one cell than in another, is NaN."""
        import xarray

        grid, blocks = self._header["grid"], sorted(self.blocks, key=lambda each: each.numbers[0])
        good = [block for block in blocks if block.outcome.status == "ok"]
        coords = grid | {unused(dim, grid): own for dim, own in self._labels(good).items()}
        names = {name: text for _, each in reversed(good) for name, text in each.names.items()}
        data: dict[str, tuple[object, ...]] = {}
        for name, dims in sorted(self._arrays, key=self._ranks.__getitem__):
            values = self._resized(self._arrays.pop((name, dims)), [self._sizes[d] for d in dims])
            data[unused(name, [*coords, *_NOTES, *data])] = (
                (*grid, *(unused(dim, grid) for dim in dims)),
                values.reshape(self._shape + values.shape[1:]),
                {"long_name": names[name]} if name in names else {},
            )
        if not data:
            data["value"] = list(grid), np.full(self._shape, np.nan)
        for note in _NOTES:
            texts = np.empty(self._count, dtype=object)
            for numbers, outcome in blocks:
                texts[numbers] = getattr(outcome, note)
            data[unused(note, grid)] = list(grid), texts.reshape(self._shape)
        record = _provenance(self._header, [outcome for _, outcome in good])
        return xarray.Dataset(data, coords, attributes(record))

    def _labels(self, blocks: Sequence[Block]) -> dict[str, list[float | str]]:
        """Return the labels that all the cells share. Other numbers become variables."""
        shared = {}
        for dim in dict.fromkeys(dim for _, each in blocks for dim in each.labels):
            labelled = [
                (numbers, each.labels[dim]) for numbers, each in blocks if dim in each.labels
            ]
            _, first = labelled[0]
            if all(own == first for _, own in labelled):
                shared[dim] = first
            elif np.asarray(first).dtype.kind in "fiu":
                for numbers, own in labelled:
                    self._put((f"{dim}_values", (dim,)), numbers, np.array([own]), math.inf)
        return shared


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
