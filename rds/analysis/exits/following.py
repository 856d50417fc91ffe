"""Follow paths until each reaches a target, and place each crossing inside its step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds.estimation.watching import GridWatch, clock_of, moves_continuously, watched
from rds.results.passages import DIVERGED, UNFINISHED
from rds.systems.transforms.state_functions import vectorized
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import (
    DOUBTED,
    DOUBTS,
    GRAVE_DOUBT,
    MET,
    MOST_DOUBTS,
    STATE_BEFORE,
    TIME_BEFORE,
    TIME_RUN,
    Condition,
    Test,
    Truths,
    blank_record,
)
from rds.theory.noise import Sample, Samples
from rds.theory.run import Run
from rds.theory.runs.diverged import has_diverged
from rds.theory.space import Space, clipped
from rds.theory.state import NamedParts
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
#: A condition is refused as too fine only if so many paths have doubts of it.
_FEWEST_DOUBTERS = 10
#: So many bisections place a crossing to 1e-9 of a step.
_BISECTIONS = 30
#: A chord that ends on a level, by rounding or since that is curved, is made so many times longer.
_EXTENSIONS = 1 + np.array([0, 1e-12, 1e-9, 1e-6, 1e-3, 0.03, 0.3])


class Exits(NamedTuple):
    """For each path: the target that it reached, when and where. See `Passage`."""

    reached: Indices
    times: Array
    states: Array
    #: The number, from 1, of a condition that some step was coarse for, and the sum of such doubts.
    doubted: Array
    doubts: Array

    def check_resolved(self, step: float | None, names: Sequence[str]) -> None:
        """Refuse conditions, of these `names`, that the paths show to be too fine for `step`."""
        for index, name in enumerate(names):
            met, doubts = np.sum(self.reached == index), self.doubts[self.doubted == index + 1]
            if len(doubts) >= _FEWEST_DOUBTERS and doubts.sum() >= MOST_DOUBTS * met:
                raise ValueError(
                    f"{name} is finer than what the noise does in one step of {step:g}, so it "
                    f"cannot be told which paths meet it: {len(doubts):,} came too near to tell. "
                    "Use a step in which the noise moves less than a quarter of its width, or make "
                    "it wider. A thin layer needs no such step if it is written with abs, as in "
                    "`abs(r - 1) < 1e-6`. Nor does a wall at which the noise vanishes, if it has "
                    "boundary='absorb'."
                )


class Watch:
    """A cocycle `phi` that is watched for some `conditions`."""

    def __init__(self, phi: Cocycle, conditions: Sequence[Condition]) -> None:
        self._phi, self._conditions = phi, conditions
        self.cocycle = watched(phi, conditions, keeps_before=True)
        self._tests = [vectorized(phi, condition) for condition in conditions]

    @property
    def step(self) -> float | None:
        """The time between two looks, unless the cocycle is a map."""
        return self.cocycle.step

    def weak_order(self, omega: Sample, x: Array) -> float:
        """Return the order of the bias that a run from `x` declares."""
        return self.cocycle.start_run(omega, x).weak_order

    def follow(self, omega: Sample, x: Array, time: float, step: float | None = None) -> Exits:
        """Return the exits from the rows of `x` within `time`, perhaps at another `step`."""
        phi = self._phi
        cocycle = self.cocycle if step is None else self.cocycle.with_step(step)
        clock = clock_of(phi.base, omega, self._conditions)
        bisection = _Bisection(phi.space, self._tests, clock)
        record = blank_record(x, keeps_before=True) | {STATE_BEFORE: x.copy()}
        # A conjugacy's rounding could move a start off the boundary, so these are tested as given.
        record[MET][:, 0] = bisection.first_met(phi.space.wrap(x), np.zeros(len(x)))
        states = _ends(cocycle, omega, x, record, time)
        met, times = record[MET][:, 0].astype(np.int64), record[TIME_RUN][:, 0]
        diverged, is_on_grid = has_diverged(states), isinstance(cocycle, GridWatch)
        rows = np.flatnonzero((met > 0) & ~diverged)
        if len(rows) and (moves_continuously(phi) if is_on_grid else phi.step is not None):
            before = record[STATE_BEFORE][rows], record[TIME_BEFORE][rows, 0]
            chords = *before, states[rows], times[rows]
            if isinstance(cocycle, GridWatch) and cocycle.search is None:
                is_through = bisection.passes_through(*chords) & (times[rows] > 0)
                record[DOUBTED][rows, 0] = _thin_targets(met[rows], is_through)
                record[DOUBTS][rows, 0] = GRAVE_DOUBT * is_through
            states[rows], times[rows], met[rows] = bisection.placed(*chords, met[rows])
        reached = np.where(diverged, DIVERGED, np.where(met > 0, met - 1, UNFINISHED))
        times = np.where(diverged, np.nan, np.where(met > 0, times, np.inf))
        states[diverged] = np.nan
        return Exits(reached, times, states, record[DOUBTED][:, 0], record[DOUBTS][:, 0])


def _thin_targets(met: Indices, is_through: Truths) -> Indices:
    """Return the target that each path `met` if most steps into it pass through, or else 0."""
    is_thin = np.bincount(met, is_through) >= _THIN_SHARE * np.bincount(met)
    return np.where(is_thin[met] & is_through, met, 0)


def _ends(phi: Cocycle, omega: Sample, starts: Array, record: NamedParts, time: float) -> Array:
    """Return the states of a watched cocycle at `time`, and fill in the arrays of its `record`.

    Paths that have stopped are dropped. Where the run pauses for that depends only on the paths,
    and changes none of them.
    """
    ends, live = starts.copy(), np.flatnonzero(record[MET][:, 0] == 0)
    if not len(live):
        return ends
    run = _start(phi, omega, starts, live)
    run.state = run.state.with_parts(**{STATE_BEFORE: run.state.states})
    unit, offset = phi.dt or phi.step or 1.0, _time_to_grid(phi, run)
    steps, length, done = 0, _FEWEST_STEPS if run.exact_derivative else _FEWEST_PLAIN_STEPS, 0.0
    with progress.Task("First passage", len(starts), manual=True) as task:
        while True:
            steps += length
            stop = offset + steps * unit
            is_last = stop > time - unit / 2
            move.advance(run, time if is_last else stop)
            ends[live] = states = run.states
            for name, part in record.items():
                part[live] = _states_before(run) if name == STATE_BEFORE else run.state.parts[name]
            goes_on = (run.state.parts[MET][:, 0] == 0) & ~has_diverged(states)
            if is_last or not goes_on.any():
                return ends
            length = _next_length(run, goes_on.mean(), length, steps)
            if not goes_on.all():
                live, old = live[goes_on], run.state
                run = _start(phi, omega, starts, live)
                run.state = old.take(np.flatnonzero(goes_on))
            before, done = done, len(starts) - len(live) * (1 - stop / time)
            task.add(done - before)


def _states_before(run: Run) -> Array:
    """Return the states before the stops, in the cocycle's coordinates and not the run's."""
    earlier = run.fork()
    earlier.state = attrs.evolve(run.state, states=run.state.parts[STATE_BEFORE])
    return run.cocycle.space.wrap(earlier.states)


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


@attrs.frozen(eq=False)
class _Bisection:
    """The `tests` of some conditions on a `space`, for a run that started at ω's `clock`."""

    space: Space
    tests: Sequence[Test]
    clock: float

    def first_met(self, x: Array, times: Array) -> Indices:
        """Return the number, from 1, of the first condition that each row meets, or else 0."""
        met = np.zeros(len(x), dtype=np.int64)
        for number, test in reversed([*enumerate(self.tests, start=1)]):
            met[test(x, self.clock + times)] = number
        return met

    def placed(
        self, start: Array, start_time: Array, end: Array, end_time: Array, met: Indices
    ) -> tuple[Array, Array, Indices]:
        """Return where and when a condition is first met on each chord, and which one.

        The condition numbered `met` holds at the `end`, or just beyond it. Bisection needs no
        distance to the boundary, and the state that it returns lies on the side where the condition
        holds. An end near which none is found to hold stays as it is.
        """
        chord, duration = self.space.difference(end, start), end_time - start_time
        high = np.full(len(start), np.nan)
        for longer in _EXTENSIONS:
            if not len(rows := np.flatnonzero(np.isnan(high))):
                break
            x, times = (
                start[rows] + longer * chord[rows],
                start_time[rows] + longer * duration[rows],
            )
            high[rows[self._met_on_the_way(x, times) == met[rows]]] = longer
        is_found, low = ~np.isnan(high), np.zeros(len(start))
        high[~is_found] = low[~is_found] = 1
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            x, times = start + middle[:, None] * chord, start_time + middle * duration
            found = self._met_on_the_way(x, times)
            holds = found > 0
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
            met = np.where(holds, found, met)
        inside = self.space.wrap(clipped(self.space, start + high[:, None] * chord))
        return np.where(high[:, None] != 1, inside, end), start_time + high * duration, met

    def passes_through(
        self, start: Array, start_time: Array, end: Array, end_time: Array
    ) -> Truths:
        """Return which chords, made twice as long, would end where no condition holds."""
        further = start + 2 * self.space.difference(end, start)
        return np.asarray(self._met_on_the_way(further, 2 * end_time - start_time) == 0)

    def _met_on_the_way(self, x: Array, times: Array) -> Indices:
        x = clipped(self.space, x)
        found = self.first_met(x, times)
        if not any(self.space.periods):
            return found
        # As in the watch, an angle that crosses the seam is seen on both sides of it.
        return np.where(found, found, self.first_met(self.space.wrap(x), times))
