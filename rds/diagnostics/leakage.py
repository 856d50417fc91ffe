"""How far Hann's taper moves a spectrum, and the peaks that are too narrow for it.

The taper smooths the spectrum by a kernel whose variance is a third of the squared resolution. So
a smooth spectrum is off by a sixth of its second difference. A narrow peak also leaks through the
kernel's side lobes, which fall like the sixth power of the distance.

Long memory gives a spectrum a cusp or a pole at frequency 0. Near there it is S(0) + c|ω|^α, and
the taper makes of it S(0) + c mₖ(α) at the k-th frequency. For a small α the bias c m₀(α) is far
above the curvature, and for α ≤ 0 it is infinite. A peak at 0 that is narrower than the
resolution looks the same.
"""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import beyond_noise, significant

#: The share of the second difference that counts as error. It is above a sixth, since the
#: difference of a spectrum that is already smoothed understates the curvature at a peak.
_CURVATURE_SHARE = 1 / 4
#: The share of a sharp peak's second difference that counts at the frequencies next to it.
_BESIDE_A_LINE = 1 / 2
#: The standard error of a second difference, in those of the values. Neighbours are correlated.
_CURVATURE_NOISE = 1.6
#: A peak is unresolved if its second difference is this share of it, and is significant.
_SHARP = 0.5
#: The second difference of a line that lies on one of the frequencies, over its height there.
_DROP_OF_A_LINE = 3 / 2
#: Transforms round to this share of the largest value.
_FLOOR = 1e-26
#: A peak with less than this share of the power is no cause for a warning.
_NEGLIGIBLE = 1e-6
#: So many frequencies to each side hold a line's power, and a warning names so many lines.
_LINE_WIDTH, _MOST_NAMED = 2, 3
#: A cusp is sought among so many frequencies.
_FITTED = 9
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


def _curvature(power: Array) -> Array:
    """Return the second differences of a spectrum that is even about both its ends."""
    return np.diff(np.pad(power, 1, mode="reflect"), 2)


def leakage(power: Array, stderr: Array) -> Array:
    """Return the size of the bias of `power` at each frequency."""
    curvature, noise = _curvature(power), _CURVATURE_NOISE * np.nan_to_num(stderr)
    near = _CURVATURE_SHARE * beyond_noise(curvature, noise)
    peaks = np.where(
        -curvature > np.minimum(significant(noise, len(power)), _SHARP * power), -curvature, 0
    )
    # A line may lie half way between two frequencies.
    distances = np.maximum(np.abs(np.arange(1 - len(power), len(power))) - 0.5, 0.5)
    lobes = np.where(distances > 1, (np.pi * distances * (distances**2 - 1)) ** -2.0, 0)
    far = np.convolve(np.pad(peaks, len(power) - 1, mode="reflect"), lobes, mode="valid")
    # Beside a line the curvature changes sign, and so says nothing.
    sharp = np.pad(np.where(peaks > _SHARP * power, peaks, 0), 1, mode="reflect")
    near = np.maximum(near, _BESIDE_A_LINE * np.maximum(sharp[:-2], sharp[2:]))
    # No more can have leaked to a frequency than is there, but far more can have leaked from it.
    leaked = np.maximum(np.minimum(near + far, power), _lost_height(power, -curvature, noise))
    return np.asarray(leaked + _FLOOR * power.max())


def _lost_height(power: Array, drop: Array, noise: Array) -> Array:
    """Return how far the taper may have lowered each sharp peak, whose second difference is `drop`.

    The narrower a Lorentzian is, the nearer its shape comes to that of a line, which has no height.
    """
    padded = np.pad(power, _LINE_WIDTH + 1, mode="reflect")
    height = power - np.minimum(padded[: len(power)], padded[-len(power) :])
    is_sharp = (drop > _SHARP * height) & (drop > significant(noise, len(power))) & (height > 0)
    is_sharp &= power > _NEGLIGIBLE * power.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = drop * height / (3 * np.maximum(_DROP_OF_A_LINE * height - drop, 0))
    return np.where(is_sharp, lost, 0.0)


def unresolved_peaks(power: Array, stderr: Array, resolution: float, shown: int) -> list[Doubt]:
    """Return a doubt if one of the first `shown` frequencies has a peak of unknown height."""
    padded, drop = np.pad(power, 1, mode="reflect"), -_curvature(power)
    is_peak = (power >= padded[:-2]) & (power >= padded[2:]) & (power > _NEGLIGIBLE * power.sum())
    is_sharp = (drop > _SHARP * power) & (drop > significant(_CURVATURE_NOISE * stderr, len(power)))
    found = np.flatnonzero((is_peak & is_sharp)[:shown])
    if not len(found):
        return []
    highest = found[np.argsort(-power[found])[:_MOST_NAMED]]
    places = ", ".join(f"{index * resolution:.4g}" for index in np.sort(highest))
    message = (
        f"The spectrum has a peak that is narrower than the resolution, {resolution:.2g}, at "
        f"ω = {places}{' and more' if len(found) > _MOST_NAMED else ''}. Its area is right, over "
        f"{_LINE_WIDTH} frequencies to each side, but its height is not. A line from periodic "
        "forcing has no finite height. For any other peak, give a finer `resolution` or a "
        "longer time."
    )
    return [Doubt("a peak is not resolved", message)]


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
        elif hurst > 1 / 2 and rise < significant(noise):
            bias[0] = np.inf
    if bias[0]:
        bias[1] = _AT_THE_NEXT * abs(power[1] - power[0])
    if rise > significant(noise) or (
        max(hursts, default=1) <= 1 / 2 and rise > -significant(noise)
    ):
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
        if abs(weights @ whitening @ values) < significant(float(np.linalg.norm(weights))):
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
