"""Numbers with their errors."""

from typing import Annotated

import attrs
import numpy as np

from rds.checks import Array
from rds.results.base import Result, long_name, with_error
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
    """

    value: Annotated[float, ""]
    stderr: Annotated[float, ""]
    name: str = "value"

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return f"{self.name} = {with_error(self.value, self.stderr)}"


@attrs.frozen(eq=False, repr=False)
class Spectrum(Result):
    """Lyapunov exponents, largest first. ``plot()`` shows how the estimates settle in time.

    Attributes
    ----------
    value, stderr
        The exponents and their standard errors.
    samples
        The estimate from each path, shape (paths, exponents).
    times, running, running_stderr
        The estimates and their errors as they stood at earlier times.
    bias
        If extrapolated, how far the half step's exponents are from `value`, which as a rule
        exceeds the step's error that is left. Otherwise None.
    """

    value: Annotated[Array, "exponent"]
    stderr: Annotated[Array, "exponent"]
    samples: Annotated[Array, "path", "exponent"]
    times: Annotated[Array, "time"]
    running: Annotated[Array, "time", "exponent"]
    running_stderr: Annotated[Array, "time", "exponent"]
    bias: Annotated[Array | None, "exponent"] = None

    def __repr__(self) -> str:
        lines = [with_error(*pair) for pair in zip(self.value, self.stderr, strict=True)]
        if self.bias is not None:
            pairs = zip(lines, self.bias, strict=True)
            lines = [f"{line} (sampling) ± {abs(bias):.1g} (step)" for line, bias in pairs]
        numbers = (str(index + 1).translate(_SUBSCRIPTS) for index in range(len(lines)))
        return "\n".join(f"λ{number} = {line}" for number, line in zip(numbers, lines, strict=True))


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

    def __repr__(self) -> str:
        low, high = np.quantile(self.samples, [0.05, 0.95], method="inverted_cdf")
        spread = f"90% of {len(self.samples):,} paths in [{low:.3g}, {high:.3g}]"
        return f"mean {Estimate.__repr__(self)}; {spread}, {np.mean(self.samples > 0):.1%} above 0"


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

    def __repr__(self) -> str:
        low, high = self.fitted
        return f"{Estimate.__repr__(self)}, for radii from {low:.2g} to {high:.2g}"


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

    def __repr__(self) -> str:
        low, high = self.interval
        confidence = self.provenance.get("confidence", 0)
        return (
            f"{Estimate.__repr__(self)}; in [{low:.5g}, {high:.5g}] with confidence {confidence:g}"
        )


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

    def __repr__(self) -> str:
        times, count, _ = self.vectors.shape
        return f"<{count} Oseledets vectors at {times} times, within {self.error.max():.1g} rad>"
