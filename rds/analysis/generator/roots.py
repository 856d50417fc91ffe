"""Where functions of the state change their sign along lines."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from rds._support.checks import Array, Indices

#: A function of states of shape (..., d).
Gap: TypeAlias = Callable[[Array], Array]

#: A bracket is cut into so many parts at a time, and so often, which leaves only rounding.
_PARTS, _ROUNDS = 16, 14
#: A scan has so many points for each power of ten of their distance from its centre.
_PER_DECADE, _DECADES = 40, 20
#: Places this close, as a share of their size, are one place but for rounding.
_SAME = 1e-11


def share_at_root(gap: Gap, start: Array, end: Array) -> Array:
    """Return how far from each `start` to its `end` the `gap` first changes its sign.

    Where it does not, that is the end at which it is nearer to 0.
    """
    is_above = (before := gap(start)) > 0
    shares, length = np.zeros(start.shape[:-1]), 1.0
    for _ in range(_ROUNDS):
        length /= _PARTS
        tried = shares[..., None] + length * np.arange(1, _PARTS)
        gaps = gap(start[..., None, :] + tried[..., None] * (end - start)[..., None, :])
        is_same = (gaps > 0) == is_above[..., None]
        shares += length * np.logical_and.accumulate(is_same, axis=-1).sum(axis=-1)
    after = gap(end)
    return np.where(is_above == (after > 0), abs(after) < abs(before), shares + length)


def crossings(gap: Gap, start: Array, end: Array, samples: int) -> tuple[Indices, Array]:
    """Return the numbers of lines, each with every share of it at which `gap` changes its sign."""
    shares = np.linspace(0, 1, samples + 1)
    points = start[:, None] + shares[:, None] * (end - start)[:, None]
    lines, parts = np.nonzero(np.diff(gap(points) > 0))
    if not len(lines):
        return lines, np.zeros(0)
    within = share_at_root(gap, points[lines, parts], points[lines, parts + 1])
    return lines, (parts + within) / samples


def stretches(count: int, cuts: Sequence[tuple[Indices, Array]]) -> tuple[Indices, Array, Array]:
    """Return the line and the two ends of each stretch that `crossings` leave of so many lines."""
    each = [(np.arange(count), np.zeros(count)), (np.arange(count), np.ones(count)), *cuts]
    lines, shares = map(np.concatenate, zip(*each, strict=True))
    order = np.lexsort([shares, lines])
    lines, shares = lines[order], shares[order]
    kept = np.flatnonzero((np.diff(lines) == 0) & (np.diff(shares) > _SAME))
    return lines[kept], shares[kept], shares[kept + 1]


def scan(centres: Sequence[float], low: float, high: float) -> Array:
    """Return places from `low` to `high` that are as fine on every scale about some `centres`."""
    offsets = np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE + 1)
    places = np.add.outer(centres, np.r_[-offsets, 0, offsets]).ravel()
    if np.isfinite(high - low):
        places = np.append(places, np.linspace(low, high, len(offsets)))
    return distinct(places[(low <= places) & (places <= high)])


def distinct(places: Array) -> Array:
    """Return `places` in order, with the first of any that differ by rounding alone."""
    ordered = np.unique(places)
    return ordered[np.diff(ordered, prepend=-np.inf) > _SAME * abs(ordered)]


def along(state: Array, axis: int, places: Array) -> Array:
    """Return a `state`, or each of several, with each of some `places` on an `axis`."""
    shape = *state.shape[:-1], len(places), state.shape[-1]
    states = np.array(np.broadcast_to(state[..., None, :], shape))
    states[..., axis] = places
    return states


def roots(gap: Gap, state: Array, axis: int, places: Array, most: int) -> Array:
    """Return where `gap` is 0 on an `axis` through a `state`, or nothing if over `most` times."""
    points = along(state, axis, places)
    signs = np.sign(gap(points))
    is_zero = signs == 0
    is_edge = is_zero & ~(np.r_[True, is_zero[:-1]] & np.r_[is_zero[1:], True])
    parts = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    if len(parts) + is_edge.sum() > most:
        return np.zeros(0)
    found = places[is_edge]
    if len(parts):
        shares = share_at_root(gap, points[parts], points[parts + 1])
        found = np.append(found, places[parts] + shares * np.diff(places)[parts])
        # Only 0 itself is near 0 to rounding.
        found[-len(parts) :][abs(found[-len(parts) :]) < _SAME * np.diff(places)[parts]] = 0
    return distinct(found)
