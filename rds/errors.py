"""The exceptions and the warning that the library raises, beside ValueError and TypeError."""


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
