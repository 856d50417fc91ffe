"""Find what is too narrow for the points of a cell to meet: a steep layer, or a thin target.

Either lies where some part of its formula is 0, as x − c is in tanh((x − c)/w). So the functions
are looked at on every scale about each such *centre*.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from rds._support.checks import Array
from rds.analysis.generator.domain import FREE, Domain, End, Kind
from rds.analysis.generator.layout import MOST_ROOTS
from rds.analysis.generator.roots import along, distinct, roots, scan
from rds.errors import NoGridError
from rds.theory.coefficients import Coefficients, Level, Profile
from rds.theory.space import Space

#: Only the nearest so many centres are heeded, and a layer within so many widths of the box.
_MOST_CENTRES, _NEARBY = 32, 3
#: The scales that are looked at, as shares of the box. From this one on, cells may miss a layer.
_SCALES, _NARROW = 3.0 ** -np.arange(3, 26), 2
#: A function is smooth on a scale if its eighth difference there is below this share of its size.
_SMOOTH, _ORDER = 1e-8, 8
#: Rounding hides what is narrower than this share of its distance from 0.
_FINEST = 1e-9
#: A target is thin if it is narrower than this share of the box, which cells look beyond.
_THIN = 1e-6
#: A diffusion jumps if it changes by this share of its size.
_JUMP = 1e-3


def zeros_of(levels: Sequence[Level], state: Array, axis: int, ends: Sequence[End]) -> Array:
    """Return the nearest places at which some `levels` cross an `axis` through a `state`."""
    places = scan([state[axis]], ends[0].place, ends[1].place)
    each = [
        roots(own.gap, state, axis, places, MOST_ROOTS[1]) for own in levels if axis in own.axes
    ]
    found = distinct(np.concatenate([np.zeros(0), *each]))
    return found[np.argsort(abs(found - state[axis]))[:_MOST_CENTRES]]


def straight(levels: Sequence[Level]) -> list[Level]:
    """Return those of some `levels` that depend on one axis."""
    return [level for level in levels if len(level.axes) == 1]


def layers(domain: Domain, profiles: Sequence[Profile], state: Array, widths: Array) -> list[Level]:
    """Return levels that close in on each narrow layer of some `profiles`, seen from a `state`."""
    found = []
    for profile, (axis, ends) in itertools.product(profiles, enumerate(domain.ends)):
        if not len(centres := zeros_of(profile.centres, state, axis, ends)):
            continue
        # A kink is rough on every scale, and cells end at it already.
        kinks = np.r_[zeros_of(domain.levels, state, axis, ends), [end.place for end in ends]]
        scales, lines = _SCALES * widths[axis], straight(profile.centres)
        is_all_straight = len(lines) == len(profile.centres)
        parallel = centres if is_all_straight else zeros_of(lines, state, axis, ends)
        for centre in centres[abs(centres - state[axis]) < _NEARBY * widths[axis]]:
            room = abs(kinks - centre).min()
            if not len(rough := _rough_scales(profile, state, axis, centre, scales, room)):
                continue
            if np.isclose(parallel, centre, _FINEST, 0).any():
                offsets = scales[scales > rough.min() / 4]
                found += [_level(axis, place) for place in centre + np.r_[-offsets, 0, offsets]]
            elif rough.min() < scales[_NARROW + 1]:
                raise NoGridError("it changes along a curve, in too thin a layer for a grid")
    return found


def _rough_scales(
    profile: Profile, state: Array, axis: int, centre: float, scales: Array, room: float
) -> Array:
    """Return the narrow ones of some `scales` on which a `profile` is rough about a `centre`."""
    kept = (scales > _FINEST * abs(centre)) & (scales < room / 2)
    # The points are a little off the centre, where an odd function would look smooth.
    places = centre + np.outer(scales, np.linspace(-0.93, 1.07, _ORDER + 1))
    values = profile.values(along(state, axis, places.ravel())).reshape(*places.shape, -1)
    sizes = np.nan_to_num(abs(values), posinf=0).max(axis=(0, 1))
    is_rough = (abs(np.diff(values, _ORDER, axis=1))[:, 0] > _SMOOTH * sizes).any(axis=1)
    return np.asarray(scales[_NARROW:][(is_rough & kept)[_NARROW:]])


def _level(axis: int, place: float) -> Level:
    return Level(functools.partial(_beyond, axis, place), (axis,))


def _beyond(axis: int, place: float, x: Array) -> Array:
    return np.asarray(x[..., axis] - place)


def check_noise_is_continuous(
    coefficients: Coefficients, domain: Domain, state: Array, widths: Array
) -> None:
    """Refuse Stratonovich noise that jumps, whose drift in Itô's form has a point mass there."""
    for axis, ends in enumerate(domain.ends):
        places = zeros_of(coefficients.profile.kinks, state, axis, ends)
        for place in places[(ends[0].place < places) & (places < ends[1].place)]:
            steps = np.array([-_FINEST, _FINEST, -_SCALES[0], _SCALES[0]]) * widths[axis]
            g = np.nan_to_num(coefficients.at(along(state, axis, place + steps))[1])
            if (abs(g[:, 1] - g[:, 0]) > _JUMP * abs(g).max(axis=1)).any():
                raise NoGridError("its Stratonovich noise jumps")


def ends_at_thin_targets(
    space: Space, domain: Domain, samples: Array, widths: Array
) -> list[tuple[End, End]]:
    """Return the ends of a `domain`, moved in to any thin target that lies right across an axis."""
    found = []
    for axis, (low, high) in enumerate(domain.ends):
        starts, period = domain.starts[:, axis], space.periods[axis]
        for place in _thin_places(space, domain, samples[0], axis, widths[axis]):
            is_across = (domain.fates(along(samples, axis, np.array([place]))) != FREE).all()
            if is_across and period and abs(place) == period / 2:
                low, high = End(low.place, Kind.CLOSED), End(high.place, Kind.CLOSED)
            elif not is_across or period or starts.min() <= place <= starts.max():
                raise NoGridError("a target is too thin for a grid. Write it as an inequality")
            elif low.place < place < starts.min():
                low = End(place, Kind.CLOSED)
            elif starts.max() < place < high.place:
                high = End(place, Kind.CLOSED)
        found.append((low, high))
    return found


def _thin_places(
    space: Space, domain: Domain, state: Array, axis: int, width: float
) -> Iterator[float]:
    """Yield the places on an `axis` through a `state` that are in a target, with none beside."""
    ends, period = domain.ends[axis], space.periods[axis]
    for target in domain.targets:
        places = zeros_of([*target.edges, *target.centres], state, axis, ends)
        if period:
            places = np.append(places[abs(places) < (1 - _THIN) * period / 2], period / 2)
        for place in places:
            reach = max(_THIN * width, 100 * np.spacing(abs(place)))
            beside = along(state, axis, place + np.array([-reach, reach]))
            if not period and not ends[0].place < place - reach < place + reach < ends[1].place:
                continue
            if (domain.fates(space.wrap(beside)) != FREE).any():
                continue
            steps = np.r_[np.spacing(place) * np.arange(9), reach * _SCALES / _SCALES[0]]
            near = place + np.outer(steps, [-1, 1]).ravel()
            if (is_met := target.holds(along(state, axis, near))).any():
                yield float(near[is_met.argmax()])
            elif target.has_equality and any(
                map(functools.partial(_crosses, beside), target.edges)
            ):
                yield float(place)


def _crosses(states: Array, level: Level) -> bool:
    return bool(np.prod(np.sign(level.gap(states))) < 0)
