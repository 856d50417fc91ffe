"""The exceptions and the warning that the library raises, beside ValueError and TypeError."""

import inspect
import warnings


class TraceError(TypeError):
    """A model's method does something that cannot be compiled."""


class DivergenceError(ArithmeticError):
    """A state became infinite or NaN.

    Attributes
    ----------
    time
        Model time, from the start of the run, at which that was first seen.
    point
        The row of the batch that it happened to.
    """

    def __init__(self, message: str, time: float = float("nan"), point: int = 0) -> None:
        super().__init__(message)
        self.time = time
        self.point = point


class AccuracyWarning(UserWarning):
    """A result was computed, but there is evidence that its error bar understates its error."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "rds":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
