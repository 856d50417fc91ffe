"""Means under the stationary measure."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Self, Unpack, cast, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.analysis.generator import statistics
from rds.analysis.observables import Observable, Observables, OneOrSeveral, observe, observe_run
from rds.analysis.statistics.looks import MANY_LOOKS, Looking, added, longest_visit
from rds.analysis.statistics.summing import Summing
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Measurement
from rds.estimation.options import Keywords, Options, with_options_for_cohorts
from rds.estimation.paths import Paths
from rds.estimation.population import weighted_means
from rds.estimation.sampling import Sums, by_member
from rds.estimation.series import Columns, Series, Stream
from rds.results.base import UNSEEN
from rds.results.estimates import Estimate
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.work.moves.blocks import Output, Piece, Span

#: So many visits to a set show how long one lasts, and beyond so many the paths' spread will do.
_FEWEST_VISITS, _MANY_VISITS = 4, 100
#: The states at so many times show an observable's size, which is at least this share of its first.
_VISITS_FOR_SIZE, _TRACE = 8, 1e-6
#: With more steps than this from one look to the next, the looks cost less than sums in the kernel.
_SPARSE = 64


@attrs.frozen(eq=False)
class _Means(Looking[Estimate | list[Estimate] | dict[str, Estimate]]):
    """The integrals of the observables' values.

    Where the kernel can add those up, every step counts. For little work they are then looked at
    after every step instead, so that the number of paths changes only the rounding.
    """

    summing: Summing | None = None

    def on(self, paths: Paths) -> Self:
        return attrs.evolve(self, paths=len(paths), summing=Summing(self.observables, paths.phi))

    def most_looks(self, phi: Cocycle, span: Span) -> int:
        most, steps = super().most_looks(phi, span), _steps(phi, span)
        return steps if most < steps and self._can_sum(phi, span) else most

    def _can_sum(self, phi: Cocycle, span: Span) -> bool:
        is_dense = _steps(phi, span) <= _SPARSE * super().most_looks(phi, span)
        return is_dense and self.summing is not None and self.summing.is_possible

    def burn_in(self, stream: Stream, spans: Sequence[Span]) -> Iterator[Sums | None]:
        for span in spans:
            before = stream.run.state
            try:
                (sums,) = stream.through([span])
            except ValueError:
                # An observable need not be defined where the paths start.
                stream.run.state = before
                yield from stream.skip([span])
            else:
                yield sums

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        phi = cast("Cocycle", run.cocycle)
        if self.paths * _steps(phi, piece.span) >= MANY_LOOKS and self._can_sum(phi, piece.span):
            assert self.summing is not None
            if (found := self.summing.until(run, piece.end)) is not None:
                return Output({"value": found.sums, "looks": found.terms})
        return Looking.advance(self, run, piece, first)

    def output(self, looks: Iterable[list[Array]], rows: range) -> Output:
        total, count = np.zeros((len(rows), 1)), 0
        for values in looks:
            total, count = added(total, self._side_by_side(values)), count + len(values[0])
        return Output({"value": total, "looks": np.full((len(rows), 1), count)})

    def sums(self, output: Output, length: float) -> Sums:
        return Sums(output.rows["value"] * (length / output.rows["looks"]), length)

    def of_populations(self, values: list[Array], weights: Array) -> Array:
        return weighted_means(weights, self._side_by_side(values))

    def _now(self, run: Run) -> Array:
        return self._side_by_side([observe_run(each, run)[0] for each in self.observables.each])

    def _side_by_side(self, values: list[Array]) -> Array:
        for each in values:
            self.observables.check_single(each.shape[-1])
        return values[0] if len(values) == 1 else np.concatenate(values, axis=-1)

    def amended(self, found: Average, series: Series[object]) -> Average:
        """Give the share of the time in a set at least the error that two more visits would make.

        If few paths visit the set their spread says too little, and with no visit it is 0.
        """
        walls, sampling_error = series.paths.phi.space.walls, found.sampling_error.copy()
        can_absorb = walls is not None and (walls.absorbs_low | walls.absorbs_high).any()
        now, members = self._now(series.run).reshape(-1, len(found.value)), series.paths.members
        for index in np.flatnonzero(np.isin(now, (0, 1)).all(axis=0)).tolist():
            share, stderr = found.value[index], found.stderr[index]
            rarer, (member, place) = min(share, 1 - share), divmod(index, now.shape[1] // members)
            if not self._is_function(place) or rarer < 0:
                continue
            if (visits := (rarer / stderr) ** 2 if stderr > 0 else 0) > _MANY_VISITS:
                continue
            if can_absorb and series.options.inside is None:
                visit = members / len(series.paths)
            elif visits >= _FEWEST_VISITS:
                visit = rarer / visits
            else:
                visit = longest_visit(series.member(member))
            sampling_error[index] = np.hypot(sampling_error[index], UNSEEN * visit)
        return attrs.evolve(found, sampling_error=sampling_error)

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array:
        """Return the mean of the absolute values. A value that decays to 0 keeps a trace of it."""
        series = cast("Series[object]", measurement)
        space, sizes = series.paths.phi.space, []
        for time, x in series.visits[-_VISITS_FOR_SIZE:]:
            values = [observe(each, space, x, time)[0] for each in self.observables.each]
            sizes.append(np.abs(self._side_by_side(values)).mean(axis=0))
        sums = next(batch.sums for batch in series.batches if batch.sums and batch.sums.weight)
        first = np.abs(sums.values[:, : len(sizes[0])]).mean(axis=0) / sums.weight
        return np.asarray(np.maximum(np.mean(sizes, axis=0), _TRACE * first))

    def _is_function(self, index: int) -> bool:
        return callable(self.observables.each[min(index, len(self.observables.each) - 1)])

    def conclude(
        self, found: Average, series: Series[object]
    ) -> Estimate | list[Estimate] | dict[str, Estimate]:
        record, names = found.announced(), self.observables.names(series.run)
        means = [found.estimate(f"mean of {name}", record, i) for i, name in enumerate(names)]
        return self.observables.arranged(means)

    def conclude_all(self, found: Average, series: Series[object]) -> Columns:
        numbers = by_member(np.arange(len(found.value)), series.paths.members)
        return Columns([found.numbers(places) for places in numbers.T])


def _steps(phi: Cocycle, span: Span) -> int:
    """Return the steps in a `span`, or 0 if the cocycle has none."""
    return round((span.end - span.start) / (phi.dt or phi.step or np.inf))


@overload
def stationary_mean(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Mapping[str, Observable],
    **options: Unpack[Keywords],
) -> dict[str, Estimate]: ...


@overload
def stationary_mean(  # type: ignore[overload-overlap]
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: str | Callable[..., ArrayLike],
    **options: Unpack[Keywords],
) -> Estimate: ...


@overload
def stationary_mean(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Sequence[Observable],
    **options: Unpack[Keywords],
) -> list[Estimate]: ...


@with_options_for_cohorts
def stationary_mean(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: OneOrSeveral,
    **options: Unpack[Keywords],
) -> Estimate | list[Estimate] | dict[str, Estimate]:
    r"""Estimate the long-run mean of a coordinate, or of a function of the state.

    For an observable f, this is the average over time and over independent noise paths,

    .. math:: \lim_{T \to \infty} \frac{1}{T} \int_0^T E f(\varphi(t, \omega, x))\,dt,

    which is the mean of f under the stationary measure that the start leads to.

    Parameters
    ----------
    observable : str or callable, or a list or a dict of those
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. It is written like a drift, and may take the time `t`. The name of
        a block stands for the mean of its coordinates. Several are measured in one run, and a
        tolerance holds for each.

    Returns
    -------
    Estimate
        ``value`` is the mean. ``error`` is the whole error, whose parts are ``stderr`` from
        sampling, ``time_error`` from the finite time and ``step_error`` from the scheme.
    list or dict of Estimate
        For a list or a dict of observables. A function with several values gives a list too.

    Raises
    ------
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted: the paths have not mixed, the transient was too short, a
        well was not visited, or the tails are heavy. Also if `tolerance` is out of reach.

    See Also
    --------
    rds.stationary_density : The whole distribution of an observable.
    rds.autocorrelation : How long an observable remembers its past.
    rds.escape_rate : The rate at which paths leave a region.

    Notes
    -----
    With `inside`, the mean is under the quasi-stationary measure: that of the paths which have not
    left so far.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the stationary variance 1/2.

    >>> import rds
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> variance = rds.stationary_mean(model.discretize(0.05), 0, lambda x: x[0] ** 2, time=200)
    >>> print(f"{variance.value:.1f}")
    0.5

    Several means come from one run.

    >>> moments = {"first": "x", "second": lambda x: x[0] ** 2}
    >>> found = rds.stationary_mean(model.discretize(0.05), 0, moments, time=200)
    >>> print(f"{abs(found['first'].value):.1f} {found['second'].value:.1f}")
    0.0 0.5

    Pass the model and a tolerance to have the method chosen for you.

    >>> variance = rds.stationary_mean(model, 0, lambda x: x[0] ** 2, tolerance=0.005)
    >>> abs(variance.value - 0.5) < 2 * variance.error < 0.01
    True
    """
    call = Call("stationary_mean", phi, x0, Options(**options))
    observables = Observables.of(observable, phi.space)
    solver = functools.partial(statistics.means, call, observables)
    return call.estimate(_Means(observables), solver, observable=observable)
