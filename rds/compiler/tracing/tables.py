"""Indexing by a computed number, and interpolation, for any kind of stand-in."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.compiler.tracing import dtypes
from rds.compiler.tracing.graph import Expr, as_number
from rds.compiler.tracing.records import EVERYWHERE, Record, Span
from rds.compiler.tracing.values import MASK_REMEDY, Values, each_node, holds_traced, numbers_of
from rds.errors import TraceError

#: Up to so many points are a schedule, such as a ramp, whose last value is meant to hold.
_LONGEST_SCHEDULE = 16
#: This stands for ∞ among points, so that their differences are finite.
_FARTHEST = 1e300


def read(op: str, entries: ArrayLike, at: Values, span: Span = EVERYWHERE) -> Values:
    """Return the operation `op` of a record with these `entries`, for each of `at`."""
    record = Record(entries, span)
    return each_node(at, lambda node: Expr(op, (as_number(node),), record))


def data_of(name: str, value: Values) -> Array:
    """Return the numbers of a record, which `name` is given."""
    if (numbers := numbers_of(value)) is None:
        raise TraceError(
            f"The data of {name} must not depend on the state or the time; only the point at "
            "which they are read may. Write the formula with np.where."
        )
    if not np.size(numbers):
        raise ValueError(f"{name} is given no data.")
    return np.asarray(numbers, dtype=np.float64)


def rows_at(table: Array, index: Values) -> Values:
    """Return ``table[index]`` for a traced `index`."""
    if table.ndim == 1:
        return read("lookup", table, index)
    places = np.arange(table[0].size).reshape(table.shape[1:])
    return read("lookup", table, np.add.outer(index * float(table[0].size), places))


def indexed(table: Array, key: Values) -> Values:
    """Return ``table[key]``, where some parts of `key` are traced whole numbers."""
    parts = key if isinstance(key, tuple) else (key,)
    if dtypes.BOOL in dtypes.dtypes_in(parts):
        raise TraceError(MASK_REMEDY)
    if not all(holds_traced(part) or isinstance(part, int | np.integer | slice) for part in parts):
        raise TraceError("Beside a computed index, use only integers and slices. Index twice.")
    table = table[tuple(slice(None) if holds_traced(part) else part for part in parts)]
    kept = [part for part in parts if not isinstance(part, int | np.integer)]
    axes = [axis for axis, part in enumerate(kept) if holds_traced(part)]
    table = np.moveaxis(table, axes, range(len(axes)))
    index, *others = (kept[axis] for axis in axes)
    for other, size in zip(others, table.shape[1:], strict=False):
        # This wraps a negative index, and gives NaN for one that is out of range.
        index = index * float(size) + read("lookup", np.arange(size), other)
    return dtypes.typed_like(rows_at(table.reshape(-1, *table.shape[len(axes) :]), index), table)


def just_above(numbers: Array) -> Array:
    """Return the next floats that a kernel can tell from these. It takes subnormal ones for 0."""
    return np.where(numbers == 0, np.finfo(float).tiny, np.nextafter(numbers, np.inf))


def searchsorted(a: Values, v: Values, side: str = "left") -> Values:
    """Return ``np.searchsorted`` of fixed numbers `a`."""
    entries = data_of("np.searchsorted", a)
    return read("search", entries if side == "right" else just_above(entries), v)


def digitize(x: Values, bins: Values, right: bool = False) -> Values:
    """Return ``np.digitize``, whose `bins` may rise or fall."""
    edges, side = data_of("np.digitize", bins), "left" if right else "right"
    if edges[0] > edges[-1]:
        return len(edges) - searchsorted(edges[::-1], x, side)
    return searchsorted(edges, x, side)


class Pieces(NamedTuple):
    """Polynomials before, between and after `knots`, each in the distance from its origin.

    A piece starts at its knot. `coefficients` has shape (powers, pieces, *values), with the highest
    power first.
    """

    knots: Array
    origins: Array
    coefficients: Array

    def __call__(self, x: Values, span: Span = EVERYWHERE) -> Values:
        """Return the value at `x`, also beyond the `span`."""
        piece = read("search", self.knots, x, span)
        offset = per_value(x - read("lookup", self.origins, piece), self.coefficients.ndim - 2)
        terms = (rows_at(coefficients, piece) for coefficients in self.coefficients)
        return functools.reduce(lambda total, term: total * offset + term, terms)


def span_of(knots: Array) -> Span:
    """Return how far data at these `knots` reach: one spacing beyond either end."""
    if len(knots) <= _LONGEST_SCHEDULE:
        return EVERYWHERE
    # The half keeps a run that ends just one spacing further clear of rounding.
    before, after = 1.5 * (knots[1] - knots[0]), 1.5 * (knots[-1] - knots[-2])
    return float(knots[0] - before), float(knots[-1] + after)


def per_value(x: Values, axes: int) -> Values:
    """Return `x` with so many more axes, so that it broadcasts over values that are arrays."""
    return np.reshape(x, np.shape(x) + (1,) * axes) if axes else x


def straight_pieces(
    knots: Array, values: Array, exact: Callable[[Array], Array], *, extends: bool = False
) -> Pieces:
    """Return the lines that join `values`, which have a row for each knot.

    Beyond the ends they are flat, unless the interpolator `extends` them. Beside a repeated knot or
    a number that is not finite there is no line, and the `exact` interpolator says what holds.
    """
    with np.errstate(all="ignore"):
        widths = per_value(np.diff(knots), values.ndim - 1)
        slopes = np.where(np.isinf(widths), np.nan, np.diff(values, axis=0) / widths)
    flat = np.zeros((1, *values.shape[1:]))
    before, after = (slopes[:1], slopes[-1:]) if extends else (flat, flat)
    slopes, levels = np.concatenate([before, slopes, after]), np.concatenate([values[:1], values])
    knots = knots.clip(-_FARTHEST, _FARTHEST)
    origins, is_line = np.r_[knots[0], knots], np.isfinite(slopes)
    if is_line.all():
        return Pieces(knots, origins, np.stack([slopes, levels]))
    with np.errstate(all="ignore"):
        levels = np.where(is_line, levels, exact(np.r_[-just_above(-knots[:1]), just_above(knots)]))
        on_knots = exact(np.where(abs(knots) < _FARTHEST, knots, knots * np.inf))
    slopes = np.where(is_line, slopes, 0)
    # Each distinct knot gets a piece of its own, which holds at that one point.
    distinct = np.flatnonzero(np.r_[knots[:-1] < knots[1:], True])
    twice = np.r_[0, np.repeat(distinct + 1, 2)]
    levels = levels[twice]
    levels[1::2] = on_knots[distinct]
    starts = np.column_stack([knots[distinct], just_above(knots[distinct])]).ravel()
    return Pieces(starts, origins[twice], np.stack([slopes[twice], levels]))


def interp(
    x: Values,
    xp: Values,
    fp: Values,
    left: Values = None,
    right: Values = None,
    period: Values = None,
) -> Values:
    """Return ``np.interp``."""
    knots, values = data_of("np.interp", xp), data_of("np.interp", fp)
    if not holds_traced(x):
        x = each_node(x, lambda node: node)
    if period is not None:
        period = abs(data_of("np.interp", period).item())
        order = np.argsort(knots % period)
        x, knots, values = x % period, (knots % period)[order], values[order]
        knots = np.concatenate([knots[-1:] - period, knots, knots[:1] + period])
        values, left, right = np.concatenate([values[-1:], values, values[:1]]), None, None
    if knots.shape != values.shape or knots.ndim != 1 or not (knots[:-1] <= knots[1:]).all():
        raise ValueError("np.interp needs rising points xp, and one value in fp for each.")
    first, last = knots[0], knots[-1]
    pieces = straight_pieces(knots, values, lambda points: np.interp(points, knots, values))
    low, high = span_of(knots)
    span = low if left is None else -np.inf, high if right is None else np.inf
    # The flat ends reach to infinity, where their slope of 0 would give NaN.
    inside = pieces(np.clip(x, -_FARTHEST, _FARTHEST), span)
    for beyond, side, end in ((left, np.less, first), (right, np.greater, last)):
        if beyond is not None:
            inside = np.where(side(x, at_run_time(end, x)), beyond, inside)
    return inside


def at_run_time(number: float, like: Values) -> Values:
    """Return a `number` of a record, so that another value compiles nothing."""
    parameter = Expr("parameter", value=("", float(number)))
    return each_node(like, lambda node: parameter)


def piecewise(x: Values, condlist: Values, funclist: Values, *args: Values, **kw: Values) -> Values:
    """Return ``np.piecewise``: where several conditions hold, the last one counts."""
    is_one = not isinstance(condlist, list | tuple) and np.ndim(condlist) == np.ndim(x)
    conditions = [condlist] if is_one else [*condlist]
    pieces = [each(x, *args, **kw) if callable(each) else each for each in funclist]
    if len(pieces) - len(conditions) not in (0, 1):
        raise ValueError("np.piecewise needs a function for each condition, and at most one more.")
    result = pieces[-1] if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces, strict=False):
        result = np.where(condition, piece, result)
    return result


FUNCTIONS: dict[object, Callable[..., Values]] = {
    np.interp: interp,
    np.searchsorted: searchsorted,
    np.piecewise: piecewise,
    np.digitize: digitize,
}
