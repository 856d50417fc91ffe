"""The grid of a sweep: the values of each parameter, and the cell that each number stands for."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, TypeAlias

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Indices

#: The value of each varied parameter.
Cell: TypeAlias = Mapping[str, float | str]
#: The memory that a cell takes apart from its arrays, counted in floats: alone, and in a family.
FLOATS_PER_CELL, _FLOATS_PER_MEMBER = 200, 8


@attrs.frozen(eq=False)
class Grid:
    """Every combination of some `values`, numbered with the last name varying fastest."""

    values: dict[str, list[float | str]]

    def __len__(self) -> int:
        return math.prod(map(len, self.values.values()))

    def places(self, numbers: Indices) -> dict[str, Indices]:
        """Return for each name where its value in each of some cells lies among all its values."""
        places = np.unravel_index(numbers, [*map(len, self.values.values())])
        return dict(zip(self.values, places, strict=True))

    def cells(self, numbers: Indices) -> Iterator[Cell]:
        """Yield the cells of some `numbers`."""
        places = self.places(numbers).items()
        columns = [[self.values[name][place] for place in own.tolist()] for name, own in places]
        return (dict(zip(self.values, cell, strict=True)) for cell in zip(*columns, strict=True))

    def cell(self, number: int) -> Cell:
        """Return one cell."""
        return next(self.cells(np.array([number])))


def grid_of(grid: Mapping[str, Iterable[Any]], *, vectorized: bool) -> Grid:
    """Return the grid with lists of Python's own numbers or strings, or refuse it."""
    sizes = [
        len(values) if isinstance(values, Sized) and np.iterable(values) else 1
        for values in grid.values()
    ]
    count = math.prod(sizes)
    checks.fits_in_memory(
        f"A grid of {count:,} cells",
        (_FLOATS_PER_MEMBER if vectorized else FLOATS_PER_CELL) * count,
        "Use a coarser one.",
    )
    cleaned = {}
    for name, given in grid.items():
        if isinstance(given, str) or not np.iterable(given):
            raise TypeError(f"The values of {name} must be a list, as in [{given!r}].")
        values = [v.item() if hasattr(v, "item") and np.ndim(v) == 0 else v for v in given]
        if not all(isinstance(value, str) for value in values):
            for value in values:
                checks.real(name, int(value) if isinstance(value, bool) else value)
        if not values or len(set(values)) < len(values):
            raise ValueError(f"{name} needs at least one value, and none twice.")
        cleaned[name] = [
            value if isinstance(value, int | str) else float(value) for value in values
        ]
    return Grid(cleaned)
