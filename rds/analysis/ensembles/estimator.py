"""The estimator of an ensemble, and its measurement at the main step and at those of companions."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TypeAlias

import attrs
import numpy as np

from rds import errors
from rds._support import checks, progress
from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.analysis.ensembles.members import Members
from rds.analysis.ensembles.quantiles import BINS, paths_to_enclose
from rds.analysis.ensembles.systems import Drawn, groups_of
from rds.analysis.ensembles.tally import (
    GROUPS,
    MEAN,
    QUANTILES,
    STD,
    Statistics,
    Tally,
    noise_of,
)
from rds.analysis.observables import Observable, Observables, observe_orbit, observe_run
from rds.diagnostics.tails import tail_doubts
from rds.estimation import pairing
from rds.estimation.estimator import Average, Estimator, Measurement
from rds.estimation.options import Options
from rds.estimation.paths import Paths, draw, rows_of
from rds.estimation.scales.period import Period
from rds.estimation.step_bias import Comparison, extrapolated_order
from rds.results.base import UNSEEN
from rds.results.pairing import MOST_POINTS
from rds.results.passages import Ensemble
from rds.theory.calendar import at_date
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import Truths
from rds.theory.run import Run
from rds.theory.time import are_whole_steps, decimal_below
from rds.work.moves import move
from rds.work.moves.blocks import Output, Piece, Span

Ensembles: TypeAlias = Ensemble | list[Ensemble] | dict[str, Ensemble]

#: So many numbers of an orbit are recorded at once.
_RECORDED = 2**21
#: A run's stop costs about a hundred steps, so a block records so many times between two.
_TIMES_AT_ONCE = 512
#: The paths of a block: the most as a rule, the least, and the least for a large system.
_LARGEST_BLOCK, _SMALLEST_BLOCK, _LANES = 2**14, 1024, 16
#: A pilot run and a companion take at least so many paths.
_FEWEST = 128
#: To observe a path at one time counts as so many steps.
_STEPS_FOR_A_TIME = 3
#: A step that divides the times is worth being so many times shorter than need be.
_WORTH_DIVIDING = 5
#: A constant is judged by this share of its size.
_TRACE = 1e-6
#: The spread of the paths shows the effect of jumps if they make so many in all.
_ENOUGH_JUMPS = 10


@attrs.frozen(eq=False)
class OverTime(Estimator[Ensembles]):
    """The statistics of `observables` at some `times` after the `start`, which are the `dates`."""

    members: Members
    observables: Observables
    levels: Array
    start: float | None
    times: Array
    dates: Array
    #: Whether a tolerance was given, which is for the means. Otherwise the step must suit all.
    has_tolerance: bool

    name = "statistic of the ensemble"

    def measurement(self, paths: Paths, options: Options) -> "_Blocks":
        return _Blocks(self, paths, options)

    def conditioned(self, inside: object) -> Estimator[Ensembles]:
        raise ValueError(
            "An ensemble follows all its paths, so it has no `inside`. For the share that has left "
            "by each time, use first_passage(...).survival(times)."
        )

    def progress(self, label: str) -> AbstractContextManager[object]:
        # Each run of some paths knows how long it is, so it shows its own bar.
        return contextlib.nullcontext()

    def path_count(self, given: int | None) -> int:
        # The driver's paths are for the pilot. The others are made block by block.
        return min(self.members.count, _FEWEST)

    def fitting_step(self, step: float) -> float:
        # Between two points of a flow's grid, a time costs a partial step.
        gaps = np.diff(self.times, prepend=0)
        short = decimal_below(min(step, gaps.max() or step))
        dividing, dates = short, np.append(0, self.times) + (self.start or 0)
        while dividing * _WORTH_DIVIDING >= short:
            if are_whole_steps(dates, dividing).all():
                return dividing
            dividing = decimal_below(0.9 * dividing)
        return step

    def piloted(self, paths: Paths) -> Paths:
        return attrs.evolve(paths, phi=Period.of(paths, self.times[-1] or math.inf))

    def shaped(self, array: Array) -> Array:
        """Return an entry for each quantity, with the axes (observable, statistic, time)."""
        return array.reshape(-1, 2 + len(self.levels), len(self.times))

    def wanted(self, count: int) -> Indices:
        is_wanted = np.full(count, float(not self.has_tolerance))
        self.shaped(is_wanted)[:, MEAN] = 1
        return np.flatnonzero(is_wanted)

    def scales(self, found: Average) -> Array:
        value = self.shaped(found.value)
        return self._for_each(np.abs(value[:, MEAN]).max(axis=1))

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array:
        value = self.shaped(found.value)
        change = np.maximum(value[:, STD].max(axis=1), np.ptp(value[:, MEAN], axis=1))
        return np.maximum(self._for_each(change), _TRACE * self.scales(found))

    def _for_each(self, of_observables: Array) -> Array:
        return np.repeat(of_observables, (2 + len(self.levels)) * len(self.times))


def _observe(observables: Sequence[Observable], run: Run, piece: Piece, first: int) -> Output:
    """Return the values of each observable along a piece, with a row for each path."""
    found = observe_orbit(observables, run, piece.times)
    return Output({str(index): values.swapaxes(0, 1) for index, values in enumerate(found)})


class _Blocks(Measurement[Ensembles]):
    """Takes the paths through all the times in blocks, and keeps only their tallies."""

    size_name = "paths"
    companion_share = 1 / 8

    def __init__(self, estimator: OverTime, paths: Paths, options: Options) -> None:
        omega = at_date(paths.phi.base, paths.omega, estimator.start)
        super().__init__(attrs.evolve(paths, omega=omega), options)
        self._estimator, self._members, self._size = estimator, estimator.members, 0
        self.check_has_step()
        if isinstance(paths.phi, Drawn):
            paths.phi.check(has_given_noise=options.omega is not None)
        observables, run = estimator.observables, self.paths.take(slice(1)).start_run()
        try:
            self._names = observables.names(run)
        except ValueError:
            # An observable need not be defined where the paths start.
            run.advance(estimator.times[0])
            self._names = observables.names(run)
        self._own_order = run.weak_order
        self._periods: list[float] = []
        self._are_functions: list[bool] = []
        for each in observables.each:
            space = observe_run(each, run)[1]
            observables.check_single(space.dim)
            self._periods += space.periods
            self._are_functions += [callable(each)] * space.dim
        dim, times = paths.phi.space.dim, len(estimator.times)
        self._width = max(dim, len(self._periods))
        block = min(_RECORDED // (self._width * min(times, _TIMES_AT_ONCE)), _LARGEST_BLOCK)
        enclosing = min(paths_to_enclose(estimator.levels), _RECORDED / _LANES / self._width)
        block = max(block, int(enclosing))
        self._block = max(block - block % _LANES, fewer(_SMALLEST_BLOCK, dim, _LANES))
        #: By the ratio of their step to the main one: the tallies that can go on, with their paths.
        self._open: dict[float, tuple[int, list[Tally]]] = {}
        #: By that ratio and their paths: what the runs have given.
        self._known: dict[tuple[float, int], Statistics] = {}
        self._failed: set[float] = set()
        self._last_samples: list[Array] = []

    @property
    def estimator(self) -> OverTime:
        return self._estimator

    @property
    def order(self) -> float:
        return extrapolated_order(self._own_order) if self.options.extrapolate else self._own_order

    @property
    def size(self) -> int:
        return self._size

    @property
    def rate(self) -> float:
        times = self.estimator.times
        steps = times[-1] / (self.step or self.paths.phi.dt or math.inf)
        return float(self.paths.phi.space.dim * (steps + _STEPS_FOR_A_TIME * len(times)))

    @property
    def can_extend(self) -> bool:
        return self._members.order is None

    @property
    def given_size(self) -> int:
        return self._members.count

    def first_size(self) -> float:
        return self.given_size

    def least_size(self, *, is_pilot: bool) -> float:
        return self.rounded(0)

    def rounded(self, size: float) -> float:
        count = max(math.ceil(size), _FEWEST)
        return count if self.can_extend else min(count, self.given_size)

    def extend(self, size: float, *, is_given: bool = False) -> None:
        if (count := math.ceil(size)) > self._size:
            self._known.clear()
            self._size = count
            self._statistics(1, count)

    def _at_step(self, factor: float, count: int) -> Statistics:
        """Return the statistics of so many paths, at `factor` times the step."""
        if (known := self._known.get((factor, count))) is not None:
            return known
        done, tallies = self._open.get(factor, (count, []))
        if done >= count:
            done, tallies = 0, self._new_tallies(count)
        times = self.estimator.times
        with progress.Task("ensemble", (count - done) * times[-1]):
            for first in range(done, count, self._block):
                self._add_block(tallies, factor, first, min(first + self._block, count))
        if count > max(self._block, self._open.get(factor, (0, []))[0]):
            self._open[factor] = count, tallies
        if factor == 1 and count == self._size:
            self._last_samples = [each.last_samples for each in tallies]
        parts = [
            tally.statistics(times > 0, may_be_a_set=is_function)
            for tally, is_function in zip(tallies, self._are_functions, strict=True)
        ]
        return self._known.setdefault((factor, count), Statistics.stacked(parts))

    def _new_tallies(self, count: int) -> list[Tally]:
        levels, times, is_one = (
            self.estimator.levels,
            len(self.estimator.times),
            count <= self._block,
        )
        each = 8 * GROUPS * (2 + len(levels)) + (0 if is_one else 12 * BINS * len(levels))
        checks.fits_in_memory(
            f"The statistics of {len(self._periods):,} values at {times:,} times",
            len(self._periods) * times * each,
            "Ask for fewer times (the step is unaffected), observables or quantiles.",
        )
        return [Tally(times, levels, period, is_one_block=is_one) for period in self._periods]

    def _add_block(self, tallies: list[Tally], factor: float, first: int, last: int) -> None:
        stops, wanted = self._stops(factor)
        length, done = max(_RECORDED // (self._width * self._block), 1), 0
        spans = [slice(index, index + length) for index in range(0, len(stops), length)]
        moves = [[Piece(Span(0, stops[-1]), stops[span])] for span in spans]
        groups = groups_of(self.paths.phi, self._members.rows(first, last))
        courses = [self._course(*group, factor, range(first, last), moves) for group in groups]
        for span, *parts in zip(spans, *courses, strict=True):
            for tally, samples, *others in zip(tallies, *parts, strict=True):
                if others:
                    order = np.argsort(np.concatenate([places for places, _ in groups]))
                    samples = np.hstack([samples, *others])[:, order]
                tally.add(done, samples if wanted[span].all() else samples[wanted[span]])
            done += int(wanted[span].sum())

    def _course(
        self,
        places: Indices | slice,
        phi: Cocycle,
        factor: float,
        block: range,
        moves: list[list[Piece]],
    ) -> Iterator[list[Array]]:
        """Move the paths at some `places` of a block, and yield the samples of each observable."""
        members, omega = self._members, self.options.omega
        if omega is None:
            omega = draw(phi, max(block.stop, members.count), members.seed)
        rows = members.rows(block.start, block.stop)
        rows = rows if isinstance(rows, slice) else rows[places]
        omega = at_date(phi.base, rows_of(omega, rows), self.estimator.start)
        phi = phi if factor == 1 else phi.with_step(factor * (self.step or 0))
        run = phi.start_run(omega, members.starts(block.start, block.stop, phi.space)[places])
        action = functools.partial(_observe, self.estimator.observables.each)
        try:
            for output in move.through(run, moves, action, "observe"):
                yield [each for values in output.rows.values() for each in values.T]
        except errors.DivergenceError as error:
            path = rows.start + error.point if isinstance(rows, slice) else int(rows[error.point])
            text = str(error).replace(f"Point {error.point}", f"Path {path}", 1)
            raise errors.DivergenceError(text, error.time, path) from None

    def _stops(self, factor: float) -> tuple[Array, Truths]:
        """Return the times at which a run stops, and which of them are wanted.

        Each time ends a step of a flow. So a finer run must cut up the gaps below a step itself.
        """
        times = self.estimator.times
        gaps = np.diff(times, prepend=0)
        is_short = (gaps > 0) & (gaps < (self.step or 0) * (1 - 1e-9))
        if factor >= 1 or not is_short.any():
            return times, np.ones(len(times), dtype=bool)
        shares = np.arange(1, round(1 / factor)) * factor
        stops = np.append(times, times[is_short, None] - gaps[is_short, None] * shares)
        order = np.argsort(stops, kind="stable")
        return stops[order], order < len(times)

    def _statistics(self, factor: float, count: int) -> Statistics:
        """Return the same, extrapolated from that step and its half if that was asked for."""
        coarse = self._at_step(factor, count)
        if not self.options.extrapolate:
            return coarse
        fine, gain = self._at_step(factor / 2, count), 2**self._own_order - 1
        groups = fine.groups + (fine.groups - coarse.groups) / gain
        with np.errstate(all="ignore"):
            wider = np.fmax(noise_of(groups) / noise_of(fine.groups), 1)
        wider[np.isinf(wider)] = 1
        value = fine.value + self._difference(fine, coarse) / gain
        value[:, STD] = np.maximum(value[:, STD], 0)
        method_error = fine.method_error + (fine.method_error + coarse.method_error) / gain
        return Statistics(
            value, wider * fine.stderr, wider * fine.sampling_error, method_error, groups
        )

    def _difference(self, first: Statistics, second: Statistics) -> Array:
        """Return the difference of two values, which for the places of an angle is the shorter."""
        difference = first.value - second.value
        return difference - self._turns(difference)

    def _turns(self, value: Array) -> Array:
        """Return the whole turns in each mean, for it and for its quantiles."""
        turns = np.zeros_like(value)
        for index in np.flatnonzero(self._periods):
            period = self._periods[index]
            turns[index] = period * np.rint(value[index, MEAN] / period)
        turns[:, STD] = 0
        return turns

    def sampled(self) -> Average:
        found = self._statistics(1, self.size)
        record = self.paths.record() | {"paths": self.size}
        value = (found.value - self._turns(found.value)).ravel()
        return Average.sampled(value, found.stderr.ravel(), record, has_step=self.step is not None)

    def amended(self, found: Average) -> Average:
        own = self._statistics(1, self.size)
        zeros = np.zeros_like(found.value)
        found = attrs.evolve(found, time_error=zeros, method_error=own.method_error.ravel())
        if not self.options.whole_error:
            return found
        return attrs.evolve(found, sampling_error=own.sampling_error.ravel())

    def compare(self, factor: float, share: float) -> Comparison | None:
        if factor in self._failed or not self._can_stop_at(factor):
            return None
        count = max(math.ceil(share * self.size), _FEWEST)
        # The main run of a part has to be repeated, and that of the whole has not.
        count = self.size if 2 * count > self.size else count
        try:
            with errors.collected():
                own, main = self._statistics(factor, count), self._statistics(1, count)
        except (ArithmeticError, ValueError):
            self._failed.add(factor)
            return None
        noise = noise_of(own.groups - main.groups)
        return Comparison(self._difference(own, main).ravel(), noise.ravel(), count / self.size)

    def _can_stop_at(self, factor: float) -> bool:
        """Return whether the times leave a run room to take `factor` times the step."""
        times, step = self.estimator.times, factor * (self.step or 0)
        if factor < 1 or are_whole_steps(times, step).all():
            return True
        gaps = np.diff(times, prepend=0)
        return self.paths.phi.dt is None and bool(gaps[gaps > 0].min() >= 2 * step)

    def checked(self, found: Average) -> Average:
        return found

    def scrutinized(self, found: Average) -> Average:
        self._check_meets_jumps()
        for name, samples, period in zip(
            self._names, self._last_samples, self._periods, strict=True
        ):
            if not period:
                found = found.with_doubts(tail_doubts(samples, f"the mean and spread of {name}"))
        return found

    def _check_meets_jumps(self) -> None:
        base, time = self.paths.phi.base, self.estimator.times[-1]
        if self.paths.is_frozen or not base.has_components() or not time:
            return
        for component in base.noise_components():
            share, rate = component.rarest_state or (0.0, component.rate)
            if rate and self.size * (chance := share + rate * time) < _ENOUGH_JUMPS:
                raise ValueError(
                    f"The noise makes only about {self.size * chance:.1g} of its rarest jumps on "
                    "all the paths together, so the ensemble and its errors may leave them out. "
                    f"Give at least {math.ceil(_ENOUGH_JUMPS / chance):,} paths."
                )

    def conclude(self, found: Average) -> Ensembles:
        estimator, record = self.estimator, found.announced()
        if estimator.start is not None:
            record["start"] = estimator.start
        value, stderr, error = map(estimator.shaped, (found.value, found.stderr, found.error))
        step_error = None if found.step_error is None else estimator.shaped(found.step_error)
        # The quantile of a level that too few paths lie beyond may be any way past the last one.
        beyond = self.size * np.minimum(estimator.levels, 1 - estimator.levels)
        is_unknown = (beyond < 2 * UNSEEN)[:, None] & (value[:, [STD]] > 0)
        quantiles_error = np.where(is_unknown, np.inf, error[:, QUANTILES])
        results = [
            Ensemble(
                estimator.dates,
                value[index, MEAN],
                stderr[index, MEAN],
                "time",
                name,
                error=error[index, MEAN],
                step_error=None if step_error is None else step_error[index, MEAN],
                std=value[index, STD],
                std_error=error[index, STD],
                levels=estimator.levels,
                quantiles=value[index, QUANTILES],
                quantiles_error=quantiles_error[index],
                period=self._periods[index],
                provenance=record,
            )
            for index, name in enumerate(self._names)
        ]
        if len(estimator.times) <= MOST_POINTS:
            self._pair(results, found)
        return estimator.observables.arranged(results)

    def _pair(self, results: list[Ensemble], found: Average) -> None:
        """Let the means of new `results` be compared with those of others on the same paths."""
        groups, count = self._statistics(1, self.size).groups, self.size
        layout = f"; {count} paths in blocks of {self._block}"
        whole = pairing.of_groups(found, self.paths, groups.reshape(len(groups), -1), layout)
        columns = self.estimator.shaped(np.arange(len(found.value), dtype=float))[:, MEAN]
        for result, chosen in zip(results, columns.astype(int), strict=True):
            mean, stderr, sampling = result.value, result.stderr, found.sampling_error[chosen]
            # In a share, or a mean that few paths make, those too rare to be seen do not cancel.
            is_share = np.isclose(result.std**2 * (1 - 1 / count), mean * (1 - mean), atol=0)
            seen = np.where(is_share | (sampling**2 > 2 * stderr**2), stderr, sampling)
            result.paired_by(whole.of_quantities(chosen)._replace(sampling_error=seen))
