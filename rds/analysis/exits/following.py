"""Follow paths until each reaches a target, and drop those that have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds.analysis.exits.placing import Bisection
from rds.estimation.watching import GridWatch, clock_of, moves_continuously, watched
from rds.results.passages import DIVERGED, UNFINISHED
from rds.systems.transforms.state_functions import vectorized
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import GRAVE_DOUBT, TALLY, Condition, Truths
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.time import SECOND, to_ticks
from rds.work.moves import move

#: A stop costs about as much as so many steps of each path, and so many more of one.
_STOP_FOR_EACH, _STOP_IN_ALL = 100, 50_000
#: Noise that a run carries along is costly to start again, so such a run stops so much more rarely.
_CARRIED_NOISE = 30
#: The fewest steps between two stops of a compiled run and of any other, and the most.
_FEWEST_STEPS, _FEWEST_PLAIN_STEPS, _MOST_STEPS = 256, 16, 2**20
#: A target is too thin if a step would cross it for this share of its paths.
_THIN_SHARE = 0.75


class Exits(NamedTuple):
    """For each path: the target that it reached, when and where. See `Passage`."""

    reached: Indices
    times: Array
    states: Array
    #: The watch's tally of each path.
    tallies: Array


class Watch:
    """A cocycle `phi` that is watched for some `conditions`."""

    def __init__(self, phi: Cocycle, conditions: Sequence[Condition]) -> None:
        self._phi, self._conditions = phi, conditions
        self._watched = watched(phi, conditions, keeps_before=True)
        self._tests = [vectorized(phi, condition) for condition in conditions]

    @property
    def step(self) -> float | None:
        """The time between two looks, unless the cocycle is a map."""
        return self._watched.step

    def weak_order(self, omega: Sample, x: Array) -> float:
        """Return the order of the bias that a run from `x` declares."""
        return self._watched.start_run(omega, self._with_tally(x)).weak_order

    def follow(self, omega: Sample, x: Array, time: float, step: float | None = None) -> Exits:
        """Return the exits from the rows of `x` within `time`, perhaps at another `step`."""
        phi, dim = self._phi, self._phi.space.dim
        cocycle = self._watched if step is None else self._watched.with_step(step)
        clock = clock_of(phi.base, omega, self._conditions)
        crossings = Bisection(phi.space, self._tests, clock)
        starts = self._with_tally(x)
        # A conjugacy's rounding could move a start off the boundary, so these are tested as given.
        starts[:, dim] = crossings.first_met(phi.space.wrap(x), np.zeros(len(x)))
        ends = _ends(cocycle, omega, starts, dim, time)
        met, times, states = ends[:, dim].astype(np.int64), ends[:, dim + 1], ends[:, :dim]
        diverged = np.asarray(~np.isfinite(states).all(axis=1))
        rows = np.flatnonzero((met > 0) & ~diverged)
        tallies, is_on_grid = ends[:, dim : dim + TALLY], isinstance(cocycle, GridWatch)
        if len(rows) and (moves_continuously(phi) if is_on_grid else phi.step is not None):
            chords = ends[rows, dim + TALLY : -1], ends[rows, -1], states[rows], times[rows]
            if isinstance(cocycle, GridWatch) and cocycle.search is None:
                is_through = crossings.passes_through(*chords) & (times[rows] > 0)
                tallies[rows, 2] = _thin_targets(met[rows], is_through)
                tallies[rows, 3] = GRAVE_DOUBT * is_through
            states[rows], times[rows], met[rows] = crossings.placed(*chords, met[rows])
        reached = np.where(diverged, DIVERGED, np.where(met > 0, met - 1, UNFINISHED))
        times = np.where(diverged, np.nan, np.where(met > 0, times, np.inf))
        return Exits(reached, times, np.where(diverged[:, None], np.nan, states), tallies)

    def _with_tally(self, x: Array) -> Array:
        return np.hstack([x, np.zeros((len(x), TALLY)), x, np.zeros((len(x), 1))])


def _thin_targets(met: Indices, is_through: Truths) -> Indices:
    """Return the target that each path `met` if most steps into it pass through, or else 0."""
    is_thin = np.bincount(met, is_through) >= _THIN_SHARE * np.bincount(met)
    return np.where(is_thin[met] & is_through, met, 0)


def _ends(phi: Cocycle, omega: Sample, starts: Array, dim: int, time: float) -> Array:
    """Return the states of a watched cocycle at `time`, without moving those that have stopped.

    Where the run stops to drop them depends only on the paths, and changes none of them.
    """
    ends, live = starts.copy(), np.flatnonzero(starts[:, dim] == 0)
    if not len(live):
        return ends
    run = _start(phi, omega, starts, live)
    unit, offset = phi.dt or phi.step or 1.0, _time_to_grid(phi, run)
    steps, length, done = 0, _FEWEST_STEPS if run.exact_derivative else _FEWEST_PLAIN_STEPS, 0.0
    with progress.Task("First passage", len(starts), manual=True) as task:
        while True:
            steps += length
            stop = offset + steps * unit
            is_last = stop > time - unit / 2
            move.advance(run, time if is_last else stop)
            ends[live] = states = run.states
            goes_on = (states[:, dim] == 0) & np.isfinite(states[:, :dim]).all(axis=1)
            if is_last or not goes_on.any():
                return ends
            length = _next_length(run, goes_on.mean(), length, steps)
            if not goes_on.all():
                live, old = live[goes_on], run.state
                run = _start(phi, omega, starts, live)
                run.state = old.take(np.flatnonzero(goes_on))
            before, done = done, len(starts) - len(live) * (1 - stop / time)
            task.add(done - before)


def _start(phi: Cocycle, omega: Sample, starts: Array, rows: Indices) -> Run:
    own = omega[rows] if isinstance(omega, Samples) else omega
    return phi.start_run(own, starts[rows]).allow_divergence()


def _time_to_grid(phi: Cocycle, run: Run) -> float:
    """Return the time until a flow is on its grid, where a stop adds no partial step."""
    if run.stops_freely or phi.step is None:
        return 0.0
    return -phi.base.clock_ticks(run.omega) % to_ticks(phi.step) / SECOND


def _next_length(run: Run, survivors: float, length: int, steps: int) -> int:
    """Return the steps until the next stop, if a share of `survivors` outlasted the last `length`.

    It balances the cost of the stop against that of moving paths which have finished.
    """
    if not run.exact_derivative:
        return max(_FEWEST_PLAIN_STEPS, steps // _FEWEST_PLAIN_STEPS)
    count = len(run.state.states)
    cost = _STOP_FOR_EACH * (_CARRIED_NOISE if run.carries_noise else 1) + _STOP_IN_ALL / count
    hazard = max(1 - survivors, 1 / count) / length
    best = np.clip(math.sqrt(2 * cost / hazard), _FEWEST_STEPS, min(2 * steps, _MOST_STEPS))
    # A power of two leaves the engine no short slice at the end.
    return int(2 ** math.floor(math.log2(best)))
