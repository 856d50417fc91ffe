"""Averages over time: what their estimators say, and the series of batches that they give."""

import abc
import bisect
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, Self, TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.estimation import pairing
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import Average, Conclusion, Estimator, Measurement
from rds.estimation.fast_modes import Halves, unresolved_bias
from rds.estimation.options import Options
from rds.estimation.paths import Paths
from rds.estimation.sampling import Batch, BiasEstimate, Sums, Totals, Visit
from rds.estimation.step_bias import Comparison, extrapolated, extrapolated_order
from rds.estimation.time_bias import time_error
from rds.theory.conditions import Truths
from rds.theory.derived.cocycles import check_can_finish
from rds.theory.noise import Samples
from rds.theory.run import Run
from rds.theory.state import RunState
from rds.theory.time import (
    check_time,
    decimal_below,
    divide,
    duration,
    elapsed,
    nearest_stop,
    nearest_time,
    power_of_ten_above,
)
from rds.work import resources
from rds.work.moves import move, pieces
from rds.work.moves.blocks import Output, Piece, Span

#: The default transient, as a share of the measured time.
TRANSIENT_SHARE = 0.1
#: The note that says how far the sums at half the step are from the extrapolated ones.
REMOVED_BIAS = "removed bias"
#: About how many times the main run's time all the runs for a whole error cover.
_WHOLE_ERROR_TIME = 1.5
#: How many copies of its state a move holds, and of its integrals the errors, at their peak.
_COPIES = 5
#: A large system keeps its states at the ends of only some batches, but of at least so many.
_FEWEST_VISITS = 4
#: A run whose time is chosen has at least so many steps.
_FEWEST_STEPS = 1000
#: A run needs at least this share of the default number of the system's times.
_LEAST_SHARE = 1 / 4
#: A default time has at most so many steps for each of those times, in a small system and in a
#: large one. It is refused if that leaves fewer of them than the third.
_MOST_STEPS_IN_A_UNIT, _LEAST_STEPS_IN_A_UNIT, _FEWEST_UNITS = 1e4, 100, 10
#: Only a system of up to so many coordinates is checked for fast modes, at so many of its states.
_FEW_COORDINATES, _CHECKED_STATES = 16, 5
#: A state beyond this has diverged, even if it is a function of it that overflowed first.
_HUGE = 1e30

#: Returns reasons why the averages of a series may be off by more than their error.
Check: TypeAlias = Callable[[Average, "Series[object]"], list[Doubt]]


@attrs.frozen
class Screened:
    """A `check`, with a quick look at many members of a family for those that it may concern."""

    suspects: Callable[[Average, "Series[object]"], Truths | bool]
    check: Check

    def __call__(self, found: Average, series: "Series[object]") -> list[Doubt]:
        return self.check(found, series)


def screened(by: Callable[[Average, "Series[object]"], Truths | bool]) -> Callable[[Check], Check]:
    """Return the decorator that makes a check `Screened`. Any other is made for every member."""
    return functools.partial(Screened, by)


@attrs.frozen
class ForMembers:
    """A check that finds the `doubts` of all the members of a family at once, by their numbers."""

    doubts: Callable[[Average, "Series[object]"], Mapping[int, list[Doubt]]]

    def __call__(self, found: Average, series: "Series[object]") -> list[Doubt]:
        return self.doubts(found, series).get(0, [])


class Columns(NamedTuple):
    """The numbers of each result that `conclude` returns, with a first axis for the members.

    A member that `may_warn` is concluded by itself too.
    """

    fields: Sequence[Mapping[str, Array]]
    may_warn: Truths | bool = False


class Moved(NamedTuple):
    """The `output` of a span, and the `state` at its end."""

    output: Output
    state: RunState


class TimeAverage(Estimator[Conclusion]):
    """An estimator of long-run averages along paths.

    A subclass says how to `start` a run, how to `advance` it and what that adds to the integrals,
    and how to `conclude`. What it must remember on the way is a named part of the run's state.
    """

    #: The checks that need the batches alone, and those that are made once, at the end.
    checks: ClassVar[Sequence[Check]] = ()
    last_checks: ClassVar[Sequence[Check]] = ()
    #: The shares of the transient at which the burn-in stops on its way.
    burn_in_stops: ClassVar[Sequence[float]] = (1 / 8, 1 / 4, 1 / 2)
    #: Whether the sums have a row for each path, rather than for each of a few groups.
    sums_by_path: ClassVar[bool] = True
    #: The default time in the system's own unit, and the least in runs that look stationary.
    default_units: ClassVar[float] = 1000
    least_settlings: ClassVar[float] = 10

    def start(self, paths: Paths) -> Run:
        """Return the run at time 0."""
        return paths.start_run()

    @abc.abstractmethod
    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        """Move a block of the paths, from that number on, to the end of a `piece`.

        The rows ``"value"`` of the output hold the integrals, with a column for each quantity. Any
        other rows are kept as notes.
        """

    def in_one_move(self, run: Run, spans: Sequence[Span]) -> Iterator[Moved] | None:
        """Return what `advance` would give for each of `spans`, or None to leave them to that.

        This spares short spans, of one piece, the cost of a move each. The `run` is a copy, and has
        all the paths.
        """
        return None

    @abc.abstractmethod
    def conclude(self, found: Average, series: "Series[object]") -> Conclusion:
        """Return the result, and warn of the doubts."""

    def conclude_all(self, found: Average, series: "Series[object]") -> Columns:
        """Return the same for all the members of a cohort, if the analysis takes those.

        Such an estimator plans and tunes nothing, and has no `doubts` of its own.
        """
        raise NotImplementedError

    def measurement(self, paths: Paths, options: Options) -> "Series[Conclusion]":
        return Series(self, paths, options)

    @property
    def label(self) -> str:
        """What tells its checkpoints from those of another estimator in the same store."""
        return self.name

    def fewest_default_steps(self) -> float:
        """Return the steps that a default time has at least."""
        return self.default_units

    def batches(self, paths: int) -> int:
        """Return into how many batches the measured time of so many `paths` is cut."""
        return 32

    @property
    def bounded_part(self) -> float:
        """How much of an integral bounded terms can make, as the wobble of a turning vector."""
        return 0.0

    @property
    def together(self) -> int:
        """So many paths in a row act on each other, and so stay in one block."""
        return 1

    def couples(self, run: Run) -> bool:
        """Return whether the last bits of a path depend on which others move with it."""
        return bool(run.state.frames.size) and not run.stretches_rows_apart

    def order(self, run: Run) -> float:
        """Return the power of the step with which the bias of the averages falls."""
        return run.weak_order

    def needs_finer_step(self, found: Average, series: "Series[object]") -> bool:
        """Return whether a coarser step would say too little of this step's bias."""
        return False

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        """Fix what must be known before the burn-in. The `time` may grow unless it `is_given`."""
        return self, time

    def tuned(self, run: Run, time: float) -> Self:
        """Fix what a pilot run tells after the burn-in. The `run` itself must not move."""
        return self

    def burn_in(self, stream: "Stream", spans: Sequence[Span]) -> Iterator[Sums | None]:
        """Move through the `spans` of the transient, and yield the sums if they come cheaply.

        They do not count towards the averages, but they show how slowly those converge.
        """
        return stream.through(spans)

    def sums(self, output: Output, length: float) -> Sums:
        """Return the sums of a batch of that `length`, from the output of all the paths."""
        notes = dict(output.rows)
        return Sums(notes.pop("value"), length, notes)

    def diagnosed(self, count: int) -> Indices:
        """Return which of so many quantities show best whether the paths have mixed."""
        return self.wanted(count)

    def time_bias(self, series: "Series[object]") -> Array | float:
        """Return a bias that the finite time is known to leave."""
        return 0.0

    def amended(self, found: Average, series: "Series[object]") -> Average:
        """Return `found` with the errors that are particular to this estimator."""
        return found

    def doubts(self, found: Average, series: "Series[object]") -> list[Doubt]:
        """Return reasons of its own why the final averages may be off, or refuse them."""
        return []


class Stream:
    """An estimator's run on some `paths`. Its `name` tells its checkpoints from those of others."""

    def __init__(self, estimator: TimeAverage[object], paths: Paths, name: str) -> None:
        self.estimator, self.paths = estimator.on(paths), paths
        self.run, self.name = self.estimator.start(paths), name

    def through(self, spans: Sequence[Span]) -> Iterator[Sums]:
        """Move through `spans`, and yield the sums over each while the run is at its end."""
        run, estimator, members = self.run, self.estimator, self.paths.members
        for span, output in zip(spans, self._outputs(spans), strict=True):
            sums = estimator.sums(output, elapsed(span.start, span.end, run.cocycle.dt))
            yield sums if members == 1 else sums.map(self._side_by_side)

    def _outputs(self, spans: Sequence[Span]) -> Iterator[Output]:
        run, estimator, found = self.run, self.estimator, None
        if len(spans) > 1 and resources.current().is_plain and _are_single_pieces(run, spans):
            # What fails does so again below, after the spans that come before it.
            with contextlib.suppress(ArithmeticError, ValueError):
                found = estimator.in_one_move(run.fork(), spans)
        if found is not None:
            for output, state in found:
                run.state = state
                yield output
            return
        yield from move.through(
            run,
            [
                [Piece(span, stop) for stop in pieces.stops_between(run, span.start, span.end)]
                for span in spans
            ],
            functools.partial(_advance, estimator),
            f"{self.name} at {self.paths.phi.step}",
            coupled=estimator.couples(run),
            together=estimator.together if self.paths.members == 1 else len(self.paths),
        )

    def _side_by_side(self, rows: Array) -> Array:
        """Return a row for each path, with the quantities of each member in turn."""
        return rows.reshape(len(rows) // self.paths.members, -1)

    def skip(self, spans: Sequence[Span]) -> Iterator[None]:
        """Move through `spans` without any sums."""
        for span in spans:
            (move.stretch if self.run.state.frames.size else move.advance)(self.run, span.end)
            yield None


def _are_single_pieces(run: Run, spans: Sequence[Span]) -> bool:
    longest = max(spans, key=lambda span: span.end - span.start)
    return len(pieces.stops_between(run, longest.start, longest.end)) == 1


def _advance(estimator: TimeAverage[object], run: Run, piece: Piece, first: int) -> Output:
    try:
        return estimator.advance(run, piece, first)
    except ValueError as error:
        if np.abs(run.state.states).max() > _HUGE:
            raise errors.DivergenceError(f"The states grow without bound. {error}") from error
        raise


class _Streams:
    """A `main` stream. To extrapolate, it has a second at half the step beside it."""

    def __init__(
        self, estimator: TimeAverage[object], paths: Paths, name: str, extrapolate: bool
    ) -> None:
        self.main = Stream(estimator, paths, name)
        self.all = [self.main]
        if extrapolate:
            self.all.append(Stream(estimator, paths.at_step((paths.phi.step or 0) / 2), name))
        self.order = self.main.estimator.order(self.main.run)

    def replace(self, estimator: TimeAverage[object]) -> None:
        """Go on with another `estimator`."""
        if estimator is not self.main.estimator:
            self.main.estimator = estimator
            for stream in self.all[1:]:
                stream.estimator = estimator.on(stream.paths)

    def burn_in(self, spans: Sequence[Span]) -> Iterator[Sums | None]:
        each = (stream.estimator.burn_in(stream, spans) for stream in self.all)
        for sums in zip(*each, strict=True):
            known = [each for each in sums if each is not None]
            yield self._combined(*known) if len(known) == len(sums) else None

    def through(self, spans: Sequence[Span]) -> Iterator[Sums]:
        return map(self._combined, *(stream.through(spans) for stream in self.all))

    def _combined(self, coarse: Sums, fine: Sums | None = None) -> Sums:
        if fine is None:
            return coarse
        values = extrapolated(coarse.values, fine.values, self.order)
        with np.errstate(invalid="ignore"):
            removed = np.nan_to_num(fine.values - values)
        return Sums(values, fine.weight, {**coarse.notes, REMOVED_BIAS: removed})


class Series(Measurement[Conclusion], Generic[Conclusion]):
    """The batches that an estimator has been through from the very start.

    Attributes
    ----------
    transient
        The time from which on batches count towards the averages.
    visits
        The states at the ends of the batches after the burn-in.
    """

    size_name = "time"

    def __init__(self, estimator: TimeAverage[Conclusion], paths: Paths, options: Options) -> None:
        super().__init__(paths, options)
        self.check_has_step()
        self._streams = _Streams(estimator, paths, "", options.extrapolate)
        self.transient, self.batches, self.visits = 0.0, list[Batch](), list[Visit]()
        self._settled: RunState | None = None
        self._companions: dict[float, _Companion] = {}
        self._totals: Totals | None = None
        self._unresolved: list[BiasEstimate | None] = []

    @property
    def estimator(self) -> TimeAverage[Conclusion]:
        return self._streams.main.estimator  # type: ignore[return-value]

    @property
    def run(self) -> Run:
        """The run, which is at the end of the last batch."""
        return self._streams.main.run

    @property
    def order(self) -> float:
        order = self._streams.order
        return extrapolated_order(order) if self.options.extrapolate else order

    @property
    def end(self) -> float:
        """The end of the last batch."""
        return self.batches[-1].end if self.batches else 0.0

    @property
    def size(self) -> float:
        return max(elapsed(self.transient, self.end, self.paths.phi.dt), 0.0)

    @property
    def rate(self) -> float:
        state = self.run.state
        return (state.states.size + state.frames.size) / (self.step or 1)

    @property
    def _unit(self) -> float | None:
        """Batches end at multiples of this. Off a flow's grid they would add a partial step."""
        return self.paths.phi.dt or self.step

    def first_size(self) -> float:
        phi, time, transient = self.paths.phi, self.options.time, self.options.transient
        check_can_finish(phi, time or 0)
        check_can_finish(phi, transient or 0, "transient")
        check_time(transient or 0, phi.dt, "transient")
        if time is None:
            return nearest_time(self._default_time(), phi.dt)
        return duration(time, phi.dt)

    def _default_time(self) -> float:
        """Return a power of ten, which similar systems then share, or refuse too fine a step."""
        phi, unit, estimator = self.paths.phi, self.scales.unit, self.estimator
        by_settling = estimator.least_settlings * self.scales.settling
        time = power_of_ten_above(max(estimator.default_units * unit, by_settling) / 2)
        if not (step := phi.dt or phi.step):
            return time
        steps = estimator.default_units * max(
            _MOST_STEPS_IN_A_UNIT * 4 / max(phi.space.dim, 4), _LEAST_STEPS_IN_A_UNIT
        )
        if not self.scales.settling:
            # Some coordinate is slower than those whose time was found, or wanders for ever.
            time = max(
                time,
                decimal_below(
                    min(
                        self.scales.elapsed or time,
                        _LEAST_STEPS_IN_A_UNIT * estimator.default_units * step,
                    )
                ),
            )
        if steps * step < min(time, _FEWEST_UNITS * unit):
            raise ValueError(
                f"The system moves on a time scale of {unit:.2g}, so at the step {step:g} a run of "
                f"the default length would take {time / step:.0e} steps. Pass the model itself, "
                f"use a step of about {self.scales.step / 10:g}, or give a `time`."
            )
        return max(min(time, decimal_below(steps * step)), estimator.fewest_default_steps() * step)

    @property
    def given_size(self) -> float | None:
        return self.options.time

    def least_size(self, *, is_pilot: bool) -> float:
        scales, estimator = self.scales, self.estimator
        by_motion = _LEAST_SHARE * estimator.default_units * scales.unit
        least = max(by_motion, estimator.least_settlings * scales.settling)
        if not scales.settling:
            least = max(least, scales.elapsed * estimator.default_units / TimeAverage.default_units)
        if is_pilot:
            return max(least / min(estimator.least_settlings, 4), _FEWEST_STEPS * (self.step or 0))
        return least

    def rounded(self, time: float) -> float:
        """Return a time of two digits, not below `time`, that is a whole number of steps."""
        digit = 10.0 ** (math.floor(math.log10(time)) - 1)
        return float(f"{nearest_time(math.ceil(time / digit - 1e-9) * digit, self._unit):.15g}")

    def extend(self, size: float, *, is_given: bool = False) -> None:
        dt = self.paths.phi.dt
        if self._settled is None:
            size = self._burn_in(size, is_given)
        elif not is_given and size > self.size * (1 + 1e-9):
            size = max(self.rounded(size), self.size + (dt or 0))
        if (length := elapsed(self.size, size, dt)) <= 0:
            return
        check_can_finish(self.paths.phi, size)
        count, visits = self._counts()
        self._expect(size)
        ends = (self.end + divide(length, self._unit, count)).tolist()
        visited, spans = ends[::-1][:: count // visits], self._spans(ends)
        for span, sums in zip(spans, self._streams.through(spans), strict=True):
            self._totals = None
            self.batches.append(Batch(span.start, span.end, sums))
            if span.end in visited:
                self.visits.append(Visit(self.run.time, self.run.states))

    def _counts(self) -> tuple[int, int]:
        """Return the number of further batches and of visits, or refuse what would not fit."""
        state, count = self.run.state, self.estimator.batches(len(self.paths))
        visits = fewer(count, self.paths.phi.space.dim, _FEWEST_VISITS)
        paths, vectors, _ = state.frames.shape
        sums = paths * max(vectors, 1) if self.estimator.sums_by_path else 0
        kept = (len(self.visits) + visits) * (state.states.size + _COPIES * sums)
        checks.fits_in_memory(
            f"An average over {paths:,} paths",
            kept + _COPIES * (state.states.size + state.frames.size + paths),
            "Use fewer paths for a longer time, which is as accurate and needs less.",
        )
        return count, visits

    def _spans(self, ends: Sequence[float]) -> list[Span]:
        starts = enumerate([self.end, *ends], len(self.batches))
        return [
            Span(start, end, number) for (number, start), end in zip(starts, ends, strict=False)
        ]

    def _expect(self, time: float) -> None:
        runs = len(self._streams.all) * (_WHOLE_ERROR_TIME if self.options.whole_error else 1)
        progress.expect(runs * len(self.paths) * (self.transient + time - self.end))

    def _burn_in(self, time: float, is_given: bool) -> float:
        """Plan, go through the transient and tune. Return the time that is to be measured."""
        streams, dt, transient = self._streams, self.paths.phi.dt, self.options.transient
        check_can_finish(self.paths.phi, time)
        check_can_finish(self.paths.phi, transient or 0, "transient")
        self._counts()
        if transient and not is_given:
            transient = nearest_stop(transient, dt)
        # These decide what the pilot runs choose, and so what a checkpoint's sums mean.
        asked = float(time), is_given, transient and float(transient)
        plan = f"{self.estimator.label}, planned for {asked}"
        estimator, time = self.estimator.planned(self.paths, time, transient, is_given=is_given)
        streams.replace(estimator)
        if transient is None:
            transient = nearest_time(TRANSIENT_SHARE * time, self._unit)
        self.transient = transient = float(f"{transient:.15g}")
        for stream in streams.all:
            stream.name = plan
        self._expect(time)
        stops = {nearest_time(share * transient, self._unit) for share in estimator.burn_in_stops}
        ends = [*sorted(end for end in stops if elapsed(end, transient, dt) > 0), transient]
        spans = self._spans(ends if transient else [])
        for span, sums in zip(spans, streams.burn_in(spans), strict=True):
            self.batches.append(Batch(span.start, span.end, sums))
        self._settled = self.run.state
        streams.replace(self.estimator.tuned(self.run, time))
        return time

    def burn_in_longer(self, size: float) -> bool:
        ends = [each.end for each in self.batches[:-1]]
        passed = [end for end in ends if self.transient < end <= TRANSIENT_SHARE * size]
        if self.options.transient is not None or not passed:
            return False
        self.transient, self._totals = passed[-1], None
        return True

    def measured(self) -> list[Batch]:
        """Return the batches after the transient."""
        return [batch for batch in self.batches if batch.end > self.transient]

    def notes(self, name: str) -> Array:
        """Return a note of each of the `measured` batches, along a first axis."""
        return np.array([batch.sums.notes[name] for batch in self.measured() if batch.sums])

    def totals(self) -> Totals:
        """Return the running integrals after the transient."""
        if self._totals is None:
            dt, measured = self.paths.phi.dt, self.measured()
            ends = [elapsed(self.transient, batch.end, dt) for batch in measured]
            self._totals = self.totals_of(ends, [batch.sums for batch in measured if batch.sums])
        return self._totals

    def totals_of(self, ends: Sequence[float], sums: Sequence[Sums]) -> Totals:
        """Return the running integrals of other `sums` along the same paths."""
        paths, one_state = self.paths, bool(self.ends_at_one_state().all())
        return Totals.of(
            ends, sums, one_state=one_state, is_frozen=paths.is_frozen, members=paths.members
        )

    def ends_at_one_state(self) -> Truths:
        """Return for each member whether all its paths do."""
        states = self.run.state.states.reshape(-1, self.paths.members, self.paths.phi.space.dim)
        return np.asarray((states == states[0]).all(axis=(0, 2)))

    def member(self, number: int) -> "Series[Conclusion]":
        """Return the series of one member of a cohort. Any other series is its own only member."""
        return self

    def sampled(self) -> Average:
        time, transient = (float(f"{each:.15g}") for each in (self.size, self.transient))
        record = self.paths.record(time=time, transient=transient)
        return Average.sampled(
            *self.totals().mean_and_error(), record, has_step=self.step is not None
        )

    def partial(self) -> Average | None:
        has_sums = any(batch.sums and batch.sums.weight for batch in self.measured())
        return self.sampled() if has_sums else None

    def amended(self, found: Average) -> Average:
        if self.options.whole_error:
            totals = self.totals()
            known = self.estimator.time_bias(self) + np.zeros_like(found.value)
            size, clear = time_error(self.batches, self.transient, totals, found.stderr)
            found = attrs.evolve(
                found,
                sampling_error=found.stderr * totals.student_factor(),
                # An exponent of −∞ is exact.
                time_error=np.where(np.isfinite(found.value), np.maximum(size, np.abs(known)), 0.0),
                known_time_bias=known,
                clear_bias=np.where(np.abs(known) > np.abs(clear), known, clear),
            )
        return self.estimator.amended(found, self)

    def needs_finer_step(self, found: Average) -> bool:
        return self.estimator.needs_finer_step(found, self)

    def compare(self, factor: float, share: float) -> Comparison | None:
        assert self._settled is not None
        if factor not in self._companions:
            self._companions[factor] = _Companion(self, self._settled, factor)
        return self._companions[factor].compare(share)

    def unresolved_bias(self) -> BiasEstimate | None:
        phi, omega = self.paths.phi, self.paths.omega
        if not self._unresolved and phi.space.dim <= _FEW_COORDINATES:
            x = np.concatenate([visit.states[:1] for visit in self.visits[-_CHECKED_STATES:]])
            rate = phi.rate_stepped_over(omega[0] if isinstance(omega, Samples) else omega, x)
            step = self.step or 0
            self._unresolved.append(unresolved_bias(self._short_run, phi, step, rate, self.size))
        return self._unresolved[0] if self._unresolved else None

    def _short_run(self, step: float, time: float) -> Halves:
        """Go on from the end of the first burn-in, at another `step`."""
        assert self._settled is not None
        paths = self.paths.shifted(self._settled.time).at_step(step)
        stream = Stream(self.estimator, paths, f"{self._streams.main.name}, briefly")
        stream.run.state = attrs.evolve(self._settled, time=0.0, qr_interval=None)
        spans = [Span(0.0, time / 2, 0), Span(time / 2, time, 1)]
        with errors.collected(), progress.muted():
            return Halves(
                *zip(*[(sums, stream.run.states) for sums in stream.through(spans)], strict=True)
            )

    def streams_on(self, paths: Paths) -> _Streams:
        """Return the estimator's runs on other `paths`."""
        return _Streams(self.estimator, paths, self._streams.main.name, self.options.extrapolate)

    def checked(self, found: Average) -> Average:
        for check in self.estimator.checks:
            found = found.with_doubts(check(found, self))
        return found

    def scrutinized(self, found: Average) -> Average:
        for check in self.estimator.doubts, *self.estimator.last_checks:
            found = found.with_doubts(check(found, self))
        return found

    def conclude(self, found: Average) -> Conclusion:
        return pairing.paired(
            self.estimator.conclude(found, self),
            found,
            lambda: pairing.of_series(
                found, self.paths, self.totals(), self.batches, self.transient
            ),
        )


class _Companion:
    """A run at `factor` times the step, which takes up the state after the burn-in."""

    def __init__(self, series: Series[object], settled: RunState, factor: float) -> None:
        self._series, self._settled = series, settled
        self._step = factor * (series.step or 0)
        self._origin = next((b.start for b in series.batches if b.end > settled.time), 0.0)
        self._followed = sum(batch.end <= self._origin for batch in series.batches)
        self._streams: _Streams | None = None
        #: The sums of the main run and of this one over the same times, and where those end.
        self._main, self._own, self._ends = list[Sums](), list[Sums](), list[float]()
        self._time, self._has_failed = 0.0, False

    def compare(self, share: float) -> Comparison | None:
        """Follow the main run for at least a `share` of its time."""
        series = self._series
        try:
            with errors.collected(), np.errstate(all="ignore"):
                if not self._has_failed:
                    self._follow(share * (1 - 1e-9) * (series.end - self._origin))
        except (ArithmeticError, ValueError):
            self._has_failed = True
        if self._has_failed or not self._ends:
            return None
        # The transient may have grown since.
        passed = bisect.bisect(self._ends[:-1], series.transient - self._origin + self._step / 2)
        del self._main[:passed], self._own[:passed], self._ends[:passed]
        differences = [
            Sums(own.values * (main.weight / own.weight) - main.values, main.weight)
            for main, own in zip(self._main, self._own, strict=True)
        ]
        difference, noise = series.totals_of(self._ends, differences).mean_and_error()
        share = self._ends[-1] / (series.end - self._origin)
        return Comparison(difference, noise, share, self._stderrs)

    def _stderrs(self) -> tuple[Array, Array]:
        main, own = (self._series.totals_of(self._ends, sums) for sums in (self._main, self._own))
        return main.mean_and_error()[1], own.mean_and_error()[1]

    def _follow(self, time: float) -> None:
        """Follow the batches that start within a `time`, and on until one of them has sums."""
        series, dt = self._series, self._series.paths.phi.dt
        if self._streams is None:
            self._streams = series.streams_on(
                series.paths.shifted(self._origin).at_step(self._step)
            )
            for stream in self._streams.all:
                stream.run.state = attrs.evolve(self._settled, time=0.0, qr_interval=None)
        while self._followed < len(series.batches) and (not self._ends or self._ends[-1] < time):
            spans, mains = [], []
            for batch in series.batches[self._followed :]:
                end = nearest_time(elapsed(self._origin, batch.end, dt), self._step)
                if end > self._time:
                    spans.append(Span(self._time, end, self._followed))
                    mains.append(batch.sums)
                self._time, self._followed = end, self._followed + 1
                if end >= time:
                    break
            for span, main, own in zip(spans, mains, self._streams.through(spans), strict=True):
                if main is not None and main.weight and own.weight:
                    self._main.append(main)
                    self._own.append(own)
                    self._ends.append(span.end)
