"""Power spectra and autocorrelations under the stationary measure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack, cast, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.checks import Array, Indices
from rds.analysis.observables import Observable, Observables, OneOrSeveral
from rds.analysis.statistics.products import LaggedProducts, Periodogram
from rds.analysis.statistics.window_choice import (
    LEAST_OVERSAMPLING,
    TimeAllowed,
    Windows,
    choose_lags,
    choose_periodogram,
)
from rds.analysis.statistics.windows import Windowed, squared_mean
from rds.diagnostics.leakage import cusp_bias, leakage, unresolved_peaks
from rds.estimation.doubts import Doubt
from rds.estimation.driver import Call
from rds.estimation.estimator import Average
from rds.estimation.options import Keywords, Options, with_options
from rds.estimation.paths import Paths
from rds.estimation.series import Series
from rds.results.curves import Autocorrelation, PowerSpectrum
from rds.theory.cocycle import Cocycle
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.time import decimal_below, step_that_divides

#: What folds back from beyond the looks, as a share of the level at their highest frequency. It
#: is a third for a spectrum that falls like ω⁻², and nearly all for a flat one.
_ALIASED_SHARE = 0.6


@attrs.frozen(eq=False)
class _PowerSpectra(Windowed[PowerSpectrum]):
    """Welch's periodograms."""

    resolution: float | None
    highest: float | None

    name = "mean level of the spectrum about the run's mean"
    method_remedy = "Leakage between frequencies limits the error. Give a finer `resolution`."

    @property
    def periodogram(self) -> Periodogram:
        return cast("Periodogram", self.windows.products)

    def fitting_step(self, step: float) -> float:
        if self.highest is None:
            return step
        return min(step, decimal_below(np.pi / LEAST_OVERSAMPLING / self.highest))

    def choose(self, paths: Paths, allowance: TimeAllowed) -> Windows:
        observables = self.observables.each
        return choose_periodogram(observables, paths, allowance, self.resolution, self.highest)

    def _power(self, found: Average, own: Indices) -> tuple[Array, Array]:
        """Return the spectrum without the signal's mean, and its standard error."""
        frequencies = own[: self.periodogram.count]
        of_mean = squared_mean(found, own) * self.periodogram.of_a_constant()
        return np.maximum(found.value[frequencies] - of_mean, 0), found.stderr[frequencies]

    def amended(self, found: Average, series: Series[object]) -> Average:
        base, errors = series.paths.phi.base, np.zeros_like(found.value)
        hursts = [each.hurst for each in base.noise_components()] if base.has_components() else []
        for own in self.columns():
            power, stderr = self._power(found, own)
            # Where each step is looked at, aliasing is a part of the step's error.
            level = 0.0 if self.periodogram.interval is None else found.value[own[len(power)]]
            leaked = np.maximum(leakage(power, stderr), cusp_bias(power, stderr, hursts))
            errors[own[: len(power)]] = leaked + _ALIASED_SHARE * level
        return attrs.evolve(found, method_error=errors)

    def doubts(self, found: Average, series: Series[object]) -> list[Doubt]:
        resolution, shown = self.periodogram.resolution, self.windows.shown
        spectra = (self._power(found, own) for own in self.columns())
        return [doubt for each in spectra for doubt in unresolved_peaks(*each, resolution, shown)]

    def curve(self, found: Average, own: Indices, name: str) -> PowerSpectrum:
        shown, (power, stderr) = self.windows.shown, self._power(found, own)
        return PowerSpectrum(
            self.periodogram.resolution * np.arange(shown, dtype=np.float64),
            power[:shown],
            stderr[:shown],
            "frequency",
            f"power spectrum of {name}",
            found.method_error[own[:shown]],
            max(found.value[own[-3]] - squared_mean(found, own), 0),
            **found.error_fields(own[:shown]),
            provenance=found.record,
        )


@attrs.frozen(eq=False)
class _Autocorrelations(Windowed[Autocorrelation]):
    """The mean products of values some `lags` apart."""

    lags: ArrayLike | None

    # The signal's centre is fixed, so on paths that stay elsewhere this is no variance.
    name = "mean square about the run's mean"

    def fitting_step(self, step: float) -> float:
        return step_that_divides(checks.reals("lags", 0 if self.lags is None else self.lags), step)

    def choose(self, paths: Paths, allowance: TimeAllowed) -> Windows:
        return choose_lags(self.observables.each, paths, allowance, self.lags)

    def curve(self, found: Average, own: Indices, name: str) -> Autocorrelation:
        shown = own[: self.windows.shown]
        return Autocorrelation(
            cast("LaggedProducts", self.windows.products).lags,
            found.value[shown] - squared_mean(found, own),
            found.stderr[shown],
            "lag",
            f"autocorrelation of {name}",
            **found.error_fields(shown),
            provenance=found.record,
        )


@overload
def power_spectrum(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Mapping[str, Observable],
    *,
    resolution: float | None = None,
    highest: float | None = None,
    **options: Unpack[Keywords],
) -> dict[str, PowerSpectrum]: ...


@overload
def power_spectrum(  # type: ignore[overload-overlap]
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: str | Callable[..., ArrayLike],
    *,
    resolution: float | None = None,
    highest: float | None = None,
    **options: Unpack[Keywords],
) -> PowerSpectrum: ...


@overload
def power_spectrum(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Sequence[Observable],
    *,
    resolution: float | None = None,
    highest: float | None = None,
    **options: Unpack[Keywords],
) -> list[PowerSpectrum]: ...


@with_options
def power_spectrum(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: OneOrSeveral,
    *,
    resolution: float | None = None,
    highest: float | None = None,
    **options: Unpack[Keywords],
) -> PowerSpectrum | list[PowerSpectrum] | dict[str, PowerSpectrum]:
    r"""Estimate the power spectrum of a coordinate, or of a function of the state.

    The spectrum says how the variance of the observable is spread over frequencies, under the
    stationary measure. It is the Fourier transform of the `autocorrelation` C,

    .. math:: S(\omega) = \int_{-\infty}^\infty C(\tau) e^{-i \omega \tau}\,d\tau,

    where ω is an angular frequency, not a noise path. So it is two-sided: its integral from −∞ to
    ∞, divided by 2π, is the variance. It is even, and only ω ≥ 0 is returned. For a map the
    integral over τ is a sum, and ω ends at π.

    Parameters
    ----------
    observable : str or callable, or a list or a dict of those
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. The name of a block stands for the mean of its coordinates. An
        angle must not go round its circle. Several are measured in one run, at the same
        frequencies.
    resolution : float, optional
        The largest spacing of the angular frequencies. By default a pilot run finds for how long
        the observable remembers its past, and that sets it.
    highest : float, optional
        The highest angular frequency. By default the pilot run finds one below which nearly all of
        the variance lies, within a quarter of what a scheme's step can show.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. The default
        is 1,000, and grows if the resolution needs that.
    inside : None
        It is refused, since paths that are conditioned to survive are no stationary process.

    Returns
    -------
    PowerSpectrum
        ``x`` holds evenly spaced angular frequencies from 0 up, and ``value`` the spectrum at each.
        ``error`` is the whole error, which includes leakage between frequencies and aliasing. It is
        infinite where the height has no bound, as at the pole that long memory makes at 0.
        ``variance`` is that of the observable. ``plot()`` draws the spectrum.
    list or dict of PowerSpectrum
        For a list or a dict of observables.

    Raises
    ------
    TypeError
        If `phi` is a model and there is neither `tolerance` nor `rtol`.
    ValueError
        If the observable is an angle that goes round its circle.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If a peak is narrower than the resolution, as a line from periodic forcing always is. Also
        if the tails are heavy, the paths have not mixed, or a well was not visited.

    See Also
    --------
    rds.autocorrelation : The same information against the lag.
    rds.rotation_number : The mean frequency of an angle.

    Notes
    -----
    This is Welch's method: the mean periodogram of windows that overlap by half, under Hann's
    taper. One mean is subtracted from all the paths, and the bias from estimating it is removed.

    The one-sided density in cycles for each unit of time, at the frequency ω/2π, is 2S(ω).

    References
    ----------
    Welch, *The use of fast Fourier transform for the estimation of power spectra*, IEEE Trans.
    Audio Electroacoust. 15 (1967), 70–73.

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has the spectrum 1/(1 + ω²).

    >>> import numpy as np
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> found = rds.power_spectrum(phi, 0, "x", paths=16)
    >>> exact = 1 / (1 + found.x**2)
    >>> bool(np.mean(abs(found.value - exact) < 2 * found.error) > 0.9)
    True
    """
    call = Call("power_spectrum", phi, x0, Options(**options))
    resolution = None if resolution is None else checks.positive("resolution", resolution)
    highest = None if highest is None else checks.positive("highest", highest)
    spectra = _PowerSpectra(Observables.of(observable, phi.space), resolution, highest)
    return call.estimate(spectra, observable=observable, resolution=resolution, highest=highest)


@overload
def autocorrelation(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Mapping[str, Observable],
    *,
    lags: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> dict[str, Autocorrelation]: ...


@overload
def autocorrelation(  # type: ignore[overload-overlap]
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: str | Callable[..., ArrayLike],
    *,
    lags: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Autocorrelation: ...


@overload
def autocorrelation(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: Sequence[Observable],
    *,
    lags: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> list[Autocorrelation]: ...


@with_options
def autocorrelation(
    phi: Cocycle | Model,
    x0: ArrayLike | Box,
    observable: OneOrSeveral,
    *,
    lags: ArrayLike | None = None,
    **options: Unpack[Keywords],
) -> Autocorrelation | list[Autocorrelation] | dict[str, Autocorrelation]:
    r"""Estimate the autocorrelation of a coordinate, or of a function of the state.

    It says how much an observable f remembers of its value a lag τ earlier, under the stationary
    measure. With m for the mean of f,

    .. math:: C(\tau) = E[(f(t) - m)(f(t + \tau) - m)].

    It is not normalised: C(0) is the variance.

    Parameters
    ----------
    observable : str or callable, or a list or a dict of those
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. The name of a block stands for the mean of its coordinates. An
        angle must not go round its circle. Several are measured in one run, on the same lags.
    lags : array_like, optional
        The lags τ, in the model's unit of time: in rising order and in whole steps. By default a
        pilot run finds how fast the observable changes, and for how long it remembers its past, and
        the lags cover both.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. The default
        is 1,000, and grows if the lags need that.
    inside : None
        It is refused, since paths that are conditioned to survive are no stationary process.

    Returns
    -------
    Autocorrelation
        ``x`` holds the lags, ``value`` the autocorrelation at each, and ``error`` its whole error.
        The errors at lags that are close together are strongly correlated. ``plot()`` draws the
        curve.
    list or dict of Autocorrelation
        For a list or a dict of observables.

    Raises
    ------
    TypeError
        If `phi` is a model and there is neither `tolerance` nor `rtol`.
    ValueError
        If the observable is an angle that goes round its circle.
    DivergenceError
        If a state becomes infinite or NaN.

    Warns
    -----
    AccuracyWarning
        If the tails are heavy, the paths have not mixed, or a well was not visited.

    See Also
    --------
    rds.power_spectrum : Its Fourier transform.
    rds.stationary_mean : The mean m.

    Notes
    -----
    Every lag is averaged over the same times t, with no taper. One mean is subtracted from all the
    paths. That lowers each product by the variance of that mean, which is added back.

    References
    ----------
    Priestley, *Spectral Analysis and Time Series* (1981).

    Examples
    --------
    The Ornstein–Uhlenbeck process dX = −X dt + dW has C(τ) = exp(−τ)/2, which is 0.5, 0.18 and 0.07
    at these lags.

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> rds.autocorrelation(phi, 0, "x", lags=[0, 1, 2]).value.round(1)
    array([0.5, 0.2, 0.1])
    """
    call = Call("autocorrelation", phi, x0, Options(**options))
    correlations = _Autocorrelations(Observables.of(observable, phi.space), lags)
    return call.estimate(correlations, observable=observable, lags=lags)
