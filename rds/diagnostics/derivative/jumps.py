"""Find the jumps that orbits cross, and those at which they slide, chatter or are reset.

Few steps cross a jump, and no visited state lies on it. But if an orbit is on one side at one look
and on the other at the next, the chord between those states meets it. So a part of the run is
replayed, and the step is followed along each chord, zooming in where it is least smooth. What does
not shrink in the zoom is a jump.

A compiled step needs this search only where its tangent map leaves a listed switch out, as in a
diffusion or a map, or for a smooth layer, which no code shows.

A compiled step lists its switches and guards, and counts exactly what happens at each. Its tangent
map is right as long as the orbits pass through them.

A drift such as −v/|v| or −tanh(x/10⁻⁶) has no switch that its code shows, and a step leaps over the
layer in which it turns, so the tangent map never meets its slope. What gives it away is a velocity
that is steady at a state, and yet reversed one step ahead. That finds the jumps of a black box too.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.diagnostics.trials import (
    OTHER_SEED,
    noise_of,
    replay,
    shortest_move,
    spaced,
    spaced_paths,
    system_may_fail,
)
from rds.estimation.counting import count_until
from rds.estimation.sampling import EPSILON, ROUNDING, Visit
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, Samples, refined_step
from rds.theory.run import Run
from rds.theory.space import Space, clipped
from rds.theory.time import nearest_time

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
#: a root or a kink does not, and the slope of a step changes by at least so much within it.
_LAYER_ZOOMS, _KEPT_BY_LAYER, _STEEP = 3, 0.9, 2.0
#: A zoom may understate the size of a layer by up to this factor.
_MARGIN = 4
#: A jump keeps its size within this factor over the last two zooms, where a kink loses 256.
_KEPT = 2.0
#: A mean slope below this is not worth a warning, even if the estimate has no error at all.
_LEAST_SLOPE = 1e-7
#: The states of so many visits are screened for a layer.
_SCREENED = 8
#: A jump that is crossed in a smaller share of the moves may do no harm.
_RARE = 0.01
#: A steep step is compared with one that is so many times finer.
_FINER = 20
#: How many of the chords with a jump are replayed step by step.
_REPLAYS = 3
#: A map's jump of under this share of the states' range acts on nearby orbits as a flow's does.
_SMALL_JUMP = 0.1
#: The ends of the chords along a tangent vector, in units of the states' reach.
_ALONG_A_VECTOR = np.array([-2.1, -0.7, -0.11, 0.13, 0.8, 2.2])

_SHARES = np.linspace(0, 1, _PARTS + 1)
_PARABOLAS = np.linalg.qr(np.vander(_SHARES[1:], 3))[0]
#: Takes a parabola off the increments along a chord, which leaves little of a smooth function.
_DETREND = np.eye(_PARTS) - _PARABOLAS @ _PARABOLAS.T
_KEPT_OF_SPIKE = np.diagonal(_DETREND)[:, None]

#: At how many visits paths are checked for sliding, and how many if each is a call of Python code.
_VISITS, _SLIDING_PLAIN_PATHS = 8, 2
#: Events are counted on so many paths, from the visit that lies this share of the way to the end.
_COUNTED_PATHS, _START = 8, 0.75
#: A smaller share of late firings than this is left to the step's error.
_NEGLIGIBLE = 0.02
#: The share of crossings that the drift may turn back. Grazing orbits do that now and then, and
#: noise more often: at this share, the exponent of a noisy relay is off by about a third.
_MOST_TURNED, _MOST_TURNED_DESPITE_NOISE = 0.1, 0.25
#: If switches are thrown in this share of the steps and so many times, a step that is so much finer
#: is tried as well. It may raise their rate by this factor.
_OFTEN_THROWN, _FEWEST_THROWS, _CHATTER_FINER, _MOST_GAIN = 0.001, 20, 5, 1.5
#: A layer is sought at so many times.
_TIMES = 3
#: Velocities come from so many steps that are so many times finer.
_FINE_STEPS, _FINEST = 4, 64
#: A steady velocity changes by under this share in those. Noise and a resolved layer do more.
_STEADY = 0.02
#: A reversed velocity has at least this share of its size.
_REVERSED = 0.02
#: A coordinate slides if it is reversed at this share of the states, and at so many visits.
_OFTEN, _FEWEST_VISITS = 0.1, 2

SMOOTH = (
    "Smooth the jump over a width w, as in np.tanh(x/w) for np.sign(x), with a step that moves the "
    "state by well under w, and check that halving w changes little."
)
_SLIDING = (
    "The orbits slide along a jump of the drift, or stick to it as under dry friction, since "
    "the drift points at it from both sides. Nearby orbits merge there, so one exponent is −∞, "
    f"and the tangent map gives none of them rightly. {SMOOTH}"
)
_WEAK_NOISE = (
    "The drift points at a jump from both sides, and over one step the noise is too weak to "
    "carry the orbits through. Use a step well below (σ/Δ)², "
    f"where σ is the noise across the jump and Δ its size. Or: {SMOOTH}"
)
_CHATTER = (
    "The orbits cross a jump of the drift too often for the step. "
    f"Use a smaller step. If that does not help, they chatter into the jump. {SMOOTH}"
)


class Crossings(NamedTuple):
    """A state on a jump, and how many `moves` between so many `looks` crossed one."""

    state: Array
    moves: int
    looks: int

    @property
    def is_often(self) -> bool:
        """Whether there are enough crossings to be sure of harm."""
        return self.moves > _RARE * self.looks


class _JumpsOnChords(NamedTuple):
    """The chords that meet a jump, the states there, and its sizes over the orbit's range."""

    chords: Indices
    states: Array
    sizes: Array
    #: Each size over the length of its chord: the slope that the tangent map misses.
    slopes: Array


class _Zoom(NamedTuple):
    """The roughest `chords`, their `lengths`, and the `states` on which the zooms have closed."""

    chords: Indices
    lengths: Array
    states: Array
    #: For each chord and zoom, the largest rise over one part that no smooth function explains.
    sizes: Array
    #: Likewise, how much the slope of the step varies over the parts.
    steepness: Array


def find_crossings(
    phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float, *, layers: bool = False
) -> Crossings | None:
    """Return the crossings of jumps, or of `layers`, that change rates by over `allowed`."""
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
    units, least = _ranges(phi, orbit), max(allowed * step, _LEAST_SLOPE) * looks * distinct
    jumps = _jumps(phi, omega, step, orbit[:, :distinct], units, least, layers=layers)
    is_map = phi.dt is not None and phi.step is None
    counts = jumps.sizes < (_SMALL_JUMP if is_map else np.inf)
    if jumps.slopes[counts].sum() <= least:
        return None
    if is_map and _expands(phi, omega, orbit[0], min(steps, looks) * step, allowed):
        return None
    if layers:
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


def is_steep(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float) -> bool:
    """Return whether the slope of a step changes abruptly between some visited states.

    That is far cheaper to know than whether it does harm.
    """
    states, step = _screened(phi, visits, 1), shortest_move(phi, run)
    least = max(allowed * step, _LEAST_SLOPE)
    zoom = _zoom(phi, run.omega, step, states, _ranges(phi, states), least, _LAYER_ZOOMS)
    return zoom is not None and bool((zoom.steepness > _STEEP).any())


def may_be_steep(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: Array) -> Truths:
    """Return for each member of a cohort whether `is_steep` may hold. No chord is dropped."""
    members, step, dim = len(allowed), shortest_move(phi, run), phi.space.dim
    states = _screened(phi, visits, members)
    starts, spans = _chords(phi.space, states)
    units = np.resize(_ranges(phi, states.reshape(len(states), -1, members, dim)), starts.shape)
    lengths = np.abs(spans / units).max(axis=1).reshape(-1, members)
    lengths[lengths == 0] = np.inf
    is_open, found = np.ones(members, dtype=bool), np.zeros(members, dtype=bool)
    for zoom in range(1, _LAYER_ZOOMS + 1):
        starts, spans, size, bend = _roughest_parts(phi, run.omega, step, starts, spans, units)
        found |= (bend.reshape(lengths.shape) * _PARTS**zoom > _STEEP * lengths).any(axis=0)
        slopes = np.sum(size.reshape(lengths.shape) / lengths, axis=0)
        is_open &= zoom == _LAYER_ZOOMS or slopes > np.maximum(allowed * step, _LEAST_SLOPE)
        # A layer that is steep within the last part would show as a roughness of this much.
        may_hide = slopes * _PARTS**_LAYER_ZOOMS > _STEEP / _MARGIN
        if not (is_open & may_hide).any():
            break
    return found & is_open


def _screened(phi: Cocycle, visits: Sequence[Visit], members: int) -> Array:
    rows = spaced_paths(len(visits[0].states), fewer(_PATHS, phi.space.dim, 1), members)
    return np.array([visits[index].states[rows] for index in spaced(len(visits), _SCREENED)])


def rates_at_a_finer_step(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> tuple[Array, Array]:
    """Return the growth rates of a vector on a few paths, at the step and at a far finer one."""
    step = shortest_move(phi, run)
    time = nearest_time(_replayed_part(visits, step, is_exact=True)[1] * step, phi.dt)
    # States from all over the run differ even if its paths coincide.
    count = fewer(_PATHS, phi.space.dim, _FEWEST_CHORDS)
    chosen = np.resize(spaced(len(visits), count), count).tolist()
    x = np.array([visits[at].states[row % len(run.states)] for row, at in enumerate(chosen)])
    vector, finer = run.frames_in_space[0, :1], refined_step(phi.base, step, _FINER)
    with system_may_fail():
        omega = phi.base.samples(count, OTHER_SEED)
        runs = [each.start_run(omega, x, vector) for each in (phi, phi.with_step(finer))]
        coarse, fine = (each.stretch(time) for each in runs)
    return coarse[:, 0] / time, fine[:, 0] / time


def points_at_jump(
    phi: Cocycle, run: Run, visits: Sequence[Visit], *, layers: bool = False
) -> bool:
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
        if len(_jumps(phi, omega, shortest_move(phi, run), points, units, layers=layers).chords):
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


def _ranges(phi: Cocycle, orbit: Array) -> Array:
    """Return how far each coordinate moves. One that does not gets ∞, and so shows no jump."""
    ranges = np.abs(phi.space.difference(orbit, orbit[0, 0])).max(axis=(0, 1))
    return np.where(ranges > 0, ranges, np.inf)


def _expands(phi: Cocycle, omega: Sample, x: Array, time: float, allowed: float) -> bool:
    """Return whether tangent vectors grow. The slopes alone then part nearby orbits of a map."""
    frames = np.random.default_rng(0).normal(size=(1, x.shape[1]))
    frames /= np.linalg.norm(frames)
    with system_may_fail():
        growth = phi.start_run(omega, x, frames).stretch(time)
    return bool(growth.mean() > max(allowed * time, 1))


def _jumps(
    phi: Cocycle,
    omega: Sample,
    step: float,
    orbit: Array,
    units: Array,
    least: float = 0,
    *,
    layers: bool = False,
) -> _JumpsOnChords:
    """Return the jumps of one step on the chords of an `orbit`, or the `layers` that act so."""
    zoom = _zoom(phi, omega, step, orbit, units, least, _LAYER_ZOOMS if layers else _ZOOMS)
    if zoom is None:
        return _JumpsOnChords(np.empty(0, dtype=np.int64), orbit[0, :0], np.empty(0), np.empty(0))
    if layers:
        is_kept = zoom.sizes[:, 1:] > _KEPT_BY_LAYER * zoom.sizes[:, :-1]
        found, sizes = (is_kept & (zoom.steepness[:, 1:] > _STEEP)).any(axis=1), zoom.sizes[:, 1]
    else:
        ratios = zoom.sizes[:, -1] / zoom.sizes[:, -3]
        found, sizes = (ratios > 1 / _KEPT) & (ratios < _KEPT), zoom.sizes[:, -1]
    slopes = sizes / zoom.lengths
    return _JumpsOnChords(zoom.chords[found], zoom.states[found], sizes[found], slopes[found])


def _zoom(
    phi: Cocycle, omega: Sample, step: float, orbit: Array, units: Array, least: float, zooms: int
) -> _Zoom | None:
    """Zoom in on one step, along the chords of an `orbit` of shape (looks, paths, d).

    Return None as soon as the slopes that the tangent map may miss add up to `least` or less.
    """
    starts, spans = _chords(phi.space, orbit)
    lengths = np.abs(spans / units).max(axis=1)
    chords = np.flatnonzero(lengths > 0)
    starts, spans = starts[chords], spans[chords]
    sizes = bends = np.empty((len(chords), 0))
    for _ in range(zooms):
        if not len(chords) or (sizes.size and np.sum(sizes[:, -1] / lengths[chords]) <= least):
            return None
        starts, spans, size, bend = _roughest_parts(phi, omega, step, starts, spans, units)
        kept = np.argsort(-size, kind="stable")[:_ROUGHEST]
        kept = kept[size[kept] > 0]
        chords, sizes = chords[kept], np.column_stack([sizes, size])[kept]
        starts, spans, bends = starts[kept], spans[kept], np.column_stack([bends, bend])[kept]
    steepness = bends * _PARTS ** np.arange(1.0, zooms + 1) / lengths[chords, None]
    return _Zoom(chords, lengths[chords], phi.space.wrap(starts), sizes, steepness)


def _chords(space: Space, orbit: Array) -> tuple[Array, Array]:
    """Return the start and the span of each chord from one look at a path to the next."""
    spans = space.difference(orbit[1:], orbit[:-1])
    return orbit[:-1].reshape(-1, space.dim), spans.reshape(-1, space.dim)


def _roughest_parts(
    phi: Cocycle, omega: Sample, step: float, starts: Array, spans: Array, units: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the start, the span and the roughness of each chord's roughest part, and its bend."""
    sample = omega[0] if isinstance(omega, Samples) else omega
    roughness, bends = _roughness(phi, sample, step, starts, spans, units)
    parts = np.argmax(roughness * np.sqrt(_KEPT_OF_SPIKE), axis=0)
    starts = clipped(phi.space, starts + _SHARES[parts, None] * spans)
    return starts, spans / _PARTS, roughness[parts, np.arange(len(parts))], bends


def _roughness(
    phi: Cocycle, omega: Sample, step: float, starts: Array, spans: Array, units: Array
) -> tuple[Array, Array]:
    """Return how far one step is from smooth on each part of some chords, and each chord's bend."""
    points = clipped(phi.space, starts + _SHARES[:, None, None] * spans)
    with system_may_fail():
        run = phi.start_run(omega, points.reshape(-1, phi.space.dim)).allow_divergence()
        run.advance(step)
        images = run.states.reshape(points.shape)
    # For a large system each of these is as big as all the rest of an analysis.
    del points, run
    rises = phi.space.difference(images[1:], images[:-1])
    # Terms of size 1 inside a formula leave their rounding, however small the state is.
    rounding = ROUNDING * (np.abs(images[0]) + np.abs(starts)) + EPSILON
    del images
    residuals = np.abs(np.tensordot(_DETREND, rises, 1))
    residuals[residuals < rounding] = 0
    bends = (np.ptp(rises, axis=0) / units).max(axis=1)
    return (residuals / units).max(axis=2) / _KEPT_OF_SPIKE, bends


class Contacts(NamedTuple):
    """The `reason` why the tangent map is wrong at some contacts, and how many in a `time`."""

    reason: str
    number: float
    time: float


def count_firings(
    phi: Cocycle, run: Run, visits: Sequence[Visit], guards: Indices
) -> tuple[float, float, float]:
    """Replay the end of a run. Return a path's firings, how many were late, and the time."""
    start = visits[int(_START * (len(visits) - 1))]
    rows, time = spaced(len(start.states), _COUNTED_PATHS), visits[-1].time - start.time
    omega = phi.base.shift(start.time, noise_of(run.omega, rows))
    counting = phi.with_event_counts(guards)
    with system_may_fail():
        counts = count_until(counting, phi.start_run(omega, start.states[rows]), time)
    return counts.fired.mean(), counts.late.mean(), time


def irregular_resets(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Contacts | None:
    """Return the firings on a path through which the tangent map is not that of the equation."""
    guards = [event.guards for event in phi.step_traits.events.values() if event.changes]
    if not guards or phi.step is None:
        return None
    fired, late, time = count_firings(phi, run, visits, np.concatenate(guards))
    if (reason := phi.step_traits.why_no_derivative()) is not None and fired:
        return Contacts(reason, fired, time)
    if late > _NEGLIGIBLE * fired:
        reason = (
            f"{late / fired:.0%} of the events were set off by another event's "
            "reset, and fire at the start of the next step. The tangent map misses that they move "
            "with their cause. Let the pulses act through a current."
        )
        return Contacts(reason, late, time)
    return None


def held_at_switches(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Contacts | None:
    """Return how a path fails to pass through jumps, as saltation matrices assume that it does."""
    step = shortest_move(phi, run)
    start, steps = _replayed_part(visits, step, is_exact=True)
    rows = spaced(len(start.states), fewer(_PATHS, phi.space.dim, 1))
    omega, x = phi.base.shift(start.time, noise_of(run.omega, rows)), start.states[rows]
    with system_may_fail():
        shares = phi.count_switches(omega, x, steps)
    if shares.turned > _MOST_TURNED * shares.thrown:
        return Contacts(_SLIDING, shares.turned * steps, steps * step)
    if shares.turned_despite_noise > _MOST_TURNED_DESPITE_NOISE * shares.thrown_by_noise:
        return Contacts(_WEAK_NOISE, shares.turned_despite_noise * steps, steps * step)
    if shares.thrown > _OFTEN_THROWN and shares.thrown * steps > _FEWEST_THROWS:
        # An orbit that spirals into a surface is held off it by the step's error alone.
        with system_may_fail():
            fine = phi.with_step(step / _CHATTER_FINER).count_switches(
                omega, x, _CHATTER_FINER * steps
            )
        if _CHATTER_FINER * fine.thrown > _MOST_GAIN * shares.thrown:
            return Contacts(_CHATTER, shares.thrown * steps, steps * step)
    return None


def sliding_state(phi: Cocycle, run: Run, visits: Sequence[Visit]) -> Array | None:
    """Return a state at which the orbits of `run` slide along a hidden layer, if they often do."""
    for states, found, slides in _reversals(phi, run, visits, 1):
        if slides.any():
            return np.asarray(states[found[:, :, slides[0]].any(axis=2)][-1])
    return None


def may_slide(phi: Cocycle, run: Run, visits: Sequence[Visit], members: int) -> Truths:
    """Return for each of so many `members` whether there is such a state."""
    each_time = [slides for _, _, slides in _reversals(phi, run, visits, members)]
    return np.asarray(np.any(each_time, axis=(0, 2)))


def _reversals(
    phi: Cocycle, run: Run, visits: Sequence[Visit], members: int
) -> Iterator[tuple[Array, Truths, Truths]]:
    """Yield some states, which coordinates turn round there, and which slide in each member."""
    assert phi.step is not None
    step = refined_step(phi.base, phi.step, _FINEST)
    with system_may_fail():
        fine = phi.with_step(step)
    paths = fewer(_PATHS, phi.space.dim, 1) if run.exact_derivative else _SLIDING_PLAIN_PATHS
    rows = spaced_paths(len(visits[0].states), paths, members)
    states = np.array([visits[index].states[rows] for index in spaced(len(visits), _VISITS)])
    x = states.reshape(-1, phi.space.dim)
    # One noise path will do for all, but a forcing may hold the orbits at some times only.
    omega = run.omega[0] if isinstance(run.omega, Samples) else run.omega
    for index in spaced(len(visits), _TIMES):
        later = phi.base.shift(visits[index].time, omega)
        found = _is_reversed(fine, later, x, phi.step, run.exact_derivative).reshape(states.shape)
        each = found.reshape(len(states), -1, members, phi.space.dim)
        slides = each.mean(axis=(0, 1)) >= _OFTEN
        yield states, found, slides & (each.any(axis=1).sum(axis=0) >= _FEWEST_VISITS)


def _is_reversed(fine: Cocycle, omega: Sample, x: Array, step: float, is_exact: bool) -> Truths:
    """Return which coordinates of the states `x` move steadily, but the other way a `step` on."""
    assert fine.step is not None
    times = np.multiply(np.arange(1, _FINE_STEPS + 1), fine.step)

    def moves(start: Array) -> Array:
        orbit = replay(fine, omega, start, times, is_exact)
        return fine.space.difference(orbit[1:], orbit[:-1])

    here = moves(x)
    is_steady = np.ptp(here, axis=0) < _STEADY * abs(here[0])
    is_steady &= _STEADY * abs(here[0]) > EPSILON * abs(x)
    if not is_steady.any():
        return np.asarray(is_steady)
    ahead = moves(clipped(fine.space, x + np.where(is_steady, here[0], 0) * step / fine.step))
    return np.asarray(is_steady & (ahead[0] * np.sign(here[0]) < -_REVERSED * abs(here[0])))
