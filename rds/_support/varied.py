"""The parameters that a family varies: their mark in a model, and what is read off them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NoReturn, Self, TypeAlias

from rds._support.checks import Array

#: Gives a number that tracing has read off some parameters, for each row of a table of them.
Reading: TypeAlias = Callable[[Array], Array]

_readings: contextvars.ContextVar[list[Reading] | None] = contextvars.ContextVar(
    "readings", default=None
)


class Varied(float):
    """One member's value of a parameter. The values of all are in a `column` of a table."""

    column: int

    def __new__(cls, value: float, column: int) -> Self:
        number = super().__new__(cls, value)
        number.column = column
        return number

    def __reduce__(self) -> tuple[type, tuple[float, int]]:
        return Varied, (float(self), self.column)


class Unread:
    """Takes the place of a value, to show that some code does no more than pass it on."""

    def _refuse(self, *others: object) -> NoReturn:
        raise TypeError("The value was read.")

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __array__ = _refuse


@contextlib.contextmanager
def noting_readings() -> Iterator[list[Reading]]:
    """Gather what is read off `Varied` parameters inside, and so holds for only some members."""
    readings: list[Reading] = []
    token = _readings.set(readings)
    try:
        yield readings
    finally:
        _readings.reset(token)


def readings_so_far() -> list[Reading] | None:
    """Return the list of `noting_readings`, if a family is being traced."""
    return _readings.get()
