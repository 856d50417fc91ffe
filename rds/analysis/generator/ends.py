"""Find where each axis ends: at a wall, or where there is no noise and no drift onward."""

import functools

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import End, Kind
from rds.analysis.generator.layout import MOST_ROOTS
from rds.analysis.generator.roots import along, distinct, roots, scan
from rds.errors import NoGridError
from rds.theory.coefficients import Coefficients

#: The coefficients at a place are compared with those at this share of the way to the starts.
_BESIDE = 1e-6
#: One vanishes at a place if it is below this share of its value beside that.
_VANISHES = 1e-3
#: Only the nearest so many zeros of each coefficient are tried.
_MOST_ZEROS = 8


def ends_of(
    coefficients: Coefficients, axis: int, starts: Array, samples: Array, *, has_one_law: bool
) -> tuple[End, End]:
    """Return the ends about the `starts`. The `samples` show the values of any other coordinate.

    If it `has_one_law`, the process may not start on an invariant set, or on both sides of one.
    """
    space, (least, most) = coefficients.space, np.sort(starts[:, axis])[[0, -1]]
    period, (low, high, boundaries) = space.periods[axis], space.ends[axis]
    low, high = (-period / 2, period / 2) if period else (low, high)
    zeros = _zeros(coefficients, axis, starts.mean(axis=0), low, high)
    places = distinct(np.r_[zeros, [each for each in (low, 0, high) if np.isfinite(each)]])
    places = places[(low <= places) & (places <= high)]
    found = []
    for side, wall in enumerate((low, high)):
        inward, nearest = 1 - 2 * side, (least, most)[side]
        beyond = places[inward * (nearest - places) >= 0][::-inward]
        kinds = _kinds(coefficients, axis, samples, beyond, inward, abs(nearest - beyond))
        ends = [End(float(p), k) for p, k in zip(beyond, kinds, strict=True) if k is not None]
        is_sticky = boundaries[side] == "absorb"
        if np.isfinite(wall) and not period and (not ends or ends[0].place == wall):
            at = np.array([wall])
            (kind,) = _kinds(
                coefficients, axis, samples, at, inward, abs(nearest - at), absorbs=is_sticky
            )
            ends = [End(wall, kind or Kind.CLOSED)]
        found.append(ends[0] if ends else End(wall, Kind.SEAM if period else Kind.OPEN))
    between = places[(least <= places) & (places <= most)]
    if has_one_law or least == most:
        inside = _kinds(coefficients, axis, samples, between, 1, np.zeros(len(between)))
        if fixed := [
            p for p, k in zip(between, inside, strict=True) if k in (Kind.OPEN, Kind.STICKY)
        ]:
            raise NoGridError(
                f"paths that start at {space.names[axis]} = {fixed[0]:.6g} stay there, so its "
                f"mass lies on a {'point' if space.dim == 1 else 'curve'}"
            )
    if sum(end.kind is Kind.SEAM for end in found) == 1:
        raise NoGridError(f"the angle {space.names[axis]} is confined to an arc about its seam")
    return found[0], found[1]


def _zeros(coefficients: Coefficients, axis: int, state: Array, low: float, high: float) -> Array:
    """Return the places near a `state` at which an `axis` may have no noise and no way on."""
    places = scan([state[axis]], low, high)
    g = coefficients.at(along(state, axis, places))[1][:, :, axis]
    if (g[0] > 0).all(axis=0).any() or (g[0] < 0).all(axis=0).any():
        return np.zeros(0)

    def drift(regime: int, x: Array) -> Array:
        return coefficients.at(x)[0][regime, ..., axis]

    def noise(column: int, x: Array) -> Array:
        return coefficients.at(x)[1][0, ..., axis, column]

    gaps = [functools.partial(drift, regime) for regime in range(len(g))]
    gaps += [functools.partial(noise, column) for column in range(g.shape[2])]
    each = (roots(gap, state, axis, places, MOST_ROOTS[1]) for gap in gaps)
    return np.concatenate([own[np.argsort(abs(own - state[axis]))[:_MOST_ZEROS]] for own in each])


def _kinds(
    coefficients: Coefficients,
    axis: int,
    samples: Array,
    places: Array,
    inward: int,
    distances: Array,
    *,
    absorbs: bool | None = None,
) -> list[Kind | None]:
    """Return what kind of end each of some `places` is, if any. A wall says if it `absorbs`."""
    steps = np.maximum(_BESIDE * distances, np.maximum(1e-3 * _BESIDE * abs(places), 1e-30))
    f, g = coefficients.at(
        np.array([along(samples, axis, places + inward * k * steps) for k in range(3)])
    )
    # Each has the regimes and the samples along its first axis, and the places along its second.
    drifts, variances = (
        np.nan_to_num(np.moveaxis(each, 1, 0).reshape(3, len(f) * len(samples), len(places)))
        for each in (inward * f[..., axis], np.sum(g[..., axis, :] ** 2, axis=-1))
    )
    is_quiet = variances[0] <= _VANISHES * variances[1]
    is_still = abs(drifts[0]) <= _VANISHES * abs(drifts[1])
    # Noise like a root reaches its zero, unless the drift keeps it away. This is Feller's test.
    is_root = (variances[1] > 0) & (variances[2] < 3 * variances[1])
    is_reached = ~is_quiet | (is_root & (drifts[0] < variances[1] / steps / 2))
    is_outward = ~is_still & (drifts[0] < 0)
    has_noise = (variances[1] > 0).any(axis=0) | (coefficients.space.dim == 1)
    found: list[Kind | None] = []
    for place in range(len(places)):
        quiet, still, reached, outward = (
            a[:, place] for a in (is_quiet, is_still, is_reached, is_outward)
        )
        if (quiet & still).all():
            found.append(Kind.STICKY if reached.any() else Kind.OPEN)
        elif absorbs is not None:
            sticks = (reached | outward) if absorbs else quiet & outward
            found.append(Kind.STICKY if sticks.any() else Kind.CLOSED)
        else:
            found.append(Kind.CLOSED if (quiet & ~outward).all() and has_noise[place] else None)
    return found
