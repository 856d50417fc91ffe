"""A well that no path has visited, which shows only from dispersed starts.

Extra paths start around the visited states, at many distances, and in those directions alone in
which the paths vary, so that they keep to an invariant plane that the paths are on. If some stay
away, and give another average there, the paths have missed a part of the stationary measure; unless
the noise cannot lead there, which makes that another measure altogether. All distances are
multiples of the paths' own spread and size, so the unit of length does not matter.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from rds._support.checks import Array
from rds._support.sizes import LARGE, fewer
from rds.diagnostics.metastability import have_fixed_boundary
from rds.diagnostics.quadrics import onto_quadrics
from rds.diagnostics.reach import are_out_of_reach
from rds.diagnostics.trials import system_may_fail, trial
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average
from rds.estimation.sampling import Totals, Visit, any_by_member, significant
from rds.estimation.series import Series, Stream, screened
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Samples, refined_step
from rds.theory.space import Space, clipped
from rds.theory.time import divide, nearest_time
from rds.work.moves import move
from rds.work.moves.blocks import Span

#: How many extra paths there are, and at least for a large system.
_EXTRA, _FEWEST_EXTRA = 32, 8
#: They start from so many spreads of the paths away, up to so many times the states' size.
_NEAREST, _FARTHEST = 3, 4
#: States near the origin have no size to go by. So half as many go on, up to so many spreads.
_FAR_SPREADS = 1e4
#: A well draws in a twin that starts farther out by this share of its distance.
_TWIN = 0.01
#: The shares of the measured time for which they settle, and for which remote ones are measured.
_SETTLING_SHARE, _MEASURING_SHARE = 1 / 32, 1 / 8
#: About how many visited states they are compared with, and at least.
_COMPARED, _FEWEST_COMPARED = 256, 32
#: A state is remote if a coordinate is this far from all visited values, in their range.
_REMOTE = 0.5
#: One that keeps less than this share of its distance is on its way back.
_STAYING = 0.7
#: Paths are still settling if the finite time's error is so many times that of sampling.
_UNSETTLED = 5


def _are_worth_a_search(found: Average, series: Series[object]) -> Truths:
    """Return this for each member. While its paths settle, others that stay away show nothing."""
    is_settling = any_by_member(found.time_error > _UNSETTLED * found.stderr, series.paths.members)
    return ~is_settling & (series.options.whole_error and not series.totals().one_state)


def _may_have_well(found: Average, series: Series[object]) -> Truths:
    """Return for each member of a cohort whether any start of `_search` stays remote."""
    paths, suspects = series.paths, _are_worth_a_search(found, series)
    phi, members, generator = paths.phi, paths.members, np.random.default_rng(paths.seed)
    if not suspects.any():
        return suspects
    with trial():
        visited = _some_visited(series.visits, generator, members)
        state, each = generator.bit_generator.state, []
        for own in visited.swapaxes(0, 1):
            generator.bit_generator.state = state
            each.append(_dispersed(own, phi.space, generator))
        count, (settling, measuring) = max(map(len, each)), _times(series)
        starts = np.stack([own.take(range(count), axis=0, mode="clip") for own in each], axis=1)
        omega = phi.base.samples(count, paths.seed)[np.repeat(np.arange(count), members)]
        with system_may_fail():
            run = phi.start_run(omega, phi.admissible_starts(omega, np.concatenate(starts)))
            orbit = run.allow_divergence().record(np.cumsum([settling, settling, measuring]))
        first, *later = _remoteness(orbit.reshape(-1, *starts.shape), visited, phi.space)
        stays = (first > _REMOTE) & (np.min(later, axis=0) > np.maximum(_REMOTE, _STAYING * first))
        return np.asarray(suspects & (stays & np.isfinite(later[0])).any(axis=0))
    return suspects


def _times(series: Series[object]) -> tuple[float, float]:
    """Return how long the extra paths settle, and how long remote ones are measured."""
    unit = series.paths.phi.dt or series.step
    settling = nearest_time(_SETTLING_SHARE * series.size, unit)
    return settling, nearest_time(_MEASURING_SHARE * series.size, unit)


@screened(_may_have_well)
def unvisited_well(found: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if other starts stay elsewhere, where the averages are not those `found`."""
    if found.doubts or not _are_worth_a_search(found, series).any():
        return []
    # A system that refuses the far starts may still take the near ones.
    for goes_far in (True, False):
        with trial():
            return _search(series, found.value, found.error, goes_far)
    return []


def _search(series: Series[object], value: Array, error: Array, goes_far: bool) -> list[Doubt]:
    paths, estimator = series.paths, series.estimator
    phi, space = paths.phi, paths.phi.space
    generator = np.random.default_rng(paths.seed)
    visited, (settling, measuring) = (
        _some_visited(series.visits, generator, 1)[:, 0],
        _times(series),
    )
    starts, near = _dispersed(visited, space, generator), 2 * _pairs(space)
    starts = starts if goes_far else starts[:near]
    omega = phi.base.samples(len(starts), paths.seed)
    with system_may_fail():
        starts = phi.admissible_starts(omega, starts)
    rows, least = np.arange(len(starts)), np.full(len(starts), _REMOTE)
    # They must be remote after they have settled, and nearly as remote after as long again.
    for stage in range(2):
        with system_may_fail():
            run = phi.start_run(phi.base.shift(stage * settling, omega[rows]), starts)
            move.advance(run.allow_divergence(), settling)
        remoteness = _remoteness(run.states, visited, space)
        if not (stays := np.isfinite(remoteness) & (remoteness > least)).any():
            return []
        if not stage:
            least = np.maximum(_REMOTE, _STAYING * remoteness)
        rows, starts, least = rows[stays], run.states[stays], least[stays]
    if (is_far := rows >= near).any():
        stays = ~is_far
        stays[is_far] = _are_held(phi, omega[rows[is_far]], starts[is_far], visited[0], settling)
        if not stays.any():
            return []
        rows, starts, least = rows[stays], starts[stays], least[stays]
    stayed = attrs.evolve(paths, omega=phi.base.shift(2 * settling, omega[rows]), starts=starts)
    ends = divide(measuring, phi.dt or phi.step, estimator.batches(len(paths))).tolist()
    spans = list(map(Span, [0.0, *ends], ends, range(len(ends))))
    with system_may_fail():
        remote = Stream(estimator, stayed, "well")
        sums = list(remote.through(spans))
    # The first batches let tangent vectors turn.
    skipped = len(ends) // 4
    if not any(each.weight for each in sums[skipped:]):
        # So short a run holds no whole window of a spectrum.
        return []
    totals = Totals.of(ends[skipped:], sums[skipped:], one_state=False)
    chosen = estimator.diagnosed(len(value))
    elsewhere, noise = totals.of_quantities(chosen).mean_and_error()
    by_chance = significant(np.hypot(noise, error[chosen]), len(chosen))
    differs = np.abs(elsewhere - value[chosen]) > by_chance
    still_away = _remoteness(remote.run.states, visited, space) > least
    if not differs.any() or not still_away.any():
        return []
    # The visits may all have caught a cycle in one phase.
    followed = _followed(phi, omega, visited[:_FEWEST_EXTRA], settling, generator)
    still_away &= _remoteness(remote.run.states, followed, space) > _REMOTE
    if not still_away.any():
        return []
    # A step that suits the visited states may have false attractors beyond them.
    with system_may_fail():
        noise_then = phi.base.shift(2 * settling + measuring, omega[rows])
        finer = _at_half_step(phi).start_run(noise_then, remote.run.states).allow_divergence()
        move.advance(finer, settling)
    still_away &= _remoteness(finer.states, followed, space) > _REMOTE
    if not still_away.any():
        return []
    there = remote.run.states[np.argmax(still_away)]
    pair = np.array([visited[np.argmin(space.distance(visited, there))], there])
    if are_out_of_reach(phi, pair) or have_fixed_boundary(phi, omega[0], omega[1:], pair, settling):
        return []
    index, shown = np.argmax(differs), np.array2string(there, precision=3, threshold=8)
    message = (
        f"There is a well that no path has visited. Other starts stay near {shown}, where the "
        f"{estimator.name} is {elsewhere[index]:.3g} and not {value[chosen][index]:.3g}, and the "
        "noise may lead there in the end. The result and its error hold for the well of the start "
        "alone. For the whole, use a much longer time, or more noise."
    )
    return [Doubt("a well that no path has visited", message)]


def _are_held(phi: Cocycle, omega: Samples, x: Array, home: Array, time: float) -> Truths:
    """Return which of the far states `x` lie in a well.

    So far out, a path may merely take long to come `home`, and a scheme may have false fixed
    points. A twin shows the first, and half the step the second.
    """
    space, offsets = phi.space, phi.space.difference(x, home)
    times = divide(time, phi.dt or phi.step, _EXTRA)
    with system_may_fail():
        finer = _at_half_step(phi)
        twins = phi.admissible_starts(omega, x + _TWIN * offsets)
        runs = (finer.start_run(omega, each).allow_divergence() for each in (x, twins))
        orbits = [run.record(times) for run in runs]
    own, twin = (np.linalg.norm(space.difference(orbit, home), axis=-1) for orbit in orbits)
    start = np.linalg.norm(offsets, axis=-1)
    stays = own[len(own) // 2 :].max(axis=0) > _STAYING * start
    return np.asarray(stays & ((twin - own).min(axis=0) < _STAYING * _TWIN * start))


def _at_half_step(phi: Cocycle) -> Cocycle:
    return phi if phi.step is None else phi.with_step(refined_step(phi.base, phi.step, 2))


def _followed(
    phi: Cocycle, omega: Samples, x: Array, time: float, generator: np.random.Generator
) -> Array:
    """Return the orbits of the states `x` at random moments within a `time`, each in turn."""
    moments = time * generator.random(fewer(_COMPARED, phi.space.dim, _FEWEST_COMPARED))
    times = np.unique([nearest_time(moment, phi.dt or phi.step) for moment in moments])
    with system_may_fail():
        orbits = phi.start_run(omega[: len(x)], x).record(times)
    return np.asarray(orbits[np.arange(len(times)), np.arange(len(times)) % len(x)])


def _pairs(space: Space) -> int:
    return fewer(_EXTRA, space.dim, _FEWEST_EXTRA) // 2


def _some_visited(visits: Sequence[Visit], generator: np.random.Generator, members: int) -> Array:
    """Return a random choice of the visited states, of shape (states, `members`, d)."""
    states = [visit.states.reshape(-1, members, visit.states.shape[1]) for visit in visits]
    paths, _, dim = states[0].shape
    chosen = generator.permutation(len(visits) * paths)[: fewer(_COMPARED, dim, _FEWEST_COMPARED)]
    return np.array([states[index // paths][index % paths] for index in chosen.tolist()])


def _dispersed(visited: Array, space: Space, generator: np.random.Generator) -> Array:
    """Return starts around the `visited` states, in the smallest plane that holds those.

    The near ones come first, and then any far ones.
    """
    offsets = space.difference(visited, visited[0])
    centre = visited[0] + offsets.mean(axis=0)
    deviations = offsets - offsets.mean(axis=0)
    spread = np.sqrt(np.sum(deviations**2) / len(visited))
    # Each direction in which the paths vary counts alike, however little they vary in it.
    _, sizes, axes = np.linalg.svd(deviations, full_matrices=False)
    axes = axes[sizes > 1e-6 * sizes[0]] * deviations.any(axis=0)
    pairs, half_period = _pairs(space), space.layout.period_array.max() / 2
    reach = _FARTHEST * max(float(np.linalg.norm(centre)), _NEAREST * spread, half_period)
    ladders = [np.geomspace(_NEAREST * spread, reach, pairs)]
    if reach < _FAR_SPREADS * spread:
        ladders.append(np.geomspace(reach, _FAR_SPREADS * spread, pairs // 2 + 1)[1:])
    moves = []
    for radii in ladders:
        directions = generator.standard_normal((len(radii), len(axes))) @ axes
        directions *= (radii / np.linalg.norm(directions, axis=1))[:, None]
        moves += [directions, -directions]
    starts = centre + np.vstack(moves)
    # Wells often come as mirror images about the origin.
    starts[0] = centre - 2 * (centre @ axes.T) @ axes
    if space.dim > LARGE:
        # So few states span only a small part of the plane that the paths are on.
        starts[0] = np.where(deviations.any(axis=0), -centre, centre)
    elif len(axes) < np.count_nonzero(deviations.any(axis=0)):
        # The nearest state between the walls would be off a slanted plane.
        starts = _as_far_as_walls(clipped(space, centre), starts, space)
    return onto_quadrics(starts, visited)


def _as_far_as_walls(centre: Array, ends: Array, space: Space) -> Array:
    """Return `ends`, or where the straight way to each from `centre` first meets a wall."""
    if np.array_equal(inside := clipped(space, ends), ends):
        return ends
    shares = np.where(inside == ends, 1, (inside - centre) / (ends - centre))
    return np.asarray(centre + shares.min(axis=1, keepdims=True) * (ends - centre))


def _remoteness(states: Array, visited: Array, space: Space) -> Array:
    """Return how far each state is beyond the `visited` values, in its most remote coordinate."""
    seen, offsets = space.difference(visited, visited[0]), space.difference(states, visited[0])
    low, high = seen.min(axis=0), seen.max(axis=0)
    ranges = np.maximum(high - low, 1e-6 * np.abs(visited).max(axis=0))
    gaps = np.minimum(*(np.abs(space.difference(offsets, end)) for end in (low, high)))
    gaps[(low <= offsets) & (offsets <= high)] = 0
    return np.asarray((gaps / np.where(ranges > 0, ranges, np.inf)).max(axis=-1))
