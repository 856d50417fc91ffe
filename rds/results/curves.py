"""Quantities that depend on a step, a time or a parameter, each with its error."""

import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.plot.labels import drawable, symbol
from rds.plot.styles import labelled, with_defaults
from rds.plot.values import band, zero_line
from rds.results.base import (
    SAME_AS_STDERR,
    Result,
    footnotes,
    known_error,
    measurements,
    with_error,
)
from rds.results.estimates import Estimate, entry_of
from rds.results.pairing import Pairing
from rds.results.tables import Column, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More points than this get no markers.
_MAX_MARKERS = 25
#: A cubic spline needs so many points.
_FEWEST_ORDERS = 4
#: On a logarithmic axis a band ends so many times beyond the extremes of its curve.
_BAND_BEYOND_CURVE = 3


@attrs.frozen(eq=False, repr=False)
class Curve(Result):
    """A quantity at m values of a time, a step or a parameter, each with its error.

    `Passage.survival` returns one, and so does `MomentExponents.rate_function`. It is also the
    base class of the other results that are curves. It prints as a table. ``plot()`` draws it
    within a band of two whole errors, and passes its options on to Matplotlib as the line's style.

    ``curve[i]`` is one value as an `Estimate`, for sums, differences and `rds.sensitivity`.

    Attributes
    ----------
    x : ndarray
        Where the quantity was measured, of shape (m,).
    value, stderr : ndarray
        The quantity at each, and its standard error from sampling, of shape (m,).
    error : ndarray
        The whole error of each value, of shape (m,), as in an `Estimate`.
    time_error, step_error : ndarray or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.moment_exponent, rds.first_passage : What leads to a curve.
    rds.Estimate : One number with its error.

    Examples
    --------
    The share of paths that have not yet left the interval (−1, 1):

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> exits = rds.first_passage(phi, [0], until=lambda x: abs(x[0]) > 1, paths=500)
    >>> curve = exits.survival([0, 1, 2])
    >>> curve.x_name, curve.name
    ('time', 'survival')
    >>> curve.value.round(1).tolist()
    [1.0, 0.5, 0.3]
    >>> curve[1].name
    'survival at time 1'
    """

    x: Annotated[Array, "x"]
    value: Annotated[Array, "x"]
    stderr: Annotated[Array, "x"]
    x_name: str
    name: str
    error: Annotated[Array, "x"] = attrs.field(default=SAME_AS_STDERR, kw_only=True)
    time_error: Annotated[Array | None, "x"] = attrs.field(default=None, kw_only=True)
    step_error: Annotated[Array | None, "x"] = attrs.field(default=None, kw_only=True)
    _pairing: Pairing | None = attrs.field(default=None, init=False)

    def __getitem__(self, index: int) -> Estimate:
        if not -len(self.x) <= (index := operator.index(index)) < len(self.x):
            raise IndexError(f"There is no point {index} among {len(self.x)}, counted from 0.")
        name = f"{self.long_name()} at {self.x_name} {self.x[index]:.10g}"
        return entry_of(self, index, name, self._pairing, self._record_of_a_point())

    def _record_of_a_point(self) -> Mapping[str, object]:
        return self.provenance

    def paired_by(self, pairing: Pairing) -> Self:
        """Hand a new curve the `pairing` of its values.

        :meta private:
        """
        object.__setattr__(self, "_pairing", pairing)
        return self

    def _table(self, *more: Column) -> str:
        values = self.name, measurements(self)
        return table((self.x_name, self.x), values, *more) + footnotes(self)

    def _text(self) -> str:
        return self._table()

    def _dimension_names(self) -> dict[str, str]:
        return {"x": self.x_name}

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw a curve within a band of two whole errors."""
        shown = np.isfinite(self.value)
        if len(self.x) <= _MAX_MARKERS:
            style = with_defaults(style, marker="o", markersize=3)
        band(ax, self.x[shown], self.value[shown], known_error(self)[shown], **style)
        ax.set(xlabel=symbol(self.x_name), ylabel=symbol(self.name))


@attrs.frozen(eq=False, repr=False)
class MomentExponents(Curve):
    """The moment exponent Λ(p) at m orders p.

    `rds.moment_exponent` returns it for a list of orders. It is a `Curve` whose `x` holds them.

    Attributes
    ----------
    x : ndarray
        The orders, of shape (m,).
    value, stderr, error : ndarray
        Λ at each, its standard error and its whole error, of shape (m,).
    time_error, step_error : ndarray or None
        The parts of `error` from the finite time and the step, as in an `Estimate`.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the method and the settings.

    See Also
    --------
    rds.moment_exponent : Returns this.
    rds.finite_time_exponents : Samples the rates that `rate_function` describes.

    Examples
    --------
    Geometric Brownian motion has Λ(p) = pa + p²σ²/2, and so the rate function (λ − a)²/2σ²:

    >>> import rds
    >>> model = rds.models.GeometricBrownianMotion(a=-1, sigma=1)
    >>> rate = rds.moment_exponent(model, 0, [-2, -1, 0, 2], method="grid").rate_function()
    >>> rate.x.round(6).tolist(), rate.value.round(6).tolist()
    ([-3.0, -2.0, -1.0, 1.0], [2.0, 0.5, 0.0, 2.0])
    """

    def rate_function(self) -> Curve:
        r"""Return how fast the chance of each finite-time exponent λ falls with the time t.

        That chance is about exp(−t I(λ)), where I is the Legendre transform of Λ:

        .. math:: I(\lambda) = \sup_p\, (p \lambda - \Lambda(p)).

        Returns
        -------
        Curve
            ``x`` holds the slope λ of Λ at each order, and ``value`` is I there. ``error`` has that
            of Λ, and what the spacing of the orders leaves.

        Raises
        ------
        ValueError
            If there are fewer than four different orders, or Λ is not seen to be convex.
        """
        from scipy import interpolate

        p, first = np.unique(self.x, return_index=True)
        if len(p) < _FEWEST_ORDERS:
            raise ValueError(
                f"A rate function needs {_FEWEST_ORDERS} orders or more, not {len(p)}."
            )
        value, error = self.value[first], known_error(self)[first]
        # Each row gives the slope at one order from the values at all.
        fine, coarse = (interpolate.make_interp_spline(p, np.eye(len(p)), k)(p, 1) for k in (3, 2))
        slopes, doubts = fine @ value, abs((fine - coarse) @ value) + abs(fine) @ error
        if not (np.diff(slopes) > 0).all():
            raise ValueError(
                "The slopes of Λ do not rise with p. Either every path has the same exponent, or "
                "the errors are too large for these orders. Spread them wider, or give a tolerance."
            )
        # A wrong slope moves a point along the curve, and off it only at second order.
        error = error + doubts**2 / (2 * np.gradient(slopes, p))
        values = np.maximum(p * slopes - value, 0)
        return Curve(slopes, values, error, "exponent", "rate function", provenance=self.provenance)


@attrs.frozen(eq=False, repr=False)
class Convergence(Curve):
    """The error of a scheme at m steps, with the power of the step that fits it.

    `rds.strong_error` returns it. If the error is C·stepᵖ, then p is the scheme's *order*.
    ``plot()`` draws the errors on logarithmic axes with the fitted power, and takes Matplotlib's
    options of style.

    Attributes
    ----------
    x : ndarray
        The steps, of shape (m,).
    value, stderr : ndarray
        The root-mean-square error at each step, and its standard error, of shape (m,).
    order, order_stderr : float
        The slope on logarithmic axes, and its standard error. They are NaN unless the error can be
        told from zero at two steps or more.
    error : ndarray
        The same as `stderr`.
    time_error, step_error : None
        These parts of an error do not apply.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.strong_error : Returns this.
    rds.exponent_bias : The same study for a Lyapunov exponent.

    Examples
    --------
    Under additive noise, Heun's scheme has the strong order 1:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> study = rds.strong_error(phi, [0], steps=[0.1, 0.05, 0.02], paths=400)
    >>> round(study.order, 1)
    1.0
    """

    order: Annotated[float, ""]
    order_stderr: Annotated[float, ""]

    def _text(self) -> str:
        return f"{self._table()}\norder = {with_error(self.order, self.order_stderr)}"

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw errors on logarithmic axes, with the fitted power."""
        size = np.abs(self.value)
        style = with_defaults(style, marker="o", linestyle="none", capsize=3)
        bars = ax.errorbar(self.x, size, 2 * self.stderr, **style)
        if np.isfinite(self.order):
            line = self.x**self.order
            label = f"order {with_error(self.order, self.order_stderr)}"
            level = np.median(size / line)
            ax.plot(self.x, level * line, color=bars[0].get_color(), linewidth=0.8, label=label)
            ax.legend(frameon=False)
        name = drawable(f"|{self.name}|" if (self.value < 0).any() else self.name)
        ax.set(xscale="log", yscale="log" if size.any() else "linear", xlabel="step", ylabel=name)


@attrs.frozen(eq=False, repr=False)
class Bias(Convergence):
    """The error of the top Lyapunov exponent at m steps, against its exact value.

    `rds.exponent_bias` returns it. ``plot()`` draws the errors on logarithmic axes with the fitted
    power, and takes Matplotlib's options of style.

    Attributes
    ----------
    x : ndarray
        The steps, of shape (m,).
    value, stderr : ndarray
        The scheme's exponent minus `exact`, and the standard error of that, of shape (m,).
    exact : float
        The exponent of the continuous system.
    sign_preserved : ndarray of bool
        For each step, whether the exponent has the sign of `exact` by two standard errors.
    order, order_stderr : float
        The power of the step with which the bias falls, and its standard error. They are NaN unless
        the bias can be told from zero at two steps or more.
    error : ndarray
        The same as `stderr`.
    time_error, step_error : None
        These parts of an error do not apply.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.exponent_bias : Returns this.
    rds.strong_error : The same study for single paths.

    Examples
    --------
    Euler's scheme turns the exponent −1 into ln(1 − dt)/dt, which is off by about −dt/2:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.1, "euler")
    >>> bias = rds.exponent_bias(phi, [0], steps=[0.02, 0.01], exact=-1, time=20)
    >>> bias.value.round(3).tolist(), round(bias.order, 1)
    ([-0.01, -0.005], 1.0)
    >>> bias.sign_preserved.tolist()
    [True, True]
    """

    exact: Annotated[float, ""]

    @property
    def sign_preserved(self) -> NDArray[np.bool_]:
        """For each step, whether the exponent has the sign of `exact` by two standard errors."""
        exponents = self.exact + self.value
        return np.asarray(np.sign(self.exact) * exponents > 2 * self.stderr)

    def _text(self) -> str:
        kept = ("sign preserved", ["yes" if each else "no" for each in self.sign_preserved])
        return f"{self._table(kept)}\norder = {with_error(self.order, self.order_stderr)}"


@attrs.frozen(eq=False, repr=False)
class Moments(Curve):
    """The mean over noise paths of the state's squared norm, at m times.

    `rds.second_moments` returns it. The mean stays bounded if the scheme is stable at its step.
    ``plot()`` draws it, marks when the first path had diverged, and takes Matplotlib's options of
    style.

    Attributes
    ----------
    x : ndarray
        The times, of shape (m,).
    value, stderr : ndarray
        The mean at each time, and its standard error, of shape (m,). The mean is infinite once a
        path has diverged.
    diverged : ndarray
        The fraction of the paths that had become infinite or NaN by each time, of shape (m,).
    error : ndarray
        The same as `stderr`.
    time_error, step_error : None
        These parts of an error do not apply.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.second_moments : Returns this.
    rds.moment_exponent : The growth rates of the moments of a perturbation.

    Examples
    --------
    For dX = −X dt + dW from 0, the second moment rises to ½:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> moments = rds.second_moments(phi, [0], times=[0, 5], paths=4000)
    >>> moments.value.round(1).tolist(), moments.diverged.tolist()
    ([0.0, 0.5], [0.0, 0.0])
    """

    diverged: Annotated[Array, "x"]

    def _text(self) -> str:
        return self._table(("diverged", self.diverged))

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw a moment, and mark when the first path had diverged."""
        super()._draw(ax, **style)
        if self.diverged.any():
            label = f"paths diverge: {self.diverged[-1]:.1%} by the end"
            ax.axvline(self.x[self.diverged > 0][0], color="C3", linestyle=":", label=label)
            ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class Distances(Curve):
    """Distances from m clouds of points to a reference cloud, beside what sampling alone gives.

    `rds.pullback_convergence`, `rds.step_convergence` and `rds.invariance_defect` return it. Two
    finite samples of the very same set are some distance apart, which is called the *floor*. A
    distance that has come down to its floor is as small as so many points can show. ``plot()``
    draws both kinds of distance, each with its floor dashed.

    Attributes
    ----------
    x : ndarray
        The times or the steps at which the clouds were made, of shape (m,).
    value, stderr : ndarray
        The mean distance from a cloud's points to the nearest point of the reference, and its
        standard error, of shape (m,).
    semidistance : ndarray
        The largest such distance, of shape (m,). A few outliers set it, so it may not fall when the
        mean does.
    floor, semidistance_floor : ndarray
        The mean and the largest distance between two independent samples of the reference, of shape
        (m,).
    error : ndarray
        The same as `stderr`.
    time_error, step_error : None
        These parts of an error do not apply.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.pullback_convergence, rds.step_convergence, rds.invariance_defect : Return this.
    rds.semidistance : The largest distance, for any two sets.

    Examples
    --------
    Under dX = −X dt + dW a cloud shrinks like exp(−t). So it is still far from the attractor after
    the time 1, and has arrived after 20:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> attractor = rds.PullbackAttractor(phi, rds.Box(-1, 1), points=200, time=20)
    >>> found = rds.pullback_convergence(attractor, phi.base.sample(1), times=[1, 20])
    >>> bool(found.value[0] > 0.1), bool(found.value[1] < 1e-7)
    (True, True)
    """

    semidistance: Annotated[Array, "x"]
    floor: Annotated[Array, "x"]
    semidistance_floor: Annotated[Array, "x"]

    def _text(self) -> str:
        return self._table(
            ("its floor", self.floor),
            ("semi-distance", self.semidistance),
            ("its floor", self.semidistance_floor),
        )

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw both distances, each with its sampling floor dashed."""
        style = with_defaults(style, color="C0", label="mean distance")
        ax.plot(self.x, self.semidistance, "s-", color="C1", markersize=4, label="semi-distance")
        ax.plot(self.x, self.semidistance_floor, "--", color="C1", label="its floor")
        super()._draw(ax, **style)
        ax.plot(self.x, self.floor, "--", color=style["color"], label="its floor")
        ax.set(yscale="log" if self.value.any() else "linear", ylabel="distance")
        ax.set_xscale("log" if self.x_name == "step" else "linear")
        ax.legend(frameon=False, ncols=2)


@attrs.frozen(eq=False, repr=False)
class Absorption(Result):
    """How far from zero ever larger boxes of states still reach, after ever longer pullbacks.

    `rds.absorption` returns it. If the system has an absorbing set, every box ends within the same
    ball, the larger ones later. ``plot()`` draws the reach of each box against the time.

    Attributes
    ----------
    radii : ndarray
        The half-widths of the boxes, of shape (r,).
    times : ndarray
        How long ago they were released, of shape (m,).
    reach : ndarray
        The largest norm among each box's points after each time, of shape (r, m). It is infinite if
        a point diverged.
    ball : float
        The radius that counts as absorbing: twice the reach of the first box after the longest
        time.
    absorbed_by : ndarray
        For each box, the first of `times` from which on it stays within `ball`, or infinity.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.absorption : Returns this.
    rds.PullbackAttractor : The attractor inside the ball.

    Examples
    --------
    Under dX = −X dt + dW, a box of radius 10⁶ needs a time of about ln 10⁶ ≈ 14 to arrive:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> found = rds.absorption(phi, phi.base.sample(1), [1, 1e6], times=[10, 20, 30], points=50)
    >>> found.absorbed_by.tolist()
    [10.0, 20.0]
    """

    radii: Annotated[Array, "radius"]
    times: Annotated[Array, "time"]
    reach: Annotated[Array, "radius", "time"]

    @property
    def ball(self) -> float:
        """The absorbing radius: twice the reach of the first box after the longest time."""
        return 2 * float(self.reach[0, -1])

    @property
    def absorbed_by(self) -> Array:
        """For each box, the time from which on it stays within `ball`, or infinity."""
        inside = np.isfinite(self.reach) & (self.reach <= self.ball)
        stays = np.logical_and.accumulate(inside[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(np.where(stays, self.times, np.inf).min(axis=1))

    def _text(self) -> str:
        within = f"within {self.ball:.3g} from time"
        return table(("box", self.radii), (within, self.absorbed_by), ("reach", self.reach[:, -1]))

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw the reach of each box against the time of the pullback."""
        style = with_defaults(style, marker="o", markersize=3)
        for radius, reach in zip(self.radii, self.reach, strict=True):
            ax.semilogy(self.times, reach, **labelled(style, f"±{radius:g}", len(self.radii)))
        ax.axhline(self.ball, color="0.5", linestyle="--", linewidth=0.8, label="absorbing ball")
        ax.set(xlabel="time of the pullback", ylabel="largest norm")
        ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class Synchronization(Curve):
    """How close together a set of points is at m times, when all feel the same noise.

    `rds.synchronization` returns it. ``plot()`` draws the diameter and the mean distance on a
    logarithmic scale.

    Attributes
    ----------
    x : ndarray
        The times, of shape (m,).
    value, stderr : ndarray
        The mean distance between two of the points, and its standard error, of shape (m,).
    diameter : ndarray
        The largest such distance, of shape (m,).
    together : ndarray
        The share of the pairs that are within the tolerance, of shape (m,). It tends to 1/k if the
        points collapse onto k equal clusters.
    error : ndarray
        The same as `stderr`.
    time_error, step_error : None
        These parts of an error do not apply.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.synchronization : Returns this.
    rds.lyapunov_spectrum : Whether nearby points come together.

    Examples
    --------
    Under dX = −X dt + dW, every distance shrinks like exp(−t):

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> found = rds.synchronization(phi, phi.base.sample(1), [[0], [0.5], [1]], times=[0, 1, 20])
    >>> found.diameter.round(3).tolist(), found.together.tolist()
    ([1.0, 0.368, 0.0], [0.0, 0.0, 1.0])
    """

    diameter: Annotated[Array, "x"]
    together: Annotated[Array, "x"]

    def _text(self) -> str:
        return self._table(("diameter", self.diameter), ("pairs together", self.together))

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw the diameter and the mean distance on a logarithmic scale."""
        ax.plot(self.x, self.diameter, label="diameter")
        super()._draw(ax, **{"label": "mean distance"} | style)
        ax.set(yscale="log" if self.diameter.any() else "linear", ylabel="distance")
        ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class Autocorrelation(Curve):
    """The covariance of an observable with itself some time later, at m lags.

    `rds.autocorrelation` returns it. For an observable f with the mean μ it is C(τ) = E[(f(t) −
    μ)(f(t + τ) − μ)]. It is not normalised, so C(0) is the variance. ``plot()`` draws it within a
    band of two whole errors, and takes Matplotlib's options of style.

    Attributes
    ----------
    x : ndarray
        The lags τ, of shape (m,).
    value, stderr : ndarray
        C(τ) at each, and its standard error from sampling, of shape (m,). The errors at lags that
        are close together are strongly correlated.
    error : ndarray
        The whole error of each value, of shape (m,), as in an `Estimate`.
    time_error, step_error : ndarray or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.autocorrelation : Returns this.
    rds.power_spectrum : Its Fourier transform.

    Examples
    --------
    For dX = −X dt + dW it is exp(−τ)/2, which is 0.5 at the lag 0 and 0.18 at the lag 1:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> found = rds.autocorrelation(phi, [0], "x", lags=[0, 1], time=200)
    >>> found.value.round(1).tolist()
    [0.5, 0.2]
    """

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw an autocorrelation within a band of two whole errors."""
        super()._draw(ax, **style)
        zero_line(ax)


@attrs.frozen(eq=False, repr=False)
class PowerSpectrum(Curve):
    """How the variance of an observable is spread over m angular frequencies.

    `rds.power_spectrum` returns it. The spectrum S is two-sided: its integral over all angular
    frequencies, negative ones too, divided by 2π, is the variance. It is even, so only the
    frequencies from 0 up are kept. ``plot()`` draws it on logarithmic axes within a band of two
    whole errors, and takes Matplotlib's options of style.

    Attributes
    ----------
    x : ndarray
        The angular frequencies, in radians per unit of time, evenly spaced from 0, of shape (m,).
    value, stderr : ndarray
        S at each, and its standard error from sampling, of shape (m,).
    error : ndarray
        The whole error of each value, of shape (m,), as in an `Estimate`.
    time_error, step_error : ndarray or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    window_error : ndarray
        The part of `error` that is due to leakage between frequencies and to aliasing, of shape
        (m,).
    variance : float
        The variance of the observable, with what lies beyond the highest frequency.
    x_name, name : str
        What `x` and `value` are, for the headings of tables and the labels of axes.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.power_spectrum : Returns this.
    rds.autocorrelation : Its Fourier transform.

    Examples
    --------
    For dX = −X dt + dW the spectrum at the frequency ν is 1/(1 + ν²), and the variance is ½:

    >>> import numpy as np, rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> found = rds.power_spectrum(phi, [0], "x", resolution=0.2, highest=5, time=400)
    >>> print(np.interp(1, found.x, found.value).round(1), round(found.variance, 1))
    0.5 0.5
    """

    window_error: Annotated[Array, "x"]
    variance: Annotated[float, ""]

    def _text(self) -> str:
        values = map(with_error, self.value.tolist(), self.error.tolist())
        shown = float(np.trapezoid(self.value, self.x)) / np.pi
        is_unmeasured = self.time_error is not None and np.isnan(self.time_error).all()
        note = " The errors are from sampling only, and leakage." if is_unmeasured else ""
        return (
            f"{table(('angular frequency', self.x), (self.name, values))}\n"
            f"Two-sided: these frequencies and their negatives hold {shown:.3g} of the variance, "
            f"{self.variance:.3g}.{note}{footnotes(self)}"
        )

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw a spectrum on logarithmic axes, within a band of two whole errors."""
        from matplotlib.ticker import LogLocator

        shown = (self.x > 0) & ((self.value > 0) | (not self.value[1:].any()))
        x, value, error = self.x[shown], self.value[shown], self.error[shown]
        (line,) = ax.plot(x, value, **style)
        if value.any():
            ax.set(xscale="log", yscale="log")
            ax.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
            # A band that reaches zero would stretch a logarithmic axis without end.
            lowest = np.maximum(value - 2 * error, value.min() / _BAND_BEYOND_CURVE)
            # So would one around a line, which has no height.
            highest = np.minimum(value + 2 * error, value.max() * _BAND_BEYOND_CURVE)
            ax.fill_between(x, lowest, highest, color=line.get_color(), alpha=0.25, lw=0)
        convention = r"two-sided: $\int_{-\infty}^{\infty} S\,d\omega/2\pi$ = variance"
        ax.set(xlabel=r"angular frequency $\omega$", ylabel=f"{drawable(self.name)}\n{convention}")
