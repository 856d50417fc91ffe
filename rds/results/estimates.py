"""Numbers with their errors."""

import numbers
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, cast

import attrs
import numpy as np

from rds._support import checks
from rds._support.bins import lattice_of
from rds._support.checks import Array
from rds.plot.labels import drawable, named_legend, symbol
from rds.plot.styles import labelled, restyle, with_defaults
from rds.plot.values import BINS, MOST_BARS, band, space_time, zero_line
from rds.results.base import (
    ERROR_FIELDS,
    SAME_AS_STDERR,
    Result,
    footnotes,
    known_error,
    measurements,
    with_error,
)
from rds.results.combinations import (
    PERIOD,
    Term,
    collected,
    common_record,
    errors_of,
    sum_of_angles,
)
from rds.results.pairing import Pairing
from rds.theory.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More curves than this get no legend.
_MAX_LEGEND_ENTRIES = 10
#: Samples that agree to this many decimals differ by rounding alone, and share a bin.
_DECIMALS = 12
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
#: A sum whose formula is longer than this is not named by it.
_LONGEST_NAME = 80
#: What a result does when one of NumPy's numbers stands on its left.
_REFLECTED = {np.add: "__radd__", np.subtract: "__rsub__", np.multiply: "__rmul__"}


class _Arithmetic(Result):
    """Sums and multiples of a result that stands for one number."""

    __slots__ = ()

    def as_estimate(self) -> "Estimate":
        """Return that number with its errors.

        :meta private:
        """
        raise NotImplementedError

    def __add__(self, other: "Operand") -> "Estimate":
        return _sum(self, other, "+")

    def __radd__(self, other: float) -> "Estimate":
        return _sum(other, self, "+")

    def __sub__(self, other: "Operand") -> "Estimate":
        return _sum(self, other, "−")

    def __rsub__(self, other: float) -> "Estimate":
        return _sum(other, self, "−")

    def __neg__(self) -> "Estimate":
        return self._scaled(-1, "−{}")

    def __mul__(self, factor: float) -> "Estimate":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return self._scaled(factor, f"{float(factor):g} × {{}}")

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Estimate":
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self._scaled(1 / float(divisor), f"{{}} / {float(divisor):g}")

    def _scaled(self, factor: float, name: str) -> "Estimate":
        estimate, factor = self.as_estimate(), checks.real("The factor", float(factor))
        return weighted_sum([(factor, estimate)], name.format(_bracketed(estimate.name)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Keep the error beside one of NumPy's numbers. All else acts on the bare values."""
        if method == "__call__" and ufunc in _REFLECTED and not options:
            number, result = inputs
            if isinstance(number, numbers.Real) and np.size(result.value) == 1:
                return getattr(result, _REFLECTED[ufunc])(number)
        bare = [np.asarray(each) if isinstance(each, Result) else each for each in inputs]
        return getattr(ufunc, method)(*bare, **options)


Operand: TypeAlias = _Arithmetic | float


@attrs.frozen(eq=False, repr=False)
class Estimate(_Arithmetic):
    """A number with its error.

    `rds.stationary_mean`, `rds.rotation_number`, `rds.event_rate`, `rds.escape_rate`,
    `rds.kaplan_yorke_dimension` and `rds.moment_exponent` return one. You can also make one, for
    example as the result of your own analysis in a `sweep` or a `threshold`.

    ``float(estimate)`` is its value. It prints as ``0.1234 ± 0.0006``, with the whole error and the
    digits that this justifies. ``plot()`` draws it with a bar of two whole errors. Each parameter
    is also an attribute.

    Estimates can be added and subtracted, and multiplied and divided by numbers. That gives an
    estimate, whose error allows for the noise and the biases that the two have in common. So the
    difference of two runs with the same seed is often far more accurate than either. Estimates
    that you make yourself are taken to be independent.

    Parameters
    ----------
    value
        The number.
    stderr
        Its standard error from sampling, or for a method without sampling an estimate of its error.
    name
        What it is, for printing.
    provenance
        A mapping that says how it was made: the model, its parameters, the step, the seed and the
        settings. It is empty by default.
    error
        The whole error: sampling, finite time and the step together. The value for the equation
        itself lies within twice this of `value`, in about 19 cases of 20. It is `stderr` unless it
        is given, and NaN in a result from a file of format 1.
    time_error, step_error
        The parts of `error` that are due to the finite time and to the step. A part is NaN if it
        was not measured, and None if the method has no such part.

    See Also
    --------
    rds.Spectrum : Lyapunov exponents, with the same errors.
    rds.AccuracyWarning : Says that an error may be understated.

    Examples
    --------
    >>> import rds
    >>> rds.Estimate(0.123412, 0.00058, "rate")
    rate = 0.1234 ± 0.0006

    The stationary mean of X² under dX = −X dt + dW is ½:

    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> found = rds.stationary_mean(phi, [0], lambda x: x[0] ** 2, time=100)
    >>> abs(found.value - 0.5) < 3 * found.error
    True

    On the same noise, a change of σ by 1% stands out clearly:

    >>> phi = rds.models.OrnsteinUhlenbeck(sigma=1.01).discretize(0.01)
    >>> change = rds.stationary_mean(phi, [0], lambda x: x[0] ** 2, time=100) - found
    >>> round(change.value, 3), change.error < found.error / 20
    (0.01, True)
    """

    value: Annotated[float, ""]
    stderr: Annotated[float, ""]
    name: str = "value"
    error: Annotated[float, ""] = attrs.field(default=SAME_AS_STDERR, kw_only=True)
    time_error: Annotated[float | None, ""] = attrs.field(default=None, kw_only=True)
    step_error: Annotated[float | None, ""] = attrs.field(default=None, kw_only=True)
    _pairing: Pairing | None = attrs.field(default=None, init=False)
    #: The estimates that this is a sum of, if it is one.
    _terms: tuple[Term, ...] = attrs.field(default=(), init=False)

    def __float__(self) -> float:
        return float(self.value)

    def as_estimate(self) -> "Estimate":
        return self

    @property
    def pairing(self) -> Pairing | None:
        """What its run has left for comparisons, if anything.

        :meta private:
        """
        return self._pairing

    def terms(self, weight: float) -> list[Term]:
        """Return a multiple of this as a sum of estimates that are no sums.

        :meta private:
        """
        return [Term(weight * own, each) for own, each in self._terms or [Term(1.0, self)]]

    def _text(self) -> str:
        return self._headline() + footnotes(self)

    def _headline(self) -> str:
        return f"{self.name} = {measurements(self)[0]}"

    def _draw(self, ax: "Axes") -> None:
        """Draw a number with a bar of two whole errors."""
        ax.errorbar([0], [self.value], [2 * known_error(self)], fmt="o", capsize=4)
        name = drawable(self.name)
        title = f"{name} = {measurements(self)[0]}{drawable(footnotes(self))}"
        ax.set(xticks=[], ylabel=name, title=title)


def weighted_sum(
    parts: Iterable[tuple[float, Estimate]], name: str, record: Mapping[str, object] | None = None
) -> Estimate:
    """Return a sum of estimates with weights. Without a `record` it has their provenance."""
    value, terms = 0.0, list[Term]()
    for weight, part in parts:
        value += weight * part.value
        terms = collected(terms, part.terms(weight))
    if any(PERIOD in term.estimate.provenance for term in terms):
        value = sum_of_angles(terms)
    errors = errors_of(terms)._asdict()
    record = common_record([term.estimate for term in terms]) if record is None else record
    result = Estimate(value, name=name, provenance=record, **errors)
    object.__setattr__(result, "_terms", tuple(terms))
    return result


def entry_of(
    result: Result, index: int, name: str, pairing: Pairing | None, record: Mapping[str, object]
) -> Estimate:
    """Return one of the numbers of a `result`, with its errors and its part of the `pairing`."""
    parts = {field: getattr(result, field) for field in ("value", "stderr", *ERROR_FIELDS)}
    own = {field: part[index] for field, part in parts.items() if part is not None}
    found = Estimate(name=name, provenance=record, **own)
    object.__setattr__(found, "_pairing", pairing and pairing.of_quantities(index))
    return found


def _sum(first: Operand, second: Operand, sign: str) -> Estimate:
    if not all(isinstance(each, _Arithmetic | numbers.Real) for each in (first, second)):
        return cast("Estimate", NotImplemented)
    left, right = (
        each.as_estimate() if isinstance(each, _Arithmetic) else _exact(each)
        for each in (first, second)
    )
    name = f"{left.name} {sign} {_bracketed(right.name)}"
    name = "sum" if left.name == "sum" or len(name) > _LONGEST_NAME else name
    return weighted_sum([(1, left), (1 if sign == "+" else -1, right)], name)


def _exact(number: float) -> Estimate:
    return Estimate(checks.real("The term", float(number)), 0.0, f"{float(number):g}")


def _bracketed(name: str) -> str:
    return f"({name})" if " + " in name or " − " in name else name


@attrs.frozen(eq=False, repr=False)
class Spectrum(_Arithmetic):
    """The top k Lyapunov exponents, largest first, with their errors.

    `rds.lyapunov_spectrum` returns it. The exponents are the mean rates at which small
    perturbations grow. If the first is negative, nearby orbits come together under the same noise,
    and if it is positive the system is chaotic. ``plot()`` shows how the estimates settle in time.

    ``spectrum[i]`` is one exponent as an `Estimate`, counted from 0, for sums and differences with
    their errors. A spectrum of one exponent can stand in those itself.

    Attributes
    ----------
    value, stderr : ndarray
        The exponents of this cocycle, and their standard errors from sampling, of shape (k,).
    error : ndarray
        The whole error of each, of shape (k,): sampling, finite time and the step together.
    time_error, step_error : ndarray or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    samples : ndarray
        The estimate from each path, of shape (paths, k).
    times : ndarray
        Some times during the run, of shape (m,).
    running, running_stderr : ndarray
        The estimates and their standard errors as they stood at those times, of shape (m, k).
    bias : ndarray or None
        If the exponents were extrapolated to step 0, how far those at half the step are from
        `value`, of shape (k,). Otherwise None.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.lyapunov_spectrum : Returns this.
    rds.kaplan_yorke_dimension : The dimension that the exponents imply.
    rds.Estimate : What the errors mean.

    Examples
    --------
    The one exponent of dX = −X dt + dW is −1:

    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.01)
    >>> spectrum = rds.lyapunov_spectrum(phi, [0], time=20, paths=8)
    >>> spectrum.value.round(3), spectrum.samples.shape
    (array([-1.]), (8, 1))
    >>> round((2 * spectrum[0]).value, 3)
    -2.0
    """

    value: Annotated[Array, "exponent"]
    stderr: Annotated[Array, "exponent"]
    samples: Annotated[Array, "path", "exponent"]
    times: Annotated[Array, "time"]
    running: Annotated[Array, "time", "exponent"]
    running_stderr: Annotated[Array, "time", "exponent"]
    bias: Annotated[Array | None, "exponent"] = None
    error: Annotated[Array, "exponent"] = attrs.field(default=SAME_AS_STDERR, kw_only=True)
    time_error: Annotated[Array | None, "exponent"] = attrs.field(default=None, kw_only=True)
    step_error: Annotated[Array | None, "exponent"] = attrs.field(default=None, kw_only=True)
    _pairing: Pairing | None = attrs.field(default=None, init=False)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Estimate]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Estimate:
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"There is no exponent {index} among {len(self)}, counted from 0.")
        return entry_of(
            self, index, exponent_names(len(self))[index], self._pairing, self.provenance
        )

    def as_estimate(self) -> Estimate:
        if len(self) > 1:
            raise TypeError(
                f"This spectrum has {len(self)} exponents. Take one, as in spectrum[0], or use "
                "spectrum.value for the bare numbers."
            )
        return self[0]

    def _text(self) -> str:
        pairs = zip(exponent_names(len(self.value)), measurements(self), strict=True)
        lines = [f"{name} = {text}" for name, text in pairs]
        return "\n".join(lines) + footnotes(self)

    def long_name(self) -> str:
        return "Lyapunov exponent"

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw the running estimate of each exponent, and at the end a bar of two whole errors."""
        if not len(self.times):
            numbers, style = np.arange(1, len(self) + 1), with_defaults(style, fmt="o", capsize=3)
            ax.errorbar(numbers, self.value, 2 * self.error, **style)
            zero_line(ax)
            ax.set(xticks=numbers, xlabel="number", ylabel="Lyapunov exponent")
            return
        pairs = zip(self.running.T, self.running_stderr.T, strict=True)
        for index, (value, stderr) in enumerate(pairs):
            name = rf"$\lambda_{{{index + 1}}}$"
            band(ax, self.times, value, stderr, **labelled(style, name, len(self)))
        ends = np.full_like(self.value, self.times[-1])
        ax.errorbar(ends, self.value, 2 * known_error(self), fmt="none", color="k", capsize=3)
        if len(self.value) > 1:
            zero_line(ax)
        if len(self.value) <= _MAX_LEGEND_ENTRIES:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        ax.set(
            xlabel="time",
            ylabel="running estimate ± 2 standard errors\n(bars: ± 2 of the printed errors)",
        )


def exponent_names(count: int) -> list[str]:
    """Return λ₁, λ₂ and so on."""
    return [f"λ{str(number + 1).translate(_SUBSCRIPTS)}" for number in range(count)]


@attrs.frozen(eq=False, repr=False)
class Distribution(Estimate):
    """A random quantity: its value on each noise path, and its mean.

    `rds.finite_time_exponents` returns it. It is an `Estimate` of the mean. ``plot(bins=...)``
    draws the histogram of the samples.

    Attributes
    ----------
    samples : ndarray
        The quantity on each path, of shape (paths,).
    value, stderr : float
        The mean of the samples, and its standard error.
    error : float
        The whole error of the mean, from sampling and from the step.
    step_error : float or None
        Its part from the step: NaN if not measured, None if there is none.
    time_error : None
        The time is part of the question, so it causes no error.
    name : str
        What the quantity is.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.finite_time_exponents : Returns this.
    rds.Estimate : Its base class.

    Examples
    --------
    Over a time t, geometric Brownian motion grows at the rate a + σW(t)/t. That has the mean a and
    the standard deviation σ/√t:

    >>> import rds
    >>> phi = rds.models.GeometricBrownianMotion(a=-0.5, sigma=0.4).discretize(0.01)
    >>> found = rds.finite_time_exponents(phi, [1], time=4)
    >>> print(round(found.value, 1), found.samples.std().round(1))
    -0.5 0.2
    """

    samples: Annotated[Array, "path"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = np.quantile(self.samples, [0.05, 0.95], method="inverted_cdf")
        spread = f"90% of {len(self.samples):,} paths in [{low:.3g}, {high:.3g}]"
        return f"mean {super()._headline()}; {spread}, {np.mean(self.samples > 0):.1%} above 0"

    def _draw(self, ax: "Axes", bins: int | str | Sequence[float] | None = None) -> None:
        """Draw the histogram of the samples, with their mean."""
        finite = self.samples[np.isfinite(self.samples)]
        if bins is None and (lattice := lattice_of(finite)) is not None:
            bins = lattice.edges(finite.min(), finite.max(), MOST_BARS).tolist()
        bins = BINS if bins is None else bins
        ax.hist(finite.round(_DECIMALS), bins, density=True, histtype="stepfilled", alpha=0.7)
        mean = with_error(self.value, float(known_error(self)))
        ax.axvline(self.value, color="k", label=f"mean {mean}")
        ax.set(xlabel=drawable(self.name), ylabel="density")
        ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class Scaling(Estimate):
    """A correlation dimension, with the curve that it was fitted to.

    `rds.correlation_dimension` returns it. It is an `Estimate` of the power D with which the share
    of the pairs of points within a distance r falls like rᴰ. That share is called the correlation
    sum. ``plot()`` shows it with the fitted range, which should look straight.

    Attributes
    ----------
    value : float
        The dimension D.
    stderr : float
        Its error from sampling and from the choice of the range.
    error : float
        The whole error, which adds the distance to the slope extrapolated to radius 0.
    time_error, step_error : float or None
        NaN if the cloud's time or step may add an error, which cannot be measured on the cloud, or
        if the whole error was not asked for. Otherwise None.
    radii, share : ndarray
        Distances, and the share of the pairs that are at most so far apart, of shape (m,).
    fitted : ndarray
        The smallest and the largest radius of the fit, of shape (2,).
    name : str
        What the value is.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.correlation_dimension : Returns this.
    rds.kaplan_yorke_dimension : A dimension from the exponents.

    Examples
    --------
    A circle has the dimension 1:

    >>> import numpy as np, rds
    >>> angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 2000)
    >>> found = rds.correlation_dimension(np.column_stack([np.cos(angles), np.sin(angles)]))
    >>> round(found.value, 1)
    1.0
    """

    radii: Annotated[Array, "radius"] = attrs.field(kw_only=True)
    share: Annotated[Array, "radius"] = attrs.field(kw_only=True)
    fitted: Annotated[Array, "end"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = self.fitted
        return f"{super()._headline()}, for radii from {low:.2g} to {high:.2g}"

    def _draw(self, ax: "Axes") -> None:
        """Draw the correlation sum, with the fitted power over its range."""
        seen = self.share > 0
        ax.loglog(self.radii[seen], self.share[seen], ".")
        inside = (self.radii >= self.fitted[0]) & (self.radii <= self.fitted[1])
        level = np.median(self.share[inside] / self.radii[inside] ** self.value)
        slope = f"slope {with_error(self.value, float(known_error(self)))}"
        ax.plot(self.fitted, level * self.fitted**self.value, label=slope)
        ax.axvspan(*self.fitted, color="0.92", zorder=0, label="scaling range")
        ax.set(xlabel="radius", ylabel="share of pairs")
        ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class Threshold(Estimate):
    """The value of a parameter at which a quantity, such as an exponent, changes sign.

    `rds.threshold` returns it. It is an `Estimate` of that value, whose errors are those of the
    quantity divided by its slope. ``plot()`` draws the evaluations and the confidence interval.

    Attributes
    ----------
    name : str
        The name of the parameter.
    value, stderr : float
        The parameter's value at the change of sign, and its standard error from sampling.
    error : float
        The whole error, with every part that was measured, as in an `Estimate`.
    time_error, step_error : float or None
        Its parts from the finite time and the step: NaN if not measured, None if there is none.
    interval : ndarray
        The ends of the confidence interval, of shape (2,).
    evaluations : ndarray
        A row for each run of the analysis, of shape (runs, 3): the parameter, the result and its
        standard error.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.threshold : Returns this.
    rds.sweep : A quantity over a whole grid of parameters.

    Examples
    --------
    The mean of geometric Brownian motion grows at the rate a + σ²/2, which for σ = 1 changes sign
    at a = −½:

    >>> import rds
    >>> def growth_of_mean(model):
    ...     return model.a + model.sigma**2 / 2
    >>> model = rds.models.GeometricBrownianMotion(sigma=1)
    >>> found = rds.threshold(growth_of_mean, model, "a", (-2, 2))
    >>> found.name, round(found.value, 3)
    ('a', -0.5)
    """

    interval: Annotated[Array, "end"] = attrs.field(kw_only=True)
    evaluations: Annotated[Array, "evaluation", "column"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = self.interval
        confidence = self.provenance.get("confidence", 0)
        return f"{super()._headline()}; in [{low:.5g}, {high:.5g}] with confidence {confidence:g}"

    def _draw(self, ax: "Axes") -> None:
        """Draw the evaluations, with the confidence interval of the zero."""
        places, values, errors = self.evaluations.T
        ax.errorbar(places, values, 2 * errors, fmt="o", markersize=3, capsize=2)
        ax.axvspan(*self.interval, color="C1", alpha=0.4, label=measurements(self)[0])
        zero_line(ax)
        ax.set(xlabel=symbol(self.name), ylabel="result")
        ax.legend(frameon=False)


@attrs.frozen(eq=False, repr=False)
class OseledetsVectors(Result):
    """The directions that grow at each Lyapunov exponent, at m times along one orbit.

    `rds.oseledets_vectors` returns it. They are also called covariant Lyapunov vectors, since the
    linearised system carries each to its counterpart at a later time. ``plot()`` shows the angles
    between neighbouring ones, or the components of a single one.

    Attributes
    ----------
    times : ndarray
        The times, of shape (m,).
    states : ndarray
        The orbit at those times, of shape (m, d).
    vectors : ndarray
        k unit vectors at each time, of shape (m, k, d), from the fastest growing down. Their signs
        are arbitrary.
    error : ndarray
        The sine of each one's angle to a second computation from other random tangent vectors, of
        shape (m, k).
    space : Space
        The state space.
    provenance : mapping
        How the result was made: the model, its parameters, the step, the seed and the settings.

    See Also
    --------
    rds.oseledets_vectors : Returns this.
    rds.lyapunov_spectrum : The rates at which they grow.

    Examples
    --------
    For a linear system they are the eigenvectors, here (1, 0) and (1, −1)/√2:

    >>> import rds
    >>> class Linear(rds.ItoSDE):
    ...     space = rds.Space("x", "y")
    ...
    ...     def drift(self, x):
    ...         return [-x[0] + x[1], -2 * x[1]]
    >>> phi = Linear().discretize(0.01)
    >>> found = rds.oseledets_vectors(phi, phi.base.sample(), [0, 0], transient=20)
    >>> abs(found.vectors[0]).round(3).tolist()
    [[1.0, 0.0], [0.707, 0.707]]
    """

    times: Annotated[Array, "time"]
    vectors: Annotated[Array, "time", "exponent", "coordinate"]
    states: Annotated[Array, "time", "coordinate"]
    error: Annotated[Array, "time", "exponent"]
    space: Space

    def _text(self) -> str:
        times, count, _ = self.vectors.shape
        return f"<{count} Oseledets vectors at {times} times, within {self.error.max():.1g} rad>"

    def _draw(self, ax: "Axes", **style: Any) -> None:
        """Draw the angle between each vector and the next, or a lone vector's components."""
        if self.vectors.shape[1] == 1 and self.space.dim > _MAX_LEGEND_ENTRIES:
            restyle(ax, [space_time(ax, self.times, self.vectors[:, 0], "component")], style)
            return
        cosines = np.abs(np.sum(self.vectors[:, 1:] * self.vectors[:, :-1], axis=2))
        if cosines.size:
            curves = np.degrees(np.arccos(np.minimum(cosines, 1))).T
            names = [f"{number} and {number + 1}" for number in range(1, len(curves) + 1)]
        else:
            curves, names = self.vectors[:, 0].T, [*map(symbol, self.space.names)]
        style = with_defaults(style, marker=".", markersize=2)
        for name, curve in zip(names, curves, strict=True):
            ax.plot(self.times, curve, **labelled(style, name, len(names)))
        ax.set(xlabel="time", ylabel="angle, degrees" if cosines.size else "component")
        named_legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
