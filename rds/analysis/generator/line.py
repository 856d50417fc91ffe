"""The first cells for a diffusion on a line, from a rough quadrature of its potential.

That is Φ = ∫ 2b/a. It shows every well on every scale, with no simulation.
"""

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import FREE, Domain, Kind
from rds.analysis.generator.layout import MOST_ROOTS, breaks
from rds.analysis.generator.processes import Process
from rds.analysis.generator.roots import distinct, roots, scan
from rds.errors import NoGridError

#: The box holds the places where the logarithm of the mass is within so much of its largest, and
#: any well within the second.
_TAIL, _WELL = 26, 60
#: A cell spans so much of Φ, and of the logarithm of a distance. The box has at least so many.
_RISE, _RATIO, _FEWEST = 5, 1.2, 4
#: Beyond so much below its top, Φ is followed ever more loosely.
_DEEP = 50
#: There are at most so many first cells, and so many wells and centres get a scan of their own.
_MOST_CELLS, _MOST_WELLS, _MOST_CENTRES = 400, 6, 12
#: A side that is not confining starts at so many times the distance to the other.
_REACH = 3
#: Any other has a margin of this share of the box, or of the way to an end if that is less.
_MARGIN, _APPROACH = 0.05, 0.75
#: A side is not confining if the logarithm of the mass falls by less than this in all.
_UNCONFINED = 3
#: Φ changes by at most this between two places, though the noise may vanish.
_STEEPEST = 1e12
#: The scan goes so near to an end at 0 that is never reached.
_TOWARDS_ZERO = np.logspace(-100, -20, 321)


def first_edges(process: Process, domain: Domain, *, is_stationary: bool) -> tuple[Array, Array]:
    """Return the edges of the cells, and the likeliest state."""
    low, high = limits = _limits(domain)
    centres = [float(domain.starts.mean()), *(each for each in limits if np.isfinite(each))]
    centres += [*domain.centres[0][:_MOST_CENTRES], *_after_resets(domain, limits)]
    places = _scanned(process, domain, centres, low, high)
    zeros = roots(
        lambda x: process.at(x).drift[0, ..., 0], domain.starts[0], 0, places, MOST_ROOTS[1]
    )
    nearest = zeros[np.argsort(abs(zeros - centres[0]))[:_MOST_WELLS]]
    places = _scanned(process, domain, [*centres, *nearest], low, high)
    middles, widths = (places[1:] + places[:-1]) / 2, np.diff(places)
    drift, covariance, _ = process.at(middles[:, None])
    variances = covariance[0, :, 0, 0]
    rises = np.nan_to_num(2 * drift[0, :, 0] / variances * widths).clip(-_STEEPEST, _STEEPEST)
    # Summed outwards from the start, the huge rises far away cannot round off those near it.
    start = min(int(np.searchsorted(middles, centres[0])), len(middles) - 1)
    potential = (
        np.r_[-np.cumsum(rises[:start][::-1])[::-1], np.cumsum(rises[start:]) - rises[start:]]
        + rises / 2
    )
    densities = potential - np.log(variances.clip(1e-300))
    box, mode = _box(domain, limits, places, densities, start, is_stationary=is_stationary)
    inside = np.flatnonzero((box[0] <= places[:-1]) & (places[1:] <= box[1]))
    places, depths = places[inside[0] : inside[-1] + 2], potential[inside].max() - potential[inside]
    lengths = np.minimum(abs(rises[inside]) / np.maximum(depths / _DEEP, 1) ** 2, _RISE) / _RISE
    lengths += _FEWEST * np.diff(places) / np.ptp(places)
    core = np.ptp(
        places[np.r_[True, densities[inside] > densities[inside].max() - 1]][1:]
    ) or np.ptp(places)
    if np.isinf(limits).any():
        lengths += np.diff(np.arcsinh((places - mode) / core)) / _RATIO / 2
    for place, kind in domain.ends[0]:
        if kind is Kind.OPEN and np.isfinite(place):
            lengths += abs(np.diff(np.log(abs(places - place)))) / _RATIO
    along = np.r_[0, np.cumsum(lengths)]
    count = min(int(np.ceil(along[-1])), _MOST_CELLS)
    edges = np.interp(np.linspace(0, along[-1], count + 1), along, places)
    return np.unique([*box, *edges[1:-1]]), np.array([mode])


def _limits(domain: Domain) -> Array:
    """Return the ends of the interval about the starts in which the process is free."""
    (low, _), (high, _) = domain.ends[0]
    if not (domain.targets or domain.guards) or domain.is_periodic(0):
        return np.array([low, high])
    places = distinct(np.r_[breaks(domain, 0, low, high), np.clip([low, high], -1e30, 1e30)])
    is_free = domain.fates(((places[1:] + places[:-1]) / 2)[:, None]) == FREE
    starts = np.sort(domain.starts[domain.fates(domain.starts) == FREE, 0])
    below, above = places[1:][~is_free], places[:-1][~is_free]
    return np.array(
        [max(below[below <= starts[0]], default=low), min(above[above >= starts[-1]], default=high)]
    )


def _after_resets(domain: Domain, limits: Array) -> list[float]:
    """Return the places to which a guard may send a path from one of the `limits`."""
    states = limits[np.isfinite(limits), None]
    images = [guard.reset(states).ravel() for guard in domain.guards if guard.reset]
    return [place for each in images for place in each.tolist() if limits[0] < place < limits[1]]


def _scanned(
    process: Process, domain: Domain, centres: list[float], low: float, high: float
) -> Array:
    """Return places on all scales, as far out as the coefficients are finite."""
    places = scan(centres, low, high)
    for inward, (place, kind) in zip((1, -1), domain.ends[0], strict=True):
        if kind is Kind.OPEN and np.isfinite(place):
            places = np.append(places, inward * _TOWARDS_ZERO * (place == 0) + place)
            places = places[abs(places - place) > 1e-9 * abs(place)]
    places = distinct(places[(low <= places) & (places <= high)])
    drift, covariance, _ = process.at((places[1:, None] + places[:-1, None]) / 2)
    bad = np.flatnonzero(~np.isfinite(drift[0, :, 0] + covariance[0, :, 0, 0]))
    start = np.searchsorted(places, centres[0])
    places = places[
        max(bad[bad < start], default=-1) + 1 : min(bad[bad >= start], default=len(places)) + 1
    ]
    if len(places) < _FEWEST:
        raise NoGridError("its equations are not finite at the start")
    return places


def _box(
    domain: Domain,
    limits: Array,
    places: Array,
    densities: Array,
    start: int,
    *,
    is_stationary: bool,
) -> tuple[Array, float]:
    """Return the first box and the likeliest place, given the logarithms of the `densities`."""
    middles, masses = (places[1:] + places[:-1]) / 2, densities + np.log(np.diff(places))
    is_end = limits == [end.place for end in domain.ends[0]]
    is_open = is_end & [end.kind is Kind.OPEN for end in domain.ends[0]]
    is_stop = ~is_end | (~is_open & (domain.fates(np.where(is_open, 0, limits)[:, None]) != FREE))
    largest = np.array([masses[: start + 1].max(), masses[start:].max()])
    if (escapes := is_open & (masses[[0, -1]] > largest - _UNCONFINED)).any() and is_stationary:
        raise NoGridError(
            f"there is no stationary density, or its tail at {limits[escapes][0]:g} is too heavy"
        )
    kept = slice(start if escapes[0] else 0, start + 1 if escapes[1] else None)
    middles, masses, densities = middles[kept], masses[kept] - masses[kept].max(), densities[kept]
    mode = np.where(masses > -_UNCONFINED, densities, -np.inf).argmax()
    peaks = 1 + np.flatnonzero((np.diff(densities)[:-1] > 0) & (np.diff(densities)[1:] < 0))
    wells = middles[peaks[densities[peaks] > densities[mode] - _WELL]]
    held = np.r_[middles[mode], wells, limits[is_stop]]
    # Paths must be lost less often than they cross the highest barrier.
    on_the_way = densities[(held.min() <= middles) & (middles <= held.max())]
    barrier = min(densities[mode] - on_the_way.min(), _WELL)
    held = np.r_[held, middles[masses > -_TAIL - barrier], domain.starts[:, 0]]
    held = np.r_[held, _after_resets(domain, limits)]
    box = np.array([held.min(), held.max()]).clip(*limits)
    room, margins = abs(limits - box), np.where(escapes, _REACH, _MARGIN) * np.ptp(box)
    is_near = ~is_open & (room < 2 * margins) | domain.is_periodic(0)
    box = np.where(is_near, limits, box + [-1, 1] * np.minimum(margins, _APPROACH * room))
    return box, float(middles[mode])
