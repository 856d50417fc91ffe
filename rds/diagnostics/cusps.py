"""The taper's bias at frequency 0, where long memory gives a spectrum a cusp or a pole.

Near 0 such a spectrum is S(0) + c|ω|^α, and the taper makes of it S(0) + c mₖ(α) at the k-th
frequency. For a small α the bias c m₀(α) is far above the curvature, and for α ≤ 0 it is infinite.
A peak at 0 that is narrower than the resolution looks the same.
"""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array

#: A cusp is sought among so many frequencies, and must stand out by so many standard errors.
_FITTED, _CLEAR = 9, 3
#: Under Hann's taper, the errors at frequencies 0, 1 and 2 apart have these correlations.
_CORRELATIONS = (1, 4 / 9, 1 / 36)
#: The powers α that are told apart. A lower one counts as 0, and a higher one is curvature.
_POWERS = np.linspace(0.1, 1.5, 15)
#: The half-widths of the Lorentzians that are tried, in resolutions, and the χ² that rules one out.
_WIDTHS, _MISFIT = np.geomspace(0.03, 10, 120), 18
#: The share of the step from the first frequency to the second that counts as error at the second.
_AT_THE_NEXT = 1 / 3

#: The kernel by which the taper smooths a spectrum, at offsets in units of the resolution.
_OFFSETS = np.arange(-6, 6, 0.02) + 0.01
_KERNEL = 0.02 * 2 / 3 * (np.sinc(_OFFSETS) / (1 - _OFFSETS**2)) ** 2


def cusp_bias(power: Array, stderr: Array, hursts: Sequence[float]) -> Array:
    """Return the size of the bias at each frequency, under noises of these Hurst indices."""
    bias = np.zeros(len(power))
    power, stderr = power[:_FITTED], np.nan_to_num(stderr[:_FITTED])
    if len(power) < _FITTED or not (power > 0).all() or not (stderr > 0).all():
        return bias
    rise, noise = power[2] - power[0], np.hypot(stderr[0], stderr[2])
    if _has_cusp(power, stderr):
        bias[0] = _of_a_lorentzian(power, stderr) or _of_a_power(power, stderr)
    # Fractional noise is known to have α = 1 − 2H, however little of the cusp shows.
    for hurst in hursts:
        if hurst < 1 / 2:
            at_0, _, at_2 = _moments(1 - 2 * hurst, 3)
            bias[0] = max(bias[0], (abs(rise) + 2 * noise) * at_0 / (at_2 - at_0))
        elif hurst > 1 / 2 and rise < _CLEAR * noise:
            bias[0] = np.inf
    if bias[0]:
        bias[1] = _AT_THE_NEXT * abs(power[1] - power[0])
    if rise > _CLEAR * noise or (max(hursts, default=1) <= 1 / 2 and rise > -_CLEAR * noise):
        # At the bottom of a dip, no more can have leaked than is there.
        bias[0] = min(bias[0], power[0])
    return bias


def _has_cusp(power: Array, stderr: Array) -> bool:
    """Return whether neither `power` nor its inverse, as for a Lorentzian, is smooth at 0."""
    k = np.arange(len(power))
    terms = np.column_stack([_moments(1 / 2, len(k)), k**0, k**2, k**4])
    for values, errors in (power, stderr), (1 / power, stderr / power**2):
        whitening = _whitening(errors)
        weights = np.linalg.pinv(whitening @ terms)[0]
        if abs(weights @ whitening @ values) < _CLEAR * np.linalg.norm(weights):
            return False
    return True


def _of_a_lorentzian(power: Array, stderr: Array) -> float | None:
    """Return the bias at 0 of the narrowest Lorentzian that fits `power`, or None if none does."""
    whitening, k = _whitening(stderr), np.arange(len(power))
    for width in _WIDTHS.tolist():
        shape = 1 / (1 + ((k[:, None] + _OFFSETS) / width) ** 2) @ _KERNEL
        terms = whitening @ np.column_stack([shape, k**0])
        fitted = np.linalg.lstsq(terms, whitening @ power)[0]
        if fitted[0] > 0 and np.sum((terms @ fitted - whitening @ power) ** 2) < _MISFIT:
            return np.inf if width == _WIDTHS[0] else float(fitted[0] * (1 - shape[0]))
    return None


def _of_a_power(power: Array, stderr: Array) -> float:
    """Return the bias at 0 for the least α that the first three frequencies allow."""
    first, second = np.diff(power[:3]) * np.sign(power[2] - power[0])
    first, second = first + np.hypot(*stderr[:2]), second - np.hypot(*stderr[1:3])
    for alpha in _POWERS[::-1].tolist():
        at_0, at_1, at_2 = _moments(alpha, 3)
        if first * (at_2 - at_1) < second * (at_1 - at_0):
            return float(abs(power[2] - power[0]) * at_0 / (at_2 - at_0))
    return np.inf


def _moments(alpha: float, count: int) -> Array:
    """Return mₖ(α), which the taper makes of |ω|^α, at the first `count` frequencies."""
    return np.asarray(np.abs(np.arange(count)[:, None] + _OFFSETS) ** alpha @ _KERNEL)


def _whitening(stderr: Array) -> Array:
    """Return the matrix that makes the errors at the frequencies independent, and of size 1."""
    k = np.arange(len(stderr))
    correlations = np.pad(_CORRELATIONS, (0, len(k)))[np.abs(k - k[:, None])]
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlations)) / stderr)
