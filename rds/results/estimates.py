"""Numbers with their errors."""

from typing import Annotated

import attrs
import numpy as np

from rds.checks import Array
from rds.results.base import Result, long_name
from rds.results.whole_error import SAME_AS_STDERR, footnotes, measurements
from rds.theory.space import Space

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@attrs.frozen(eq=False, repr=False)
class Estimate(Result):
    """A number with its error. It converts to a float, and prints as ``0.1234 ± 0.0006``.

    Attributes
    ----------
    value
        The number.
    stderr
        Its standard error, or for a method without sampling an estimate of its error.
    name
        What it is.
    error
        The whole error: sampling, finite time and the step together. Twice this about `value`
        holds the value of the equation itself, in about 19 cases of 20. It is `stderr` unless it
        is given, and NaN in a result from a file of format 1.
    time_error, step_error
        The parts of `error` that are due to the finite time and to the step. A part is NaN if it
        was not measured, and None if the method has no such part.
    """

    value: Annotated[float, ""]
    stderr: Annotated[float, ""]
    name: str = "value"
    error: Annotated[float, ""] = attrs.field(default=SAME_AS_STDERR, kw_only=True)
    time_error: Annotated[float | None, ""] = attrs.field(default=None, kw_only=True)
    step_error: Annotated[float | None, ""] = attrs.field(default=None, kw_only=True)

    def __float__(self) -> float:
        return float(self.value)

    def _text(self) -> str:
        return self._headline() + footnotes(self)

    def _headline(self) -> str:
        return f"{self.name} = {measurements(self)[0]}"


@attrs.frozen(eq=False, repr=False)
class Spectrum(Result):
    """Lyapunov exponents, largest first. ``plot()`` shows how the estimates settle in time.

    Attributes
    ----------
    value, stderr
        The exponents of this cocycle, and their standard errors from sampling.
    error, time_error, step_error
        The whole error of each and two of its parts, as in an `Estimate`.
    samples
        The estimate from each path, shape (paths, exponents).
    times, running, running_stderr
        The estimates and their errors as they stood at earlier times.
    bias
        If extrapolated, how far the half step's exponents are from `value`. Otherwise None.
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

    def _text(self) -> str:
        pairs = zip(exponent_names(len(self.value)), measurements(self), strict=True)
        lines = [f"{name} = {text}" for name, text in pairs]
        return "\n".join(lines) + footnotes(self)


def exponent_names(count: int) -> list[str]:
    """Return λ₁, λ₂ and so on."""
    return [f"λ{str(number + 1).translate(_SUBSCRIPTS)}" for number in range(count)]


@long_name.register
def _spectrum_long_name(spectrum: Spectrum) -> str:
    return "Lyapunov exponent"


@attrs.frozen(eq=False, repr=False)
class Distribution(Estimate):
    """A random quantity. `value` is its mean, and ``plot()`` its histogram.

    Attributes
    ----------
    samples
        Its value on each path.
    """

    samples: Annotated[Array, "path"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = np.quantile(self.samples, [0.05, 0.95], method="inverted_cdf")
        spread = f"90% of {len(self.samples):,} paths in [{low:.3g}, {high:.3g}]"
        return f"mean {super()._headline()}; {spread}, {np.mean(self.samples > 0):.1%} above 0"


@attrs.frozen(eq=False, repr=False)
class Scaling(Estimate):
    """A correlation dimension. ``plot()`` shows the correlation sum and the fitted range.

    Attributes
    ----------
    radii, share
        Distances, and the share of the pairs that are at most so far apart.
    fitted
        The smallest and the largest radius of the fit.
    """

    radii: Annotated[Array, "radius"] = attrs.field(kw_only=True)
    share: Annotated[Array, "radius"] = attrs.field(kw_only=True)
    fitted: Annotated[Array, "end"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = self.fitted
        return f"{super()._headline()}, for radii from {low:.2g} to {high:.2g}"


@attrs.frozen(eq=False, repr=False)
class Threshold(Estimate):
    """The parameter `name` at which a quantity changes sign.

    Attributes
    ----------
    interval
        The ends of the confidence interval.
    evaluations
        A row for each run of the analysis: the parameter, the result and its standard error.
    """

    interval: Annotated[Array, "end"] = attrs.field(kw_only=True)
    evaluations: Annotated[Array, "evaluation", "column"] = attrs.field(kw_only=True)

    def _headline(self) -> str:
        low, high = self.interval
        confidence = self.provenance.get("confidence", 0)
        return f"{super()._headline()}; in [{low:.5g}, {high:.5g}] with confidence {confidence:g}"


@attrs.frozen(eq=False, repr=False)
class OseledetsVectors(Result):
    """Covariant directions along an orbit. ``plot()`` shows the angles between neighbouring ones.

    Attributes
    ----------
    times, states
        The orbit.
    vectors
        Unit vectors, shape (times, exponents, d), from the fastest growing down. Signs are
        arbitrary.
    error
        The sine of the angle to a second computation from other random frames.
    """

    times: Annotated[Array, "time"]
    vectors: Annotated[Array, "time", "exponent", "coordinate"]
    states: Annotated[Array, "time", "coordinate"]
    error: Annotated[Array, "time", "exponent"]
    space: Space

    def _text(self) -> str:
        times, count, _ = self.vectors.shape
        return f"<{count} Oseledets vectors at {times} times, within {self.error.max():.1g} rad>"
