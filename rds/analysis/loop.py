"""The run loop: it drives accumulators, and owns the transient, the progress bar and the errors."""

import contextlib
import math
from collections.abc import Iterator

import attrs
import numpy as np

from rds import checks, progress
from rds.analysis.accumulator import Accumulator, Start, Sums, Visit
from rds.analysis.doubts import announce
from rds.analysis.paths import Paths
from rds.analysis.sampling import Totals, diagnose
from rds.checks import Array
from rds.errors import warn
from rds.parameters import Record
from rds.theory.run import Run
from rds.theory.time import check_time, divide, duration, elapsed, nearest_time

#: The default transient, as a share of the measured time.
TRANSIENT_SHARE = 0.1
#: How many times `time` a tolerance may cost before it counts as a slip.
_MOST_EXTENSION = 1e5
#: An extension aims so many times beyond what seems needed, and is at most so many times longer.
_EXTENSION_MARGIN, _LONGEST_EXTENSION = 1.2, 30


@contextlib.contextmanager
def visit(run: Run, times: Array, label: str) -> Iterator[Iterator[Array]]:
    """Give the states of `run` at each of `times`, one after another, under a progress bar."""

    def orbit() -> Iterator[Array]:
        for time in times.tolist():
            run.advance(time)
            yield run.states

    with progress.Task(label, len(run.state.states) * (times[-1] - run.time)):
        yield orbit()


@attrs.define(eq=False)
class Series:
    """An accumulator, with what it has gathered in each time segment after the `transient`."""

    accumulator: Accumulator
    transient: float
    #: Segments end at multiples of this, so that series at finer steps can share them.
    dt: float | None
    ends: list[float] = attrs.field(factory=list)
    sums: list[Sums] = attrs.field(factory=list)
    visits: list[Visit] = attrs.field(factory=list)

    def extend(self, time: float) -> None:
        """Go on until `time` has been measured in all."""
        accumulator, dt = self.accumulator, self.dt
        if not self.ends:
            accumulator.settle(self.transient)
        done = self.ends[-1] if self.ends else 0.0
        length = elapsed(done, time, dt)
        accumulator.plan(self.transient + done, length)
        for end in (done + divide(length, dt, accumulator.segments)).tolist():
            self.sums.append(accumulator.integrate(self.transient + end))
            self.ends.append(end)
            self.visits.append(Visit(accumulator.run.time, accumulator.run.states))

    def totals(self) -> Totals:
        """Return the running integrals."""
        states = self.accumulator.run.states
        return Totals(
            times=np.array(self.ends),
            weights=np.cumsum([sums.weight for sums in self.sums]),
            sums=np.cumsum([sums.values for sums in self.sums], axis=0),
            one_orbit=bool((states == states[0]).all()),
        )


@attrs.frozen(eq=False)
class Average:
    """The time averages of an accumulator's quantities, with an entry for each."""

    value: Array
    stderr: Array
    totals: Totals
    #: If extrapolated, how far the values at half the step are from `value`.
    bias: Array | None
    accumulator: Accumulator
    record: Record


def average(
    start: Start,
    paths: Paths,
    label: str,
    time: float,
    transient: float | None,
    tolerance: float | None = None,
    extrapolate: bool = False,
) -> Average:
    """Average the quantities of an accumulator over time and over `paths`.

    The arguments from `time` on are those of `lyapunov_spectrum`.
    """
    phi = paths.phi
    goal = time = duration(time, phi.dt)
    if transient is None:
        transient = nearest_time(TRANSIENT_SHARE * time, phi.dt)
    transient = check_time(transient, phi.dt, "transient")
    tolerance = math.inf if tolerance is None else checks.positive("tolerance", tolerance)
    steps = [paths, paths.at_step((phi.step or 0) / 2)] if extrapolate else [paths]
    series = [Series(start(each), transient, phi.dt) for each in steps]
    accumulator = series[0].accumulator
    while True:
        work = len(series) * len(paths) * (transient + goal - accumulator.run.time)
        with progress.Task(label, work):
            for each in series:
                each.extend(goal)
        totals, bias = series[0].totals(), None
        if extrapolate:
            totals, bias = _extrapolated(totals, series[1].totals(), accumulator.run.weak_order)
        value, stderr = totals.mean_and_error()
        if not (needed := (stderr.max() / tolerance) ** 2) > 1:
            break
        if goal * needed > _MOST_EXTENSION * time:
            warn(
                f"The standard error is {stderr.max():.2g}, and tolerance={tolerance:g} would take "
                f"a time of about {goal * needed:.2g}. Pass such a `time` to insist."
            )
            break
        factor = min(_EXTENSION_MARGIN * needed, _LONGEST_EXTENSION)
        goal = max(nearest_time(goal * factor, phi.dt), goal + (phi.dt or 0))
    if accumulator.name:
        diagnose(totals, stderr, accumulator.name, accumulator.bounded_part)
    record = paths.record(time=goal, transient=transient)
    record |= announce(accumulator.doubts(series[0].visits, stderr))
    return Average(value, stderr, totals, bias, accumulator, record)


def _extrapolated(coarse: Totals, fine: Totals, order: float) -> tuple[Totals, Array]:
    """Return Richardson's extrapolation to step zero, and how far `fine` is from it."""
    finite = np.isfinite(coarse.sums) & np.isfinite(fine.sums)
    # An exponent of −∞ stays as it is.
    change = np.subtract(fine.sums, coarse.sums, where=finite, out=np.zeros_like(fine.sums))
    correction = change / (2**order - 1)
    bias = -correction[-1].mean(axis=0) / fine.weights[-1]
    return attrs.evolve(fine, sums=fine.sums + correction), bias
