"""Averages that look at their paths from time to time: means and densities."""

import abc
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, Self, cast

import attrs
import numpy as np

from rds._support import progress
from rds._support.checks import Array, Indices
from rds._support.sizes import LARGE
from rds.analysis.averages import ErgodicAverage
from rds.analysis.conditioned import Conditioned
from rds.analysis.observables import Observables, in_groups, observe_orbit, observe_recorded
from rds.estimation.estimator import Conclusion, Estimator
from rds.estimation.paths import Paths
from rds.estimation.population import Generation, Looks
from rds.estimation.series import Moved, Series
from rds.theory.cocycle import Cocycle
from rds.theory.run import Run
from rds.theory.time import elapsed, nearest_time
from rds.work.moves.blocks import Output, Piece, Span

#: How often a path is looked at, at most: if the cocycle has a step, and if each look is a call.
_LOOKS, _LOOKS_WITHOUT_STEP = 20_000, 2000
#: Paths that are conditioned to survive are looked at so often at least.
_FEWEST_LOOKS_AT_SURVIVORS = 256
#: So many looks in one batch, at all the paths together, pay for tracing and for compiling.
MANY_LOOKS = 2**14
#: Batches whose states are at most so many numbers in all are recorded in one move.
_NUMBERS_OF_A_SHORT_RUN = 2**17
#: A large system gets so many looks in one go, within so many numbers. To start its noise again
#: costs as much as some twenty steps.
_LOOKS_AT_A_LARGE_SYSTEM, _MOST_LOOKED_AT_ONCE = 32, 2**25
#: The paths' memory is sought from this share of the time on, or from one step.
_SHORTEST_MEMORY = 2.0**-16
_GOLDEN = (5**0.5 - 1) / 2


@attrs.frozen(eq=False)
class Looking(ErgodicAverage[Conclusion], Generic[Conclusion]):
    """An average of `observables`. With `inside`, it is over the paths that have not yet left."""

    observables: Observables
    #: The number of all the paths, of which a run may have only a block.
    paths: int = attrs.field(default=0, kw_only=True)

    name = "mean"

    @abc.abstractmethod
    def of_populations(self, values: list[Array], weights: Array) -> Array:
        """Return the quantities under each row of `weights`, for each observable's `values`.

        Those have a row for each of the weights, in their order.
        """

    @abc.abstractmethod
    def output(self, looks: Iterable[list[Array]], rows: range) -> Output:
        """Return the sums over some groups of `looks` at the paths of these `rows`."""

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        return self.output(self.look(run, piece), range(first, first + len(run.state.states)))

    def in_one_move(self, run: Run, spans: Sequence[Span]) -> Iterator[Moved] | None:
        phi, state = cast("Cocycle", run.cocycle), run.state
        is_all_shown = run.states is state.states and not (run.carries_noise or state.parts)
        if not (phi.dt and run.exact_derivative and is_all_shown):
            return None
        # Each span must have an untraced look at every step.
        steps = [round((span.end - span.start) / phi.dt) for span in spans]
        longest = spans[steps.index(most := max(steps))]
        if (
            sum(steps) * state.states.size > _NUMBERS_OF_A_SHORT_RUN
            or self.paths * most >= MANY_LOOKS
            or most > self.most_looks(phi, longest)
        ):
            return None
        ends = np.cumsum(steps)
        starts, limits = np.repeat([span[:2] for span in spans], steps, axis=0).T
        taken = np.arange(1, ends[-1] + 1) - np.repeat(ends - steps, steps)
        orbit = run.record(times := np.minimum(starts + taken * phi.dt, limits))
        seen = observe_recorded(self.observables.each, run, times, orbit)
        return (
            Moved(
                self.output([[each[first:end] for each in seen]], range(len(state.states))),
                attrs.evolve(state, time=span.end, states=orbit[end - 1].copy()),
            )
            for span, (first, end) in zip(
                spans, itertools.pairwise([0, *ends.tolist()]), strict=True
            )
        )

    def conditioned(self, inside: object) -> Estimator[Conclusion]:
        return OfSurvivors(self, inside)

    def on(self, paths: Paths) -> Self:
        return attrs.evolve(self, paths=len(paths))

    def most_looks(self, phi: Cocycle, span: Span) -> int:
        """Return how often a path is looked at in a `span`, if that has as many steps."""
        return (_LOOKS if phi.dt or phi.step else _LOOKS_WITHOUT_STEP) // self.batches(self.paths)

    def times(self, phi: Cocycle, span: Span) -> Array:
        """Return the times of the looks in a `span`."""
        length, most = elapsed(span.start, span.end, phi.dt), self.most_looks(phi, span)
        unit = phi.dt or phi.step or 10.0 ** np.floor(np.log10(length / most / 100))
        steps = max(round(length / unit), 1)
        looks = np.arange(count := min(most, steps))
        # Each look has its own place in its interval, so that no forcing can keep time with them.
        places = (looks + (span.number * count + looks) * _GOLDEN % 1) * (steps / count)
        return np.asarray(np.minimum(span.start + (np.floor(places) + 1) * unit, span.end))

    def look(self, run: Run, piece: Piece) -> Iterator[list[Array]]:
        """Move through a `piece`, and yield `observe_orbit` at a few of its looks at a time."""
        phi = cast("Cocycle", run.cocycle)
        times = self.times(phi, piece.span)
        traced = self.paths * len(times) >= MANY_LOOKS
        slack = 1e-6 * (piece.span.end - piece.span.start) / len(times)
        times = times[(times > run.time + slack) & (times <= piece.end + slack)]
        for some in in_groups(run, times, _fewest_at_once(run)):
            yield observe_orbit(self.observables.each, run, some, traced=traced)
        if run.time < piece.end - slack:
            run.advance(piece.end)


def _fewest_at_once(run: Run) -> int:
    states = run.state.states
    if states.shape[1] > LARGE and run.exact_derivative:
        return min(_LOOKS_AT_A_LARGE_SYSTEM, _MOST_LOOKED_AT_ONCE // states.size)
    return 1


def added(total: Array | float, values: Array) -> Array:
    """Add the `values` to `total` strictly one look after another, however they were grouped."""
    terms = np.empty((len(values) + 1, *values.shape[1:]))
    terms[0], terms[1:] = total, values
    # NumPy sums a single column in pairs, and several columns row by row.
    return np.asarray(terms.sum(axis=0) if terms[0].size > 1 else terms.cumsum(axis=0)[-1])


def longest_visit(series: Series[object]) -> float:
    """Return the share of all the time that a visit makes if it lasts until the state is forgotten.

    By then each coordinate has moved by its standard deviation over the paths.
    """
    if series.options.inside is not None:
        return float(1 / series.notes("looks").sum(axis=0).mean() / len(series.paths))
    run, time = series.run.fork(), series.size
    phi, start, x = run.cocycle, run.time, run.states
    spread = np.var(phi.space.difference(x, x[0]), axis=0)
    lag = nearest_time(_SHORTEST_MEMORY * time, phi.dt)
    remembers = np.ones(phi.space.dim, dtype=bool)
    with progress.muted():
        while lag < time:
            run.advance(start + lag)
            remembers &= np.mean(phi.space.difference(run.states, x) ** 2, axis=0) < spread
            if not remembers.any():
                break
            lag *= 2
    return float(min(lag / time, 1) / len(x))


@attrs.frozen(eq=False)
class OfSurvivors(Conditioned[Conclusion]):
    """The integrals over t of E[f(Xₜ) | no exit yet], whose rates are quasi-stationary means."""

    #: The longest time from one look to the next. Each generation ends with one.
    spacing: float = attrs.field(default=np.inf, kw_only=True)

    @property
    def _looking(self) -> Looking[Conclusion]:
        return cast("Looking[Conclusion]", self.inner)

    def with_interval(self, run: Run, time: float) -> Self:
        # The pilot of the interval needs no looks on its way.
        tuned = Conditioned.with_interval(attrs.evolve(self, spacing=np.inf), run, time)
        return attrs.evolve(tuned, spacing=time / _FEWEST_LOOKS_AT_SURVIVORS)

    def weigh(self, run: Run, piece: Piece, paths: Indices) -> Generation:
        start, before, times = run.time, run.states, self._times(run.time, piece.end)
        found, (alive, orbit, _, _) = self.survive(run, times, paths)
        # An observable need not be defined outside the region.
        look, path = np.nonzero(~alive)
        orbit = orbit.copy()
        orbit[look, path] = before[path]
        means = functools.partial(self._means, run, times, orbit)
        looks = Looks(np.diff(times, prepend=start), np.where(alive, 0.0, -np.inf), means)
        notes = {
            **found.notes,
            "looks": np.full((len(paths) // self.population.size, 1), len(times)),
        }
        return found._replace(notes=notes, looks=looks)

    def _times(self, start: float, end: float) -> Array:
        """Return the times of the looks in a generation, evenly spread over its steps."""
        unit = self.population.unit or end - start
        steps = round((end - start) / unit)
        count = max(min(round((end - start) / self.spacing), steps), 1)
        return np.append(start + unit * np.rint(np.arange(1, count) * steps / count), end)

    def _means(self, run: Run, times: Array, orbit: Array, weights: Array) -> Array:
        assert self.paths is not None
        traced = len(self.paths) * len(times) >= MANY_LOOKS
        seen = observe_recorded(self._looking.observables.each, run, times, orbit, traced=traced)
        values = [each.reshape(weights.size, -1) for each in seen]
        means = self._looking.of_populations(values, weights.reshape(-1, weights.shape[2]))
        return means.reshape(*weights.shape[:2], -1)

    def own_sums(self, notes: dict[str, Array]) -> tuple[Array, Array]:
        return notes.pop("observed"), notes.pop("correction")
