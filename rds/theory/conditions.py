"""Conditions on the state, and the record that a watch for them keeps in a run's state."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from rds._support.checks import Array
from rds._support.introspection import takes_time
from rds.theory.space import Space

Truths: TypeAlias = NDArray[np.bool_]
#: Tells for states of shape (n, d), each at its own time, whether a condition is met.
Test: TypeAlias = Callable[[Array, Array], Truths]
#: A condition is too fine if the doubts of it add up to so many for each path that met it. A corner
#: gives about one, and a tiny box very many.
MOST_DOUBTS = 3.0
#: What a meeting counts for that is itself in doubt. Of those with a disc whose radius is one
#: step's noise, a quarter are.
GRAVE_DOUBT = MOST_DOUBTS / 0.22

#: The parts of a run's state in which a watch keeps its record: the number of the condition that
#: was met, from 1, or 0 for none yet, and the time run until then.
MET, TIME_RUN = "condition_met", "time_run"
#: The number of a condition that some step was coarse for, or 0, and the sum of such doubts.
DOUBTED, DOUBTS = "condition_doubted", "condition_doubts"
#: A state and a time, from which the path came to its stop in a straight line.
STATE_BEFORE, TIME_BEFORE = "state_before_stop", "time_before_stop"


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


def first_met(conditions: Sequence[Condition], x: Array, t: float) -> int:
    """Return the number, from 1, of the first of the `conditions` that `x` meets, or else 0."""
    return next((number for number, met in enumerate(conditions, start=1) if met(x, t)), 0)


class MapFormula(NamedTuple):
    """A `method` of its `owner` that maps one state to another, and can be traced."""

    owner: object
    method: str


class WatchRequest(NamedTuple):
    """That each path stop as soon as it meets one of some `conditions` on the states of a `space`.

    Attributes
    ----------
    keeps_before
        Whether to find where in its step a path stopped. Otherwise it may stop at the step's end.
    is_continuous
        Whether a state passes through places between those at the ends of a step.
    formulas
        These lead, in turn, from the coordinates of the step to those of the `space`.
    """

    conditions: Sequence[Condition]
    space: Space
    keeps_before: bool
    is_continuous: bool
    formulas: Sequence[MapFormula] = ()


def record_sizes(dim: int, *, keeps_before: bool) -> dict[str, int]:
    """Return the columns of each part of a watch's record, for states of `dim` coordinates."""
    sizes = dict.fromkeys([MET, TIME_RUN, DOUBTED, DOUBTS], 1)
    return sizes | {STATE_BEFORE: dim, TIME_BEFORE: 1} if keeps_before else sizes


def blank_record(x: Array, *, keeps_before: bool) -> dict[str, Array]:
    """Return a watch's record of paths that have yet to leave the states `x`."""
    sizes = record_sizes(x.shape[1], keeps_before=keeps_before)
    return {name: np.zeros((len(x), size)) for name, size in sizes.items()}
