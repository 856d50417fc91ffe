"""The derivative of an analysis in a parameter, by finite differences between paired runs."""

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from rds._support import checks, progress
from rds._support.parameters import parameters
from rds.errors import SIGN_IN_DOUBT, collected, warn
from rds.results.base import Result, beyond_noise, known_error
from rds.results.combinations import common_record
from rds.results.curves import Curve
from rds.results.estimates import Estimate, Spectrum, weighted_sum
from rds.work.families.analyses import for_each_member
from rds.work.sweeps.sweep import make_job

#: Each spacing is so many times the next smaller. With a rational ratio, a result that oscillates
#: could look smooth at all the points.
_RATIO = (3 + math.sqrt(5)) / 2
#: The first spacing, as a share of the parameter. At 0 it is only where the search starts.
_FIRST_SPACING = 1 / 20
#: The spacing changes by at most so many ratios, which is a factor of 10¹⁵, and goes down in leaps.
_MOST_LEVELS, _LEAP = 36, 3
#: A spacing below this share of the parameter is lost in its rounding.
_FINEST_SPACING = 1e-11
#: Up to this level the values stay within about a third of the parameter.
_NEAR = 1
#: In errors: a clear change of the result near the centre; one far from it, which must be large
#: enough for its shape to show; and a shape that is not noise.
_CLEAR_NEAR, _CLEAR_FAR, _CLEAR_BEND = 3, 8, 2.5
#: In errors: a change that no run reaches by chance.
_CERTAIN = 5
#: As shares of the slope: a bias that shows the spacing to be too wide for the formulas, an error
#: that no wider spacing need lower, and a bias that no narrower one need.
_ROUGH, _SMALL_ERROR, _SMALL_BIAS = 0.1, 1e-2, 1e-4
#: A bend of this share is not believed to be noise, since a jump gives only about twice as much.
_LIKE_A_JUMP = 0.35
#: The bias is this share of what two spacings differ by, or three times the extrapolated part.
_BIAS_OF_BEND = 1 / 2
#: A wider spacing must bring the error down to this share.
_GAIN = 0.7
#: The share of a plain number that may be rounding.
_ROUNDING = 1e-14
#: What a model or an analysis raises outside the domain of a parameter.
_OUTSIDE = (ArithmeticError, AssertionError, TypeError, ValueError)
_SIDES = {None: (1, -1), "above": (1,), "below": (-1,)}

_Model = TypeVar("_Model")


@for_each_member
def sensitivity(
    analysis: Callable[[_Model], object],
    model: _Model,
    parameter: str,
    *,
    at: float | None = None,
    side: Literal["above", "below"] | None = None,
    spacing: float | None = None,
) -> Estimate:
    """Estimate the derivative of the result of an analysis with respect to a parameter.

    The analysis is run at a few values of the parameter. Runs with the same seed share their noise,
    so most of their error cancels in the differences. Under chaos it does not, and the values are
    spread more widely. The error holds the bias of the finite differences too.

    Parameters
    ----------
    analysis : callable
        A function of the model. It returns an `Estimate`, a `Spectrum`, whose top exponent is
        taken, or a number, which is taken as exact. Of a `Curve`, such as an ensemble or a
        survival curve, return one point, as in ``curve[-1]``.
    model : object
        An instance of the model. It supplies the parameters, and is not changed.
    parameter : str
        The name of the parameter. A name that is not the model's is passed to `analysis` as a
        keyword, and needs `at`.
    at : float, optional
        The value of the parameter at which to differentiate. By default, the model's own.
    side : {"above", "below"}, optional
        Use values on that side alone. By default both sides are used, unless the model or the
        analysis raises an error on one, as at the edge of the parameter's domain.
    spacing : float, optional
        The distance to the nearest values. The others are 2.6 times as far, and on one side alone
        also 6.9 times. By default it is found from how the result responds.

    Returns
    -------
    Estimate
        ``value`` is the derivative, and ``error`` its whole error. The ``provenance`` has the
        ``"spacing"``, and as ``"difference_error"`` the part of the error that it causes.

    Raises
    ------
    ValueError
        If the parameter is unknown or not finite. Also if the result is not smooth at any spacing,
        as at a kink or a jump, or if it is a plain number with noise in it.

    Warns
    -----
    AccuracyWarning
        If the analysis warns at the values that were used.

    See Also
    --------
    rds.Estimate : Differences of estimates, with their errors.
    rds.threshold : The parameter at which a result changes sign.
    rds.sweep : The result on a whole grid.

    Notes
    -----
    Differences of second order at two spacings are extrapolated to spacing 0, and what they differ
    by beyond their noise gives the bias. The spacing is widened while that lowers the error, and
    narrowed while the bias is the larger part. That takes five to ten runs as a rule.

    The result is the slope of a curve that is smooth on the scale of the spacing. Structure that is
    finer, and too small to stand out of the errors, is averaged over. To lower the error, make the
    analysis more accurate.

    Examples
    --------
    Under dX = −aX dt + dW the mean of X² is 1/(2a), whose derivative at a = 1 is −½.

    >>> import rds
    >>> def variance(model):
    ...     return rds.stationary_mean(model.discretize(0.05), 0, lambda x: x[0] ** 2, time=200)
    >>> found = rds.sensitivity(variance, rds.models.OrnsteinUhlenbeck(), "a")
    >>> abs(found.value + 0.5) < 2 * found.error < 0.04
    True
    """
    if not isinstance(parameter, str):
        raise TypeError(f"parameter must be one name, such as 'sigma', not {parameter!r:.80}.")
    job = make_job(analysis, model, {parameter: at})
    if at is None and parameter in job.arguments:
        raise ValueError(f"{parameter} is not the model's, so give its value, as in at=1.")
    centre = checks.real(parameter, parameters(model)[parameter] if at is None else at)
    if side not in _SIDES:
        raise checks.unknown("side", side, ["above", "below"])
    first = _FIRST_SPACING * (abs(centre) or 1) if spacing is None else spacing
    first = checks.positive("spacing", first)
    with progress.Task("Sensitivity", None, manual=True) as task:

        def evaluate(value: float) -> object:
            task.add(1)
            return job({parameter: value})

        runs = _Runs(evaluate, parameter, centre, first, _SIDES[side])
        found = _search(runs) if spacing is None else runs.difference(0)
    if found is None:
        raise runs.refusal()
    messages = [message for value in found.values for message in runs.warnings[value]]
    record = common_record([term.estimate for term in found.slope.terms(1)])
    if not messages:
        # That the sign of a result is in doubt does not bear on its slope.
        record.pop("doubts", None)
    for message in messages[:1]:
        warn(message)
    record |= {"model": type(model).__name__, "parameters": parameters(model) | {parameter: centre}}
    record |= {
        "varied": [parameter],
        "spacing": first * _RATIO**found.level,
        "difference_error": found.bias,
    }
    parts = [(1.0, found.slope), (1.0, Estimate(0.0, 0.0, error=found.bias))]
    return weighted_sum(parts, f"∂({runs.at_centre.name})/∂{parameter}", record)


class _Difference(NamedTuple):
    """The `slope` from the runs at some `values`, with the size of its `bias`.

    The result changes by up to `steepness` for a unit of the parameter. It `is_bent` if the bias
    stands out of the noise, `is_smooth` unless that is so large that the formulas fail, and
    `responds` if its change stands out. It `is_faint` if chance alone could give such changes.
    """

    level: int
    values: list[float]
    slope: Estimate
    bias: float
    steepness: float
    is_smooth: bool
    is_bent: bool
    responds: bool
    is_faint: bool

    @property
    def error(self) -> float:
        return math.hypot(_error(self.slope), self.bias)

    def with_noise_of(self, narrower: "_Difference") -> "_Difference":
        """Allow for a `narrower` one's bias being noise that the analysis does not declare."""
        return self._replace(bias=max(self.bias, narrower.bias / _RATIO))


class _Runs:
    """The runs of an analysis about a `centre`, each made once, at the `first` spacing or others.

    A *level* counts the ratios from the first spacing to another.
    """

    def __init__(
        self,
        evaluate: Callable[[float], object],
        parameter: str,
        centre: float,
        first: float,
        sides: tuple[int, ...],
    ) -> None:
        self._evaluate, self._parameter, self._centre = evaluate, parameter, centre
        self._first, self._sides = first, sides
        self._results: dict[float, Estimate | None] = {}
        self._failure: Exception | None = None
        self.warnings: dict[float, list[str]] = {}
        self.at_centre = self._run(centre)
        self._has_differences = False

    def _run(self, value: float) -> Estimate:
        with collected() as messages:
            result = _as_estimate(self._evaluate(value), f"{self._parameter}={value:g}")
        self.warnings[value] = [each for each in messages if not each.startswith(SIGN_IN_DOUBT)]
        return result

    def _value(self, side: int, level: int) -> float:
        return self._centre + side * self._first * _RATIO**level

    def change(self, side: int, level: int) -> Estimate | None:
        """Return how far the result is there from that at the centre, unless there is none."""
        if (value := self._value(side, level)) not in self._results:
            self._results[value] = None
            try:
                if abs(value - self._centre) > _FINEST_SPACING * abs(self._centre):
                    with np.errstate(invalid="ignore"):
                        self._results[value] = self._run(value) - self.at_centre
            except _OUTSIDE as error:
                self._failure = error
        return self._results[value]

    def change_on_a_side(self, level: int) -> Estimate | None:
        """Return the first `change` that there is at a level."""
        return next(filter(None, (self.change(side, level) for side in self._sides)), None)

    def is_clear(self, change: Estimate, level: int) -> bool:
        """Return whether a `change` is large enough for a difference at that `level`.

        Between very close runs the rare paths that part are missed, so a sharp change will not do
        if it is far below the error of one run.
        """
        errors = _CLEAR_NEAR if level <= _NEAR else _CLEAR_FAR
        return abs(change.value) > max(errors * _error(change), self.at_centre.stderr)

    def difference(self, level: int) -> _Difference | None:
        """Return the central difference at a level, or else one to a side, if there is any."""
        central = [(side, level + up) for up in (1, 0) for side in (1, -1)]
        sided = [[(side, level + up) for up in (0, 1, 2)] for side in self._sides]
        for points in [central, *sided] if len(self._sides) == 2 else sided:
            if all(self.change(*point) for point in points):
                return self._difference(level, [self._value(*point) for point in points])
        return None

    def _difference(self, level: int, values: list[float]) -> _Difference:
        changes = [change for value in values if (change := self._results[value])]
        offsets = np.array(values) - self._centre

        def total(weights: checks.Array) -> Estimate:
            return weighted_sum(zip(weights.tolist(), changes, strict=True), "", {})

        def parabola(first: int, second: int) -> checks.Array:
            """Return the weights of the slope of the parabola through the centre and two points."""
            weights, (u, v) = np.zeros(len(offsets)), offsets[[first, second]]
            weights[[first, second]] = v / (v - u) / u, u / (u - v) / v
            return weights

        if len(values) == 4:
            narrow, wide = parabola(2, 3), parabola(0, 1)
            # A kink, a peak or noise shows in the even part, which the slopes do not feel.
            bends = [
                wide - narrow,
                np.array([-1, -1, _RATIO**2, _RATIO**2]) / (2 * _RATIO * offsets[0]),
            ]
        else:
            narrow, wide = parabola(0, 1), parabola(1, 2)
            bends = [wide - narrow]
        sizes = [(abs(bend.value), _error(bend)) for bend in map(total, bends)]
        steepness = float(np.max(np.abs([change.value for change in changes] / offsets)))
        self._has_differences = True
        slope = total(narrow - (wide - narrow) / (_RATIO**2 - 1))
        bend = math.hypot(*(beyond_noise(size, noise) for size, noise in sizes))
        is_bent = any(size > _CLEAR_BEND * noise for size, noise in sizes)
        is_rough = is_bent and bend > _ROUGH * steepness
        if any(self.is_clear(change, _NEAR) for change in changes):
            is_rough |= max(size for size, _ in sizes) > _LIKE_A_JUMP * steepness
        return _Difference(
            level=level,
            values=[self._centre, *values],
            slope=slope,
            # The bend of a plain number stands for any noise in it too.
            bias=_BIAS_OF_BEND * bend if slope.stderr else bend,
            steepness=steepness,
            is_smooth=not is_rough,
            is_bent=is_bent,
            responds=any(self.is_clear(change, level) for change in changes),
            is_faint=all(abs(change.value) < _CERTAIN * _error(change) for change in changes),
        )

    def refusal(self) -> ValueError:
        """Return the error for a result that has no derivative that could be found."""
        where = f"{self._parameter}={self._centre:g}"
        if self._failure and not self._has_differences:
            return ValueError(
                f"The analysis works at {where}, but on neither side of it: {self._failure}"
            )
        return ValueError(
            f"The result is not smooth at {where}, however small the spacing. At a kink, pass "
            "side='above' or side='below'. If it is a plain number with noise in it, return the "
            "whole estimate."
        )


def _search(runs: _Runs) -> _Difference | None:
    """Return the difference at the spacing that gives about the least error."""
    first = _first_level(runs)
    levels = range(first, -_MOST_LEVELS - 1, -_LEAP)
    if (found := _first_smooth(runs, levels)) is None:
        # A run at the centre that is far off by chance looks like a peak at every spacing.
        differences = filter(None, map(runs.difference, levels))
        found = next((each for each in differences if each.is_faint), None)
    if found is None:
        # A power of the distance, such as a cube, is rough at any spacing, but has the slope 0.
        wide, narrow = (runs.difference(first - _MOST_LEVELS + up) for up in (_LEAP, 0))
        return narrow if wide and narrow and narrow.steepness < wide.steepness / 2 else None
    if found.level < first and not found.steepness:
        # The result moves in steps, as one that is rounded does. Look at many of them together.
        found = _first_smooth(runs, range(first + _LEAP, _MOST_LEVELS, _LEAP)) or found
    narrowed = _narrowed(runs, found)
    return narrowed if narrowed.level < found.level else _widened(runs, narrowed, max(first, _NEAR))


def _first_smooth(runs: _Runs, levels: range) -> _Difference | None:
    differences = filter(None, map(runs.difference, levels))
    return next((each for each in differences if each.is_smooth), None)


def _narrowed(runs: _Runs, found: _Difference) -> _Difference:
    """Narrow a difference for as long as its bias matters, and falls."""
    small = _SMALL_BIAS * found.steepness
    while found.is_bent and found.bias > max(_error(found.slope), small):
        if (narrower := runs.difference(found.level - 1)) is None:
            break
        if narrower.error >= found.error:
            return found.with_noise_of(narrower)
        found = narrower
    return found


def _widened(runs: _Runs, found: _Difference, safe: int) -> _Difference:
    """Widen a difference for as long as its error matters, and falls."""
    small = _SMALL_ERROR if found.slope.stderr else _SMALL_BIAS
    while found.error > small * found.steepness and found.level < _MOST_LEVELS:
        # Noise may look like a jump while the change is small. A real one shows further out.
        candidates = (runs.difference(found.level + 1 + up) for up in range(_LEAP))
        wider = next((d for d in candidates if not d or d.is_smooth or d.is_bent), None)
        # Beyond the `safe` level, a change that is lost in the noise could have any shape.
        if not (wider and wider.is_smooth and (wider.responds or wider.level <= safe)):
            break
        if (wider := wider.with_noise_of(found)).error > _GAIN * found.error:
            break
        found = wider
    return found


def _first_level(runs: _Runs) -> int:
    """Return a level at which the result responds, for a parameter that is small for its effect."""
    levels = itertools.accumulate(itertools.count())
    for level in itertools.takewhile(lambda level: level <= _MOST_LEVELS, levels):
        if (change := runs.change_on_a_side(level + 1)) is None:
            break
        if runs.is_clear(change, level):
            return level
        if _error(change) > _CLEAR_NEAR * _error(runs.at_centre):
            # The noise grows with the change, so nothing is gained further out.
            break
    return 0


def _error(estimate: Estimate) -> float:
    return float(known_error(estimate))


def _as_estimate(result: object, where: str) -> Estimate:
    """Return what an analysis returned as a finite estimate, or refuse it."""
    if isinstance(result, Spectrum) or (isinstance(result, Curve) and len(result.x) == 1):
        result = result[0]
    if isinstance(result, Estimate):
        checks.real(f"The result at {where}", result.value)
        if not math.isfinite(_error(result)):
            raise ValueError(f"The result at {where} has no finite error: {result}")
        return result
    if isinstance(result, Result | list | dict) or np.size(np.asarray(result)) != 1:
        raise TypeError(
            f"The analysis returned {result!r:.80}. It must return one number, an Estimate or a "
            "Spectrum. Of a curve, take one point, as in curve[-1]."
        )
    value = checks.real(f"The result at {where}", np.asarray(result).item())
    return Estimate(value, 0.0, "result", error=_ROUNDING * abs(value))
