"""Power spectra and autocorrelations under the stationary measure."""

import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rds._support import checks
from rds._support.files import PathLike
from rds.analysis.observables import Observable, one_value
from rds.analysis.statistics.products import Periodogram
from rds.analysis.statistics.window_choice import choose_lags, choose_periodogram
from rds.analysis.statistics.windows import ASIDE, Windows
from rds.diagnostics.cusps import cusp_bias
from rds.diagnostics.leakage import leakage, unresolved_peaks
from rds.estimation.loop import Average, Settings, average
from rds.estimation.paths import Paths
from rds.results.curves import Autocorrelation, PowerSpectrum
from rds.theory.cocycle import Cocycle
from rds.theory.models import methods_of
from rds.theory.sets import Box
from rds.theory.time import DefaultTime
from rds.work.workplace import working

if TYPE_CHECKING:
    from rds.work.dispatch import Executor

#: What folds back from beyond the looks, as a share of the level at their highest frequency. It
#: is a third for a spectrum that falls like ω⁻², and nearly all for a flat one.
_ALIASED_SHARE = 0.6


def power_spectrum(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    resolution: float | None = None,
    highest: float | None = None,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> PowerSpectrum:
    r"""Estimate the power spectrum of a coordinate, or of a function of the state.

    The spectrum says how the variance of the observable is spread over frequencies, under the
    stationary measure. It is the Fourier transform of the `autocorrelation` C,

    .. math:: S(\omega) = \int_{-\infty}^\infty C(\tau) e^{-i \omega \tau}\,d\tau,

    where ω is an angular frequency, not a noise path. So it is two-sided: its integral from −∞ to
    ∞, divided by 2π, is the variance. It is even, and only ω ≥ 0 is returned. For a map the
    integral over τ is a sum, and ω ends at π.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``. A model is refused, since the frequencies
        depend on the step.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    observable : str or callable
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. The name of a block stands for the mean of its coordinates. An
        angle must not go round its circle.
    resolution : float, optional
        The largest spacing of the angular frequencies. By default a pilot run finds for how long
        the observable remembers its past, and that sets it.
    highest : float, optional
        The highest angular frequency. By default the pilot run finds one below which nearly all of
        the variance lies, within a quarter of what a scheme's step can show.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. The default
        grows if the resolution needs that.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    tolerance : float, optional
        If given, the paths run on beyond `time` until no standard error is larger than this.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. If the first call gave a `time`, one with a longer time extends the run. By
        default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.

    Returns
    -------
    PowerSpectrum
        ``x`` holds evenly spaced angular frequencies from 0 up, and ``value`` the spectrum at each.
        ``error`` is the whole error, which includes leakage between frequencies and aliasing. It is
        infinite where the height has no bound, as at the pole that long memory makes at 0.
        ``variance`` is that of the observable. ``plot()`` draws the spectrum.

    Raises
    ------
    TypeError
        If `phi` is a model.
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
    launched, settings = _read(phi, x0, paths, seed, time, transient, tolerance, whole_error)
    call = _call(settings, launched, x0, observable, resolution=resolution, highest=highest)
    with working(store, executor, "power_spectrum", call):
        periodogram, shown, settings = choose_periodogram(
            one_value(observable, phi.space), launched, settings, resolution, highest
        )
        found = average(functools.partial(Windows, periodogram), launched, settings, "Spectrum")
    return _spectrum(found, periodogram, shown)


def autocorrelation(
    phi: Cocycle,
    x0: ArrayLike | Box,
    observable: Observable,
    *,
    lags: ArrayLike | None = None,
    time: float = DefaultTime(1000),
    paths: int = 64,
    seed: int = 0,
    transient: float | None = None,
    tolerance: float | None = None,
    whole_error: bool = True,
    store: PathLike | None = None,
    executor: "Executor | None" = None,
) -> Autocorrelation:
    r"""Estimate the autocorrelation of a coordinate, or of a function of the state.

    It says how much an observable f remembers of its value a lag τ earlier, under the stationary
    measure. With m for the mean of f,

    .. math:: C(\tau) = E[(f(t) - m)(f(t + \tau) - m)].

    It is not normalised: C(0) is the variance.

    Parameters
    ----------
    phi : Cocycle
        The system, such as ``model.discretize(dt)``. A model is refused, since the lags depend on
        the step.
    x0 : array_like or Box
        Where the paths start: one state for all of them, an array of shape (paths, d) with a state
        for each, or a box from which the states are drawn uniformly.
    observable : str or callable
        The name of a coordinate, or a function of the state with one value, such as
        ``lambda x: x[0] ** 2``. The name of a block stands for the mean of its coordinates. An
        angle must not go round its circle.
    lags : array_like, optional
        The lags τ, in the model's unit of time: in rising order and in whole steps. By default a
        pilot run finds how fast the observable changes, and for how long it remembers its past, and
        the lags cover both.
    time : float, optional
        How long each path is measured after the transient, in the model's unit of time. The default
        grows if the lags need that.
    paths : int, optional
        The number of independent noise paths. The standard error comes from their spread.
    seed : int, optional
        The seed of the noise paths, and of starts that are drawn from a box.
    transient : float, optional
        The burn-in: how long each path runs before the measurement begins. By default a tenth of
        `time`.
    tolerance : float, optional
        If given, the paths run on beyond `time` until no standard error is larger than this.
    whole_error : bool, optional
        Whether to measure the errors from the finite time and from the step too, which takes
        further runs. If false, ``error`` is the sampling error alone, and the printout says so.
    store : str or path, optional
        A folder for checkpoints. The same call then resumes after Ctrl-C or a crash, and gives the
        same result. If the first call gave a `time`, one with a longer time extends the run. By
        default nothing is written.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers to share the paths among. The result is the same to the last bit. By default the
        work is done by threads of this process.

    Returns
    -------
    Autocorrelation
        ``x`` holds the lags, ``value`` the autocorrelation at each, and ``error`` its whole error.
        The errors at lags that are close together are strongly correlated. ``plot()`` draws the
        curve.

    Raises
    ------
    TypeError
        If `phi` is a model.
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
    launched, settings = _read(phi, x0, paths, seed, time, transient, tolerance, whole_error)
    call = _call(settings, launched, x0, observable, lags=lags)
    with working(store, executor, "autocorrelation", call):
        products, settings = choose_lags(one_value(observable, phi.space), launched, settings, lags)
        found = average(functools.partial(Windows, products), launched, settings, "Correlating")
    chosen = slice(len(products.lags))
    return Autocorrelation(
        products.lags,
        found.value[chosen] - _squared_mean(found),
        found.stderr[chosen],
        "lag",
        f"autocorrelation of {products.signal.name}",
        **found.error_fields(chosen),
        provenance=found.conclude(),
    )


def _read(
    phi: Cocycle,
    x0: ArrayLike | Box,
    paths: int,
    seed: int,
    time: float,
    transient: float | None,
    tolerance: float | None,
    whole_error: bool,
) -> tuple[Paths, Settings]:
    """Read the arguments that both analyses have."""
    if methods_of(phi):
        raise TypeError(
            f"{phi!r:.80} is a model. The frequencies and the lags depend on the step, so that is "
            "yours to choose: pass model.discretize(dt) or model.flow() for an SDE, and "
            "model.cocycle() for a random map."
        )
    if tolerance is not None:
        tolerance = checks.positive("tolerance", tolerance)
    settings = Settings(
        time=time, transient=transient, whole_error=whole_error, tolerance=tolerance
    )
    return Paths.of(phi, x0, paths, seed), settings


def _call(
    settings: Settings, paths: Paths, x0: ArrayLike | Box, observable: Observable, **grid: object
) -> dict[str, object]:
    """Return what must stay the same for a store. A default time may choose other windows."""
    call = settings.call(paths.phi, x0, len(paths), paths.seed, observable=observable, **grid)
    return call | {"whether `time` is given": not isinstance(settings.time, DefaultTime)}


def _squared_mean(found: Average) -> float:
    """Return an unbiased estimate of the square of the signal's mean, which is near zero."""
    mean, stderr = found.value[-1] / ASIDE, np.nan_to_num(found.stderr[-1]) / ASIDE
    return float(mean**2 - stderr**2)


def _spectrum(found: Average, periodogram: Periodogram, shown: int) -> PowerSpectrum:
    """Return the first `shown` frequencies, without the mean and with the windows' errors."""
    count, squared_mean = periodogram.count, _squared_mean(found)
    power = np.maximum(found.value[:count] - squared_mean * periodogram.of_a_constant(), 0)
    stderr, (last_level, mean_square) = found.stderr[:count], found.value[count:-2] / ASIDE
    # Where each step is looked at, aliasing is a part of the step's error.
    aliasing = 0.0 if periodogram.interval is None else _ALIASED_SHARE * last_level
    base = found.accumulator.run.cocycle.base
    hursts = [kind.hurst for kind in base.noise_components()] if base.has_components() else []
    leaked = np.maximum(leakage(power, stderr), cusp_bias(power, stderr, hursts))
    window_error = (leaked + aliasing)[:shown]
    errors = found.error_fields(slice(shown))
    errors["error"] = np.hypot(errors["error"], window_error)
    return PowerSpectrum(
        periodogram.resolution * np.arange(shown, dtype=np.float64),
        power[:shown],
        stderr[:shown],
        "frequency",
        f"power spectrum of {periodogram.signal.name}",
        window_error,
        max(mean_square - squared_mean, 0),
        **errors,
        provenance=found.conclude(*unresolved_peaks(power, stderr, periodogram.resolution, shown)),
    )
