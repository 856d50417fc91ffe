"""How far Hann's taper moves a spectrum, and the peaks that are too narrow for it.

The taper smooths the spectrum by a kernel whose variance is a third of the squared resolution. So
a smooth spectrum is off by a sixth of its second difference. A narrow peak also leaks through the
kernel's side lobes, which fall like the sixth power of the distance.
"""

import numpy as np

from rds._support.checks import Array
from rds.estimation.doubts import Doubt
from rds.estimation.sampling import beyond_noise

#: The share of the second difference that counts as error. It is above a sixth, since the
#: difference of a spectrum that is already smoothed understates the curvature at a peak.
_CURVATURE_SHARE = 1 / 4
#: The share of a sharp peak's second difference that counts at the frequencies next to it.
_BESIDE_A_LINE = 1 / 2
#: The standard error of a second difference, in those of the values. Neighbours are correlated.
_CURVATURE_NOISE = 1.6
#: A peak is unresolved if its second difference is this share of it, and so many standard errors.
_SHARP, _CLEAR = 0.5, 5
#: The second difference of a line that lies on one of the frequencies, over its height there.
_DROP_OF_A_LINE = 3 / 2
#: Transforms round to this share of the largest value.
_ROUNDING = 1e-26
#: A peak with less than this share of the power is no cause for a warning.
_NEGLIGIBLE = 1e-6
#: So many frequencies to each side hold a line's power, and a warning names so many lines.
_LINE_WIDTH, _MOST_NAMED = 2, 3


def _curvature(power: Array) -> Array:
    """Return the second differences of a spectrum that is even about both its ends."""
    return np.diff(np.pad(power, 1, mode="reflect"), 2)


def leakage(power: Array, stderr: Array) -> Array:
    """Return the size of the bias of `power` at each frequency."""
    curvature, noise = _curvature(power), _CURVATURE_NOISE * np.nan_to_num(stderr)
    near = _CURVATURE_SHARE * beyond_noise(curvature, noise)
    peaks = np.where(-curvature > np.minimum(_CLEAR * noise, _SHARP * power), -curvature, 0)
    # A line may lie half way between two frequencies.
    distances = np.maximum(np.abs(np.arange(1 - len(power), len(power))) - 0.5, 0.5)
    lobes = np.where(distances > 1, (np.pi * distances * (distances**2 - 1)) ** -2.0, 0)
    far = np.convolve(np.pad(peaks, len(power) - 1, mode="reflect"), lobes, mode="valid")
    # Beside a line the curvature changes sign, and so says nothing.
    sharp = np.pad(np.where(peaks > _SHARP * power, peaks, 0), 1, mode="reflect")
    near = np.maximum(near, _BESIDE_A_LINE * np.maximum(sharp[:-2], sharp[2:]))
    # No more can have leaked to a frequency than is there, but far more can have leaked from it.
    leaked = np.maximum(np.minimum(near + far, power), _lost_height(power, -curvature, noise))
    return np.asarray(leaked + _ROUNDING * power.max())


def _lost_height(power: Array, drop: Array, noise: Array) -> Array:
    """Return how far the taper may have lowered each sharp peak, whose second difference is `drop`.

    The narrower a Lorentzian is, the nearer its shape comes to that of a line, which has no height.
    """
    padded = np.pad(power, _LINE_WIDTH + 1, mode="reflect")
    height = power - np.minimum(padded[: len(power)], padded[-len(power) :])
    is_sharp = (drop > _SHARP * height) & (drop > _CLEAR * noise) & (height > 0)
    is_sharp &= power > _NEGLIGIBLE * power.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = drop * height / (3 * np.maximum(_DROP_OF_A_LINE * height - drop, 0))
    return np.where(is_sharp, lost, 0.0)


def unresolved_peaks(power: Array, stderr: Array, resolution: float, shown: int) -> list[Doubt]:
    """Return a doubt if one of the first `shown` frequencies has a peak of unknown height."""
    padded, drop = np.pad(power, 1, mode="reflect"), -_curvature(power)
    is_peak = (power >= padded[:-2]) & (power >= padded[2:]) & (power > _NEGLIGIBLE * power.sum())
    is_sharp = (drop > _SHARP * power) & (drop > _CLEAR * stderr)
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
