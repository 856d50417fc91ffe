"""Rectangles that fill a box. They need not meet corner to corner."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from rds._support.checks import Array, Indices
from rds.theory.conditions import Truths

#: The number of the cell beyond the box.
OUTSIDE = -1
#: A cell is not split once it is narrower than this share of its distance from 0.
_NARROWEST = 1e-8
#: So many points at a time are looked for in all the cells.
_LOCATED_AT_ONCE = 2048


class Faces(NamedTuple):
    """Where the cell `below` along an axis meets the one `above`, from `start` to `end`.

    Those are in the coordinates of the cell below, unless that is `OUTSIDE`.
    """

    below: Indices
    above: Indices
    start: Array
    end: Array


@attrs.frozen(eq=False)
class Mesh:
    """The `low` and the `high` corner of each cell, of shape (cells, d)."""

    low: Array
    high: Array

    @classmethod
    def of(cls, edges: Sequence[Array]) -> Self:
        """Return all the cells between these `edges` along each axis."""
        low = itertools.product(*(each[:-1] for each in edges))
        high = itertools.product(*(each[1:] for each in edges))
        return cls(np.array([*low]), np.array([*high]))

    def __len__(self) -> int:
        return len(self.low)

    @property
    def box(self) -> Array:
        """The low and the high corner of the whole."""
        return np.array([self.low.min(axis=0), self.high.max(axis=0)])

    @property
    def can_split(self) -> Truths:
        """Whether rounding leaves room to halve each cell along each axis."""
        return self.high - self.low > _NARROWEST * np.maximum(abs(self.low), abs(self.high))

    def take(self, cells: Indices | Truths) -> Self:
        """Return some of the cells."""
        return type(self)(self.low[cells], self.high[cells])

    def joined(self, other: Self) -> Self:
        """Return the cells of both."""
        return type(self)(np.vstack([self.low, other.low]), np.vstack([self.high, other.high]))

    def halved(self, marks: Truths) -> tuple[Self, Indices]:
        """Halve each cell along the axes that have its `marks`. Return their parents too."""
        low, high, parents = self.low, self.high, np.arange(len(self))
        for axis in range(low.shape[1]):
            cells = np.flatnonzero(marks[parents, axis])
            middles = (low[cells, axis] + high[cells, axis]) / 2
            low, high = np.vstack([low, low[cells]]), np.vstack([high, high[cells]])
            high[cells, axis], low[len(parents) :, axis] = middles, middles
            parents = np.append(parents, parents[cells])
        return type(self)(low, high), parents

    def cut(self, axis: int, places: Array) -> tuple[Self, Indices]:
        """Split the cells at some rising `places` along an `axis`. Return their parents too."""
        first = np.searchsorted(places, self.low[:, axis], side="right")
        last = np.searchsorted(places, self.high[:, axis], side="left")
        parents, upper = spans(first, np.maximum(first, last) + 1)
        low, high, ends = self.low[parents], self.high[parents], np.r_[-np.inf, places, np.inf]
        low[:, axis] = np.maximum(low[:, axis], ends[upper])
        high[:, axis] = np.minimum(high[:, axis], ends[upper + 1])
        return type(self)(low, high), parents

    def faces(self, axis: int, *, is_periodic: bool) -> Faces:
        """Return the faces across an `axis`, with those of the box unless that `is_periodic`."""
        low, high = self.low[:, axis], self.high[:, axis]
        first, last = self.box[:, axis]
        tops = np.where(high == last, first, high) if is_periodic else high
        lines = np.unique([tops, low], return_inverse=True)[1].reshape(2, -1)
        sides = np.array([np.zeros(len(self)), np.ones(len(self))])
        if self.low.shape[1] > 1:
            sides = np.array([self.low[:, 1 - axis], self.high[:, 1 - axis]])
        ranks = np.unique(sides, return_inverse=True)[1].reshape(2, -1)
        # These keys put the sides on one line after another, and then in order along it.
        (top_starts, top_ends), (starts, ends) = lines[:, None] * (ranks.max() + 1) + ranks
        order = np.argsort(starts)
        below, places = spans(
            np.searchsorted(ends[order], top_starts, side="right"),
            np.searchsorted(starts[order], top_ends, side="left"),
        )
        above = order[places]
        if not is_periodic:
            at_top, at_bottom = np.flatnonzero(high == last), np.flatnonzero(low == first)
            below = np.r_[below, at_top, np.full_like(at_bottom, OUTSIDE)]
            above = np.r_[above, np.full_like(at_top, OUTSIDE), at_bottom]
        one, other = np.where(below < 0, above, below), np.where(above < 0, below, above)
        start = np.maximum(self.low[one], self.low[other])
        end = np.minimum(self.high[one], self.high[other])
        start[:, axis] = end[:, axis] = np.where(below < 0, first, high[one])
        return Faces(below, above, start, end)

    def containing(self, x: Array) -> tuple[Indices, Indices]:
        """Return the numbers of points of shape (n, d), each with every cell that it touches."""
        found = []
        for first in range(0, len(x), _LOCATED_AT_ONCE):
            is_in = np.True_
            for own, low, high in zip(x.T, self.low.T, self.high.T, strict=True):
                some = own[first : first + _LOCATED_AT_ONCE, None]
                is_in = is_in & (low <= some) & (some <= high)
            found.append(np.argwhere(is_in) + np.array([first, 0]))
        points, cells = np.vstack(found).T
        return points, cells


def spans(first: Indices, last: Indices) -> tuple[Indices, Indices]:
    """Return the numbers of the ranges from `first` up to `last`, each with every entry of it."""
    counts = np.maximum(last - first, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (first + counts - np.cumsum(counts))[rows]


def lattice(low: Array, high: Array, shares: Array) -> Array:
    """Return the points at all combinations of `shares` of each rectangle: (cells, points, d)."""
    grid = np.array([*itertools.product(shares, repeat=low.shape[1])])
    return np.asarray(low[:, None] + grid * (high - low)[:, None])
