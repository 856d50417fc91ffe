"""The run loop: it drives accumulators, and owns the transient, the progress bar and the errors."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypedDict

import attrs
import numpy as np

from rds import errors
from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.parameters import Record
from rds.diagnostics.mixing import mixing_doubts
from rds.diagnostics.tails import average_tail_doubts
from rds.diagnostics.wells import unvisited_well
from rds.estimation.accumulator import Accumulator, Start
from rds.estimation.doubts import Doubt, announce
from rds.estimation.extrapolation import Extrapolation
from rds.estimation.paths import Paths
from rds.estimation.sampling import Bias, Totals
from rds.estimation.series import Series
from rds.estimation.step_bias import StepError
from rds.estimation.time_bias import time_error
from rds.theory.cocycle import Cocycle
from rds.theory.derived import check_can_finish
from rds.theory.run import Run
from rds.theory.time import check_time, duration, elapsed, nearest_time
from rds.work import workplace

#: The default transient, as a share of the measured time.
TRANSIENT_SHARE = 0.1
#: About how many times the main run's time all the runs for a whole error cover.
WHOLE_ERROR_TIME = 1.5
#: Paths are still settling if the finite time's error is so many times that of sampling.
_UNSETTLED = 5
#: How many times `time` a tolerance may cost before it counts as a slip.
_MOST_EXTENSION = 1e5
#: An extension aims so many times beyond what seems needed, and is at most so many times longer.
EXTENSION_MARGIN, LONGEST_EXTENSION = 1.2, 30


@contextlib.contextmanager
def visit(run: Run, times: Array, label: str) -> Iterator[Iterator[Array]]:
    """Give the states of `run` at each of `times`, one after another, under a progress bar."""

    def orbit() -> Iterator[Array]:
        for time in times.tolist():
            run.advance(time)
            yield run.states

    with progress.Task(label, len(run.state.states) * (times[-1] - run.time)):
        yield orbit()


class ErrorFields(TypedDict):
    """The fields of a result that hold its whole error."""

    error: Array
    time_error: Array
    step_error: Array | None


class ErrorsOfOne(TypedDict):
    """The same for a single number."""

    error: float
    time_error: float
    step_error: float | None


@attrs.frozen(eq=False)
class Average:
    """The time averages of an accumulator's quantities, with an entry for each.

    The errors are those of an `Estimate`. `sampling_error` is `stderr`, widened if that comes from
    few samples.
    """

    value: Array
    stderr: Array
    sampling_error: Array
    time_error: Array
    step_error: Array | None
    totals: Totals
    accumulator: Accumulator
    record: Record
    #: The measurement from which `step_error` comes.
    step_bias: Bias | None = None
    #: The bias from the finite time and the step together, as far as it stands out of its noise.
    clear_bias: Array | float = 0.0
    doubts: tuple[Doubt, ...] = ()

    @property
    def error(self) -> Array:
        """The parts that are known, in quadrature."""
        others = np.nan_to_num(self.time_error, posinf=np.inf)
        if self.step_error is not None:
            others = np.hypot(others, np.nan_to_num(self.step_error, posinf=np.inf))
        return np.hypot(self.sampling_error, others)

    def error_fields(self, chosen: slice | Indices) -> ErrorFields:
        """Return the errors of the `chosen` quantities, as arguments for a result."""
        step_error = None if self.step_error is None else self.step_error[chosen]
        return ErrorFields(
            error=self.error[chosen], time_error=self.time_error[chosen], step_error=step_error
        )

    def errors_of_one(self) -> ErrorsOfOne:
        """Return the errors of the first quantity, as arguments for an `Estimate`."""
        step_error = None if self.step_error is None else self.step_error.item(0)
        return ErrorsOfOne(
            error=self.error.item(0), time_error=self.time_error.item(0), step_error=step_error
        )

    def conclude(self, *more: Doubt) -> Record:
        """Warn of the doubts, and of `more`, and return the provenance of the result."""
        return self.record | announce([*self.doubts, *more])


class Averaging:
    """An accumulator on its way along `paths`, whose averages can be had at any time."""

    def __init__(self, start: Start, paths: Paths, transient: float, whole_error: bool) -> None:
        check_can_finish(paths.phi, transient, "transient")
        self._start, self.paths, self._whole_error = start, paths, whole_error
        self.series = Series(start(paths), transient)
        self._step_error: StepError | None = None
        self._known_bias: Array | float = 0.0

    def extend(self, time: float) -> None:
        """Go on until `time` has been measured in all."""
        check_can_finish(self.paths.phi, time)
        with self._interruptible():
            self.series.extend(time, self.paths.phi.step)

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Attach the averages so far, if there are any, to a Ctrl-C inside."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if self.series.time > 0:
                doubt = Doubt("the run was interrupted, so this is partial", "")
                setattr(interrupt, errors.PARTIAL, attrs.evolve(self.sampled(), doubts=(doubt,)))
            raise

    def sampled(self) -> Average:
        """Return the averages with their sampling errors alone."""
        series, totals = self.series, self.series.totals()
        value, stderr = totals.mean_and_error()
        unknown = np.full_like(value, np.nan)
        step_error = None if self.paths.phi.step is None else unknown
        record = self.paths.record(time=float(f"{series.time:.15g}"), transient=series.transient)
        return Average(
            value, stderr, stderr, unknown, step_error, totals, series.accumulator, record
        )

    def estimate(self) -> Average:
        """Return the averages with their errors, and with the doubts that cost no further runs."""
        found, accumulator = self.sampled(), self.series.accumulator
        if self._whole_error:
            with self._interruptible(), np.errstate(all="ignore"):
                found = self._with_whole_error(found)
        doubts = []
        if (chosen := accumulator.diagnosed) is not None:
            totals, name = found.totals.of_quantities(chosen), accumulator.name
            # A drift is no news if it is within an error whose cause is known.
            harmless = attrs.evolve(found, time_error=self._known_bias + np.zeros_like(found.value))
            doubts += mixing_doubts(totals, harmless.error[chosen], name, accumulator.bounded_part)
            if accumulator.unbounded:
                doubts += average_tail_doubts(totals, found.error[chosen], name)
        if self._whole_error and found.step_error is not None and np.isnan(found.step_error).any():
            message = (
                "The step's error could not be measured: runs at twice the step and at half of it "
                "both failed. The error leaves it out. Try a smaller step."
            )
            doubts.append(Doubt("the step's error is unknown", message))
        return attrs.evolve(found, doubts=tuple(doubts))

    def scrutinize(self, found: Average) -> Average:
        """Return `found` with the doubts that need runs of their own."""
        series, accumulator = self.series, self.series.accumulator
        with self._interruptible():
            doubts = [*found.doubts, *accumulator.doubts(series.visits, found.error)]
        # While the paths themselves are still settling, scouts that stay away show nothing.
        is_settled = not (found.time_error > _UNSETTLED * found.stderr).any()
        wants_scouts = self._whole_error and accumulator.scouted
        if wants_scouts and is_settled and not doubts and not found.totals.one_state:
            with self._interruptible():
                doubts += unvisited_well(self._start, self.paths, series, found.value, found.error)
        return attrs.evolve(found, doubts=tuple(doubts))

    def _with_whole_error(self, found: Average) -> Average:
        series, totals = self.series, found.totals
        # An exponent of −∞ is exact.
        finite = np.isfinite(found.value)
        rates = totals.sums[-1] / totals.weights[-1]
        known = self._known_bias = series.accumulator.known_time_bias(rates, series.end)
        size, clear = time_error(series, totals, found.stderr)
        found = attrs.evolve(
            found,
            sampling_error=found.stderr * totals.student_factor(),
            time_error=np.where(finite, np.maximum(size, np.abs(known)), 0.0),
            clear_bias=np.where(np.abs(known) > np.abs(clear), known, clear),
        )
        if self.paths.phi.step is None:
            return found
        self._step_error = self._step_error or StepError(self._start, self.paths, series)
        bias = Bias(*np.where(finite, self._step_error(np.nan_to_num(found.error)), 0.0))
        clear = found.clear_bias + bias.clear()
        return attrs.evolve(found, step_error=bias.size(), step_bias=bias, clear_bias=clear)


@attrs.frozen(kw_only=True)
class Settings:
    """How long to average, and how well. These are the arguments of `lyapunov_spectrum`."""

    time: float
    transient: float | None
    whole_error: bool
    tolerance: float | None = None
    extrapolate: bool = False

    def prepared(self, start: Start) -> Start:
        """Return what starts the accumulator, with the extrapolation if that is wanted."""
        return functools.partial(Extrapolation, start) if self.extrapolate else start

    def call(
        self, system: object, x0: object, paths: int, seed: int, **others: object
    ) -> dict[str, object]:
        """Return the arguments that must stay the same for a store to resume or to be extended.

        This precedes all work and any store, so it refuses a call that could never finish.
        """
        fixed = {"transient": self.transient, "extrapolate": self.extrapolate}
        if isinstance(system, Cocycle):
            check_can_finish(system, checks.real("time", self.time))
            check_can_finish(system, checks.real("transient", self.transient or 0), "transient")
        else:
            fixed["time"] = self.time
        return {"phi": system, "x0": x0, "paths": paths, "seed": seed, **fixed, **others}


@contextlib.contextmanager
def partial_result(make: Callable[[Average], object]) -> Iterator[None]:
    """Turn the averages that a Ctrl-C inside carries into a result, for the command to print."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (found := getattr(interrupt, errors.PARTIAL, None)) is not None:
            with errors.collected(), np.errstate(all="ignore"):
                setattr(interrupt, errors.PARTIAL, make(found))
        raise


def first_time(time: float) -> float:
    """Return the `time` of an average, or the one that its store was first asked for."""
    checkpoints = workplace.current().checkpoints
    if checkpoints is None:
        return time
    first, _ = checkpoints.requests((float(time), None))[0]
    return first or time


def average(start: Start, paths: Paths, settings: Settings, label: str) -> Average:
    """Average the quantities of an accumulator over time and over `paths`.

    With a store, the run goes through all that was asked of it before, as it did then.
    """
    dt, checkpoints = paths.phi.dt, workplace.current().checkpoints
    tolerance = settings.tolerance
    if tolerance is not None:
        tolerance = checks.positive("tolerance", tolerance)
    latest = float(duration(settings.time, dt)), tolerance
    given = None if settings.transient is None else check_time(settings.transient, dt, "transient")
    requests = [latest] if checkpoints is None else checkpoints.requests(latest)
    usual = nearest_time(TRANSIENT_SHARE * (requests[0][0] or 0.0), dt)
    transient = usual if given is None else given
    averaging = Averaging(settings.prepared(start), paths, transient, settings.whole_error)
    runs = (2 if settings.extrapolate else 1) * (WHOLE_ERROR_TIME if settings.whole_error else 1)
    with progress.Task(label, runs * len(paths) * (transient + latest[0])) as task:
        for time, tolerance in requests:
            out_of_reach = _fulfil(averaging, time or 0.0, tolerance, task, runs)
        found = averaging.scrutinize(averaging.estimate())
    if checkpoints is not None:
        checkpoints.finish(latest, float(averaging.series.time))
    return attrs.evolve(found, doubts=(*out_of_reach, *found.doubts))


def _fulfil(
    averaging: Averaging, time: float, tolerance: float | None, task: progress.Task, runs: float
) -> list[Doubt]:
    """Measure for `time`, and on until `tolerance` is met. Return a doubt if it is out of reach."""
    series, dt = averaging.series, averaging.paths.phi.dt
    goal = max(time, series.time)
    while True:
        if elapsed(series.time, goal, dt) > 0:
            task.expect(runs * len(averaging.paths) * (series.transient + goal))
            averaging.extend(goal)
        if tolerance is None:
            return []
        stderr = averaging.sampled().stderr[series.accumulator.wanted].max()
        needed = (stderr / tolerance) ** 2
        if goal * needed > _MOST_EXTENSION * time:
            message = (
                f"The standard error is {stderr:.2g}, and tolerance={tolerance:g} would take "
                f"a time of about {goal * needed:.2g}. Pass such a `time` to insist."
            )
            return [Doubt("the tolerance was not reached", message)]
        if not needed > 1:
            return []
        factor = min(EXTENSION_MARGIN * needed, LONGEST_EXTENSION)
        goal = max(nearest_time(goal * factor, dt), goal + (dt or 0))
