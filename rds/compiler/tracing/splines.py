"""SciPy's interpolators of one variable, as `Pieces`. Outside their data they do as SciPy does.

Where SciPy would raise an error they give NaN, which a run reports.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing.records import EVERYWHERE
from rds.compiler.tracing.tables import (
    Pieces,
    at_run_time,
    data_of,
    just_above,
    per_value,
    read,
    rows_at,
    span_of,
    straight_pieces,
)
from rds.compiler.tracing.values import Values
from rds.errors import TraceError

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


def _of_fitpack(f: Interpolator, x: Values, nu: int = 0, ext: int | str | None = None) -> Values:
    knots = f.get_knots()
    degree = len(f.get_coeffs()) - len(knots) + 1
    pieces = _from_derivatives(lambda points, order: f(points, order, 0), knots, degree, nu)
    return _extended(pieces, x, f.ext if ext is None else ext)


def _of_polynomials(f: Interpolator, x: Values, nu: int = 0, extrapolate: Values = None) -> Values:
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


def _of_steps(kind: str, knots: Array, values: Array, x: Values) -> Values:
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
