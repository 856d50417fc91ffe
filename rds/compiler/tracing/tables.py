"""Indexing by a computed number, and interpolation, for any kind of stand-in."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.compiler.tracing import dtypes
from rds.compiler.tracing.graph import Expr, as_number
from rds.compiler.tracing.operations import EVERYWHERE, Record, Span
from rds.compiler.tracing.values import MASK_REMEDY, Values, each_node, holds_traced, numbers_of
from rds.errors import TraceError

#: Up to so many points are a schedule, such as a ramp, whose last value is meant to hold.
_LONGEST_SCHEDULE = 16
#: This stands for ∞ among points, so that their differences are finite.
_FARTHEST = 1e300


def read(op: str, entries: ArrayLike, at: object, span: Span = EVERYWHERE) -> Values:
    """Return the operation `op` of a record with these `entries`, for each of `at`."""
    record = Record(entries, span)
    return each_node(at, lambda node: Expr(op, (as_number(node),), record))


def data_of(name: str, value: object) -> Array:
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


def indexed(table: Array, key: object) -> Values:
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


def searchsorted(a: object, v: object, side: str = "left") -> Values:
    """Return ``np.searchsorted`` of fixed numbers `a`."""
    entries = data_of("np.searchsorted", a)
    return read("search", entries if side == "right" else just_above(entries), v)


def digitize(x: object, bins: object, right: bool = False) -> Values:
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

    def __call__(self, x: object, span: Span = EVERYWHERE) -> Values:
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


def at_run_time(number: float, like: object) -> Values:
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


# SciPy's interpolators of one variable, as `Pieces`. Outside their data they do as SciPy does.
#
# Where SciPy would raise an error they give NaN, which a run reports.

#: An object of ``scipy.interpolate``, which has no annotations.
Interpolator: TypeAlias = Any

#: The end of a step may lie beyond a record's last time by rounding, of this share of its times.
_ROUNDING = 1e-14
_KINDS = "PPoly", "BPoly", "BSpline", "UnivariateSpline", "interp1d"


def is_interpolator(value: object) -> bool:
    """Return whether `interpolate` takes `value`. This does not import SciPy."""
    module = sys.modules.get("scipy.interpolate")
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in _KINDS))


def interpolate(f: Interpolator, x: Values, *args: Values, **options: Values) -> Values:
    """Return ``f(x, *args, **options)``."""
    module = sys.modules["scipy.interpolate"]
    if np.ndim(x) and getattr(f, "axis", 0):
        raise TraceError("Call an interpolator that has an `axis` with one point at a time.")
    if isinstance(f, module.interp1d):
        return _of_interp1d(f, x, *args, **options)
    if isinstance(f, module.UnivariateSpline):
        return _of_fitpack(f, x, *args, **options)
    return _of_polynomials(f, x, *args, **options)


def _of_fitpack(f: Interpolator, x: object, nu: int = 0, ext: int | str | None = None) -> Values:
    knots = f.get_knots()
    degree = len(f.get_coeffs()) - len(knots) + 1
    pieces = _from_derivatives(lambda points, order: f(points, order, 0), knots, degree, nu)
    return _extended(pieces, x, f.ext if ext is None else ext)


def _of_polynomials(f: Interpolator, x: object, nu: int = 0, extrapolate: object = None) -> Values:
    pieces = _pieces_of(f, nu)
    knots, extrapolate = pieces.knots, f.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        first, span = at_run_time(knots[0], x), at_run_time(knots[-1] - knots[0], x)
        return pieces(first + (x - first) % span)
    if extrapolate:
        return pieces(x, span_of(knots))
    return _filled(pieces(x), x, knots, math.nan, math.nan)


def splev(x: Values, tck: Values, der: int = 0, ext: int = 0) -> Values:
    """Return ``scipy.interpolate.splev``."""
    module = sys.modules["scipy.interpolate"]
    if isinstance(tck, module.BSpline):
        if ext:
            raise ValueError("splev takes no `ext` with a BSpline.")
        return interpolate(tck, x, der, extrapolate=True)
    t, c, k = tck
    if np.ndim(c[0]):
        return [splev(x, (t, each, k), der, ext) for each in c]
    t, c = (data_of("splev", part) for part in (t, c))
    knots = np.unique(t[k : len(t) - k])
    pieces = _from_derivatives(lambda at, order: module.splev(at, (t, c, k), order), knots, k, der)
    return _extended(pieces, x, ext)


def _pieces_of(f: Interpolator, nu: int) -> Pieces:
    """Return the derivative `nu` of a BSpline, a PPoly or a BPoly."""
    if isinstance(f, sys.modules["scipy.interpolate"].BSpline):
        knots, degree = np.unique(f.t[f.k : len(f.t) - f.k]), f.k
    else:
        knots, degree = f.x, len(f.c) - 1
    if knots[0] > knots[-1]:
        raise TraceError("The points of a spline must rise to be compiled. Reverse its data.")

    def derivative(points: Array, order: int) -> Values:
        return np.moveaxis(f(points, order, extrapolate=True), f.axis, 0)

    return _from_derivatives(derivative, knots, degree, nu)


def _from_derivatives(
    derivative: Callable[[Array, int], Array], knots: Array, degree: int, nu: int
) -> Pieces:
    """Return the derivative `nu` of a piecewise polynomial, from Taylor's series at its knots.

    What lies beyond either end has a series of its own, since the piece there may have no width.
    """
    origins = np.r_[np.nextafter(knots[0], -np.inf), knots]
    orders = range(max(degree, nu), nu - 1, -1)
    terms = [derivative(origins, order) / math.factorial(order - nu) for order in orders]
    return Pieces(knots, origins, np.stack(terms))


def _extended(pieces: Pieces, x: Values, ext: int | str) -> Values:
    """Return the value at `x`, with one of FITPACK's ways to go beyond the knots."""
    if ext in (0, "extrapolate"):
        return pieces(x, span_of(pieces.knots))
    if ext in (3, "const"):
        ends = (at_run_time(end, x) for end in pieces.knots[[0, -1]])
        return pieces(np.clip(x, *ends))
    beyond = 0.0 if ext in (1, "zeros") else math.nan
    return _filled(pieces(x), x, pieces.knots, beyond, beyond)


def _filled(inside: Values, x: Values, knots: Array, below: Values, above: Values) -> Values:
    ends = np.abs(knots[[0, -1]])
    room = _ROUNDING * ends[np.isfinite(ends)].max(initial=0)
    axes = np.ndim(inside) - np.ndim(x)
    is_below = per_value(x < at_run_time(knots[0] - room, x), axes)
    is_above = per_value(x > at_run_time(knots[-1] + room, x), axes)
    return np.where(is_below, below, np.where(is_above, above, inside))


def _of_interp1d(f: Interpolator, x: Values) -> Values:
    knots, values = np.asarray(f.x, dtype=float), np.moveaxis(np.asarray(f.y, float), f.axis, 0)
    # It has no public way to tell its kind.
    kind = vars(f)["_kind"]
    spline = vars(f)["_spline"] if kind == "spline" else None
    is_extrapolated = isinstance(f.fill_value, str)
    if kind == "linear":
        reach = EVERYWHERE if is_extrapolated else knots[[0, -1]]

        def exact(points: Array) -> Values:
            return np.moveaxis(f(points.clip(*reach)), f.axis, 0)

        inside = straight_pieces(knots, values, exact, extends=is_extrapolated)(x)
    elif spline is not None:
        inside = _pieces_of(spline, 0)(x)
        inside = inside.reshape(np.shape(x) + values.shape[1:])[()]
    else:
        inside = _of_steps(kind, knots, values, x)
    if is_extrapolated and kind not in ("previous", "next"):
        return inside
    if is_extrapolated:
        ends = (math.nan, values[-1]) if kind == "previous" else (values[0], math.nan)
    elif f.bounds_error:
        ends = math.nan, math.nan
    else:
        ends = f.fill_value if isinstance(f.fill_value, tuple) else (f.fill_value, f.fill_value)
    return _filled(inside, x, knots, *ends)


def _of_steps(kind: str, knots: Array, values: Array, x: object) -> Values:
    """Return the value at the previous, the next or the nearest knot."""
    middles = knots[:-1] / 2 + knots[1:] / 2
    # The first point at which each value holds.
    changes = {
        "previous": knots[1:],
        "next": just_above(knots[:-1]),
        "nearest": just_above(middles),
        "nearest-up": middles,
    }[kind]
    return rows_at(values, np.maximum(read("search", np.r_[knots[0], changes], x) - 1, 0))
