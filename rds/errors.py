"""The exceptions and the warning that the library raises, beside ValueError and TypeError."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

#: How a warning starts that says no more than that a sign is in doubt.
SIGN_IN_DOUBT = "The sign of"
#: The attribute of a KeyboardInterrupt that holds the estimate so far.
PARTIAL = "rds_partial_result"


class TraceError(TypeError):
    """A model's method does something that cannot be compiled.

    To compile a model, the library *traces* it: it calls the methods with stand-ins for the
    numbers, and records the arithmetic that they do. This error says that a method could not be
    recorded, or returned a result of the wrong shape. It is raised when the cocycle is made, and
    its message says what to change. It is a kind of `TypeError`.

    Code that cannot be traced can still run, far more slowly, with ``backend="python"``.

    Parameters
    ----------
    *args
        The message, as for any exception.

    See Also
    --------
    rds.ItoSDE : How to write a model.
    rds.DivergenceError : The error of a run that fails.

    Examples
    --------
    A diffusion must be a matrix. A flat list could mean one Wiener process or two, and is refused:

    >>> import rds
    >>> class Ambiguous(rds.ItoSDE):
    ...     space = rds.Space("x", "y")
    ...
    ...     def drift(self, x):
    ...         return -x
    ...
    ...     def diffusion(self, x):
    ...         return [0.1, 0.2]
    >>> try:
    ...     Ambiguous().discretize(0.01)
    ... except rds.TraceError as error:
    ...     print(str(error).split(". ")[0])
    Ambiguous.diffusion returned a flat list, which is ambiguous
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        if (made := _trace_errors.get()) is not None:
            made.append(self)


_trace_errors: contextvars.ContextVar[list[TraceError] | None] = contextvars.ContextVar(
    "trace errors", default=None
)


@contextlib.contextmanager
def collecting_trace_errors() -> Iterator[list[TraceError]]:
    """Give a list of all that are made within a ``with`` statement, caught or not."""
    made: list[TraceError] = []
    token = _trace_errors.set(made)
    try:
        yield made
    finally:
        _trace_errors.reset(token)


class DivergenceError(ArithmeticError):
    """A state became infinite or NaN during a run.

    Either the system itself blows up, or the step is too large for the scheme. A smaller step tells
    the two apart. A run also stops with this error if a step cannot be completed, as when an event
    fires ever faster. It is a kind of `ArithmeticError`.

    To go on with the other states of a batch, call the cocycle with ``diverged="nan"``.

    Parameters
    ----------
    message
        What happened, and what to try.
    time, point
        The values of the attributes with these names.

    Attributes
    ----------
    time : float
        The model's time, from the start of the run, at which the divergence was first seen.
    point : int
        The row of the batch of states that it happened to.

    See Also
    --------
    rds.Cocycle : Its calls take the argument `diverged`.
    rds.second_moments : Counts the paths that diverge, and does not raise.

    Examples
    --------
    From x = 100, a step of 0.1 is far too large for a cubic drift:

    >>> import rds
    >>> phi = rds.models.AdditivePitchfork().discretize(0.1)
    >>> try:
    ...     phi(10, phi.base.sample(0), [[1], [100]])
    ... except rds.DivergenceError as error:
    ...     print("row", error.point)
    row 1
    """

    def __init__(self, message: str, time: float = float("nan"), point: int = 0) -> None:
        super().__init__(message)
        self.time = time
        self.point = point


class StepTooLargeError(ValueError):
    """An analysis cannot go on, as it might at a smaller step."""


class NoGridError(ValueError):
    """A question cannot be solved on a grid, for the reason that this is made with."""

    def __str__(self) -> str:
        return f'The grid cannot answer this: {self.args[0]}. Use method="simulation".'


class AccuracyWarning(UserWarning):
    """A result was computed, but there is evidence that its error bar understates its error.

    Typical causes are paths that have not mixed, heavy tails, and a pullback that has not
    converged. The message names the cause and a remedy. An analysis also records the causes in its
    result, as ``provenance["doubts"]``, and prints them with it.

    It is a kind of `UserWarning`, so Python's `warnings` module can silence it or turn it into an
    error.

    See Also
    --------
    rds.Estimate : What the error of a result includes.

    Examples
    --------
    Make every doubtful result an error, as a test suite might:

    >>> import warnings
    >>> import rds
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", rds.AccuracyWarning)
    ...     rds.AccuracyWarning.issue("The series has not converged.")
    Traceback (most recent call last):
        ...
    rds.errors.AccuracyWarning: The series has not converged.
    """

    @classmethod
    def issue(cls, message: str) -> None:
        """Issue this warning from an analysis of your own, as the library's analyses do.

        It is attributed to the first caller outside the library. In a sweep, it is noted in the
        cell that is being computed instead.

        Parameters
        ----------
        message
            What is in doubt, and what to do about it.
        """
        if (messages := _collector.get()) is not None:
            messages.append(message)
            return
        warn_caller(message, cls)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn the first caller outside the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "rds":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


warn = AccuracyWarning.issue
_collector: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's accuracy warnings in a list, instead of issuing them."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)
