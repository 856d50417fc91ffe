"""The range that holds the mass of a sample, without its outliers."""

import numpy as np

from rds._support.checks import Array

#: The most that is left out at each end, and the share beyond each end of the sample's core.
_TAILS = np.array([0.01, 0.05])
#: An end within so many widths of the core is kept, as those of Gaussian and exponential tails are.
_LIGHT_TAIL = 8
#: Any other tail is cut so many widths from the core.
_CUT = 1.5
#: A range below this share of its ends' size is one point, which gives no scale to cut by.
_POINT = 1e-6


def bulk(values: Array) -> tuple[float, float]:
    """Return the least and the largest of `values`, except that a heavy tail is cut short."""
    least, largest = float(values.min()), float(values.max())
    first, core_low = map(float, np.quantile(values, _TAILS, method="lower"))
    last, core_high = map(float, np.quantile(values, 1 - _TAILS, method="higher"))
    width = core_high - core_low
    low, high = least, largest
    if core_low - least > _LIGHT_TAIL * width:
        low = min(core_low - _CUT * width, first)
    if largest - core_high > _LIGHT_TAIL * width:
        high = max(core_high + _CUT * width, last)
    return (low, high) if high - low > _POINT * max(abs(low), abs(high)) else (least, largest)
