"""Lyapunov exponents, by repeated QR factorisation of the tangent cocycle."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Unpack, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array, Indices
from rds.analysis.averages import ErgodicAverage
from rds.analysis.conditioned import AlongLines
from rds.analysis.exponents.planes import Chosen
from rds.analysis.exponents.tangents import Directions
from rds.analysis.generator import exponents
from rds.diagnostics.derivative.flaws import check_annihilation
from rds.diagnostics.gaps import gathering_bias, repulsion, repulsion_from_the_next, widths
from rds.diagnostics.sign import sign_doubts, unsure_signs
from rds.estimation.driver import Call
from rds.estimation.estimator import Average, Estimator, Measurement
from rds.estimation.options import Keywords, Options, with_options_for_cohorts
from rds.estimation.paths import Paths
from rds.estimation.sampling import any_by_member, by_member, mean_and_error
from rds.estimation.series import REMOVED_BIAS, Columns, Moved, Series
from rds.results.estimates import Spectrum, exponent_names
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.work.moves.blocks import Output, Piece, Span

#: An exponent has a size of its own if it is so many errors from 0.
_NONZERO = 4


def _output(growth: Array, narrowing: Array) -> Output:
    return Output({"value": growth, "narrowing": narrowing})


@attrs.frozen(eq=False)
class _TangentGrowth(ErgodicAverage[Spectrum]):
    """The logarithmic growth of `count` tangent vectors."""

    directions: Directions
    count: int

    name = "exponent"
    bounded_part = 3.0

    def conditioned(self, inside: object) -> Estimator[Spectrum]:
        return AlongLines(_ConditionedGrowth(self.directions, self.count), inside)

    def start(self, paths: Paths) -> Run:
        return self.directions.start(
            paths.phi, paths.omega, paths.starts, self.count, paths.seed, paths.members
        )

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        before = widths(run.state.frames)
        return _output(run.stretch(piece.end), before - widths(run.state.frames))

    def in_one_move(self, run: Run, spans: Sequence[Span]) -> Iterator[Moved] | None:
        if (found := run.in_one_short_move(np.array([span.end for span in spans]))) is None:
            return None
        states, growths = zip(*found, strict=True)
        each = widths(np.concatenate([state.frames for state in (run.state, *states)]))
        each = each.reshape(-1, *growths[0].shape)
        return map(Moved, map(_output, growths, each[:-1] - each[1:]), states)

    def scales(self, found: Average) -> Array:
        # An exponent that may be 0, as that along a flow is, takes the size of the nearest other.
        sizes = np.abs(found.value)
        nonzero = sizes[: self.count][(sizes > _NONZERO * found.error)[: self.count]]
        return np.maximum(sizes, nonzero.min()) if np.isfinite(nonzero).any() else sizes

    @property
    def has_tangents(self) -> bool:
        return True

    def natural_scales(self, found: Average, measurement: Measurement[object]) -> Array | float:
        return 1 / measurement.scales.slow

    def time_bias(self, series: Series[object]) -> Array:
        totals, paths, size = series.totals(), series.paths, self.directions.plane.measured
        bias = repulsion(by_member(totals.sums[-1] / totals.weights[-1], paths.members), series.end)
        if self.count < size:
            run, unit = attrs.evolve(self, count=self.count + 1).start(paths), paths.phi.dt
            from_below = repulsion_from_the_next(
                run, series.end, unit or series.step, paths.members
            )
            bias[:, -1] = np.where(abs(from_below) > abs(bias[:, -1]), from_below, bias[:, -1])
        # Exponents in the upper half of the spectrum seem too large, and the others too small.
        signs = np.where(2 * np.arange(self.count) < size, 1, -1)
        gathering = gathering_bias(series.notes("narrowing"), series.size)
        gathering = signs * by_member(gathering, paths.members)
        return np.where(np.abs(gathering) > np.abs(bias), gathering, bias).ravel()

    def amended(self, found: Average, series: Series[object]) -> Average:
        if np.isneginf(found.value).any():
            check_annihilation(cast("Cocycle", series.run.cocycle))
        return found

    def conclude(self, found: Average, series: Series[object]) -> Spectrum:
        order = self._order(found, members=1)
        fields: dict[str, Any] = {
            name: rows[0] for name, rows in self._fields(found, series, order).items()
        }
        spectrum = Spectrum(times=series.totals().times, **fields)
        doubts = sign_doubts(spectrum, found.clear_bias[order[0]], exponent_names(self.count))
        record = found.announced(*doubts) | self.directions.plane.record()
        return attrs.evolve(spectrum, provenance=record)

    def conclude_all(self, found: Average, series: Series[object]) -> Columns:
        order = self._order(found, series.paths.members)
        is_unsure = unsure_signs(found.value, found.stderr, found.error, found.clear_bias)
        return Columns(
            [self._fields(found, series, order)],
            any_by_member(is_unsure[order].ravel(), len(order)),
        )

    def _order(self, found: Average, members: int) -> Indices:
        """Return the places of the exponents, with a row for each member and its largest first."""
        places = by_member(np.arange(len(found.value)), members)[:, : self.count]
        return places[:, :1] + np.argsort(-found.value[places], kind="stable")

    def _fields(self, found: Average, series: Series[object], order: Indices) -> dict[str, Array]:
        """Return the numbers of the spectra, with a first axis for the members."""
        rates = series.totals().rates()
        running, running_stderr = mean_and_error(rates.swapaxes(0, 1))
        more = {"samples": rates[-1], "running": running, "running_stderr": running_stderr}
        if series.options.extrapolate:
            more["bias"] = series.notes(REMOVED_BIAS).mean(axis=1).sum(axis=0) / series.size
        ordered = {name: np.moveaxis(each.take(order, -1), -2, 0) for name, each in more.items()}
        return found.numbers(order) | ordered


class _ConditionedGrowth(_TangentGrowth):
    """The same with one vector more, which shows whether the last is told apart from the next."""

    def wanted(self, count: int) -> Indices:
        return np.arange(self.count)

    def start(self, paths: Paths) -> Run:
        vectors = min(self.count + 1, self.directions.plane.measured)
        return self.directions.start(paths.phi, paths.omega, paths.starts, vectors, paths.seed)

    def advance(self, run: Run, piece: Piece, first: int) -> Output:
        return Output({"value": run.stretch(piece.end)})

    def time_bias(self, series: Series[object]) -> Array:
        return np.append(repulsion(series.totals().rates()[-1, :, :-1], series.end), 0.0)


@with_options_for_cohorts
def lyapunov_spectrum(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    *,
    count: int | None = None,
    along: Chosen | None = None,
    across: Chosen | None = None,
    **options: Unpack[Keywords],
) -> Spectrum:
    r"""Estimate the Lyapunov exponents, largest first, with their whole errors.

    The exponents are the long-run rates at which nearby states separate, or approach each other,
    under the same noise. With sᵢ for the i-th largest singular value,

    .. math:: \lambda_i = \lim_{t \to \infty} \frac{1}{t} \ln s_i(D\varphi(t, \omega, x)).

    A negative top exponent means that nearby orbits converge, and a positive one on a bounded
    attractor means chaos. The exponents belong to the stationary measure that the start leads to,
    so a start on an invariant set, such as a fixed point, gives the exponents of that set.

    Parameters
    ----------
    count : int, optional
        How many exponents to compute, from the top. By default all, but if there are over 2,048 a
        count must be given.
    along : str or sequence, optional
        Measure only the exponents within an invariant plane through `x0`. Name the coordinates that
        vary on the plane, where the name of a block stands for all its coordinates. Or give a list
        of independent vectors that span the plane.
    across : str or sequence, optional
        Measure only the exponents transverse to an invariant plane through `x0`, which say whether
        the plane attracts. Name the coordinates or blocks that stay fixed on the plane. Or give a
        list of independent vectors that are normal to it: ``across=[[1, -1]]`` is across the
        diagonal x = y.

    Returns
    -------
    Spectrum
        ``value`` holds the exponents, shape (count,), in inverse units of time. ``error`` is the
        whole error, whose parts are ``stderr`` from sampling, ``time_error`` from the finite time
        and ``step_error`` from the scheme. ``samples`` holds each path's own estimates, shape
        (paths, count), and ``plot()`` shows how the estimates settle in time. With `extrapolate`,
        ``bias`` is the correction that was made.

    Raises
    ------
    ValueError
        If the plane of `along` or `across` is not invariant, or `store` belongs to another call.
        Also if the derivative is wrong or missing on the orbit, as under dry friction, or if an
        exponent is too far below the others for one step to resolve it.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the error cannot be trusted: the paths have not mixed, a well was not visited, or the
        tails are heavy. Also if the step or the finite time leaves a sign in doubt, and if
        `tolerance` is out of reach.

    See Also
    --------
    rds.finite_time_exponents : The distribution of the top rate over a finite time.
    rds.moment_exponent : The growth rate of the moments of a perturbation.
    rds.kaplan_yorke_dimension : The dimension that the exponents imply.
    rds.threshold : The parameter at which the top exponent changes sign.

    Notes
    -----
    Each path carries `count` tangent vectors, which are moved by the derivative of the step and
    made orthonormal again at intervals, by QR factorisation. The exponents are the mean growth
    rates of the logarithms of the diagonal of R.

    For an exponent that cannot be told from 0, `rtol` is a share of the nearest one that can.

    With `inside`, the exponents are those of Engel, Lamb and Rasmussen: averages under the
    quasi-ergodic measure, which says where a long-lived path has spent its time. They are taken
    along the ancestral lines of the populations that `escape_rate` describes, and ``samples`` has a
    row for each population.

    References
    ----------
    Arnold, *Random Dynamical Systems*.

    Engel, Lamb and Rasmussen, for conditioned exponents.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the exponent −1. Euler's scheme at a step of
    0.1 gives ln(0.9)/0.1 = −1.054 instead, and the error says that the step is to blame.

    >>> import rds
    >>> model = rds.models.OrnsteinUhlenbeck()
    >>> print(rds.lyapunov_spectrum(model.discretize(0.1, "euler"), 0, time=100))
    λ₁ = -1.05 ± 0.05 (mostly step)

    Pass the model and a tolerance to have the method chosen for you.

    >>> rds.lyapunov_spectrum(model, 0, tolerance=1e-4).value.round(3)
    array([-1.])
    """
    call = Call("lyapunov_spectrum", phi, x0, Options(**options))
    directions = Directions.of(phi.space, along, across)
    estimator = _TangentGrowth(directions, directions.vectors(count))
    solver = functools.partial(exponents.spectrum, call, directions.plane, estimator.count)
    return call.estimate(estimator, solver, count=count, along=along, across=across)
