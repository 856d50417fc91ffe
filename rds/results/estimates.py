"""Numbers with their errors."""

from typing import Annotated, Any

import attrs
import numpy as np

from rds.checks import Array
from rds.results.base import Result, with_error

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
    """

    value: Annotated[Array, "exponent"]
    stderr: Annotated[Array, "exponent"]
    samples: Annotated[Array, "path", "exponent"]
    times: Annotated[Array, "time"]
    running: Annotated[Array, "time", "exponent"]
    running_stderr: Annotated[Array, "time", "exponent"]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return "\n".join(
            f"λ{str(index + 1).translate(_SUBSCRIPTS)} = {with_error(value, error)}"
            for index, (value, error) in enumerate(zip(self.value, self.stderr, strict=True))
        )
