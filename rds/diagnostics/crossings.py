"""Find the jumps that orbits cross.

Few steps cross a jump, and no visited state lies on it. But if an orbit is on one side at one look
and on the other at the next, the chord between those states meets it. So a part of the run is
replayed, and the step is followed along each chord, zooming in where it is least smooth. What does
not shrink in the zoom is a jump.

A tangent map that has the jumps' saltation matrices needs no such search. It is right as long as
the orbits pass through the jumps, so then the replay counts how often they are turned back.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.diagnostics.quotients import noise_of, shortest_move, spaced
from rds.estimation.sampling import Visit
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.walls import clipped

#: How many paths are replayed, and how many chords they give in all: fewer for Python code.
_PATHS, _CHORDS = 16, 512
_PLAIN_PATHS, _PLAIN_CHORDS = 1, 32
#: A large system gets fewer chords, but at least so many, and so many for each path.
_FEWEST_CHORDS = 4
#: The share of the run that is replayed, unless that is under so many steps.
_SHARE, _PLAIN_SHARE, _FEWEST_STEPS = 1 / 16, 1 / 64, 4000
#: A zoom cuts a chord into so many parts. After the first, only the roughest chords go on.
_PARTS, _ZOOMS, _ROUGHEST = 16, 7, 64
#: A smooth layer counts as a jump if in one of so many zooms it keeps this share of its size, which
#: a root does not, and a step has at least this slope in it.
LAYER_ZOOMS, _KEPT_BY_LAYER, _STEEP = 3, 0.9, 2.0
#: A jump keeps its size within this factor over the last two zooms, where a kink loses 256.
_KEPT = 2.0
#: Rounding and Newton's method can make a jump of this share of the state's size.
_NOISE = 1e-10
#: Terms of size 1 inside a formula can make one of this size, however small the state is.
_ROUNDING = 1e-15
#: A mean slope below this is not worth a warning, even if the estimate has no error at all.
_LEAST_SLOPE = 1e-7
#: A state at rest is searched for jumps as far as so many steps at unit speed would take it. One
#: that is within so many times its own size holds the state.
_SEARCHED_STEPS, _REACH = 100, 3
#: The states of so many visits are screened for a layer.
_SCREENED = 8
#: How many of the chords with a jump are replayed step by step.
_REPLAYS = 3
#: A map's jump of under this share of the states' range acts on nearby orbits as a flow's does.
_SMALL_JUMP = 0.1
#: The share of crossings that the drift may turn back. Grazing orbits do that now and then, and
#: noise more often: at this share, the exponent of a noisy relay is off by about a third.
_MOST_TURNED, _MOST_TURNED_DESPITE_NOISE = 0.1, 0.25
#: Without noise, a switch that is thrown in a larger share of the steps is not resolved.
_MOST_THROWN = 0.1
#: Beyond this share and this number of throws, a step that is so much finer is tried as well. It
#: may raise their rate by this factor.
_OFTEN_THROWN, _FEWEST_THROWS, _FINER, _MOST_GAIN = 0.001, 20, 5, 1.5
#: The ends of the chords along a tangent vector, in units of the states' reach.
_ALONG_A_VECTOR = np.array([-2.1, -0.7, -0.11, 0.13, 0.8, 2.2])

_SHARES = np.linspace(0, 1, _PARTS + 1)
_PARABOLAS = np.linalg.qr(np.vander(_SHARES[1:], 3))[0]
#: Takes a parabola off the increments along a chord, which leaves little of a smooth function.
_DETREND = np.eye(_PARTS) - _PARABOLAS @ _PARABOLAS.T
_KEPT_OF_SPIKE = np.diagonal(_DETREND)[:, None]


class Crossings(NamedTuple):
    """A state on a jump, and how many `moves` between so many `looks` crossed one: none at rest."""

    state: Array
    moves: int
    looks: int


class Stall(enum.Enum):
    """Why orbits do not simply pass through a jump."""

    SLIDING = enum.auto()
    WEAK_NOISE = enum.auto()
    CHATTER = enum.auto()


class Stalling(NamedTuple):
    """A kind of `stall`, and the `share` of so many `steps` of a path in which it happens."""

    stall: Stall
    share: float
    steps: int


class _Jumps(NamedTuple):
    """The chords that meet a jump, the states there, and its sizes over the orbit's range."""

    chords: Indices
    states: Array
    sizes: Array
    #: Each size over the length of its chord: the slope that the tangent map misses.
    slopes: Array


def find_crossings(
    phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float, zooms: int = _ZOOMS
) -> Crossings | None:
    """Return the crossings of jumps, if they can change growth rates by more than `allowed`."""
    step, is_exact = shortest_move(phi, run), run.exact_derivative
    (start, steps), last = _replayed_part(visits, step, is_exact), visits[-1].states
    chords = min(
        fewer(_CHORDS, phi.space.dim, _FEWEST_CHORDS), _CHORDS if is_exact else _PLAIN_CHORDS
    )
    rows = spaced(len(last), min(_PATHS if is_exact else _PLAIN_PATHS, chords // _FEWEST_CHORDS))
    # Paths that coincide tell no more than one of them, which can be looked at more often.
    distinct = 1 if (last == last[0]).all() else len(rows)
    looks = min(chords // distinct, steps)
    if not is_exact:
        steps = min(steps, _FEWEST_STEPS)
    # Uneven looks cannot keep time with a periodic orbit.
    stops = np.sort(np.random.default_rng(0).choice(steps, looks, replace=False)) + 1
    omega = phi.base.shift(start.time, noise_of(run.omega, rows))
    orbit = replay(phi, omega, start.states[rows], np.multiply(stops, step), is_exact)
    if phi.step and (orbit == orbit[0]).all():
        return _holding_jump(phi, omega, step, orbit[0, 0])
    ranges = np.abs(phi.space.difference(orbit, orbit[0, 0])).max(axis=(0, 1))
    units = np.where(ranges > 0, ranges, np.inf)
    least = max(allowed * step, _LEAST_SLOPE) * looks * distinct
    jumps = _jumps(phi, omega, step, orbit[:, :distinct], units, least, zooms)
    is_map = phi.dt is not None and phi.step is None
    counts = jumps.sizes < (_SMALL_JUMP if is_map else np.inf)
    if jumps.slopes[counts].sum() <= least:
        return None
    if is_map and _expands(phi, omega, orbit[0], min(steps, looks) * step, allowed):
        return None
    if zooms == LAYER_ZOOMS:
        # The chord of one step may be too short to show a layer as a jump.
        return Crossings(jumps.states[0], len(jumps.chords), looks * distinct)
    # A long chord may cut through a region that the orbit goes round.
    times = np.append(0, stops)
    for look in np.unique(jumps.chords[counts] // distinct)[:_REPLAYS].tolist():
        later = phi.base.shift(times[look] * step, omega)
        between = spaced(times[look + 1] - times[look], looks * distinct) + 1
        fine = replay(phi, later, orbit[look], np.multiply(between, step), is_exact)
        if len((crossed := _jumps(phi, later, step, fine[:, :distinct], units)).chords):
            return Crossings(crossed.states[0], int(counts.sum()), looks * distinct)
    return None


def may_cross_layer(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float) -> bool:
    """Return whether a layer that a step leaps over lies between some visited states.

    That is far cheaper to know than whether the orbits cross it.
    """
    rows = spaced(len(run.states), fewer(_PATHS, phi.space.dim, 1))
    states = np.array([visits[index].states[rows] for index in spaced(len(visits), _SCREENED)])
    ranges = np.abs(phi.space.difference(states, states[0, 0])).max(axis=(0, 1))
    step, units = shortest_move(phi, run), np.where(ranges > 0, ranges, np.inf)
    least = max(allowed * step, _LEAST_SLOPE)
    return bool(len(_jumps(phi, run.omega, step, states, units, least, LAYER_ZOOMS).chords))


def find_stall(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Stalling | None:
    """Return how the orbits fail to pass through jumps, as saltation matrices assume they do."""
    start, steps = _replayed_part(visits, shortest_move(phi, run), is_exact=True)
    rows = spaced(len(start.states), fewer(_PATHS, phi.space.dim, 1))
    omega = phi.base.shift(start.time, noise_of(run.omega, rows))
    stalls = phi.count_switches(omega, start.states[rows], steps)
    if stalls.turned > _MOST_TURNED * stalls.thrown:
        return Stalling(Stall.SLIDING, stalls.turned, steps)
    if stalls.turned_despite_noise > _MOST_TURNED_DESPITE_NOISE * stalls.thrown_by_noise:
        return Stalling(Stall.WEAK_NOISE, stalls.turned_despite_noise, steps)
    if stalls.thrown > _MOST_THROWN:
        return Stalling(Stall.CHATTER, stalls.thrown, steps)
    if stalls.thrown > _OFTEN_THROWN and stalls.thrown * steps > _FEWEST_THROWS:
        # An orbit that spirals into a surface is held off it by the step's error alone.
        fine = phi.with_step(shortest_move(phi, run) / _FINER)
        thrown = _FINER * fine.count_switches(omega, start.states[rows], _FINER * steps).thrown
        if thrown > _MOST_GAIN * stalls.thrown:
            return Stalling(Stall.CHATTER, stalls.thrown, steps)
    return None


def points_at_jump(phi: Cocycle, run: Run, visits: Sequence[Visit], zooms: int = _ZOOMS) -> bool:
    """Return whether the tangent vectors of `run` can lead from its states to a jump of the step.

    If not, as when the jump is in a part of the system that they do not disturb, it does no harm.
    """
    vectors = run.frames_in_space
    if vectors.shape[1] in (0, phi.space.dim):
        return True
    rows = spaced(len(vectors), fewer(_PATHS, phi.space.dim, 1))
    x, omega = run.states[rows], phi.base.shift(run.time, noise_of(run.omega, rows))
    reach = np.max([np.abs(visit.states).max(axis=0) for visit in visits], axis=0)
    units = np.where(reach > 0, reach, 1)
    for vector in vectors[rows].swapaxes(0, 1):
        longest = vector / np.abs(vector / units).max(axis=1, keepdims=True)
        points = clipped(phi.space, x + _ALONG_A_VECTOR[:, None, None] * longest)
        if len(_jumps(phi, omega, shortest_move(phi, run), points, units, 0, zooms).chords):
            return True
    return False


def _replayed_part(visits: Sequence[Visit], step: float, is_exact: bool) -> tuple[Visit, int]:
    """Return where the last part of a run starts, and how many steps it has."""
    end = visits[-1].time
    span = max(
        (end - visits[0].time) * (_SHARE if is_exact else _PLAIN_SHARE), _FEWEST_STEPS * step
    )
    start = next((visit for visit in reversed(visits) if end - visit.time >= span), visits[0])
    return start, max(round((end - start.time) / step), 1)


def _holding_jump(phi: Cocycle, omega: Sample, step: float, x: Array) -> Crossings | None:
    """Return a jump at which `x` has stalled, as it does when a scheme's stages straddle one."""
    units = np.maximum(np.abs(x), 1)
    offsets = _SEARCHED_STEPS * step * units * np.array([-1, 0, 1])[:, None, None]
    jumps = _jumps(phi, omega, step, x + offsets, units)
    distances = np.abs(phi.space.difference(jumps.states, x) / units).max(axis=1)
    return Crossings(x, 0, 0) if (distances < _REACH * jumps.sizes).any() else None


def replay(phi: Cocycle, omega: Sample, x: Array, times: Array, is_exact: bool) -> Array:
    """Return the states at the start and at each of `times`."""
    # With a tangent vector, a compiled run uses the kind of kernel that the analysis has made.
    frames = np.zeros((1, x.shape[1])) if is_exact else None
    return np.concatenate([x[None], phi.start_run(omega, x, frames).record(times)])


def _expands(phi: Cocycle, omega: Sample, x: Array, time: float, allowed: float) -> bool:
    """Return whether tangent vectors grow. The slopes alone then part nearby orbits of a map."""
    frames = np.random.default_rng(0).normal(size=(1, x.shape[1]))
    growth = phi.start_run(omega, x, frames / np.linalg.norm(frames)).stretch(time)
    return bool(growth.mean() > max(allowed * time, 1))


def _jumps(
    phi: Cocycle,
    omega: Sample,
    step: float,
    orbit: Array,
    units: Array,
    least: float = 0,
    zooms: int = _ZOOMS,
) -> _Jumps:
    """Return the jumps of one step on the chords of an `orbit` of shape (looks, paths, d).

    The search ends with none as soon as their slopes cannot add up to more than `least`.
    """
    space, dim = phi.space, phi.space.dim
    sample = omega[0] if isinstance(omega, Samples) else omega
    starts = orbit[:-1].reshape(-1, dim)
    spans = space.difference(orbit[1:], orbit[:-1]).reshape(-1, dim)
    lengths = np.abs(spans / units).max(axis=1)
    chords = np.flatnonzero(lengths > 0)
    starts, spans, sizes = starts[chords], spans[chords], np.empty((len(chords), 0))
    for _ in range(zooms):
        if not len(chords) or (sizes.size and np.sum(sizes[:, -1] / lengths[chords]) <= least):
            return _Jumps(chords[:0], starts[:0], np.empty(0), np.empty(0))
        points = clipped(space, starts + _SHARES[:, None, None] * spans)
        run = phi.start_run(sample, points.reshape(-1, dim)).allow_divergence()
        run.advance(step)
        images = run.states.reshape(points.shape)
        residuals = np.abs(np.tensordot(_DETREND, space.difference(images[1:], images[:-1]), 1))
        residuals[residuals < _NOISE * (np.abs(images[0]) + np.abs(starts)) + _ROUNDING] = 0
        roughness = (residuals / units).max(axis=2) / _KEPT_OF_SPIKE
        parts = np.argmax(roughness * np.sqrt(_KEPT_OF_SPIKE), axis=0)
        size = roughness[parts, np.arange(len(chords))]
        kept = np.argsort(-size, kind="stable")[:_ROUGHEST]
        kept = kept[size[kept] > 0]
        chords, sizes = chords[kept], np.column_stack([sizes, size])[kept]
        starts, spans = points[parts[kept], kept], spans[kept] / _PARTS
    ratios = sizes[:, -1] / sizes[:, -3]
    found = (ratios > 1 / _KEPT) & (ratios < _KEPT)
    if zooms == LAYER_ZOOMS:
        slopes = sizes * _PARTS ** np.arange(1.0, zooms + 1) / lengths[chords, None]
        is_kept = sizes[:, 1:] > _KEPT_BY_LAYER * sizes[:, :-1]
        found = (is_kept & (slopes[:, 1:] > _STEEP)).any(axis=1)
        sizes[:, -1] = sizes[:, 1]
    chords, size = chords[found], sizes[found, -1]
    return _Jumps(chords, space.wrap(starts[found]), size, size / lengths[chords])
