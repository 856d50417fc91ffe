"""The names of coordinates: where each lies in a state, and states that are read by them."""

import collections
import functools
import itertools
import math
import re
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices

#: The name of a coordinate of a block, with its stem and its indices.
_INDEXED = re.compile(r"(.+)\[([0-9]{1,18}(?:,[0-9]{1,18})*)\]")
_NUMBERS: frozenset[type] = frozenset({float, int, np.float64})
_LISTS: frozenset[type] = frozenset({list, tuple})


class BlockPlace(NamedTuple):
    """Where a block lies in a state, and its shape. A lone coordinate has the shape ()."""

    slice: slice
    shape: tuple[int, ...]


def block_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of the coordinates of a block, in C order."""
    indices = itertools.product(*(map(str, range(side)) for side in shape))
    return tuple(f"{name}[{','.join(index)}]" for index in indices)


def stem(name: str) -> str:
    """Return what stands before the indices in `name`, or "" if it has none."""
    return name.rpartition("[")[0]


class SpaceLayout:
    """The positions, the blocks and the circles of the coordinates with these `names`."""

    def __init__(self, names: tuple[str, ...], periods: tuple[float, ...]) -> None:
        self.names, self.periods = names, periods

    @functools.cached_property
    def hash(self) -> int:
        """The hash of the names and the periods."""
        return hash((self.names, self.periods))

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        """The position of each coordinate."""
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @functools.cached_property
    def period_array(self) -> Array:
        """The periods, as an array that cannot be changed."""
        periods = np.array(self.periods)
        periods.flags.writeable = False
        return periods

    @functools.cached_property
    def circles(self) -> Indices:
        """The positions of the angles."""
        return np.flatnonzero(self.period_array)

    @functools.cached_property
    def circle_list(self) -> list[int]:
        """The same, for a loop in Python."""
        return list(self.circles.tolist())

    @functools.cached_property
    def parts(self) -> dict[str, BlockPlace]:
        """Each block and each lone coordinate, in order."""
        stems = list(map(stem, self.names))
        totals = collections.Counter(stems)
        parts: dict[str, BlockPlace] = {}
        start = 0
        for name, run in itertools.groupby(stems):
            stop = start + len(list(run))
            is_whole = stop - start == totals[name] and name not in self.positions
            if name and is_whole and (shape := self._shape(start, stop)):
                parts[name] = BlockPlace(slice(start, stop), shape)
            else:
                for axis in range(start, stop):
                    parts[self.names[axis]] = BlockPlace(slice(axis, axis + 1), ())
            start = stop
        return parts

    @functools.cached_property
    def blocks(self) -> dict[str, BlockPlace]:
        """The parts that are blocks."""
        return {name: place for name, place in self.parts.items() if place.shape}

    def _shape(self, start: int, stop: int) -> tuple[int, ...]:
        """Return the shape of the block that these coordinates make, or () if they make none."""
        last = _INDEXED.fullmatch(self.names[stop - 1])
        if last is None or len(set(self.periods[start:stop])) > 1:
            return ()
        shape = tuple(int(index) + 1 for index in last[2].split(","))
        if math.prod(shape) != stop - start:
            return ()
        return shape if self.names[start:stop] == block_names(last[1], shape) else ()


class Labelled(NamedTuple):
    """The `values` of some `labels`: a list with an entry for each, or an array with a row."""

    labels: Sequence[Hashable]
    values: Any


def by_name(layout: SpaceLayout, x: Any, name: str = "x") -> ArrayLike:
    """Return `x` itself if it has no labels, and else with its coordinates last and in order."""
    given: ArrayLike = x
    if (kind := type(x)) is np.ndarray and x.dtype.names is None:
        return given
    if kind in _LISTS:
        if _NUMBERS.issuperset(map(type, x)) or not _has_labelled_rows(x):
            return given
        return cast("ArrayLike", [by_name(layout, row, name) for row in x])
    if kind in _NUMBERS or (found := labelled(x, layout.positions)) is None:
        return given
    if isinstance(found.values, np.ndarray) and tuple(found.labels) == layout.names:
        return np.moveaxis(found.values, 0, -1)
    return assembled(layout, found, name)


def labelled(x: Any, known: Container[str] = ()) -> Labelled | None:
    """Return the labels and the values of `x`, or None if it has only positions.

    The coordinates lie along the last axis, unless another has some of the `known` names. The
    types of pandas and xarray are told by their attributes, since those are slow to import.
    """
    if isinstance(x, Mapping):
        return Labelled([*x], [*x.values()])
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        return Labelled(x._fields, [*x])
    if isinstance(x, np.ndarray | np.void):
        fields = x.dtype.names
        return None if fields is None else Labelled(fields, [x[field] for field in fields])
    named = _named_axes(x, known)
    # Of a table's two axes the columns are preferred.
    named.sort(key=lambda pair: -pair[0])
    matching = [pair for pair in named if any(label in known for label in pair[1])]
    last = [pair for pair in named if pair[0] == np.ndim(x) - 1]
    for axis, labels in matching or last:
        return Labelled(labels, np.moveaxis(np.asarray(x), axis, 0))
    return None


def _named_axes(x: Any, known: Container[str] = ()) -> list[tuple[int, list[str]]]:
    """Return the axes of an array that have names, with those names."""
    if hasattr(x, "coords") and hasattr(x, "dims"):
        along = [each for each in x.coords.values() if each.ndim == 1]
        axes = [(x.dims.index(each.dims[0]), each.values) for each in along]
    elif hasattr(x, "axes") and hasattr(x, "index"):
        axes = [*enumerate(x.axes)]
    elif hasattr(x, "space") and hasattr(x, "__array__"):
        # A cloud always has names, even if nobody chose them.
        axes = [(1, x.space.names)] if all(each in known for each in x.space.names) else []
    else:
        return []
    return [(axis, _texts(labels)) for axis, labels in axes if _are_names(labels)]


def rows_by_name(layout: Callable[[], SpaceLayout], result: Any, method: str, axes: int = 1) -> Any:
    """Return the `result` of a model's `method`, with its first `axes` in the coordinates' order.

    The `layout` is asked for only if there are labels, since a model may build its space anew.
    """
    if (kind := type(result)) is np.ndarray and result.dtype.names is None:
        return result
    if kind in _LISTS:
        rows = result
    elif named := _named_axes(result):
        array = np.asarray(result)
        for axis, labels in named:
            if axis < axes:
                array = array.take(_order(layout(), labels, method), axis)
        return array
    elif (found := labelled(result)) is not None:
        order = _order(
            layout(), found.labels, method, has_positions=not isinstance(result, Mapping)
        )
        rows = [found.values[index] for index in order]
    else:
        return result
    return rows if axes == 1 else [rows_by_name(layout, row, method, axes - 1) for row in rows]


def _order(
    layout: SpaceLayout, labels: Sequence[Hashable], method: str, *, has_positions: bool = True
) -> list[int]:
    """Return where each coordinate lies among `labels`. That of x may also be called dx."""
    for prefix in "", "d":
        wanted = [prefix + name for name in layout.names]
        if len(labels) == len(wanted) and set(labels) == set(wanted):
            places = {label: index for index, label in enumerate(labels)}
            return [places[label] for label in wanted]
    # Other labels say nothing of the coordinates, unless one stands in another's place.
    owners = [layout.positions.get(str(label), index) for index, label in enumerate(labels)]
    if has_positions and owners == list(range(len(labels))):
        return owners
    raise ValueError(
        f"The result of `{method}` has the labels {[*labels]!r:.200}, but the coordinates are "
        f"{[*layout.names]!r:.200}. Name each coordinate once, or return a list in that order."
    )


def _are_names(labels: Any) -> bool:
    """Return whether the labels of an axis are more than numbers or dates."""
    kind = getattr(getattr(labels, "dtype", None), "kind", "O")
    return kind not in "iufbMm" and any(isinstance(each, str | bytes | tuple) for each in labels)


def _texts(labels: Any) -> list[str]:
    return [each.decode() if isinstance(each, bytes) else str(each) for each in labels]


def _has_labelled_rows(rows: Sequence[Any]) -> bool:
    kinds = set(map(type, rows))
    if kinds <= _NUMBERS:
        return False
    if kinds <= _LISTS:
        return _has_labelled_rows(rows[0])
    return any(labelled(row) is not None for row in rows)


def assembled(layout: SpaceLayout, given: Labelled, name: str) -> ArrayLike:
    """Return the states that have the `given` values. A block's coordinate may follow the block."""
    if len(set(given.labels)) < len(given.labels):
        twice = next(label for label in given.labels if given.labels.count(label) > 1)
        raise ValueError(f"{name} has the label {twice!r} twice. Keep one.")
    places = [_place(layout, label, name) for label in given.labels]
    parts = [
        _columns(np.asarray(values), place.shape, name, label)
        for label, values, place in zip(*given, places, strict=True)
    ]
    is_given = np.zeros(len(layout.names), dtype=bool)
    for place in places:
        is_given[place.slice] = True
    if not is_given.all():
        missing = layout.names[int(np.argmin(is_given))]
        raise ValueError(f"{name} has no value for {missing}. Name every block and coordinate.")
    if len(counts := {part.shape[:-1] for part in parts} - {()}) > 1:
        raise ValueError(
            f"{name} has values for different numbers of states: {sorted(counts)}. Give each name "
            "one value, or one for each state."
        )
    kind = np.result_type(*{part.dtype for part in parts})
    states = np.empty((*next(iter(counts), ()), len(layout.names)), dtype=kind)
    for place, part in zip(places, parts, strict=True):
        states[..., place.slice] = part
    return states


def _place(layout: SpaceLayout, label: Hashable, name: str) -> BlockPlace:
    dim = len(layout.names)
    if isinstance(label, str) and label in layout.blocks:
        return layout.blocks[label]
    position = layout.positions.get(label) if isinstance(label, str) else label
    if isinstance(position, int | np.integer) and -dim <= position < dim:
        return BlockPlace(slice(position % dim, position % dim + 1), ())
    problem = checks.unknown("coordinate", label, layout.parts)
    raise ValueError(f"{name} is read by its labels. {problem} A plain array is read by position.")


def _columns(values: np.ndarray, shape: tuple[int, ...], name: str, label: Hashable) -> np.ndarray:
    """Return the `values` of a block of some `shape`, or of one coordinate, along the last axis."""
    size = math.prod(shape)
    if not shape:
        return values[..., None]
    if values.shape[-len(shape) :] == shape:
        return values.reshape(*values.shape[: -len(shape)], size)
    if values.shape[-1:] == (size,) or values.shape in ((), (1,)):
        return np.atleast_1d(values)
    count = values.size if values.ndim == 1 else f"an array {values.shape} of"
    raise ValueError(f"{name} has {count} values for {label}, not 1 or {size}.")
