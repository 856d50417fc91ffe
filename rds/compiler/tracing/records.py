"""Recorded data, which a step reads at run time, and the two operations that read it.

``lookup`` is ``entries[i]`` for a whole number i, and NaN where NumPy would raise an IndexError.
``search`` is ``np.searchsorted(entries, x, side="right")``. The value of either node is its record.
"""

import hashlib
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array

READS = "lookup", "search"
#: A kernel finds these before the entries: their number, the first, and how many lie in one unit.
COUNT, FIRST, DENSITY = range(3)
#: The entries start here. Before and after them stand −∞ and ∞, which end any search.
START = 4

#: The lowest and the highest point at which a record is meant to be read.
Span: TypeAlias = tuple[float, float]
EVERYWHERE: Span = (-np.inf, np.inf)


class Record:
    """A copy of some numbers, laid out for kernels. As a float it is the address of that.

    Outside its `span` it gives values that nobody has measured or asked for. No kernel reads that.
    """

    def __init__(self, entries: ArrayLike, span: Span = EVERYWHERE) -> None:
        self.span = span
        flat = np.ravel(entries).astype(np.float64)
        with np.errstate(all="ignore"):
            density = np.nan_to_num((len(flat) - 1) / (flat[-1] - flat[0]), posinf=0, neginf=0)
        self._memory = np.concatenate([[len(flat), flat[0], density, -np.inf], flat, [np.inf]])

    @property
    def entries(self) -> Array:
        """The numbers."""
        return self._memory[START:-1]

    def read(self, op: str, at: ArrayLike) -> Array:
        """Return one of the `READS` for each of `at`."""
        entries = self.entries
        if op == "search":
            return np.asarray(np.searchsorted(entries, at, side="right"), dtype=np.float64)
        index = np.asarray(at, dtype=np.float64)
        is_inside = (-len(entries) <= index) & (index < len(entries))
        return np.where(is_inside, entries[np.where(is_inside, index, 0).astype(np.int64)], np.nan)

    def __float__(self) -> float:
        return float(self._memory.ctypes.data)

    def __repr__(self) -> str:
        return f"<record {hashlib.sha256(self._memory.data).hexdigest()[:16]}>"
