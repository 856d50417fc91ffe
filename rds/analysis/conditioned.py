"""Averages that are conditioned on never leaving a region, from populations of paths.

This is Fleming and Viot's particle system, with the copies made after each short generation. That
adds no bias, since the watch in the step notes every exit in between.
"""

from collections.abc import Sequence
from typing import ClassVar, Generic, Self, cast

import attrs
import numpy as np

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.analysis.exits.following import Watch
from rds.diagnostics.derivative.flaws import derivative_inside
from rds.diagnostics.mixing import not_mixed
from rds.diagnostics.populations import (
    drift_bias,
    population_doubts,
    population_error,
    refuse_unsettled,
)
from rds.estimation.confined import Confined, Inside, Survival
from rds.estimation.doubts import Doubt
from rds.estimation.estimator import RARE, Average, Conclusion, Estimator, Measurement
from rds.estimation.paths import Paths
from rds.estimation.population import (
    Generation,
    Population,
    Potential,
    can_clone,
    covariances,
    part_of,
    with_rows,
)
from rds.estimation.sampling import Sums
from rds.estimation.series import Check, Series, TimeAverage
from rds.estimation.watching import GridWatch
from rds.results.base import UNSEEN
from rds.theory.cocycle import Cocycle
from rds.theory.conditions import DOUBTS
from rds.theory.run import Run
from rds.theory.time import nearest_time
from rds.work.moves.blocks import Output, Piece

#: The number of independent populations, whose spread gives the sampling error.
POPULATIONS = 16
#: The default number of paths in all the populations together, and the fewest.
PATHS, _FEWEST_PATHS = 4096, 4 * POPULATIONS
#: Into how many generations the measured time is cut at least, however few paths leave.
_FEWEST_GENERATIONS = 64
#: Covariances reach back over this share of the time.
_MEMORY_SHARE = 1 / 32
#: A step is coarse if more than this share of the paths leave in it.
_COARSE_LOSS = 0.004
#: So many paths are followed on their own, to see how they leave.
_PILOT_PATHS = 128
#: Two runs of one path have parted if they differ by this share of the largest state.
_PARTED = 1e-3


@attrs.frozen(eq=False)
class Conditioned(TimeAverage[Conclusion], Potential, Generic[Conclusion]):
    """The quantities of an `inner` estimator for each population, and last the escape rate.

    As it stands, that is all it measures. A subclass says how the inner quantities are averaged.
    """

    inner: TimeAverage[Conclusion]
    inside: object
    population: Population = attrs.field(factory=lambda: Population(POPULATIONS))
    #: The paths, whose cocycle is the confined one.
    paths: Paths | None = None

    checks: ClassVar[Sequence[Check]] = (not_mixed,)
    sums_by_path = False
    default_units, least_settlings = 100, 2
    #: The measure that the averages are under, for the provenance.
    measure: ClassVar[str] = "quasi-stationary"

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def label(self) -> str:
        return self.inner.label

    @property
    def confined(self) -> Confined:
        """The cocycle with the watch on the region."""
        assert self.paths is not None
        return cast("Confined", self.paths.phi)

    @property
    def together(self) -> int:
        return 2 * self.population.size

    @property
    def bounded_part(self) -> float:
        return self.inner.bounded_part

    @property
    def method_remedy(self) -> str:
        return "The size of the populations limits the error. Raise `paths`."

    def conditioned(self, inside: object) -> Estimator[Conclusion]:
        raise TypeError("The average is conditioned already. Join the two regions in one.")

    def path_count(self, given: int | None) -> int:
        count = checks.whole(
            "With `inside`, paths", PATHS if given is None else given, _FEWEST_PATHS
        )
        return count // POPULATIONS * POPULATIONS

    def fewest_default_steps(self) -> float:
        return 1000

    def batches(self, paths: int) -> int:
        return self.inner.batches(paths)

    def cocycle(self, phi: Cocycle) -> Cocycle:
        if isinstance(phi, Confined):
            return phi
        return Confined.of(phi, cast("Inside", self.inside))

    def on(self, paths: Paths) -> Self:
        phi = paths.phi
        size, unit = len(paths) // POPULATIONS, phi.dt or phi.step
        population = attrs.evolve(self.population, size=size, seed=paths.seed, unit=unit)
        return attrs.evolve(
            self, inner=self.inner.on(_free(paths)), population=population, paths=paths
        )

    def start(self, paths: Paths) -> Run:
        run = self.inner.start(_free(paths))
        if not can_clone(run):
            raise ValueError(
                "With `inside`, paths that leave are replaced by copies of others, and these "
                "cannot be copied. That needs noise without memory (set `white = True` on a base "
                "of your own if it has none), and with `along` or `across` a cocycle that carries "
                "no noise."
            )
        return run

    def couples(self, run: Run) -> bool:
        return self.inner.couples(run)

    def order(self, run: Run) -> float:
        assert self.paths is not None
        watch = self.confined.start_watch(self.paths.omega[:1], self.paths.starts[:1])
        return min(watch.weak_order, self.inner.order(run), 1.0)

    def needs_finer_step(self, found: Average, series: Series[object]) -> bool:
        # The boundary adds a bias of order 3/2, which at coarse steps can cancel that of order 1.
        return series.order == 1 and found.value[-1] * (series.step or 0) > _COARSE_LOSS

    def planned(
        self, paths: Paths, time: float, transient: float | None, *, is_given: bool
    ) -> tuple[Self, float]:
        self.confined.check_inside(paths.omega, paths.starts)
        inner, time = self.inner.planned(_free(paths), time, transient, is_given=is_given)
        population = attrs.evolve(self.population, memory=_MEMORY_SHARE * time)
        planned = attrs.evolve(self, inner=inner, population=population)
        return planned.with_interval(self.start(paths), time), time

    def tuned(self, run: Run, time: float) -> Self:
        return self.with_interval(run, time)

    def with_interval(self, run: Run, time: float) -> Self:
        """Return the estimator with generations that suit `run` as it is."""
        population = self.population.tuned(run, self, time / _FEWEST_GENERATIONS)
        return attrs.evolve(self, population=population)

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        return Output(self.population.advance(run, piece, first, self))

    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        return self.survive(run, np.array([piece.end]), paths)[0]

    def survive(self, run: Run, times: Array, paths: Indices) -> tuple[Generation, Survival]:
        """Move the paths that stay inside through `times`. The others keep their states."""
        before, found = run.state, self.watched(run, times, paths)
        reached, dead = attrs.evolve(found.state, frames=before.frames), ~found.alive[-1]
        left = np.flatnonzero(dead)
        run.state = with_rows(reached, left, attrs.evolve(before.take(left), time=reached.time))
        logs, gains = np.where(dead, -np.inf, 0.0), np.zeros((len(paths), 0))
        return Generation(logs, gains, {DOUBTS: found.doubts}), found

    def watched(self, run: Run, times: Array, paths: Indices) -> Survival:
        """Return what becomes of the paths of `run` at the `times`, without moving it."""
        assert self.paths is not None
        phi, state = self.confined, run.state
        if state.frames.size and not run.carries_noise:
            # A run on a plane keeps other coordinates than one of the cocycle itself.
            free = phi.inner.start_run(phi.base.shift(run.time, run.omega), run.states)
            state = attrs.evolve(
                free.state, time=run.time, parts={**free.state.parts, **state.parts}
            )
        watch = phi.start_watch(run.omega, self.paths.starts[paths])
        return phi.survival(watch, state, run.states, times)

    def died_out(self, size: int, time: float) -> str:
        return (
            f"A population died out: all its {size} paths left the region in the step to "
            f"t={time:.6g}. If no path can stay for long, there is nothing to condition on. "
            "Otherwise raise `paths`, use a smaller step, or start further inside."
        )

    def own_sums(self, notes: dict[str, Array]) -> tuple[Array, Array]:
        """Take the inner quantities out of the `notes`, with their corrections for the size."""
        return notes.pop("lines"), np.zeros((POPULATIONS, 0))

    def sums(self, output: Output, length: float) -> Sums:
        notes = dict(output.rows)
        (own, correction), survival = self.own_sums(notes), notes["ln Z"]
        correction = np.hstack([correction, -covariances(survival, survival) / 2])
        notes["correction"] = correction.mean(axis=0)
        return Sums(np.hstack([own, -survival]) + correction, length, notes)

    def wanted(self, count: int) -> Indices:
        return self.inner.wanted(count - 1) if count > 1 else np.arange(1)

    def diagnosed(self, count: int) -> Indices:
        return self.inner.diagnosed(count - 1) if count > 1 else np.arange(1)

    def scales(self, found: Average) -> Array:
        return np.append(self.inner.scales(found)[:-1], abs(found.value[-1]))

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array:
        inner = self.inner.natural_scales(found, measurement)
        scales = np.resize(inner, len(found.value))
        scales[-1] = RARE / measurement.scales.unit
        return scales

    def drifts(self, series: Series[object]) -> Array:
        """Return the bias of the averages that are still drifting."""
        return drift_bias(series.totals(), series.transient)

    def amended(self, found: Average, series: Series[object]) -> Average:
        # Even a rate of 0 is known only to within a few escapes.
        sampling_error = found.sampling_error.copy()
        independent = (
            1 if series.totals().one_state and series.paths.is_frozen else len(series.paths)
        )
        sampling_error[-1] = np.hypot(sampling_error[-1], UNSEEN / (independent * series.size))
        found = attrs.evolve(found, sampling_error=sampling_error)
        if series.options.whole_error:
            time_error = np.maximum(found.time_error, self.drifts(series))
            method_error = population_error(series, self.population.size)
            found = attrs.evolve(found, time_error=time_error, method_error=method_error)
        return self.inner.amended(found, series)

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        self._check_resolved(found, series)
        with np.errstate(all="ignore"):
            refuse_unsettled(found, series, self.confined, self.drifts(series))
            doubts = population_doubts(found, series, self.population.size)
        return [*doubts, *self.inner.doubts(found, series)]

    def _check_resolved(self, found: Average, series: Series[object]) -> None:
        """Refuse a region that has a hole which is too small for the step."""
        phi, some = self.confined, series.paths.take(slice(_PILOT_PATHS))
        if not isinstance(phi.watch, GridWatch) and not series.notes(DOUBTS).any():
            return
        lifetime = series.size / max(float(found.value[-1]) * series.size, 1)
        time = nearest_time(series.transient + lifetime, phi.dt)
        exits = Watch(phi.inner, [phi.exit]).follow(some.omega, some.starts, time)
        exits.check_resolved(phi.step, ["What `inside` leaves out"])

    def conclude(self, found: Average, series: Series[object]) -> Conclusion:
        record = found.record | {"populations": POPULATIONS}
        if len(found.value) > 1:
            rate, error = found.value.item(-1) + 0.0, found.error.item(-1)
            record |= {"conditioned": self.measure, "escape_rate": rate, "escape_rate_error": error}
        return self.inner.conclude(attrs.evolve(found, record=record), series)


def _free(paths: Paths) -> Paths:
    return attrs.evolve(paths, phi=cast("Confined", paths.phi).inner)


class AlongLines(Conditioned[Conclusion]):
    """E[the inner integrals | no exit yet], whose rates are quasi-ergodic averages.

    A copy inherits the integrals of its parent, so each path holds those of its ancestral line.
    """

    measure = "quasi-ergodic"
    last_checks = (derivative_inside,)

    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        """Move the survivors in a second pass, so that their integrals never meet an exit."""
        before, survival = run.state, self.watched(run, np.array([piece.end]), paths)
        stayed, ends = survival.alive[-1], survival.orbit[-1]
        # The inner estimator needs a path, if only to show the shapes of its sums.
        moved = np.flatnonzero(stayed) if stayed.any() else np.arange(1)
        part = part_of(run, before, moved)
        rows = {DOUBTS: survival.doubts}
        for name, found in self.inner.advance(part, piece, 0).rows.items():
            rows[name] = np.zeros((len(paths), found.shape[1]))
            rows[name][moved] = found
        run.state = with_rows(before, moved, part.state)
        # Chaos may raise the rounding between the two passes to any size.
        gaps, pairs = np.zeros(ends.shape), len(paths) // self.together
        gaps[moved] = np.abs(run.cocycle.space.difference(part.states, ends.take(moved, axis=0)))
        gap, size = (
            np.where(stayed[:, None], each, 0).reshape(pairs, -1).max(axis=1)
            for each in (gaps, np.abs(ends))
        )
        has_parted = np.repeat(gap > _PARTED * size, self.together)
        return Generation(np.where(stayed, 0.0, -np.inf), rows.pop("value"), rows, has_parted)

    def own_sums(self, notes: dict[str, Array]) -> tuple[Array, Array]:
        gains = notes.pop("lines")
        return gains, covariances(notes["ln Z"], gains)

    def time_bias(self, series: Series[object]) -> Array | float:
        return self.inner.time_bias(series)

    def drifts(self, series: Series[object]) -> Array:
        # The integrals along lines settle in their own way, which their time error allows for.
        drifts = super().drifts(series)
        drifts[:-1] = 0
        return drifts
