"""The parameter at which an exponent changes sign."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rds._support import checks, progress
from rds._support.checks import Array
from rds._support.parameters import Record
from rds.errors import SIGN_IN_DOUBT, collected, warn
from rds.results.base import Result
from rds.results.estimates import Threshold
from rds.work.families.analyses import for_each_member
from rds.work.sweeps.sweep import make_job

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


class _Evaluation(NamedTuple):
    """The first value that an analysis returned, with its errors. A number has none."""

    value: float
    stderr: float
    error: float
    time_error: float | None
    step_error: float | None
    warnings: list[str]

    @classmethod
    def of(cls, result: object, messages: list[str]) -> "_Evaluation":
        def first(field: str) -> float | None:
            found = getattr(result, field, None)
            return None if found is None else float(np.ravel(found)[0])

        values: Any = getattr(result, "value", result)
        stderr = first("stderr") or 0.0
        error = (
            float(np.fmax(first("error") or 0.0, stderr)) if isinstance(result, Result) else stderr
        )
        parts = first("time_error"), first("step_error")
        warnings = [message for message in messages if not message.startswith(SIGN_IN_DOUBT)]
        return cls(checks.real("The result", np.ravel(values)[0]), stderr, error, *parts, warnings)


@for_each_member
def threshold(
    analysis: Callable[[_Model], object],
    model: _Model,
    parameter: str,
    bracket: tuple[float, float],
    *,
    confidence: float = 0.95,
) -> Threshold:
    """Find the value of a parameter at which the result of an analysis changes sign.

    The usual analysis is the top Lyapunov exponent, whose zero marks the loss of stability or the
    onset of chaos. The analysis may have sampling noise, and the threshold comes with a confidence
    interval.

    Parameters
    ----------
    analysis : callable
        A function of the model. It returns an `Estimate`, a `Spectrum`, whose top exponent is
        taken, or a number, which is taken as exact.
    model : object
        An instance of the model. It supplies the other parameters, and is not changed.
    parameter : str
        The name of the parameter that is varied. A name that is not the model's is passed to
        `analysis` as a keyword.
    bracket : (float, float)
        Two values of the parameter at which the result has opposite signs.
    confidence : float, optional
        The probability, between 0 and 1, with which the ``interval`` should hold the threshold.

    Returns
    -------
    Threshold
        ``value`` is the threshold, and ``interval``, shape (2,), its confidence interval. ``error``
        and its parts are those of the analysis, divided by the slope. ``evaluations`` has a row for
        each call of the analysis: the parameter, the result and its standard error.

    Raises
    ------
    ValueError
        If the results at the ends of the bracket do not have opposite signs, each by more than two
        standard errors.

    Warns
    -----
    AccuracyWarning
        If the result is too flat to bound the interval, or the analysis warns near the threshold.
        That a sign is in doubt there is to be expected, and is not passed on.

    See Also
    --------
    rds.sweep : The result on a whole grid, from which to pick a bracket.
    rds.lyapunov_spectrum : The usual analysis.

    Notes
    -----
    The bracket is halved for as long as the sign at its middle is certain, and a parabola is fitted
    to seven values in what is left. The interval is where that cannot be told from zero, given the
    analysis's whole error, so it allows for the step and the finite time. That error is taken as
    common to all the values, as it is when they share their noise, which errs on the safe side. To
    narrow the interval, make the analysis more accurate.

    Examples
    --------
    Geometric Brownian motion has the exponent a, so it loses its stability at a = 0.

    >>> import rds
    >>> def exponent(model):
    ...     return rds.lyapunov_spectrum(model.discretize(0.02), 0, time=50)
    >>> found = rds.threshold(exponent, rds.models.GeometricBrownianMotion(), "a", (-1, 2))
    >>> low, high = found.interval
    >>> bool(-0.05 < low < 0 < high < 0.05)
    True
    """
    job = make_job(analysis, model, {parameter: bracket})
    low, high = _ends(bracket)
    if not 0 < checks.real("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, not {confidence}.")
    seen: dict[float, _Evaluation] = {}
    record: Record = {"model": type(model).__name__}

    def measure(x: float) -> _Evaluation:
        if x not in seen:
            with collected() as messages:
                result = job({parameter: x})
            record.update(getattr(result, "provenance", {}))
            seen[x] = _Evaluation.of(result, messages)
            task.add(1)
        return seen[x]

    with progress.Task("Threshold", None, manual=True) as task:
        _check_sign_changes(parameter, low, high, measure(low), measure(high))
        x = np.linspace(*_narrowed(measure, low, high), _FIT_POINTS)
        near = [measure(each) for each in x.tolist()]
    z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    fine = np.linspace(x[0], x[-1], _SEARCH_POINTS)
    curve = np.polynomial.Polynomial.fit(x, [each.value for each in near], deg=2)(fine)
    root = fine[np.argmin(np.abs(curve))]
    stderr = statistics.fmean(each.stderr for each in near)
    error = max(_typical([each.error for each in near]), stderr)
    sampled = _where_small(fine, curve, z * stderr, root) if stderr else x[[0, -1]]
    # Beyond the fit, the earlier evaluations show how the result goes on.
    outer = {place: each.value for place, each in seen.items() if not x[0] <= place <= x[-1]}
    places, values = np.transpose(sorted([*outer.items(), *zip(fine, curve, strict=True)]))
    interval = _where_small(places, values, z * error, root) if error > stderr else sampled
    messages = [message for each in near for message in each.warnings][:1]
    ends = (low, high) if error > stderr else (x[0], x[-1])
    if error and (interval[0] <= ends[0] or interval[1] >= ends[1]):
        messages.append(
            f"The result is too flat near {parameter}={root:.4g}, so the interval may be too "
            "narrow. Widen the bracket, or make the analysis more accurate."
        )
    for message in messages:
        warn(message)
    sampling = np.ptp(sampled) / (2 * z)
    whole = max(np.abs(interval - root).max() / z, sampling) if error > stderr else sampling
    time_error, step_error = (
        None if None in part else whole * _typical(part) / (error or 1)
        for part in ([each.time_error for each in near], [each.step_error for each in near])
    )
    record = {name: entry for name, entry in record.items() if name not in ("doubts", "chosen")}
    record |= {"confidence": confidence, "varied": [parameter]}
    record |= {"doubts": ["see the warning near the threshold"]} if messages else {}
    record["parameters"] = {k: v for k, v in record.get("parameters", {}).items() if k != parameter}
    return Threshold(
        root,
        sampling,
        parameter,
        error=whole,
        time_error=time_error,
        step_error=step_error,
        interval=interval,
        evaluations=np.array([(at, seen[at].value, seen[at].stderr) for at in sorted(seen)]),
        provenance=record,
    )


def _check_sign_changes(name: str, low: float, high: float, a: _Evaluation, b: _Evaluation) -> None:
    is_clear = all(abs(end.value) > _CLEAR_END * end.stderr for end in (a, b))
    if not (a.value * b.value < 0 and is_clear):
        raise ValueError(
            f"The sign does not clearly change: the result is {a.value:.3g} ± {a.stderr:.1g} at "
            f"{name}={low:g} and {b.value:.3g} ± {b.stderr:.1g} at {high:g}. Widen the bracket."
        )


def _narrowed(
    measure: Callable[[float], _Evaluation], low: float, high: float
) -> tuple[float, float]:
    """Halve a bracket until sampling hides the sign, and return the range to fit over."""
    finest = _FINEST_BRACKET * (high - low)
    while high - low > finest:
        middle = (low + high) / 2
        found = measure(middle)
        if abs(found.value) <= _CERTAIN_SIGN * found.stderr:
            rise = abs(measure(high).value - measure(low).value)
            reach = max(_FIT_REACH * found.stderr * (high - low) / rise, finest)
            return max(low, middle - reach), min(high, middle + reach)
        if found.value * measure(low).value > 0:
            low = middle
        else:
            high = middle
    return low, high


def _where_small(places: Array, values: Array, bound: float, root: float) -> Array:
    """Return the ends of the range, with `root` in it, where a polyline is within ±`bound`."""
    small = [root, *places[np.abs(values) <= bound]]
    for level in (-bound, bound):
        for index in np.flatnonzero(np.diff(values > level)):
            share = (level - values[index]) / (values[index + 1] - values[index])
            small.append(places[index] + share * (places[index + 1] - places[index]))
    return np.array([min(small), max(small)])


def _typical(errors: Sequence[float | None]) -> float:
    """Return the root mean square, in which estimates of an error are right on average."""
    return float(np.sqrt(np.mean(np.square(np.array(errors, dtype=float)))))


def _ends(bracket: object) -> tuple[float, float]:
    ends = checks.reals("bracket", bracket)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise ValueError(f"bracket must be two different numbers, not {bracket}.")
    return float(ends.min()), float(ends.max())
