"""Conditions on the state, which a run can be watched for."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds.theory.arguments import takes_time
from rds.theory.cocycle import Cocycle

Truths: TypeAlias = NDArray[np.bool_]
#: Tells for states of shape (n, d), each at its own time, whether a condition is met.
Test: TypeAlias = Callable[[Array, Array], Truths]


@attrs.frozen(eq=False)
class Condition:
    """That ``function(x)``, or ``function(x, t)``, is true; or if `is_negated`, that it is false.

    As in a drift, x is one state and t is the clock of ω.
    """

    function: Callable[..., object]
    is_negated: bool
    takes_time: bool

    def __call__(self, x: Array, t: float) -> bool:
        found = self.function(x.copy(), t) if self.takes_time else self.function(x.copy())
        if not isinstance(found, bool | np.bool_):
            found = _one_truth(found)
        return bool(found) != self.is_negated

    def on_rows(self, x: Array, t: Array) -> Truths:
        """Return whether each row of `x` meets it, at that row's time."""
        with np.errstate(all="ignore"):
            return np.fromiter(map(self, x, t), dtype=bool, count=len(x))


def as_condition(function: object, name: str = "A condition") -> Condition:
    """Return the condition that a user's `function` is true. Messages call that by its `name`."""
    if isinstance(function, Condition):
        return function
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the state, as in `lambda x: x[0] > 0`, not "
            f"{function!r:.80}."
        )
    return Condition(function, False, takes_time(function, name, "x[0] > x[1] + t"))


def leaving(inside: object) -> Condition:
    """Return the condition that the function `inside` is false."""
    condition = as_condition(inside, "inside")
    return attrs.evolve(condition, is_negated=not condition.is_negated)


def _one_truth(found: object) -> bool:
    array = np.asarray(found)
    if array.dtype != bool:
        raise TypeError(
            f"A condition must return True or False, not {found!r:.80}. Write a comparison, as in "
            "`lambda x: x[0] > 0`."
        )
    if array.size != 1:
        raise ValueError(
            f"A condition must return one truth value for a state, not shape {array.shape}. Choose "
            "a coordinate, or join them by np.any or np.all. Several targets are several functions."
        )
    return bool(array.item())


@functools.singledispatch
def vectorized(phi: Cocycle, condition: Condition) -> Test:
    """Return the fastest way to test many states of `phi`. A kind that traces registers its own."""
    return condition.on_rows


def first_met(conditions: Sequence[Condition], x: Array, t: float) -> int:
    """Return the number, from 1, of the first of the `conditions` that `x` meets, or else 0."""
    return next((number for number, met in enumerate(conditions, start=1) if met(x, t)), 0)
