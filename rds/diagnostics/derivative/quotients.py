"""Compare the tangent map with difference quotients, at states that a run has visited.

No one separation suits every system: a large one sees curvature and kinks, and a small one sees
rounding. So a state that fails a first look gets a ladder of separations, and counts against the
tangent map only if the quotients settle on another slope.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array, Indices
from rds.diagnostics.trials import noise_of, shortest_move, spaced, spaced_paths, system_may_fail
from rds.estimation.sampling import EPSILON, Visit
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.space import is_absorbed
from rds.theory.time import nearest_time

#: At how many visits paths are checked, and how many: fewer if each is a call of Python code.
_VISITS, _PATHS, _PLAIN_PATHS = 3, 16, 2
#: Separations, as shares of a coordinate's size: that of the first look, and the ladder's rungs.
_FIRST_LOOK = 3e-5
_RUNGS = 3 * 10.0 ** -np.arange(3, 19)
#: The size that stands in for that of a coordinate which is 0, or too near underflow to have one.
_TINY_SIZE, _UNDERFLOW = 1e-12, 1e-280
#: The least relative gap between two slopes that counts, if the derivative is exact and if not.
_LEAST_GAP, _LEAST_PLAIN_GAP = 1e-7, 1e-5
#: A larger gap counts whatever the error, which a wild derivative inflates too.
_MOST_GAP, _MOST_PLAIN_GAP = 1e-3, 0.1
#: Sub-steps of other lengths change a slope by up to so many times their relative error.
_SUBSTEP_SLOPES = 100
#: Slopes are compared relative to their size, or to this if they are smaller.
_FLAT = 1e-3
#: Quotients have settled if they differ by under this share of their gap from the tangent map.
_SETTLED = 0.03
#: A guard's band is narrower than this rung, and leaving it closes at least this share of the gap.
_WIDEST_BAND, _ABRUPT = 1e-4, 0.5
#: Or the change grows by over this factor from one rung to the next.
_BEYOND_A_KINK = 12
#: Below this separation, terms of size 1 inside a formula may have swallowed the difference.
_SWALLOWED = 1e-14
#: States that have shrunk by this factor are decaying, and say nothing of the system's scale.
_DECAYED = 1e-3

_Mask = NDArray[np.bool_]


class Fault(enum.Enum):
    """Why a tangent map is wrong, in the words that a result keeps."""

    GUARD = "a guard on the orbit"
    CANCELLATION = "cancellation in the derivative"
    JUMP = "a jump on the orbit"
    LINEARIZE = "a wrong linearize"
    DIFFERENCES = "inaccurate differences"


class Finding(NamedTuple):
    """A fault, and a state at which it shows."""

    fault: Fault
    state: Array


@attrs.frozen(eq=False)
class _Slopes:
    """Slopes along directions, with coordinates last, in units of the direction's components."""

    #: The tangent map at the state, and at each of its neighbours.
    here: Array
    there: Array
    quotients: Array
    #: How much of each quotient the rounding of the result can make.
    rounding: Array

    def gap(self, first: Array, second: Array) -> Array:
        """Return the largest relative difference of two slopes over the coordinates."""
        size = np.maximum(np.abs(self.here), np.abs(self.quotients)) + _FLAT
        return np.asarray(np.max(np.abs(first - second) / size, axis=-1))

    def blur(self) -> Array:
        """Return the gap that rounding explains."""
        return self.gap(self.rounding, np.zeros(1))

    def agree(self, tolerance: Array | float) -> _Mask:
        """Return where the quotient is the mean of the tangent map at its two ends."""
        return self.gap(self.quotients, (self.here + self.there) / 2) + self.blur() < tolerance

    def settled(self, tolerance: float) -> _Mask:
        """Return the rungs from which the next two quotients stay at another slope than `here`."""
        gap, steady = self.gap(self.quotients, self.here), np.zeros(self.quotients.shape[:2])
        steady[-2:] = np.inf
        for shift in (-1, -2):
            change = self.gap(self.quotients, np.roll(self.quotients, shift, axis=0))
            steady = np.maximum(steady, change + np.roll(self.blur(), shift, axis=0))
        return (gap > tolerance) & (steady < _SETTLED * gap)

    def is_near(self, slopes: Array) -> _Mask:
        """Return where the quotients are far nearer to `slopes` than to the tangent map `here`."""
        return self.gap(self.quotients, slopes) < _SETTLED * self.gap(self.quotients, self.here)


@attrs.frozen(eq=False)
class _Neighbourhood:
    """Moves states `x`, one for each of the `rows` of a run, and their neighbours for a `time`."""

    phi: Cocycle
    is_exact: bool
    time: float
    omega: Sample
    rows: Indices
    x: Array

    def directions(self) -> tuple[Array, Array]:
        """Return a direction for each state on a scale of at least 1, and one on its own scale."""
        # Golden ratios keep it off diagonals, and its sign keeps it inside positive domains.
        weights = 1 - (np.arange(self.x.shape[1]) * (5**0.5 - 1) / 2) % 1 / 2
        sizes = np.abs(self.x)
        own = np.where(sizes > _UNDERFLOW, sizes, _TINY_SIZE)
        wide = np.maximum(sizes, 1)
        if (walls := self.phi.space.walls) is not None:
            # Away from the nearer wall, there is room for every rung.
            weights = np.where(walls.high - self.x < self.x - walls.low, -weights, weights)
            wide, own = (np.minimum(each, walls.high - walls.low) for each in (wide, own))
        return weights * wide, weights * own

    def slopes(self, directions: Array, separations: Array) -> _Slopes:
        """Return slopes of shape (separations, states, d)."""
        offsets = np.append(0, separations)[:, None, None] * directions
        # An absorbed coordinate stays on its wall, so only the others have neighbours.
        is_free = ~is_absorbed(self.phi.space, self.x)
        points = self.x + offsets * is_free
        # Only the direction of a tangent vector matters, and a tiny one would underflow.
        lengths = np.abs(directions).max(axis=1, keepdims=True)
        vectors = np.broadcast_to(directions / lengths, points.shape)
        if self.is_exact:
            images, moved = self._move(points, vectors * is_free)
        else:
            images = self._move(points, None)[0]
            moved = np.broadcast_to(self._move(points[:1], vectors[:1] * is_free)[1], points.shape)
        tangents = moved / vectors
        quotients = self.phi.space.difference(images[1:], images[0]) / offsets[1:]
        rounding = EPSILON * (np.abs(images[0]) + np.abs(self.x)) / np.abs(offsets[1:])
        rounding += _SUBSTEP_SLOPES * self.phi.step_traits.substep_error * (1 + np.abs(tangents[0]))
        return _Slopes(tangents[0], tangents[1:], quotients, rounding)

    def _move(self, points: Array, vectors: Array | None) -> tuple[Array, Array]:
        dim = points.shape[2]
        omega = noise_of(self.omega, np.tile(self.rows, len(points)))
        if not self.is_exact and len(self.rows) == 1 and isinstance(omega, Samples):
            # Python code takes all the states of one sample in one call.
            omega = omega[0]
        frames = None if vectors is None else vectors.reshape(-1, 1, dim)
        with system_may_fail():
            starts = self.phi.admissible_starts(omega, points.reshape(-1, dim))
            run = self.phi.start_run(omega, starts, frames).allow_divergence()
            run.advance(self.time)
            images, moved = run.states, np.empty(0) if vectors is None else run.frames
        moved = moved if vectors is None else moved.reshape(points.shape)
        # A neighbour beyond a wall has no image, like one beyond the domain of a root.
        is_inside = (starts.reshape(points.shape) == points).all(axis=2, keepdims=True)
        return np.where(is_inside, images.reshape(points.shape), np.nan), moved


def _probes(
    phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: Array
) -> Iterator[tuple[_Neighbourhood, Array]]:
    """Yield the states of some visits, with the gap in slope that each member is `allowed`."""
    is_exact, time = run.exact_derivative, shortest_move(phi, run)
    if not is_exact:
        # A formula may be right for one step only, so it is asked what the run asked it.
        time = nearest_time(run.state.qr_interval or time, phi.dt)
    least, most = (_LEAST_GAP, _MOST_GAP) if is_exact else (_LEAST_PLAIN_GAP, _MOST_PLAIN_GAP)
    rows = spaced_paths(len(visits[0].states), _PATHS if is_exact else _PLAIN_PATHS, len(allowed))
    tolerances = np.resize(np.clip(allowed * time, least, most), len(rows))
    # A start is often a special point, which matters only if the orbit stays there.
    later = [visit for visit in visits if visit.time > 0]
    for index in spaced(len(later), _VISITS)[::-1].tolist():
        visit = later[index]
        omega = phi.base.shift(visit.time, run.omega)
        yield _Neighbourhood(phi, is_exact, time, omega, rows, visit.states[rows]), tolerances


def may_have_fault(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: Array) -> Truths:
    """Return for each member of a cohort whether a first look leaves `find_fault` more to do."""
    found = np.zeros(len(allowed), dtype=bool)
    for probe, tolerances in _probes(phi, run, visits, allowed):
        found[_suspects(probe, tolerances) % len(allowed)] = True
    return found


def find_fault(phi: Cocycle, run: Run, visits: Sequence[Visit], allowed: float) -> Finding | None:
    """Return why the tangent map changes growth rates by more than `allowed`, if it does."""
    for probe, tolerances in _probes(phi, run, visits, np.array([allowed])):
        if not len(suspects := _suspects(probe, tolerances)):
            continue
        rows, tolerance = probe.rows, float(tolerances[0])
        row = rows[suspects[:1]]
        alone = attrs.evolve(probe, rows=row, x=probe.x[suspects[:1]])
        history = np.array([each.states[row[0]] for each in visits])
        # A fault on a few of the paths has that much less weight in the mean.
        fault = _diagnose(alone, history, tolerance * len(rows) / len(suspects))
        if fault is not None:
            return Finding(fault, alone.x[0])
    return None


def _suspects(probe: _Neighbourhood, tolerance: Array) -> Indices:
    """Return the states that fail a first look, the worst first."""
    wide, own = probe.directions()
    # An exact derivative does not depend on any scale, where differences do.
    directions = [wide] if probe.is_exact else [wide, own]
    looks = [probe.slopes(each, np.array([_FIRST_LOOK])) for each in directions]
    fails = np.any([~look.agree(tolerance)[0] for look in looks], axis=0)
    if not fails.any():
        return np.flatnonzero(fails)
    gaps = np.max([look.gap(look.quotients, look.here)[0] for look in looks], axis=0)
    order = np.argsort(-gaps, kind="stable")
    return np.asarray(order[fails[order]])


class _Sides(NamedTuple):
    """The slopes of one state at each of the rungs, on either side of it."""

    ahead: _Slopes
    behind: _Slopes

    @classmethod
    def of(cls, probe: _Neighbourhood, direction: Array) -> "_Sides":
        return cls(probe.slopes(direction, _RUNGS), probe.slopes(direction, -_RUNGS))

    def agrees(self, tolerance: float) -> bool:
        """Return whether some separation bears the tangent map out."""
        return any(side.agree(tolerance).any() for side in self)

    def refutes(self, tolerance: float) -> _Mask:
        """Return the rungs with another slope on both sides, which a kink would not have."""
        one_sided = ~np.isfinite(self.behind.quotients).all(axis=-1)
        return self.ahead.settled(tolerance) & (
            self.ahead.is_near(self.behind.quotients) | one_sided
        )


def _diagnose(probe: _Neighbourhood, history: Array, tolerance: float) -> Fault | None:
    """Return what is wrong at the probe's one state, whose path went through `history`."""
    directions = probe.directions()
    wide, own = (_Sides.of(probe, direction) for direction in directions)
    is_borne_out = wide.agrees(tolerance) or own.agrees(tolerance)
    if not is_borne_out and all(map(_is_on_jump, wide)):
        return Fault.JUMP
    if not probe.is_exact:
        refuted = np.hstack([wide.refutes(tolerance), own.refutes(tolerance)])
        if type(probe.phi).linearize is not Cocycle.linearize:
            if not is_borne_out:
                return Fault.LINEARIZE if refuted.any() else None
            finest_refuted = np.flatnonzero(refuted[:, 0]).max(initial=0)
            if wide.ahead.agree(tolerance)[finest_refuted:].any():
                return None
        # Coarse differences are borne out by coarse quotients, so the fine ones decide.
        separations = np.outer(_RUNGS, [abs(direction).max() for direction in directions])
        first, last = np.abs(history[[0, -1]]).max(axis=1)
        is_alive = first != last and last > _DECAYED * first
        is_trusted = is_alive | (separations > _SWALLOWED)
        is_fine = separations < _FIRST_LOOK / 2 * abs(directions[0]).max()
        return Fault.DIFFERENCES if (refuted & is_trusted & is_fine).any() else None
    # An exact derivative fails at special points only, and is right again a little way off.
    is_refuted = (wide.refutes(tolerance) & wide.ahead.is_near(wide.ahead.there)).any()
    is_pinned = bool(((probe.x[0] == 0) | (history == probe.x).all(axis=0)).any())
    if is_refuted and not is_borne_out:
        return Fault.GUARD if is_pinned else Fault.CANCELLATION
    if probe.phi.step_traits.can_jump and any(_is_in_band(side, tolerance) for side in wide):
        return Fault.GUARD
    return None


def _is_on_jump(slopes: _Slopes) -> bool:
    """Return whether the images stay as far apart, however near the states come."""
    distances = np.abs(slopes.quotients - slopes.here).max(axis=(1, 2)) * _RUNGS
    fine = distances[(_RUNGS < _WIDEST_BAND) & (_RUNGS > _SWALLOWED)]
    return bool(fine.min() > _ABRUPT * fine.max())


def _is_in_band(slopes: _Slopes, tolerance: float) -> bool:
    """Return whether another slope ends abruptly near the state. Beside a kink it would fade."""
    quotients = slopes.quotients
    gap = slopes.gap(quotients, slopes.here)
    is_other = slopes.settled(tolerance) & slopes.is_near(slopes.there)
    # The third rung below is the first that `settled` has not looked at.
    third, fourth = (slopes.gap(quotients, np.roll(quotients, -k, axis=0)) for k in (3, 4))
    # A kink's change grows tenfold from rung to rung. Rounding may blur the last one in the band.
    change = np.where(fourth > _BEYOND_A_KINK * third, fourth, third)
    ends = (change > _ABRUPT * gap) & (np.roll(slopes.blur(), -4, axis=0) < _SETTLED * gap)
    return bool((is_other & ends)[:-4][_RUNGS[3:-1] < _WIDEST_BAND].any())
