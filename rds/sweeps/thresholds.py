"""The parameter at which an exponent changes sign."""

import statistics
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rds import checks, progress
from rds.errors import warn
from rds.results.estimates import Threshold
from rds.sweeps.sweep import make_job

#: In standard errors: how far from zero the ends of the bracket must be, how far a value must be
#: for its sign to halve the bracket, and how far the fit reaches on each side of one that is not.
_CLEAR_END = 2
_CERTAIN_SIGN = 3
_FIT_REACH = 6
#: The share of the first bracket at which halving stops.
_FINEST_BRACKET = 1e-7
#: The parabola is fitted to this many values, and searched at this many points.
_FIT_POINTS = 7
_SEARCH_POINTS = 4001

_Model = TypeVar("_Model")


def threshold(
    analysis: Callable[[_Model], object],
    model: _Model,
    parameter: str,
    bracket: tuple[float, float],
    *,
    confidence: float = 0.95,
) -> Threshold:
    """Find the value of `parameter` in `bracket` at which ``analysis(model)`` changes sign.

    `analysis` returns an `Estimate`, a `Spectrum`, whose top exponent is taken, or an exact
    number. The bracket is halved while the sign is certain, and a parabola is fitted to what is
    left. The interval is where that is within its error of zero. The error is taken as common to
    all the points, as it is when they share their noise, which errs on the safe side. To narrow
    it, make the analysis more accurate. The step's bias is the analysis's own.
    """
    job = make_job(analysis, model, {parameter: bracket})
    low, high = _ends(bracket)
    if not 0 < checks.real("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")
    seen: dict[float, tuple[float, float]] = {}
    record: dict[str, Any] = {"model": type(model).__name__}

    def measure(x: float) -> tuple[float, float]:
        if x not in seen:
            result = job({parameter: x})
            record.update(getattr(result, "provenance", {}))
            seen[x] = _value_and_error(result)
            task.add(1)
        return seen[x]

    with progress.Task("Threshold", None, manual=True) as task:
        a, a_error = measure(low)
        b, b_error = measure(high)
        if not (a * b < 0 and abs(a) > _CLEAR_END * a_error and abs(b) > _CLEAR_END * b_error):
            raise ValueError(
                f"The sign does not clearly change: the result is {a:.3g} ± {a_error:.1g} at "
                f"{parameter}={low:g} and {b:.3g} ± {b_error:.1g} at {high:g}. Widen the bracket."
            )
        finest = _FINEST_BRACKET * (high - low)
        while high - low > finest:
            middle = (low + high) / 2
            value, error = measure(middle)
            if abs(value) <= _CERTAIN_SIGN * error:
                rise = abs(seen[high][0] - seen[low][0])
                reach = max(_FIT_REACH * error * (high - low) / rise, finest)
                low, high = max(low, middle - reach), min(high, middle + reach)
                break
            if value * a > 0:
                low = middle
            else:
                high = middle
        x = np.linspace(low, high, _FIT_POINTS)
        values, errors = np.transpose([measure(each) for each in x.tolist()])
    z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    fine = np.linspace(low, high, _SEARCH_POINTS)
    curve = np.polynomial.Polynomial.fit(x, values, deg=2)(fine)
    error = errors.mean()
    root = fine[np.argmin(np.abs(curve))]
    inside = fine[np.abs(curve) <= z * error] if error else x[[0, -1]]
    interval = np.array([inside.min(initial=root), inside.max(initial=root)])
    if error and (interval[0] == low or interval[1] == high):
        warn(
            f"The result is too flat near {parameter}={root:.4g}, "
            f"so the interval may be too narrow."
        )
    places = np.array(sorted(seen))
    record |= {"confidence": confidence, "varied": [parameter]}
    record["parameters"] = {k: v for k, v in record.get("parameters", {}).items() if k != parameter}
    return Threshold(
        root,
        np.ptp(interval) / (2 * z),
        parameter,
        interval=interval,
        evaluations=np.array([(place, *seen[place]) for place in places]),
        provenance=record,
    )


def _value_and_error(result: object) -> tuple[float, float]:
    """Return the first value of an estimate with its standard error, which is 0 for a number."""
    values: Any = getattr(result, "value", result)
    errors = getattr(result, "stderr", 0)
    return checks.real("The result", np.ravel(values)[0]), float(np.ravel(errors)[0])


def _ends(bracket: object) -> tuple[float, float]:
    ends = checks.reals("bracket", bracket)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise ValueError(f"bracket must be two different numbers, not {bracket}.")
    return float(ends.min()), float(ends.max())
