"""What an analysis can ask about an observable that is written for one state."""

import functools
from collections.abc import Callable
from typing import TypeAlias

from rds._support.checks import Array

#: Gives a row of values for each of the states of shape (n, d), each at its own time.
OnRows: TypeAlias = Callable[[Array, Array], Array]


@functools.singledispatch
def recorded_function(
    space: object, function: Callable[..., object], *, takes_time: bool
) -> OnRows | None:
    """Return a `function` of one state as arithmetic on many, if it can be traced on `space`.

    The layer that traces registers this.
    """
    return None
