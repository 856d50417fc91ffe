"""The estimator of the mean time and the probabilities of the targets."""

import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds._support.sizes import fewer
from rds.analysis.exits.following import Exits, Watch
from rds.analysis.grid import Cells
from rds.estimation.doubts import DIVERGED as SOME_DIVERGED
from rds.estimation.doubts import Doubt
from rds.estimation.ensemble import EnsembleAverage, Outcomes, Replicates, mean_of_known
from rds.estimation.estimator import Average, Estimator
from rds.estimation.paths import Paths, rows_of
from rds.estimation.sampling import beyond_noise
from rds.estimation.scales.period import Period
from rds.estimation.scales.pilot import Scales
from rds.estimation.watching import path_kinds
from rds.results.base import share_error
from rds.results.passages import DIVERGED, SURVIVAL_STEP_ERROR, UNFINISHED, Passage, PassageMap
from rds.theory.calendar import at_date
from rds.theory.conditions import Condition, Truths, leaving
from rds.theory.noise import Samples
from rds.theory.space import Space
from rds.theory.time import nearest_stop, nearest_time, power_of_ten_above
from rds.work.moves import move

#: The cause of the doubt about paths that have reached no target.
NOT_LEFT = "some paths have not left"
#: The default number of paths from one start, the least for a large system, and that of a grid.
_PATHS, _FEWEST_PATHS, _PATHS_OF_A_CELL = 10_000, 100, 100
#: By default a path is followed for a power of ten that is at least so many of the system's times,
#: and so many mean times of an exit, if that mean is under so many steps of one coordinate.
_UNITS, _LIFETIMES, _MOST_STEPS = 500, 30, 1e6
#: To keep a path's exit counts as so many steps, so that the limit on work also limits memory.
_STEPS_FOR_A_PATH = 1000
#: The floats that a path takes at the peak: for each coordinate, for each target, and besides.
_FLOATS_FOR_A_COORDINATE, _FLOATS_FOR_A_TARGET, _FLOATS_FOR_A_PATH = 10, 4, 20
#: A companion run takes at least so many paths in all, and so many from each start.
_FEWEST_IN_ALL, _FEWEST_FOR_A_START = 1000, 16
#: The order of the bias where a rough path is watched with no correction.
_UNCORRECTED_ORDER = 0.5
#: That order is also taken if this share of the paths comes to corners, which the correction lacks.
_AT_CORNERS = 0.03
#: The survival curve's bias is measured at these quantiles of the times of the exits.
_QUANTILES = (0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 1)


@attrs.frozen(eq=False)
class FirstPassage(EnsembleAverage[Passage | PassageMap]):
    """For each start: min(T, `time`), and for each target whether it is the one that is reached.

    With a `grid`, each noise path starts from all of its cells. A condition after those of the
    `targets` is the exit from a region, and a path that takes it does not count.
    """

    space: Space
    targets: tuple[str, ...]
    conditions: Sequence[Condition]
    #: How long a path is followed. It is 0 until the system's scales are known, unless it is given.
    time: float
    transient: float
    grid: Cells | None
    #: The date of the starts, if times are to be dates.
    start: float | None
    watch: Watch | None = None
    #: About how long a path will take.
    lifetime: float = 0.0

    name = "mean first-passage time"
    method_remedy = "The paths that have reached no target limit the error. Raise `time`."

    @property
    def _starts(self) -> int:
        return 1 if self.grid is None else math.prod(self.grid.shape)

    @property
    def _watch(self) -> Watch:
        assert self.watch is not None
        return self.watch

    @property
    def fewest(self) -> int:
        return max(_FEWEST_FOR_A_START, math.ceil(_FEWEST_IN_ALL / self._starts))

    def conditioned(self, inside: object) -> Estimator[Passage | PassageMap]:
        return attrs.evolve(self, conditions=[*self.conditions, leaving(inside)])

    def path_count(self, given: int | None) -> int:
        usual = _PATHS_OF_A_CELL if self.grid else fewer(_PATHS, self.space.dim, _FEWEST_PATHS)
        count = usual if given is None else checks.whole("paths", given)
        self.check_size(count)
        return count

    def check_size(self, paths: int) -> None:
        each = _FLOATS_FOR_A_COORDINATE * self.space.dim + _FLOATS_FOR_A_TARGET * len(self.targets)
        paths *= self._starts
        floats = paths * (each + _FLOATS_FOR_A_PATH)
        checks.fits_in_memory(f"{paths:,} paths", floats, "Use fewer, or a lower resolution.")

    def dated(self, paths: Paths) -> Paths:
        """Return `paths` with their noise at the date of the start."""
        return attrs.evolve(paths, omega=at_date(paths.phi.base, paths.omega, self.start))

    def on(self, paths: Paths) -> Self:
        # The cocycle itself refuses starts that it cannot have, as beyond a stop.
        paths = self.dated(paths)
        omega = paths.omega[0] if isinstance(paths.omega, Samples) else paths.omega
        paths.phi.start_run(omega, paths.starts if self.grid is None else self.grid.centres())
        return attrs.evolve(self, watch=Watch(paths.phi, self.conditions))

    def piloted(self, paths: Paths) -> Paths:
        starts = paths.starts if self.grid is None else self.grid.centres()
        paths = attrs.evolve(self.dated(paths), phi=self._watch.cocycle, starts=starts)
        return paths if self.start is None else attrs.evolve(paths, phi=Period.of(paths))

    def timed(self, scales: Scales, paths: Paths) -> Self:
        if self.time:
            return attrs.evolve(self, lifetime=min(scales.lifetime or self.time, self.time))
        time, step = _UNITS * scales.unit, self._watch.step or 1
        if scales.lifetime * self.space.dim <= _MOST_STEPS * step:
            time = max(time, _LIFETIMES * scales.lifetime)
        time = min(power_of_ten_above(time), _LIFETIMES * _MOST_STEPS * step)
        return attrs.evolve(self, time=nearest_time(time, paths.phi.dt)).timed(scales, paths)

    def step(self, paths: Paths) -> float | None:
        return self._watch.step

    def exits(self, paths: Paths, step: float | None) -> Exits:
        """Return the exits of each path from each start, at its own step or at another."""
        phi, omega, starts, time = paths.phi, self.dated(paths).omega, paths.starts, self.time
        if self.grid is not None:
            omega = rows_of(omega, np.repeat(np.arange(len(paths)), self._starts))
            starts = np.tile(self.grid.centres(), (len(paths), 1))
        if self.transient:
            settling = phi if step is None or phi.step is None else phi.with_step(step)
            starts = move.pull_back(
                settling, nearest_stop(self.transient, settling.dt), omega, starts
            )
        if dt := phi.dt and (step or phi.dt):
            time = math.ceil(time / dt - 1e-6) * dt
        found = self._watch.follow(omega, starts, time, step)
        is_late = found.times > self.time * (1 + 1e-12)
        times = np.where(is_late, np.inf, found.times)
        return found._replace(reached=np.where(is_late, UNFINISHED, found.reached), times=times)

    def follow(self, paths: Paths, step: float | None) -> Outcomes:
        found = self.exits(paths, step)._asdict()
        return {
            name: a.reshape(len(paths), self._starts, *a.shape[1:]) for name, a in found.items()
        }

    def _counts(self, outcomes: Outcomes) -> Truths:
        """Return which paths have not left the region."""
        return np.asarray(outcomes["reached"] != len(self.targets))

    def values(self, outcomes: Outcomes) -> Array:
        hits = outcomes["reached"][:, :, None] == np.arange(len(self.targets))
        found = np.concatenate([np.minimum(outcomes["times"], self.time)[:, :, None], hits], axis=2)
        found[~self._counts(outcomes)] = np.nan
        return found.reshape(len(found), -1)

    def wanted(self, count: int) -> Indices:
        # With one target, a map of its probability says nothing.
        is_map_of_chances = self.grid is not None and len(self.targets) > 1
        return np.arange(is_map_of_chances, count, 1 + len(self.targets))

    def scales(self, found: Average) -> Array:
        return np.full_like(found.value, np.abs(found.value[self.wanted(len(found.value))]).max())

    def work(self, paths: Paths, outcomes: Outcomes) -> float:
        time = np.fmin(outcomes["times"], self.time).mean() if outcomes else self.lifetime
        steps = (time + self.transient) / (self._watch.step or 1) + _STEPS_FOR_A_PATH
        return float(self._starts * self.space.dim * steps)

    def order(self, paths: Paths, outcomes: Outcomes) -> float:
        first = self.dated(paths.take(slice(1)))
        start = first.starts if self.grid is None else self.grid.centres()[:1]
        orders = [1.0, self._watch.weak_order(first.omega, start)]
        if (path_kinds(paths.phi) or set()) & {"stable", "fractional", "own"}:
            orders += [_UNCORRECTED_ORDER, *(c.hurst for c in paths.phi.base.noise_components())]
        if np.mean(outcomes["doubted"] > 0) > _AT_CORNERS:
            orders.append(_UNCORRECTED_ORDER)
        return min(orders)

    def has_failed(self, outcomes: Outcomes, main: Outcomes) -> bool:
        return bool((np.isnan(outcomes["times"]) & ~np.isnan(main["times"])).any())

    def amended(self, found: Average, ensemble: Replicates[object]) -> Average:
        outcomes = ensemble.outcomes[ensemble.finest]
        counts = self._counts(outcomes)
        value, stderr = (
            each.reshape(self._starts, -1).copy() for each in (found.value, found.stderr)
        )
        value[:, 1:] = value[:, 1:].clip(0, 1)
        if isinstance(ensemble.paths.omega, Samples):
            least = share_error(value[:, 1:], counts.sum(axis=0)[:, None])
            stderr[:, 1:] = np.fmax(stderr[:, 1:], least) if ensemble.options.extrapolate else least
        # The unfinished paths are taken to leave at the rate of the later ones.
        times, half = np.where(counts, outcomes["times"], np.nan), self.time / 2
        unfinished = np.isinf(times).sum(axis=0) / counts.sum(axis=0)
        exposure = np.nansum(np.clip(times - half, 0, half), axis=0)
        late_exits = ((times > half) & np.isfinite(times)).sum(axis=0)
        missing = np.where(unfinished > 0, unfinished * exposure / late_exits, 0)
        return attrs.evolve(
            found,
            value=value.ravel(),
            stderr=stderr.ravel(),
            sampling_error=stderr.ravel(),
            method_error=np.column_stack([missing, *[unfinished] * len(self.targets)]).ravel(),
        )

    def doubts(self, ensemble: Replicates[object]) -> list[Doubt]:
        outcomes = ensemble.outcomes[ensemble.finest]
        reached, found = outcomes["reached"], []
        if count := np.count_nonzero(reached == UNFINISHED):
            remedy = _remedy(outcomes["states"][reached == UNFINISHED], self.space)
            date = "" if self.start is None else f", at the date {self.start + self.time:.10g}"
            message = (
                f"{count:,} of {reached.size:,} paths had not reached a target by "
                f"time={self.time:g}{date}. They count with that time, so the mean is only a lower "
                f"bound, and its error allows for the rest. {remedy}"
            )
            found.append(Doubt(NOT_LEFT, message))
        return [*found, *divergence_doubts(reached)]

    def check(self, ensemble: Replicates[object]) -> None:
        outcomes = ensemble.outcomes[1]
        self.check_resolved(Exits._make(outcomes[name] for name in Exits._fields))
        if not self._counts(outcomes).any():
            raise ValueError(
                f"All {outcomes['reached'].size:,} paths left the region before they reached a "
                "target, so there is none to condition on. Start inside it, or raise `paths`."
            )

    def check_resolved(self, exits: Exits) -> None:
        """Refuse targets that the `exits` of the paths show to be too fine for the step."""
        names = [*(f"The target {name!r}" for name in self.targets), "What `inside` leaves out"]
        exits.check_resolved(self._watch.step, names)

    def conclude(self, found: Average, ensemble: Replicates[object]) -> Passage | PassageMap:
        outcomes, record = (
            ensemble.outcomes[ensemble.finest],
            found.announced() | {"time": self.time},
        )
        counts = self._counts(outcomes)
        if self.start is not None:
            record["start"] = self.start
        if self.transient:
            record["transient"] = self.transient
        if len(self.conditions) > len(self.targets):
            record |= {"conditioned": "conditional", "left": int(np.count_nonzero(~counts))}
        if self.grid is None:
            return self._passage(attrs.evolve(found, record=record), ensemble)
        shape, reached = self.grid.shape, outcomes["reached"]
        value, stderr, error = (
            each.reshape(self._starts, -1).T.reshape(-1, *shape)
            for each in (found.value, found.stderr, found.error)
        )
        with np.errstate(invalid="ignore"):
            unfinished, diverged = (
                ((reached == fate).sum(axis=0) / counts.sum(axis=0)).reshape(shape)
                for fate in (UNFINISHED, DIVERGED)
            )
        return PassageMap(
            value[1],
            self.grid.low,
            self.grid.high,
            self.grid.space,
            stderr=stderr[1],
            error=error[1],
            targets=self.targets,
            probabilities=value[1:],
            probabilities_error=error[1:],
            mean_time=value[0] + (self.start or 0),
            mean_time_error=error[0],
            unfinished=unfinished,
            diverged=diverged,
            provenance=record,
        )

    def _passage(self, found: Average, ensemble: Replicates[object]) -> Passage:
        outcomes, record = ensemble.outcomes[ensemble.finest], found.record
        if found.step_bias is not None and (curve := self._survival_step_error(ensemble)):
            record = record | {SURVIVAL_STEP_ERROR: curve}
        counts = self._counts(outcomes)
        reached = outcomes["reached"][counts].astype(np.int64)
        start = self.start or 0
        of_a_map = 0.0 if ensemble.options.whole_error else math.nan
        return Passage(
            found.value[0] + start,
            found.stderr[0],
            self.name if self.start is None else "mean first-passage date",
            error=found.error[0],
            time_error=found.method_error[0],
            step_error=of_a_map if found.step_error is None else found.step_error[0],
            samples=outcomes["times"][counts] + start,
            states=outcomes["states"][counts],
            reached=reached,
            unfinished=int(np.count_nonzero(reached == UNFINISHED)),
            diverged=int(np.count_nonzero(reached == DIVERGED)),
            targets=self.targets,
            probabilities=found.value[1:],
            probabilities_stderr=found.stderr[1:],
            probabilities_error=found.error[1:],
            space=self.space,
            provenance=record,
        )

    def _survival_step_error(self, ensemble: Replicates[object]) -> list[list[float]]:
        """Return some times, and the step's error of the survival curve at each, if it is known."""
        if not (factors := ensemble.outcomes.keys() - {ensemble.finest}):
            return []
        factor = 1 if ensemble.options.extrapolate else min(factors)
        own, other = (
            np.where(self._counts(each), each["times"], np.nan).ravel()
            for each in (ensemble.outcomes[ensemble.finest], ensemble.outcomes[factor])
        )
        if not len(ended := own[np.isfinite(own)]):
            return [[self.time], [0.0]]
        last = [self.time] if np.isinf(own).any() else []
        marks, own = np.unique([*np.quantile(ended, _QUANTILES), *last]), own[: len(other), None]
        changes = 1.0 * (other[:, None] > marks) - (own > marks)
        change, noise = mean_of_known(np.where(np.isnan(own + other[:, None]), np.nan, changes))
        gain = abs((factor / ensemble.finest) ** ensemble.own_order - 1)
        sizes = (beyond_noise(change, np.nan_to_num(noise)) / gain).tolist()
        # The two curves may cross where neither is right, so each time takes its neighbours' too.
        return [marks.tolist(), [max(sizes[max(i - 1, 0) : i + 2]) for i in range(len(sizes))]]


def divergence_doubts(reached: Array | Indices) -> list[Doubt]:
    """Return a doubt if some paths diverged before they `reached` a target."""
    if not (count := np.count_nonzero(reached == DIVERGED)):
        return []
    message = (
        f"{count:,} of {reached.size:,} paths became infinite or NaN before they reached a target. "
        "They are left out of the mean time, which may bias it. Call the cocycle on them for "
        "the cause. Try a smaller step, or make a blow-up a target of its own, as in "
        "`lambda x: abs(x[0]) > 100`."
    )
    return [Doubt(SOME_DIVERGED, message)]


def _remedy(ends: Array, space: Space) -> str:
    """Return what to do about paths that have reached no target, and are at `ends`."""
    if (walls := space.walls) is None or not (counts := walls.absorbed(ends).sum(axis=0)).any():
        return "Raise `time`: paths that have finished cost nothing more."
    axis, is_high = divmod(int(counts.argmax()), 2)
    sign, level = (">=", walls.high[axis]) if is_high else ("<=", walls.low[axis])
    return (
        f"In {counts.max():,} of them {space.names[axis]} is absorbed at {level:g}, and never goes "
        f"beyond that. Make the wall a target, as in `lambda x: x[{axis}] {sign} {level:g}`, or "
        "raise `time` if they can still arrive."
    )
